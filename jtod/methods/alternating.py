"""Alternating optimisation: fix the Wiener filter, solve a convex step in P and b, and repeat.

Each iteration is one of successive convex approximation:

1. The equalizer G is set to the Wiener filter of the current P and b.
2. A factory's convex step is centred on that design, and solved for a new P and b.
3. A line search on the true merit function decides how far to move towards them.

A constraint that is not convex in P and b, such as a floor on a rate, enters the merit as an exact
(ℓ₁) penalty. Its weight rises until the constraint is met. Convex constraints always hold.

A *row* is one scalar constraint. Its *size*, and that of a variable, is the typical magnitude by
which it is divided for the solver (`formulas.sizes`). The size of the cost is the step's *unit*.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jtod.convex import solver as solvers
from jtod.convex.region import Region
from jtod.convex.step import BaseStep
from jtod.errors import UnboundedError
from jtod.formulas import scoring
from jtod.formulas.scoring import Evaluation
from jtod.methods import tuning
from jtod.methods.line_search import line_search
from jtod.methods.step_cache import Factory, StepCache
from jtod.model.design import Design, wiener_filter
from jtod.model.task import Point
from jtod.run import BestSoFar

UNBOUNDED = "the problem is unbounded: its objective improves without end"


class SolvedStep(NamedTuple):
    """A step centred on `design`, and the decrease of the merit that its solution predicts.

    `predicted_decrease` is None if the solvers failed.
    """

    step: BaseStep
    design: Design
    predicted_decrease: float | None


class Alternating:
    """Descends from one point with the steps of `factories`, in turn.

    `visit(point, iteration)` is called with each iterate.

    Attributes:
        steps: The factories' steps.
        last_solved: The latest convex solve.
    """

    def __init__(
        self,
        region: Region,
        factories: Sequence[Factory],
        best_so_far: BestSoFar,
        visit: Callable[[Evaluation, int], None],
    ) -> None:
        self.steps = StepCache(region.terms)
        self.last_solved: SolvedStep | None = None
        self._task = task = region.task
        self._region = region
        self._factories = factories
        self._best_so_far = best_so_far
        self._run = best_so_far.run
        self._visit = visit
        has_penalty = bool(scoring.modelled_limits(region.terms))
        self._is_smooth = not (task.goal.worst or task.objective is not None or has_penalty)
        self._penalty_weight = tuning.FIRST_WEIGHT

    def with_wiener_filter(self, point: Point) -> Evaluation:
        """The design that `point` makes with its Wiener filter, and that design's true values."""
        scenario = self._task.scenario
        equalizer = wiener_filter(scenario, point.precoder, point.offset)
        return scoring.evaluate(self._region.terms, point.design(scenario, equalizer))

    def descend(
        self,
        current: Evaluation,
        accuracy: tuning.Accuracy,
        iteration: int,
        limit: int,
        ends_early: Callable[[Evaluation], bool] | None = None,
    ) -> tuple[Evaluation, str]:
        """Iterate from `current` while `iteration` is below `limit`. Returns the end and status.

        The status "converged" says only that the descent ended by itself. It may have been too slow
        to beat the best so far, or `ends_early` may have said so, and its end may be infeasible.
        """
        self.steps.reset_damping()
        self._penalty_weight = tuning.FIRST_WEIGHT
        self._visit(current, iteration)
        recent_costs: list[float] = []
        stuck_count = 0
        while not (current.feasible and self._task.is_perfect(current.design)):
            if iteration >= limit:
                return current, "iteration_limit"
            iteration += 1
            previous = current
            decreases = []
            for factory in self._factories:
                # `current` holds the Wiener filter, which the step takes as its starting equalizer.
                step = self.steps.get(factory, current.design, accuracy.most_drift)
                predicted = self._solve_with_enough_penalty(step, current)
                if predicted is None:
                    continue
                target = self._region.repair(step.solution(), Point.of(current.design))
                if target is None:
                    continue
                # The line search gives each trial point its own Wiener filter.
                current, decrease = self._move(step, current, target, predicted)
                decreases.append(decrease)
            self._visit(current, iteration)
            if not decreases:
                return current, "solver_failure"

            if current.feasible and max(decreases) > tuning.WEIGHT_RESET_DECREASE:
                self._penalty_weight = tuning.FIRST_WEIGHT
            recent_costs = (
                [*recent_costs[-tuning.WINDOW :], current.cost] if current.feasible else []
            )
            if self._is_too_slow(recent_costs, accuracy.slowest_pace * step.unit):
                break
            is_stationary = max(decreases) <= accuracy.tolerance
            if is_stationary and (
                current.feasible or not self._can_reach_feasibility(previous, current)
            ):
                break
            if ends_early is None:
                continue
            if self._is_stuck(previous, current):
                stuck_count += 1
                if stuck_count > 1 or not self._raise_penalty_weight():
                    break
            if ends_early(current):
                break
        return current, "converged"

    def solve_step(self, step: BaseStep, current: Evaluation) -> float | None:
        """Centre the step on `current` and solve it. Returns the merit's predicted decrease."""
        step.penalty_weight = self._penalty_weight
        step.update(current.design)
        run = self._run
        outcome = solvers.solve(
            step.problem, run.solver, run.solves, confirm=True, clock=run.seconds_left
        )
        # A model with a proximal term has a minimum, so there that verdict is a numerical failure.
        if outcome.status == "unbounded" and not step.is_proximal and not self._region.is_bounded:
            raise UnboundedError(UNBOUNDED)
        predicted = self._merit(step, current) - outcome.value
        is_solved = outcome.status == "solved" and np.isfinite(predicted)
        self.last_solved = SolvedStep(step, current.design, predicted if is_solved else None)
        return self.last_solved.predicted_decrease

    def violation(self, point: Evaluation) -> float:
        """The total violation of the penalised constraints, in the sizes at that point."""
        terms = self._region.terms
        return scoring.violation(terms, terms.sizes(point.design), point)

    def _solve_with_enough_penalty(self, step: BaseStep, current: Evaluation) -> float | None:
        """`solve_step`, again with a higher weight while the solution adds to the violation."""
        while True:
            predicted = self.solve_step(step, current)
            if predicted is None:
                return None
            added = step.violation() - step.true_violation(current)
            if added <= tuning.ADDED_VIOLATION or not self._raise_penalty_weight():
                return predicted

    def _move(
        self, step: BaseStep, current: Evaluation, target: Point, predicted: float
    ) -> tuple[Evaluation, float]:
        """Search the line to `target`. Returns the new point, and a measure of stationarity.

        That measure is the predicted decrease, kept from 1 to 10 times the actual one. After a
        failed step it is the predicted decrease, until the damping is so high that it is 0.
        """
        origin = Point.of(current.design)
        merit = self._merit(step, current)

        def trial(step_size: float) -> tuple[float, Evaluation]:
            point = self.with_wiener_filter(origin.towards(target, step_size))
            decrease = merit - self._merit(step, point) if point.is_finite else -np.inf
            return decrease, point

        predicted = max(predicted, 0) if step.is_exact else 0
        result = line_search(trial, predicted, self._is_smooth)
        step.damping = float(np.clip(step.damping * result.damping_factor, *tuning.DAMPING_RANGE))
        if result.decrease > 0:
            return result.point, max(
                result.decrease, min(predicted, tuning.CREDIBLE * result.decrease)
            )
        return current, predicted if step.damping < tuning.STUCK_DAMPING else 0.0

    def _merit(self, step: BaseStep, point: Evaluation) -> float:
        return point.cost / step.unit + self._penalty_weight * step.true_violation(point)

    def _can_reach_feasibility(self, previous: Evaluation, current: Evaluation) -> bool:
        """Whether the violation is about to vanish, or else the penalty weight could be raised."""
        vanishing = min(tuning.SMALL_VIOLATION, tuning.SHRINKING * self.violation(previous))
        return self.violation(current) < vanishing or self._raise_penalty_weight()

    def _is_stuck(self, previous: Evaluation, current: Evaluation) -> bool:
        """Whether a violation stays, as a dead stream's does, while a feasible design is known."""
        if previous.feasible or current.feasible or self._best_so_far.value == np.inf:
            return False
        before, now = self.violation(previous), self.violation(current)
        return now > tuning.SMALL_VIOLATION and abs(now - before) < tuning.STUCK * now

    def _raise_penalty_weight(self) -> bool:
        """Returns False if the weight is at its highest already."""
        if self._penalty_weight >= tuning.LAST_WEIGHT:
            return False
        self._penalty_weight *= tuning.WEIGHT_GROWTH
        return True

    def _is_too_slow(self, recent_costs: list[float], slowest_pace: float) -> bool:
        """Whether a descent with these last costs hardly moves, or cannot reach the best so far."""
        if len(recent_costs) <= tuning.WINDOW:
            return False
        pace = (recent_costs[0] - recent_costs[-1]) / tuning.WINDOW
        return (
            pace < slowest_pace
            or recent_costs[-1] - tuning.HORIZON * pace > self._best_so_far.value
        )
