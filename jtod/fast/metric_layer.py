"""Layer 2 of `chain_rule`: the MSEs, SINRs and rates as functions of the streams' MSEs m."""

from typing import NamedTuple

import numpy as np

from jtod.fast.smooth_max import WEIGHT
from jtod.inputs.checks import Array
from jtod.model.decoding.layout import Layout
from jtod.model.metrics import goals


class Metric(NamedTuple):
    """One of `goals.METRICS`.

    Attributes:
        value: (points, entries).
        by_stream: Each stream's own score, with its derivatives in m, (points, streams).
        members: ∂value / ∂(stream's score), ([points,] entries, streams). None is the identity.
        common_rate: ∂value_k / ∂θ_k for the fractions θ of a common rate, (points, 1), or None.
    """

    value: Array
    by_stream: goals.Derivatives
    members: Array | None
    common_rate: Array | None


def forward(
    name: str, layout: Layout, parameters: goals.GoalParameters, m: Array, fractions: Array
) -> Metric:
    """The metric of this name. `fractions` is θ, (points, users or 0)."""
    by_stream = goals.METRICS[name](parameters, m)
    if name != "user_rate" or layout.is_one_stream_per_user:
        return Metric(by_stream.value, by_stream, None, None)
    scores = by_stream.value
    if not fractions.size or layout.common is None:
        return Metric(scores.dot(layout.private.T), by_stream, layout.private, None)
    members = layout.private[None].repeat(len(m), 0)
    members[..., layout.common] = fractions
    value = np.vecdot(members, scores[:, None])
    return Metric(value, by_stream, members, scores[:, layout.common, None])


def backward(metric: Metric, m: Array, seeds: Array, second: Array) -> tuple[Array, Array]:
    """From the cost's seeds and second derivatives in the metric, to its seeds in m, and m f″."""
    if metric.members is not None:
        seeds = seeds @ metric.members
        second = (second[:, None] @ metric.members**2)[:, 0]
    _, slope, relative_curvature = metric.by_stream
    seeds = seeds * slope[:, None]
    return seeds, seeds[:, WEIGHT] * relative_curvature + m * slope * slope * second
