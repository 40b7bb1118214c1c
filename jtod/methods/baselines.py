"""The closed-form baselines: zero forcing and SVD.

Both take the fixed offset, or spread the offset evenly within each colour. The precoder is then
scaled by the largest μ at which every emitter's swing fits.
"""

import numpy as np

from jtod.errors import InfeasibleError, InputError
from jtod.inputs.checks import Array
from jtod.linalg import independent_rows
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario

# A singular value below this fraction of the largest is rounding error, and is not inverted.
_RANK_TOLERANCE = 1e-12


def zero_forcing(scenario: Scenario) -> Design:
    """The zero-forcing design, P = μ H⁺ and G = I / μ.

    Uplink users cannot cooperate, so there the receiver inverts: P = μ I and G = H⁺ / μ. With fewer
    streams than detectors, the receiver uses every detector, and the result is the better of
    inverting at the transmitter and at the receiver. A downlink user with spare detectors combines
    them first, and the transmitter inverts what is left.

    Raises:
        InputError: For NOMA, rate splitting or noise streams.
        InfeasibleError: If the offset leaves no room for a swing.
    """
    H = scenario.usable_channel
    K = scenario.stream_count
    if not scenario.layout.is_linear:
        what = "noise_streams" if scenario.noise_streams else f"access = {scenario.access!r}"
        raise InputError(f"method 'zf' is plain linear precoding, so it cannot take {what}")
    if scenario.layout.has_separate_receivers:
        G = scenario.layout.combiners(H)
        return _scaled_design(scenario, np.linalg.pinv(G @ H, _RANK_TOLERANCE), G)
    if scenario.layout.has_separate_senders:
        return _scaled_design(scenario, np.eye(K), np.linalg.pinv(H, _RANK_TOLERANCE))
    inverting = np.linalg.pinv(independent_rows(H, K) @ H, _RANK_TOLERANCE)
    if len(H) == K:
        return _scaled_design(scenario, inverting, np.eye(K))

    one_emitter_per_stream = independent_rows(H.T, K).T
    # After the noise is whitened, the pseudo-inverse is the best equalizer with G H P = I.
    whitening = (1 + scenario.shot_factor * H @ lighting.even_offset(scenario)) ** -0.5
    designs = []
    for P in (inverting, one_emitter_per_stream):
        G = np.linalg.pinv(whitening[:, None] * H @ P, _RANK_TOLERANCE) * whitening
        designs.append(_scaled_design(scenario, P, G))
    return min(designs, key=lambda design: design.mse)


def svd(scenario: Scenario) -> Design:
    """The design P = μ V Σ⁻¹ and G = Uᵀ / μ, on the largest singular values of H = U Σ Vᵀ.

    Raises:
        InputError: If the link is not point to point.
        InfeasibleError: If the offset leaves no room for a swing.
    """
    if not scenario.layout.is_point_to_point:
        raise InputError(f"method 'svd' needs a p2p link: {scenario.link} users cannot cooperate")
    U, singular, Vt = np.linalg.svd(scenario.usable_channel, full_matrices=False)
    K = scenario.stream_count
    is_kept = singular[:K] > _RANK_TOLERANCE * singular[0]
    P = Vt[:K].T * is_kept / np.where(is_kept, singular[:K], 1)
    G = (U[:, :K] * is_kept).T
    return _scaled_design(scenario, P, G)


def _scaled_design(scenario: Scenario, P: Array, G: Array) -> Design:
    """The design (μ P, G / μ) at the even offset, with the largest feasible μ."""
    b = lighting.even_offset(scenario)
    P = P * (b > 0)[:, None]
    headroom = lighting.headroom(scenario, b)
    swing = lighting.swing(scenario, P)
    is_used = swing > 0
    mu = (headroom[is_used] / swing[is_used]).min() if is_used.any() else 1.0
    if mu <= 0 or headroom.min() < 0:
        raise InfeasibleError("the baseline's offset leaves no room from led_floor to led_peak")
    return Design(scenario, mu * P, b, G / mu)


BASELINES = {"zf": zero_forcing, "svd": svd}
