"""Any downlink: users with several detectors, NOMA, rate splitting and artificial noise.

Decoding d recovers stream j from its receiver's rows of H, and still hears the streams S_d:

    MSE_d = r ‖g_d (H P)_{S_d} - e_jᵀ‖² + Σ_i g_di² n_i(b)

That is the paper's point-to-point MSE (13) of one stream, on some rows and some columns. A stream's
MSE is the largest over its decodings, which keeps its model convex.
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
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.metrics import mse


def equalizer_held(step: BaseStep, T: Rule) -> cp.Expression:
    """Each stream's largest MSE_d, with every g_d held."""
    check_size(step)
    s, layout = step.scenario, step.scenario.layout
    scale = _by_decoding(step, T)
    D, K = layout.wanted.shape

    def G(design: Design) -> Array:
        return scale(design) @ design.equalizer

    GH = step.parameter("GH", (D, s.emitter_count), lambda design: G(design) @ s.channel)
    G_squared = step.parameter("G_squared", layout.detectors.shape, lambda design: G(design) ** 2)
    wanted = step.parameter("wanted", (D, K), lambda design: scale(design) @ layout.wanted)

    residual = step.define(cp.multiply(layout.heard, GH @ step.precoder) - wanted)
    noise = step.define(G_squared @ step.x.noise_variance)
    return _by_stream(step, s.symbol_variance * cp.sum_squares(residual, axis=1) + noise)


def equalizer_following(step: BaseStep, T: Rule) -> cp.Expression:
    """Each stream's largest MSE_d, with every g_d following to first order.

    The curvature is then the error covariance with which the decoding's stage could estimate all
    the streams. It is small along what the receiver can separate, and r elsewhere.
    """
    s, layout = step.scenario, step.scenario.layout
    is_full = s.stream_count <= MOST_STREAMS_FULL

    def inverse_root(variances: Array) -> Array:
        """Damping scales the small variances, and leaves those near r, which are exact."""
        unresolved = variances / s.symbol_variance
        return damped_inverse_root(step, variances / (1 + (step.damping - 1) * unresolved))

    def curvature(design: Design) -> Curvature:
        variances, axes = mse.stage_covariances(s.nominal, design.precoder, design.offset)
        if is_full:
            return Curvature((inverse_root(variances)[:, :, None] * axes)[layout.stage])
        diagonal = np.einsum("te,tek->tk", variances, axes**2)
        return Curvature(inverse_root(diagonal)[layout.stage])

    scale = _by_decoding(step, T)
    model = second_order_model(step, scale, curvature, "each full" if is_full else "diagonal")
    return _by_stream(step, model)


def _by_decoding(step: BaseStep, T: Rule) -> Rule:
    """The scale of each stream, applied to each of its decodings."""
    layout = step.scenario.layout
    if not layout.has_repeated_decodings:
        return T
    return lambda design: np.diag(T(design).diagonal()[layout.stream])


def _by_stream(step: BaseStep, by_decoding: cp.Expression) -> cp.Expression:
    layout = step.scenario.layout
    if not layout.has_repeated_decodings:
        return by_decoding
    bound = cp.Variable(layout.decoded_count, name="stream_mse")
    step.require(by_decoding <= bound[layout.stream])
    return bound
