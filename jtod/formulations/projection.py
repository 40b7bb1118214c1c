"""Gradient projection, the paper's Algorithm 1: step against the gradients (29) and (31), then

    minimise over P, b    ‖P - P₀‖² + ‖b - b₀‖²

under the lighting constraints.
"""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.errors import InputError
from jtod.formulations.mse_models import Step
from jtod.inputs.checks import Array
from jtod.model import goals, mse
from jtod.model.design import Design, counted_mse
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Function


def projection_step(scenario: Scenario, constraints: Constraints | None = None) -> Step:
    """Minimise ‖P - P₀‖² + ‖b - b₀‖², in units of the mean offset, for the design (P₀, b₀)."""
    step = Step(scenario, constraints)
    return step.minimize(step.distance())


def gradient_step(
    scenario: Scenario,
    constraints: Constraints | None = None,
    penalty: Function | None = None,
    **options: Any,
) -> Step:
    """The projection of (P, b) - α ∇, with α set by `damping`.

    It is posed as min ⟨∇, Δ⟩ + ‖Δ‖² / 2α, which has the same solution and takes a penalty.
    """
    step = Step(scenario, constraints, penalty, **options)
    task = step.task
    if task.objective is not None:
        raise InputError("gradient projection is for the shipped goals, not for an objective")
    if task.goal.worst or scenario.robust:
        what = "the worst case under uncertainty" if scenario.robust else scenario.goal
        raise InputError(f"gradient projection needs a gradient, and {what} has none at its kinks")

    @lru_cache(maxsize=1)
    def gradient(at: Design) -> list[Array]:
        own = counted_mse(at), np.eye(scenario.stream_count)
        m, axes = goals.principal_axes(at.error_covariance) if task.goal.uses_eigenvalues else own
        value, slope, _ = task.goal.log_derivatives(step.task.goal_parameters, m)
        parts = mse.gradients(scenario, at.precoder, at.offset, axes.T * (value * slope) @ axes)
        return [part / step.unit for part in parts[1:]]

    def level(at: Design) -> float:
        slopes = zip(gradient(at), (at.precoder, at.offset), strict=True)
        return step.task.cost(at) / step.unit - sum(np.vdot(*pair) for pair in slopes)

    P, b = step.precoder, step.offset
    by_precoder = step.parameter("precoder_gradient", P.shape, lambda at: gradient(at)[0])
    by_offset = step.parameter("offset_gradient", b.shape, lambda at: gradient(at)[1])
    tangent = (
        step.parameter("level", (), level) + cp.sum(cp.multiply(by_precoder, P)) + by_offset @ b
    )
    step.exact = True
    return step.minimize(tangent + step.distance() / scenario.emitter_count)
