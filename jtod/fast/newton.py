"""The Newton step of the interior-point method: its KKT system, solved by block elimination.

**Data.** The variables are x = (p⁺, p⁻, s) and y, as in `space`. The precoder is p = p⁺ - p⁻, the
swing is u = Σ_k (p⁺_k + p⁻_k) over the columns k, and the rows' slacks are s = limit - A (u, y)::

    d = (d⁺, d⁻, d_s)   x / dual, the inverse of the barrier's diagonal Hessian
    c = (c⁺, c⁻, c_s)   μ w / x, the central dual, which is minus the barrier's gradient. The
                        slope of a cost that reads p⁺ + p⁻ is subtracted from c⁺ and c⁻.
    g, h                the gradient of the smoothed log cost, in p and in y
    a_j, e_j            curvature row j of that cost, in p and in y
    σ_j                 1, or -1 for the row whose square the `secant` correction subtracts
    B_k                 the model's Hessian in column k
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
    (6)  a_j · Δp + e_j · Δy - σ_j λ_j = 0

Without curvature rows, (6) and λ are left out.

**Elimination 1: the halves** (`_eliminate_halves`). Entry by entry, define::

    d_sum = d⁺ + d⁻     θ± = d± / d_sum     κ = θ⁺ - θ⁻     ω = 4 d⁺ d⁻ / d_sum
    c_mean = (c⁺ + c⁻) / 2                  c_net = θ⁺ c⁺ - θ⁻ c⁻

Then (1) and (2) give both halves from Δp and ν, and leave one equation for Δp::

    (7)  Δp±_k = overlap_k ± θ±_k Δp_k,   where overlap_k = ω_k (c_mean_k - ν) / 2
    (8)  Δp_k / d_sum_k + q_k = c_net_k - κ_k ν

**Elimination 2: the columns** (`columns`). No two columns are coupled in (8) and (3). With
M_k the inverse of diag(1 / d_sum_k) + B_k on the subspace of column k::

    (9)  Δp_k = M_k (f_k - κ_k ν - Σ_j λ_j a_jk),   where f = c_net - g

**The reduced system** (`NewtonSolver._reduced_system`). Putting (7) and (9) into (4) and (6)
leaves a dense symmetric system of order 2 · emitters + y_size + curvature rows::

    ┌ -S    -I    0         -T ┐ ┌ ν  ┐   ┌ -Σ_k (κ_k M_k f_k + ω_k c_mean_k) ┐
    │ -I    W_uu  W_uy       0 │ │ Δu │   │ -A_uᵀ c_s                         │
    │  0    W_yu  W_yy + C  eᵀ │ │ Δy │ = │ -A_yᵀ c_s - h                     │
    └ -Tᵀ   0     e         -V ┘ └ λ  ┘   └ -aᵀ M f                           ┘

    S = Σ_k (diag(ω_k) + diag(κ_k) M_k diag(κ_k))      T_j = Σ_k κ_k M_k a_jk
    W = Aᵀ diag(1 / d_s) A                             V = aᵀ M a + diag(σ)

After this system is solved, (9) gives Δp and (7) gives the halves.
The names of the axes are defined in `jtod.fast`.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast import tuning
from jtod.fast.columns import Columns, DenseInverse, LowRankInverse
from jtod.fast.cost import QuadraticModel
from jtod.fast.smooth_max import FIRST_ROW, GRADIENT
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array


class NewtonStep(NamedTuple):
    """The solution of the KKT system.

    Attributes:
        dx: (Δp⁺, Δp⁻, Δs), (starts, x_size).
        dy: Δy, (starts, y_size).
        change: (Δp, Δz), (starts, changes).
        row_changes: λ, (starts, curvature rows), with the model's `sample_rows` as they were.
        first_order_decrease: Minus the barrier function's derivative along the step, which is the
            squared Newton decrement, (starts,).
    """

    dx: Array
    dy: Array
    change: Array
    row_changes: Array
    first_order_decrease: Array


class _Halves(NamedTuple):
    """The coefficients of elimination 1. All are zero for an entry that cannot move.

    `d` and `theta` are (halves, starts, columns, emitters), and the rest have no axis of halves.
    """

    d: Array
    theta: Array
    d_sum: Array
    kappa: Array
    omega: Array
    omega_c_mean: Array
    c_net: Array


def _eliminate_halves(space: SearchSpace, d: Array, c: Array) -> _Halves:
    """Elimination 1, from `d` and `c` of the shape (starts, x_size)."""
    # With the halves first, each is contiguous, which makes NumPy several times quicker.
    d, c = space.halves(d).swapaxes(0, 1).copy(), space.halves(c).swapaxes(0, 1).copy()
    d_sum = d[0] + d[1]
    theta = d / d_sum
    if not space.is_all_free:
        d, theta, d_sum = d * space.is_free, theta * space.is_free, d_sum * space.is_free
    half_omega = 2 * d[1] * theta[0]
    theta_c = theta * c
    kappa, c_net = theta[0] - theta[1], theta_c[0] - theta_c[1]
    omega = half_omega + half_omega
    return _Halves(d, theta, d_sum, kappa, omega, half_omega * (c[0] + c[1]), c_net)


def _recover_halves(halves: _Halves, dp: Array, nu: Array, du: Array) -> Array:
    """Δp⁺ and Δp⁻ by (7), as (halves, starts, columns, emitters)."""
    overlap = 0.5 * (halves.omega_c_mean - halves.omega * nu)
    d_halves = np.array([overlap + halves.theta[0] * dp, overlap - halves.theta[1] * dp])
    # Rounding can leave a residual in (4) that is larger than the slack of an active row. So each
    # emitter's residual is shared among its entries, in proportion to d.
    residual = du - (d_halves[0] + d_halves[1]).sum(1)
    d_halves += halves.d * (residual / (halves.d_sum.sum(1) + 1e-300))[:, None]
    return d_halves


class NewtonSolver:
    """Solves the KKT system for each point of a stack.

    Args:
        space: The variables and their constraints.
        columns: The form of the B_k.
        row_count: The number of the cost's curvature rows.

    Attributes:
        entries_per_start: The size of the largest array that a step needs for one start.
    """

    def __init__(self, space: SearchSpace, columns: Columns, row_count: int) -> None:
        self._space = space
        self._columns = columns
        K, N = space.scenario.stream_count, space.scenario.emitter_count
        decoding_count = len(space.scenario.layout.decodings)

        # Where each unknown is in the reduced system.
        y_end = 2 * N + space.y_size
        self._nu = slice(0, N)
        self._du = slice(N, 2 * N)
        self._dy = slice(2 * N, y_end)
        self._du_dy = slice(N, y_end)
        self._lambda = slice(y_end, None)

        # The blocks -I and -diag(σ), with room for the two rows of a correction.
        self._signs = np.append(np.ones(row_count + 1), -1)
        self._constant_system = -np.diag(np.append(np.zeros(y_end), self._signs))
        self._constant_system[self._nu, self._du] = -np.eye(N)
        self._constant_system[self._du, self._nu] = -np.eye(N)
        # Beside the columns' blocks and the system: the lines, and the residual.
        self.entries_per_start = max(
            columns.entries_per_start,
            self._constant_system.size,
            K * max(N, decoding_count) * (row_count + 4),
        )

    def solve(
        self, model: QuadraticModel, d: Array, c: Array, correction: Array | None = None
    ) -> NewtonStep:
        """The Newton step.

        Args:
            model: The log cost, with its curvature scaled by the damping.
            d: x / dual, (starts, x_size).
            c: μ w / x, (starts, x_size).
            correction: The two further rows of `secant.correction`, if there are any.

        Raises:
            numpy.linalg.LinAlgError: If the reduced system is singular.
        """
        space = self._space
        if model.by_magnitude is not None:
            c = c - np.hstack([model.by_magnitude, model.by_magnitude, 0 * space.row_slacks(c)])
        parts = [model.lines[:, GRADIENT, None], model.lines[:, FIRST_ROW:]]
        lines = np.concatenate(parts if correction is None else [*parts, correction], 1)
        by_precoder, by_others = space.split(lines)
        if space.subspaces.normals.size:
            # For users who are close together, zero forcing cancels nearly all of the gradient.
            # That part is removed first, or its rounding errors would take Δp out of its subspace.
            by_precoder[...] = space.subspaces.project(by_precoder)
        a = lines[:, 1:, : space.is_free.size]
        row_count = a.shape[1]
        rho = (tuning.REGULARIZATION / space.scenario.emitter_count) * model.snr_sensitivity

        halves = _eliminate_halves(space, d, c)
        M = self._columns.inverse(model.columns, halves.d_sum, rho)

        # f and then each a_j, as (starts, columns, 1 + rows, emitters), and M times them.
        vectors = by_precoder.swapaxes(1, 2).copy()
        vectors[:, :, 0] = f = halves.c_net - by_precoder[:, 0]
        M_vectors = M.times(vectors)
        kappa_M_vectors = np.einsum("skn,skln->sln", halves.kappa, M_vectors)

        system, right = self._reduced_system(halves, M, kappa_M_vectors[:, 0], d, c, row_count)
        if space.y_size:
            by_y = by_others @ space.basis
            self._add_free_offsets(system, right, by_y, model.other_curvature, rho)
        if row_count:
            a_M_vectors = a @ _by_entry(M_vectors)
            self._add_curvature_rows(system, right, kappa_M_vectors[:, 1:], a_M_vectors)
        solution = np.linalg.solve(system, right[..., None])[..., 0]

        # Back substitution: (9), and then (7).
        nu, dy = solution[:, None, self._nu], solution[:, self._dy]
        row_changes = solution[:, self._lambda]
        f -= halves.kappa * nu
        if row_count:
            f -= (row_changes[:, None] @ a).reshape(f.shape)
        dp = M.times(f[:, :, None])[:, :, 0]
        d_halves = _recover_halves(halves, dp, nu, solution[:, self._du])
        dx = space.join(d_halves.swapaxes(0, 1), -solution[:, self._du_dy].dot(space.matrix.T))
        change = space.join(d_halves[0] - d_halves[1], dy.dot(space.basis.T))

        # c · Δx - g · Δp - h · Δy. At a kink, g and the rows nearly cancel. Adding the zero
        # Σ_j λ_j (σ_j λ_j - a_j · Δp - e_j · Δy) makes the rounding errors of the step cancel too.
        changes = np.vecdot(lines, change[:, None])
        first_order_decrease = np.vecdot(c, dx) - changes[:, 0]
        if row_count:
            errors = self._signs[:row_count] * row_changes - changes[:, 1:]
            first_order_decrease += np.vecdot(row_changes, errors)
        row_changes = row_changes[:, : model.lines.shape[1] - FIRST_ROW]
        if model.sample_rows.size:
            of_samples = np.vecdot(model.sample_rows, change[:, None, : model.sample_rows.shape[2]])
            shared = row_changes[:, : model.gain.shape[1] - of_samples.shape[1]]
            row_changes = np.hstack([shared, of_samples])
        return NewtonStep(dx, dy, change, row_changes, first_order_decrease)

    def correction(
        self, model: QuadraticModel, d: Array, secant_rows: Array | None, excess: Array
    ) -> NewtonStep:
        """The least step that takes back an `excess`, (starts, rows), of the first rows."""
        lines = model.lines.copy()
        lines[:, GRADIENT] = (excess[:, None] @ lines[:, FIRST_ROW:][:, : excess.shape[1]])[:, 0]
        return self.solve(model._replace(lines=lines, by_magnitude=None), d, 0 * d, secant_rows)

    def _reduced_system(
        self,
        halves: _Halves,
        M: DenseInverse | LowRankInverse,
        known_swing: Array,
        d: Array,
        c: Array,
        row_count: int,
    ) -> tuple[Array, Array]:
        """The matrix, (starts, order, order), and the right side, without the cost's terms in y, λ.

        `known_swing` is Σ_k κ_k M_k f_k, (starts, emitters).
        """
        A = self._space.matrix
        d_s, c_s = self._space.row_slacks(d), self._space.row_slacks(c)
        order = self._lambda.start + row_count
        system = self._constant_system[None, :order, :order].repeat(len(d), 0)
        right = np.empty((len(d), order))

        # Equation (4), with the block -S.
        system[:, self._nu, self._nu] = -M.column_sum(halves.kappa, halves.omega)
        right[:, self._nu] = -(known_swing + halves.omega_c_mean.sum(1))

        # Equation (5), with the block W.
        system[:, self._du_dy, self._du_dy] = (A.T / d_s[:, None]) @ A
        right[:, self._du_dy] = -c_s.dot(A)
        return system, right

    def _add_free_offsets(
        self, system: Array, right: Array, by_y: Array, curvature: Array, rho: Array
    ) -> None:
        """Add C, h and e to `system` and `right`. `by_y` has h, and then each e_j."""
        basis = self._space.basis  # orthonormal, so it turns ρ I into ρ I
        system[:, self._dy, self._dy] += (basis.T * (curvature + rho[:, None])[:, None]) @ basis
        right[:, self._dy] -= by_y[:, 0]
        if by_y.shape[1] > 1:
            system[:, self._lambda, self._dy] = by_y[:, 1:]
            system[:, self._dy, self._lambda] = by_y[:, 1:].mT

    def _add_curvature_rows(
        self, system: Array, right: Array, T: Array, a_M_vectors: Array
    ) -> None:
        """Add the terms in a_j. `T` is transposed, and `a_M_vectors` is aᵀ M f beside aᵀ M a."""
        system[:, self._lambda, self._lambda] -= a_M_vectors[..., 1:]
        system[:, self._lambda, self._nu] = -T
        system[:, self._nu, self._lambda] = -T.mT
        right[:, self._lambda] = -a_M_vectors[..., 0]


def _by_entry(vectors: Array) -> Array:
    """(starts, columns, vectors, emitters) as (starts, columns · emitters, vectors)."""
    return vectors.swapaxes(1, 2).reshape(len(vectors), vectors.shape[2], -1).mT
