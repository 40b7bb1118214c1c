"""The second-order model of each decoding's MSE, with the equalizer eliminated (Gauss-Newton).

Let the equalizer G follow a change ΔP of the precoder, and write D = G H ΔP for the change of the
response G H P at the old G. With R = G H P - I, the MSE of decoding j becomes

    MSE_j + 2r ⟨R_j, D_j⟩ + ‖D_j L_j‖² + σ²ς² (G² H)_j Δb

where R_j and D_j are rows, and G² is squared entry by entry. The linear terms are exact. The
curvature L_j L_jᵀ would be r I if G were held. Since G follows, it is the error covariance with
which the decoding's stage could estimate all the streams: small along what the receiver can
separate, and r elsewhere.

The solver's variable is the whitened change Z_j = D_j L_j, which is of order one at any SNR. So the
model is linear in Z and b plus ‖Z_j‖², and the linear equation D_j = Z_j L_j⁻¹ ties Z to P.
"""

from functools import lru_cache

import cvxpy as cp
import numpy as np

from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.formulations.decodings import by_decoding_scale, check_size, largest_by_stream
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.metrics import mse

# A full curvature couples all entries of a row of G H ΔP. Past this many streams, steps with its
# diagonal alone reach the optimum sooner.
_MOST_STREAMS_FULL = 12
_LEAST_CURVATURE = 1e-14  # of r: below this, the equation for Z loses its digits


def equalizer_following(step: BaseStep, T: Rule) -> cp.Expression:
    """Each stream's largest MSE over its decodings, with the equalizer following to first order."""
    check_size(step)
    layout, scale_at = step.scenario.layout, by_decoding_scale(step, T)
    link = step.scenario.nominal
    N, K = step.precoder.shape
    rows = len(layout.decodings)
    is_full = K <= _MOST_STREAMS_FULL

    @lru_cache(maxsize=1)
    def data(design: Design, damping: float) -> dict[str, Array]:
        scale, P, G = scale_at(design), design.precoder, design.equalizer
        gradient = mse.gradient(link, scale @ G, scale @ mse.residual(link, P, G))
        inverse_root = _inverse_roots(design, damping, is_full)
        by_change = gradient.by_output / np.where(layout.heard > 0, layout.heard, 1)  # in D
        if is_full:
            slope = (inverse_root @ by_change[:, :, None])[:, :, 0]  # in Z
            inverse_root = inverse_root.mT.reshape(rows, K * K)
        else:
            slope = by_change * inverse_root
        # Both sides of the equation for Z are multiplied by this, which takes T's size out again.
        factor = 1 / np.linalg.norm(scale, axis=1, keepdims=True)
        # A decoding that is not its stream's worst is below 1 at the design.
        value = design.decoding_mse * scale.diagonal() ** 2 if layout.has_repeated_decodings else 1
        return {
            "gain": factor * gradient.response,
            "response": factor * gradient.response @ P,
            "inverse_root": factor * inverse_root,
            "slope": slope,
            "shot": gradient.by_offset,
            "constant": value - gradient.by_offset @ design.offset,
        }

    def parameter(name: str, *shape: int) -> cp.Parameter:
        return step.parameter(name, shape, lambda design: data(design, step.damping)[name])

    Z = cp.Variable((rows, K), name="change")
    if is_full:  # row by row, D_k = Σ_e Z_e (L⁻¹)_ek
        products = cp.multiply(parameter("inverse_root", rows, K * K), Z @ np.tile(np.eye(K), K))
        D = products @ np.repeat(np.eye(K), K, axis=0)
    else:
        D = cp.multiply(Z, parameter("inverse_root", rows, K))
    if layout.is_paper_downlink:  # this model has no shear, but programs may read the key
        step.parameter("shear", (K, K), lambda _: np.zeros((K, K)))
    change = parameter("gain", rows, N) @ step.precoder - parameter("response", rows, K)
    step.require((change if (layout.heard == 1).all() else cp.multiply(layout.heard, change)) == D)
    signal_term = cp.sum(cp.multiply(parameter("slope", rows, K), Z), axis=1)
    noise_term = parameter("shot", rows, N) @ step.offset
    linear = step.define(parameter("constant", rows) + signal_term + noise_term)
    return largest_by_stream(step, linear + cp.sum_squares(Z, axis=1))


def _inverse_roots(design: Design, damping: float, is_full: bool) -> Array:
    """L⁻¹ of each decoding, (decodings, K, K), or for a diagonal curvature (decodings, K)."""
    s, r = design.scenario, design.scenario.symbol_variance
    variances, axes = mse.stage_covariances(s.nominal, design.precoder, design.offset)
    if not is_full:
        variances = np.einsum("te,tek->tk", variances, axes**2)
    # Damping scales the small variances, and leaves those near r, which are exact.
    damped = damping * variances / (1 + (damping - 1) * variances / r)
    roots = np.clip(damped, _LEAST_CURVATURE * r, r) ** -0.5
    return (roots[:, :, None] * axes if is_full else roots)[s.layout.stage]
