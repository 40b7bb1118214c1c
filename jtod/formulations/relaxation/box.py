"""A region of the branch and bound: limits on each user's signal, unwanted power and noise."""

from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array

# The relative amount by which a derived limit is loosened, so that rounding excludes no design.
MARGIN = 1e-10

SIGNAL, UNWANTED, NOISE = 0, 1, 2  # the rows of `Box.low` and `Box.high`


class Box(NamedTuple):
    """The designs whose users all lie within these limits.

    The methods take the symbol variance r. They write t0, y0, n0 for the lower limits and
    t1, y1, n1 for the upper ones.

    Attributes:
        low: The lower limits, of shape (3, users). The rows are the magnitude of the signal gain
            t, the unwanted power y, and the noise variance n, which is a part of y.
        high: The upper limits, likewise.
        least_sinr: A lower limit on each SINR = r t² / y.
        signs: The sign of each t, or 0 where it may have either.
    """

    low: Array
    high: Array
    least_sinr: Array
    signs: Array

    def propagated(self, r: float) -> "Box":
        """The same designs, with the limits tightened by n ≤ y and r t² / y ≥ `least_sinr`."""
        t0, y0, n0 = self.low
        t1, y1, n1 = self.high
        y0 = np.maximum(y0, n0)
        with np.errstate(all="ignore"):  # `least_sinr` may be 0
            y1 = np.fmin(y1, r * t1**2 / self.least_sinr)
        t0 = np.maximum(t0, np.sqrt(self.least_sinr * y0 / r))
        n1 = np.minimum(n1, y1)
        return self._replace(low=np.array([t0, y0, n0]), high=np.array([t1, y1, n1]))

    @property
    def is_empty(self) -> bool:
        """Whether a lower limit is above its upper limit, by more than rounding."""
        return bool((self.low > self.high * (1 + MARGIN)).any())

    def sinr_range(self, r: float) -> tuple[Array, Array]:
        """The least and the greatest SINR of each user."""
        least = np.maximum(r * self.low[SIGNAL] ** 2 / self.high[UNWANTED], self.least_sinr)
        greatest = r * self.high[SIGNAL] ** 2 / self.low[UNWANTED]
        return least, greatest

    def cut_corner(self, r: float) -> tuple[Array, Array]:
        """Where the curve SINR = `least_sinr` cuts off the corner (t0, y1) of each user's box.

        Returns:
            Where it meets the edge y = y1, as a fraction of the way from t0 to t1; and where it
            meets the edge t = t0, as a fraction of the way from y0 to y1. They are 0 and 1 if
            nothing is cut off.
        """
        t0, y0, _ = self.low
        t1, y1, _ = self.high
        with np.errstate(all="ignore"):  # a width or `least_sinr` may be 0
            alpha = (np.sqrt(self.least_sinr * y1 / r) - t0) / (t1 - t0)
            beta = (r * t0**2 / self.least_sinr - y0) / (y1 - y0)
        return np.fmin(np.fmax(alpha, 0), 1), np.fmax(np.fmin(beta, 1), 0)

    def signal_shift(self, r: float, y: Array) -> Array:
        """What to add to t before taking its logarithm, which t = 0 does not have.

        It is a tenth of the t at which the SINR is 1, or of t1 if that is less. Below it, the SINR
        is under 0.01 or the part of the box is small, so no finer scale is needed there.
        """
        return 0.1 * np.minimum(np.sqrt(y / r), self.high[SIGNAL])
