"""The mixtures of a set of colours that give a target white.

With t the optical power of each colour, the mixture's chromaticity differs from the target, in
CIE 1976 u'v', by::

    deviation @ t / (weights @ t)

So an exact white is a linear equation in t. A white within a radius is the second-order cone
‖deviation @ t‖ ≤ radius · weights @ t.
"""

import numpy as np

from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.optics import cie

DEFAULT_TOLERANCE = 1e-4  # in u'v', far below a visible difference: this close counts as exact
_RANK_TOLERANCE = 1e-9  # in u'v': colours this close to a line or a point count as on it
_ROUNDING = 1e-12  # in u'v': a smaller difference is rounding error
_MIN_SHARE = 1e-6  # a colour with less is off, to the accuracy of the linear program
_MIN_KEPT_POWER = 0.5  # a projection that removes more is not a small correction
_TINY = 1e-300  # keeps a divisor above zero


class White:
    """The constraint that some colours mix a target white, exactly or within a radius.

    Args:
        tristimulus: X, Y and Z of one watt of each colour, of shape (3, colours).
        target: u' and v' of the white.
        radius: The distance allowed from the target, or 0 for an exact white.
        name: What to call the white in an error message.

    Attributes:
        shares: The nominal mixture, as fractions of the optical power.
        weights: X + 15 Y + 3 Z of each colour, scaled so that `weights @ shares` is 1.
        deviation: The matrix of the module's formula, of shape (2, colours).
        radius: 0 if the white is exact, or if there is only one colour.
        has_many_mixtures: Whether other shares than the nominal ones meet the target too.

    Raises:
        InputError: If the target is outside the colours' gamut.
    """

    def __init__(self, tristimulus: Array, target: Array, radius: float, name: str) -> None:
        from scipy.optimize import nnls  # slow to import

        primaries = cie.chromaticity(tristimulus)
        weights = cie.homogeneous(tristimulus)[2]
        count = len(weights)
        from_target = primaries - target[:, None]

        # A mixture's chromaticity is a convex combination of the primaries, with barycentric
        # coordinates proportional to weights * t. Non-negative least squares, normalised, gives
        # those of the point of the gamut that is nearest the target.
        barycentric = nnls(np.vstack([from_target, np.ones(count)]), np.array([0, 0, 1.0]))[0]
        barycentric /= barycentric.sum()
        nearest = from_target @ barycentric  # relative to the target
        distance = float(np.linalg.norm(nearest))
        if distance > (radius or DEFAULT_TOLERANCE):
            raise InputError(
                f"{name} is outside the gamut of these LEDs: the nearest that they can mix is"
                f" {distance:.3g} away in u'v'; change the temperature or the LEDs, or allow a"
                " tolerance above that"
            )

        self.radius = radius if count > 1 else 0.0
        rank = np.linalg.matrix_rank(np.vstack([primaries, np.ones(count)]), _RANK_TOLERANCE)
        is_underdetermined = count > rank
        self.has_many_mixtures = bool(is_underdetermined or self.radius)

        # An exact white is measured from the nearest point, so that its equations have a solution.
        # Rounding errors are zeroed, or identical colours would count as different.
        from_nearest = from_target - nearest[:, None]
        from_nearest = np.where(np.abs(from_nearest) < _ROUNDING, 0, from_nearest)
        shares = _power_shares(barycentric, weights)
        if is_underdetermined:
            shares = _max_min_shares(from_nearest * weights, shares)
        if self.radius and not shares.all():
            # Starts and baselines would leave a colour off. So move towards the centroid of the
            # primaries, by at most half of the radius that is left.
            barycentric = shares * weights / (shares @ weights)
            to_centroid = float(np.linalg.norm(from_target.mean(1) - nearest))
            step = min(1, (radius - distance) / 2 / max(to_centroid, _TINY))
            barycentric += (1 / count - barycentric) * step
            shares = _power_shares(barycentric, weights)
        self.shares = shares
        self.weights = weights / (weights @ shares)
        self.deviation = (from_target if self.radius else from_nearest) * self.weights

    def tangent(self, powers: Array) -> Array:
        """The gradient of ‖deviation @ t‖ - radius · weights @ t at t = `powers`.

        That function is homogeneous, so the gradient's product with `powers` is its value.
        """
        shift = self.deviation @ powers
        return shift / (np.linalg.norm(shift) or 1) @ self.deviation - self.radius * self.weights

    def feasible_shares(self, powers: Array) -> Array:
        """Shares that meet the target, and are close to those of `powers` if those nearly do."""
        if not self.has_many_mixtures or not powers.any():
            return self.shares
        t = powers / powers.sum()
        if self.radius:
            violation = self.tangent(t) @ t
            if violation > 0:
                # The violation is convex, so it is at most 0 where its chord to the nominal
                # shares is 0.
                decrease = violation - self.tangent(self.shares) @ self.shares
                return t + (self.shares - t) * violation / max(decrease, violation)
            return t
        # Project onto E t = 0 in the norm weighted by 1 / t, so a colour that is off stays off.
        E = self.deviation
        t = t * (1 - E.T @ np.linalg.lstsq(E * t @ E.T, E @ t)[0])
        return t / t.sum() if t.min() >= 0 and t.sum() > _MIN_KEPT_POWER else self.shares


def _power_shares(barycentric: Array, weights: Array) -> Array:
    """The fractions of optical power that give these barycentric coordinates in u'v'."""
    powers = barycentric / weights
    return powers / powers.sum()


def _max_min_shares(deviation: Array, fallback: Array) -> Array:
    """Maximise the smallest share subject to `deviation @ shares = 0`, by a linear program.

    The weakest colour is what limits a baseline design. If the white is on the edge of the gamut,
    some colour must be off, and the result is `fallback`.
    """
    from scipy.optimize import linprog

    equations = np.vstack([deviation / (np.abs(deviation).max() or 1), np.ones(len(fallback))])
    # The unknowns are each share's excess over the smallest, and then the smallest.
    matrix = np.column_stack([equations, equations.sum(1)])
    result = linprog(np.append(0 * fallback, -1), A_eq=matrix, b_eq=[0, 0, 1])
    if not result.success or result.x[-1] < _MIN_SHARE:
        return fallback
    return result.x[:-1] + result.x[-1]
