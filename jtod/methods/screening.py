"""Ends a descent early, once its result is known or cannot matter.

Most starts lead to an optimum that an earlier start has found, or to one far behind the best. So a
descent ends in two cases:

1. It joins the path of an earlier one. It then counts as having reached that path's optimum.
2. At its present pace it stays well behind the best so far, and the user has no variables.
"""

from typing import NamedTuple

import numpy as np

from jtod.formulas.scoring import Evaluation
from jtod.formulas.terms import Terms
from jtod.inputs.checks import Array
from jtod.methods import tuning
from jtod.model.design import Design
from jtod.run import BestSoFar


class _Iterate(NamedTuple):
    """A point of an earlier descent, and the optimum that it led to."""

    design: Design
    optimum: Evaluation


class Screening:
    """Follows the descents of one search. Call `ends` after each step, and then `finish`."""

    def __init__(self, terms: Terms, best_so_far: BestSoFar) -> None:
        self._terms = terms
        self._best_so_far = best_so_far
        self._known: list[_Iterate] = []
        self._precoders = np.empty((0, *terms.x.precoder.shape))  # those of `_known`
        self._path: list[Evaluation] = []
        self._joined: Evaluation | None = None  # the optimum of the path that this one has joined
        self._is_behind = False

    def ends(self, current: Evaluation) -> bool:
        """Whether the descent can end at `current`."""
        self._path.append(current)
        self._joined = self._optimum_ahead(current)
        self._is_behind = self._stays_behind()
        return self._joined is not None or self._is_behind

    def finish(self, last: Evaluation, has_converged: bool) -> Evaluation:
        """Note where the descent ended, and return the point that it counts as having reached."""
        end = self._joined or last
        is_optimum = self._joined or (has_converged and last.feasible and not self._is_behind)
        if is_optimum:
            designs = [point.design for point in (*self._path, last)]
            self._known += [_Iterate(design, end) for design in designs]
            self._precoders = np.concatenate([self._precoders, [one.precoder for one in designs]])
        self._path, self._joined, self._is_behind = [], None, False
        return end

    def _stays_behind(self) -> bool:
        # The user's own variables can take many steps to settle, so the pace then says too little.
        if len(self._path) < tuning.LEAST_STEPS or self._terms.own:
            return False
        previous, current = self._path[-2:]
        decrease = previous.cost - current.cost
        if not (previous.feasible and current.feasible and decrease > 0):
            return False
        best = self._best_so_far.value
        return current.cost - tuning.SCREENING_HORIZON * decrease > best + tuning.FAR_BEHIND * abs(
            best
        )

    def _optimum_ahead(self, current: Evaluation) -> Evaluation | None:
        """The optimum of the nearest path that `current` has joined, up to its columns' signs."""
        design = current.design
        signs = np.where((self._precoders * design.precoder).sum(1, keepdims=True) < 0, -1, 1)
        distances = _column_distances(signs * self._precoders, design.precoder)
        near = np.flatnonzero(distances < tuning.JOINED)
        for i in near[np.argsort(distances[near])]:
            known, optimum = self._known[i]
            if current.feasible and current.cost < optimum.cost:
                continue
            if _has_near_offset_and_variables(design, known) and all(
                self._terms.ignores_signs(one, signs[i]) for one in (design, optimum.design)
            ):
                return optimum
        return None


def _column_distances(precoders: Array, P: Array) -> Array:
    """For each of a stack of precoders, the largest relative distance of a column from P's."""
    lengths = np.maximum(np.linalg.norm(precoders, axis=1), np.linalg.norm(P, axis=0))
    lengths = np.maximum(lengths, tuning.NEGLIGIBLE_COLUMN * lengths.max(1, keepdims=True))
    return (np.linalg.norm(precoders - P, axis=1) / np.where(lengths > 0, lengths, 1)).max(1)


def _has_near_offset_and_variables(first: Design, second: Design) -> bool:
    pairs = [(value, second.variables[name]) for name, value in first.variables.items()]
    norm = np.linalg.norm
    return all(
        norm(a - b) <= tuning.JOINED * max(norm(a), norm(b))
        for a, b in [(first.offset, second.offset), *pairs]
    )
