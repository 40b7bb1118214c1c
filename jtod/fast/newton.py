"""The Newton step of the interior-point method: its KKT system, solved by block elimination.

**Data.** The variables are x = (p⁺, p⁻, s) and y, as in `space`. The precoder is p = p⁺ - p⁻, the
swing is u = Σ_k (p⁺_k + p⁻_k) over the columns k, and the rows' slacks are s = limit - A (u, y)::

    d = (d⁺, d⁻, d_s)   x / dual, the inverse of the barrier's diagonal Hessian
    c = (c⁺, c⁻, c_s)   μ w / x, the central dual, which is minus the barrier's gradient
    g, h                the gradient of the smoothed log cost, in p and in y
    a_j, e_j            curvature row j of that cost, in p and in y
    B_k                 the model's Hessian in column k, diag(ridge_k) + Q_kᵀ Q_k
    E_k                 the normals of the subspace of column k
    C                   the model's Hessian in y, plus ρ I with a small ρ

**KKT system.** The unknowns are Δp⁺, Δp⁻, Δu, Δy, the multipliers ν of (4) and η of (3), and the
change λ_j of each curvature row. With Δs = -A (Δu, Δy) substituted, and with
q_k = B_k Δp_k + g_k + Σ_j λ_j a_jk + E_kᵀ η_k, the equations are::

    (1)  Δp⁺_k / d⁺_k + q_k + ν = c⁺_k
    (2)  Δp⁻_k / d⁻_k - q_k + ν = c⁻_k
    (3)  E_k Δp_k = 0
    (4)  Σ_k (Δp⁺_k + Δp⁻_k) - Δu = 0
    (5)  Aᵀ diag(1 / d_s) A (Δu, Δy) + (-ν, C Δy + h + Σ_j λ_j e_j) = -Aᵀ c_s
    (6)  a_j · Δp + e_j · Δy - λ_j = 0

A smooth cost has no curvature rows, so (6) and λ are left out.

**Elimination 1: the halves** (`_eliminate_halves`). Entry by entry, define::

    d_sum = d⁺ + d⁻     θ± = d± / d_sum     κ = θ⁺ - θ⁻     ω = 4 d⁺ d⁻ / d_sum
    c_mean = (c⁺ + c⁻) / 2                  c_net = θ⁺ c⁺ - θ⁻ c⁻

Then (1) and (2) give both halves from Δp and ν, and leave one equation for Δp::

    (7)  Δp±_k = overlap_k ± θ±_k Δp_k,   where overlap_k = ω_k (c_mean_k - ν) / 2
    (8)  Δp_k / d_sum_k + q_k = c_net_k - κ_k ν

**Elimination 2: the columns** (`_ColumnInverse`). No two columns are coupled in (8) and (3). With
M_k the inverse of diag(1 / d_sum_k) + B_k on the subspace of column k::

    (9)  Δp_k = M_k (f_k - κ_k ν - Σ_j λ_j a_jk),   where f = c_net - g

**The reduced system** (`NewtonSolver._reduced_system`). Putting (7) and (9) into (4) and (6)
leaves a dense symmetric system of order 2 · emitters + y_size + curvature rows::

    ┌ -S    -I    0         -T ┐ ┌ ν  ┐   ┌ -Σ_k (κ_k M_k f_k + ω_k c_mean_k) ┐
    │ -I    W_uu  W_uy       0 │ │ Δu │   │ -A_uᵀ c_s                         │
    │  0    W_yu  W_yy + C  eᵀ │ │ Δy │ = │ -A_yᵀ c_s - h                     │
    └ -Tᵀ   0     e         -V ┘ └ λ  ┘   └ -aᵀ M f                           ┘

    S = Σ_k (diag(ω_k) + diag(κ_k) M_k diag(κ_k))      T_j = Σ_k κ_k M_k a_jk
    W = Aᵀ diag(1 / d_s) A                             V = aᵀ M a + I

After this system is solved, (9) gives Δp and (7) gives the halves.
The names of the axes are defined in `jtod.fast`.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast.cost import QuadraticModel
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array
from jtod.linalg import RELATIVE_RIDGE, gram_factor
from jtod.model.scenario import Scenario

# ρ is this times snr_sensitivity / emitters, and is added to each B_k too. It bounds M_k, and so
# the digits that are lost to cancellation in diag(D) - U Uᵀ.
_REGULARIZATION = 1e-5
# The largest streams² · emitters of a point-to-point link at which the full B_k are worth their
# cost: each iteration factorises arrays of about that many entries for each start.
_MAX_FULL_HESSIAN_SIZE = 500_000
# Up to this condition number of the channel, G H is near enough to diagonal for a diagonal B_k.
_MAX_DIAGONAL_CONDITION = 8


class NewtonStep(NamedTuple):
    """The solution of the KKT system.

    Attributes:
        dx: (Δp⁺, Δp⁻, Δs), (starts, x_size).
        dy: Δy, (starts, y_size).
        row_changes: λ, (starts, curvature rows), with the model's `sample_rows` as they were.
        first_order_decrease: Minus the barrier function's derivative along the step, which is the
            squared Newton decrement, (starts,).
    """

    dx: Array
    dy: Array
    row_changes: Array
    first_order_decrease: Array


def needs_full_hessian(scenario: Scenario) -> bool:
    """Whether each column's Hessian B_k is kept whole. Otherwise only its diagonal is.

    On an uplink the diagonal is the whole, since each emitter has a column of P to itself. On a
    well conditioned point-to-point link with a stream for each emitter, G H is nearly diagonal.
    """
    K, N = scenario.stream_count, scenario.emitter_count
    if not scenario.layout.is_point_to_point:
        return scenario.layout.has_separate_receivers
    if K * K * N > _MAX_FULL_HESSIAN_SIZE:
        return False
    return K < N or bool(np.linalg.cond(scenario.channel) > _MAX_DIAGONAL_CONDITION)


class _Halves(NamedTuple):
    """The coefficients of elimination 1.

    `d` is (d⁺, d⁻), (starts, halves, columns, emitters). The rest are (starts, columns, emitters).
    """

    d: Array
    d_sum: Array
    theta_plus: Array
    theta_minus: Array
    kappa: Array
    omega: Array
    c_mean: Array
    c_net: Array


def _eliminate_halves(space: SearchSpace, d: Array, c: Array) -> _Halves:
    """Elimination 1, from `d` and `c` of the shape (starts, x_size)."""
    d, c = space.halves(d), space.halves(c)
    d_plus, d_minus = d[:, 0], d[:, 1]
    c_plus, c_minus = c[:, 0], c[:, 1]
    d_sum = d_plus + d_minus
    theta_plus = d_plus / d_sum
    theta_minus = d_minus / d_sum
    kappa = theta_plus - theta_minus
    omega = 4 * space.is_free * d_minus * theta_plus  # zero for an entry that cannot move
    c_mean = (c_plus + c_minus) / 2
    c_net = theta_plus * c_plus - theta_minus * c_minus
    return _Halves(d, d_sum, theta_plus, theta_minus, kappa, omega, c_mean, c_net)


class _ColumnInverse:
    """Elimination 2: each M_k in the form diag(D_k) - U_k U_kᵀ, by the Woodbury identity.

    D = 1 / (1 / d_sum + ridge) inverts the diagonal part. U is √D times the first block of rows
    of the orthonormal factor in the QR factorisation of::

        ┌ √D Qᵀ   √D Eᵀ ┐
        │ I       0     │
        └ 0       0     ┘

    An equality acts as infinite curvature, so its rows get zero in the identity block. QR is used
    because at high SNR the two terms of M cancel to more digits than the normal equations keep.

    Attributes:
        D: (starts, columns, emitters), zero for an entry that cannot move.
        U: (starts, columns, emitters, rank), or None if M is diagonal. The rank is the number of
            normals, plus that of the decodings if the full Hessian is kept.
    """

    def __init__(self, D: Array, blocks: Array | None) -> None:
        """`blocks` is the matrix above without √D, for each start and column. It is overwritten."""
        self.D = D
        self.U = None
        if blocks is not None:
            N = D.shape[-1]
            root = np.sqrt(D)[..., None]
            blocks[:, :, :N] *= root
            self.U = root * np.linalg.qr(blocks)[0][:, :, :N]

    def times(self, vectors: Array) -> Array:
        """M times `vectors`, which are (starts, columns, emitters, any number of vectors)."""
        product = self.D[..., None] * vectors
        if self.U is None:
            return product
        return product - self.U @ (self.U.mT @ vectors)

    def low_rank_sum(self, kappa: Array) -> Array | float:
        """Σ_k diag(κ_k) U_k U_kᵀ diag(κ_k), (starts, emitters, emitters): the dense part of -S."""
        if self.U is None:
            return 0.0
        factor = (self.U.mT * kappa[:, :, None]).reshape(len(kappa), -1, kappa.shape[-1])
        return factor.mT @ factor


class NewtonSolver:
    """Solves the KKT system for each point of a stack.

    Args:
        space: The variables and their constraints.
        row_count: The number of the cost's curvature rows.
        has_hessian: Whether the cost's models have a `hessian`.

    Attributes:
        entries_per_start: The size of the largest array that a step needs for one start.
    """

    def __init__(self, space: SearchSpace, row_count: int, has_hessian: bool = False) -> None:
        self._space = space
        self._has_hessian = has_hessian
        self._full_hessian = has_hessian or needs_full_hessian(space.scenario)
        K, N = space.scenario.stream_count, space.scenario.emitter_count
        decoding_count = len(space.scenario.layout.decodings)

        # Where each unknown is in the reduced system.
        y_end = 2 * N + space.y_size
        self._nu = slice(0, N)
        self._du = slice(N, 2 * N)
        self._dy = slice(2 * N, y_end)
        self._du_dy = slice(N, y_end)
        self._lambda = slice(y_end, None)
        order = y_end + row_count

        self._system_template = self._constant_system(order)
        self._blocks_template = self._constant_blocks()
        # Beside those two: the curvature rows or four arrays like P, and the residual.
        self.entries_per_start = max(
            self._blocks_template.size,
            self._system_template.size,
            K * max(N, decoding_count) * max(row_count, 4),
        )

    def solve(self, model: QuadraticModel, d: Array, c: Array) -> NewtonStep:
        """The Newton step.

        Args:
            model: The log cost, with its curvature scaled by the damping.
            d: x / dual, (starts, x_size).
            c: μ w / x, (starts, x_size).

        Raises:
            numpy.linalg.LinAlgError: If the reduced system is singular.
        """
        space = self._space
        # For users who are close together, zero forcing cancels nearly all of the gradient. That
        # part is removed first, since its rounding errors would take the step out of its subspace.
        by_precoder = space.subspaces.project(model.by_precoder)
        by_y = model.by_others @ space.basis
        g, h, e = by_precoder[:, 0], by_y[:, 0], by_y[:, 1:]
        rho = (_REGULARIZATION / space.scenario.emitter_count) * model.snr_sensitivity

        halves = _eliminate_halves(space, d, c)
        M = self._eliminate_columns(model, halves.d_sum, rho)

        # f and then each a_j, as (starts, columns, emitters, 1 + rows), and M times them.
        vectors = by_precoder.transpose(0, 2, 3, 1).copy()
        vectors[..., 0] = halves.c_net - g
        M_vectors = M.times(vectors)
        kappa_M_vectors = (halves.kappa[..., None] * M_vectors).sum(1)  # summed over the columns

        system, right = self._reduced_system(halves, M, kappa_M_vectors[..., 0], d, c, rho)
        right[:, self._dy] -= h
        if model.other_curvature.size:
            system[:, self._dy, self._dy] += (
                space.basis.T * model.other_curvature[:, None]
            ) @ space.basis
        if e.shape[1]:
            self._add_curvature_rows(system, right, kappa_M_vectors[..., 1:], e, vectors, M_vectors)
        solution = np.linalg.solve(system, right[..., None])[..., 0]

        # Back substitution: (9), and then (7).
        nu = solution[:, None, self._nu]
        row_changes = solution[:, self._lambda]
        vector = vectors[..., :1] - (halves.kappa * nu)[..., None]
        if e.shape[1]:
            vector = vector - vectors[..., 1:] @ row_changes[:, None, :, None]
        dp = M.times(vector)[..., 0]
        d_halves = self._recover_halves(halves, dp, nu, solution[:, self._du])
        ds = -solution[:, self._du_dy] @ space.matrix.T
        dx = np.concatenate([d_halves.reshape(len(d), -1), ds], 1)
        dy = solution[:, self._dy]

        # c · Δx - g · Δp - h · Δy. At a kink, g and the rows nearly cancel. Adding the zero
        # Σ_j λ_j (λ_j - a_j · Δp - e_j · Δy) makes the rounding errors of the step cancel too.
        dp = d_halves[:, 0] - d_halves[:, 1]
        changes = np.vecdot(by_precoder, dp[:, None]).sum(-1) + np.vecdot(by_y, dy[:, None])
        first_order_decrease = np.vecdot(c, dx) - changes[:, 0]
        if e.shape[1]:
            first_order_decrease += np.vecdot(row_changes, row_changes - changes[:, 1:])
        if model.sample_rows.size:
            change = np.hstack([dp.reshape(len(dp), -1), dy @ space.basis.T])
            of_samples = np.vecdot(model.sample_rows, change[:, None, : model.sample_rows.shape[2]])
            shared = row_changes[:, : model.gain.shape[1] - of_samples.shape[1]]
            row_changes = np.hstack([shared, of_samples])
        return NewtonStep(dx, dy, row_changes, first_order_decrease)

    def _constant_system(self, order: int) -> Array:
        """The reduced system's blocks -I, with zeros elsewhere."""
        N = self._space.scenario.emitter_count
        system = np.zeros((order, order))
        system[self._nu, self._du] = system[self._du, self._nu] = -np.eye(N)
        return system

    def _constant_blocks(self) -> Array:
        """The matrix of `_ColumnInverse` without √D and Q, as (columns, emitters + rank, rank)."""
        normals = self._space.subspaces.normals
        column_count, normal_count, N = normals.shape
        q_rows = len(self._space.scenario.layout.decodings) if self._full_hessian else 0
        if self._has_hessian:
            q_rows = N
        rank = q_rows + normal_count
        # A normal that is only padding gets a one too, which keeps the matrix of full rank.
        is_padding = ~normals.any(-1)
        identity_diagonal: Array = np.hstack([np.ones((column_count, q_rows)), is_padding])
        blocks = np.zeros((column_count, N + rank, rank))
        blocks[:, :N, q_rows:] = normals.mT
        blocks[:, N:] = identity_diagonal[..., None] * np.eye(rank)
        return blocks

    def _eliminate_columns(self, model: QuadraticModel, d_sum: Array, rho: Array) -> _ColumnInverse:
        """Elimination 2, with Q_k = diag(√curvature_k) G H, or the `hessian`'s Cholesky factor."""
        space = self._space
        N = space.scenario.emitter_count
        qq_diagonal = space.to_columns((model.curvature @ model.response**2).mT)
        # Without the full Hessian, the diagonal of Qᵀ Q takes its place.
        from_q = RELATIVE_RIDGE * qq_diagonal if self._full_hessian else qq_diagonal
        diagonal = model.ridge + rho[:, None, None] + from_q
        D = space.is_free * d_sum / (1 + diagonal * d_sum)
        if not self._blocks_template.size:
            return _ColumnInverse(D, None)
        blocks = self._blocks_template[None].repeat(len(D), 0)
        if self._has_hessian:
            blocks[:, :, :N, :N] = gram_factor(model.hessian)
        elif self._full_hessian:
            factor = model.response.mT[:, None] * np.sqrt(model.curvature)[:, :, None]
            blocks[:, :, :N, : factor.shape[-1]] = factor
        return _ColumnInverse(D, blocks)

    def _reduced_system(
        self, halves: _Halves, M: _ColumnInverse, known_swing: Array, d: Array, c: Array, rho: Array
    ) -> tuple[Array, Array]:
        """The matrix, (starts, order, order), and the right side, without the terms in λ.

        `known_swing` is Σ_k κ_k M_k f_k, (starts, emitters).
        """
        A = self._space.matrix
        d_s, c_s = self._space.row_slacks(d), self._space.row_slacks(c)
        system = self._system_template[None].repeat(len(d), 0)
        diagonal = _diagonal_view(system)
        right = np.zeros(system.shape[:2])

        # Equation (4), with the block -S.
        system[:, self._nu, self._nu] = M.low_rank_sum(halves.kappa)
        diagonal[:, self._nu] -= (halves.omega + M.D * halves.kappa * halves.kappa).sum(1)
        right[:, self._nu] = -known_swing - (halves.omega * halves.c_mean).sum(1)

        # Equation (5), with the block W.
        system[:, self._du_dy, self._du_dy] = (A.T / d_s[:, None]) @ A
        diagonal[:, self._dy] += rho[:, None]
        right[:, self._du_dy] = -c_s @ A
        return system, right

    def _add_curvature_rows(
        self, system: Array, right: Array, T: Array, e: Array, vectors: Array, M_vectors: Array
    ) -> None:
        """Write the rows of (6) and the columns of λ into `system` and `right`.

        `T` is (starts, emitters, rows). The last axis of `vectors` is f, and then each a_j.
        """
        shape = len(T), -1, vectors.shape[-1]
        a_M_vectors = vectors.reshape(shape)[..., 1:].mT @ M_vectors.reshape(shape)
        system[:, self._lambda, self._lambda] = -a_M_vectors[..., 1:]
        _diagonal_view(system)[:, self._lambda] -= 1
        system[:, self._nu, self._lambda] = -T
        system[:, self._lambda, self._nu] = -T.mT
        system[:, self._lambda, self._dy] = e
        system[:, self._dy, self._lambda] = e.mT
        right[:, self._lambda] = -a_M_vectors[..., 0]

    def _recover_halves(self, halves: _Halves, dp: Array, nu: Array, du: Array) -> Array:
        """Δp⁺ and Δp⁻ by (7), as (starts, halves, columns, emitters)."""
        is_free = self._space.is_free
        overlap = halves.omega * (halves.c_mean - nu) / 2
        d_halves = np.empty_like(halves.d)
        d_halves[:, 0] = overlap + halves.theta_plus * dp
        d_halves[:, 1] = overlap - halves.theta_minus * dp
        # Rounding can leave a residual in (4) that is larger than the slack of an active row. So
        # each emitter's residual is shared among its entries, in proportion to d.
        residual = du - (2 * overlap + halves.kappa * dp).sum(1)
        residual_per_d = residual / ((is_free * halves.d_sum).sum(1) + 1e-300)
        d_halves += halves.d * (is_free * residual_per_d[:, None])[:, None]
        return d_halves


def _diagonal_view(matrices: Array) -> Array:
    """The diagonals of a contiguous stack of square matrices, as a view that can be written to."""
    count, order, _ = matrices.shape
    return matrices.reshape(count, -1)[:, :: order + 1]
