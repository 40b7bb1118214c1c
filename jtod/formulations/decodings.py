"""Any downlink: users with several detectors, NOMA, rate splitting and artificial noise.

Decoding d recovers stream j from its receiver's rows of H, and still hears the streams S_d:

    MSE_d = r ‖g_d (H P)_{S_d} - e_jᵀ‖² + Σ_i g_di² n_i(b)

That is the paper's point-to-point MSE (13) of one stream, on some rows and some columns. A stream's
MSE is the largest over its decodings, which keeps its model convex.
"""

import cvxpy as cp
import numpy as np

from jtod import limits
from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.inputs.checks import Array
from jtod.model.design import Design

_BYTES_PER_ENTRY = 400  # of the constraint matrix, through CVXPY and the solver


def equalizer_held(step: BaseStep, T: Rule) -> cp.Expression:
    """Each stream's largest MSE_d, with every g_d held."""
    check_size(step)
    s, layout = step.scenario, step.scenario.layout
    scale = by_decoding_scale(step, T)
    D, K = layout.wanted.shape

    def G(design: Design) -> Array:
        return scale(design) @ design.equalizer

    GH = step.parameter("GH", (D, s.emitter_count), lambda design: G(design) @ s.channel)
    G_squared = step.parameter("G_squared", layout.detectors.shape, lambda design: G(design) ** 2)
    wanted = step.parameter("wanted", (D, K), lambda design: scale(design) @ layout.wanted)

    residual = step.define(cp.multiply(layout.heard, GH @ step.precoder) - wanted)
    noise = step.define(G_squared @ step.x.noise_variance)
    return largest_by_stream(step, s.symbol_variance * cp.sum_squares(residual, axis=1) + noise)


def check_size(step: BaseStep) -> None:
    """Refuse a step whose K x K matrix G H P would not fit in memory."""
    limits.check_memory(
        "the convex step",
        _BYTES_PER_ENTRY * len(step.scenario.layout.decodings) * step.x.p.size,
        "use fewer streams, or method 'auto' or 'gradient-projection' with a smooth goal",
    )


def by_decoding_scale(step: BaseStep, T: Rule) -> Rule:
    """The scale of each stream, applied to each of its decodings."""
    layout = step.scenario.layout
    if not layout.has_repeated_decodings:
        return T
    return lambda design: np.diag(T(design).diagonal()[layout.stream])


def largest_by_stream(step: BaseStep, by_decoding: cp.Expression) -> cp.Expression:
    """A bound on each stream's largest value over its decodings."""
    layout = step.scenario.layout
    if not layout.has_repeated_decodings:
        return by_decoding
    bound = cp.Variable(layout.decoded_count, name="stream_mse")
    step.require(by_decoding <= bound[layout.stream])
    return bound
