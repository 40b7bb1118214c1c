"""The point-to-point link, the paper's (22).

    minimise over P, b, G    r ‖G H P - I‖² + tr(G diag(n(b)) Gᵀ),    n(b) = σ²(1 + ς² H b)    (13)

under the lighting constraints. The best G is the Wiener filter (23), which the driver computes.

Each function here and in the other links' files is a convex model, in (P, b), of every stream's
MSE. `T(design)` scales the streams so that each model is 1 at the design.
"""

import cvxpy as cp
import numpy as np

from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.formulations.expansion import (
    MOST_STREAMS_FULL,
    Curvature,
    check_size,
    damped_inverse_root,
    second_order_model,
)
from jtod.model.design import Design, counted_mse

_LEAST_EIGENVALUE = 1e-6  # of the largest, which keeps the step well conditioned


def equalizer_held(step: BaseStep, T: Rule) -> cp.Expression:
    """The paper's (24): MSE_k = r ‖(G H P - I)_k‖² + Σ_i G_ki² n_i(b), with G held."""
    check_size(step)
    H, r, P = step.scenario.channel, step.scenario.symbol_variance, step.precoder
    N, K = P.shape
    GH = step.parameter("GH", (K, N), lambda design: T(design) @ design.equalizer @ H)
    G_squared = step.parameter(
        "G_squared", (K, len(H)), lambda design: (T(design) @ design.equalizer) ** 2
    )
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

    def full(design: Design) -> Curvature:
        values, vectors = np.linalg.eigh(design.error_covariance)
        return Curvature(
            damped_inverse_root(step, np.maximum(values, _LEAST_EIGENVALUE * values[-1]))[:, None]
            * vectors.T
        )

    def diagonal(design: Design) -> Curvature:
        return Curvature(np.tile(damped_inverse_root(step, counted_mse(design)), (K, 1)))

    if K <= MOST_STREAMS_FULL:
        return second_order_model(step, T, full, "shared full")
    return second_order_model(step, T, diagonal, "diagonal")
