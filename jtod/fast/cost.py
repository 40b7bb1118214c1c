"""The logarithm of a goal, with its gradient and a convex curvature, for a stack of points."""

from typing import NamedTuple

import numpy as np

from jtod.fast.space import Space
from jtod.inputs.checks import Array
from jtod.model import goals, mse
from jtod.model.task import Task

_SOFTEST = 0.3  # of the curvature in a stream's own gain, which is negative at low SNR


class Errors(NamedTuple):
    """Each stream's MSE, with what its gradient needs: G H, G H P - I and its slopes in b."""

    mse: Array
    response: Array
    leak: Array
    light: Array


class Expansion(NamedTuple):
    """The cost is the largest of `levels`: one for a smooth goal, or else one for each stream.

    Level j has the slopes `by_precoder[:, j]` and `by_offset[:, j]`. Stream j adds the curvature
    Σ_k weights_kj (response_j Δp_k)² / 2, times its level's multiplier if it has one.
    `pull` is how far the cost falls as the logarithm of the SNR rises.
    """

    levels: Array
    by_precoder: Array
    by_offset: Array
    response: Array
    weights: Array
    ridge: Array
    pull: Array


class Cost:
    """The curvature is that of the accelerated step, which couples no two columns of P."""

    def __init__(self, task: Task, space: Space) -> None:
        self.task, self.scenario, self.space = task, task.scenario, space
        self.goal, self.streams = task.goal, task.goal_parameters
        self.counted = np.flatnonzero(self.streams.weights)
        self._own = np.eye(task.scenario.stream_count, dtype=bool)

    def expand(self, x: Array, y: Array) -> Expansion:
        """The cost around each point."""
        return self._expansion(self._errors(*self.space.matrices(x, y)))[0]

    def weighted(self, at: Expansion, factors: Array) -> Expansion:
        """`at`, with the curvature of each level's streams times that level's factor."""
        if self.goal.worst:
            every = np.zeros((len(factors), self.scenario.stream_count))
            every[:, self.counted], factors = factors, every
        return at._replace(weights=at.weights * factors[:, None])

    def value(self, level: float) -> float:
        """The goal's value at this level, negated if it is to be maximised."""
        return self.goal.sign * float(np.exp(self.goal.sign * level))

    def _errors(self, P: Array, b: Array) -> Errors:
        s = self.scenario
        G, R = mse.wiener_and_residual(s, P, b)
        if self.goal.uses_eigenvalues:  # at the Wiener filter the error covariance is -r R
            axes = goals.principal_axes(-s.symbol_variance * R)[1]
            G, R = axes @ G, axes @ R
        light = (G * G) @ (s.thermal_variance * s.shot_factor * s.channel)
        return Errors(mse.row_mse(s, R, b, G), G @ s.channel, R, light)

    def _expansion(self, at: Errors) -> tuple[Expansion, Array]:
        """Also the cost's slope in each MSE."""
        s, space, r = self.scenario, self.space, self.scenario.symbol_variance
        m = at.mse + mse.negligible(s)
        value, slope, bend = self.goal.log_derivatives(self.streams, m)
        slope = slope * (self.streams.weights > 0)
        by_leak = (2 * r * space.amplitude) * slope[..., None] * at.leak
        by_offset = space.unit * slope[..., None] * at.light
        if self.goal.worst:
            j = self.counted
            levels, by_offset = value[:, j], by_offset[:, j]
            by_precoder = at.response[:, j, :, None] * by_leak[:, j, None, :]
        else:
            levels, by_offset = value[:, None], by_offset.sum(1, keepdims=True)
            by_precoder = (at.response.mT @ by_leak)[:, None]
        # In its own gain an MSE has the curvature (4 - 1 / gain) MSE. The goal adds its bend.
        gain = np.maximum(1 - m / r, 1e-12)
        own = np.maximum(4 - 1 / gain + 2 * bend, _SOFTEST) * m
        cross = r if s.link == "downlink" else m[:, :, None]
        weights = np.where(self._own, own[:, :, None], cross)
        if self.goal.uses_eigenvalues:
            weights = _mixed_weights(at, m, r, s.link)
        weights = weights * ((2 * space.amplitude**2) * slope)[:, None]
        pull = slope * m * gain
        pull = pull.max(1) if self.goal.worst else pull.sum(1)
        levels, by_precoder = self.goal.sign * np.log(levels), space.columns(by_precoder)
        ridge = np.zeros(len(m))
        return Expansion(levels, by_precoder, by_offset, at.response, weights, ridge, pull), slope


def _mixed_weights(at: Errors, m: Array, r: float, link: str) -> Array:
    """The rows are principal axes, so a column's weight is its own stream's MSE, for every row.

    On an uplink, log det is -log(1 + c p²) in each amplitude p. Its curvature is about 2 / p²,
    which each axis's own MSE gives, however large the MSE of a user in a crowd is.
    """
    if link == "uplink":
        return np.broadcast_to(m[:, None, :], at.leak.shape)
    streams = (r * at.leak**2 * (r / m)[..., None]).sum(1)
    return np.broadcast_to(streams[:, :, None], at.leak.shape)
