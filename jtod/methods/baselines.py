"""Scaled zero forcing and SVD, with the offset spread evenly within each colour."""

import numpy as np
import scipy.linalg

from jtod.errors import InfeasibleError, InputError
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_RANK_CUTOFF = 1e-12


def lit_channel(scenario: Scenario) -> Array:
    """The channel, with zeros for the emitters whose colour has no share of the light."""
    return scenario.channel * (lighting.even_offset(scenario) > 0)


def independent_rows(M: Array, count: int) -> Array:
    """The rows of the identity that pick `count` strong, well separated rows of `M`."""
    if count == len(M):
        return np.eye(count)
    order = scipy.linalg.qr(M.T, mode="r", pivoting=True, check_finite=False)[1]
    return np.eye(len(M))[np.sort(order[:count])]


def zero_forcing(scenario: Scenario) -> Design:
    """P = μ H⁺ and G = I / μ, on as many detectors as there are streams.

    Uplink users cannot cooperate, so there the receiver inverts: P = μ I and G = H⁺ / μ.
    """
    H = lit_channel(scenario)
    if scenario.link == "uplink":
        return _scaled(scenario, np.eye(H.shape[1]), np.linalg.pinv(H, _RANK_CUTOFF))
    G = independent_rows(H, scenario.stream_count)
    return _scaled(scenario, np.linalg.pinv(G @ H, _RANK_CUTOFF), G)


def svd(scenario: Scenario) -> Design:
    """P = μ V Σ⁻¹ and G = Uᵀ / μ, on the largest singular values."""
    if scenario.link != "p2p":
        raise InputError(f"method 'svd' needs a p2p link: {scenario.link} users cannot cooperate")
    U, singular, Vt = np.linalg.svd(lit_channel(scenario), full_matrices=False)
    K = scenario.stream_count
    kept = singular[:K] > _RANK_CUTOFF * singular[0]
    return _scaled(scenario, Vt[:K].T * kept / np.where(kept, singular[:K], 1), (U[:, :K] * kept).T)


def _scaled(scenario: Scenario, P: Array, G: Array) -> Design:
    room = b = lighting.even_offset(scenario)
    P = P * (b > 0)[:, None]
    if scenario.led_peak is not None:
        room = np.minimum(b, scenario.per_emitter("led_peak", scenario.led_peak) - b)
    swing = lighting.swing(scenario, P)
    used = swing > 0
    mu = (room[used] / swing[used]).min() if used.any() else 1.0
    if mu <= 0 or room.min() < 0:
        raise InfeasibleError("the baseline's even offset leaves no room under led_peak")
    return Design(scenario, mu * P, b, G / mu)


BASELINES = {"zf": zero_forcing, "svd": svd}
