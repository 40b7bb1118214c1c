"""The exact Hessian of the smoothed worst case, and the Newton step that uses it.

The convex model of `smoothed` is much too curved along the valleys in which the largest eigenvalues
of P Pᵀ stay equal, so its steps stop up to 0.5 % above a minimum. The exact Hessian follows them.

In the symbols of `smoothed`, a user's smoothed worst-case MSE is the stationary value over
z = (g, ν, u) of::

    L = r ‖Pᵀa - e_k‖² + σ² g² + σ²ς² g aᵀb + ν (g² - ‖u‖²) + g² S

    a = g ĥ + ρ V u          S = δ² Σ_i w_i² / (ν - w_i)

So its Hessian in q = (P, b) is L_qq - L_qz L_zz⁻¹ L_zq. Here q holds the columns of P, one after
another, and then b. Everything is for a single point, and the first axis lists the users.
"""

import numpy as np
import scipy.linalg

from jtod.fast import tuning
from jtod.fast.cost import MseTerms, QuadraticModel
from jtod.fast.newton import NewtonSolver, NewtonStep
from jtod.fast.smooth_max import GRADIENT
from jtod.fast.smoothed import DualPoint, SmoothedLogCost
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array

_G, _NU, _U = 0, 1, slice(2, None)  # the places in z
_HELD_SLOPE = 0.01  # a slope in ν above this times g² shows that ν is at one of its limits
_DIFFERENCE = 1e-6  # the relative change of an MSE that gives the goal's curvature


def allows_exact_hessian(space: SearchSpace) -> bool:
    """Whether the precoder has no equalities, and is small enough for a dense system.

    There must also be noise. Without it the scale of P is arbitrary, and the Hessian is singular.
    """
    has_equalities = space.subspaces.normals.size or not space.is_all_free
    has_noise = bool(space.scenario.thermal_variance)
    return has_noise and not has_equalities and space.is_free.size <= tuning.MAX_EXACT_ENTRIES


class ExactNewtonSolver(NewtonSolver):
    """Solves the KKT system of one point with the exact Hessian, as a dense matrix.

    Attributes:
        hessian: That of the log cost in (P, b), in the user's units. Set it before each `solve`.
        found_stationary: Whether the last step started at a minimum of the barrier problem.
    """

    hessian: Array
    found_stationary = False

    def __init__(self, space: SearchSpace) -> None:
        K, N = space.is_free.shape
        # The unknowns are Δp⁺, Δp⁻ and Δy. These matrices give Δp, Δb and Δs from them.
        identity = np.eye(K * N)
        self._to_design = scipy.linalg.block_diag(np.hstack([identity, -identity]), space.basis)
        self._to_slacks = -np.hstack([np.tile(space.matrix[:, :N], 2 * K), space.matrix[:, N:]])
        self._units = np.repeat([space.precoder_unit, space.offset_unit], [K * N, N])
        self._halves = slice(2 * K * N)
        self._shift = tuning.LEAST_SHIFT

    def solve(
        self, model: QuadraticModel, d: Array, c: Array, correction: Array | None = None
    ) -> NewtonStep:
        """The Newton step, as `NewtonSolver.solve` for one point. It needs no `correction`."""
        halves, slacks = self._halves, slice(self._halves.stop, None)
        to_design, to_slacks = self._to_design, self._to_slacks
        scaled_hessian = self._units[:, None] * self.hessian * self._units
        system = to_design.T @ scaled_hessian @ to_design
        system += (to_slacks.T / d[0, slacks]) @ to_slacks
        system[np.diag_indices(halves.stop)] += 1 / d[0, halves]
        right = c[0, slacks] @ to_slacks - model.lines[0, GRADIENT] @ to_design
        right[halves] += c[0, halves]

        step = scipy.linalg.cho_solve(self._factor(system), right, check_finite=False)
        dx = np.append(step[halves], to_slacks @ step)
        dy = step[halves.stop :]
        decrease = right @ step
        self.found_stationary = (
            decrease < tuning.STATIONARY_DECREASE and self._shift < tuning.STATIONARY_SHIFT
        )
        return NewtonStep(
            dx[None], dy[None], (to_design @ step)[None], np.empty((1, 0)), np.array([decrease])
        )

    def _factor(self, system: Array) -> tuple[Array, bool]:
        """The Cholesky factor with about the least shift that allows one."""
        identity = np.eye(len(system))
        self._shift = max(self._shift / tuning.SHIFT_FACTOR, tuning.LEAST_SHIFT)
        while True:
            try:
                return scipy.linalg.cho_factor(system + self._shift * identity, check_finite=False)
            except np.linalg.LinAlgError:
                self._shift *= tuning.SHIFT_FACTOR
                if self._shift > tuning.MAX_SHIFT:
                    raise


def log_cost_hessian(cost: SmoothedLogCost, terms: MseTerms) -> Array:
    """The Hessian of the smoothed log cost in q, from the `terms` of a stack of one point."""
    s = cost.scenario
    r, K, N = s.symbol_variance, s.stream_count, s.emitter_count
    dual = DualPoint._make(array[0] for array in terms.extra)
    gradient = terms.gradient
    a, residual = gradient.response[0], gradient.by_output[0] / (2 * r)
    changes = _DIFFERENCE * np.diag(terms.inputs.mse[0])
    all_weights = cost.weights(terms.inputs.mse + np.vstack([np.zeros(K), changes]))
    weights = all_weights[0]
    goal_hessian = (all_weights[1:] - weights) / changes.diagonal()[:, None]

    smoothing_gradient = _spectral_gradient(dual, dual.smoothing_by_eigenvalue, r)
    by_precoder = gradient.by_precoder()[0].mT + dual.g[..., None] ** 2 * smoothing_gradient
    jacobian = np.hstack([by_precoder.reshape(K, -1), gradient.by_offset[0]])
    hessian = jacobian.T @ (goal_hessian + goal_hessian.T) @ jacobian / 2

    hessian[: K * N, : K * N] += np.kron(np.eye(K), 2 * r * (a.T * weights) @ a)
    hessian[: K * N, : K * N] += _smoothing_hessian(dual, weights * dual.g[:, 0] ** 2, cost)

    L_zq, L_zz = _derivatives_in_dual(cost, dual, a, residual, smoothing_gradient)
    responses = weights[:, None, None] * np.linalg.solve(L_zz, L_zq)
    return hessian - np.tensordot(L_zq, responses, ([0, 1], [0, 1]))


def _spectral_gradient(dual: DualPoint, by_eigenvalue: Array, r: float) -> Array:
    """From derivatives in the eigenvalues λ to those in P: (users, columns, emitters)."""
    return 2 * r * (by_eigenvalue[:, None] * dual.VtP.T) @ dual.V.T


def _smoothing_hessian(dual: DualPoint, weights: Array, cost: SmoothedLogCost) -> Array:
    """The Hessian in P of Σ_k weights_k S_k, at fixed ν.

    For a function Σ f(λ_i) of the eigenvalues of W = r P Pᵀ, the second derivative along ΔP is::

        Σ_ij C_ij (Vᵀ ΔW V)_ij² + 2 r Σ_i f′(λ_i) ‖(Vᵀ ΔP)_i‖²

    where C_ij = (f′(λ_i) - f′(λ_j)) / (λ_i - λ_j), and ΔW is the change of W to first order.
    """
    r = cost.scenario.symbol_variance
    V, A = dual.V, dual.VtP
    N, K = A.shape
    factor = weights[:, None] * (cost.smoothing * dual.rho**2 * dual.nu) ** 2
    one_sided = (factor / dual.distance).T @ dual.distance**-2
    C = 2 * r * r * (one_sided + one_sided.T)
    # The axes are (column, eigenvector) twice. Some terms join only equal eigenvectors.
    hessian = np.einsum("ij,jc,id->cidj", C, A, A)
    ridge = 2 * r * weights @ dual.smoothing_by_eigenvalue
    i = np.arange(N)
    hessian[:, i, :, i] += (A.T * C[:, None]) @ A + ridge[:, None, None] * np.eye(K)
    return (V @ (hessian @ V.T).reshape(K, N, K * N)).reshape(K * N, K * N)


def _derivatives_in_dual(
    cost: SmoothedLogCost, dual: DualPoint, a: Array, residual: Array, smoothing_gradient: Array
) -> tuple[Array, Array]:
    """L_zq, (users, z, q), and L_zz, (users, z, z)."""
    s = cost.scenario
    r, K, N = s.symbol_variance, s.stream_count, s.emitter_count
    delta = cost.smoothing
    g, nu, scale = dual.g[:, 0], dual.nu[:, 0], dual.scale[:, 0]
    shot = s.thermal_variance * s.shot_factor * scale
    v = delta * dual.w / dual.distance

    a_by_z = np.zeros((K, N + 2, N))
    a_by_z[:, _G] = dual.scale * s.channel
    a_by_z[:, _U] = dual.rho[..., None] * dual.V.T
    residual_by_z = a_by_z @ (dual.V @ dual.VtP)

    by_precoder = residual_by_z[..., None] * a[:, None, None]
    by_precoder += residual[:, None, :, None] * a_by_z[:, :, None]
    by_precoder *= 2 * r
    by_precoder[:, _G] += 2 * g[:, None, None] * smoothing_gradient
    by_eigenvalue_and_nu = -2 * delta * (dual.g * dual.rho) ** 2 * dual.nu * v / dual.distance**2
    by_precoder[:, _NU] += _spectral_gradient(dual, by_eigenvalue_and_nu, r)
    by_offset = g[:, None, None] * a_by_z
    by_offset[:, _G] += a
    L_zq = np.concatenate([by_precoder.reshape(K, N + 2, -1), shot[:, None, None] * by_offset], 2)

    half = r * residual_by_z @ residual_by_z.mT  # L_zz is this plus its transpose
    half[:, _G] += shot[:, None] * (a_by_z @ dual.offset)
    half[:, _G, _G] += s.thermal_variance * scale**2 + nu + delta * np.vecdot(v, dual.w)
    half[:, _G, _NU] += 2 * g * (1 - np.vecdot(v, v))
    half[:, _NU, _NU] += g * g * np.vecdot(v, v / dual.distance)
    half[:, _NU, _U] -= 2 * dual.u
    half[:, _U, _U] -= nu[:, None, None] * np.eye(N)
    L_zz = half + half.mT

    # For a user with no uncertainty or no signal, ν is at a limit and does not follow q.
    slope_in_nu = g * g * (1 - np.vecdot(v, v)) - np.vecdot(dual.u, dual.u)
    is_held = np.abs(slope_in_nu) >= _HELD_SLOPE * g * g
    L_zq[is_held, _NU] = L_zz[is_held, _NU] = L_zz[is_held, :, _NU] = 0
    L_zz[is_held, _NU, _NU] = 1
    return L_zq, L_zz
