"""Checks that the relaxation holds for a problem's link, goal and constraints, and fits memory."""

from dataclasses import replace

import cvxpy as cp

from jtod import limits
from jtod.convex.internals import in_cones
from jtod.errors import InputError
from jtod.formulas.terms import Terms
from jtod.formulations.relaxation.envelopes import PLANE_COUNT
from jtod.model.decoding import links
from jtod.model.metrics import goals
from jtod.model.scenario import Scenario
from jtod.model.task import Task

_LIBRARY_BYTES = 200e6  # Python with NumPy, SciPy and CVXPY loaded
_COEFFICIENT_BYTES = 400  # for each coefficient of H P, over all copies of the problem's matrix
_INDEX_BYTES = 8


def check_covered(scenario: Scenario) -> None:
    """Refuse a scenario that the relaxation does not hold for."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a jtod.Scenario, not {type(scenario).__name__}")
    links.require_paper_downlink(scenario, "a certificate")
    if scenario.robust:
        raise InputError("a robust design cannot be certified: uncertainty must be 0")
    if scenario.samples is not None:
        raise InputError("a design for samples of the channel cannot be certified")
    if not scenario.thermal_variance:
        raise InputError("a link without noise cannot be certified: thermal_variance is 0")
    if goals.GOALS[scenario.goal].score not in (goals.mse, goals.rate):
        raise InputError(f"the goal {scenario.goal!r} cannot be certified")
    K, N = scenario.channel.shape
    # Every node problem has at least P and |P|, three coefficients for each plane of one envelope,
    # and three constraints with cones. Checking that now avoids building a far too large one.
    _check_memory(scenario, variables=2 * K * N, parameters=3 * PLANE_COUNT * K, cones=3)


def check_convex(task: Task) -> None:
    """Refuse a constraint that `solve` takes only with `convexify`."""
    for name, terms in Terms(replace(task, convexify=True)).constraints.items():
        if not all(term.is_convex for term in terms):
            raise InputError(
                f"constraint {name!r} cannot be certified: it is not convex by CVXPY's rules (DCP)"
            )


def check_size(scenario: Scenario, problem: cp.Problem) -> None:
    """Refuse a node problem that is too large to compile, with all that its constraints add."""
    conic = in_cones(problem)
    linear = cp.constraints.Equality | cp.constraints.Inequality | cp.Zero | cp.NonNeg
    _check_memory(
        scenario,
        variables=sum(variable.size for variable in conic.variables()),
        parameters=sum(parameter.size for parameter in conic.parameters()),
        cones=sum(not isinstance(constraint, linear | cp.PSD) for constraint in conic.constraints),
    )


def _check_memory(scenario: Scenario, variables: int, parameters: int, cones: int) -> None:
    """Estimate the peak memory, which is reached while CVXPY compiles, and check it.

    For each constraint on second-order, exponential or power cones, and once more, it holds an
    index for every pair of a variable's entry and a parameter's entry.
    """
    K, N = scenario.channel.shape
    indices = (cones + 1) * variables * parameters
    size = _LIBRARY_BYTES + _COEFFICIENT_BYTES * K * K * N + _INDEX_BYTES * indices
    limits.check_memory("a certificate", size, "certify a part of the room, with fewer users")
