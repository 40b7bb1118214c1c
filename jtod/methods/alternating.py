"""The driver of every CVXPY method: best equalizer, convex step, line search, and again."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jtod.convex import solver as solvers
from jtod.convex.named import may_be_unbounded
from jtod.convex.region import Region, Score
from jtod.convex.step import BaseStep
from jtod.errors import InfeasibleError, InputError, SolverError, UnboundedError
from jtod.formulations.projection import gradient_step
from jtod.formulations.steps import accelerated_step
from jtod.inputs.checks import Array
from jtod.methods.working_set import WorkingSetStep
from jtod.model.design import Design
from jtod.model.task import Point, Task
from jtod.run import OutsideDomain, Record

_ROUGH, _FINE = 1e-4, 1e-8  # relative falls that are not worth another step
_STATIONARY = 1e-4  # a larger promised fall at the end means that the method stalled
_EXPLORING, _ITERATIONS = 60, 1000
_WINDOW, _HORIZON = 5, 30  # drop a start that, at its recent pace, is this far behind
_SDP_FINE = 2e-5  # SDPs are dear
_ARMIJO = 1e-4
_RELAXATION = 0.3
_STRICTNESS, _STRICTEST = 10.0, 9e3  # the first and the last price of a broken limit
_SLIP = 1e-3
_NO_POINT = "the convex solvers found no point that meets the constraints"
_UNBOUNDED = "the problem is unbounded: its objective improves without end"
_RUNAWAY = 1e6  # times the scenario's own scale


class _Scored(NamedTuple):
    design: Design
    score: Score

    def merit(self, unit: float, strictness: float) -> float:
        return self.score.cost / unit + strictness * self.score.breach


def build(factory: Callable[..., Any], task: Task) -> BaseStep | WorkingSetStep:
    """A factory's step for a task. A factory that knows no `objective` is not asked about it."""
    given = {"objective": task.objective, "convexify": task.convexify}
    options = {key: value for key, value in given.items() if value}
    try:
        step = factory(task.scenario, task.constraints, task.penalty, **options)
    except TypeError as error:
        if not any(f"keyword argument {key!r}" in str(error) for key in options):
            raise
        raise InputError(
            f"the factory must take **options and pass them to Step: {error}"
        ) from None
    if isinstance(step, BaseStep) and hasattr(step, "problem"):
        step.task = dataclasses.replace(step.task, unreachable=task.unreachable)
    elif not isinstance(step, WorkingSetStep):
        raise InputError("a factory must return a Step, after calling its minimize")
    return step


class Alternating:
    """Runs the steps of `factories` in turn. Every iterate is feasible, and none is worse.

    `large` says that the accelerated step is too dear to build just for the last check.
    """

    def __init__(
        self, task: Task, record: Record, factories: Sequence[Callable[..., Any]], large: bool
    ) -> None:
        self.task, self.record, self._run = task, record, record.run
        self._factories, self._large = list(factories), large
        self.steps = [build(factory, task) for factory in factories]
        self.region = region = Region(task, self._run.solver, self._run.solves)
        self._run.own_variables |= {k: own.variable for k, own in region.terms.x.own.items()}
        if task.objective is None and may_be_unbounded(task):
            region.check_bounded()
        self._kinked = task.goal.worst or task.objective is not None or region.has_soft_limits
        self._fine = _SDP_FINE if task.scenario.robust else _FINE
        self._last: tuple[Design, BaseStep, float | None] | None = None  # the latest solve
        self._limit = self._run.max_iterations or _ITERATIONS
        self._closest: _Scored | None = None  # the least breach, while nothing is feasible
        self._outside = False  # whether a start left a formula without a finite value
        self._age = 0  # the iterations behind the best point
        self._strictness, self._unit = _STRICTNESS, 1.0
        self._rng: np.random.Generator | None = None  # draws own variables, after the first start

    def explore(self, starts: Sequence[Point], given: bool = False) -> Array:
        """Descend from each start far enough to rank them. Returns the cost that each reached."""
        costs = np.full(len(starts), np.inf)
        for i, start in enumerate(starts):
            if (best := self.record.best()) is not None and self.task.is_perfect(best):
                break
            point = self.region.repair(self.region.completed(start, self._rng))
            self._rng = self._rng or np.random.default_rng(self._run.seed)
            if point is not None and np.isfinite((at := self._scored(point)).merit(1, 1)):
                end = self._descend(at, _ROUGH, 0, min(self._limit, _EXPLORING))[0].score
                costs[i] = end.cost if end.feasible else np.inf
            else:
                self._outside |= point is not None
            self._run.tick(1)
        return costs

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        if (best := self.record.best()) is not None:
            at = self._scored(Point.of(best))
            return self._descend(at, self._fine, self._age, self._limit)[1]
        if self._closest is None:
            raise OutsideDomain if self._outside else SolverError(_NO_POINT)
        status = self._descend(self._closest, self._fine, 0, self._limit)[1]
        if self.record.best() is None:
            raise InfeasibleError(self.region.shortfall(self._closest.design))
        return status

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""
        old, new = self.region.score(design), self.region.score(other)
        good = new.feasible and new.cost <= old.cost + 1e-10 * self.region.unit(design)
        return good and self.region.contains(other)

    def report(self, design: Design) -> Design:
        """`design` with its slacks. The last step gives its prices, and tests its convergence."""
        at, status, prices = _Scored(design, self.region.score(design)), design.status, {}
        if status == "converged" and not self.task.is_perfect(design):
            step, promise = self._verdict(at)
            if promise is None:
                status = "solver_failure"
            # On the edge of feasibility, no step can reach the margin that it aims for.
            elif promise - step.strictness * max(at.score.breach - step.breach(), 0) > _STATIONARY:
                status = "stalled"
            else:
                prices = step.prices()
        return dataclasses.replace(self.region.described(design), status=status, prices=prices)

    def _verdict(self, at: _Scored) -> tuple[BaseStep, float | None]:
        """The accelerated step's promise, which is a fair guess at the distance to a minimum."""
        own = dict(zip(self._factories, self.steps, strict=True))
        if gradient_step in own and self._large:
            return self._solve(own[gradient_step], at)
        step = own.get(accelerated_step) or build(accelerated_step, self.task)
        if self.task.scenario.robust and self._last is not None:  # spare an SDP, if one has spoken
            (then, last, promise), P = self._last, at.design.precoder
            near = np.abs(then.precoder - P).max() < 0.01 * np.abs(P).max()
            if near and last is step and promise is not None and promise < _STATIONARY / 10:
                return last, promise
        # 3 gives the true curvature at high SNR. That of a tangent is what the descent found.
        step.damping = max(3.0, step.damping) if self.task.convexify else 3.0
        return self._solve(step, at)

    def _scored(self, point: Point) -> _Scored:
        design = point.design(self.task.scenario)
        return _Scored(design, self.region.score(design))

    def _descend(self, at: _Scored, tolerance: float, age: int, limit: int) -> tuple[_Scored, str]:
        for step in self.steps:
            step.damping = 1.0
        self._offer(at, age)
        self._strictness, costs = _STRICTNESS, list[float]()
        while not (self.task.is_perfect(at.design) and at.score.feasible):
            if age >= limit:
                return at, "iteration_limit"
            age, progress = age + 1, []
            for step in self.steps:
                at, fall = self._advance(step, at)
                progress.append(fall)
            gain = max(fall or 0 for fall in progress)
            self._offer(at, age)
            if at.score.feasible and gain > 0.1:
                self._strictness = _STRICTNESS  # its unit has changed
            if all(fall is None for fall in progress):
                return at, "solver_failure"
            costs = [*costs[-_WINDOW:], at.score.cost] if at.score.feasible else []
            if len(costs) > _WINDOW and self._too_slow(costs):
                break
            if gain > tolerance:
                continue
            if at.score.feasible:
                break
            # The last breaches are of second order, so a step or two more ends them.
            if at.score.breach < 1e-3 and gain > _FINE:
                continue
            if not self._stricter():
                break
        return at, "converged"

    def _stricter(self) -> bool:
        """Raise the price of a breach, unless it is at its highest."""
        if self._strictness >= _STRICTEST:
            return False
        self._strictness *= 30
        return True

    def _too_slow(self, costs: list[float]) -> bool:
        """Whether a descent with these last costs crawls, or cannot catch the best."""
        pace = (costs[0] - costs[-1]) / _WINDOW
        crawling = pace < max(self._fine / 5, 10 * _FINE) * self._unit
        return crawling or costs[-1] - _HORIZON * pace > self.record.value

    def _offer(self, at: _Scored, age: int) -> None:
        if at.score.feasible:
            if self.region.reach(at.design) > _RUNAWAY and self.region.is_open:
                raise UnboundedError(_UNBOUNDED)
            if at.score.cost <= self.record.value:
                self._age = age
            self.record.offer(at.score.cost, lambda: at.design)
            return
        if self._closest is None or at.score.breach < self._closest.score.breach:
            self._closest = at
        self._run.tick()

    def _solve(
        self, source: BaseStep | WorkingSetStep, at: _Scored
    ) -> tuple[BaseStep, float | None]:
        """The solved step and the relative fall that it promises: None if the solvers fail."""
        step = source.around(at.design) if isinstance(source, WorkingSetStep) else source
        step.strictness = self._strictness
        step.update(at.design)
        self._unit = step.unit
        outcome = solvers.solve(
            step.problem,
            self._run.solver,
            self._run.solves,
            confirm=True,
            clock=self._run.seconds_left,
        )
        if outcome.status == "unbounded" and self.region.is_open:
            raise UnboundedError(_UNBOUNDED)
        promise = at.merit(step.unit, self._strictness) - outcome.value
        self._last = at.design, step, promise if outcome.status == "solved" else None
        return self._last[1:]

    def _advance(
        self, source: BaseStep | WorkingSetStep, at: _Scored
    ) -> tuple[_Scored, float | None]:
        """One step with its line search. Returns the new point and how much there was to gain."""
        (step, promise), here = self._solve(source, at), Point.of(at.design)
        # A step that gives up its limits for the objective's sake found them too cheap.
        while promise is not None and step.breach() > at.score.breach + _SLIP and self._stricter():
            step, promise = self._solve(source, at)
        target = None if promise is None else self.region.repair(step.solution(), here)
        if promise is None or target is None:
            return at, None
        merit = at.merit(step.unit, self._strictness)

        def trial(t: float) -> tuple[float, _Scored]:
            new = self._scored(here.towards(target, t))
            return merit - new.merit(step.unit, self._strictness), new

        fall, best = trial(1.0)
        promise = max(promise, 0) if step.exact else 0
        # On a parabola, this is the true curvature over the model's.
        excess = np.clip(2 - fall / promise, 0.3, 10) if promise else 0.5 if fall > 0 else 4
        # At a kink the least gain sets the fall, so even a far too stiff model keeps its promise.
        factor = _RELAXATION if self._kinked and fall > 0.8 * promise > 0 else excess
        factor = factor if fall > 0 else max(factor, 4)
        source.damping = float(np.clip(source.damping * factor, 1e-3, 1e12))
        t = 1 / excess
        while excess > 1.5 and t > 1e-4:
            fall, best = max((fall, best), trial(t), key=lambda pair: pair[0])
            if fall > _ARMIJO * t * promise:
                break
            t /= 3
        if fall > 0:
            return best, max(fall, min(promise, 10 * fall))
        return at, promise if source.damping < 1e4 else 0.0
