"""The multi-user downlink, the paper's (40).

User k hears row h_k of H, and has one gain g_k:

    minimise over P, b, g    Σ_k  r ‖g_k h_kᵀP - e_kᵀ‖² + g_k² σ²(1 + ς² h_kᵀb)    (37)

under the lighting constraints. The best g_k is (38), which the driver computes.
"""

import cvxpy as cp
import numpy as np

from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.formulations.expansion import (
    Curvature,
    check_size,
    damped_inverse_root,
    second_order_model,
)
from jtod.model.design import Design, counted_mse
from jtod.model.metrics import mse

# The curvature in a user's own gain is the MSE less its interference. Keeping a tenth of the
# interference stops it from vanishing for a user whose noise is negligible.
_INTERFERENCE_REMOVED = 0.9


def equalizer_held(step: BaseStep, T: Rule) -> cp.Expression:
    """The paper's (37), with g held."""
    check_size(step)
    H, r, P = step.scenario.channel, step.scenario.symbol_variance, step.precoder
    K = len(H)
    g = step.parameter("g", (K, 1), lambda design: np.diag(T(design) @ design.equalizer)[:, None])
    g_squared = step.parameter(
        "g_squared", K, lambda design: np.diag(T(design) @ design.equalizer) ** 2
    )
    identity = step.parameter("I", (K, K), T)

    interference = r * cp.sum_squares(step.define(cp.multiply(g, H @ P) - identity), axis=1)
    noise = step.define(cp.multiply(g_squared, step.x.noise_variance))
    return interference + noise


def equalizer_following(step: BaseStep, T: Rule) -> cp.Expression:
    """(37) with g_k free to follow, which gives (39) to second order.

    g_k follows the user's own gain h_kᵀp_k, so the curvature there falls from r to MSE_k.
    Interference that grows in proportion to that gain adds no curvature. Other interference adds r.
    """
    s = step.scenario
    r = s.symbol_variance
    is_own = np.eye(s.stream_count, dtype=bool)

    def curvature(design: Design) -> Curvature:
        leak = mse.residual(s.nominal, design.precoder, design.equalizer) * ~is_own
        interference = r * (leak**2).sum(1)
        own_curvature = counted_mse(design) - _INTERFERENCE_REMOVED * interference
        own_root = damped_inverse_root(step, own_curvature, capped=False)
        return Curvature(np.where(is_own, own_root, r**-0.5), shear=leak)

    return second_order_model(step, T, curvature, "sheared")
