"""Which local method solves a task, and with how much search effort."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jtod.fast.cost import LogCost
from jtod.fast.exceptions import FastPathUnsuitable
from jtod.fast.path import FastPath
from jtod.fast.robust import FastRobust
from jtod.fast.smoothed import SmoothedLogCost
from jtod.fast.space import SearchSpace
from jtod.methods.baselines import BASELINES
from jtod.model import lighting
from jtod.model.linear import Linear, masked_entries
from jtod.model.scenario import Scenario
from jtod.model.task import Task
from jtod.run import BestSoFar, LocalMethod
from jtod.search import tuning
from jtod.search.starts import has_unequal_streams, has_wide_receivers, is_overloaded
from jtod.search.tuning import Effort

if TYPE_CHECKING:
    from jtod.formulas.smooth_formulas import SmoothFormulas

Factory = Callable[..., Any]  # builds a convex step
Method = str | list[Factory]  # one of `method_names`, `NUMPY_ONLY`, or the user's own factories

# The factories in `jtod.formulations` that each method gives to the CVXPY driver.
STEPS = {
    "alternating": ["accelerated_step"],
    "alternating-joint": ["joint_step"],
    "alternating-blocks": ["precoder_step", "offset_step"],
    "gradient-projection": ["gradient_step"],
    "paper-sdp": ["paper_sdp_step"],
}
NUMPY_ONLY = "numpy-only"  # an internal method for warm starts: `auto` with no convex solves

# The names of the routes, which become `Design.method`.
FAST = "fast-path"
FAST_ROBUST = "fast-path+alternating"
WORKING_SET = "working-set"
FAST_ROUTES = (FAST, FAST_ROBUST)


def method_names() -> tuple[str, ...]:
    """The names that `solve` takes as its method."""
    return "auto", *STEPS, *BASELINES


class Traits(NamedTuple):
    """The properties of a task that decide its route.

    Attributes:
        fast: The fast path takes the constraints, and any penalty or own objective.
        robust: The channel is uncertain.
        smooth: The goal is a shipped one, and has no kinks from a worst stream, from several
            decodings or from shares. There are no samples.
        large: See `is_large`.
    """

    fast: bool
    robust: bool
    smooth: bool
    large: bool


class Route(NamedTuple):
    """A local method by name, and the tasks that it takes."""

    name: str
    applies: Callable[[Traits], bool]


# `auto` takes the first that applies. docs/methods.md has the same table.
ROUTES = (
    Route(FAST, lambda task: task.fast and not task.robust),
    Route(FAST_ROBUST, lambda task: task.fast and task.smooth),
    Route(WORKING_SET, lambda task: task.large and task.smooth and not task.robust),
    Route("alternating", lambda task: True),
)


class Plan(NamedTuple):
    """How a task is searched. `support` has the entries of P that may be non-zero."""

    name: str
    method: LocalMethod
    effort: Effort
    support: np.ndarray


def choose(task: Task, method: Method, best_so_far: BestSoFar) -> Plan:
    """The plan for `method`, which is not a baseline.

    Raises:
        FastPathUnsuitable: If `method` is `NUMPY_ONLY`, and the fast path cannot take the task.
    """
    s = task.scenario
    numpy_only = method == NUMPY_ONLY
    linear = _linear_constraints(task, numpy_only)
    support = s.layout.support(s.emitter_count)
    support.flat[masked_entries(linear or {})] = False

    def on_driver(name: str, steps: Sequence[Factory | str]) -> Plan:
        effort = tuning.WORKING_SET_EFFORT if name == WORKING_SET else tuning.DRIVER_EFFORT
        if _first_start_is_optimal(task):
            effort = tuning.ONE_OPTIMUM_EFFORT
        size = max(_size(s), tuning.SDP_SIZE) if s.robust else _size(s)
        return Plan(name, _driver(task, steps, best_so_far), effort.for_size(size), support)

    if not isinstance(method, str):
        return on_driver("custom", method)
    if method in STEPS:
        return on_driver(method, STEPS[method])

    cost = _fast_cost(task, linear, best_so_far.run.solver)
    has_kinks = task.goal.worst or s.layout.has_repeated_decodings or s.layout.has_shares
    smooth = not has_kinks and task.objective is None and s.samples is None
    traits = Traits(fast=cost is not None, robust=s.robust, smooth=smooth, large=is_large(s))
    name = next(route.name for route in ROUTES if route.applies(traits))
    if cost is not None and name in FAST_ROUTES:
        fast_path = _fast_path(cost, best_so_far, numpy_only)
        return Plan(name, fast_path, _fast_effort(s), support)
    if numpy_only:
        raise FastPathUnsuitable
    return on_driver(name, _working_set_steps() if name == WORKING_SET else STEPS[name])


def is_large(scenario: Scenario) -> bool:
    """Whether a convex step on every entry of the precoder is slow."""
    return _size(scenario) > tuning.LARGE_SIZE


def _size(scenario: Scenario) -> int:
    """The number of coefficients of G H P as a function of P, which is diagonal on an uplink."""
    entries_per_column = 1 if scenario.layout.has_separate_senders else scenario.emitter_count
    return len(scenario.layout.decodings) * scenario.stream_count * entries_per_column


def _fast_effort(scenario: Scenario) -> Effort:
    """A fast route's effort, adapted to the scenario's size and its number of local optima."""
    effort = tuning.FAST_ROBUST_EFFORT if scenario.robust else tuning.FAST_EFFORT
    effort = effort.for_size(_size(scenario))
    layout = scenario.layout
    more_starts = effort._replace(initial_starts=tuning.MANY_OPTIMA_FACTOR * effort.initial_starts)
    is_crowded = is_overloaded(scenario)
    # Users who cancel no stream have an optimum for each set of them that is served.
    if has_unequal_streams(scenario) or (is_crowded and not layout.has_repeated_decodings):
        return more_starts._replace(
            agreeing_starts=tuning.MANY_OPTIMA_FACTOR * effort.agreeing_starts
        )
    # There are also optima for each way of combining a user's detectors, and of sharing the rate
    # between streams that are cancelled. Most starts reach a good one, so it takes more starts to
    # find the best, but hardly more to agree on it.
    if is_crowded or has_wide_receivers(scenario) or layout.common is not None:
        return more_starts._replace(agreeing_starts=effort.agreeing_starts + 1)
    return effort


def _first_start_is_optimal(task: Task) -> bool:
    """Under TDMA at a fixed offset, a user with one stream does best with the full swings."""
    s = task.scenario
    has_formulas = task.changes_constraints or task.objective or task.penalty
    is_plain_tdma = s.layout.has_time_slots and s.layout.is_one_stream_per_user
    return bool(is_plain_tdma and s.offset is not None and not has_formulas)


def _linear_constraints(task: Task, numpy_only: bool) -> Linear | None:
    """The constraints that are certainly linear, or None if the lighting keys are all there is."""
    has_formulas = task.constraints or task.scenario.constraints or task.objective or task.penalty
    # A colour tolerance is a cone. A warm start may use the nominal colour shares instead.
    if not has_formulas and (numpy_only or not task.changes_constraints):
        return None
    # CVXPY takes a second to import, and the lighting keys alone have no need of it.
    from jtod.formulas.linear_constraints import linear_constraints

    return linear_constraints(task)


def _fast_cost(task: Task, linear: Linear | None, solver: str) -> LogCost | None:
    """What the fast path minimises, or None if it cannot take the task."""
    s = task.scenario
    if s.layout.has_time_slots:  # its Newton system is for a swing that adds up all the streams
        return None
    kind = SmoothedLogCost if s.robust else LogCost
    has_own_cost = task.objective is not None or task.penalty is not None
    has_fractions = (
        task.objective is None and task.goal.is_over_users and s.layout.common is not None
    )
    with suppress(FastPathUnsuitable):
        if linear is None:
            stock: Linear = {name: [part] for name, part in lighting.stock_constraints(s).items()}
            return kind(task, SearchSpace(s, stock, True, has_fractions))
        from jtod.formulas.constraints_in_force import in_force, may_be_unbounded

        formulas = None
        if has_own_cost or len(linear) < len(in_force(task)):
            formulas = _smooth_formulas(task, linear, solver)
            has_fractions |= formulas.terms.chooses_shares
        if any(linear.values()):
            space = SearchSpace(s, linear, not may_be_unbounded(task), has_fractions)
            cost = kind(task, space, formulas)
            # On a large link, a dense curvature for each column of P would be too slow.
            is_dense = cost.formula_layer is not None and cost.formula_layer.couples_entries
            return None if is_dense and is_large(s) else cost
    return None


def _smooth_formulas(task: Task, linear: Collection[str], solver: str) -> "SmoothFormulas":
    """The costs and the constraints that are not `linear`, or else `FastPathUnsuitable`."""
    from jtod.formulas.forms import NotSmooth
    from jtod.formulas.smooth_formulas import SmoothFormulas  # CVXPY is slow to import

    s = task.scenario
    # A user who names another solver for a formula expects it to be used.
    if s.robust or not s.thermal_variance or solver != "CLARABEL":
        raise FastPathUnsuitable
    try:
        formulas = SmoothFormulas(task, linear)
    except NotSmooth:
        raise FastPathUnsuitable from None
    # For such a goal the fast path knows the eigenvalues in place of the streams' MSEs.
    if task.goal.uses_eigenvalues and task.objective is None and formulas.terms.uses_metrics:
        raise FastPathUnsuitable
    return formulas


def _fast_path(cost: LogCost, best_so_far: BestSoFar, numpy_only: bool) -> LocalMethod:
    """The fast path. Under uncertainty the driver takes its last steps, unless `numpy_only`."""
    if not isinstance(cost, SmoothedLogCost):
        return FastPath(cost, best_so_far)
    driver = None if numpy_only else partial(_driver, cost.task, STEPS["alternating"], best_so_far)
    return FastRobust(cost, best_so_far, driver)


def _working_set_steps() -> list[Factory | str]:
    """A step on the non-zero entries of P, and a gradient step that can make others non-zero."""
    from jtod.methods.working_set import working_set_step  # CVXPY is slow to import

    return [working_set_step, "gradient_step"]


def _driver(task: Task, steps: Sequence[Factory | str], best_so_far: BestSoFar) -> LocalMethod:
    """The CVXPY driver. `steps` are factories, or their names in `jtod.formulations`."""
    from jtod import formulations  # CVXPY is slow to import
    from jtod.methods.driver import Driver

    factories = [getattr(formulations, step) if isinstance(step, str) else step for step in steps]
    return Driver(task, best_so_far, factories, large=is_large(task.scenario))
