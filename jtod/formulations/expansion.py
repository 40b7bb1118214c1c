"""The form that the links' second-order models share. With D = G H ΔP, stream j's is

    MSE_j + 2r ⟨(G H P - I)_j, D_j⟩ + ‖D_j L_j‖² + σ²ς² (G² H)_j Δb

and a link supplies the curvature L_j L_jᵀ. The solver's variable is D_j L_j, of order one.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from jtod import limits
from jtod.convex.step import BaseStep, Rule
from jtod.inputs.checks import Array
from jtod.model import mse
from jtod.model.design import Design

_BYTES_PER_ENTRY = 400  # of the constraint matrix, through CVXPY and the solver


class Curvature(NamedTuple):
    """L⁻¹, or the diagonal of each L_j⁻¹ as rows; and how D_jj drags the rest of its row along."""

    inverse: Array
    drag: Array | float = 0.0


def softness(step: BaseStep, curvature: Array, capped: bool = True) -> Array:
    """L⁻¹ after damping. It need be no stiffer than r, at which the model is an upper bound."""
    r = step.scenario.symbol_variance
    return np.clip(step.damping * curvature, 1e-14 * r, r if capped else np.inf) ** -0.5


def check_size(step: BaseStep) -> None:
    """Refuse a step whose K x K matrix G H P would not fit in memory."""
    limits.check_memory(
        "the convex step",
        _BYTES_PER_ENTRY * step.scenario.stream_count * step.x.p.size,
        "use fewer streams, or method 'auto' or 'gradient-projection' with a smooth goal",
    )


def expansion(
    step: BaseStep,
    T: Rule,
    curvature: Callable[[Design], Curvature],
    *,
    coupled: bool = False,
    dragged: bool = False,
) -> cp.Expression:
    """The model. If `coupled`, all streams share one full L; otherwise each has a diagonal one."""
    check_size(step)
    s = step.scenario
    H, K, N, r = s.channel, s.stream_count, s.emitter_count, s.symbol_variance

    @lru_cache(maxsize=1)
    def data(at: Design, damping: float) -> dict[str, Array]:
        scale, (inverse, drag) = T(at), curvature(at)
        G, by_change = (
            scale @ at.equalizer,
            2 * r * scale @ mse.residual(s, at.precoder, at.equalizer),
        )
        drag = drag * inverse.diagonal()[:, None] + np.zeros((K, K))
        slope = by_change @ inverse.T if coupled else by_change * inverse
        slope += np.diag(np.vecdot(by_change, drag))
        # Any factor may be taken out of both sides of the equation for `change`.
        size = 1 / np.linalg.norm(scale, axis=1, keepdims=True)
        size = np.sqrt(np.mean(size**2)) if coupled else size
        gain, shot = size * G @ H, s.thermal_variance * s.shot_factor * G**2 @ H
        return {
            "gain": gain,
            "response": gain @ at.precoder,
            "spread": size * inverse,
            "drag": size * drag,
            "slope": slope,
            "shot": shot,
            "rest": 1 - shot @ at.offset,
        }

    def parameter(name: str, *shape: int) -> cp.Parameter:
        return step.parameter(name, shape, lambda at: data(at, step.damping)[name])

    change, spread = cp.Variable((K, K), name="change"), parameter("spread", K, K)
    D = change @ spread if coupled else cp.multiply(change, spread)
    if dragged:
        D = D + cp.multiply(
            parameter("drag", K, K), cp.outer(change[np.diag_indices(K)], np.ones(K))
        )
    step.require(parameter("gain", K, N) @ step.precoder - parameter("response", K, K) == D)
    signal = cp.sum(cp.multiply(parameter("slope", K, K), change), axis=1)
    noise = parameter("shot", K, N) @ step.offset
    return step.define(parameter("rest", K) + signal + noise) + cp.sum_squares(change, axis=1)
