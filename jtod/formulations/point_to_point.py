"""The point-to-point link, the paper's (22):

    minimise over P, b, G    r ‖G H P - I‖² + tr(G diag(n(b)) Gᵀ),    n(b) = σ²(1 + ς² H b)    (13)

under the lighting constraints. The best G is the Wiener filter (23), which the driver computes.

Each function here and in the other links' files is a convex model, in (P, b), of every stream's
MSE. `T(design)` scales the streams so that each model is 1 at the design.
"""

import cvxpy as cp
import numpy as np

from jtod.convex.step import BaseStep, Rule
from jtod.formulations.expansion import Curvature, check_size, expansion, softness
from jtod.model.design import Design, counted_mse

# The full covariance couples all K² entries of G H ΔP. Past this K, its diagonal is the better buy.
_MOST_COUPLED = 12


def equalizer_held(step: BaseStep, T: Rule) -> cp.Expression:
    """The paper's (24): MSE_k = r ‖(G H P - I)_k‖² + Σ_i G_ki² n_i(b), with G held."""
    check_size(step)
    H, r, P = step.scenario.channel, step.scenario.symbol_variance, step.precoder
    N, K = P.shape
    GH = step.parameter("GH", (K, N), lambda at: T(at) @ at.equalizer @ H)
    G_squared = step.parameter("G_squared", (K, len(H)), lambda at: (T(at) @ at.equalizer) ** 2)
    identity = step.parameter("I", (K, K), T)

    interference = r * cp.sum_squares(step.define(GH @ P - identity), axis=1)
    noise = step.define(G_squared @ step.x.noise_variance)
    return interference + noise


def equalizer_following(step: BaseStep, T: Rule) -> cp.Expression:
    """(24) with G + ΔG for G, to first order, and minimised over ΔG.

    That leaves the error covariance E in place of r I as the curvature in G H ΔP. It shrinks with
    the noise, as the true curvature does.
    """
    K = step.scenario.stream_count

    def whole(at: Design) -> Curvature:
        values, vectors = np.linalg.eigh(at.error_covariance)
        return Curvature(softness(step, np.maximum(values, 1e-6 * values[-1]))[:, None] * vectors.T)

    def diagonal(at: Design) -> Curvature:
        return Curvature(np.tile(softness(step, counted_mse(at)), (K, 1)))

    coupled = K <= _MOST_COUPLED
    return expansion(step, T, whole if coupled else diagonal, coupled=coupled)
