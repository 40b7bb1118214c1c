"""The convex steps of the alternating methods. Each serves every link, goal and constraint."""

import cvxpy as cp
import numpy as np

from jtod.errors import InputError
from jtod.formulations import robust
from jtod.formulations.factory import factory
from jtod.formulations.mse_models import Step, equalizer_following, equalizer_held
from jtod.inputs.checks import Array
from jtod.model.design import Design

_OFF = 1e-9  # of the mean offset: an emitter below this gives no light


@factory
def accelerated_step(step: Step) -> Step:
    """Minimise the goal over P and b, with the equalizer following to first order.

    The equalizer G becomes G + ΔG, and ΔG is eliminated in closed form. The step's curvature then
    shrinks with the noise, as the true one does. For a robust downlink this is the exact SDP with
    the linearised equalizer.

    Example:
        >>> import jtod
        >>> start = jtod.solve(jtod.load("case5"), "zf")
        >>> step = accelerated_step(start.scenario, around=start)
        >>> bool(step.problem.solve("CLARABEL") * step.unit < start.mse)
        True
    """
    return step.minimize_goal(equalizer_following(step.scenario))


@factory
def joint_step(step: Step) -> Step:
    """Minimise the goal over P and b, with the equalizer G held: the paper's (24).

    For the sum MSE it is this quadratic program, under the constraints in force::

        minimise  r ‖G H P - I‖² + tr(G diag(n(b)) Gᵀ)

    For a robust downlink it is the exact SDP.

    Example:
        >>> import jtod
        >>> best = jtod.solve(jtod.load("case1"))
        >>> step = joint_step(best.scenario)
        >>> step.update(best)
        >>> round(float(step.problem.solve("CLARABEL") * step.unit), 4)  # a fixed point
        0.129
    """
    return step.minimize_goal(equalizer_held(step.scenario))


@factory
def precoder_step(step: Step) -> Step:
    """Minimise the goal over P, with the equalizer and the offset held.

    Example:
        >>> import jtod
        >>> start = jtod.solve(jtod.load("case1"), "zf")
        >>> step = precoder_step(start.scenario, around=start)
        >>> _ = step.problem.solve("CLARABEL")
        >>> np.allclose(step.offset.value, start.offset)
        True
    """
    scenario = step.scenario
    held = step.parameter("offset", scenario.emitter_count, lambda design: design.offset)
    step.require((step.offset - held) / scenario.mean_offset == 0)
    return step.minimize_goal(equalizer_held(scenario))


@factory
def offset_step(step: Step) -> Step:
    """Minimise the goal over b, with the equalizer held and each row of P scaling with its offset.

    Holding P itself would freeze every offset whose `nonnegative` constraint is tight.

    Example:
        >>> import jtod
        >>> start = jtod.solve(jtod.load("case3"), "zf")
        >>> step = offset_step(start.scenario, around=start)
        >>> bool(step.problem.solve("CLARABEL") * step.unit < start.mse)
        True
    """
    scenario = step.scenario

    def is_on(design: Design) -> np.ndarray:
        return (design.offset > _OFF * scenario.mean_offset)[:, None]

    def modulation_depth(design: Design) -> Array:
        return is_on(design) * design.precoder / np.where(is_on(design), design.offset[:, None], 1)

    shape = step.precoder.shape
    depth = step.parameter("depth", shape, modulation_depth)
    held = step.parameter("unlit", shape, lambda design: ~is_on(design) * design.precoder)
    rows = cp.multiply(depth, cp.outer(step.offset, np.ones(shape[1]))) + held
    step.require((step.precoder - rows) / scenario.mean_offset == 0)
    return step.minimize_goal(equalizer_held(scenario))


@factory
def paper_sdp_step(step: Step) -> Step:
    """Minimise an upper bound on a robust downlink's worst case: the paper's Proposition 2.

    The equalizer is held. Interference and shot noise each take their own worst channel.

    Example:
        >>> import jtod
        >>> step = paper_sdp_step(jtod.load("robust"))
        >>> step.problem.is_dcp(dpp=True)
        True
    """
    if not step.scenario.robust:
        raise InputError("the paper's SDP needs a downlink with uncertainty above 0")
    step.minimize_goal(robust.proposition_2)
    step.is_exact = False  # a bound, which is above the worst case even at the design
    return step
