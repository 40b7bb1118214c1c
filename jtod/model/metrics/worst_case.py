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


def worst_case(scenario: Scenario, P: Array, b: Array, G: Array) -> tuple[Array, mse.Link]:
    """Each user's worst MSE, and the link with the channel that attains them all."""
    dual = Dual(scenario, P, b)
    g = G.diagonal()[:, None] / dual.scale
    u = (g * dual.alpha - dual.beta) / (np.where(g != 0, g, 1) * dual.search(lambda _: g))
    u /= np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1)
    # The maximum is on the sphere. Any length still missing goes along the top eigenvector.
    u[:, -1] = np.copysign(np.sqrt(np.maximum(1 - (u[:, :-1] ** 2).sum(1), 0)), u[:, -1])
    link = dual.link_at(u)
    return mse.decoding_mse(link, P, b, G), link


def robust_equalizer(scenario: Scenario, P: Array, b: Array) -> Array:
    """The diagonal equalizer with the least worst-case MSE for every user."""
    dual = Dual(scenario, P, b)
    g = (dual.scale * dual.best_gain(dual.search(dual.best_gain)))[:, 0]
    nominal = mse.wiener(scenario.nominal, P, b).equalizer.diagonal()
    return np.diag(np.where(radii(scenario) > 0, g, nominal))


class Dual:
    """The coefficients of the dual, for one design or a stack. `distance` is ν - w.

    Each user's channel is first scaled to a received power of one, and its g by the inverse. With
    r P Pᵀ = V diag(λ) Vᵀ, the coefficients of user k are::

        w = ρ² λ        α = ρ Vᵀ (r P Pᵀ ĥ + σ²ς² b / 2)        β = ρ r Vᵀ p_k

    They are (..., users, eigenvectors). A number for each user has a last axis of length one.

    Attributes:
        V, VtP: The eigenvectors, and Vᵀ P.
        scale: The factor on each user's channel.
        rho: ρ, after that scaling.
        signal, received: MSE(ĥ, g) = received · g² - 2 signal · g + r.
    """

    def __init__(self, scenario: Scenario, P: Array, b: Array) -> None:
        self._scenario = scenario
        link, r = scenario.nominal, scenario.symbol_variance
        A = link.channel @ P
        power = (r * np.vecdot(A, A) + mse.noise_variance(link, b))[..., None]
        self.received = 1.0 * (power > 0)
        self.scale = scale = np.where(power > 0, power, 1) ** -0.5
        self.rho = rho = scale * radii(scenario)[:, None]
        self.signal = r * scale * A.diagonal(0, -2, -1)[..., None]
        eigenvalues, self.V = np.linalg.eigh(r * P @ P.mT)
        self.VtP = self.V.mT @ P
        self.w = rho**2 * np.maximum(eigenvalues, 0)[..., None, :]
        shot = link.thermal_variance * link.shot_factor
        self.alpha = rho * scale * (r * A @ self.VtP.mT + shot / 2 * (b[..., None, :] @ self.V))
        self.beta = rho * r * self.VtP.mT

    def link_at(self, u: Array) -> mse.Link:
        """The link whose channel is ĥ + ρ V u for each user."""
        H = self._scenario.channel + radii(self._scenario)[:, None] * (u @ self.V.mT)
        return self._scenario.nominal._replace(channel=H, light=H)

    def best_gain(self, distance: Array) -> Array:
        """The g that minimises the dual at this `distance`."""
        nu = self.w[..., -1:] + distance[..., -1:]
        ratio = self.alpha / distance
        numerator = self.signal + np.vecdot(ratio, self.beta)[..., None]
        return numerator / (self.received + nu + np.vecdot(ratio, self.alpha)[..., None])

    def search(self, gain: Callable[[Array], Array]) -> Array:
        """The `distance` at which the dual's slope in ν turns positive, for one design."""
        gaps = self.w[:, -1:] - self.w
        unit = self.received + self.w[:, -1:]
        low, width = np.log(np.where(unit > 0, unit, 1)) - _SPAN, 2 * _SPAN
        for _ in range(_PASSES):
            width /= _SECTIONS
            trials = low + width * np.arange(1, _SECTIONS)[:, None, None]
            distance = np.exp(trials) + gaps
            g = gain(distance)
            u = (g * self.alpha - self.beta) / distance
            # Take the last trial with a negative slope: near the pole, its sign is only rounding.
            is_falling = np.vecdot(u, u)[..., None] > g * g
            low = np.maximum(low, np.where(is_falling, trials, -np.inf).max(0))
        return np.exp(low + width) + gaps
