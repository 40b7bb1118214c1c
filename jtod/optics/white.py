"""Which mixtures of some colours make a given white.

With t the power of each colour, a mixture lies `errors @ t / (weights @ t)` from the white, in
u'v'. So an exact white is linear in t, and one within a radius is a second-order cone.
"""

import numpy as np

from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.optics import cie

EXACT = 1e-4  # in u'v': a light that can come no nearer to the white than this has reached it


class White:
    """A `target` in u'v' for the colours with these X, Y, Z, exact or within a `radius`.

    Attributes:
        shares: The nominal mixture, which sums to one, as does `weights * shares`.
        radius: 0 if the white is exact, or if a single colour leaves nothing to choose.
        free: Whether other shares than the nominal ones meet the target too.
    """

    def __init__(self, tristimulus: Array, target: Array, radius: float, name: str) -> None:
        from scipy.optimize import nnls  # slow to import

        corners, weights = cie.chromaticity(tristimulus), cie.homogeneous(tristimulus)[2]
        count, ways = len(weights), corners - target[:, None]
        # Scaled to sum to one, this is the point of the corners' hull that is nearest the target.
        mix = nnls(np.vstack([ways, np.ones(count)]), np.array([0, 0, 1.0]))[0]
        mix /= mix.sum()
        miss = ways @ mix
        if (gap := float(np.linalg.norm(miss))) > (radius or EXACT):
            raise InputError(
                f"{name} is outside the gamut of these LEDs: the nearest that they can mix is"
                f" {gap:.3g} away in u'v'; change the temperature or the LEDs, or allow a"
                " tolerance above that"
            )
        self.radius = radius if count > 1 else 0.0
        spare = count > np.linalg.matrix_rank(np.vstack([corners, np.ones(count)]), 1e-9)
        self.free = bool(spare or self.radius)
        shares = mix / weights / (mix / weights).sum()
        # From the point reached. Rounding must not tell apart colours that are the same.
        exact = np.where(np.abs(ways - miss[:, None]) < 1e-12, 0, ways - miss[:, None])
        if spare:
            shares = _most_even(exact * weights, shares)
        if self.radius and not shares.all():  # starts and baselines would leave that colour dark
            mix = shares * weights / (shares @ weights)
            inward = float(np.linalg.norm(ways.mean(1) - miss))
            mix += (1 / count - mix) * min(1, (radius - gap) / 2 / max(inward, 1e-300))
            shares = mix / weights / (mix / weights).sum()
        self.shares, self.weights = shares, weights / (weights @ shares)
        self.errors = (ways if self.radius else exact) * self.weights

    def tangent(self, powers: Array) -> Array:
        """The row whose product with these `powers` is ‖errors @ t‖ - radius · weights @ t."""
        error = self.errors @ powers
        return error / (np.linalg.norm(error) or 1) @ self.errors - self.radius * self.weights

    def settle(self, powers: Array) -> Array:
        """Shares that meet the target, close to those of `powers` if they nearly do."""
        if not self.free or not powers.any():
            return self.shares
        t, E = powers / powers.sum(), self.errors
        if self.radius:
            over, under = (self.tangent(one) @ one for one in (t, self.shares))
            return t + (self.shares - t) * over / max(over - under, over) if over > 0 else t
        t = t * (1 - E.T @ np.linalg.lstsq(E * t @ E.T, E @ t)[0])
        return t / t.sum() if t.min() >= 0 and t.sum() > 0.5 else self.shares


def _most_even(errors: Array, known: Array) -> Array:
    """Of the shares with `errors @ shares = 0`, as the `known` have, those with the largest least.

    The weakest colour is what limits a baseline.
    """
    from scipy.optimize import linprog

    rows = np.vstack([errors / (np.abs(errors).max() or 1), np.ones(len(known))])
    # The unknowns are each share's excess over the least, and the least.
    matrix = np.column_stack([rows, rows.sum(1)])
    found = linprog(np.append(0 * known, -1), A_eq=matrix, b_eq=[0, 0, 1])
    if not found.success or found.x[-1] < 1e-6:  # the white is on the gamut's edge
        return known
    return found.x[:-1] + found.x[-1]
