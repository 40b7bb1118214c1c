"""The polytope of swings and offsets that linear constraints allow, with an interior point.

The swing u and the offset b are in units of a typical offset. Each constraint is::

    a_u · u + a_b · b ≤ limit,  with a_u ≥ 0        or        a_b · b = limit

An interior-point method needs a set with an interior, so the constraints are presolved:

1. The equalities are eliminated by the null-space method: b = base + basis y.
2. If the inequalities leave too little slack at y = 0, a linear programme finds the y with the
   largest least slack.
3. If that slack is zero, the programme's duals show the inequalities that can only hold with
   equality. These *implicit equalities* force the swings in them to zero. They join the equalities,
   and the steps are repeated (facial reduction).

What remains is A (u, y) ≤ limit. Below, "constraints" are all the scalar constraints that were
given, and "rows" are those that remain in A. The other axes are defined in `jtod.fast`.
"""

from typing import Any

import numpy as np

from jtod.fast.exceptions import FastPathUnsuitable
from jtod.inputs.checks import Array
from jtod.model.linear import LightConstraints

# Slacks are those of constraints scaled to a largest coefficient of one.
_AMPLE_SLACK = 0.02  # with this much at y = 0, the linear programme and its import are skipped
_ZERO_SLACK = 1e-13  # below this, the largest least slack is rounding error: there is no interior
_CERTAIN_SLACK = 1e-7  # the programme's tolerance: only a larger slack proves an interior
_MAX_SWING = 1e3  # the method's tolerances assume variables of order one
_RANK_TOLERANCE = 1e-10  # a relative singular value below this shows dependent equalities
_ZERO_COEFFICIENT = 1e-12  # what rounding leaves of a constraint that the equalities make constant
_VIOLATION_PER_EMITTER = 1e-11  # what rounding may violate such a constraint by, for each term
_ACTIVE_DUAL = 1e-6  # a dual below this fraction of the largest is the programme's noise


class Polytope:
    """The set of (u, y) with `matrix @ (u, y) ≤ limit` and u ≥ 0.

    Args:
        parts: The constraints, in the user's units.
        offset_unit: A typical offset, in the user's units.
        offset_guess: A likely offset in that unit, (emitters,). `base` is the nearest to it.

    Attributes:
        matrix: A, (rows, emitters + y_size).
        limit: (rows,).
        base: The offset at y = 0, (emitters,).
        basis: Orthonormal directions of the offset that keep the equalities, (emitters, y_size).
        center: A point (u, y) with slack in every row, (emitters + y_size,).
        barrier_weights: The weight of each row's logarithm in the barrier, (rows,).
        no_swing: Whether the constraints force an emitter's swing to zero, (emitters,).

    Raises:
        FastPathUnsuitable: If the set is empty or too wide, or may or may not have an interior.
    """

    def __init__(
        self, parts: list[LightConstraints], offset_unit: float, offset_guess: Array
    ) -> None:
        N = self._emitter_count = len(offset_guess)
        blocks = [np.concatenate([part.by_swing, part.by_offset], -1) for part in parts]
        blocks = [block.reshape(-1, 2 * N) for block in blocks]
        part_sizes = [len(block) for block in blocks]
        self._part_ends = np.cumsum(part_sizes)[:-1]

        # The first axis of these is the constraints. The coefficients are (a_u, a_b).
        coefficients = np.concatenate(blocks)
        limits = np.concatenate([np.ravel(part.limit) for part in parts])
        self._scales = np.abs(coefficients).max(1)
        self._scales[self._scales == 0] = 1
        self._coefficients = coefficients / self._scales[:, None]
        self._limits = limits / (self._scales * offset_unit)
        self._is_equality = np.repeat([part.equality for part in parts], part_sizes)
        self._is_implicit_equality = np.zeros(len(limits), bool)

        self.no_swing = np.zeros(N, bool)
        self.center = self._presolve(offset_guess)
        # A part with many rows, such as a grid of illuminance, would dominate the barrier. So each
        # part's weights add up to at most those of two bounds for each emitter.
        part_weights = [min(1, 2 * N / max(size, 1)) for size in part_sizes]
        self.barrier_weights = np.repeat(part_weights, part_sizes)[self._is_row]

    @property
    def y_size(self) -> int:
        """The number of coordinates of the offset that the equalities leave free."""
        return self.basis.shape[1]

    def brightest_mean_offset(self) -> float:
        """The mean offset at the point with the largest sum of swings and offsets.

        Raises:
            FastPathUnsuitable: If that sum is unbounded.
        """
        N = self._emitter_count
        cost = -np.concatenate([~self.no_swing, self.basis.sum(0)])
        result = _linear_program(cost, self.matrix, self.limit, nonnegative_count=N)
        if result.status != 0:
            raise FastPathUnsuitable
        return float((self.base + self.basis @ result.x[N:]).mean())

    def multipliers(
        self,
        row_duals: Array,
        swing_gradient: Array,
        offset_gradient: Array,
        is_off: np.ndarray,
        least_reduced_cost: Array,
    ) -> list[Array]:
        """The Lagrange multipliers of the constraints at a stationary point, as an array per part.

        The rows have theirs from the interior-point method. Those of the eliminated constraints
        follow from stationarity in the offsets, and in the swings that were forced to zero.

        Args:
            row_duals: The multipliers of the rows, (rows,).
            swing_gradient: The cost's slope in each swing, (emitters,). Read only at `no_swing`.
            offset_gradient: The cost's slope in each offset, (emitters,).
            is_off: Whether an emitter's offset is zero, (emitters,).
            least_reduced_cost: How far the price of each swing can fall before a stream would use
                that emitter, (emitters,).

        Returns:
            The decrease of the cost for each `offset_unit` by which a limit rises.
        """
        multipliers: Array = np.zeros(len(self._coefficients))
        multipliers[self._is_row] = row_duals
        gradient = np.concatenate([swing_gradient, offset_gradient])
        multipliers += self._of_eliminated(-(gradient + multipliers @ self._coefficients))
        multipliers = self._least_at_off_emitters(multipliers, is_off, least_reduced_cost)
        return np.split(multipliers / self._scales, self._part_ends)

    def _of_eliminated(self, imbalance: Array) -> Array:
        """The equalities' multipliers that make up `imbalance`, (2 · emitters,), in (u, b)."""
        N = self._emitter_count
        multipliers = np.zeros(len(self._coefficients))
        variables = np.concatenate([self.no_swing, np.ones(N, bool)])
        imbalance = imbalance[variables]
        explicit = self._coefficients[self._is_equality][:, variables]
        implicit = self._coefficients[self._is_implicit_equality][:, variables]
        if len(implicit):
            from scipy.optimize import nnls  # slow to import, and seldom needed

            # An inequality's multiplier is not negative, and nor is that of u ≥ 0. An equality's
            # has either sign, so it is the difference of two that are not negative.
            swing_bounds = -np.eye(2 * N)[:N][self.no_swing][:, variables]
            normals = np.concatenate([implicit, explicit, -explicit, swing_bounds])
            ends = np.cumsum([len(implicit), len(explicit), len(explicit)])
            of_implicit, positive, negative, _ = np.split(nnls(normals.T, imbalance)[0], ends)
            multipliers[self._is_implicit_equality] = of_implicit
            multipliers[self._is_equality] = positive - negative
        elif len(explicit):
            multipliers[self._is_equality] = np.linalg.lstsq(explicit.T, imbalance)[0]
        return multipliers

    def _least_at_off_emitters(
        self, multipliers: Array, is_off: np.ndarray, least_reduced_cost: Array
    ) -> Array:
        """The multipliers, lowered for the rows that are active only because emitters are off.

        There u ≥ 0 and b ≥ 0 are active too, so the multipliers are not unique. The smallest is
        the one that says what relaxing the row would gain.
        """
        multipliers = multipliers.copy()
        a_u, a_b = np.hsplit(self._coefficients, 2)
        has_lit_emitter = self._coefficients[:, np.tile(~is_off, 2)].any(1)
        is_degenerate = self._is_row & ~has_lit_emitter & (self._limits == 0) & (a_b <= 0).all(1)
        for i in np.flatnonzero(is_degenerate):
            emitters = a_u[i] > 0
            reduction = (least_reduced_cost[emitters] / a_u[i, emitters]).min(
                initial=multipliers[i]
            )
            multipliers[i] -= reduction
            least_reduced_cost = least_reduced_cost - reduction * a_u[i]
        return multipliers

    def _presolve(self, offset_guess: Array) -> Array:
        """Take the three steps in the module's docstring, and return the centre."""
        while True:
            self._eliminate_equalities(offset_guess)
            center = self._center_at(np.zeros(self.y_size), _AMPLE_SLACK)
            if center is not None:
                return center
            y, least_slack, duals = self._maximize_least_slack()
            if abs(least_slack) < _ZERO_SLACK:
                self._mark_implicit_equalities(duals)
                continue
            if least_slack > _CERTAIN_SLACK:
                # Half of the slack is asked for, to allow for the programme's tolerance.
                center = self._center_at(y, least_slack / 2)
            if center is None:
                raise FastPathUnsuitable
            return center

    def _eliminate_equalities(self, offset_guess: Array) -> None:
        """Set `base` and `basis` from the equalities, and `matrix` and `limit` from the rest."""
        N = self._emitter_count
        a_u, a_b = self._coefficients[:, :N], self._coefficients[:, N:]
        is_equality = self._is_equality | self._is_implicit_equality
        self.base = offset_guess
        self.basis = np.eye(N)
        if is_equality.any():
            E = self._coefficients[is_equality, N:]
            U, singular, Vt = np.linalg.svd(E, full_matrices=len(E) < N)
            rank = int((singular > _RANK_TOLERANCE * singular[0]).sum())
            residual = self._limits[is_equality] - E @ offset_guess
            self.base = offset_guess + U[:, :rank].T @ residual / singular[:rank] @ Vt[:rank]
            self.basis = Vt[rank:].T

        matrix = np.hstack([a_u * ~self.no_swing, a_b @ self.basis])
        limit = self._limits - a_b @ self.base
        self._is_row = ~is_equality & (np.abs(matrix).max(1) > _ZERO_COEFFICIENT)
        # Every other constraint is now a constant, so it must hold already.
        violation = np.where(is_equality, np.abs(limit), -limit)[~self._is_row]
        if violation.max(initial=0) > _VIOLATION_PER_EMITTER * N or self.no_swing.all():
            raise FastPathUnsuitable
        self.matrix = matrix[self._is_row]
        self.limit = limit[self._is_row]

    def _center_at(self, y: Array, required_slack: float) -> Array | None:
        """An interior point (u, y), or None if some row lacks the slack even with no swing.

        Each emitter gets half of the swing that it could have along with all the others.
        """
        N = self._emitter_count
        A_u, A_y = self.matrix[:, :N], self.matrix[:, N:]
        slack = self.limit - A_y @ y
        if slack.min(initial=1) < required_slack:
            return None
        equal_swing = slack / np.maximum(A_u.sum(1), 1e-100)  # that uses up each row's slack
        max_swing = np.where(A_u > 0, equal_swing[:, None], np.inf).min(0, initial=np.inf)
        if max_swing[~self.no_swing].max() > _MAX_SWING:
            raise FastPathUnsuitable
        return np.concatenate([np.where(self.no_swing, 0, max_swing / 2), y])

    def _maximize_least_slack(self) -> tuple[Array, float, Array]:
        """Maximise t subject to A_y y + t ≤ limit and t ≤ 1. Returns y, t and the rows' duals."""
        row_count = len(self.matrix)
        matrix = np.column_stack([self.matrix[:, self._emitter_count :], np.ones(row_count)])
        picks_t = np.eye(matrix.shape[1])[-1]
        result = _linear_program(
            -picks_t, np.vstack([matrix, picks_t]), np.append(self.limit, 1), nonnegative_count=0
        )
        if result.status != 0:
            raise FastPathUnsuitable
        return result.x[:-1], result.x[-1], -result.ineqlin.marginals[:row_count]

    def _mark_implicit_equalities(self, duals: Array) -> None:
        """At a largest least slack of zero, a row with a positive dual has no slack anywhere."""
        is_active = duals > _ACTIVE_DUAL * duals.max()
        self._is_implicit_equality[np.flatnonzero(self._is_row)[is_active]] = True
        a_u = self._coefficients[self._is_implicit_equality, : self._emitter_count]
        self.no_swing = (a_u > 0).any(0)


def _linear_program(cost: Array, matrix: Array, limit: Array, nonnegative_count: int) -> Any:
    """Minimise cost · v subject to matrix v ≤ limit, with the first entries of v not negative."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    bounds = [(0 if i < nonnegative_count else None, None) for i in range(len(cost))]
    return linprog(cost, matrix, limit, bounds=bounds)
