"""A maximum, smoothed by the logarithmic barrier of its epigraph.

The largest of the pieces f_j is replaced by::

    min over t of  t - μ Σ_j log(t - f_j)

At the minimum, the *central multipliers* μ / σ_j sum to one, where σ_j = t - f_j are the epigraph
slacks. They are the derivatives in the pieces. A primal-dual method also keeps estimates λ_j of
the multipliers, with which the second-order term in a change Δf of the pieces is::

    ½ Σ_j κ_j (Δf_j - Σ_i κ_i Δf_i / Σ_i κ_i)²,   with κ_j = λ_j / σ_j

That is a sum of squares of linear functions, which are called the *curvature rows*.

Derivatives are passed between functions as *seeds*: arrays (starts, 2 + rows, inputs), in which
each *line* is a linear function of the inputs. The first line is the cost's gradient. The second is
the gradient with the estimated multipliers in place of the central ones, which weights the
curvature of the pieces. The others are the curvature rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtod.fast import tuning
from jtod.inputs.checks import Array

GRADIENT, WEIGHT, FIRST_ROW = 0, 1, 2  # the lines of the seeds

_NEWTON_STEPS = 2  # the equation for t is nearly linear, and need only hold to a fraction of μ
_TINY_ROOT = 1e-150  # a row of zeros does not change, so any finite gain suits it


def with_lines(seeds: Array, count: int) -> Array:
    """`seeds` with lines of zeros after its own, up to `count`, for rows that it has no part in."""
    if seeds.shape[1] == count:
        return seeds
    padded = np.zeros((len(seeds), count, seeds.shape[2]))
    padded[:, : seeds.shape[1]] = seeds
    return padded


class SmoothMax(NamedTuple):
    """Smoothed maxima at a stack of points.

    Attributes:
        value: (points, maxima), less a constant so that it is exact where all pieces are equal.
        central: The central multipliers, (points, pieces). Those of each maximum sum to one.
        slack: The epigraph slacks σ, (points, pieces).
    """

    value: Array
    central: Array
    slack: Array


class Linearisation(NamedTuple):
    """The derivatives of smoothed maxima in their pieces.

    Attributes:
        multiplier: The estimates λ, scaled to sum to one in each maximum, (points, pieces).
        rows: The curvature rows, for the maxima's weights in the cost, (points, pieces, pieces).
        gain: A step along which row j changes by ν_j has the new multiplier central_j + gain_j ν_j.
    """

    multiplier: Array
    rows: Array
    gain: Array


class Maxima:
    """Several maxima, whose pieces lie side by side. `sizes` has the number of pieces of each."""

    def __init__(self, sizes: Sequence[int] | np.ndarray) -> None:
        self._maximum = maximum = np.repeat(np.arange(len(sizes)), sizes)  # of each piece
        self._first_pieces = np.cumsum(sizes) - sizes
        self._shares = 1 / np.take(sizes, maximum)  # of the maximum's μ
        # A product with these gives each piece the sum over its maximum, and each maximum its mean.
        self._sums = 1.0 * (maximum[:, None] == maximum)
        self._means = self._sums[:, self._first_pieces] * self._shares[:, None]
        self._identity = np.eye(len(maximum))

    def smooth(self, pieces: Array, gap: Array) -> SmoothMax:
        """Smooth the maxima of `pieces`, (points, pieces), for the duality gaps, (points,)."""
        mu = tuning.GAP_SHARE * gap[:, None]  # the sum over one maximum's pieces
        top = np.maximum.reduceat(pieces, self._first_pieces, 1).take(self._maximum, 1)
        # In units of `mu`, and at first for the t at which the top piece has a multiplier of one.
        slack = (top - pieces) / mu + self._shares
        # Newton's method on the reciprocal of the multipliers' sum, which is nearly linear in t.
        for _ in range(_NEWTON_STEPS):
            central = self._shares / slack
            total = central.dot(self._sums)
            slack += (total * total - total) / (central / slack).dot(self._sums)
        value = (pieces + mu * (slack - np.log(slack) - 1)).dot(self._means)
        return SmoothMax(value, self._normalized(self._shares / slack), mu * slack)

    def linearise(self, at: SmoothMax, estimate: Array, weight: Array | float) -> Linearisation:
        """Linearise with the multipliers `estimate`. `weight` is that of each piece's maximum."""
        multiplier = self._normalized(estimate)
        kappa = multiplier / at.slack
        root = np.sqrt(weight * kappa)
        rows = root[..., None] * (self._identity - self._sums * self._normalized(kappa)[:, None])
        return Linearisation(multiplier, rows, row_gain(kappa, root))

    def _normalized(self, values: Array) -> Array:
        return values / values.dot(self._sums)


def row_gain(slope: Array, root: Array) -> Array:
    """The gain of a row that is scaled by `root`, for a multiplier with this slope in its piece."""
    return slope / (root + _TINY_ROOT)


class Hinge(NamedTuple):
    """The smoothed max(f, 0), entry by entry. With two pieces, t has a closed form.

    Attributes:
        value: The smoothed maximum.
        central: The central multiplier of f, which is the derivative. That of 0 is the rest of 1.
        slack, zero_slack: The epigraph slacks t - f and t.
    """

    value: Array
    central: Array
    slack: Array
    zero_slack: Array


def hinge_slacks(f: Array, mu: Array) -> tuple[Array, Array]:
    """The epigraph slacks of f and of 0, in a form that has no cancellation."""
    twice = 2 * mu
    lesser = mu + twice * mu / (np.sqrt(f * f + twice * twice) + np.abs(f))
    return lesser - np.minimum(f, 0), lesser + np.maximum(f, 0)


def smooth_hinge(f: Array, mu: Array) -> Hinge:
    """Smooth max(f, 0), with this μ for both pieces."""
    slack, zero_slack = hinge_slacks(f, mu)
    return Hinge(zero_slack - mu * np.log(slack * zero_slack), mu / slack, slack, zero_slack)


def hinge_curvature(hinge: Hinge, estimate: Array) -> Array:
    """The second derivative in f, with the `estimate` of its multiplier."""
    rest = np.maximum(1 - estimate, 1e-16)
    return 1 / (hinge.slack / estimate + hinge.zero_slack / rest)
