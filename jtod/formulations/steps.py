"""The convex steps of the alternating methods. Each serves every link, goal and constraint.

`options` are the `objective` and `convexify` of `jtod.solve`.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from jtod.errors import InputError
from jtod.formulations import robust
from jtod.formulations.mse_models import Step, mse_models
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Function


def accelerated_step(
    scenario: Scenario,
    constraints: Constraints | None = None,
    penalty: Function | None = None,
    **options: Any,
) -> Step:
    """Minimise the goal over (P, b), anticipating how the equalizer will follow.

    For a robust downlink this is the exact SDP with the linearised equalizer.
    """
    step = Step(scenario, constraints, penalty, **options)
    return step.minimize_goal(mse_models(scenario).equalizer_following)


def joint_step(
    scenario: Scenario,
    constraints: Constraints | None = None,
    penalty: Function | None = None,
    **options: Any,
) -> Step:
    """Minimise the goal over (P, b) with the equalizer held: the paper's (24).

    For a robust downlink this is the exact SDP.
    """
    step = Step(scenario, constraints, penalty, **options)
    return step.minimize_goal(mse_models(scenario).equalizer_held)


def precoder_step(
    scenario: Scenario,
    constraints: Constraints | None = None,
    penalty: Function | None = None,
    **options: Any,
) -> Step:
    """Minimise the goal over P, with the equalizer and the offset held."""
    step = Step(scenario, constraints, penalty, **options)
    held = step.parameter("offset", scenario.emitter_count, lambda at: at.offset)
    step.require((step.offset - held) / scenario.mean_offset == 0)
    return step.minimize_goal(mse_models(scenario).equalizer_held)


def offset_step(
    scenario: Scenario,
    constraints: Constraints | None = None,
    penalty: Function | None = None,
    **options: Any,
) -> Step:
    """Minimise the goal over b, with the equalizer held and each row of P scaling with its offset.

    Holding P itself would freeze every offset whose `nonnegative` constraint is tight.
    """
    step = Step(scenario, constraints, penalty, **options)
    unit = scenario.mean_offset

    def lit(at: Design) -> np.ndarray:
        return (at.offset > 1e-9 * unit)[:, None]

    def depth(at: Design) -> Array:
        return lit(at) * at.precoder / np.where(lit(at), at.offset[:, None], 1)

    scaling = step.parameter("depth", step.precoder.shape, depth)
    held = step.parameter("unlit", step.precoder.shape, lambda at: ~lit(at) * at.precoder)
    rows = cp.multiply(scaling, cp.outer(step.offset, np.ones(scenario.stream_count))) + held
    step.require((step.precoder - rows) / unit == 0)
    return step.minimize_goal(mse_models(scenario).equalizer_held)


def paper_sdp_step(
    scenario: Scenario,
    constraints: Constraints | None = None,
    penalty: Function | None = None,
    **options: Any,
) -> Step:
    """The paper's Proposition 2: an upper bound on the worst case, with the equalizer held."""
    step = Step(scenario, constraints, penalty, **options)
    if not scenario.robust:
        raise InputError("the paper's SDP needs a downlink with uncertainty above 0")
    step.minimize_goal(robust.proposition_2)
    step.exact = False  # a bound, which is above the worst case even at the design
    return step
