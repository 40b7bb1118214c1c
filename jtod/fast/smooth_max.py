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

from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array

GRADIENT, WEIGHT, FIRST_ROW = 0, 1, 2  # the lines of the seeds

# The sum of μ over one maximum's pieces, per duality gap: of the order of all other barrier terms.
GAP_SHARE = 0.5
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


def linearise(smoothed: SmoothMax, estimate: Array, weight: Array | float) -> Linearisation:
    """Linearise with the multipliers `estimate`."""
    multiplier = estimate / estimate.sum(-1, keepdims=True)
    kappa = multiplier / smoothed.slack
    mean = kappa / kappa.sum(-1, keepdims=True)
    root = np.sqrt(weight * kappa)
    rows = root[..., None] * (np.eye(kappa.shape[-1]) - mean[..., None, :])
    return Linearisation(multiplier, rows, row_gain(kappa, root))


def row_gain(slope: Array, root: Array) -> Array:
    """The gain of a row that is scaled by `root`, for a multiplier with this slope in its piece."""
    return np.divide(slope, root, out=np.zeros(root.shape), where=root > 0)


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
    lesser = mu + 2 * mu * mu / (np.sqrt(f * f + 4 * mu * mu) + np.abs(f))
    return lesser - np.minimum(f, 0), lesser + np.maximum(f, 0)


def smooth_hinge(f: Array, mu: Array) -> Hinge:
    """Smooth max(f, 0), with this μ for both pieces."""
    slack, zero_slack = hinge_slacks(f, mu)
    return Hinge(zero_slack - mu * np.log(slack * zero_slack), mu / slack, slack, zero_slack)


def hinge_curvature(hinge: Hinge, estimate: Array) -> Array:
    """The second derivative in f, with the `estimate` of its multiplier."""
    rest = np.maximum(1 - estimate, 1e-16)
    return 1 / (hinge.slack / estimate + hinge.zero_slack / rest)
