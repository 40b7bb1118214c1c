"""The goals, as functions of the streams' MSEs. A new goal is one entry of `GOALS`.

A goal combines the entries of one of the `METRICS`, which are its *scores*. The convex steps and
the fast path need only its value and its slopes.
Every function also takes a stack of designs, along leading axes.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.decoding.layout import Layout

_TINY = 1e-30  # keeps the logarithm of a dead stream's score finite
_BITS_PER_NAT = 0.5 / math.log(2)  # with the factor ½ of a real signal's rate


class GoalParameters(NamedTuple):
    """What a goal knows of a scenario: r, Γ and a weight per score, 0 for one that is ignored."""

    variance: float
    snr_gap: float
    weights: Array


class Derivatives(NamedTuple):
    """A function f of each stream's MSE m: f, its slope f′ and relative curvature m f″ / f′."""

    value: Array
    slope: Array
    relative_curvature: Array


def mse(parameters: GoalParameters, stream_mse: Array) -> Derivatives:
    """The MSE itself."""
    zeros = np.zeros(np.shape(stream_mse))
    return Derivatives(stream_mse, zeros + 1, zeros)


def sinr_at_mse(variance: float, stream_mse: Array) -> Array:
    """The SINR r / MSE - 1 of the Wiener filter, which a worst-case MSE also ensures."""
    return np.maximum(variance / stream_mse - 1, 0)


def sinr(parameters: GoalParameters, stream_mse: Array) -> Derivatives:
    """The SINR at the Wiener filter."""
    r = parameters.variance
    value = np.maximum(sinr_at_mse(r, stream_mse), _TINY)
    return Derivatives(value, -r / stream_mse**2, np.full_like(stream_mse, -2))


def rate(parameters: GoalParameters, stream_mse: Array) -> Derivatives:
    """½ log₂(1 + SINR / Γ), which is ½ log₂((r + (Γ - 1) m) / Γ m) for the MSE m."""
    r = parameters.variance
    numerator = r + (parameters.snr_gap - 1) * stream_mse
    value = bits(parameters, np.maximum(sinr_at_mse(r, stream_mse), _TINY))
    slope = (-r * _BITS_PER_NAT) / (stream_mse * numerator)
    return Derivatives(value, slope, r / numerator - 2)


def bits(parameters: GoalParameters, ratio: Array) -> Array:
    """The rate at a SINR, in bits per symbol."""
    return _BITS_PER_NAT * np.log1p(ratio / parameters.snr_gap)


# The score of a stream in each metric that a formula can read. A user's rate adds up its streams'.
METRICS = {"stream_mse": mse, "sinr": sinr, "stream_rate": rate, "user_rate": rate}


def members(layout: Layout, metric: str) -> Array:
    """Entries x streams: 1 where a stream counts in an entry of the metric."""
    return layout.private if metric == "user_rate" else np.eye(layout.decoded_count)


class Goal(NamedTuple):
    """A metric, and how its entries combine.

    Attributes:
        metric: A key of `METRICS`. The MSE is minimised, and the others are maximised.
        combine: "sum", "geometric" or "worst", each with the entries' weights.
        weighted: Whether the scenario may give weights.
        uses_eigenvalues: Whether it scores the error covariance's eigenvalues, not its diagonal.
    """

    metric: str
    combine: Literal["sum", "geometric", "worst"]
    weighted: bool = True
    uses_eigenvalues: bool = False

    @property
    def score(self) -> Callable[[GoalParameters, Array], Derivatives]:
        """The metric as a function of each stream's MSE."""
        return METRICS[self.metric]

    @property
    def maximized(self) -> bool:
        """Whether a larger value is the better."""
        return self.metric != "stream_mse"

    @property
    def is_over_users(self) -> bool:
        """Whether it scores users, who may share a common stream. Otherwise it scores streams."""
        return self.metric == "user_rate"

    @property
    def worst(self) -> bool:
        """Whether the worst stream alone decides the value, which is then not smooth."""
        return self.combine == "worst"

    @property
    def fair(self) -> bool:
        """Whether one dead stream makes the value as bad as it can be."""
        return self.worst or (self.maximized and self.combine == "geometric")

    @property
    def sign(self) -> int:
        """The value times this is to be minimised."""
        return -1 if self.maximized else 1

    def value(self, weights: Array, scores: Array) -> Array:
        """The goal's value, from the scores of the streams whose weight is not zero."""
        if self.combine == "sum":
            return scores @ weights
        if self.worst:
            return self.sign * (self.sign * weights * scores)[..., weights > 0].max(-1)
        return np.exp(np.log(np.maximum(scores, _TINY)) @ weights / weights.sum())

    def log_slopes(self, weights: Array, scores: Array) -> tuple[Array, Array]:
        """The goal's value, and the slope of `sign` times its logarithm in each score.

        A worst-case goal gives both for each weighted score on its own instead.
        """
        scores = np.maximum(scores, _TINY)
        if self.worst:
            return weights * scores, self.sign / scores
        value = self.value(weights, scores)
        if self.combine == "sum":
            return value, self.sign * weights / value[..., None]
        return value, self.sign * weights / weights.sum() / scores


GOALS = {
    "sum_mse": Goal("stream_mse", "sum"),
    "max_mse": Goal("stream_mse", "worst"),
    "geometric_mse": Goal("stream_mse", "geometric", weighted=False),
    # The K-th root has the same minimiser, is an MSE, and cannot underflow.
    "determinant": Goal("stream_mse", "geometric", weighted=False, uses_eigenvalues=True),
    "dimming": Goal(
        "stream_mse", "sum", weighted=False
    ),  # what is minimised at each level that is tried
    "sum_rate": Goal("user_rate", "sum"),
    "min_rate": Goal("user_rate", "worst"),
    "geometric_rate": Goal("user_rate", "geometric"),
}


def principal_axes(covariance: Array) -> tuple[Array, Array]:
    """The eigenvalues of an error covariance, kept above rounding, and its eigenvectors as rows."""
    values, vectors = np.linalg.eigh(covariance)
    return np.maximum(values, 1e-15 * values[..., -1:] + _TINY), vectors.mT
