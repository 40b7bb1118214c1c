"""The convex steps of the alternating methods. Each serves every link, goal and constraint."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from jtod.convex.step import Step
from jtod.convex.terms import Constraints, Penalty
from jtod.errors import InputError
from jtod.formulations import error_models, robust
from jtod.inputs.checks import Array
from jtod.model import objectives
from jtod.model.design import Design
from jtod.model.scenario import Scenario


def accelerated_step(
    scenario: Scenario, constraints: Constraints | None = None, penalty: Penalty | None = None
) -> Step:
    """Minimise the goal over (P, b), anticipating how the equalizer will follow.

    For a robust downlink this is the exact SDP with the linearised equalizer.
    """
    return minimize_goal(Step(scenario, constraints, penalty), error_models.anticipating)


def joint_step(
    scenario: Scenario, constraints: Constraints | None = None, penalty: Penalty | None = None
) -> Step:
    """Minimise the goal over (P, b) with the equalizer held: the paper's (24).

    For a robust downlink this is the exact SDP.
    """
    return minimize_goal(Step(scenario, constraints, penalty), error_models.fixed_equalizer)


def precoder_step(
    scenario: Scenario, constraints: Constraints | None = None, penalty: Penalty | None = None
) -> Step:
    """Minimise the goal over P, with the equalizer and the offset held."""
    step = Step(scenario, constraints, penalty)
    held = step.parameter("offset", scenario.emitter_count, lambda at: at.offset)
    step._definitions.append((step.offset - held) / scenario.mean_offset == 0)
    return minimize_goal(step, error_models.fixed_equalizer)


def offset_step(
    scenario: Scenario, constraints: Constraints | None = None, penalty: Penalty | None = None
) -> Step:
    """Minimise the goal over b, with the equalizer held and each row of P scaling with its offset.

    Holding P itself would freeze every offset whose `nonnegative` constraint is tight.
    """
    step, unit = Step(scenario, constraints, penalty), scenario.mean_offset

    def lit(at: Design) -> np.ndarray:
        return (at.offset > 1e-9 * unit)[:, None]

    def depth(at: Design) -> Array:
        return lit(at) * at.precoder / np.where(lit(at), at.offset[:, None], 1)

    scaling = step.parameter("depth", step.precoder.shape, depth)
    held = step.parameter("unlit", step.precoder.shape, lambda at: ~lit(at) * at.precoder)
    rows = cp.multiply(scaling, cp.outer(step.offset, np.ones(scenario.stream_count))) + held
    step._definitions.append((step.precoder - rows) / unit == 0)
    return minimize_goal(step, error_models.fixed_equalizer)


def paper_sdp_step(
    scenario: Scenario, constraints: Constraints | None = None, penalty: Penalty | None = None
) -> Step:
    """The paper's Proposition 2: an upper bound on the worst case, with the equalizer held."""
    step = Step(scenario, constraints, penalty)
    if not scenario.robust:
        raise InputError("the paper's SDP needs a downlink with uncertainty above 0")
    minimize_goal(step, lambda step, _: robust.paper(step))
    step._calibrated = False  # a bound, which is above the worst case even at the design
    return step


def dimming_step(scenario: Scenario, constraints: Constraints | None = None) -> Step:
    """Minimise β = Σ b / P_T subject to sum MSE ≤ `mse_target`, with the equalizer held.

    This is the paper's (32), and `problem.value` is β. It is infeasible if the held equalizer
    cannot meet the target.
    """
    step = Step(scenario, constraints)
    if (target := scenario.mse_target) is None:
        raise InputError("the dimming step needs minimize = 'dimming' and an mse_target")
    errors = error_models.fixed_equalizer(step)
    shares = step.parameter(
        "shares", scenario.stream_count, lambda at: objectives.errors(at) / target, nonneg=True
    )
    step.constraints["mse_target"] = [shares @ errors <= 1]
    return step.minimize(cp.sum(step.offset) / scenario.total_power, _errors=errors)


def minimize_goal(step: Step, model: Callable[[Step, bool], cp.Expression]) -> Step:
    """Finish `step` with the scenario's goal, on a model of the streams' relative errors."""
    goal = objectives.GOALS[step.scenario.minimize]

    def shares(at: Design) -> Array:
        if goal.mixes:
            return np.full(step.scenario.stream_count, 1 / step.scenario.stream_count)
        return goal.rows(at).diagonal() ** 2 * objectives.errors(at) / step.unit

    errors, step._calibrated = model(step, goal.mixes), True
    weights = step.parameter("shares", step.scenario.stream_count, shares, nonneg=True)
    objective = cp.max(cp.multiply(weights, errors)) if goal.worst else weights @ errors
    return step.minimize(objective, _errors=None if goal.mixes else errors)
