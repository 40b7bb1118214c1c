"""Scaled zero forcing and SVD, with the offset spread evenly within each colour."""

import numpy as np

from jtod.errors import InfeasibleError, InputError
from jtod.inputs.checks import Array
from jtod.linalg import independent_rows
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_RANK_CUTOFF = 1e-12


def lit_channel(scenario: Scenario) -> Array:
    """The channel, with zeros for the emitters whose colour has no share of the light."""
    return scenario.channel * (lighting.even_offset(scenario) > 0)


def zero_forcing(scenario: Scenario) -> Design:
    """P = μ H⁺ and G = I / μ.

    Uplink users cannot cooperate, so there the receiver inverts: P = μ I and G = H⁺ / μ. With fewer
    streams than detectors, either end may invert, and the receiver uses every detector.
    """
    H, K = lit_channel(scenario), scenario.stream_count
    if scenario.link == "uplink":
        return _scaled(scenario, np.eye(K), np.linalg.pinv(H, _RANK_CUTOFF))
    P = np.linalg.pinv(independent_rows(H, K) @ H, _RANK_CUTOFF)
    if len(H) == K:
        return _scaled(scenario, P, np.eye(K))
    # Weighting by the noise makes it the best of the receivers with G H P = I.
    weight = (1 + scenario.shot_factor * H @ lighting.even_offset(scenario)) ** -0.5
    designs = [
        _scaled(scenario, one, np.linalg.pinv(weight[:, None] * H @ one, _RANK_CUTOFF) * weight)
        for one in (P, independent_rows(H.T, K).T)
    ]
    return min(designs, key=lambda design: design.mse)


def svd(scenario: Scenario) -> Design:
    """P = μ V Σ⁻¹ and G = Uᵀ / μ, on the largest singular values."""
    if scenario.link != "p2p":
        raise InputError(f"method 'svd' needs a p2p link: {scenario.link} users cannot cooperate")
    U, singular, Vt = np.linalg.svd(lit_channel(scenario), full_matrices=False)
    K = scenario.stream_count
    kept = singular[:K] > _RANK_CUTOFF * singular[0]
    return _scaled(scenario, Vt[:K].T * kept / np.where(kept, singular[:K], 1), (U[:, :K] * kept).T)


def _scaled(scenario: Scenario, P: Array, G: Array) -> Design:
    b = lighting.even_offset(scenario)
    P, room = P * (b > 0)[:, None], lighting.headroom(scenario, b)
    swing = lighting.swing(scenario, P)
    used = swing > 0
    mu = (room[used] / swing[used]).min() if used.any() else 1.0
    if mu <= 0 or room.min() < 0:
        raise InfeasibleError("the baseline's offset leaves no room from led_floor to led_peak")
    return Design(scenario, mu * P, b, G / mu)


BASELINES = {"zf": zero_forcing, "svd": svd}
