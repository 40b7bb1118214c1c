"""From a task and a method's name to a finished design at one dimming level."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jtod.errors import InfeasibleError, JtodError
from jtod.fast.path import FastPath, FastRobust
from jtod.fast.polytope import Unsuitable
from jtod.fast.space import Space
from jtod.methods.baselines import BASELINES
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.task import Point, Task
from jtod.run import LocalMethod, Record, Run
from jtod.search.canonical import canonical
from jtod.search.multistart import Effort, Search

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
GUESS = "guess"  # `auto` without its SDPs, for a start

FAST = Effort(10, 16, 4, 3)
_LARGE = 60_000  # K² N, from which the full accelerated step is dear
_MANY_STREAMS = 40  # from here random starts are dear, and seldom beat the structured ones


class Traits(NamedTuple):
    """What decides a route. `linear` says that the fast path takes the goal and constraints."""

    linear: bool
    robust: bool
    smooth: bool
    large: bool


class Route(NamedTuple):
    """`name` is the design's `method`."""

    name: str
    applies: Callable[[Traits], bool]


# `auto` takes the first that applies. docs/methods.md mirrors this table.
ROUTES = (
    Route("fast-path", lambda t: t.linear and not t.robust),
    Route(FAST_ROBUST, lambda t: t.linear and t.smooth),
    Route("working-set", lambda t: t.large and t.smooth and not t.robust),
    Route("alternating", lambda t: True),
)


def is_baseline(method: Any) -> bool:
    """Whether the method is a formula and not a search."""
    return isinstance(method, str) and method in BASELINES


def design(task: Task, method: Any, run: Run, given: list[Point], count: int | None) -> Design:
    """The best design from the `given` starts and our own: `count` in all, if that is set."""
    if is_baseline(method):
        return _baseline(task, method, run)
    record, status = Record(run), ""
    name, local = _local_method(task, method, record)
    count, effort = count or len(given) or None, _effort(name, task)
    with run.stoppable():
        spare = (count or effort.first) - len(given)
        status = Search(local, effort).run(_seeded(task, method, name, run, given, spare), count)
    if (best := record.best()) is None:
        if run.stopped == "interrupted":
            raise KeyboardInterrupt
        raise InfeasibleError("the time limit passed before any feasible design was found")
    if (cut_off := _unreachable(task, best)) and not run.stopped:
        return design(dataclasses.replace(task, unreachable=cut_off), method, run, given, count)
    forms = (canonical(best, reorder=reorder) for reorder in (True, False))
    best = next((form for form in forms if local.accepts(best, form)), best)
    seconds, costs = np.array(record.history).T
    best = dataclasses.replace(best, method=name, status=status, history_seconds=seconds)
    done = None
    if not run.stopped:
        with run.stoppable():  # the report of a finished run takes one more solve
            done = local.report(best)
    done = done or local.report(dataclasses.replace(best, status=run.stopped or status))
    return dataclasses.replace(done, history=-costs if done.maximizes else costs)


def _baseline(task: Task, method: str, run: Run) -> Design:
    found = BASELINES[method](task.scenario)
    if task.changes_constraints:
        from jtod.convex.region import Region

        region = Region(task, run.solver, run.solves)
        if not (region.contains(found) and region.score(found).feasible):
            residuals = region.report(found)[0]
            name = max(residuals, key=residuals.__getitem__)
            raise InfeasibleError(f"method {method!r} is a fixed formula, and misses {name!r}")
        found = region.described(found)
    return dataclasses.replace(
        found,
        method=method,
        status="closed_form",
        history=np.array([found.objective]),
        history_seconds=np.array([run.seconds()]),
    )


def _local_method(task: Task, method: Any, record: Record) -> tuple[str, LocalMethod]:
    if method not in ("auto", GUESS):
        name = method if isinstance(method, str) else "custom"
        return name, _driver(task, STEPS.get(name, method), record)
    s, space = task.scenario, _space(task)
    smooth = not task.goal.worst and task.objective is None
    traits = Traits(space is not None, s.robust, smooth, _is_large(s))
    name = next(route.name for route in ROUTES if route.applies(traits))
    if space is None or not name.startswith("fast-path"):
        return name, _driver(task, STEPS.get(name), record)
    if name != FAST_ROBUST:
        return name, FastPath(task, space, record)
    exact = None if method == GUESS else _driver(task, STEPS["alternating"], record)
    return name, FastRobust(task, space, record, exact)


def _space(task: Task) -> Space | None:
    """The fast path's feasible set, unless it must step aside."""
    if task.objective is not None or task.penalty is not None:
        return None
    with suppress(Unsuitable):
        if not task.changes_constraints:
            stock = lighting.stock_rows(task.scenario)
            return Space(task.scenario, {name: [rows] for name, rows in stock.items()})
        # CVXPY takes a second to import, and a scenario's own keys have no need of it.
        from jtod.convex.named import may_be_unbounded
        from jtod.convex.reading import linear_constraints

        if constraints := linear_constraints(task):
            return Space(task.scenario, constraints, stock=not may_be_unbounded(task))
    return None


def _driver(task: Task, steps: Any, record: Record) -> LocalMethod:
    """`steps` are factories or their names. None stands for the working set."""
    from jtod import formulations
    from jtod.methods.alternating import Alternating
    from jtod.methods.working_set import WorkingSetStep

    steps = steps or [WorkingSetStep, "gradient_step"]
    factories = [getattr(formulations, one) if isinstance(one, str) else one for one in steps]
    return Alternating(task, record, factories, large=_is_large(task.scenario))


def _is_large(scenario: Scenario) -> bool:
    size = scenario.stream_count**2 * scenario.emitter_count
    return scenario.link != "uplink" and size > _LARGE


def _effort(name: str, task: Task) -> Effort:
    s = task.scenario
    if name == "fast-path":
        many = s.link == "p2p" and s.stream_count >= _MANY_STREAMS
        return Effort(2, 2, 2, 1) if many else FAST
    if name == FAST_ROBUST:
        return Effort(12, 12, 4, 2)
    if _is_large(s):
        return Effort(3, 2, 2, 0 if name == "working-set" else 1)
    return Effort(6, 3, 2, 1) if s.robust else Effort(12, 8, 5, 1)


def _seeded(
    task: Task, method: Any, name: str, run: Run, given: list[Point], spare: int
) -> Iterator[Point]:
    """`given`, and the optima of easier problems as up to `spare` further starts.

    Those are only guesses: the driver moves them into the constraints in force.
    """
    s = task.scenario
    if s.robust and spare > 0:
        spare -= 1
        yield Point.of(design(task.at(uncertainty=0), "auto", run, [], None))
    guessing = method == "auto" and not name.startswith("fast-path")
    for start in given:
        # A dense start would make a dense working set.
        if name != "working-set" or np.count_nonzero(start.precoder) < start.precoder.size / 4:
            yield start
        if guessing and (name == "working-set" or task.objective is None):
            yield from _relaxed(task, run, 1, [start])
    for factor in (1, 10, 0.01)[: max(spare, 0) if guessing else 0]:
        yield from _relaxed(task, run, factor, [])


def _relaxed(task: Task, run: Run, factor: float, given: list[Point]) -> Iterator[Point]:
    """The fast path's design under the lighting keys alone, at `factor` times the noise."""
    s = task.scenario
    changes: dict[str, Any] = {"thermal_variance": factor * s.thermal_variance, "constraints": None}
    if task.goal.worst and s.robust:
        changes |= {"minimize": "sum_mse", "weights": None}
    elif factor > 1 and not _is_large(s) and not s.robust:  # a start that abandons no user
        changes |= {"minimize": "max_mse", "weights": None, "thermal_variance": s.thermal_variance}
    easier = Task(s.replace(**changes))
    if _space(easier) is None:
        easier = easier.at(led_peak=None, led_floor=0)
    with suppress(JtodError):
        yield Point.of(design(easier, GUESS, run, given, None))


def _unreachable(task: Task, best: Design) -> tuple[int, ...]:
    """The users who got nothing although the goal hangs on them: the constraints cut them off."""
    if not task.goal.fair or task.objective is not None or task.unreachable:
        return ()
    dead = (best.sinr < 1e-14 * min(best.sinr.max(), 1)) & (task.streams.weights > 0)
    return tuple(np.flatnonzero(dead).tolist())
