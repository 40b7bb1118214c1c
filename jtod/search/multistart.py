"""The search over starts, shared by every local method. It stops when they agree."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jtod import limits
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import LocalMethod
from jtod.search import starts

_SAME = 2e-4  # the relative difference within which two descents found the same minimum
_MOST_ROUNDS = 20


class Effort(NamedTuple):
    """By default `first` starts run. Unless they agree, rounds of `batch` more follow.

    Those end after `patience` rounds in a row that find nothing better.
    """

    first: int
    batch: int
    patience: int


def search(method: LocalMethod, effort: Effort, given: Iterable[Point], count: int | None) -> str:
    """Run the `given` starts and our own, `count` in all if that is set; then neighbours."""
    return _Search(method, effort).run(given, count)


class _Search:
    def __init__(self, method: LocalMethod, effort: Effort) -> None:
        self.method, self.effort, self.record = method, effort, method.record
        self.scenario, self.rng = method.task.scenario, np.random.default_rng(self.record.run.seed)
        self.tried: set[bytes] = set()  # the sets of users that a start has served

    def run(self, given: Iterable[Point], count: int | None) -> str:
        s, own = self.scenario, count or self.effort.first
        size = 32 * own * s.emitter_count * s.stream_count
        limits.check_memory(f"starts = {own}", size, "use fewer starts")
        costs = [cost for start in given for cost in self._explore([start])]
        own -= len(costs)
        everyone = np.ones(s.stream_count, bool)
        sets = self._untried(everyone, False, 0 if count else self.effort.first // 2)
        if own > 0:
            points = self._points(starts.initial(s, max(own - len(sets), 1), self.rng), sets)
            costs += list(self._explore(points)[: len(points) - len(sets)])
        # A neighbour continues an earlier descent, which would sidestep a limit on iterations.
        if count != 1 and self.record.run.max_iterations is None:
            self._widen(self._agree(np.array(costs)), count is None)
        return self.method.polish()

    def _widen(self, agreed: bool, fresh: bool) -> None:
        """Try neighbours of the best, other sets of users and, if `fresh`, random starts."""
        s, (_, batch, patience) = self.scenario, self.effort
        idle = patience - (not fresh) if agreed else 0
        for _ in range(_MOST_ROUNDS):
            before, best = self.record.value, self.record.best()
            if best is not None and self.method.task.is_perfect(best):
                return
            served = None if best is None else _served(best)
            # A user who is abandoned might as well have been another.
            doubt = served is not None and not (agreed and served.all())
            sets = self._untried(served, True, batch) if served is not None and doubt else []
            if idle >= patience and not len(sets):
                return
            P = starts.random(s, batch // 2 if fresh or best is None else 0, self.rng)
            if best is not None:
                P = np.concatenate(
                    [P, starts.perturbed(s, best.precoder, batch - len(P), self.rng)]
                )
            self._explore(self._points(P if idle < patience else P[:0], sets))
            better = self.record.value < before - _SAME * abs(self.record.value)
            idle, agreed = 0 if better else idle + 1, agreed and not better

    def _agree(self, costs: Array) -> bool:
        best = self.record.value
        return len(costs) > 1 and bool((costs <= best + _SAME * abs(best)).all() and best < np.inf)

    def _untried(self, served: np.ndarray, swaps: bool, most: int) -> list[np.ndarray]:
        """Sets of users near `served`. A sum has a local optimum for each set that is served."""
        task = self.method.task
        if self.scenario.link == "p2p" or (task.goal.fair and task.objective is None):
            return []
        sets = [one for one in starts.nearby_sets(served, swaps) if one.tobytes() not in self.tried]
        if len(sets) > most and not swaps:
            return []
        self.tried.update(one.tobytes() for one in sets[:most])
        return sets[:most]

    def _points(self, P: Array, sets: list[np.ndarray]) -> list[Point]:
        if sets:
            P = np.concatenate([P, starts.serving(self.scenario, np.array(sets))])
        return [Point(*pair, {}) for pair in zip(*lighting.fill(self.scenario, P), strict=True)]

    def _explore(self, points: list[Point]) -> Array:
        self.record.run.expect(len(points))
        return self.method.explore(points)


def _served(design: Design) -> np.ndarray:
    return design.sinr > 1e-4 * min(design.sinr.max(), 1)
