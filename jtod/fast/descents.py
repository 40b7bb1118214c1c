"""Interior-point descents from a stack of starts at once, and the rules that end each of them.

A start leaves the stack when it has converged, or is pruned when its estimated best result cannot
beat the best so far::

    log cost - tuning.PRUNING_SAFETY · max(gap, remaining decrease) ≥ best log cost

It also leaves when it has become a duplicate of the best point, whose result it then shares. Gaps
are in the log cost, so they are relative to the goal.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from jtod import limits
from jtod.fast import tuning
from jtod.fast.cost import LogCost
from jtod.fast.exceptions import FastPathUnsuitable
from jtod.fast.interior import Iterates, advance
from jtod.fast.newton import NewtonSolver
from jtod.inputs.checks import Array
from jtod.model.metrics import mse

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
    def gap(self) -> float:
        """The point's duality gap."""
        return self.stack.gap[self.position]

    @property
    def is_feasible(self) -> bool:
        """Whether the point meets the curved constraints."""
        return self.stack.is_feasible[self.position]


class Descents(ABC):
    """Iterates stacks of points on one log cost, and keeps the best point of them all.

    Args:
        cost: The log cost.
        max_iterations: The limit for each descent, or None for the default.
    """

    def __init__(self, cost: LogCost, max_iterations: int | None) -> None:
        self.cost = cost
        self.task = cost.task
        self.space = cost.space

        self._newton = NewtonSolver(self.space, cost.columns, cost.row_count)
        entries = max(self._newton.entries_per_start, cost.entries_per_start)
        limits.check_memory(
            "the Newton step", _BYTES_PER_ENTRY * entries, "use fewer streams or samples"
        )
        self._stack_size = max(1, _MAX_STACK_ENTRIES // entries)
        self._max_iterations = max_iterations or tuning.MAX_ITERATIONS

        # At this log cost the MSE is zero but for rounding, so the search is over.
        is_mse = not (self.task.goal.maximized or cost.formulas)
        self._perfect_log_cost = math.log(mse.perfect(cost.scenario)) if is_mse else -math.inf
        # The best iterate so far, and the iterations that it took.
        self._best: StackEntry | None = None
        self._best_log_cost = math.inf
        self._best_iteration = 0

    @abstractmethod
    def _offer(self, entry: StackEntry) -> None:
        """Take note of the point of a stack with the lowest cost, after each iteration."""

    def _iterate(
        self, iterates: Iterates, final_gap: float, first_iteration: int = 0, prune: bool = True
    ) -> tuple[list[StackEntry], bool]:
        """Iterate until each point has reached `final_gap` or, with `prune`, cannot be the best.

        The iterations are counted from `first_iteration`, for a descent that is being continued.

        Returns:
            The last iterate of each start, and whether all ended within the iteration limit.
        """
        ends: dict[int, StackEntry] = {}
        start_count = len(iterates.x)
        start_numbers = list(range(start_count))  # of the points that are still in the stack
        iteration, is_decided = first_iteration, False
        while True:
            log_cost = iterates.log_cost
            if not math.isfinite(log_cost.sum()):
                raise FastPathUnsuitable
            lowest = int(log_cost.argmin())
            self._record(StackEntry(iterates, lowest), iteration)

            elapsed = iteration - first_iteration
            continues = self._continues(iterates, final_gap, elapsed, prune)
            if prune:
                for i, best in self._duplicates(iterates, continues):
                    continues[i] = False
                    ends[start_numbers[i]] = best
            is_late = self.cost.formulas and elapsed > tuning.STUCK_ITERATIONS
            if is_late and (iterates.gap[continues] > tuning.COARSE_GAP).any():
                raise FastPathUnsuitable
            kept = continues.nonzero()[0].tolist()
            # While others are iterated, taking the best point to the fine gap costs almost nothing.
            is_best = log_cost[lowest] <= self._best_log_cost
            if prune and kept and is_best and iterates.gap[lowest] > tuning.FINE_GAP:
                kept = sorted({*kept, lowest})

            if len(kept) < len(start_numbers):
                for i in set(range(len(start_numbers))).difference(kept):
                    ends.setdefault(start_numbers[i], StackEntry(iterates, i))
                if not kept:
                    return [ends[number] for number in range(start_count)], True
                iterates = iterates.select(kept)
                start_numbers = [start_numbers[i] for i in kept]
                is_decided = prune and self._has_majority(ends, start_count)
            if is_decided or iteration >= self._max_iterations:
                ends |= {number: StackEntry(iterates, i) for i, number in enumerate(start_numbers)}
                return [ends[number] for number in range(start_count)], is_decided

            try:
                iterates = advance(self.cost, self._newton, iterates)
            except np.linalg.LinAlgError:
                raise FastPathUnsuitable from None
            iteration += 1

    def _continues(
        self, iterates: Iterates, final_gap: float, elapsed: int, prune: bool
    ) -> np.ndarray:
        """Whether each point needs another iteration after `elapsed` of them, (starts,)."""
        log_cost = iterates.log_cost
        continues = (iterates.gap > final_gap) & (log_cost > self._perfect_log_cost)
        if prune and elapsed > tuning.ITERATIONS_BEFORE_PRUNING:
            decrease_left = np.maximum(iterates.gap, iterates.remaining_decrease)
            continues &= log_cost - tuning.PRUNING_SAFETY * decrease_left < self._best_log_cost
        if elapsed > tuning.SLOW_ITERATIONS:
            continues &= iterates.gap > tuning.SLOW_GAP * elapsed / tuning.SLOW_ITERATIONS
        return continues

    def _duplicates(self, iterates: Iterates, among: np.ndarray) -> list[tuple[int, StackEntry]]:
        """The points `among` these that are about to reach the best point, each with that point."""
        best = self._best
        if best is None or best.gap > tuning.COARSE_GAP:
            return []
        excess, gap = iterates.log_cost - self._best_log_cost, iterates.gap
        is_near = among & (gap < tuning.DUPLICATE_GAP) & (excess > 0) & (excess < 2 * gap)
        if not is_near.any():
            return []
        (near,) = is_near.nonzero()
        distances = self.space.distances(iterates.x[near], best.x)
        return [(i, best) for i in near[distances < tuning.DUPLICATE_DISTANCE].tolist()]

    def _has_majority(self, ends: dict[int, StackEntry], start_count: int) -> bool:
        """Whether most of a stack's starts have ended at the best point, which needs no polishing.

        The others are then unlikely to find a better one, and slow starts would hold up the search.
        """
        needed = tuning.MAJORITY * start_count
        if len(ends) < needed or self._best is None or self._best.gap > tuning.FINE_GAP:
            return False
        highest = self._best_log_cost + 2 * tuning.COARSE_GAP
        return sum(end.log_cost < highest for end in ends.values()) >= needed

    def _record(self, entry: StackEntry, iteration: int) -> None:
        if entry.log_cost <= self._best_log_cost:
            self._best, self._best_log_cost = entry, entry.log_cost
            self._best_iteration = iteration
        self._offer(entry)
