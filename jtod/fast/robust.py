"""The fast path under channel uncertainty: continuation in the smoothing of the worst case.

Each stage minimises the cost of `smoothed` with less smoothing δ, from the best results of the
stage before. The first stages rank many starts with the convex model. Newton's method with the
exact Hessian, from `robust_hessian`, then takes the best to a minimum.

That design is checked by the CVXPY driver's exact SDP, which continues it if it can be improved.
One large SDP takes several times as long as the whole search, so it is left out where the last
Newton step has shown the design to be stationary.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from jtod import limits
from jtod.fast import tuning
from jtod.fast.descents import StackEntry
from jtod.fast.interior import Iterates, advance, initial_iterates
from jtod.fast.path import FastPath
from jtod.fast.robust_hessian import ExactNewtonSolver, allows_exact_hessian, log_cost_hessian
from jtod.fast.smoothed import SmoothedLogCost
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import BestSoFar, LocalMethod

_SAME_COST = 1e-5  # relative: the most that the last smoothing leaves between two results


class FastRobust(FastPath):
    """The interior-point method on the smoothed worst case.

    Args:
        cost: The smoothed log cost.
        best_so_far: It is offered only true worst-case costs, never smoothed ones.
        make_exact_method: Gives the method that polishes and checks the best design. None leaves
            the design unpolished and unchecked, for use as a start.

    Raises:
        InputError: If the SDP is too large, and Newton's method cannot take its place.
    """

    cost: SmoothedLogCost

    def __init__(
        self,
        cost: SmoothedLogCost,
        best_so_far: BestSoFar,
        make_exact_method: Callable[[], LocalMethod] | None,
    ) -> None:
        super().__init__(cost, best_so_far)
        self._stage_best = np.full(
            len(tuning.STAGES), np.inf
        )  # each stage's lowest log cost so far
        self._stack_size = min(self._stack_size, tuning.STAGES[0].max_starts)
        self._max_iterations = min(self._max_iterations, tuning.MAX_STAGE_ITERATIONS)
        # Further stages would take a start past a low iteration limit of the user's.
        self._has_later_stages = self._max_iterations == tuning.MAX_STAGE_ITERATIONS
        self._has_exact_stages = self._has_later_stages and allows_exact_hessian(self.space)
        self._is_checked = False  # whether Newton's method has checked the best design
        self._is_warm_start = make_exact_method is None
        try:
            self._exact_method = make_exact_method() if make_exact_method else None
        except limits.TooLarge:
            if not self._has_exact_stages:
                raise
            self._exact_method = None

    def polish(self) -> str:
        """Continue and check the best design. If nothing can check it, it is left "stalled"."""
        if self._is_warm_start:
            return "stalled"
        best = self.best_so_far.best()
        if self._has_exact_stages and best is not None:
            end = self._run_exact_stages(self._with_positive_gains(best), tuning.POLISHING_STAGES)
            is_sdp_slow = best.precoder.size > tuning.MAX_ENTRIES_ALWAYS_SDP
            if is_sdp_slow and end is not None and self._is_best(end):
                self._best = end  # the prices come from its duals
                self._is_checked = True
                self._offer_with_exact_zeros(end)
                return "converged"
        return self._exact_method.polish() if self._exact_method else "stalled"

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints, with their slacks and prices."""
        if self._exact_method and not self._is_checked:
            return self._exact_method.report(design)
        return design if self._is_warm_start else super().report(design)

    def _is_best(self, entry: StackEntry) -> bool:
        """Whether a point's true cost equals the best so far."""
        best_cost = self.best_so_far.value
        cost = self.task.cost(self._design(entry.x, entry.y))
        return cost <= best_cost + _SAME_COST * abs(best_cost)

    def _descend(self, starts: Sequence[Point], centering: float) -> list[float]:
        """Run the stages, and return an estimate of the log cost that each start would reach.

        That is the best true log cost, plus the start's excess over the best in the first stage.
        A start that was close enough to be a candidate counts as having reached the best.
        """
        first_excess, candidates = self._run_stage(0, starts, centering)
        if candidates and self._has_later_stages:
            candidates = self._run_later_stage(1, candidates)
            if candidates and self._has_exact_stages:
                self._run_exact_stages(candidates[0], tuning.SEARCH_STAGES)
            elif candidates:
                self._run_later_stage(2, candidates)
        margin = tuning.STAGES[0].smoothing / tuning.SMOOTHING_PER_MARGIN
        best_log_cost = self.task.goal.sign * math.log(max(abs(self.best_so_far.value), 1e-300))
        return list(best_log_cost + np.where(first_excess < margin, 0, first_excess))

    def _run_stage(
        self, number: int, starts: Sequence[Point], centering: float
    ) -> tuple[Array, list[Point]]:
        """Descend at the smoothing of one stage, and offer the best candidate.

        Returns:
            How far each start's log cost ended above this stage's best so far; and the candidates
            for the next stage, which are the distinct results near that best, in order of cost.
        """
        smoothing, max_starts = tuning.STAGES[number]
        self.cost.smoothing = smoothing
        final_gap = smoothing / tuning.SMOOTHING_PER_GAP
        iterates = initial_iterates(self.cost, starts[:max_starts], centering)
        ends, _ = self._iterate(iterates, final_gap, prune=False)
        log_costs = np.array([end.log_cost for end in ends])
        self._stage_best[number] = min(self._stage_best[number], log_costs.min())
        excess = log_costs - self._stage_best[number]

        order = excess.argsort()
        is_distinct = np.diff(excess[order], prepend=-np.inf) > final_gap / tuning.GAP_PER_DUPLICATE
        is_near = excess[order] <= smoothing / tuning.SMOOTHING_PER_MARGIN
        candidates = [self.space.point(ends[i].x, ends[i].y) for i in order[is_distinct & is_near]]
        if candidates:
            self._offer_point(candidates[0])
        return excess, candidates

    def _with_positive_gains(self, design: Design) -> Point:
        """`design` with the signs that it is reported with, so that one SDP is enough.

        The check would be repeated after a change of sign. Only equalities on P can forbid one.
        """
        signs = np.where(design.equalizer.diagonal() < 0, -1, 1)
        return Point(design.precoder * signs, design.offset, {})

    def _run_later_stage(self, number: int, starts: Sequence[Point]) -> list[Point]:
        """`_run_stage` from the results of the stage before. Returns the candidates."""
        centering = tuning.CENTERING_PER_SMOOTHING * tuning.STAGES[number].smoothing
        return self._run_stage(number, starts, centering)[1]

    def _run_exact_stages(
        self, start: Point, stages: Sequence[tuning.ExactStage]
    ) -> StackEntry | None:
        """Descend from `start` with the exact Hessian, and offer the end of each stage.

        Returns:
            The last iterate if it is stationary at the last stage's gap, and otherwise None.
        """
        newton = ExactNewtonSolver(self.space)
        centering = tuning.CENTERING_PER_SMOOTHING * stages[0].smoothing
        iterates = initial_iterates(self.cost, [start], centering)
        # After a numerical failure the best design so far stands, and the SDP continues it.
        with suppress(np.linalg.LinAlgError):
            for stage in stages:
                iterates = self._run_exact_stage(newton, iterates, stage)
                self._offer_point(self.space.point(iterates.x[0], iterates.y[0]))
            if newton.found_stationary and iterates.gap[0] <= stages[-1].gap:
                return StackEntry(iterates, 0)
        return None

    def _run_exact_stage(
        self, newton: ExactNewtonSolver, iterates: Iterates, stage: tuning.ExactStage
    ) -> Iterates:
        """Descend from one iterate. Its duals carry over from the stage before."""
        cost = self.cost
        cost.smoothing = stage.smoothing
        tolerance = stage.smoothing / tuning.SMOOTHING_PER_TOLERANCE
        terms = cost.terms(iterates.x, iterates.y)
        model = cost.model(terms, cost.smoothed(terms, iterates.gap), None)
        iterates = iterates._replace(model=model)
        for _ in range(tuning.MAX_EXACT_ITERATIONS):
            gap = np.maximum(iterates.gap, stage.gap)
            newton.hessian = log_cost_hessian(cost, cost.terms(iterates.x, iterates.y))
            iterates = advance(cost, newton, iterates._replace(gap=gap))
            if not np.isfinite(iterates.log_cost).all():
                raise np.linalg.LinAlgError
            self.best_so_far.run.tick()
            if gap[0] == stage.gap and iterates.remaining_decrease[0] < tolerance:
                break
        return iterates

    def _offer(self, entry: StackEntry) -> None:
        """Offer only the first iterate, so that a run that is stopped early has a design.

        Each offer needs the true worst case, which is too slow to compute in every iteration.
        """
        if self.best_so_far.best() is None:
            self._offer_point(self.space.point(entry.x, entry.y))
        self.best_so_far.run.tick()
