"""The multi-user downlink, the paper's (40). User k hears row h_k of H, and has one gain g_k:

    minimise over P, b, g    Σ_k  r ‖g_k h_kᵀP - e_kᵀ‖² + g_k² σ²(1 + ς² h_kᵀb)    (37)

under the lighting constraints. The best g_k is (38), which the driver computes.
"""

import cvxpy as cp
import numpy as np

from jtod.convex.step import BaseStep, Rule
from jtod.formulations.expansion import Curvature, check_size, expansion, softness
from jtod.model import mse
from jtod.model.design import Design, counted_mse


def equalizer_held(step: BaseStep, T: Rule) -> cp.Expression:
    """The paper's (37), with g held."""
    check_size(step)
    H, r, P = step.scenario.channel, step.scenario.symbol_variance, step.precoder
    K = len(H)
    g = step.parameter("g", (K, 1), lambda at: np.diag(T(at) @ at.equalizer)[:, None])
    g_squared = step.parameter("g_squared", K, lambda at: np.diag(T(at) @ at.equalizer) ** 2)
    identity = step.parameter("I", (K, K), T)

    interference = r * cp.sum_squares(step.define(cp.multiply(g, H @ P) - identity), axis=1)
    noise = step.define(cp.multiply(g_squared, step.x.noise_variance))
    return interference + noise


def equalizer_following(step: BaseStep, T: Rule) -> cp.Expression:
    """(37) with g_k free to follow, which gives (39) to second order.

    g_k follows the user's own gain h_kᵀp_k, so the curvature there falls from r to MSE_k, and
    interference that grows in step with it costs nothing. Other interference still costs r.
    """
    s = step.scenario
    own, r = np.eye(s.stream_count, dtype=bool), s.symbol_variance

    def curvature(at: Design) -> Curvature:
        leak = mse.residual(s, at.precoder, at.equalizer) * ~own
        noise = counted_mse(at) - 0.9 * r * (leak**2).sum(1)
        return Curvature(np.where(own, softness(step, noise, capped=False), r**-0.5), leak)

    return expansion(step, T, curvature, dragged=True)
