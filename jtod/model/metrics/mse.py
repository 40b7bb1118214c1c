"""The MSE of each decoding, its Wiener filter and the gradients, for every link.

The equalizer G has a row for each decoding, with zeros on the detectors of other receivers. On the
paper's links there is one decoding for each stream, which hears all streams.

Every function also takes a stack of designs, along leading axes of `P`, `b` and `G`. The samples
of a `SampledLink` are the last of those axes, which has the length 1 in a stack of `P` and `b`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.samples.averages import SampledLink
from jtod.model.scenario import Scenario

Link = Scenario | SampledLink

# Past this condition number the normal equations lose too many digits.
_WELL_CONDITIONED = 1e10
_RANK_CUTOFF = 1e-14  # of the largest singular value
_DARK = 1e-300  # a noise that gives a detector with neither light nor noise the gain 0, not 0 / 0


class Wiener(NamedTuple):
    """The Wiener filters of a design.

    Attributes:
        equalizer: G, decodings x detectors.
        residual: As `residual` gives it, but in a form that keeps its digits at high SNR.
        stage_mse: Decodings x streams: the MSE with which that decoding's stage could estimate each
            stream. A single detector is taken to learn nothing of the others, which gives r.
        mse: Each decoding's MSE.
    """

    equalizer: Array
    residual: Array
    stage_mse: Array | float
    mse: Array


def negligible(scenario: Link) -> float:
    """An MSE that rounding cannot tell from zero. It keeps logarithms and ratios finite."""
    return 1e-22 * scenario.symbol_variance


def perfect(scenario: Scenario) -> float:
    """A sum MSE so near rounding that no search need go below it."""
    return 1e4 * negligible(scenario)


def noise_variance(scenario: Link, b: Array) -> Array:
    """Each detector's noise n = σ²(1 + ς² H b), averaged over the symbols."""
    return scenario.thermal_variance * _noise_shape(scenario, b)


def response(scenario: Link, P: Array, G: Array) -> Array:
    """G H P, with zeros for the streams that a decoding has cancelled."""
    return G @ (scenario.channel @ P) * scenario.layout.heard


def residual(scenario: Link, P: Array, G: Array) -> Array:
    """The `response` less the wanted one. On the paper's links it is G H P - I."""
    return response(scenario, P, G) - scenario.layout.wanted


def row_mse(scenario: Link, R: Array, b: Array, G: Array) -> Array:
    """The MSE r ‖R_d‖² + Σ_i G_di² n_i of each row of a residual R."""
    return _row_mse(scenario, R, _noise_shape(scenario, b), G)


def decoding_mse(scenario: Link, P: Array, b: Array, G: Array) -> Array:
    """Each decoding's MSE, for any equalizer."""
    return row_mse(scenario, residual(scenario, P, G), b, G)


def error_covariance(scenario: Link, P: Array, b: Array, G: Array) -> Array:
    """The covariance of the decodings' errors ŝ - s, whose diagonal is `decoding_mse`."""
    R = residual(scenario, P, G)
    n = noise_variance(scenario, b)
    return scenario.symbol_variance * R @ R.mT + (G * n[..., None, :]) @ G.mT


def gradients(
    scenario: Scenario, P: Array, b: Array, weight: Array | None = None
) -> tuple[Array, Array, Array]:
    """The MSE per decoding at the Wiener filter, and the gradients of tr(W E) in `P` and `b`.

    E is the error covariance and W is `weight`; by default W = I, which gives the sum MSE.
    """
    G, R, _, mse = wiener(scenario, P, b)
    H = scenario.channel
    WG = G if weight is None else weight @ G
    by_precoder = 2 * scenario.symbol_variance * ((WG @ H).mT @ R)
    by_offset = scenario.thermal_variance * scenario.shot_factor * (G * WG).sum(-2) @ H
    return mse, by_precoder, by_offset


def wiener(scenario: Link, P: Array, b: Array) -> Wiener:
    """The filter g = r a_jᵀ (r A Aᵀ + diag n)⁻¹ of each decoding.

    A is H P on the receiver's rows and the streams that it hears, and a_j is the wanted column.
    """
    layout, r = scenario.layout, scenario.symbol_variance
    A = _received(scenario, P)
    shape = _noise_shape(scenario, b)
    ridge = scenario.thermal_variance / r
    if not layout.has_separate_receivers:
        G, R = _matrix_filter(A, shape, ridge)
        stage_mse = -r * R.diagonal(0, -2, -1)[..., None, :]
        return Wiener(G, R, stage_mse, _row_mse(scenario, R, shape, G))
    if layout.most_rows == 1:
        if not layout.is_paper_downlink:
            rows = layout.stage_rows[:, 0].take(layout.stage)
            A, shape = A.take(rows, -2) * layout.heard, shape.take(rows, -1)
        gain, R, shortfall = _scalar_filter(A, layout.wanted, ridge * shape)
        return Wiener(gain * layout.detectors, R, r, r * shortfall)
    A = A.take(layout.stage_rows, -2) * layout.stage_mask
    filters, residuals = _matrix_filter(A, shape.take(layout.stage_rows, -1), ridge)
    own_filters, R = (part[..., layout.stage, layout.stream, :] for part in (filters, residuals))
    G = own_filters.take(layout.places, -1) * layout.detectors
    stage_mse = -r * residuals.diagonal(0, -2, -1).take(layout.stage, -2)
    return Wiener(G, R, stage_mse, _row_mse(scenario, R, shape, G))


def stage_covariances(scenario: Scenario, P: Array, b: Array) -> tuple[Array, Array]:
    """The error covariance with which each stage could estimate all the streams, diagonalised.

    Returns its eigenvalues (stages x K), and its eigenvectors as rows (stages x K x K).
    """
    layout, r = scenario.layout, scenario.symbol_variance
    whitened = scenario.channel @ P / np.sqrt(_noise_shape(scenario, b))[:, None]
    _, singular, axes = np.linalg.svd(whitened[layout.stage_rows] * layout.stage_mask)
    power = np.zeros(axes.shape[:2])
    power[:, : singular.shape[1]] = np.where(singular > _RANK_CUTOFF * singular[:, :1], singular, 0)
    power **= 2
    ridge = scenario.thermal_variance / r
    return r * np.divide(ridge, power + ridge, out=np.ones_like(power), where=power > 0), axes


def _row_mse(scenario: Link, R: Array, shape: Array, G: Array) -> Array:
    """`row_mse`, for the `_noise_shape` of the offset."""
    noise = np.vecdot(G * G, shape[..., None, :])
    return scenario.symbol_variance * np.vecdot(R, R) + scenario.thermal_variance * noise


def _noise_shape(scenario: Link, b: Array) -> Array:
    """The noise variance over σ², which stays meaningful without noise."""
    H = scenario.channel
    light = b.dot(H.T) if H.ndim == 2 else _received(scenario, b[..., None])[..., 0]
    return 1 + scenario.shot_factor * light


def _received(scenario: Link, P: Array) -> Array:
    """H P. With samples, one tall product is much quicker than a small one for each."""
    H = scenario.channel
    if H.ndim == 2:
        return H @ P
    return (H.reshape(-1, H.shape[2]) @ P).reshape(*P.shape[:-3], *H.shape[:2], -1)


@lru_cache(maxsize=4)
def _identity(size: int) -> Array:
    """The identity matrix, which is needed in every iteration and must not be written to."""
    return np.eye(size)


def _scalar_filter(A: Array, wanted: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The gain, the residual and MSE / r of one detector for each row of A. `noise` is over r."""
    others = A - A * wanted
    own = np.vecdot(A, wanted)
    unwanted = np.vecdot(others, others) + noise + _DARK
    total = own * own + unwanted
    gain = (own / total)[..., None]
    shortfall = unwanted / total  # 1 - gain · own, without rounding
    return gain, gain * others - shortfall[..., None] * wanted, shortfall


def _matrix_filter(A: Array, shape: Array, ridge: float) -> tuple[Array, Array]:
    """G and G A - I, for estimating every column of A. The noise over r is `ridge * shape`."""
    rows, columns = A.shape[-2:]
    identity = _identity(columns)
    weighted = A.mT / shape[..., None, :]
    gram = weighted @ A
    if gram.max() < _WELL_CONDITIONED * ridge:
        inverse = np.linalg.inv(gram + ridge * identity)
        return inverse @ weighted, -ridge * inverse
    root = np.sqrt(shape)[..., None, :]
    V, singular, Ut = np.linalg.svd(A.mT / root, full_matrices=False)
    is_kept = singular > _RANK_CUTOFF * singular[..., :1]
    total = np.where(is_kept, singular**2 + ridge, 1)
    G = (V * (np.where(is_kept, singular, 0) / total)[..., None, :]) @ Ut / root
    if rows < columns:
        return G, G @ A - identity
    shortfall = np.where(is_kept, ridge, 1) / total
    return G, -(V * shortfall[..., None, :]) @ V.mT
