"""A metric on every sample of the channel, with its derivatives at a design.

A *loss* is the metric if that is an MSE, and its negative if it is a SINR or a rate. Each *entry*
of a metric adds up the losses of its *member* streams, and a stream's loss is the largest over its
decodings, its *pieces*. A user's rate is here that of its own streams, without a common share.
"""

from functools import cached_property, lru_cache

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.design import Design, goal_parameters
from jtod.model.metrics import goals, mse
from jtod.model.samples.averages import tail_weights

EIGENVALUES = "eigenvalues"  # the metric of the goal "determinant": those of the mean covariance


class SampledMetric:
    """One of `goals.METRICS`, or `EIGENVALUES`. Below, S counts the samples and D the decodings.

    Attributes:
        sign: The loss is this times the metric.
        mse: Each decoding's MSE, (S, D).
        score: Its score, with the derivatives in that MSE.
        mse_gradient: The gradient of `mse`.
        cross_curvature: As `mse.Wiener.stage_mse`.
        losses: (S, entries).
        weights: The share of each sample in the mean or the tail, (S, entries).
        counts: The weight of each decoding's score in each entry's mean, (S, entries, D).
        value: The metric, (entries,).
        unit: The change of each entry's loss if all its MSEs were doubled, to first order.
    """

    def __init__(self, design: Design, name: str) -> None:
        s = design.scenario
        layout, link = s.layout, s.sampled
        filters = mse.wiener(link, design.precoder, design.offset)
        if name == EIGENVALUES:
            axes = goals.principal_axes(design.error_covariance)[1]
            filters = mse.along_axes(link, filters, design.offset, axes)
        G, R, self.cross_curvature, m = filters
        self.mse = m + mse.negligible(s)
        self.mse_gradient = mse.gradient(link, G, R)
        function = goals.METRICS.get(name, goals.mse)
        self.sign = 1 if function is goals.mse else -1
        self.score = function(goal_parameters(s), self.mse)

        streams = np.arange(layout.decoded_count)
        worst = layout.of_stream[streams, self.mse[:, layout.of_stream].argmax(2)]
        is_counted = goals.members(layout, name) @ (worst[:, :, None] == np.arange(m.shape[1]))
        self.losses = self.sign * np.vecdot(is_counted, self.score.value[:, None])
        self.weights = tail_weights(self.losses, s.tail)
        self.counts = self.weights[:, :, None] * is_counted
        self.value = self.sign * (self.weights * self.losses).sum(0)
        self.unit = np.einsum("sed,sd->e", self.counts, np.abs(self.score.slope) * self.mse)

    @cached_property
    def gradients(self) -> Array:
        """Those of each decoding's loss, (S, D, entries of P in C order and then of b)."""
        return np.abs(self.score.slope)[..., None] * self.mse_gradient.rows()

    def relative_gradient(self, counts: Array | None = None) -> Array:
        """The gradient of each entry's loss over its `unit`, by default from all the samples."""
        counts = self.counts if counts is None else counts
        return np.tensordot(counts, self.gradients, ([0, 2], [0, 1])) / self.unit[:, None]


@lru_cache(maxsize=len(goals.METRICS))  # a design is scored, and then made a step's centre
def sampled_metric(design: Design, name: str) -> SampledMetric:
    """The metric of this name at a design."""
    return SampledMetric(design, name)
