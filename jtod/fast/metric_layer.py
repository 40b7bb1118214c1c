"""Layer 2 of `chain_rule`: the MSEs, SINRs and rates as functions of the streams' MSEs m."""

from typing import NamedTuple

import numpy as np

from jtod.fast.smooth_max import WEIGHT
from jtod.inputs.checks import Array
from jtod.model import goals
from jtod.model.decodings import Layout


class Metric(NamedTuple):
    """One of `goals.METRICS`.

    Attributes:
        value: (points, entries).
        by_stream: Each stream's own score, with its derivatives in m, (points, streams).
        members: ∂value / ∂(stream's score), (points, entries, streams), or None for the identity.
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
    if name != "user_rate":
        return Metric(by_stream.value, by_stream, None, None)
    members, common_rate = layout.private[None], None
    if fractions.size and layout.common is not None:
        members = members + fractions[:, :, None] * np.eye(layout.decoded_count)[layout.common]
        common_rate = by_stream.value[:, [layout.common]]
    return Metric(np.vecdot(members, by_stream.value[:, None]), by_stream, members, common_rate)


def backward(metric: Metric, m: Array, seeds: Array, second: Array) -> tuple[Array, Array]:
    """From the cost's seeds and second derivatives in the metric, to its seeds in m, and m f″."""
    if metric.members is not None:
        seeds = seeds @ metric.members
        second = (second[:, None] @ metric.members**2)[:, 0]
    _, slope, relative_curvature = metric.by_stream
    seeds = seeds * slope[:, None]
    return seeds, seeds[:, WEIGHT] * relative_curvature + m * slope * slope * second
