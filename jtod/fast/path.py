"""The fast path as a `LocalMethod`: interior-point descents from many starts, and their report.

`explore` iterates a stack of starts together, to a coarse duality gap. A start leaves the stack
when it has converged, or is pruned when its estimated best result cannot beat the best so far::

    log cost - _PRUNING_SAFETY · max(gap, remaining decrease) ≥ best log cost

`polish` then continues the best point to a fine gap, and `report` checks the design and reads the
constraints' prices from the duals. Gaps are in the log cost, so they are relative to the goal.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jtod import limits
from jtod.fast.cost import LogCost
from jtod.fast.exceptions import FastPathUnsuitable
from jtod.fast.interior import Iterates, advance, central_duals, initial_iterates, step_multipliers
from jtod.fast.newton import NewtonSolver, NewtonStep
from jtod.inputs.checks import Array
from jtod.model import lighting, linear, mse
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import BestSoFar

# The fraction by which a start first moves towards the centre. It also sets the first barrier.
_CENTERING = 0.3  # far, so that the barrier can lead a poor start to a good minimum
_GIVEN_CENTERING = 0.01  # little, since a feasible start that was given may be nearly optimal

# The duality gaps at which a descent ends.
_COARSE_GAP = 1e-4  # enough to rank the starts: less than the differences that `multistart` heeds
_FINE_GAP = 2e-9  # for the design returned, whose last step aimed at up to 100 times this gap
_FINE_GAP_WITH_FORMULAS = 1e-9  # a limit with a low price keeps a slack of gap / multiplier
_FINE_GAP_WITH_KINKS = 1e-6  # with maxima in every sample, further digits take many iterations
_MAX_ITERATIONS = 3000  # the default limit, which only a descent that fails to converge should meet

# Ending a descent early.
_PRUNING_SAFETY = 10  # the estimate of the decrease left is rough, so it is taken ten times
_ITERATIONS_BEFORE_PRUNING = 5  # until then, a point's cost says little about where it will end
# A descent longer than this is in a nearly flat valley, where more iterations gain little. It then
# ends at the gap below, which grows in proportion to its iterations.
_SLOW_ITERATIONS = 40
_SLOW_GAP = 1e-6
# A descent that is still above the coarse gap after this many iterations has a formula that the
# quadratic model does not suit, such as one that gains from a larger MSE. The driver is quicker.
_STUCK_ITERATIONS = 200

# Polishing. A gain well above the coarse gap shows that the barrier fell before the point reached
# the end of a valley. The descent then restarts with a barrier above the coarse gap.
_RESTART_GAIN = 5 * _COARSE_GAP
_RESTART_CENTERING = 10 * _COARSE_GAP
_MAX_POLISHING_DESCENTS = 10  # bounds the time spent in one long valley
_ZERO_ENTRY = 1e-7  # a scaled entry of P below this is a zero that the final barrier kept positive

# Checks. Violations are in units of a typical offset, and tolerances on the cost are relative.
_MAX_VIOLATION = 1e-9  # iterates are feasible but for rounding, so more shows a numerical failure
_MAX_START_VIOLATION = _MAX_VIOLATION / 10  # stricter, so that an accepted point passes the report
_STATIONARY = 1e-4  # with a user's formula, a larger predicted decrease is left to the driver
_SAME_PRECODER = 1e-2  # of its largest entry: far more than the last iterations move it
_ZEROING_TOLERANCE = 1e-12  # setting entries to zero may add no more than rounding to the cost
_SAME_COST_TOLERANCE = 1e-10  # the rounding between equivalent designs, such as reordered ones

# Memory.
_MAX_STACK_ENTRIES = 1_000_000  # keeps each array of a stack to 8 MB
_BYTES_PER_ENTRY = 40  # a step holds about five float64 arrays of the largest size at once


class StackEntry(NamedTuple):
    """One point of a stack. It refers to the stack, so no array is copied."""

    stack: Iterates
    position: int

    @property
    def x(self) -> Array:
        """The positive variables, (x_size,)."""
        return self.stack.x[self.position]

    @property
    def y(self) -> Array:
        """The free coordinates of the offset, (y_size,)."""
        return self.stack.y[self.position]

    @property
    def log_cost(self) -> float:
        """The point's log cost."""
        return self.stack.log_cost[self.position]

    @property
    def is_feasible(self) -> bool:
        """Whether the point meets the curved constraints."""
        return self.stack.is_feasible[self.position]


class FastPath:
    """Minimises a log cost by the interior-point method, in stacks of starts.

    Each iteration's best point is offered to `best_so_far`. The methods raise `FastPathUnsuitable`
    if rounding errors break the iteration, or if a user's formulas leave the result in doubt.
    """

    def __init__(self, cost: LogCost, best_so_far: BestSoFar) -> None:
        self.cost = cost
        self.task = cost.task
        self.space = cost.space
        self.best_so_far = best_so_far

        goal = self.task.goal
        self._newton = NewtonSolver(self.space, cost.row_count, cost.has_hessian)
        entries = max(self._newton.entries_per_start, cost.entries_per_start)
        limits.check_memory(
            "the Newton step", _BYTES_PER_ENTRY * entries, "use fewer streams or samples"
        )
        self._stack_size = max(1, _MAX_STACK_ENTRIES // entries)
        self._max_iterations = best_so_far.run.max_iterations or _MAX_ITERATIONS

        # At this log cost the MSE is zero but for rounding, so the search is over.
        perfect_mse = mse.perfect(self.task.scenario)
        self._perfect_log_cost = (
            -math.inf if goal.maximized or cost.formulas else math.log(perfect_mse)
        )
        # The best iterate so far, and the iterations that it took.
        self._best: StackEntry | None = None
        self._best_log_cost = math.inf
        self._best_iteration = 0

    @np.errstate(all="ignore")  # a trial point may be outside the domain of a formula
    def explore(self, starts: Sequence[Point], given: bool = False) -> Array:
        """Descend from each start to the coarse gap, and return the costs reached, (starts,).

        The starts run in stacks of a limited size. Each stack's results help to prune the next.
        `given` says that the starts are the caller's own, which may be nearly optimal already.
        """
        centering = _CENTERING
        if given:
            feasible = list(filter(self._is_feasible, starts))
            for start in feasible:
                self._offer_point(start)
            if len(feasible) == len(starts):
                centering = _GIVEN_CENTERING
        else:
            starts = self._rescaled(starts)
        costs: list[float] = []
        for first in range(0, len(starts), self._stack_size):
            stack = starts[first : first + self._stack_size]
            costs += map(self.cost.to_cost, self._descend(stack, centering))
            self.best_so_far.run.tick(len(stack))
        return np.array(costs)

    @np.errstate(all="ignore")
    def polish(self) -> str:
        """Continue the best point to the fine gap, and return the design's status.

        The status is "converged" unless a descent met the iteration limit, which applies to each
        of them. So it also covers a nearly flat valley, where the gap is coarser, and a point at
        which the line search can make no progress.
        """
        iterates = self._polishing_start()
        first_iteration = self._best_iteration
        log_cost_before = self._best_log_cost
        fine_gap = _FINE_GAP_WITH_FORMULAS if self.cost.formulas else _FINE_GAP
        if self.cost.chain_rule.rows_per_sample:
            fine_gap = _FINE_GAP_WITH_KINKS
        for _ in range(_MAX_POLISHING_DESCENTS):
            (end,), converged = self._iterate(iterates, fine_gap, first_iteration, prune=False)
            if not converged or end.log_cost > log_cost_before - _RESTART_GAIN:
                break
            log_cost_before = end.log_cost
            restart = self.space.point(end.x, end.y)
            iterates = initial_iterates(self.cost, [restart], _RESTART_CENTERING)
        if converged and self.cost.formulas and not self._is_minimum(end):
            raise FastPathUnsuitable
        self._best = end  # its duals are the accurate ones, so the prices come from it
        self._best_iteration = first_iteration
        self._offer_with_exact_zeros(end)
        return "converged" if converged else "iteration_limit"

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""
        cost = self._true_cost(design)
        is_as_good = self._true_cost(other) <= cost + _SAME_COST_TOLERANCE * abs(cost)
        return is_as_good and self._is_feasible(Point.of(other))

    @np.errstate(all="ignore")
    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints, with their slacks and prices."""
        residuals, slacks = self._residuals_and_slacks(Point.of(design))
        if max(residuals.values()) > _MAX_VIOLATION:
            raise FastPathUnsuitable
        formulas = self.cost.formulas
        if formulas and not math.isfinite(formulas.cost(design)):
            raise FastPathUnsuitable
        # A run that was cut short claims no accuracy, and leaves the driver no time to do better.
        converged = design.status == "converged"
        if formulas and converged and not formulas.suits_scale(design):
            raise FastPathUnsuitable
        prices = self._prices(design) if converged else {}
        design = dataclasses.replace(design, residuals=residuals, slacks=slacks, prices=prices)
        return formulas.described(design) if formulas else design

    def _true_cost(self, design: Design) -> float:
        """The cost from the design's matrices. It is infinite if a curved constraint is broken."""
        return (self.cost.formulas or self.task).cost(design)

    def _rescaled(self, starts: Sequence[Point]) -> Sequence[Point]:
        """Starts that were made for the scenario's power, at the scale of the actual limits."""
        factor = self.space.offset_unit / self.task.scenario.mean_offset
        if factor == 1:
            return starts
        return [Point(factor * P, factor * b, variables) for P, b, variables in starts]

    def _descend(self, starts: Sequence[Point], centering: float) -> list[float]:
        """The log cost that each start of one stack reaches."""
        if self._best_log_cost <= self._perfect_log_cost:
            return [self._best_log_cost] * len(starts)
        ends, _ = self._iterate(initial_iterates(self.cost, starts, centering), _COARSE_GAP)
        return [end.log_cost if end.is_feasible else math.inf for end in ends]

    def _iterate(
        self, iterates: Iterates, final_gap: float, first_iteration: int = 0, prune: bool = True
    ) -> tuple[list[StackEntry], bool]:
        """Iterate until each point has reached `final_gap` or, with `prune`, cannot be the best.

        The iterations are counted from `first_iteration`, for a descent that is being continued.

        Returns:
            The last iterate of each start, and whether all ended within the iteration limit.
        """
        ends: dict[int, StackEntry] = {}
        start_numbers = np.arange(len(iterates.x))  # of the points that are still in the stack
        iteration = first_iteration
        while True:
            log_cost = iterates.log_cost
            if not np.isfinite(log_cost).all():
                raise FastPathUnsuitable
            lowest = int(log_cost.argmin())
            self._record(StackEntry(iterates, lowest), iteration)

            elapsed = iteration - first_iteration
            continues = self._continues(iterates, log_cost, final_gap, elapsed, prune)
            if iteration >= self._max_iterations or not continues.any():
                for i, number in enumerate(start_numbers.tolist()):
                    ends[number] = StackEntry(iterates, i)
                return [ends[number] for number in sorted(ends)], not continues.any()
            is_late = self.cost.formulas and elapsed > _STUCK_ITERATIONS
            if is_late and (iterates.gap[continues] > _COARSE_GAP).any():
                raise FastPathUnsuitable
            # While others are iterated, taking the best point to the fine gap costs almost nothing.
            is_best = log_cost[lowest] <= self._best_log_cost
            if prune and is_best and iterates.gap[lowest] > _FINE_GAP:
                continues[lowest] = True
            if not continues.all():
                for i in np.flatnonzero(~continues).tolist():
                    ends[start_numbers[i]] = StackEntry(iterates, i)
                iterates = iterates.select(continues)
                start_numbers = start_numbers[continues]

            try:
                iterates = advance(self.cost, self._newton, iterates)
            except np.linalg.LinAlgError:
                raise FastPathUnsuitable from None
            iteration += 1

    def _continues(
        self, iterates: Iterates, log_cost: Array, final_gap: float, elapsed: int, prune: bool
    ) -> np.ndarray:
        """Whether each point needs another iteration after `elapsed` of them, (starts,)."""
        continues = (iterates.gap > final_gap) & (log_cost > self._perfect_log_cost)
        if prune and elapsed > _ITERATIONS_BEFORE_PRUNING:
            decrease_left = np.maximum(iterates.gap, iterates.remaining_decrease)
            continues &= log_cost - _PRUNING_SAFETY * decrease_left < self._best_log_cost
        if elapsed > _SLOW_ITERATIONS:
            continues &= iterates.gap > _SLOW_GAP * elapsed / _SLOW_ITERATIONS
        return continues

    def _record(self, entry: StackEntry, iteration: int) -> None:
        """Record the point of a stack with the lowest cost, after each iteration."""
        log_cost = entry.log_cost
        if log_cost <= self._best_log_cost:
            self._best = entry
            self._best_log_cost = log_cost
            self._best_iteration = iteration
        if entry.is_feasible:
            design = partial(self._design, entry.x, entry.y)
            self.best_so_far.offer(self.cost.to_cost(log_cost), design)
        else:
            self.best_so_far.run.tick()

    def _is_minimum(self, end: StackEntry) -> bool:
        """Whether the end of a descent is stationary, and the best feasible design is as good.

        The end itself may cross a curved limit by a hair, as iterates do in a flat valley.
        """
        is_matched = self.best_so_far.value <= self.cost.to_cost(end.log_cost + _STATIONARY / 10)
        return bool(is_matched and end.stack.stationarity[end.position] < _STATIONARY)

    def _step_at(self, point: Iterates) -> NewtonStep:
        central_dual = central_duals(self.space, point.x, point.gap)
        try:
            return self._newton.solve(point.model, point.x / point.dual, central_dual)
        except np.linalg.LinAlgError:
            raise FastPathUnsuitable from None

    def _polishing_start(self) -> Iterates:
        """The best iterate, or a given start if no descent came within the coarse gap of it."""
        best_design = self.best_so_far.best()
        if best_design is None:  # no start met the curved constraints
            raise FastPathUnsuitable
        assert self._best is not None
        best_cost = self.best_so_far.value
        if self.cost.to_cost(self._best_log_cost) > best_cost + _COARSE_GAP * abs(best_cost):
            return initial_iterates(self.cost, [Point.of(best_design)], centering=_COARSE_GAP)
        return self._best.stack.select([self._best.position])

    def _offer_with_exact_zeros(self, entry: StackEntry) -> None:
        """Offer a point with its tiny entries set to zero, unless that raises its cost."""
        design = self._design(entry.x, entry.y, _ZERO_ENTRY)
        cost = self._true_cost(design)
        best_cost = self.best_so_far.value
        if cost <= best_cost + _ZEROING_TOLERANCE * abs(best_cost):
            self.best_so_far.offer(min(cost, best_cost), lambda: design)

    def _offer_point(self, point: Point) -> None:
        """Offer a point that meets the linear constraints to `best_so_far`, at its true cost."""
        design = self._as_design(point)
        cost = self._true_cost(design)
        if math.isfinite(cost):
            self.best_so_far.offer(cost, lambda: design)

    def _design(self, x: Array, y: Array, cutoff: float = 0.0) -> Design:
        return self._as_design(self.space.point(x, y, cutoff))

    def _as_design(self, point: Point) -> Design:
        """The design, without the user's own variables that a start may bring from another task.

        Unless a formula decides the fractions of a common rate, the design chooses the best itself.
        """
        formulas = self.cost.formulas
        point = formulas.terms.completed(point) if formulas else point._replace(variables={})
        return point.design(self.task.scenario)

    def _residuals_and_slacks(self, point: Point) -> tuple[dict[str, float], dict[str, Array]]:
        P, b, _ = point
        swing = lighting.swing(self.task.scenario, P)
        return linear.report(self.space.constraints, P, swing, b, self.space.offset_unit)

    def _is_feasible(self, point: Point) -> bool:
        residuals, _ = self._residuals_and_slacks(point)
        return max(residuals.values()) <= _MAX_START_VIOLATION

    def _is_at(self, entry: StackEntry, design: Design) -> bool:
        """Whether a point has the design's precoder, but for the signs of its columns."""
        P = np.abs(self.space.point(entry.x, entry.y).precoder)
        return bool(np.abs(P - np.abs(design.precoder)).max() <= _SAME_PRECODER * P.max())

    def _prices(self, design: Design) -> dict[str, Array]:
        """The constraints' multipliers in the goal's units, from the polished point's duals."""
        assert self._best is not None
        stack, i = self._best
        if self.cost.formulas and not self._is_at(self._best, design):
            # The streams were reordered since, so the multipliers belong to other rows.
            restart = initial_iterates(self.cost, [Point.of(design)], _COARSE_GAP)
            ((stack, i),), _ = self._iterate(restart, _FINE_GAP, prune=False)
        point = stack.select([i])
        multipliers = point.multipliers
        if self.cost.formulas and multipliers.size:  # the Newton step's are the most accurate
            multipliers = np.maximum(step_multipliers(point.model, self._step_at(point)), 1e-300)
        terms = self.cost.terms(point.x, point.y)
        smoothed = self.cost.smoothed(terms, point.gap, point.model.shift)
        model = self.cost.model(terms, smoothed, multipliers, lagrangian=True)
        precoder_gradient = model.by_precoder[0, 0]
        offset_gradient = model.by_others[0, 0, : len(design.offset)]
        log_prices = self.space.prices(
            stack.x[i], stack.dual[i], design.offset, precoder_gradient, offset_gradient
        )
        slope = abs(self._true_cost(design))  # d(cost) = cost · d(log cost)
        formulas, layer = self.cost.formulas, self.cost.formula_layer
        if formulas and layer and smoothed.penalised:
            multipliers = multipliers[:, self.cost.chain_rule.formula_rows]
            log_prices |= formulas.by_name(layer.log_prices(smoothed.penalised, multipliers))
            slope = math.hypot(slope, formulas.scales[0])
        return {name: np.asarray(slope * price) for name, price in log_prices.items()}
