"""The Euclidean projection onto the constraints, alone and after a gradient step."""

from functools import lru_cache

import cvxpy as cp

from jtod.convex.step import Step
from jtod.convex.terms import Constraints, Penalty
from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model import mse, objectives
from jtod.model.design import Design
from jtod.model.scenario import Scenario


def projection_step(scenario: Scenario, constraints: Constraints | None = None) -> Step:
    """Minimise ‖P - P₀‖² + ‖b - b₀‖², in units of the mean offset, for the design (P₀, b₀)."""
    step = Step(scenario, constraints)
    return step.minimize(_distance(step, *_moves(step)))


def gradient_step(
    scenario: Scenario, constraints: Constraints | None = None, penalty: Penalty | None = None
) -> Step:
    """Algorithm 1: the projection of (P, b) - α ∇, with α set by `damping`.

    It is posed as min ⟨∇, Δ⟩ + ‖Δ‖² / 2α, which has the same solution and takes a penalty.
    """
    step, goal = Step(scenario, constraints, penalty), objectives.GOALS[scenario.minimize]
    if goal.worst or scenario.robust:
        what = "the worst case under uncertainty" if scenario.robust else scenario.minimize
        raise InputError(f"gradient projection needs a gradient, and {what} has none at its kinks")

    @lru_cache(maxsize=1)
    def gradient(at: Design) -> list[Array]:
        V = goal.rows(at)
        parts = mse.gradients(scenario, at.precoder, at.offset, V.T @ V)[1:]
        return [part * scenario.mean_offset / objectives.scale(at) for part in parts]

    dP, db = _moves(step)
    by_precoder = step.parameter("precoder_gradient", dP.shape, lambda at: gradient(at)[0])
    by_offset = step.parameter("offset_gradient", db.shape, lambda at: gradient(at)[1])
    slope = cp.sum(cp.multiply(by_precoder, dP)) + by_offset @ db
    step._calibrated = True
    return step.minimize(1 + slope + _distance(step, dP, db) / scenario.emitter_count)


def _moves(step: Step) -> tuple[cp.Variable, cp.Variable]:
    """ΔP and Δb from the design, in units of the mean offset."""
    P = step.parameter("precoder", step.precoder.shape, lambda at: at.precoder)
    b = step.parameter("offset", step.offset.shape, lambda at: at.offset)
    unit = step.scenario.mean_offset
    return step._define((step.precoder - P) / unit), step._define((step.offset - b) / unit)


def _distance(step: Step, dP: cp.Variable, db: cp.Variable) -> cp.Expression:
    """The squared length of a move, times the step's damping."""
    damping = step.parameter("damping", (), lambda _: step.damping, nonneg=True)
    return damping * (cp.sum_squares(dP) + cp.sum_squares(db))
