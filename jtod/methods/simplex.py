"""The stock problem as a smooth function on one simplex per colour.

With P = P⁺ - P⁻ and b = d (P⁺ + P⁻) 1, `nonnegative` holds by construction, and `power` and `color`
fix the sum of each colour's entries. A point `z` holds (P⁺, P⁻) in units of the mean offset over d.
Its axes are start, emitter, sign and stream; an uplink keeps only the diagonal, as one stream.
"""

from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import lighting, mse
from jtod.model.design import Design
from jtod.model.scenario import Scenario

SIGNS = np.array([[1.0], [-1.0]])


class Curvature(NamedTuple):
    """The MSE's quadratic term, Σ weights_kj (response ΔP)_jk² + ridge ‖ΔP‖², for each point."""

    response: Array
    weights: Array
    ridge: Array | float


class Simplices:
    """The logarithm of the sum MSE and its feasible set, for a stack of points at once."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.totals = scenario.color_shares * scenario.emitter_count
        self.unit = scenario.mean_offset / scenario.symbol_peak
        self._diagonal = scenario.link == "uplink"

    def pack(self, P: Array, b: Array) -> Array:
        """The points that stand for a stack of designs, each scaled to fit if it is infeasible."""
        signed = SIGNS * self._free(P)[:, :, None, :] / self.unit
        z = np.maximum(signed, 0)
        spare = np.maximum(b / self.scenario.mean_offset - z.sum((2, 3)), 0)
        groups = self.by_color(z + spare[..., None, None] / z[0, 0].size) + 1e-300
        return (groups * self.totals[:, None] / groups.sum(-1, keepdims=True)).reshape(z.shape)

    def unpack(self, z: Array) -> tuple[Array, Array]:
        """The precoders and offsets of a stack of points."""
        P = self.unit * (z[:, :, 0] - z[:, :, 1])
        b = self.scenario.mean_offset * z.reshape(*z.shape[:2], -1).sum(-1)
        return (P * np.eye(P.shape[1]) if self._diagonal else P), b

    def design(self, z: Array) -> Design:
        """The design of one point, with its rounding errors trimmed."""
        P, b = self.unpack(z[None])
        return Design(self.scenario, *lighting.trim(self.scenario, P[0], b[0]))

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        """The logarithm of the sum MSE at each point, and its gradient."""
        errors, by_precoder, by_offset = self._gradients(*self.unpack(z))
        total = errors.sum(-1) + mse.negligible(self.scenario)
        by_precoder = self._free(by_precoder) * (self.unit / total)[:, None, None]
        by_offset = by_offset * (self.scenario.mean_offset / total)[:, None]
        return np.log(total), SIGNS * by_precoder[:, :, None, :] + by_offset[..., None, None]

    def curvature(self, z: Array) -> Curvature:
        """That of the accelerated step, which couples no two columns of P."""
        P, b = self.unpack(z)
        G = mse.wiener(self.scenario, P, b)
        weights = self._weights(mse.stream_mse(self.scenario, P, b, G))
        return Curvature(G @ self.scenario.channel, weights, 0)

    def project(self, z: Array) -> Array:
        """The nearest feasible points: each colour's entries, lowered alike and cut at zero."""
        groups = self.by_color(z)
        groups = groups - groups.max(-1, keepdims=True)  # keeps the sum exact after a long step
        sums = np.sort(groups)[..., ::-1].cumsum(-1) - self.totals[:, None]
        level = (sums / np.arange(1, groups.shape[-1] + 1)).max(-1, keepdims=True)
        return np.maximum(groups - level, 0).reshape(z.shape)

    def gap(self, z: Array, gradient: Array) -> Array:
        """The most that the linearised objective can fall: zero only at a stationary point."""
        return dot(z, gradient) - self.by_color(gradient).min(-1) @ self.totals

    def by_color(self, z: Array) -> Array:
        """Points with their axes regrouped as start, colour and entry."""
        return z.reshape(len(z), len(self.totals), -1)

    def _gradients(self, P: Array, b: Array) -> tuple[Array, Array, Array]:
        return mse.gradients(self.scenario, P, b)

    def _weights(self, errors: Array) -> Array:
        """A stream's own gain gets the curvature of r / (1 + SINR)."""
        r = self.scenario.symbol_variance
        own = np.maximum(3 - errors / np.maximum(r - errors, 1e-9), 0.3) * errors
        cross = r if self.scenario.link == "downlink" else errors[:, :, None]
        return np.where(np.eye(errors.shape[1], dtype=bool), own[:, :, None], cross)

    def _free(self, P: Array) -> Array:
        return P.diagonal(0, 1, 2)[..., None] if self._diagonal else P


def dot(x: Array, y: Array) -> Array:
    """The inner product of each pair of points in two stacks."""
    return np.vecdot(x.reshape(len(x), -1), y.reshape(len(y), -1))


def prices(scenario: Scenario, P: Array, b: Array) -> dict[str, Array]:
    """The multipliers of the stock constraints at a stationary point."""
    _, by_precoder, by_offset = mse.gradients(scenario, P, b)
    slopes = np.abs(by_precoder.diagonal()[:, None] if scenario.link == "uplink" else by_precoder)
    headroom = slopes.max(1) / scenario.symbol_peak
    worth = lighting.by_color(scenario, headroom - by_offset).max(1)
    return {
        "nonnegative": headroom,
        "power": np.asarray(worth @ scenario.color_shares),
        "color": worth[:-1] - worth[-1],
    }
