"""Each downlink user's plane of signal t and unwanted power y, in which SINR = r t² / y.

A score is a falling function of the SINR. Here are boxes in those planes, and linear functions that
lie under a score all over a box.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.scenario import Scenario

SLOPES = 8  # taken from each of a box's two edges
SAFETY = 1e-10  # the relative amount by which a derived limit is loosened, against rounding

_FINE = np.linspace(0, 1, 65)
_LEAST_RATE = 1e-30  # what the geometric rate counts for a dead user


class Score(NamedTuple):
    """A function f of the SINR, its derivative, and its inverse.

    `under` relies on two facts of each: f(r t² / y) is concave in y, and its slope in t has no
    maximum between two points. `bowed` says that the MSE is a convex function of f.
    """

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    sinr: Callable[[Array], Array]
    bowed: bool = True

    def floor(self, most: Array) -> Array:
        """A SINR that every user has whose score is at most `most`."""
        with np.errstate(all="ignore"):
            return np.fmax(self.sinr(most + SAFETY * np.abs(most)) * (1 - SAFETY), 0)


def scores(scenario: Scenario) -> dict[str, Score]:
    """The MSE, the negative rate and SINR, and the logarithms that geometric means add up."""
    r, gap, bit = scenario.symbol_variance, scenario.snr_gap, 2 * np.log(2)

    def rate(x: Array) -> Array:
        return np.log1p(x / gap) / bit

    def counted(x: Array) -> Array:
        return np.maximum(rate(x), _LEAST_RATE)

    return {
        "mse": Score(lambda x: r / (1 + x), lambda x: -r / (1 + x) ** 2, lambda f: r / f - 1),
        "sinr": Score(np.negative, lambda x: -np.ones_like(x), np.negative),
        "rate": Score(
            lambda x: -rate(x), lambda x: -1 / (bit * (gap + x)), lambda f: gap * np.expm1(-bit * f)
        ),
        "log_mse": Score(
            lambda x: np.log(r) - np.log1p(x),
            lambda x: -1 / (1 + x),
            lambda f: np.expm1(np.log(r) - f),
        ),
        "log_rate": Score(
            lambda x: -np.log(counted(x)),
            lambda x: (rate(x) > _LEAST_RATE) / (-bit * (gap + x) * counted(x)),
            lambda f: gap * np.expm1(bit * np.exp(-f)) * (np.exp(-f) > 2 * _LEAST_RATE),
            bowed=False,
        ),
    }


class Box(NamedTuple):
    """The designs whose users all lie within these limits.

    Attributes:
        low, high: A column per user. The rows are |t|, y, and the noise variance, a part of y.
        least_sinr: A floor on each SINR.
        signs: The sign of each t, or 0 where it may have either.
    """

    low: Array
    high: Array
    least_sinr: Array
    signs: Array

    def tidy(self, r: float) -> "Box":
        """The same designs, with each limit as tight as the others make it."""
        (t0, y0, n0), (t1, y1, n1), floor = self.low, self.high, self.least_sinr
        y0 = np.maximum(y0, n0)
        with np.errstate(all="ignore"):
            y1 = np.fmin(y1, r * t1**2 / floor)
        low = np.array([np.maximum(t0, np.sqrt(floor * y0 / r)), y0, n0])
        return self._replace(low=low, high=np.array([t1, y1, np.minimum(n1, y1)]))

    @property
    def empty(self) -> bool:
        """Whether a pair of limits has crossed, by more than rounding."""
        return bool((self.low > self.high * (1 + SAFETY)).any())

    def sinr_range(self, r: float) -> tuple[Array, Array]:
        """The least and the greatest SINR of each user."""
        least = np.maximum(r * self.low[0] ** 2 / self.high[1], self.least_sinr)
        return least, r * self.high[0] ** 2 / self.low[1]

    def corner(self, r: float) -> tuple[Array, Array]:
        """Where the floor on the SINR leaves the top and the left side, as fractions of them."""
        (t0, y0, _), (t1, y1, _), floor = self.low, self.high, self.least_sinr
        with np.errstate(all="ignore"):
            along = (np.sqrt(floor * y1 / r) - t0) / (t1 - t0)
            up = (r * t0**2 / floor - y0) / (y1 - y0)
        return np.fmin(np.fmax(along, 0), 1), np.fmax(np.fmin(up, 1), 0)


class Planes(NamedTuple):
    """f ≥ best + spread (by_signal α + by_unwanted β + constant), for each column of those three.

    α and β are t and y as fractions of the way across the box. f is at most best + spread.
    """

    best: Array
    spread: Array
    by_signal: Array
    by_unwanted: Array
    constant: Array


def under(score: Score, box: Box, r: float) -> Planes:
    """Planes under `score` on a tidy box.

    The score is concave in y, so a plane is under it everywhere if it is so along the bottom and
    the top, and at the corner that the floor on the SINR cuts. Any slopes would be valid. Those of
    the two edges' convex hulls give the convex envelope.
    """
    (t0, y0, _), (t1, y1, _) = box.low, box.high
    worst, best = map(score.value, box.sinr_range(r))
    rounding = 1e-12 * (np.abs(worst) + np.abs(best))
    best, spread = best - rounding, np.maximum(worst - best, 0) + 2 * rounding + 1e-300
    along, up = box.corner(r)

    # Axes: edge, user, point. The points are closer where the signal is weak.
    y, width = np.array([y0, y1])[..., None], (t1 - t0)[:, None]
    start = np.array([0 * along, along])[..., None]
    near = t0[:, None] + start * width + 0.1 * np.minimum(np.sqrt(y / r), t1[:, None]) + 1e-300
    growth = np.log1p((1 - start) * width / near) + 1e-9
    alpha = start + (1 - start) * np.expm1(growth * _FINE) / np.expm1(growth)
    t = t0[:, None] + alpha * width
    sinr = r * t * t / y
    f, slope = score.value(sinr), score.slope(sinr) * (2 * r * width / y) * t
    # Going left from a point, f rises at least as fast as at the flatter end of that stretch.
    steps = np.diff(alpha)
    f[..., :-1] = f[..., 1:] - np.maximum(slope[..., :-1], slope[..., 1:]) * steps
    f = (f - best[:, None]) / spread[:, None]

    chords = (f[..., 1:] - f[..., :1]) / np.maximum(alpha[..., 1:] - start, 1e-9)
    first = chords.argmin(-1)[..., None]
    places = first + ((len(_FINE) - 1 - first) * _FINE[4::8]).astype(int)
    a = np.take_along_axis(np.diff(f) / np.maximum(steps, 1e-9), places, -1)
    a[..., 0] = np.where(first[..., 0] > 0, chords.min(-1), a[..., 0])
    a = np.clip(np.hstack(list(a)), -1e4, 0)

    bottom, top = (f[:, :, None] - a[..., None] * alpha[:, :, None]).min(-1)
    cut = (score.value(r * t0**2 / (y0 + up * (y1 - y0))) - best) / spread
    b = top - bottom
    constant = np.minimum(bottom, cut[:, None] - b * up[:, None])
    return Planes(best, spread, a, b, constant - (rounding / spread)[:, None] + 1e-12 * (a - 1))
