"""A maximum, smoothed by the logarithmic barrier of its epigraph.

The largest of the pieces f_j is replaced by::

    min over t of  t - μ Σ_j log(t - f_j)

At the minimum, the *central multipliers* μ / σ_j sum to one, where σ_j = t - f_j are the epigraph
slacks. They are the derivatives in the pieces. A primal-dual method also keeps estimates λ_j of
the multipliers, with which the second-order term in a change Δf of the pieces is::

    ½ Σ_j κ_j (Δf_j - Σ_i κ_i Δf_i / Σ_i κ_i)²,   with κ_j = λ_j / σ_j

That is a sum of squares of linear functions, which are called the *curvature rows*.
"""

from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array

_NEWTON_STEPS = 3  # the equation for t is nearly linear, so a few steps solve it


class SmoothMax(NamedTuple):
    """A smoothed maximum over the last axis.

    Attributes:
        value: Less a constant, so that it equals the maximum where all the pieces are equal.
        central: The central multipliers, which sum to one.
        slack: The epigraph slacks σ.
    """

    value: Array
    central: Array
    slack: Array


def smooth_max(pieces: Array, total_mu: Array, shares: Array) -> SmoothMax:
    """Smooth the maximum of `pieces`, with μ_j = `total_mu` · `shares`_j.

    `total_mu` has a last axis of length one. The `shares` sum to one, and are zero for padding.
    """
    top = pieces.max(-1, keepdims=True)
    distance = (top - pieces) / total_mu  # from here on in units of `total_mu`
    margin = shares[..., :1]  # of t over the top piece, at which that has a multiplier of one
    # Newton's method on the reciprocal of the multipliers' sum, which is nearly linear.
    for _ in range(_NEWTON_STEPS):
        inverse = 1 / (distance + margin)
        total = np.vecdot(shares, inverse)[..., None]
        margin = margin + total * (total - 1) / np.vecdot(shares, inverse * inverse)[..., None]
    slack = distance + margin
    value = top + total_mu * (margin - 1 - np.vecdot(shares, np.log(slack))[..., None])
    central = shares / slack
    return SmoothMax(value[..., 0], central / central.sum(-1, keepdims=True), total_mu * slack)


class Linearisation(NamedTuple):
    """The derivatives of a smoothed maximum in its pieces, times its weight in the cost.

    Attributes:
        multiplier: The estimates λ, scaled to sum to one.
        rows: The curvature rows, (..., pieces, pieces).
        gain: A step along which row j changes by ν_j has the new multiplier central_j + gain_j ν_j.
    """

    multiplier: Array
    rows: Array
    gain: Array


def linearise(smoothed: SmoothMax, estimate: Array | None, weight: Array | float) -> Linearisation:
    """Linearise with the multipliers `estimate`, or with the central ones if there are none yet."""
    multiplier = smoothed.central if estimate is None else estimate
    multiplier = multiplier / multiplier.sum(-1, keepdims=True)
    kappa = multiplier / smoothed.slack
    mean = kappa / kappa.sum(-1, keepdims=True)
    root = np.sqrt(weight * kappa)
    rows = root[..., None] * (np.eye(kappa.shape[-1]) - mean[..., None, :])
    return Linearisation(multiplier, rows, kappa / (root + 1e-300) * (root > 0))
