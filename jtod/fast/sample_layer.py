"""A metric's mean over the samples of the channel, or its smoothed tail, for `chain_rule`.

With the losses ℓ_s of the S samples, which are the metric or its negative, the tail α is::

    max over 0 ≤ λ_s ≤ 1 with Σ λ_s = α S of   Σ_s λ_s ℓ_s / α S

It is smoothed by the barrier μ Σ_s (log λ_s + log(1 - λ_s)) / α S, less that barrier's largest
value. The result lies between the mean, which a large μ gives, and the tail. Each λ_s is the
central multiplier of the hinge max(ℓ_s - t, 0), for the t at which they have their sum.

The points of a stack are repeated for each sample, so `by_sample` arrays are (starts · S, ...).
"""

from typing import NamedTuple

import numpy as np

from jtod.fast import tuning
from jtod.fast.smooth_max import (
    GRADIENT,
    WEIGHT,
    Hinge,
    hinge_curvature,
    hinge_slacks,
    row_gain,
    smooth_hinge,
)
from jtod.inputs.checks import Array
from jtod.linalg import gram_factor
from jtod.model.samples.averages import tail_mean

_MAX_NEWTON_STEPS = 50  # for t: about five are usual, and bisection guards the others
_SUM_TOLERANCE = 1e-4  # of Σ λ before the last step, which squares it; the value's error is less
_ROUNDING = 1e-15


class Mean(NamedTuple):
    """A metric over the samples.

    Attributes:
        value: (starts, entries).
        hinge: For a smoothed tail, each sample's hinge, (starts, samples, entries).
        by_scale: A further slope in every sample's value, since μ follows the plain mean.
        loss_unit: The value of a sample whose loss is one.
    """

    value: Array
    hinge: Hinge | None = None
    by_scale: Array | float = 0.0
    loss_unit: Array | float = 1.0


def mean(by_sample: Array, count: int, tail: float, sign: int, gap: Array | None) -> Mean:
    """The mean or the tail over `count` samples. `sign` is 1 if large values are the worst."""
    if count == 1:
        return Mean(by_sample)
    values = by_sample.reshape(-1, count, by_sample.shape[1])
    if tail == 1 or gap is None:
        return Mean(tail_mean(values, tail, sign))
    scale = values.mean(1, keepdims=True)
    losses = sign * values / scale
    mu = (tuning.GAP_SHARE * tail / 2) * gap[:, None, None]
    level = _level(losses.mT.copy(), tail, mu).mT  # sums are quicker along the last axis
    hinge = smooth_hinge(losses - level, mu)
    # This is the dual of the maximum above, so an error in t changes it only to second order.
    constant = 2 * mu * (1 - np.log(mu)) + mu * np.log(tail * (1 - tail))
    smoothed = level + (hinge.value.mean(1, keepdims=True) - constant) / tail
    weights = hinge.central / hinge.central.sum(1, keepdims=True)
    barrier = smoothed - (weights * losses).sum(1, keepdims=True)
    return Mean((sign * scale * smoothed)[:, 0], hinge, sign * barrier / count, sign * scale)


class BySample(NamedTuple):
    """The derivatives in a metric's samples.

    Attributes:
        seeds: (starts · S, lines, entries).
        second: The second derivatives, (starts · S, entries).
        roots: For a tail, the root of each sample's curvature, (starts, S, entries or 0).
        gain: Likewise the gain of that curvature row, as in `smooth_max`.
    """

    seeds: Array
    second: Array
    roots: Array
    gain: Array


def to_samples(at: Mean, seeds: Array, second: Array, estimate: Array, tail: float) -> BySample:
    """Carry a metric's derivatives to its samples. `estimate` is λ, (starts, S, entries or 0)."""
    count = estimate.shape[1]
    if at.hinge is None:
        return BySample(
            (seeds / count).repeat(count, 0), (second / count).repeat(count, 0), estimate, estimate
        )
    weights = estimate / estimate.sum(1, keepdims=True)
    central = at.hinge.central / at.hinge.central.sum(1, keepdims=True)
    each_seeds = seeds[:, None] * (weights + at.by_scale)[:, :, None]
    each_seeds[:, :, GRADIENT] = seeds[:, None, GRADIENT] * (central + at.by_scale)
    each_second = second[:, None] * weights
    by_value = hinge_curvature(at.hinge, estimate) / at.loss_unit  # dλ / d(value)
    roots = np.sqrt(np.abs(seeds[:, None, WEIGHT] * by_value) / (tail * count))
    gain = row_gain(by_value, roots)
    return BySample(np.concatenate(each_seeds), np.concatenate(each_second), roots, gain)


def centered(rows: Array, roots: Array) -> Array:
    """The curvature rows of all the samples, as (starts, S · rows of a sample, variables).

    A tail has no curvature for a change that all its samples share, so that is taken out of the
    first `rows`, (starts, S, rows of a sample, variables), which have these `roots`.
    """
    if roots.size:
        of_tails, others = np.split(rows, [roots.shape[2]], 2)
        unit = roots / (np.linalg.norm(roots, axis=1, keepdims=True) + 1e-300)
        shared = unit.mT[:, :, None] @ of_tails.swapaxes(1, 2)
        rows = np.concatenate([of_tails - unit[..., None] * shared.swapaxes(1, 2), others], 2)
    return rows.reshape(len(rows), -1, rows.shape[-1])


def combined(rows: Array) -> Array:
    """At most one row for each variable, with the same sum of squares as `rows`."""
    return rows if rows.shape[1] <= rows.shape[2] else gram_factor(rows.mT @ rows).mT


def _level(losses: Array, tail: float, mu: Array) -> Array:
    """The t at which Σ λ = α S for `losses`, (starts, entries, S): Newton's method in a bracket."""
    count = losses.shape[2]
    wanted = tail * count
    ordered = np.sort(losses)[..., ::-1]
    shift = mu / tail - mu / (1 - tail)  # where a sample's own λ is α
    low, high = ordered[..., -1:] + shift, ordered[..., :1] + shift
    # The sample at the edge of the tail, or the two between which that edge lies.
    edge = [int(np.ceil(wanted)) - 1, min(int(wanted), count - 1)]
    level = np.clip(ordered[..., edge].mean(2, keepdims=True), low, high)
    for _ in range(_MAX_NEWTON_STEPS):
        slack, zero_slack = hinge_slacks(losses - level, mu)
        excess = (mu / slack).sum(2, keepdims=True) - wanted
        slope = (mu / (slack * slack + zero_slack * zero_slack)).sum(2, keepdims=True)
        low, high = np.where(excess > 0, level, low), np.where(excess > 0, high, level)
        proposal = level + excess / slope
        level = np.where((low <= proposal) & (proposal <= high), proposal, (low + high) / 2)
        if not (np.abs(excess) > _SUM_TOLERANCE * wanted + _ROUNDING * slope).any():
            break
    return level
