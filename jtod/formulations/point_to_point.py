"""The point-to-point link, the paper's (22).

    minimise over P, b, G    r ‖G H P - I‖² + tr(G diag(n(b)) Gᵀ),    n(b) = σ²(1 + ς² H b)    (13)

under the lighting constraints. The best G is the Wiener filter (23), which the driver computes.

The function here, like that in each other link's file, is a convex model, in (P, b), of every
stream's MSE. `T(design)` scales the streams so that each model is 1 at the design.
"""

import cvxpy as cp

from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.formulations.decodings import check_size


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
