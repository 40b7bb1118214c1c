"""The robust search in NumPy, which leaves the SDP only the last steps."""

import math
from collections.abc import Sequence

import numpy as np

from jtod.fast.interior import Iterate, begin
from jtod.fast.path import FastPath
from jtod.fast.smoothed import SmoothedCost
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import BestSoFar, LocalMethod

# The smoothing of each stage, and how many points may enter it.
_STAGES = ((0.1, 12), (0.01, 4), (1e-3, 1))
_STAGE_ITERATIONS = 80


class FastRobust(FastPath):
    """Interior-point steps on the smoothed worst case. `exact` polishes and checks the best."""

    cost: SmoothedCost

    def __init__(
        self, cost: SmoothedCost, best_so_far: BestSoFar, exact: LocalMethod | None
    ) -> None:
        super().__init__(cost, best_so_far)
        self._exact, self._leaders = exact, np.full(len(_STAGES), np.inf)
        self.wave, self.limit = min(self.wave, _STAGES[0][1]), min(self.limit, _STAGE_ITERATIONS)

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        return self._exact.polish() if self._exact else "stalled"

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints, with their slacks and prices."""
        return self._exact.report(design) if self._exact else design

    def descend(self, starts: Sequence[Point], blend: float) -> list[float]:
        """Descend with less and less smoothing, keeping only the points that may yet win."""
        for stage, (smoothing, places) in enumerate(_STAGES):
            self.cost.smoothing, tolerance = smoothing, smoothing / 30
            now = begin(self.cost, starts[:places], 0.3 * smoothing if stage else blend)
            ends = self.race(now, tolerance, prune=False)[0]
            levels = np.array([stack.level[i] for stack, i in ends])
            self._leaders[stage] = min(self._leaders[stage], levels.min())
            behind = levels - self._leaders[stage]
            if not stage:  # those that may yet win count as agreeing
                apart = np.where(behind < smoothing / 4, 0, behind)
            # Of those that agree, one will do.
            order = behind.argsort()
            distinct = np.diff(behind[order], prepend=-np.inf) > tolerance / 10
            close = [ends[i] for i in order[distinct & (behind[order] <= smoothing / 4)]]
            starts = [self.space.point(stack.x[i], stack.y[i]) for stack, i in close]
            if starts:
                self.offer(starts[0])
            if not starts or self.limit < _STAGE_ITERATIONS:
                break
        return list(
            self.task.goal.sign * math.log(max(abs(self.best_so_far.value), 1e-300)) + apart
        )

    def note(self, now: Iterate, i: int, age: int) -> None:
        """A smoothed value is no design's true one, so it is not offered."""
        if self.best_so_far.best() is None:
            self.offer(self.space.point(now.x[i], now.y[i]))
        self.best_so_far.run.tick()
