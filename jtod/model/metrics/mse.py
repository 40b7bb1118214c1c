"""The MSE of each decoding, its Wiener filter and its gradient, for every link.

The equalizer G has a row for each decoding, with zeros on the detectors of other receivers. On the
paper's links there is one decoding for each stream, which hears all streams.

Every function also takes a stack of designs, along leading axes of `P`, `b` and `G`, and a stack of
channels. Designs that all meet the same stack of channels have the length 1 on its axis.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.decoding.layout import Layout

if TYPE_CHECKING:
    from jtod.model.scenario import Scenario

# Past this condition number the normal equations lose too many digits.
_WELL_CONDITIONED = 1e10
_RANK_CUTOFF = 1e-14  # of the largest singular value
_DARK = 1e-300  # a noise that gives a detector with neither light nor noise the gain 0, not 0 / 0


class Link(NamedTuple):
    """What the MSE depends on, beside the design. The last three fields are r, σ² and ς².

    Attributes:
        channel: H, which carries the signal, ([channels,] detectors, emitters).
        light: The gains by which the offsets cause shot noise. On a flat channel they are H.
    """

    channel: Array
    light: Array
    layout: Layout
    symbol_variance: float
    thermal_variance: float
    shot_factor: float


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


class Gradient(NamedTuple):
    """The gradient of each decoding's MSE m_d, in factors.

    With the residual R, ∂m_d/∂P_ik = (G H)_di · 2r R_dk. G is held, which for the Wiener filter
    is also the gradient with G following, since that filter minimises m_d.

    Attributes:
        response: G H, (..., decodings, emitters).
        by_output: 2r R times the layout's `heard`, the gradient in G H P,
            (..., decodings, streams).
        by_offset: ∂m_d/∂b, (..., decodings, emitters).
    """

    response: Array
    by_output: Array
    by_offset: Array

    def by_precoder(self) -> Array:
        """∂m_d/∂P, (..., decodings, emitters, streams)."""
        return self.response[..., None] * self.by_output[..., None, :]

    def rows(self) -> Array:
        """A row for each decoding, with the entries of P in C order and then those of b."""
        by_precoder = self.by_precoder().reshape(*self.response.shape[:-1], -1)
        return np.concatenate([by_precoder, self.by_offset], -1)

    def of_sums(self, weights: Array, diagonal: bool = False) -> tuple[Array, Array]:
        """The gradients of Σ_d w_d m_d, for each row w of `weights`, (..., sums, decodings).

        Returns:
            Those in Pᵀ or its `diagonal`, flattened to (..., sums, entries), and those in b.
        """
        if diagonal:
            return weights @ (self.response * self.by_output), weights @ self.by_offset
        *stack, count, decodings = weights.shape
        if count > 2 * self.response.shape[-1]:  # each decoding's gradient is the smaller array
            each = self.by_output[..., None] * self.response[..., None, :]
            return weights @ each.reshape(*each.shape[:-2], -1), weights @ self.by_offset
        weighted = weights[..., None, :] * self.by_output.mT[..., None, :, :]
        by_precoder = weighted.reshape(*stack, -1, decodings) @ self.response
        return by_precoder.reshape(*stack, count, -1), weights @ self.by_offset


def negligible(scenario: Scenario | Link) -> float:
    """An MSE that rounding cannot tell from zero. It keeps logarithms and ratios finite."""
    return 1e-22 * scenario.symbol_variance


def perfect(scenario: Scenario) -> float:
    """A sum MSE so near rounding that no search need go below it."""
    return 1e4 * negligible(scenario)


def noise_variance(link: Link, b: Array) -> Array:
    """Each detector's noise n = σ²(1 + ς² H b), averaged over the symbols."""
    return link.thermal_variance * _noise_shape(link, b)


def response(link: Link, P: Array, G: Array) -> Array:
    """G H P, without what a decoding has cancelled."""
    return G @ (link.channel @ P) * link.layout.heard


def residual(link: Link, P: Array, G: Array) -> Array:
    """The `response` less the wanted one. On the paper's links it is G H P - I."""
    return response(link, P, G) - link.layout.wanted


def row_mse(link: Link, R: Array, b: Array, G: Array) -> Array:
    """The MSE r ‖R_d‖² + Σ_i G_di² n_i of each row of a residual R."""
    return _row_mse(link, R, _noise_shape(link, b), G)


def decoding_mse(link: Link, P: Array, b: Array, G: Array) -> Array:
    """Each decoding's MSE, for any equalizer."""
    return row_mse(link, residual(link, P, G), b, G)


def error_covariance(link: Link, P: Array, b: Array, G: Array) -> Array:
    """The covariance of the decodings' errors ŝ - s, whose diagonal is `decoding_mse`."""
    R = residual(link, P, G)
    n = noise_variance(link, b)
    return link.symbol_variance * R @ R.mT + (G * n[..., None, :]) @ G.mT


def gradient(link: Link, G: Array, R: Array) -> Gradient:
    """The gradient of each decoding's MSE, at an equalizer and its residual."""
    shot = link.thermal_variance * link.shot_factor
    by_offset = (shot * G * G) @ link.light
    by_output = 2 * link.symbol_variance * (R * link.layout.heard if link.layout.residual else R)
    return Gradient(G @ link.channel, by_output, by_offset)


def along_axes(link: Link, filters: Wiener, b: Array, axes: Array) -> Wiener:
    """The filters for the combinations of the streams' errors that the rows of `axes` give."""
    G, R = axes @ filters.equalizer, axes @ filters.residual
    # A small eigenvalue of the error covariance has more digits in this form.
    return Wiener(G, R, filters.stage_mse, row_mse(link, R, b, G))


def wiener(link: Link, P: Array, b: Array) -> Wiener:
    """The filter g = r a_jᵀ (r A Aᵀ + diag n)⁻¹ of each decoding.

    A is H P on the receiver's rows and the streams that it hears, and a_j is the wanted column.
    """
    layout, r = link.layout, link.symbol_variance
    A = _received(link.channel, P)
    shape = _noise_shape(link, b)
    ridge = link.thermal_variance / r
    if layout.has_separate_receivers and layout.most_rows == 1:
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
    return Wiener(G, R, stage_mse, _row_mse(link, R, shape, G))


def stage_covariances(link: Link, P: Array, b: Array) -> tuple[Array, Array]:
    """The error covariance with which each stage could estimate all the streams, diagonalised.

    Returns its eigenvalues (stages x K), and its eigenvectors as rows (stages x K x K).
    """
    layout, r = link.layout, link.symbol_variance
    whitened = link.channel @ P / np.sqrt(_noise_shape(link, b))[:, None]
    _, singular, axes = np.linalg.svd(whitened[layout.stage_rows] * layout.stage_mask)
    power = np.zeros(axes.shape[:2])
    power[:, : singular.shape[1]] = np.where(singular > _RANK_CUTOFF * singular[:, :1], singular, 0)
    power **= 2
    ridge = link.thermal_variance / r
    return r * np.divide(ridge, power + ridge, out=np.ones_like(power), where=power > 0), axes


def _row_mse(link: Link, R: Array, shape: Array, G: Array) -> Array:
    """`row_mse`, for the `_noise_shape` of the offset."""
    noise = np.vecdot(G * G, shape[..., None, :])
    return link.symbol_variance * np.vecdot(R, R) + link.thermal_variance * noise


def _noise_shape(link: Link, b: Array) -> Array:
    """The noise variance over σ², which stays meaningful without noise."""
    H = link.light
    light = b.dot(H.T) if H.ndim == 2 else _received(H, b[..., None])[..., 0]
    return 1 + link.shot_factor * light


def _received(H: Array, P: Array) -> Array:
    """H P. For many channels and one P, a tall product is much quicker than a small one each."""
    if H.ndim == 2 or P.shape[-3:-2] > (1,):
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
