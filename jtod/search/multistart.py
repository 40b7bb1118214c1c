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
    """By default `first` starts run, and then rounds of `batch` more.

    The search ends once `quorum` independent starts have found the best value, or after `patience`
    rounds in a row that find nothing better.
    """

    first: int
    batch: int
    quorum: int
    patience: int


class Search:
    """Feeds one local method its starts."""

    def __init__(self, method: LocalMethod, effort: Effort) -> None:
        self.method, self.effort, self.record = method, effort, method.record
        self.scenario, self.rng = method.task.scenario, np.random.default_rng(self.record.run.seed)
        self._votes: list[float] = []  # the costs that independent starts reached
        self._tried: set[bytes] = set()  # the sets of users that a start has served

    def run(self, given: Iterable[Point], count: int | None) -> str:
        """Run the `given` starts and our own, `count` in all if that is set; then neighbours."""
        s, own = self.scenario, count or self.effort.first
        size = 32 * own * s.emitter_count * s.stream_count
        limits.check_memory(f"starts = {own}", size, "use fewer starts")
        if count is not None:
            self.effort = self.effort._replace(batch=(count + 1) // 2)
        for start in given:
            self._explore([start])
            own -= 1
        if own > 0:
            few = count is None and s.stream_count <= own // 2
            sets = self._untried(np.ones(s.stream_count, bool), False) if few else []
            self._round(starts.initial(s, own, self.rng), sets=sets)
        # A neighbour continues an earlier descent, which would sidestep a limit on iterations.
        if count != 1 and self.record.run.max_iterations is None:
            self._widen(fresh=count is None)
        return self.method.polish()

    def _widen(self, fresh: bool) -> None:
        """Try neighbours of the best, other sets of users and, if `fresh`, more random starts."""
        s, (_, batch, quorum, patience), idle = self.scenario, self.effort, 0
        for _ in range(_MOST_ROUNDS):
            before, best = self.record.value, self.record.best()
            if best is not None and self.method.task.is_perfect(best):
                return
            votes = sum(cost <= before + _SAME * abs(before) < np.inf for cost in self._votes)
            agreed = votes >= max(quorum, len(self._votes) / 4)
            size = 0 if agreed or idle >= patience else batch
            sets = []
            # A user who is abandoned might as well have been another.
            if best is not None and patience and not (agreed and _served(best).all()):
                sets = self._untried(_served(best), True)
            if not size and not sets:
                return
            new = size if best is None else size // 2 * fresh
            near = (
                None if best is None else starts.perturbed(s, best.precoder, size - new, self.rng)
            )
            self._round(starts.random(s, new, self.rng), near, sets)
            idle = 0 if self.record.value < before - _SAME * abs(self.record.value) else idle + 1

    def _untried(self, served: np.ndarray, swaps: bool) -> list[np.ndarray]:
        """Sets of users near `served`. A sum has a local optimum for each set that is served."""
        task = self.method.task
        if self.scenario.link == "p2p" or (task.goal.fair and task.objective is None):
            return []
        sets = [
            one for one in starts.nearby_sets(served, swaps) if one.tobytes() not in self._tried
        ]
        sets = sets[: 2 * self.effort.batch]
        self._tried.update(one.tobytes() for one in sets)
        return sets

    def _round(self, P: Array, near: Array | None = None, sets: list | None = None) -> None:
        """Explore the independent precoders `P`, those `near` the best, and one for each set."""
        s = self.scenario
        more = [starts.serving(s, np.array(sets))] if sets else []
        stack = np.concatenate([P, P[:0] if near is None else near, *more])
        points = [Point(*pair, {}) for pair in zip(*lighting.fill(s, stack), strict=True)]
        self._votes += list(self._explore(points)[: len(P)])

    def _explore(self, points: list[Point]) -> Array:
        self.record.run.expect(len(points))
        return self.method.explore(points)


def _served(design: Design) -> np.ndarray:
    return design.sinr > 1e-4 * min(design.sinr.max(), 1)
