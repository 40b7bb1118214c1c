"""Gradient projection, the paper's Algorithm 1: step against the gradients (29) and (31), then

    minimise over P, b    ‖P - P₀‖² + ‖b - b₀‖²

under the lighting constraints.
"""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.errors import InputError
from jtod.formulations.links import Step
from jtod.inputs.checks import Array
from jtod.model import goals, mse
from jtod.model.design import Design, errors
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Function


def projection_step(scenario: Scenario, constraints: Constraints | None = None) -> Step:
    """Minimise ‖P - P₀‖² + ‖b - b₀‖², in units of the mean offset, for the design (P₀, b₀)."""
    step = Step(scenario, constraints)
    return step.minimize(_distance(step, *_moves(step)))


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
        own = errors(at), np.eye(scenario.stream_count)
        m, axes = goals.principal_axes(at.error_covariance) if task.goal.mixes else own
        value, slope, _ = task.goal.expand(step.task.streams, m)
        parts = mse.gradients(scenario, at.precoder, at.offset, axes.T * (value * slope) @ axes)
        return [part * scenario.mean_offset / step.unit for part in parts[1:]]

    dP, db = _moves(step)
    cost = step.parameter("level", (), lambda at: step.task.cost(at) / step.unit)
    by_precoder = step.parameter("precoder_gradient", dP.shape, lambda at: gradient(at)[0])
    by_offset = step.parameter("offset_gradient", db.shape, lambda at: gradient(at)[1])
    slope = cp.sum(cp.multiply(by_precoder, dP)) + by_offset @ db
    step.exact = True
    return step.minimize(cost + slope + _distance(step, dP, db) / scenario.emitter_count)


def _moves(step: Step) -> tuple[cp.Variable, cp.Variable]:
    """ΔP and Δb from the design, in units of the mean offset."""
    P = step.parameter("precoder", step.precoder.shape, lambda at: at.precoder)
    b = step.parameter("offset", step.offset.shape, lambda at: at.offset)
    unit = step.scenario.mean_offset
    return step.define((step.precoder - P) / unit), step.define((step.offset - b) / unit)


def _distance(step: Step, dP: cp.Variable, db: cp.Variable) -> cp.Expression:
    """The squared length of a move, times the step's damping."""
    damping = step.parameter("damping", (), lambda _: step.damping, nonneg=True)
    return damping * (cp.sum_squares(dP) + cp.sum_squares(db))
