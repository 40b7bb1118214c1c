"""The multi-user downlink, the paper's (40).

User k hears row h_k of H, and has one gain g_k:

    minimise over P, b, g    Σ_k  r ‖g_k h_kᵀP - e_kᵀ‖² + g_k² σ²(1 + ς² h_kᵀb)    (37)

under the lighting constraints. The best g_k is (38), which the driver computes.
"""

import cvxpy as cp
import numpy as np

from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.formulations.decodings import check_size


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
