"""The MSE, the Wiener filter and the gradients, for all three links.

Every function also takes a stack of designs, along leading axes of `P`, `b` and `G`.
"""

from functools import cache

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.scenario import Scenario

# Past this condition number the normal equations lose too many digits.
_WELL_CONDITIONED = 1e10


def negligible(scenario: Scenario) -> float:
    """An MSE that rounding cannot tell from zero. It keeps logarithms and ratios finite."""
    return 1e-22 * scenario.symbol_variance


def perfect(scenario: Scenario) -> float:
    """A sum MSE so near rounding that no search need go below it."""
    return 1e4 * negligible(scenario)


def noise_variance(scenario: Scenario, b: Array) -> Array:
    """Each detector's noise n = σ²(1 + ς² H b), averaged over the symbols."""
    return scenario.thermal_variance * _noise_shape(scenario, b)


def residual(scenario: Scenario, P: Array, G: Array) -> Array:
    """G H P - I."""
    return G @ (scenario.channel @ P) - np.eye(scenario.stream_count)


def stream_mse(scenario: Scenario, P: Array, b: Array, G: Array) -> Array:
    """MSE_k = r ‖(G H P - I)_k‖² + Σ_i G_ki² n_i, for any equalizer."""
    return row_mse(scenario, residual(scenario, P, G), b, G)


def error_covariance(scenario: Scenario, P: Array, b: Array, G: Array) -> Array:
    """The covariance of ŝ - s, whose diagonal is `stream_mse`."""
    R, n = residual(scenario, P, G), noise_variance(scenario, b)
    return scenario.symbol_variance * R @ R.mT + (G * n[..., None, :]) @ G.mT


def wiener(scenario: Scenario, P: Array, b: Array) -> Array:
    """The equalizer with the least MSE: diagonal on a downlink, otherwise full."""
    return wiener_and_residual(scenario, P, b)[0]


def gradients(
    scenario: Scenario, P: Array, b: Array, weight: Array | None = None
) -> tuple[Array, Array, Array]:
    """The MSE per stream at the Wiener filter, and the gradients of tr(W E) in `P` and `b`.

    E is the error covariance and W is `weight`; by default W = I, which gives the sum MSE.
    """
    G, R = wiener_and_residual(scenario, P, b)
    H, WG = scenario.channel, G if weight is None else weight @ G
    by_precoder = 2 * scenario.symbol_variance * ((WG @ H).mT @ R)
    by_offset = scenario.thermal_variance * scenario.shot_factor * (G * WG).sum(-2) @ H
    return row_mse(scenario, R, b, G), by_precoder, by_offset


@cache
def _identity(size: int) -> Array:
    return np.broadcast_to(np.eye(size), (size, size))  # read-only


def _noise_shape(scenario: Scenario, b: Array) -> Array:
    return 1 + scenario.shot_factor * b @ scenario.channel.T


def row_mse(scenario: Scenario, R: Array, b: Array, G: Array) -> Array:
    """The MSE r ‖R_k‖² + Σ_i G_ki² n_i of each row of a residual R."""
    noise = (G * G) @ noise_variance(scenario, b)[..., None]
    return scenario.symbol_variance * np.vecdot(R, R) + noise[..., 0]


def wiener_and_residual(scenario: Scenario, P: Array, b: Array) -> tuple[Array, Array]:
    """G and G H P - I, the second in a form that keeps its digits at high SNR."""
    A, shape, identity = scenario.channel @ P, _noise_shape(scenario, b), _identity(P.shape[-1])
    ridge = scenario.thermal_variance / scenario.symbol_variance
    if scenario.link == "downlink":
        others = A - A * identity
        own, unwanted = A.diagonal(0, -2, -1), np.vecdot(others, others) + ridge * shape
        total = own * own + unwanted
        heard = total > 0
        total = np.where(heard, total, 1)
        g, missing = (own / total)[..., None], np.where(heard, unwanted / total, 1)[..., None]
        return g * identity, g * others - missing * identity
    weighted = A.mT / shape[..., None, :]
    gram = weighted @ A
    if gram.max() < _WELL_CONDITIONED * ridge:
        inverse = np.linalg.inv(gram + ridge * identity)
        return inverse @ weighted, -ridge * inverse
    root = np.sqrt(shape)[..., None, :]
    V, singular, Ut = np.linalg.svd(A.mT / root, full_matrices=False)
    kept = singular > 1e-14 * singular[..., :1]
    gain = np.where(kept, singular, 0) / np.where(kept, singular**2 + ridge, 1)
    G = (V * gain[..., None, :]) @ Ut / root
    if V.shape[-1] < len(identity):
        return G, G @ A - identity
    missing = np.where(kept, ridge, 1) / np.where(kept, singular**2 + ridge, 1)
    return G, -(V * missing[..., None, :]) @ V.mT
