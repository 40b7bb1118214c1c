"""The driver of every CVXPY method: best equalizer, convex step, line search, and again."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jtod.convex import scoring
from jtod.convex import solver as solvers
from jtod.convex.constraints_in_force import may_be_unbounded
from jtod.convex.region import Region
from jtod.convex.scoring import Evaluation
from jtod.convex.step import BaseStep, scaled_around
from jtod.errors import InfeasibleError, InputError, SolverError, UnboundedError
from jtod.formulations.projection import gradient_step
from jtod.formulations.steps import accelerated_step
from jtod.inputs.checks import Array
from jtod.methods.working_set import WorkingSetStep
from jtod.model.design import Design
from jtod.model.task import Point, Task
from jtod.run import BestSoFar, OutsideDomain

_ROUGH, _FINE = 1e-4, 1e-8  # relative falls that are not worth another step
_STATIONARY = 1e-4  # a larger promised fall at the end means that the method stalled
_EXPLORING, _ITERATIONS = 60, 1000
_WINDOW, _HORIZON = 5, 30  # drop a start that, at its recent pace, is this far behind
_SDP_FINE = 2e-5  # SDPs are dear
_ARMIJO = 1e-4
_RELAXATION = 0.3
_STRICTNESS, _STRICTEST = 10.0, 9e3  # the first and the last price of a broken limit
# Where multipliers are not unique, as at an LED that is off, loosening every inequality by this
# much selects the least ones, which are the gains from loosening.
_LOOSENING = 1e-6
_SLIP = 1e-3
_NO_POINT = "the convex solvers found no point that meets the constraints"
_UNBOUNDED = "the problem is unbounded: its objective improves without end"
_RUNAWAY = 1e6  # times the scenario's own scale
_OWN_RUNAWAY = 1e60  # the largest power that a scenario may have
# A step is scaled and compiled anew once a size has changed by this factor.
_ROUGH_DRIFT, _FINE_DRIFT = 1e3, 30


def build(factory: Callable[..., Any], task: Task) -> BaseStep | WorkingSetStep:
    """A factory's step for a task. A factory that knows no `objective` is not asked about it."""
    given = {"objective": task.objective, "convexify": task.convexify}
    options = {key: value for key, value in given.items() if value}
    arguments = task.scenario, task.constraints, task.penalty
    name = getattr(factory, "__name__", "the factory")
    try:
        inspect.signature(factory).bind(*arguments)
    except TypeError:
        raise InputError(
            f"{name} cannot be a method, which takes (scenario, constraints, penalty)"
        ) from None
    try:
        step = factory(*arguments, **options)
    except TypeError as error:
        if not any(f"keyword argument {key!r}" in str(error) for key in options):
            raise
        raise InputError(f"{name} must take **options and pass them to Step: {error}") from None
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
        self,
        task: Task,
        best_so_far: BestSoFar,
        factories: Sequence[Callable[..., Any]],
        large: bool,
    ) -> None:
        self.task, self.best_so_far, self._run = task, best_so_far, best_so_far.run
        self._factories, self._large = list(factories), large
        self.region = region = Region(task, self._run.solver, self._run.solves)
        self._terms = region.terms
        self._steps: dict[Any, BaseStep | WorkingSetStep] = {}  # by factory, once it is needed
        self._run.own_variables |= self._terms.own
        if task.objective is None and may_be_unbounded(task):
            region.check_bounded()
        self._kinked = (
            task.goal.worst
            or task.objective is not None
            or bool(scoring.modelled_limits(self._terms))
        )
        self._fine = _SDP_FINE if task.scenario.robust else _FINE
        self._last: tuple[Design, BaseStep, float | None] | None = None  # the latest solve
        self._limit = self._run.max_iterations or _ITERATIONS
        self._closest: Evaluation | None = None  # the least breach, while nothing is feasible
        self._outside = False  # whether a start left a formula without a finite value
        self._drift = _ROUGH_DRIFT
        self._age = 0  # the iterations behind the best point
        self._strictness, self._unit = _STRICTNESS, 1.0
        self._rng: np.random.Generator | None = None  # draws own variables, after the first start

    def explore(self, starts: Sequence[Point], given: bool = False) -> Array:
        """Descend from each start far enough to rank them. Returns the cost that each reached."""
        costs = np.full(len(starts), np.inf)
        for i, start in enumerate(starts):
            if (best := self.best_so_far.best()) is not None and self.task.is_perfect(best):
                break
            point = self.region.repair(self._terms.completed(start, self._rng))
            self._rng = self._rng or np.random.default_rng(self._run.seed)
            if point is not None and (at := self._scored(point)).is_finite:
                end = self._descend(at, _ROUGH, 0, min(self._limit, _EXPLORING))[0]
                costs[i] = end.cost if end.feasible else np.inf
            else:
                self._outside |= point is not None
            self._run.tick(1)
        return costs

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        if (best := self.best_so_far.best()) is not None:
            at = self._scored(Point.of(best))
            return self._descend(at, self._fine, self._age, self._limit)[1]
        if self._closest is None:
            raise OutsideDomain if self._outside else SolverError(_NO_POINT)
        status = self._descend(self._closest, self._fine, 0, self._limit)[1]
        if self.best_so_far.best() is None:
            raise InfeasibleError(scoring.shortfall(self._terms, self._closest.design))
        return status

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""
        old, new = (scoring.evaluate(self._terms, one) for one in (design, other))
        good = new.feasible and new.cost <= old.cost + 1e-10 * self._terms.sizes(design).unit
        return good and self.region.contains(other)

    def report(self, design: Design) -> Design:
        """`design` with its slacks. The last step gives its prices, and tests its convergence."""
        at, status, prices = scoring.evaluate(self._terms, design), design.status, {}
        if status == "converged" and not self.task.is_perfect(design):
            step, promise = self._verdict(at)
            if promise is None:
                status = "solver_failure"
            # On the edge of feasibility, no step can reach the margin that it aims for.
            elif (
                promise - step.strictness * max(step.true_violation(at) - step.breach(), 0)
                > _STATIONARY
            ):
                status = "stalled"
            else:
                prices = step.prices()
        return dataclasses.replace(
            scoring.described(self._terms, design), status=status, prices=prices
        )

    def _verdict(self, at: Evaluation) -> tuple[BaseStep, float | None]:
        """The accelerated step's promise, which is a fair guess at the distance to a minimum."""
        self._drift = _FINE_DRIFT
        if gradient_step in self._factories and self._large:
            return self._solve(self._step(gradient_step, at), at, _LOOSENING)
        step = self._step(accelerated_step, at)
        if self.task.scenario.robust and self._last is not None:  # spare an SDP, if one has spoken
            (then, last, promise), P = self._last, at.design.precoder
            near = np.abs(then.precoder - P).max() < 0.01 * np.abs(P).max()
            if near and last is step and promise is not None and promise < _STATIONARY / 10:
                return last, promise
        # 3 gives the true curvature at high SNR. That of a tangent is what the descent found.
        step.damping = max(3.0, step.damping) if self.task.convexify else 3.0
        return self._solve(step, at, _LOOSENING)

    def _scored(self, point: Point) -> Evaluation:
        return scoring.evaluate(self._terms, point.design(self.task.scenario))

    def _descend(
        self, at: Evaluation, tolerance: float, age: int, limit: int
    ) -> tuple[Evaluation, str]:
        for step in self._steps.values():
            step.damping = 1.0
        self._drift = _ROUGH_DRIFT if tolerance >= _ROUGH else _FINE_DRIFT
        self._offer(at, age)
        self._strictness, costs = _STRICTNESS, list[float]()
        while not (self.task.is_perfect(at.design) and at.feasible):
            if age >= limit:
                return at, "iteration_limit"
            age, progress, before = age + 1, [], at
            for factory in self._factories:
                at, fall = self._advance(self._step(factory, at), at)
                progress.append(fall)
            gain = max(fall or 0 for fall in progress)
            self._offer(at, age)
            if at.feasible and gain > 0.1:
                self._strictness = _STRICTNESS  # its unit has changed
            if all(fall is None for fall in progress):
                return at, "solver_failure"
            costs = [*costs[-_WINDOW:], at.cost] if at.feasible else []
            if len(costs) > _WINDOW and self._too_slow(costs):
                break
            if gain > tolerance:
                continue
            if at.feasible:
                break
            # The last breaches are of second order, so a step or two more ends them.
            if self._violation(at) < min(1e-3, 0.9 * self._violation(before)):
                continue
            if not self._stricter():
                break
        return at, "converged"

    def _step(self, factory: Callable[..., Any], at: Evaluation) -> BaseStep | WorkingSetStep:
        """The factory's step, made anew if its scaling no longer suits the design."""
        old = self._steps.get(factory)
        if old is None or (isinstance(old, BaseStep) and old.drift(at.design) > self._drift):
            with scaled_around(at.design):
                self._steps[factory] = build(factory, self.task)
            self._steps[factory].damping = 1.0 if old is None else old.damping
        return self._steps[factory]

    def _violation(self, at: Evaluation) -> float:
        return scoring.violation(self._terms, self._terms.sizes(at.design), at)

    def _merit(self, step: BaseStep, at: Evaluation) -> float:
        return at.cost / step.unit + self._strictness * step.true_violation(at)

    def _runs_away(self, design: Design) -> bool:
        light = max(design.swing.max(), design.offset.max()) / self.task.scenario.mean_offset
        own = max((np.abs(value).max() for value in design.variables.values()), default=0)
        return light > _RUNAWAY or own > _OWN_RUNAWAY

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
        return crawling or costs[-1] - _HORIZON * pace > self.best_so_far.value

    def _offer(self, at: Evaluation, age: int) -> None:
        if at.feasible:
            if self._runs_away(at.design) and not self.region.is_bounded:
                raise UnboundedError(_UNBOUNDED)
            if at.cost <= self.best_so_far.value:
                self._age = age
            self.best_so_far.offer(at.cost, lambda: at.design)
            return
        if self._closest is None or self._violation(at) < self._violation(self._closest):
            self._closest = at
        self._run.tick()

    def _solve(
        self, source: BaseStep | WorkingSetStep, at: Evaluation, loosening: float = 0.0
    ) -> tuple[BaseStep, float | None]:
        """The solved step and the relative fall that it promises: None if the solvers fail."""
        with scaled_around(at.design):
            step = source.around(at.design) if isinstance(source, WorkingSetStep) else source
        step.strictness, step.loosening = self._strictness, loosening
        step.update(at.design)
        self._unit = step.unit
        outcome = solvers.solve(
            step.problem,
            self._run.solver,
            self._run.solves,
            confirm=True,
            clock=self._run.seconds_left,
        )
        # A model with a proximal term has a minimum, so that verdict would be rounding.
        if outcome.status == "unbounded" and not step.is_proximal and not self.region.is_bounded:
            raise UnboundedError(_UNBOUNDED)
        promise = self._merit(step, at) - outcome.value
        is_solved = outcome.status == "solved" and np.isfinite(promise)
        self._last = at.design, step, promise if is_solved else None
        return self._last[1:]

    def _advance(
        self, source: BaseStep | WorkingSetStep, at: Evaluation
    ) -> tuple[Evaluation, float | None]:
        """One step with its line search. Returns the new point and how much there was to gain."""
        (step, promise), here = self._solve(source, at), Point.of(at.design)
        # A step that gives up its limits for the objective's sake found them too cheap.
        while (
            promise is not None
            and step.breach() > step.true_violation(at) + _SLIP
            and self._stricter()
        ):
            step, promise = self._solve(source, at)
        target = None if promise is None else self.region.repair(step.solution(), here)
        if promise is None or target is None:
            return at, None
        merit = self._merit(step, at)

        def trial(t: float) -> tuple[float, Evaluation]:
            new = self._scored(here.towards(target, t))
            return merit - self._merit(step, new) if new.is_finite else -np.inf, new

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
