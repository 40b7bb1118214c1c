"""The variables of the interior-point method, and their conversion to and from designs.

The precoder is split into non-negative halves, p = p⁺ - p⁻. The sum of the halves over the columns
k then bounds each emitter's swing, which makes every constraint linear::

    u = Σ_k (p⁺_k + p⁻_k)          the swing
    A (u, y) + s = limit           the rows of `polytope`, with their slacks s
    E_k (p⁺_k - p⁻_k) = 0          the equalities of `subspaces`
    x = (p⁺, p⁻, s) ≥ 0

A point is the pair of vectors x and y, both of order one. In the user's units::

    P = precoder_unit · pᵀ         (on an uplink, the diagonal matrix of the one column)
    b = offset_unit · (base + basis y)

x holds the halves, flattened from (halves, columns, emitters), and then the slacks, (rows,). The
names of the axes are defined in `jtod.fast`.

If the users' fractions θ of a common rate are variables too, y has further coordinates for them, in
the plane Σ θ = 1. Their rows θ ≥ 0 come last, so the last slacks are the fractions themselves.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from jtod.fast.exceptions import FastPathUnsuitable
from jtod.fast.polytope import Polytope
from jtod.fast.subspaces import Subspaces
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.decoding.shares import FRACTIONS
from jtod.model.linear import LightConstraints, Linear, PrecoderEqualities, joined
from jtod.model.scenario import Scenario
from jtod.model.task import Point

# If the brightest mean offset is in this range, the variables are of order one without rescaling.
_MIN_UNSCALED_OFFSET, _MAX_UNSCALED_OFFSET = 0.3, 3
# The lower limit on a rescaling, which keeps the unit positive if the constraints allow no light.
_MIN_RESCALING = 1e-6
# An emitter is off below this offset, which is more than the final barrier leaves on one.
_OFF_OFFSET = 1e-4
# A row is inactive if its dual is below this times its slack: that dual is due to the barrier.
_INACTIVE_DUAL_PER_SLACK = 1e-3
# The lower limit on the slack that a row has for the swings, so that it can be divided by.
_MIN_SWING_SLACK = 1e-12


class SearchSpace:
    """The feasible set of a scenario under linear constraints, in the variables x and y.

    Args:
        scenario: The link to design.
        constraints: The parts of each named constraint, in the user's units.
        has_stock_limits: Whether the stock constraints "nonnegative" and "power" or "offset" are
            unchanged. They imply b ≥ 0, and that the scenario's mean offset is a typical one.
        has_fractions: Whether the fractions of a common rate are variables.

    Attributes:
        polytope: The constraints on the swings and offsets.
        subspaces: The equalities on the precoder's columns.
        matrix: A, (rows, emitters + y_size).
        basis: The change of (b / offset_unit, θ) for a change of y.
        offset_unit: A typical offset, in the user's units.
        precoder_unit: The entry of P that causes a swing of `offset_unit`.
        is_free: Whether an entry of the precoder can be other than zero, (columns, emitters).
            Both halves of any other entry stay at 1, where they add nothing to the barrier, and
            are left out of the swing.
        is_all_free: Whether every entry can.
        barrier_weights: The weight w of each log x_i in the barrier, (x_size,).
        total_barrier_weight: The sum of w over the variables that can move.

    Raises:
        FastPathUnsuitable: If the set is empty, unbounded or too thin, or allows only P = 0.
    """

    def __init__(
        self,
        scenario: Scenario,
        constraints: Linear,
        has_stock_limits: bool = True,
        has_fractions: bool = False,
    ) -> None:
        self.scenario = scenario
        self.constraints = constraints
        self._is_diagonal = scenario.layout.has_separate_senders
        parts = [part for group in constraints.values() for part in group]

        light_parts = [part for part in parts if isinstance(part, LightConstraints)]
        self.polytope, self.offset_unit = _scaled_polytope(scenario, light_parts, has_stock_limits)
        self.precoder_unit = self.offset_unit / scenario.symbol_peak

        N, K = scenario.emitter_count, scenario.stream_count
        flat_indices = self.to_columns(np.arange(N * K).reshape(N, K))
        equalities = [part for part in parts if isinstance(part, PrecoderEqualities)]
        self.subspaces = Subspaces(equalities, flat_indices, self.polytope.no_swing)
        self.is_free = self.subspaces.is_free
        self.is_all_free = bool(self.is_free.all())
        if not self.is_free.any():
            raise FastPathUnsuitable

        self._fraction_count = count = scenario.user_count if has_fractions else 0
        self.matrix, self.basis = self.polytope.matrix, self.polytope.basis
        if has_fractions:
            plane = scipy.linalg.null_space(np.ones((1, count)))
            self.matrix = scipy.linalg.block_diag(self.matrix, -plane)
            self.basis = scipy.linalg.block_diag(self.basis, plane)
        self.y_size = self.basis.shape[1]

        self._halves_size = 2 * self.is_free.size
        row_weights = np.append(self.polytope.barrier_weights, np.ones(count))
        self.barrier_weights = np.concatenate([np.ones(self._halves_size), row_weights])
        self.total_barrier_weight = 2 * self.is_free.sum() + row_weights.sum()

    def to_columns(self, P: np.ndarray) -> np.ndarray:
        """A view of `P`, (..., emitters, streams), as (..., columns, emitters)."""
        if self._is_diagonal:
            return P.diagonal(0, -2, -1)[..., None, :]
        return P.mT

    def halves(self, x: Array) -> Array:
        """The part of `x`, (starts, x_size), for p⁺ and p⁻: (starts, halves, columns, emitters)."""
        return x[:, : self._halves_size].reshape(len(x), 2, *self.is_free.shape)

    def split(self, changes: Array) -> tuple[Array, Array]:
        """Views of `changes`, (..., changes): the part for p, (..., columns, emitters), and z."""
        size = self.is_free.size
        of_precoder = changes[..., :size].reshape(changes.shape[:-1] + self.is_free.shape)
        return of_precoder, changes[..., size:]

    def join(self, of_precoder: Array, of_others: Array) -> Array:
        """The inverse of `split`."""
        return np.concatenate([of_precoder.reshape(*of_others.shape[:-1], -1), of_others], -1)

    def row_slacks(self, x: Array) -> Array:
        """The part of `x`, (..., x_size), for the slacks s: (..., rows)."""
        return x[..., self._halves_size :]

    def fractions(self, x: Array) -> Array:
        """The part of `x`, (..., x_size), for the fractions θ: (..., users), or empty."""
        return x[..., x.shape[-1] - self._fraction_count :]

    def interior_points(self, starts: Sequence[Point], centering: float) -> tuple[Array, Array]:
        """Strictly feasible points near `starts`, which need not be feasible.

        Each lies on the line from the centre to its start. It stops the fraction `centering` short
        of the start, or of the boundary if that comes first.

        Returns:
            x, (starts, x_size), and y, (starts, y_size).
        """
        polytope = self.polytope
        N = self.scenario.emitter_count
        P = np.array([start.precoder for start in starts])
        b = np.array([start.offset for start in starts])
        p = self.subspaces.project(self.to_columns(P) / self.precoder_unit)
        start_y = (b / self.offset_unit - polytope.base) @ polytope.basis

        # The line in (u, y), and the fraction t of it to go, (starts, 1).
        free_counts = self.is_free.sum(0)  # for each emitter
        center = polytope.center * np.append(free_counts > 0, np.ones(polytope.y_size))
        direction = np.hstack([np.abs(p).sum(1), start_y]) - center
        center_slack = polytope.limit - polytope.matrix @ center
        slack_used = direction @ polytope.matrix.T
        t = ((1 - centering) / (slack_used / center_slack).max(1, initial=1))[:, None]

        # The centre's swing is spread evenly over both halves of an emitter's free entries.
        from_center = (1 - t[..., None]) * center[:N] / np.maximum(2 * free_counts, 1)
        p_plus = from_center + t[..., None] * np.maximum(p, 0)
        p_minus = from_center + t[..., None] * np.maximum(-p, 0)
        halves = np.where(self.is_free, np.stack([p_plus, p_minus], 1), 1)
        x = np.hstack([halves.reshape(len(p), -1), center_slack - t * slack_used])
        y = center[N:] + t * direction[:, N:]
        if not self._fraction_count:
            return x, y
        even = np.full(self._fraction_count, 1 / self._fraction_count)
        given = np.array([start.variables.get(FRACTIONS, even) for start in starts])
        change = (1 - centering) * (given - even)
        return np.hstack([x, even + change]), np.hstack([y, change @ self.basis[N:, y.shape[1] :]])

    def matrices(self, x: Array, y: Array) -> tuple[Array, Array]:
        """P, (starts, emitters, streams), and b, (starts, emitters), in the user's units."""
        halves = self.halves(x)
        return self._precoder(halves[:, 0] - halves[:, 1]), self._offset(y)

    def magnitudes(self, x: Array) -> Array:
        """p⁺ + p⁻ in the user's units, (starts, entries). It is abs(P) where one half is zero."""
        return self.precoder_unit * (self.halves(x).sum(1) * self.is_free).reshape(len(x), -1)

    def distances(self, x: Array, other: Array) -> Array:
        """The largest difference of an entry's magnitude in P, from each point to one `other`.

        It is relative to the largest entry of `other`, and ignores the signs of the columns.
        """
        halves = self.halves(np.vstack([other, x]))
        magnitudes = np.abs(halves[:, 0] - halves[:, 1])
        return np.abs(magnitudes[1:] - magnitudes[0]).max((1, 2)) / magnitudes[0].max()

    def point(self, x: Array, y: Array, cutoff: float = 0.0) -> Point:
        """One point, `x` of (x_size,) and `y` of (y_size,), made feasible despite rounding.

        Entries of p below `cutoff` become zero. If there are normals, only whole columns do, since
        changing one entry would leave the subspace.
        """
        p_plus, p_minus = self.halves(x[None])[0]
        p = self.subspaces.project(p_plus - p_minus)
        is_small = np.abs(p) < cutoff
        if self.subspaces.normals.size:
            p[is_small.all(1)] = 0
        else:
            p[is_small] = 0

        # Rounding and the projection may have added to the swing, so p is scaled back if need be.
        A = self.polytope.matrix
        N = self.scenario.emitter_count
        available = self.polytope.limit - A[:, N:] @ y[: self.polytope.y_size]
        used = A[:, :N] @ np.abs(p).sum(0)
        p /= (used / np.maximum(available, _MIN_SWING_SLACK)).max(initial=1)
        fractions = self.fractions(x)
        variables = {FRACTIONS: fractions / fractions.sum()} if fractions.size else {}
        return Point(self._precoder(p), self._offset(y[None])[0], variables)

    def prices(
        self,
        x: Array,
        dual: Array,
        offset: Array,
        precoder_gradient: Array,
        offset_gradient: Array,
        signs: Array,
    ) -> dict[str, Array]:
        """The Lagrange multipliers of the named constraints at one stationary point.

        Args:
            x: The point, (x_size,).
            dual: The multipliers of x ≥ 0, (x_size,).
            offset: b in the user's units, (emitters,).
            precoder_gradient: That of the log cost, (columns, emitters).
            offset_gradient: That of the log cost, (emitters,).
            signs: The multipliers are for the point with its columns of P times these, (streams,).

        Returns:
            For each constraint and in its shape, the decrease of the log cost for each of the
            user's units by which it is relaxed.
        """
        N = self.scenario.emitter_count
        light_rows = slice(len(self.polytope.matrix))
        row_duals = self.row_slacks(dual)[light_rows]
        is_active = row_duals > _INACTIVE_DUAL_PER_SLACK * self.row_slacks(x)[light_rows]
        # At a stationary point the halves' duals are ν + q and ν - q, in the terms of `newton`.
        dual_plus, dual_minus = self.halves(dual[None])[0] * self.is_free
        least_reduced_cost = np.minimum(dual_plus, dual_minus).min(
            0, where=self.is_free, initial=np.inf
        )
        least_reduced_cost[~self.is_free.any(0)] = 0
        light_multipliers = self.polytope.multipliers(
            row_duals * is_active,
            # A first swing goes to the best column.
            swing_gradient=-np.abs(precoder_gradient).max(0),
            offset_gradient=offset_gradient,
            is_off=offset < _OFF_OFFSET * self.offset_unit,
            least_reduced_cost=least_reduced_cost,
        )
        entry_signs = self.to_columns(np.tile(signs, (N, 1)))
        equality_multipliers = self.subspaces.multipliers(
            imbalance=entry_signs * ((dual_plus - dual_minus) / 2 - precoder_gradient),
            swing_price=row_duals @ self.polytope.matrix[:, :N],
        )
        return self._by_name(light_multipliers, equality_multipliers)

    def _by_name(self, of_light: list[Array], of_equalities: list[Array]) -> dict[str, Array]:
        """Give the parts' multipliers the names, shapes and units of the user's constraints."""
        light, equalities = iter(of_light), iter(of_equalities)

        def price(part: LightConstraints | PrecoderEqualities) -> Array:
            if isinstance(part, PrecoderEqualities):
                return next(equalities).reshape(part.shape) / self.precoder_unit
            values = next(light).reshape(part.limit.shape) / self.offset_unit
            return values.sum(0) if part.is_maximum else values

        return {name: joined(list(map(price, parts))) for name, parts in self.constraints.items()}

    def _precoder(self, p: Array) -> Array:
        """P, (..., emitters, streams), from `p`, (..., columns, emitters)."""
        if self._is_diagonal:
            return self.precoder_unit * (p * np.eye(p.shape[-1]))
        return self.precoder_unit * p.mT

    def _offset(self, y: Array) -> Array:
        """The offsets b, (starts, emitters), without any negative rounding error."""
        b = self.polytope.base + y[:, : self.polytope.y_size].dot(self.polytope.basis.T)
        return np.maximum(self.offset_unit * b, 0)


def _scaled_polytope(
    scenario: Scenario, parts: list[LightConstraints], has_stock_limits: bool
) -> tuple[Polytope, float]:
    """The polytope, and the unit of offset in which its points are of order one."""
    N = scenario.emitter_count
    offset_unit = scenario.mean_offset
    offset_guess = lighting.even_offset(scenario) / offset_unit
    if has_stock_limits:
        return Polytope(parts, offset_unit, offset_guess), offset_unit

    # The user's limits may not imply b ≥ 0, and may allow far more light, or far less.
    parts = [*parts, LightConstraints(np.zeros((N, N)), -np.eye(N), np.zeros(N))]
    polytope = Polytope(parts, offset_unit, offset_guess)
    brightest = polytope.brightest_mean_offset()
    if _MIN_UNSCALED_OFFSET < brightest < _MAX_UNSCALED_OFFSET:
        return polytope, offset_unit
    offset_unit *= max(brightest, _MIN_RESCALING)
    return Polytope(parts, offset_unit, offset_guess), offset_unit
