"""Which local method takes a task, and how hard it searches."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from jtod.fast.cost import Cost
from jtod.fast.path import FastPath
from jtod.fast.polytope import Unsuitable
from jtod.fast.robust import FastRobust
from jtod.fast.smoothed import SmoothedCost
from jtod.fast.space import Space
from jtod.methods.baselines import BASELINES
from jtod.model import lighting
from jtod.model.scenario import Scenario
from jtod.model.task import Task
from jtod.run import BestSoFar, LocalMethod
from jtod.search.multistart import Effort
from jtod.search.starts import has_unequal_streams, is_crowded

# The factories that each method gives to the driver.
STEPS = {
    "alternating": ["accelerated_step"],
    "alternating-joint": ["joint_step"],
    "alternating-blocks": ["precoder_step", "offset_step"],
    "gradient-projection": ["gradient_step"],
    "paper-sdp": ["paper_sdp_step"],
}
METHODS = ("auto", *STEPS, *BASELINES)
FAST_ROBUST = "fast-path+alternating"
GUESS = "guess"  # `auto` in NumPy alone, for a start

_LARGE = 60_000  # K² N, from which the full accelerated step is dear
_SDP = 32_000  # the K² N that costs as much as a robust step


class Traits(NamedTuple):
    """What decides a route. `linear` says that the fast path takes the constraints."""

    linear: bool
    robust: bool
    smooth: bool
    large: bool


class Route(NamedTuple):
    """`name` is the design's `method`."""

    name: str
    applies: Callable[[Traits], bool]
    effort: Effort


# `auto` takes the first that applies, and any other method the last. docs/methods.md mirrors this.
ROUTES = (
    Route("fast-path", lambda t: t.linear and not t.robust, Effort(8, 16, 4, 3)),
    Route(FAST_ROBUST, lambda t: t.linear and t.smooth, Effort(8, 12, 3, 2)),
    Route("working-set", lambda t: t.large and t.smooth and not t.robust, Effort(10, 0, 0, 0)),
    Route("alternating", lambda t: True, Effort(12, 8, 5, 1)),
)


def local_method(
    task: Task, method: Any, best_so_far: BestSoFar
) -> tuple[str, LocalMethod, Effort]:
    """What runs for `method`: a name in `METHODS`, `GUESS`, or a list of factories."""
    s, auto = task.scenario, method in ("auto", GUESS)
    space = _space(task, method == GUESS) if auto else None
    smooth = not task.goal.worst and task.objective is None
    traits = Traits(space is not None, s.robust, smooth, is_large(s))
    route = next(route for route in ROUTES if route.applies(traits)) if auto else ROUTES[-1]
    name = route.name if auto else method if isinstance(method, str) else "custom"
    if space is None or not name.startswith("fast-path"):
        if method == GUESS:
            raise Unsuitable
        steps = STEPS.get(name) if isinstance(method, str) else method
        return (
            name,
            _driver(task, steps, best_so_far),
            route.effort.at(max(_size(s), _SDP * s.robust)),
        )
    effort = route.effort.at(_size(s))
    if is_crowded(s) or has_unequal_streams(s):  # these have many local optima
        effort = effort._replace(first=2 * effort.first, quorum=2 * effort.quorum)
    if name != FAST_ROBUST:
        return name, FastPath(Cost(task, space), best_so_far), effort
    exact = None if method == GUESS else _driver(task, STEPS["alternating"], best_so_far)
    return name, FastRobust(SmoothedCost(task, space), best_so_far, exact), effort


def is_large(scenario: Scenario) -> bool:
    """Whether a step's K x K matrix G H P is dear."""
    return _size(scenario) > _LARGE


def _size(scenario: Scenario) -> int:
    return scenario.stream_count**2 * (1 if scenario.link == "uplink" else scenario.emitter_count)


def _space(task: Task, guess: bool) -> Space | None:
    """The fast path's feasible set, unless it must step aside."""
    s = task.scenario
    if task.objective is not None or task.penalty is not None:
        return None
    with suppress(Unsuitable):
        # A guess makes do with the nominal shares for a colour's cone.
        if not (task.constraints or s.constraints) and (guess or not task.changes_constraints):
            return Space(s, {name: [rows] for name, rows in lighting.stock_constraints(s).items()})
        # CVXPY takes a second to import, and a scenario's own keys have no need of it.
        from jtod.convex.constraints_in_force import may_be_unbounded
        from jtod.convex.linear_constraints import linear_constraints

        if constraints := linear_constraints(task):
            return Space(s, constraints, stock=not may_be_unbounded(task))
    return None


def _driver(task: Task, steps: Any, best_so_far: BestSoFar) -> LocalMethod:
    """`steps` are factories or their names. None stands for the working set."""
    from jtod import formulations
    from jtod.methods.driver import Driver
    from jtod.methods.working_set import working_set_step

    steps = steps or [working_set_step, "gradient_step"]
    factories = [getattr(formulations, one) if isinstance(one, str) else one for one in steps]
    return Driver(task, best_so_far, factories, large=is_large(task.scenario))
