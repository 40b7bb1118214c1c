"""The goals, as functions of the streams' MSEs. A new goal is one entry of `GOALS`.

A goal scores each stream and combines the scores. The convex steps and the fast path need only its
value and its slopes. Every function also takes a stack of designs, along leading axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array

_TINY = 1e-30  # keeps the logarithm of a dead stream's score finite


class Streams(NamedTuple):
    """What a goal knows of a link: r, Γ and a weight per stream, 0 for one that does not count."""

    variance: float
    snr_gap: float
    weights: Array


class Scores(NamedTuple):
    """A function f of each stream's MSE m: f, f′ and m f″ / f′."""

    value: Array
    slope: Array
    bend: Array


def mse(streams: Streams, errors: Array) -> Scores:
    """The MSE itself."""
    return Scores(errors, np.ones_like(errors), np.zeros_like(errors))


def sinr(streams: Streams, errors: Array) -> Scores:
    """r / MSE - 1, as it is at the Wiener filter."""
    r = streams.variance
    return Scores(np.maximum(r / errors - 1, _TINY), -r / errors**2, np.full_like(errors, -2))


def rate(streams: Streams, errors: Array) -> Scores:
    """½ log₂(1 + SINR / Γ)."""
    r, spare = streams.variance, (streams.snr_gap - 1) * errors
    value = bits(streams, np.maximum(r / errors - 1, _TINY))
    return Scores(value, -r / (2 * np.log(2) * errors * (spare + r)), -1 - spare / (spare + r))


def bits(streams: Streams, ratio: Array) -> Array:
    """The rate at a SINR, in bits per symbol."""
    return np.log1p(ratio / streams.snr_gap) / (2 * np.log(2))


class Goal(NamedTuple):
    """`combine` is "sum", "geometric" or "worst", each with the streams' weights.

    A goal that `mixes` scores the principal axes of the error covariance in place of the streams.
    """

    score: Callable[[Streams, Array], Scores]
    combine: str
    maximized: bool = False
    weighted: bool = True
    mixes: bool = False

    @property
    def worst(self) -> bool:
        """Whether one stream alone decides the value, which then has kinks."""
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
        """The goal's value, from the scores of the streams that count."""
        if self.combine == "sum":
            return scores @ weights
        if self.worst:
            return self.sign * (self.sign * weights * scores)[..., weights > 0].max(-1)
        return np.exp(np.log(np.maximum(scores, _TINY)) @ weights / weights.sum())

    def expand(self, streams: Streams, errors: Array) -> Scores:
        """The value, and how its logarithm worsens with each MSE.

        A worst-stream goal gives instead what each stream's own weighted score would be.
        """
        w, (score, slope, bend) = streams.weights, self.score(streams, errors)
        if self.combine == "sum":
            value = score @ w
            return Scores(value, self.sign * w * slope / value[..., None], bend)
        slope = slope / score
        if self.worst:
            return Scores(w * score, self.sign * slope, bend - errors * slope)
        return Scores(self.value(w, score), self.sign * w / w.sum() * slope, bend - errors * slope)


GOALS = {
    "sum_mse": Goal(mse, "sum"),
    "max_mse": Goal(mse, "worst"),
    "geometric_mse": Goal(mse, "geometric", weighted=False),
    # The K-th root has the same minimiser, is an MSE, and cannot underflow.
    "determinant": Goal(mse, "geometric", weighted=False, mixes=True),
    "dimming": Goal(mse, "sum", weighted=False),  # what is minimised at each level that is tried
    "sum_rate": Goal(rate, "sum", maximized=True),
    "min_rate": Goal(rate, "worst", maximized=True),
    "geometric_rate": Goal(rate, "geometric", maximized=True),
}


def principal_axes(covariance: Array) -> tuple[Array, Array]:
    """The variance along each principal axis of an error covariance, and the axes as rows."""
    values, vectors = np.linalg.eigh(covariance)
    return np.maximum(values, 1e-15 * values[..., -1:] + _TINY), vectors.mT
