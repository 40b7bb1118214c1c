"""The search over starts, shared by every local method. It stops when they agree."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from jtod import limits
from jtod.errors import InfeasibleError
from jtod.inputs.checks import Array
from jtod.methods.baselines import zero_forcing
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import LocalMethod
from jtod.search import starts

# Relative differences: a gain worth another round, the same optimum roughly found, and a rival.
_BETTER, _SAME, _RIVAL = 2e-4, 6e-4, 0.02
_MOST_ROUNDS = 20
_CHEAP = 2000
_GUESS_SHARE = 0.5  # of the time left: the rest is for making a guess feasible and improving it


class Effort(NamedTuple):
    """By default `first` starts run, and then rounds of `batch` more.

    The search ends once `quorum` independent starts have found the best value, or after `patience`
    rounds in a row that find nothing better: twice as many, while no two have found it.
    """

    first: int
    batch: int
    quorum: int
    patience: int

    def at(self, size: float) -> "Effort":
        """Less of it where each start is dear. `size` is K² N, or what costs as much."""
        share = min(1, (_CHEAP / size) ** 0.25)
        first, batch, quorum = (max(2, round(share * count)) for count in self[:3])
        return Effort(first, batch, quorum, min(self.patience, max(1, int(share * self.patience))))


class Search:
    """Feeds one local method its starts."""

    def __init__(self, method: LocalMethod, effort: Effort) -> None:
        self.method, self.effort, self.best_so_far = method, effort, method.best_so_far
        self.scenario, self.rng = (
            method.task.scenario,
            np.random.default_rng(self.best_so_far.run.seed),
        )
        self._votes: list[float] = []  # the costs that independent starts reached
        self._best_set = np.inf  # the lowest cost from a start that left users out
        self._tried: set[bytes] = set()  # the sets of users that a start has served

    def run(self, given: list[Point], guesses: Iterable[Point], count: int | None) -> str:
        """Run the `given` starts, the `guesses` and our own, `count` in all; then neighbours."""
        s, own = self.scenario, count or self.effort.first
        size = 32 * own * s.emitter_count * s.stream_count
        limits.check_memory(f"starts = {own}", size, "use fewer starts")
        if count is not None:
            self.effort = self.effort._replace(batch=(count + 1) // 2)
        if given:
            self.best_so_far.run.expect(len(given))
            self.method.explore(given, given=True)
        with self.best_so_far.run.share_of_time(_GUESS_SHARE):
            guessed = list(guesses)
        P = starts.initial(s, max(own - len(given) - len(guessed), 0), self.rng)
        some = s.stream_count if s.stream_count <= own // 2 + 1 else own // 3 + 1
        sets = self._untried(starts.without_one(s), 0 if count else some)
        self._round(P, [], sets, guessed)
        # A neighbour continues an earlier descent, which would sidestep a limit on iterations.
        if count != 1 and self.best_so_far.run.max_iterations is None:
            self._widen(fresh=count is None)
            self._match_closed_forms()
        return self.method.polish()

    def _match_closed_forms(self) -> None:
        """Continue from any design that a formula gives, if it is feasible and beats the best."""
        s, accepts = self.scenario, self.method.accepts
        if (best := self.best_so_far.best()) is None:
            return
        matrices = []
        if starts.has_unequal_streams(s):
            matrices.append((starts.best_order(best), best.offset))
        if self.method.task.changes_constraints:  # such as to zero forcing
            with suppress(InfeasibleError):
                plain = zero_forcing(s)
                matrices.append((plain.precoder, plain.offset))
        for P, b in matrices:
            other = Point(P, b, best.variables).design(s)
            if accepts(best, other) and not accepts(other, best):
                self.best_so_far.run.expect(1)
                self.method.explore([Point.of(other)], given=True)

    def _widen(self, fresh: bool) -> None:
        """Try neighbours of the best, other sets of users and, if `fresh`, more random starts.

        Starts can agree on the wrong roles for the streams, so exchanges are tried even then.
        """
        s, (_, batch, quorum, patience), idle = self.scenario, self.effort, 0
        exchanges: Iterator[Array] = iter(())
        for _ in range(_MOST_ROUNDS):
            before, best = self.best_so_far.value, self.best_so_far.best()
            if best is not None and self.method.task.is_perfect(best):
                return
            if best is not None and not idle:  # the best is new
                exchanges = starts.exchanges(best)
            exchanged = list(islice(exchanges, 2 * batch if idle < patience else 0))
            votes = sum(cost <= before + _SAME * abs(before) < np.inf for cost in self._votes)
            agreed = votes >= max(quorum, len(self._votes) / 4)
            tired = idle >= patience * (2 if votes < 2 and fresh else 1)
            size, sets = 0 if agreed or tired else batch, []
            # A user who is abandoned, or nearly worth abandoning, might as well be another.
            rival = self._best_set < before + _RIVAL * abs(before)
            if best is not None and patience and (rival or not agreed or not _served(best).all()):
                sets = self._untried(starts.nearby_sets(_served(best)), 2 * batch)
            if not size and not sets and not exchanged:
                return
            near = 0 if best is None else size - size // 2 * fresh
            P = starts.random(s, size - near, self.rng)
            moved = starts.perturbed(s, best.precoder, near, self.rng) if best else P[:0]
            self._round(P, [*moved, *exchanged], sets, [])
            idle = (
                0
                if self.best_so_far.value < before - _BETTER * abs(self.best_so_far.value)
                else idle + 1
            )

    def _untried(self, sets: Iterable[np.ndarray], most: int) -> list[np.ndarray]:
        """The first new sets of users. A sum has a local optimum for each set that is served."""
        task = self.method.task
        if self.scenario.link == "p2p" or (task.goal.fair and task.objective is None):
            return []
        new = list(islice((one for one in sets if one.tobytes() not in self._tried), most))
        self._tried.update(one.tobytes() for one in new)
        return new

    def _round(self, P: Array, near: list[Array], sets: list, guesses: list[Point]) -> None:
        """Only the precoders `P` are independent, so only they vote."""
        s = self.scenario
        stack = np.array([*P, *near, *(starts.serving(s, np.array(sets)) if sets else [])])
        pairs = zip(*lighting.scale_to_power(s, stack), strict=True) if len(stack) else ()
        if points := guesses + [Point(*pair, {}) for pair in pairs]:
            self.best_so_far.run.expect(len(points))
            costs = self.method.explore(points)
            self._votes += list(costs[len(guesses) :][: len(P)])
            self._best_set = costs[len(points) - len(sets) :].min(initial=self._best_set)


def _served(design: Design) -> np.ndarray:
    return design.sinr > 1e-4 * min(design.sinr.max(), 1)
