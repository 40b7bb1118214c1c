"""The swings and offsets that linear constraints allow, with a point well inside them.

Both are in units of a typical offset. Equalities are solved for: the offset is `base + basis y`.
"""

from typing import Any

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.linear import LightConstraints

_ROOMY = 0.02  # a slack at which the first guess will do as the centre
_FLAT, _THIN = 1e-13, 1e-7  # between these depths, a set may or may not be flat
_WIDEST = 1e3  # a swing for which the method's scales no longer hold


class Unsuitable(Exception):
    """The set is empty, unbounded or too thin to be sure of, which the CVXPY driver looks into."""


class Polytope:
    """`matrix @ (swing, y) ≤ limit`, over the emitters that are not `dark`.

    Attributes:
        centre: A point (swing, y) that meets every row with room to spare.
        weights: Of each row in a barrier. A constraint of many rows counts as one of few.
        dark: The emitters that the constraints leave no swing.
    """

    def __init__(self, parts: list[LightConstraints], unit: float, guess: Array) -> None:
        N = self._count = len(guess)
        blocks = [np.concatenate([p.by_swing, p.by_offset], -1).reshape(-1, 2 * N) for p in parts]
        sizes = [len(block) for block in blocks]
        rows = np.concatenate(blocks)
        self._ends, self._scale = np.cumsum(sizes)[:-1], np.abs(rows).max(1)
        self._scale[self._scale == 0] = 1
        self._rows = rows / self._scale[:, None]
        self._limit = np.concatenate([np.ravel(p.limit) for p in parts]) / (self._scale * unit)
        self._equal = np.repeat([p.equality for p in parts], sizes)
        self._tight = np.zeros(len(rows), bool)  # inequalities that can only just be met
        self.dark = np.zeros(N, bool)
        self._reduce(guess)
        while (centre := self._centre(np.zeros(self.basis.shape[1]))) is None:
            if (centre := self._deepest()) is not None:
                break
            self._reduce(guess)
        self.centre = centre
        self.weights = np.repeat([min(1, 2 * N / max(n, 1)) for n in sizes], sizes)[self._open]

    def extent(self) -> float:
        """The mean offset where the swings and offsets add up to the most. It must be finite."""
        cost = -np.concatenate([~self.dark, self.basis.sum(0)])
        if (found := _lowest(cost, self.matrix, self.limit, self._count)).status != 0:
            raise Unsuitable
        return float((self.base + self.basis @ found.x[self._count :]).mean())

    def multipliers(
        self, duals: Array, by_swing: Array, by_offset: Array, off: np.ndarray, surplus: Array
    ) -> list[Array]:
        """Those of each part's rows, per unit of offset, from the `duals` of the open rows.

        The others follow from the cost's slopes, in the offset and in the swing of dark emitters.
        `off` and `surplus` are for `_least`.
        """
        N, found = self._count, np.zeros(len(self._rows))
        found[self._open] = duals
        wanted = np.concatenate([self.dark, np.ones(N, bool)])
        rest = -(np.concatenate([by_swing, by_offset]) + found @ self._rows)[wanted]
        equal, tight = (self._rows[which][:, wanted] for which in (self._equal, self._tight))
        if len(tight):
            from scipy.optimize import nnls

            columns = np.concatenate(
                [tight, equal, -equal, -np.eye(2 * N)[:N][self.dark][:, wanted]]
            )
            parts = np.split(nnls(columns.T, rest)[0], np.cumsum([len(tight), *[len(equal)] * 2]))
            found[self._tight], found[self._equal] = parts[0], parts[1] - parts[2]
        elif len(equal):
            found[self._equal] = np.linalg.lstsq(equal.T, rest)[0]
        return np.split(self._least(found, off, surplus) / self._scale, self._ends)

    def _least(self, multipliers: Array, off: np.ndarray, surplus: Array) -> Array:
        """The least multipliers for the rows that bind only because their emitters are `off`.

        No swing or offset can be negative, so there the multipliers are not unique, and the least
        is what loosening the row gains. Each swing's price may fall by its `surplus`.
        """
        (by_swing, by_offset), least = np.hsplit(self._rows, 2), multipliers.copy()
        elsewhere = self._rows[:, np.tile(~off, 2)].any(1)
        at_zero = self._open & ~elsewhere & (self._limit == 0) & (by_offset <= 0).all(1)
        for row in np.flatnonzero(at_zero):
            used = by_swing[row] > 0
            cut = (surplus[used] / by_swing[row, used]).min(initial=least[row])
            least[row] -= cut
            surplus = surplus - cut * by_swing[row]
        return least

    def _reduce(self, guess: Array) -> None:
        """Solve the equalities, nearest to the offset `guess`, and keep the rows that remain."""
        N, fixed = self._count, self._equal | self._tight
        E, wanted = self._rows[fixed, N:], self._limit[fixed]
        self.base, self.basis = guess, np.eye(N)
        if fixed.any():
            U, singular, Vt = np.linalg.svd(E, full_matrices=len(E) < N)
            rank = int((singular > 1e-10 * singular[0]).sum())
            change = U[:, :rank].T @ (wanted - E @ guess) / singular[:rank] @ Vt[:rank]
            self.base, self.basis = guess + change, Vt[rank:].T
        matrix = np.hstack([self._rows[:, :N] * ~self.dark, self._rows[:, N:] @ self.basis])
        limit = self._limit - self._rows[:, N:] @ self.base
        self._open = ~fixed & (np.abs(matrix).max(1) > 1e-12)
        broken = np.where(fixed, np.abs(limit), -limit)[~self._open]
        if broken.max(initial=0) > 1e-11 * N or self.dark.all():
            raise Unsuitable
        self.matrix, self.limit = matrix[self._open], limit[self._open]

    def _centre(self, y: Array, least: float = _ROOMY) -> Array | None:
        """At this offset, half of the swing that each emitter can have along with the others."""
        N = self._count
        slack, by_swing = self.limit - self.matrix[:, N:] @ y, self.matrix[:, :N]
        if slack.min(initial=1) < least:
            return None
        share = slack / np.maximum(by_swing.sum(1), 1e-100)
        room = np.where(by_swing > 0, share[:, None], np.inf).min(0, initial=np.inf)
        if room[~self.dark].max() > _WIDEST:
            raise Unsuitable
        return np.concatenate([np.where(self.dark, 0, room / 2), y])

    def _deepest(self) -> Array | None:
        """The centre at the offset furthest from every row; or mark the rows that leave no room."""
        N, rows = self._count, len(self.matrix)
        matrix = np.column_stack([self.matrix[:, N:], np.ones(rows)])
        depth = np.eye(matrix.shape[1])[-1]
        found = _lowest(-depth, np.vstack([matrix, depth]), np.append(self.limit, 1), 0)
        if found.status != 0 or not (abs(found.x[-1]) < _FLAT or found.x[-1] > _THIN):
            raise Unsuitable
        if found.x[-1] > _THIN:
            if (centre := self._centre(found.x[:-1], found.x[-1] / 2)) is None:
                raise Unsuitable
            return centre
        pressed = -found.ineqlin.marginals[:rows]
        self._tight[np.flatnonzero(self._open)[pressed > 1e-6 * pressed.max()]] = True
        self.dark = (self._rows[self._tight, :N] > 0).any(0)
        return None


def _lowest(cost: Array, matrix: Array, limit: Array, nonneg: int) -> Any:
    """A linear programme whose first `nonneg` variables are not negative."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    bounds = [(0 if i < nonneg else None, None) for i in range(len(cost))]
    return linprog(cost, matrix, limit, bounds=bounds)
