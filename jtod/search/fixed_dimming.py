"""From a task and a method to a finished design, at one dimming level."""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jtod.errors import InfeasibleError, InputError, SolverError
from jtod.fast.exceptions import FastPathUnsuitable
from jtod.methods.baselines import BASELINES
from jtod.model.design import Design, rates_alone
from jtod.model.task import Point, Task, unused_name
from jtod.run import BestSoFar, LocalMethod, OutsideDomain, Run
from jtod.search import crowd, routes, tuning
from jtod.search.canonical import canonical
from jtod.search.multistart import Multistart
from jtod.search.routes import Method

# A SINR below this, and below this fraction of the best user's, is only rounding error.
_NO_SIGNAL_SINR = 1e-14


def is_baseline(method: Method) -> bool:
    """Whether the method is a closed form and not a search."""
    return isinstance(method, str) and method in BASELINES


def design(
    task: Task, method: Method, run: Run, given: list[Point], start_count: int | None
) -> Design:
    """The best design that `method` finds for `task`, checked and with its prices.

    Args:
        task: What to design.
        method: The local method or the baseline.
        run: The limits and the records of this call of `solve`.
        given: The caller's starts.
        start_count: The number of starts, the given ones included. None means the given ones
            alone, or if there are none, as many as it takes for their results to agree.
    """
    if is_baseline(method):
        return _baseline(task, str(method), run)
    if method == "auto" and not given and start_count is None and crowd.applies(task):
        with suppress(FastPathUnsuitable):
            return crowd.design(task, run, partial(_fast_search, run))
    try:
        best = search(task, method, run, given, start_count)
    except FastPathUnsuitable:
        return design(task, "alternating", run, given, start_count)
    except OutsideDomain:  # first find a point at which every formula is finite
        from jtod.formulas.domains import domain_task  # CVXPY is slow to import

        inside = search(domain_task(task), "auto", run, [], start_count)
        best = search(task, method, run, [Point(inside.precoder, inside.offset, {})], start_count)
    if given or run.stopped:
        return best
    unreachable = _unreachable_users(task, best)
    if not unreachable:
        return best
    # With those users counted, every design was equally bad. Design again for the others.
    task = dataclasses.replace(task, unreachable=unreachable)
    return design(task, method, run, given, start_count)


def search(
    task: Task, method: Method, run: Run, given: list[Point], start_count: int | None
) -> Design:
    """Run one multistart search, and finish its best design. The arguments are those of `design`.

    Raises:
        FastPathUnsuitable: If the fast path was chosen, and cannot vouch for a result.
    """
    start_count = start_count or len(given) or None
    best_so_far = BestSoFar(run)
    name, local_method, effort, support = routes.choose(task, method, best_so_far)
    status = ""
    with run.stoppable():
        free_count = (start_count or effort.initial_starts) - len(given)
        warm_starts = _warm_starts(task, method, name, run, given, free_count)
        if name == routes.WORKING_SET:
            given = [start for start in given if _is_sparse(start)]
        linear_design = None
        if not given and free_count > 1 and _can_do_without_common_stream(task):
            linear_design = partial(_without_common_stream, task, method, run, start_count)
        multistart = Multistart(local_method, effort, support, linear_design)
        status = multistart.run(given, warm_starts, start_count)

    if run.stopped:
        _offer_best_user_alone(local_method, support)
    best = best_so_far.best()
    if best is None:
        if run.stopped == "interrupted":
            raise KeyboardInterrupt
        raise InfeasibleError("the time limit passed before any feasible design was found")
    seconds, costs = np.array(best_so_far.history).T
    best = _canonical_if_equivalent(_with_best_slots(best, method, local_method), local_method)
    best = dataclasses.replace(best, method=name, status=status, history_seconds=seconds)
    best = _report(best, local_method, run)
    return dataclasses.replace(best, history=-costs if best.maximizes else costs)


def _fast_search(run: Run, task: Task, given: list[Point], start_count: int | None) -> Design:
    return search(task, routes.NUMPY_ONLY, run, given, start_count)


def _offer_best_user_alone(local_method: LocalMethod, support: np.ndarray) -> None:
    """Under NOMA that is often the best sum rate, which a search that was cut short has missed."""
    task, best_so_far = local_method.task, local_method.best_so_far
    s, best = task.scenario, best_so_far.best()
    if s.access != "noma" or s.goal != "sum_rate" or task.objective or task.penalty:
        return
    if best is None or best.variables:
        return
    alone = crowd.best_user_alone(s, best.offset, support).design(s)
    if local_method.accepts(best, alone):
        with best_so_far.run.stoppable():
            best_so_far.offer(task.cost(alone), lambda: alone)


def _is_sparse(start: Point) -> bool:
    return bool(np.count_nonzero(start.precoder) < tuning.MAX_START_DENSITY * start.precoder.size)


def _with_best_slots(best: Design, method: Method, local_method: LocalMethod) -> Design:
    """Under TDMA, `best` with each user's best columns for its slot, at the same offsets.

    A worst-case goal leaves open the columns of the users who are not the worst.
    """
    task, run, s = local_method.task, local_method.best_so_far.run, best.scenario
    are_all_worst = task.goal.is_over_users and s.time_shares is None
    if not s.layout.has_time_slots or not task.goal.worst or are_all_worst:
        return best
    if task.objective or task.penalty or not s.thermal_variance or run.stopped:
        return best
    own = dict(task.constraints or {})
    own[unused_name("held", own)] = lambda x: x.offset == best.offset
    shares = np.maximum(best.time_shares, 1e-3 / s.user_count)  # each must have a weight
    total = task.at(maximize="sum_rate", weights=None, time_shares=shares)
    with suppress(InfeasibleError, SolverError):
        other = search(
            dataclasses.replace(total, constraints=own), method, run, [Point.of(best)], 1
        )
        is_better = (rates_alone(other) > rates_alone(best))[s.layout.owners]
        P = np.where(is_better, other.precoder, best.precoder)
        candidate = Point.of(best)._replace(precoder=P).design(s)
        if local_method.accepts(best, candidate):
            return candidate
    return best


def _canonical_if_equivalent(best: Design, local_method: LocalMethod) -> Design:
    """The canonical form of `best`, as far as it is feasible and as good."""
    for reorder in (True, False):
        candidate = canonical(best, reorder=reorder)
        if local_method.accepts(best, candidate):
            return candidate
    return best


def _report(best: Design, local_method: LocalMethod, run: Run) -> Design:
    """`best` with its slacks and prices, and with the reason as its status if the run stopped."""
    if not run.stopped:
        with run.stoppable():  # the prices may take one more solve, during which the run can stop
            return local_method.report(best)
    return local_method.report(dataclasses.replace(best, status=run.stopped or best.status))


def _baseline(task: Task, method: str, run: Run) -> Design:
    """The closed-form design, checked against any constraints beyond the stock ones."""
    baseline = BASELINES[method](task.scenario)
    if task.changes_constraints:
        from jtod.convex.region import Region  # CVXPY is slow to import
        from jtod.formulas.scoring import described

        region = Region(task, run.solver, run.solves)
        baseline = described(region.terms, baseline)
        if not region.is_feasible(baseline):
            name = max(baseline.residuals, key=baseline.residuals.__getitem__)
            raise InfeasibleError(f"method {method!r} is a fixed formula, and misses {name!r}")
    return dataclasses.replace(
        baseline,
        method=method,
        status="closed_form",
        history=np.array([baseline.objective]),
        history_seconds=np.array([run.seconds()]),
    )


def _warm_starts(
    task: Task, method: Method, route_name: str, run: Run, given: list[Point], free_count: int
) -> Iterator[Point]:
    """The optima of easier problems: one near each `given` start, and up to `free_count` more.

    They are computed only as they are asked for, so the caller can limit the time that they take.
    """
    s = task.scenario
    if s.robust and free_count > 0:  # the design for the nominal channel
        free_count -= 1
        with suppress(InfeasibleError):
            yield Point.of(design(task.at(uncertainty=0), "auto", run, [], None))
    if method != "auto" or route_name in routes.FAST_ROUTES:
        return
    # Under uncertainty the fast path takes only a smooth goal.
    smooth = {"minimize": "sum_mse", "weights": None} if s.robust and task.goal.worst else {}
    if task.objective is None or route_name == routes.WORKING_SET:
        for start in given:
            yield from _relaxed_optimum(task, run, smooth, [start])
    for changes in _scenario_variants(task, smooth)[: max(free_count, 0)]:
        yield from _relaxed_optimum(task, run, changes, [])
        if run.stopped:
            return


def _can_do_without_common_stream(task: Task) -> bool:
    """Whether there is a common stream, and a goal that does not count its MSE."""
    return task.scenario.layout.common is not None and bool(
        task.goal.is_over_users or task.objective
    )


def _without_common_stream(
    task: Task, method: Method, run: Run, start_count: int | None
) -> Point | None:
    """The best linear precoding, if there is one, with a common stream of zero."""
    # Constraints that name the common stream's column make no sense without it.
    with suppress(InputError, InfeasibleError, SolverError):
        best = design(task.at(access="linear"), method, run, [], start_count)
        P = np.insert(best.precoder, task.scenario.layout.private_count, 0, axis=1)
        return Point(P, best.offset, best.variables)
    return None


def _scenario_variants(task: Task, base: dict[str, Any]) -> list[dict[str, Any]]:
    """Changes of the scenario whose optima are good starts, the most promising first."""
    s = task.scenario
    noisier = base | {"thermal_variance": tuning.MORE_NOISE * s.thermal_variance}
    fair: dict[str, Any] = {"minimize": "max_mse", "weights": None}
    if not s.layout.is_paper_link and s.thermal_variance:  # fair between users, not streams
        fair = {"maximize": "min_rate", "weights": None}
    if s.robust or routes.is_large(s):  # a worst-stream goal is not available, or is too slow
        fair = base | {"thermal_variance": tuning.LESS_NOISE * s.thermal_variance}
    # A start that serves every user suits limits on the rates, and most of the user's objectives.
    if s.maximize or task.objective:
        return [base, fair, noisier]
    return [base, noisier, fair]


def _relaxed_optimum(
    task: Task, run: Run, changes: dict[str, Any], given: list[Point]
) -> Iterator[Point]:
    """Yield the fast path's design for the changed scenario under its lighting keys alone.

    If the fast path cannot solve that, the LEDs' floor and peak are dropped too. If it still
    cannot, nothing is yielded.
    """
    for range_changes in ({}, {"led_peak": None, "led_floor": 0}):
        relaxed = Task(task.scenario.replace(constraints=None, **changes, **range_changes))
        with suppress(FastPathUnsuitable):
            yield Point.of(search(relaxed, routes.NUMPY_ONLY, run, given, None))
            return


def _unreachable_users(task: Task, best: Design) -> tuple[int, ...]:
    """The users with no signal although the goal needs each one, so the constraints block them."""
    needs_every_user = task.goal.fair and task.objective is None
    if not needs_every_user or task.unreachable or not task.changes_constraints:
        return ()
    sinr = best.sinr
    if task.goal.is_over_users:  # each user has the SINR of its whole rate
        sinr = best.scenario.snr_gap * np.expm1(np.log(4) * best.user_rate)
    has_no_signal = sinr < _NO_SIGNAL_SINR * min(sinr.max(), 1)
    is_counted = task.goal_parameters.weights > 0
    return tuple(np.flatnonzero(has_no_signal & is_counted).tolist())
