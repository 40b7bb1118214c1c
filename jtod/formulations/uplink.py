"""The multi-user uplink, the paper's (54).

User j sends on column h_j of H, with one gain p_j:

    minimise over p, b, G    Σ_k  r Σ_j (g_kᵀh_j p_j - δ_kj)² + g_kᵀ diag(n(b)) g_k    (46)

under the lighting constraints. The best g_k is (55), which the driver computes.
"""

import cvxpy as cp

from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.formulations.decodings import check_size


def equalizer_held(step: BaseStep, T: Rule) -> cp.Expression:
    """The paper's (46), with G held."""
    check_size(step)
    H, r, K = step.scenario.channel, step.scenario.symbol_variance, step.scenario.stream_count
    p = cp.reshape(cp.diag(step.precoder), (1, K), order="C")
    GH = step.parameter("GH", (K, K), lambda design: T(design) @ design.equalizer @ H)
    G_squared = step.parameter(
        "G_squared", (K, len(H)), lambda design: (T(design) @ design.equalizer) ** 2
    )
    identity = step.parameter("I", (K, K), T)

    interference = r * cp.sum_squares(step.define(cp.multiply(GH, p) - identity), axis=1)
    noise = step.define(G_squared @ step.x.noise_variance)
    return interference + noise
