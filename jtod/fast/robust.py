"""The fast path under channel uncertainty: continuation in the smoothing of the worst case.

Each stage minimises the cost of `smoothed` with less smoothing δ, from the best results of the
stage before. The CVXPY driver's exact SDP steps then polish and check the best design.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtod.fast.interior import initial_iterates
from jtod.fast.path import FastPath, StackEntry
from jtod.fast.smoothed import SmoothedLogCost
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import BestSoFar, LocalMethod


class _Stage(NamedTuple):
    smoothing: float
    max_starts: int


# Less smoothing makes a descent slower but ranks the points better, so fewer enter each stage.
_STAGES = (
    _Stage(smoothing=0.1, max_starts=12),
    _Stage(smoothing=0.01, max_starts=4),
    _Stage(smoothing=1e-3, max_starts=1),
)
_MAX_STAGE_ITERATIONS = 80  # a stage need not converge, since the next or the SDP continues it

# A stage's cost is in error by up to about 2δ, so its tolerances are proportional to δ.
_SMOOTHING_PER_GAP = 30  # the final gap is δ / 30, which adds little to that error
_SMOOTHING_PER_MARGIN = 4  # a point within δ / 4 of the best may be the better one unsmoothed
_CENTERING_PER_SMOOTHING = 0.3  # a warm start moves 0.3 δ inwards, since the minimum moves by O(δ)
_GAP_PER_DUPLICATE = 10  # log costs within a tenth of the final gap are taken for one minimum


class FastRobust(FastPath):
    """The interior-point method on the smoothed worst case.

    Args:
        cost: The smoothed log cost.
        best_so_far: It is offered only true worst-case costs, never smoothed ones.
        exact_method: The method that polishes and checks the best design. None leaves the design
            unpolished and unchecked, for use as a start.
    """

    cost: SmoothedLogCost

    def __init__(
        self, cost: SmoothedLogCost, best_so_far: BestSoFar, exact_method: LocalMethod | None
    ) -> None:
        super().__init__(cost, best_so_far)
        self._exact_method = exact_method
        self._stage_best = np.full(len(_STAGES), np.inf)  # each stage's lowest log cost so far
        self._stack_size = min(self._stack_size, _STAGES[0].max_starts)
        self._max_iterations = min(self._max_iterations, _MAX_STAGE_ITERATIONS)

    def polish(self) -> str:
        """Continue the best design by the exact method. Without one, it is unchecked: "stalled"."""
        return self._exact_method.polish() if self._exact_method else "stalled"

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints, with their slacks and prices."""
        return self._exact_method.report(design) if self._exact_method else design

    def _descend(self, starts: Sequence[Point], centering: float) -> list[float]:
        """Run the stages, and return an estimate of the log cost that each start would reach.

        That is the best true log cost, plus the start's excess over the best in the first stage.
        A start that was close enough to be a candidate counts as having reached the best.
        """
        first_excess, candidates = self._run_stage(0, starts, centering)
        # Further stages would take a start past a low iteration limit of the user's.
        if self._max_iterations == _MAX_STAGE_ITERATIONS:
            for number, stage in enumerate(_STAGES[1:], 1):
                if not candidates:
                    break
                centering = _CENTERING_PER_SMOOTHING * stage.smoothing
                _, candidates = self._run_stage(number, candidates, centering)
        margin = _STAGES[0].smoothing / _SMOOTHING_PER_MARGIN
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
        smoothing, max_starts = _STAGES[number]
        self.cost.smoothing = smoothing
        final_gap = smoothing / _SMOOTHING_PER_GAP
        iterates = initial_iterates(self.cost, starts[:max_starts], centering)
        ends, _ = self._iterate(iterates, final_gap, prune=False)
        log_costs = np.array([end.log_cost for end in ends])
        self._stage_best[number] = min(self._stage_best[number], log_costs.min())
        excess = log_costs - self._stage_best[number]

        order = excess.argsort()
        is_distinct = np.diff(excess[order], prepend=-np.inf) > final_gap / _GAP_PER_DUPLICATE
        is_near = excess[order] <= smoothing / _SMOOTHING_PER_MARGIN
        candidates = [self.space.point(ends[i].x, ends[i].y) for i in order[is_distinct & is_near]]
        if candidates:
            self._offer_point(candidates[0])
        return excess, candidates

    def _record(self, entry: StackEntry, iteration: int) -> None:
        """Offer only the first iterate, so that a run that is stopped early has a design.

        Each offer needs the true worst case, which is too slow to compute in every iteration.
        """
        if self.best_so_far.best() is None:
            self._offer_point(self.space.point(entry.x, entry.y))
        self.best_so_far.run.tick()
