"""The fast path as a `LocalMethod`: interior-point descents from many starts, and their report.

`explore` iterates stacks of starts to a coarse duality gap, as `descents` describes. `polish` then
continues the best point to a fine gap, and `report` checks the design and reads the constraints'
prices from the duals.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jtod.fast import tuning
from jtod.fast.cost import LogCost
from jtod.fast.descents import Descents, StackEntry
from jtod.fast.exceptions import FastPathUnsuitable
from jtod.fast.interior import Iterates, central_duals, initial_iterates, step_multipliers
from jtod.fast.newton import NewtonStep
from jtod.fast.smooth_max import WEIGHT
from jtod.inputs.checks import Array
from jtod.model import lighting, linear
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import BestSoFar

_ZERO_ENTRY = 1e-7  # a scaled entry of P below this is a zero that the final barrier kept positive

# Checks. Violations are in units of a typical offset, and tolerances on the cost are relative.
_MAX_VIOLATION = 1e-9  # iterates are feasible but for rounding, so more shows a numerical failure
_MAX_START_VIOLATION = _MAX_VIOLATION / 10  # stricter, so that an accepted point passes the report
_SAME_PRECODER = 1e-2  # of its largest entry: far more than the last iterations move it
_ZEROING_TOLERANCE = 1e-12  # setting entries to zero may add no more than rounding to the cost
_SAME_COST_TOLERANCE = 1e-10  # the rounding between equivalent designs, such as reordered ones


class FastPath(Descents):
    """Minimises a log cost by the interior-point method, in stacks of starts.

    Each iteration's best point is offered to `best_so_far`. The methods raise `FastPathUnsuitable`
    if rounding errors break the iteration, or if a user's formulas leave the result in doubt.
    """

    def __init__(self, cost: LogCost, best_so_far: BestSoFar) -> None:
        super().__init__(cost, best_so_far.run.max_iterations)
        self.best_so_far = best_so_far
        if cost.formulas:
            best_so_far.run.own_variables |= cost.formulas.terms.own

    @np.errstate(all="ignore")  # a trial point may be outside the domain of a formula
    def explore(self, starts: Sequence[Point], given: bool = False) -> Array:
        """Descend from each start to the coarse gap, and return the costs reached, (starts,).

        The starts run in stacks of a limited size. Each stack's results help to prune the next.
        `given` says that the starts are the caller's own, which may be nearly optimal already.
        """
        centering = tuning.CENTERING
        if given:
            feasible = list(filter(self._is_feasible, starts))
            for start in feasible:
                self._offer_point(start)
            if len(feasible) == len(starts):
                centering = tuning.GIVEN_CENTERING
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

        The status is "converged" unless the descent met the iteration limit. So it also covers a
        nearly flat valley, where the gap is coarser, and a point at which the line search can make
        no progress.
        """
        fine_gap = (
            tuning.FINE_GAP_WITH_KINKS if self.cost.chain_rule.rows_per_sample else tuning.FINE_GAP
        )
        start = self._polishing_start()
        (end,), converged = self._iterate(start, fine_gap, self._best_iteration, prune=False)
        if converged and self.cost.formulas and not self._is_minimum(end):
            raise FastPathUnsuitable
        self._best = end  # its duals are the accurate ones, so the prices come from it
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
        if (
            formulas
            and converged
            and not (self._is_as_found(design) and formulas.suits_scale(design))
        ):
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
        ends, _ = self._iterate(initial_iterates(self.cost, starts, centering), tuning.COARSE_GAP)
        return [end.log_cost if end.is_feasible else math.inf for end in ends]

    def _offer(self, entry: StackEntry) -> None:
        """Offer a point to `best_so_far` if it is feasible, and check the time limit."""
        if entry.is_feasible:
            design = partial(self._design, entry.x, entry.y)
            self.best_so_far.offer(self.cost.to_cost(entry.log_cost), design)
        else:
            self.best_so_far.run.tick()

    def _is_minimum(self, end: StackEntry) -> bool:
        """Whether the end of a descent is stationary, and the best feasible design is as good.

        The end itself may cross a curved limit by a hair, as iterates do in a flat valley.
        """
        is_matched = self.best_so_far.value <= self.cost.to_cost(
            end.log_cost + tuning.STATIONARY / 10
        )
        return bool(is_matched and end.stack.stationarity[end.position] < tuning.STATIONARY)

    def _is_as_found(self, design: Design) -> bool:
        """Whether the formulas as written give `design` the cost at which the descent ended."""
        assert self._best is not None
        highest = self.cost.to_cost(self._best.log_cost + tuning.STATIONARY)
        return self._true_cost(design) <= highest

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
        if self.cost.to_cost(self._best_log_cost) > best_cost + tuning.COARSE_GAP * abs(best_cost):
            return initial_iterates(self.cost, [Point.of(best_design)], centering=tuning.COARSE_GAP)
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
        """The design, with the user's own variables of this task and of no other.

        Unless a formula decides the fractions of a common rate, the design chooses the best itself.
        """
        formulas = self.cost.formulas
        point = formulas.completed(point) if formulas else point._replace(variables={})
        return point.design(self.task.scenario)

    def _residuals_and_slacks(self, point: Point) -> tuple[dict[str, float], dict[str, Array]]:
        P, b, _ = point
        swing = lighting.swing(self.task.scenario, P)
        return linear.report(self.space.constraints, P, swing, b, self.space.offset_unit)

    def _is_feasible(self, point: Point) -> bool:
        residuals, _ = self._residuals_and_slacks(point)
        return max(residuals.values()) <= _MAX_START_VIOLATION

    def _polished_at(self, design: Design) -> tuple[StackEntry, Array]:
        """A polished point at `design`, and the signs that turn its columns into the design's.

        The canonical form may have reordered the streams or flipped their signs. Where a constraint
        can tell that, its multipliers belong to other rows, so the design is polished again.
        """
        assert self._best is not None
        polished, P = self.space.point(self._best.x, self._best.y), design.precoder
        signs = np.where(np.vecdot(polished.precoder.T, P.T) < 0, -1.0, 1.0)
        formulas = self.cost.formulas
        if not (formulas or self.space.subspaces.has_equalities):
            return self._best, signs
        is_in_order = np.abs(signs * polished.precoder - P).max() <= _SAME_PRECODER * abs(P).max()
        if is_in_order and (not formulas or formulas.terms.ignores_signs(design, signs)):
            return self._best, signs
        restart = initial_iterates(self.cost, [Point.of(design)], tuning.COARSE_GAP)
        (end,), _ = self._iterate(restart, tuning.FINE_GAP, prune=False)
        return end, np.ones_like(signs)

    def _prices(self, design: Design) -> dict[str, Array]:
        """The constraints' multipliers in the goal's units, from the polished point's duals."""
        (stack, i), signs = self._polished_at(design)
        model, position = stack.model, i
        formulas, layer = self.cost.formulas, self.cost.formula_layer
        of_formulas: dict[str, Array] = {}
        if formulas and layer:
            point = stack.select([i])
            multipliers = point.multipliers
            if multipliers.size:  # those of the Newton step are the most accurate
                step = self._step_at(point)
                multipliers = np.maximum(step_multipliers(point.model, step), 1e-300)
            terms = self.cost.terms(point.x, point.y)
            smoothed = self.cost.smoothed(terms, point.gap, point.model.shift)
            model, position = self.cost.model(terms, smoothed, multipliers), 0
            derivatives = self.cost.chain_rule.backward(smoothed, terms.inputs, multipliers)
            adjoints = derivatives.of_formulas
            assert smoothed.penalised is not None
            assert adjoints is not None
            slopes = {name: seeds[0, WEIGHT] for name, seeds in adjoints.seeds.items()}
            of_formulas = formulas.prices(layer.log_prices(smoothed.penalised, multipliers), slopes)
        precoder_gradient, by_others = self.space.split(model.lines[position, WEIGHT])
        if model.by_magnitude is not None:  # an entry that is held at zero would add this slope
            is_held = ~self.space.is_free
            added = is_held * model.by_magnitude[position].reshape(is_held.shape)
            precoder_gradient = precoder_gradient - np.clip(precoder_gradient, -added, added)
        offset_gradient = by_others[: len(design.offset)]
        log_prices = self.space.prices(
            stack.x[i], stack.dual[i], design.offset, precoder_gradient, offset_gradient, signs
        )
        slope = abs(self._true_cost(design))  # d(cost) = cost · d(log cost)
        if formulas:
            slope = math.hypot(slope, formulas.scales[0])
        return {name: np.asarray(slope * one) for name, one in (log_prices | of_formulas).items()}
