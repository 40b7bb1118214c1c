"""The exact worst case of a downlink over each user's ball of channel errors.

For an error ρ u with ‖u‖ ≤ 1, user k's MSE is a convex quadratic in u. In the eigenvectors of
P Pᵀ, the dual of its maximisation is

    min over ν ≥ max w of   MSE_k(ĥ) + g² ν + Σ_i (g α_i - β_i)² / (ν - w_i),

which is exact and is quadratic in g. One search on ν therefore gives either the worst case of a
given g, or the g whose worst case is least.
"""

from collections.abc import Callable

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.metrics import mse
from jtod.model.scenario import Scenario

# The search narrows log ν from ±_SPAN by a factor of _SECTIONS per pass, down to rounding.
_SPAN, _SECTIONS, _PASSES = 50.0, 16, 13


def radii(scenario: Scenario) -> Array:
    """ρ_k = s_k ‖ĥ_k‖."""
    return np.asarray(scenario.uncertainty) * np.linalg.norm(scenario.channel, axis=1)


def worst_case(scenario: Scenario, P: Array, b: Array, G: Array) -> tuple[Array, Array]:
    """Each user's worst MSE, and the channel that attains them all."""
    dual = _Dual(scenario, P, b)
    g = G.diagonal()
    distance = dual.search(lambda _: g)
    u = (g[:, None] * dual.alpha - dual.beta) / (np.where(g != 0, g, 1)[:, None] * distance)
    u /= np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1)
    # The maximum is on the sphere. Any length still missing goes along the top eigenvector.
    u[:, -1] = np.copysign(np.sqrt(np.maximum(1 - (u[:, :-1] ** 2).sum(1), 0)), u[:, -1])
    H = scenario.channel + radii(scenario)[:, None] * (u @ dual.V.T)
    leak = g[:, None] * (H @ P) - np.eye(len(g))
    noise = scenario.thermal_variance * (1 + scenario.shot_factor * H @ b)
    return scenario.symbol_variance * (leak**2).sum(1) + g**2 * noise, H


def decoding_gradients(scenario: Scenario, P: Array, b: Array, G: Array) -> tuple[Array, Array]:
    """The gradients in `P` and `b` of each decoding's MSE, on its worst channel, at `G`."""
    H = worst_case(scenario, P, b, G)[1] if scenario.robust else scenario.channel
    leak = G @ H @ P * scenario.layout.heard - scenario.layout.wanted
    by_precoder = 2 * scenario.symbol_variance * (G @ H)[:, :, None] * leak[:, None, :]
    return by_precoder, scenario.thermal_variance * scenario.shot_factor * G**2 @ H


def robust_equalizer(scenario: Scenario, P: Array, b: Array) -> Array:
    """The diagonal equalizer with the least worst-case MSE for every user."""
    dual = _Dual(scenario, P, b)
    g = dual.best_gain(dual.search(dual.best_gain))
    return np.diag(
        np.where(radii(scenario) > 0, g, mse.wiener(scenario, P, b).equalizer.diagonal())
    )


class _Dual:
    """The coefficients of the dual, with a row per user. `distance` is ν - w."""

    def __init__(self, scenario: Scenario, P: Array, b: Array) -> None:
        r, rho, A = scenario.symbol_variance, radii(scenario)[:, None], scenario.channel @ P
        eigenvalues, self.V = np.linalg.eigh(r * P @ P.T)
        shot = scenario.thermal_variance * scenario.shot_factor
        self.top = rho[:, 0] ** 2 * eigenvalues[-1]
        self.gaps = rho**2 * (eigenvalues[-1] - eigenvalues)
        self.alpha = rho * ((r * A @ P.T + shot * b / 2) @ self.V)
        self.beta = rho * (r * P.T @ self.V)
        self.signal = r * A.diagonal()
        self.received = r * (A * A).sum(1) + mse.noise_variance(scenario, b)

    def best_gain(self, distance: Array) -> Array:
        """The g that minimises the dual at this `distance`."""
        nu = self.top + distance[..., -1]
        ratio = self.alpha / distance
        numerator = self.signal + np.vecdot(ratio, self.beta)
        return numerator / (self.received + nu + np.vecdot(ratio, self.alpha))

    def search(self, gain: Callable[[Array], Array]) -> Array:
        """The `distance` at which the dual's slope in ν turns positive."""
        unit = self.received + self.top
        low, width = np.log(np.where(unit > 0, unit, 1)) - _SPAN, 2 * _SPAN
        for _ in range(_PASSES):
            width /= _SECTIONS
            trials = low + width * np.arange(1, _SECTIONS)[:, None]
            distance = np.exp(trials)[..., None] + self.gaps
            g = gain(distance)
            u = (g[..., None] * self.alpha - self.beta) / distance
            # Take the last trial with a negative slope: near the pole, its sign is only rounding.
            low = np.maximum(low, np.where(np.vecdot(u, u) > g * g, trials, -np.inf).max(0))
        return np.exp(low + width)[:, None] + self.gaps
