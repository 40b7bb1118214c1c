"""The robust downlink.

User k's channel is anywhere within ρ_k of its estimate ĥ_k, by (41):

    minimise over P, b, g    Σ_k  max over h_k of  r ‖g_k h_kᵀP - e_kᵀ‖² + g_k² σ²(1 + ς² h_kᵀb)

The S-lemma turns each maximum into a linear matrix inequality. Each user's terms are divided by its
worst MSE here, so these models do not use `T`.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from jtod import limits
from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.model.design import Design, counted_mse
from jtod.model.metrics.worst_case import radii
from jtod.model.scenario import Scenario


def proposition_2(step: BaseStep, T: Rule) -> cp.Expression:
    """The paper's (42): one LMI for the interference and one for the shot noise, with g held.

    Its second multiplier is rescaled by (σ²ς²g²/2)², which changes no value but keeps the
    multiplier finite without noise.
    """
    users = _users(step)
    return cp.hstack(
        [
            user.worst(user.signal, None)
            + user.worst(None, user.shot_noise)
            + step.define(user.thermal)
            for user in users
        ]
    )


def equalizer_held(step: BaseStep, T: Rule) -> cp.Expression:
    """The exact worst case with g held: one LMI for both, which share a worst channel."""
    return cp.hstack(
        [
            user.worst(user.signal, user.shot_noise) + step.define(user.thermal)
            for user in _users(step)
        ]
    )


def equalizer_following(step: BaseStep, T: Rule) -> cp.Expression:
    """The exact worst case with g (1 + δ) for g, linearised in the variable δ."""
    users = _users(step)
    delta = cp.Variable(len(users), name="delta")
    bounds = []
    for user in users:
        signal = user.signal + delta[user.k] * user.parameter(
            "signal", user.signal.shape, user.signal_at
        )
        shot_noise = user.shot_noise + 2 * delta[user.k] * user.parameter(
            "light", user.shot_noise.shape, user.shot_noise_at
        )
        bounds.append(
            user.worst(signal, shot_noise) + step.define(user.thermal * (1 + 2 * delta[user.k]))
        )
    root = step.parameter("root_damping", (), lambda _: np.sqrt(step.damping))
    return cp.hstack(bounds) + cp.square(step.define(root * delta))


def check_sdp_size(scenario: Scenario) -> None:
    """Refuse a scenario whose SDP would not fit in memory."""
    N, K = scenario.emitter_count, scenario.stream_count
    # An interior-point solver holds a dense square of each LMI's triangle, and its factor.
    triangle = (N + K + 1) * (N + K + 2) / 2
    limits.check_memory("the robust SDP", 16 * K * triangle**2, "use fewer LEDs or users")


def _users(step: BaseStep) -> list["_User"]:
    check_sdp_size(step.scenario)
    return [_User(step, k) for k in range(step.scenario.stream_count)]


class _User:
    """User k's terms, scaled by its worst MSE m: √(r/m) g P, σ²ς²g² b / m and σ²g² / m."""

    def __init__(self, step: BaseStep, k: int) -> None:
        self.step = step
        self.k = k
        self.scenario = step.scenario
        self.signal = self.parameter("gain", (), self._gain) * step.precoder
        self.shot_noise = self.parameter("shot", (), self._shot) * step.offset
        self.thermal = self.parameter("thermal", (), self._thermal)
        self.wanted = self.parameter("wanted", (), self._root)

    def parameter(self, name: str, shape: tuple[int, ...], rule: Callable[[Design], Any]) -> Any:
        return self.step.parameter(f"{name}_{self.k}", shape, rule)

    def signal_at(self, design: Design) -> Any:
        return self._gain(design) * design.precoder

    def shot_noise_at(self, design: Design) -> Any:
        return self._shot(design) * design.offset

    def worst(self, signal: cp.Expression | None, shot_noise: cp.Expression | None) -> cp.Variable:
        """A variable λ ≥ ‖hᵀ signal - wanted e_k‖² + hᵀ shot_noise, for every h in the ball."""
        h, rho = self.scenario.channel[self.k], radii(self.scenario)[self.k]
        N, K = self.step.precoder.shape
        bound = cp.Variable()
        nu = cp.Variable()  # the multiplier of the S-lemma
        corner = bound - nu
        edge = np.zeros((1, N))
        if shot_noise is not None:
            corner = corner - h @ shot_noise
            edge = cp.reshape(-rho / 2 * shot_noise, (1, N), order="C")
        upper = [[cp.reshape(corner, (1, 1), order="C"), edge], [nu * np.eye(N)]]
        if signal is not None:
            upper[0].append(h[None] @ signal - self.wanted * np.eye(K)[[self.k]])
            upper[1].append(rho * signal)
            upper.append([np.eye(K)])
        self.step.require(symmetric(upper) >> 0)
        return bound

    def _root(self, design: Design) -> float:
        return np.sqrt(self.scenario.symbol_variance / counted_mse(design)[self.k])

    def _gain(self, design: Design) -> float:
        return self._root(design) * design.equalizer[self.k, self.k]

    def _thermal(self, design: Design) -> float:
        return (
            self.scenario.thermal_variance * self._gain(design) ** 2 / self.scenario.symbol_variance
        )

    def _shot(self, design: Design) -> float:
        return self.scenario.shot_factor * self._thermal(design)


def symmetric(upper: list[list[Any]]) -> cp.Expression:
    """The block matrix with this upper triangle. `>> 0` alone sees only a symmetric part."""
    size = range(len(upper))
    return cp.bmat([[upper[i][j - i] if j >= i else upper[j][i - j].T for j in size] for i in size])
