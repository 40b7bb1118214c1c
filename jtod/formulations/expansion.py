"""The second-order model of each stream's MSE, with the equalizer eliminated (Gauss-Newton).

Let the equalizer G follow a change ΔP of the precoder, and write D = G H ΔP for the change of the
response G H P at the old G. With R = G H P - I, the MSE of stream j becomes

    MSE_j + 2r ⟨R_j, D_j⟩ + ‖D_j L_j‖² + σ²ς² (G² H)_j Δb

where R_j and D_j are rows, and G² is squared entry by entry. The linear terms are exact. Each link
supplies the curvature L_j L_jᵀ: it would be r I if G were held, and is smaller because G follows.

The solver's variable is the whitened change Z_j = D_j L_j, which is of order one at any SNR. So the
model is linear in Z and b plus ‖Z_j‖², and the linear equation D_j = Z_j L_j⁻¹ ties Z to P.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal, NamedTuple

import cvxpy as cp
import numpy as np

from jtod import limits
from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.metrics import mse

# A full curvature couples all entries of a row of G H ΔP. Past this many streams, steps with its
# diagonal alone reach the optimum sooner.
MOST_STREAMS_FULL = 12

_BYTES_PER_ENTRY = 400  # of the constraint matrix, through CVXPY and the solver
_LEAST_CURVATURE = 1e-14  # of r: below this, the equation for Z loses its digits


class Curvature(NamedTuple):
    """The inverse factor L_j⁻¹ of each stream's curvature.

    Attributes:
        inverse_root: The diagonal of each L_j⁻¹ as a row, one full L⁻¹ for all, or one for each.
        shear: Row j of it, times D_jj, is added to D_j at no cost in curvature.
    """

    inverse_root: Array
    shear: Array | float = 0.0


def damped_inverse_root(step: BaseStep, curvature: Array, capped: bool = True) -> Array:
    """(damping · curvature)^-½. With `capped` the curvature stops at r, as if G were held."""
    r = step.scenario.symbol_variance
    most = r if capped else np.inf
    return np.clip(step.damping * curvature, _LEAST_CURVATURE * r, most) ** -0.5


def check_size(step: BaseStep) -> None:
    """Refuse a step whose K x K matrix G H P would not fit in memory."""
    limits.check_memory(
        "the convex step",
        _BYTES_PER_ENTRY * len(step.scenario.layout.decodings) * step.x.p.size,
        "use fewer streams, or method 'auto' or 'gradient-projection' with a smooth goal",
    )


def second_order_model(
    step: BaseStep,
    T: Rule,
    curvature: Callable[[Design], Curvature],
    form: Literal["diagonal", "sheared", "shared full", "each full"],
) -> cp.Expression:
    """The model of each decoding, with its rows scaled by `T`. `form` is that of the curvature."""
    check_size(step)
    s, layout = step.scenario, step.scenario.layout
    H, r = s.channel, s.symbol_variance
    N, K = step.precoder.shape
    rows = len(layout.decodings)

    @lru_cache(maxsize=1)
    def data(design: Design, damping: float) -> dict[str, Array]:
        """The parameters' values. `damping` is only a key of the cache."""
        scale = T(design)
        inverse_root, shear = curvature(design)
        G = scale @ design.equalizer
        gradient = (
            2 * r * scale @ mse.residual(s.nominal, design.precoder, design.equalizer)
        )  # in D
        # Both sides of the equation for Z are multiplied by this, which takes T's size out again.
        factor = 1 / np.linalg.norm(scale, axis=1, keepdims=True)
        values = {}
        if form == "shared full":
            factor = np.sqrt(np.mean(factor**2))
            slope = gradient @ inverse_root.T  # in Z
        elif form == "each full":
            slope = (inverse_root @ gradient[:, :, None])[:, :, 0]
            inverse_root = inverse_root.mT.reshape(rows, K * K)
        else:
            slope = gradient * inverse_root
        if form == "sheared":
            shear = shear * inverse_root.diagonal()[:, None]
            slope += np.diag(np.vecdot(gradient, shear))
            values["shear"] = factor * shear
        gain = factor * G @ H
        shot = s.thermal_variance * s.shot_factor * G**2 @ H
        # A decoding that is not its stream's worst is below 1 at the design.
        value = design.decoding_mse * scale.diagonal() ** 2 if layout.has_repeated_decodings else 1
        return values | {
            "gain": gain,
            "response": gain @ design.precoder,
            "inverse_root": factor * inverse_root,
            "slope": slope,
            "shot": shot,
            "constant": value - shot @ design.offset,
        }

    def parameter(name: str, *shape: int) -> cp.Parameter:
        return step.parameter(name, shape, lambda design: data(design, step.damping)[name])

    Z = cp.Variable((rows, K), name="change")
    if form == "shared full":
        D = Z @ parameter("inverse_root", K, K)
    elif form == "each full":  # row by row, D_k = Σ_e Z_e (L⁻¹)_ek
        products = cp.multiply(parameter("inverse_root", rows, K * K), Z @ np.tile(np.eye(K), K))
        D = products @ np.repeat(np.eye(K), K, axis=0)
    else:
        D = cp.multiply(Z, parameter("inverse_root", rows, K))
    if form == "sheared":
        own_change = cp.outer(Z[np.diag_indices(K)], np.ones(K))
        D = D + cp.multiply(parameter("shear", K, K), own_change)
    change = parameter("gain", rows, N) @ step.precoder - parameter("response", rows, K)
    step.require((change if layout.heard.all() else cp.multiply(layout.heard, change)) == D)
    signal_term = cp.sum(cp.multiply(parameter("slope", rows, K), Z), axis=1)
    noise_term = parameter("shot", rows, N) @ step.offset
    linear = step.define(parameter("constant", rows) + signal_term + noise_term)
    return linear + cp.sum_squares(Z, axis=1)
