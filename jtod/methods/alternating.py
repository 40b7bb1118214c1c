"""The driver of every CVXPY method: best equalizer, convex step, line search, and again."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jtod.convex import solver as solvers
from jtod.convex.region import Region, Score, joined
from jtod.convex.step import Step
from jtod.convex.terms import Constraints, Penalty
from jtod.errors import InfeasibleError, InputError, SolverError, UnboundedError
from jtod.formulations.factories import accelerated_step
from jtod.formulations.projection import gradient_step
from jtod.formulations.working_set import WorkingSetStep, is_large
from jtod.inputs.checks import Array
from jtod.methods.run import Record
from jtod.methods.search import is_perfect
from jtod.model import objectives
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_ROUGH, _FINE = 1e-4, 1e-8  # relative falls that are not worth another step
_STATIONARY = 1e-4  # a larger promised fall at the end means that the method stalled
_EXPLORING, _ITERATIONS = 60, 1000
_WINDOW, _HORIZON = 5, 30  # drop a start that, at its recent pace, is this far behind
_SDP_PACE = 4e-6  # SDPs are dear: end a descent whose steps gain less, on average
_ARMIJO = 1e-4
_RELAXATION = 0.3
_STRICTNESS = (10.0, 300.0, 1e4)  # prices tried in turn on a broken MSE limit


class _Point(NamedTuple):
    design: Design
    score: Score

    @property
    def cost(self) -> float:
        return objectives.value(self.design) + self.score.penalty

    def merit(self, unit: float, strictness: float) -> float:
        return self.cost / unit + strictness * self.score.breach


class Alternating:
    """Runs the steps of `factories` in turn. Every iterate is feasible, and none is worse."""

    default_starts = 20
    patience = 1

    def __init__(
        self,
        scenario: Scenario,
        record: Record,
        factories: Sequence[Callable[..., Any]],
        constraints: Constraints | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        self.scenario, self.record, self._run = scenario, record, record.run
        self._arguments = (scenario, constraints, penalty)
        self._factories = list(factories)
        self.steps = [factory(*self._arguments) for factory in factories]
        if not all(map(_is_finished, self.steps)):
            raise InputError("a factory must return a Step, after calling its minimize")
        self._region = Region(*self._arguments, self._run.solver, self._run.solves)
        self._kinked = objectives.GOALS[scenario.minimize].worst or self._region.limits_mse
        self._limit = self._run.max_iterations or _ITERATIONS
        self._closest: _Point | None = None  # the least breach, while nothing is feasible
        self._age = 0  # the iterations behind the best point
        self._strictness = _STRICTNESS[0]

    def explore(self, P: Array, b: Array) -> None:
        """Descend from each point of a stack, far enough to rank them."""
        for start in zip(P, b, strict=True):
            if (best := self.record.best()) is not None and is_perfect(best):
                return
            if (feasible := self._region.repair(*start)) is not None:
                self._descend(self._point(*feasible), _ROUGH, 0, min(self._limit, _EXPLORING))
            self._run.tick(1)

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        if (best := self.record.best()) is not None:
            start = self._point(best.precoder, best.offset)
            return self._descend(start, _FINE, self._age, self._limit)
        if self._closest is None:
            raise SolverError("the convex solvers found no point that meets the constraints")
        status = self._descend(self._closest, _FINE, 0, self._limit)
        if self.record.best() is None:
            residuals = self._region.report(self._closest.design)[0]
            name = max(residuals, key=residuals.__getitem__)
            raise InfeasibleError(
                f"no design was found that meets {name!r} along with the other constraints;"
                f" the closest misses it by {residuals[name]:.3g} of the limit"
            )
        return status

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""
        old, new = (_Point(d, self._region.score(d)) for d in (design, other))
        good = new.score.feasible and new.cost <= old.cost + 1e-10 * objectives.scale(design)
        return good and self._region.contains(other.precoder, other.offset)

    def report(self, design: Design) -> Design:
        """`design` with its slacks. One more step gives its prices, and tests its convergence."""
        residuals, slacks = self._region.report(design)
        point, status, prices = _Point(design, self._region.score(design)), design.status, {}
        if status == "converged" and not is_perfect(design):
            step, promise = self._solve(self._judge, point)
            if promise is None:
                status = "solver_failure"
            elif promise > _STATIONARY:
                status = "stalled"
            else:
                prices = _prices(step)
        return dataclasses.replace(
            design,
            status=status,
            penalty=point.score.penalty,
            residuals=residuals,
            slacks=slacks,
            prices=prices,
        )

    @property
    def _judge(self) -> Step:
        """The accelerated step, whose promise is a fair guess at the distance to a minimum."""
        own = dict(zip(self._factories, self.steps, strict=True))
        if gradient_step in own and is_large(self.scenario):
            return own[gradient_step]
        step = own.get(accelerated_step) or accelerated_step(*self._arguments)
        step.damping = 3.0  # the true curvature at high SNR
        return step

    def _point(self, P: Array, b: Array) -> _Point:
        design = Design(self.scenario, P, b)
        return _Point(design, self._region.score(design))

    def _descend(self, point: _Point, tolerance: float, age: int, limit: int) -> str:
        for step in self.steps:
            step.damping = 1.0
        self._offer(point, age)
        prices, costs = iter(_STRICTNESS), list[float]()
        self._strictness = next(prices)
        while not (is_perfect(point.design) and point.score.feasible):
            if age >= limit:
                return "iteration_limit"
            age, progress = age + 1, []
            for step in self.steps:
                point, fall = self._advance(step, point)
                progress.append(fall)
            self._offer(point, age)
            if all(fall is None for fall in progress):
                return "solver_failure"
            costs = [*costs[-_WINDOW:], point.cost] if point.score.feasible else []
            if len(costs) > _WINDOW and self._too_slow(costs):
                break
            if max(fall or 0 for fall in progress) > tolerance:
                continue
            if point.score.feasible or (stricter := next(prices, None)) is None:
                break
            self._strictness = stricter
        return "converged"

    def _too_slow(self, costs: list[float]) -> bool:
        """Whether a descent with these last costs cannot catch the best, or is not worth SDPs."""
        pace = (costs[0] - costs[-1]) / _WINDOW
        crawling = self.scenario.robust and pace < _SDP_PACE * abs(costs[-1])
        return crawling or costs[-1] - _HORIZON * pace > self.record.value

    def _offer(self, point: _Point, age: int) -> None:
        if point.score.feasible:
            if point.cost <= self.record.value:
                self._age = age
            self.record.offer(point.cost, lambda: point.design)
            return
        if self._closest is None or point.score.breach < self._closest.score.breach:
            self._closest = point
        self._run.tick()

    def _solve(self, source: Step | WorkingSetStep, point: _Point) -> tuple[Step, float | None]:
        """The solved step and the relative fall that it promises: None if the solvers fail."""
        step = source._around(point.design, self._strictness)
        outcome = solvers.solve(step.problem, self._run.solver, self._run.solves)
        if outcome.status == "unbounded":
            raise UnboundedError("the problem is unbounded: its objective falls without end")
        if outcome.status != "solved":
            return step, None
        return step, point.merit(step.unit, self._strictness) - outcome.value

    def _advance(self, source: Step | WorkingSetStep, point: _Point) -> tuple[_Point, float | None]:
        """One step with its line search. Returns the new point and how much there was to gain."""
        step, promise = self._solve(source, point)
        target = None if promise is None else self._region.repair(*step._solution())
        if promise is None or target is None:
            return point, None
        P, b = point.design.precoder, point.design.offset
        merit = point.merit(step.unit, self._strictness)

        def trial(t: float) -> tuple[float, _Point]:
            new = self._point(P + t * (target[0] - P), b + t * (target[1] - b))
            return merit - new.merit(step.unit, self._strictness), new

        fall, best = trial(1.0)
        promise = max(promise, 0) if step._calibrated else 0
        # On a parabola, this is the true curvature over the model's.
        excess = np.clip(2 - fall / promise, 0.3, 10) if promise else 0.5 if fall > 0 else 4
        # At a kink the least gain sets the fall, so even a far too stiff model keeps its promise.
        factor = _RELAXATION if self._kinked and fall > 0.8 * promise > 0 else excess
        source.damping = float(np.clip(source.damping * factor, 1e-3, 1e12))
        t = 1 / excess
        while excess > 1.5 and t > 1e-4:
            fall, best = max((fall, best), trial(t), key=lambda pair: pair[0])
            if fall > _ARMIJO * t * promise:
                break
            t /= 3
        if fall > 0:
            return best, max(fall, min(promise, 10 * fall))
        return point, promise if source.damping < 1e4 else 0.0


def _is_finished(step: object) -> bool:
    return isinstance(step, WorkingSetStep) or (isinstance(step, Step) and hasattr(step, "problem"))


def _prices(step: Step) -> dict[str, Array]:
    """The multipliers of the last solve, in the objective's units per unit of each constraint."""
    return {
        name: joined(
            [
                np.reshape(constraint.dual_value, term.size.shape) * step.unit / term.size
                for constraint, term in zip(step.constraints[name], terms, strict=True)
            ]
        )
        for name, terms in step._terms.items()
    }
