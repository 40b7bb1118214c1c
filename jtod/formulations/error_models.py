"""Convex models of each stream's MSE around a design, relative to its value there.

With D = G H ΔP, all have the form

    MSE_j + ⟨slope_j, D_j⟩ + ‖D_j L_j‖² + shot_jᵀ Δb

and differ in the curvature L Lᵀ. With r I the model is the exact MSE at a fixed equalizer.
Letting the equalizer follow, as ΔG, and minimising over ΔG in closed form leaves the error
covariance as the curvature, which shrinks with the noise as the true curvature does.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import cvxpy as cp
import numpy as np

from jtod import limits
from jtod.formulations import robust
from jtod.inputs.checks import Array
from jtod.model import mse, objectives
from jtod.model.design import Design

if TYPE_CHECKING:
    from jtod.convex.step import Step

# The full covariance couples all K² entries of D. Past this K, its diagonal is the better buy.
_MOST_COUPLED = 12
_BYTES_PER_ENTRY = 400  # of the constraint matrix, through CVXPY and the solver


class _Data(NamedTuple):
    gain: Array
    spread: Array
    drag: Array
    slope: Array
    shot: Array


# Given a design, L⁻¹ (or the diagonal of each L_j⁻¹, as rows) and the drag of D_jj on its row.
_Curvature = Callable[[Design], tuple[Array, Array | float]]


def fixed_equalizer(step: Step, mixed: bool = False) -> cp.Expression:
    """The exact MSE with G held. `mixed` models the rows of the goal's V E Vᵀ, not of E."""
    if step.scenario.robust:
        return robust.exact(step, follow=False)
    K, r = step.scenario.stream_count, step.scenario.symbol_variance
    return _model(step, lambda _: (np.full((K, K), r**-0.5), 0), False, mixed)


def anticipating(step: Step, mixed: bool = False) -> cp.Expression:
    """The MSE as it will be once G has followed."""
    scenario = step.scenario
    if scenario.robust:
        return robust.exact(step, follow=True)
    K, r = scenario.stream_count, scenario.symbol_variance

    def softness(errors: Array) -> Array:
        # Never stiffer than at a fixed equalizer, which is already an upper bound.
        return np.clip(step.damping * errors, 1e-14 * r, r) ** -0.5

    def coupled(at: Design) -> tuple[Array, float]:
        values, vectors = np.linalg.eigh(at.error_covariance)
        return softness(np.maximum(values, 1e-6 * values[-1]))[:, None] * vectors.T, 0

    def weighted(at: Design) -> tuple[Array, float]:
        return np.tile(softness(objectives.errors(at)), (K, 1)), 0

    def downlink(at: Design) -> tuple[Array, Array]:
        # g_j follows the user's own gain, so interference that grows with it costs nothing.
        leak = mse.residual(scenario, at.precoder, at.equalizer) * (1 - np.eye(K))
        own = objectives.errors(at) - 0.9 * r * (leak**2).sum(1)
        stiffness = np.maximum(step.damping * own, 1e-14 * r)
        return np.where(np.eye(K, dtype=bool), stiffness, r) ** -0.5, leak

    if scenario.link == "downlink":
        return _model(step, downlink, False, mixed)
    return _model(step, coupled if K <= _MOST_COUPLED else weighted, K <= _MOST_COUPLED, mixed)


def _model(step: Step, curvature: _Curvature, full: bool, mixed: bool) -> cp.Expression:
    s = step.scenario
    H, K, N, r = s.channel, s.stream_count, s.emitter_count, s.symbol_variance
    limits.check_memory(
        "the convex step",
        _BYTES_PER_ENTRY * K * step._x._p.size,
        "use fewer streams, or method 'auto' or 'gradient-projection' with a smooth goal",
    )

    @lru_cache(maxsize=1)
    def data(at: Design, damping: float) -> _Data:
        V = objectives.GOALS[s.minimize].rows(at) if mixed else np.eye(K)
        VG, leak = V @ at.equalizer, V @ mse.residual(s, at.precoder, at.equalizer)
        errors = r * (leak**2).sum(1) + VG**2 @ mse.noise_variance(s, at.offset)
        errors = np.maximum(errors, mse.negligible(s))[:, None]
        (spread, drag), by_change = curvature(at), 2 * r * leak / np.sqrt(errors)
        drag = drag * spread.diagonal()[:, None] + np.zeros((K, K))
        slope = by_change @ spread.T if full else by_change * spread
        slope += np.diag(np.vecdot(by_change, drag))
        gain = VG @ H / np.sqrt(errors)
        # Any factor may be taken out of both sides of the equation for `change`.
        size = np.sqrt(errors.mean()) if full else np.sqrt(errors)
        shot = s.thermal_variance * s.shot_factor * VG**2 @ H / errors
        return _Data(gain * size, spread * size, drag * size, slope, shot)

    def parameter(
        name: str, shape: tuple[int, ...], rule: Callable[[_Data, Design], Array]
    ) -> cp.Parameter:
        name = f"mixed_{name}" if mixed else name
        return step.parameter(name, shape, lambda at: rule(data(at, step.damping), at))

    gain = parameter("gain", (K, N), lambda d, _: d.gain)
    response = parameter("response", (K, K), lambda d, at: d.gain @ at.precoder)
    spread = parameter("spread", (K, K), lambda d, _: d.spread)
    slope = parameter("slope", (K, K), lambda d, _: d.slope)
    shot = parameter("shot", (K, N), lambda d, _: d.shot)
    rest = parameter("rest", (K,), lambda d, at: 1 - d.shot @ at.offset)

    change = cp.Variable((K, K), name="change")  # row j is D_j L_j / √MSE_j
    unscaled = change @ spread if full else cp.multiply(change, spread)
    if s.link == "downlink":
        own = cp.outer(change[np.diag_indices(K)], np.ones(K))
        unscaled = unscaled + cp.multiply(parameter("drag", (K, K), lambda d, _: d.drag), own)
    step._definitions.append(unscaled == gain @ step.precoder - response)
    linear = step._define(rest + cp.sum(cp.multiply(slope, change), axis=1) + shot @ step.offset)
    return linear + cp.sum_squares(change, axis=1)
