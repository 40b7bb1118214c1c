"""From a task and a method to a finished design, at one dimming level."""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from jtod.errors import InfeasibleError
from jtod.fast.polytope import Unsuitable
from jtod.methods.baselines import BASELINES
from jtod.model.design import Design
from jtod.model.task import Point, Task
from jtod.run import BestSoFar, OutsideDomain, Run
from jtod.search import routes
from jtod.search.canonical import canonical
from jtod.search.multistart import Search


def is_baseline(method: Any) -> bool:
    """Whether the method is a formula and not a search."""
    return isinstance(method, str) and method in BASELINES


def design(task: Task, method: Any, run: Run, given: list[Point], count: int | None) -> Design:
    """The best design from the `given` starts and our own: `count` in all, if that is set."""
    if is_baseline(method):
        return _baseline(task, method, run)
    try:
        found = _searched(task, method, run, given, count or len(given) or None)
    except Unsuitable:  # rounding defeated the fast path
        return design(task, "alternating", run, given, count)
    except OutsideDomain:
        from jtod.convex.domains import domain_task

        inside = _searched(domain_task(task), "auto", run, [], count)
        found = _searched(task, method, run, [Point(inside.precoder, inside.offset, {})], count)
    if not given and not run.stopped and (cut_off := _unreachable(task, found)):
        return design(dataclasses.replace(task, unreachable=cut_off), method, run, given, count)
    return found


def _searched(task: Task, method: Any, run: Run, given: list[Point], count: int | None) -> Design:
    best_so_far, status = BestSoFar(run), ""
    name, local, effort = routes.local_method(task, method, best_so_far)
    with run.stoppable():
        guesses = _guesses(task, method, name, run, given, (count or effort.first) - len(given))
        if name == "working-set":  # a dense start would make a dense working set
            given = [one for one in given if np.count_nonzero(one.precoder) < one.precoder.size / 4]
        status = Search(local, effort).run(given, guesses, count)
    if (best := best_so_far.best()) is None:
        if run.stopped == "interrupted":
            raise KeyboardInterrupt
        raise InfeasibleError("the time limit passed before any feasible design was found")
    forms = (canonical(best, reorder=reorder) for reorder in (True, False))
    best = next((form for form in forms if local.accepts(best, form)), best)
    seconds, costs = np.array(best_so_far.history).T
    best, done = (
        dataclasses.replace(best, method=name, status=status, history_seconds=seconds),
        None,
    )
    if not run.stopped:
        with run.stoppable():  # the report of a finished run may take one more solve
            done = local.report(best)
    done = done or local.report(dataclasses.replace(best, status=run.stopped or status))
    return dataclasses.replace(done, history=-costs if done.maximizes else costs)


def _baseline(task: Task, method: str, run: Run) -> Design:
    found = BASELINES[method](task.scenario)
    if task.changes_constraints:
        from jtod.convex.region import Region  # CVXPY is slow to import
        from jtod.convex.scoring import described

        region = Region(task, run.solver, run.solves)
        found = described(region.terms, found)
        if not region.is_feasible(found):
            name = max(found.residuals, key=found.residuals.__getitem__)
            raise InfeasibleError(f"method {method!r} is a fixed formula, and misses {name!r}")
    return dataclasses.replace(
        found,
        method=method,
        status="closed_form",
        history=np.array([found.objective]),
        history_seconds=np.array([run.seconds()]),
    )


def _guesses(
    task: Task, method: Any, name: str, run: Run, given: list[Point], spare: int
) -> Iterator[Point]:
    """The optima of easier problems: one near each `given` start, and up to `spare` more."""
    s = task.scenario
    if s.robust and spare > 0:
        spare -= 1
        with suppress(InfeasibleError):
            yield Point.of(design(task.at(uncertainty=0), "auto", run, [], None))
    if method != "auto" or name.startswith("fast-path"):
        return
    plain = {"minimize": "sum_mse", "weights": None} if s.robust and task.goal.worst else {}
    for start in given if task.objective is None or name == "working-set" else []:
        yield from _relaxed(task, run, plain, [start])
    noisier, quieter = (plain | {"thermal_variance": t * s.thermal_variance} for t in (10, 0.01))
    # A start that abandons no user suits limits on the rates, and most objectives.
    fair = quieter if s.robust or routes.is_large(s) else {"minimize": "max_mse", "weights": None}
    others = (fair, noisier) if s.maximize or task.objective else (noisier, fair)
    for changes in (plain, *others)[: max(spare, 0)]:
        yield from _relaxed(task, run, changes, [])
        if run.stopped:
            return


def _relaxed(task: Task, run: Run, changes: dict[str, Any], given: list[Point]) -> Iterator[Point]:
    """The fast path's design under the lighting keys alone, without the LEDs' range if need be."""
    for more in ({}, {"led_peak": None, "led_floor": 0}):
        easier = Task(task.scenario.replace(constraints=None, **changes, **more))
        with suppress(Unsuitable):
            yield Point.of(_searched(easier, routes.GUESS, run, given, len(given) or None))
            return


def _unreachable(task: Task, best: Design) -> tuple[int, ...]:
    """The users who got nothing although the goal hangs on them: the constraints cut them off."""
    if not task.goal.fair or task.objective is not None or task.unreachable:
        return ()
    dead = (best.sinr < 1e-14 * min(best.sinr.max(), 1)) & (task.goal_parameters.weights > 0)
    return tuple(np.flatnonzero(dead).tolist()) if task.changes_constraints else ()
