"""The Hessian B_k of each column of the precoder, and elimination 2 of `newton`, which inverts it.

The MSEs contribute Q_kᵀ Q_k, where row j of Q_k is √(curvature_kj) (G H)_j. B_k is stored as::

    B_k = diag(diagonal_k) + factor_kᵀ factor_k + dense_k

with Q_kᵀ Q_k in one of the three parts. `factor` and `dense` have no entries where they are unused.

The step needs M_k, the inverse of diag(1 / d_sum_k) + B_k on the subspace of column k. Below,
D = 1 / (1 / d_sum + diagonal) inverts the diagonal part. It is 0 for an entry that cannot move.
The names of the axes are defined in `jtod.fast`.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast import tuning
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array
from jtod.linalg import RELATIVE_RIDGE, diagonal_view, gram_factor, is_well_conditioned
from jtod.model.scenario import Scenario


class ColumnHessians(NamedTuple):
    """The parts of B_k.

    Attributes:
        diagonal: (starts, columns, emitters).
        factor: (starts, columns, decodings or 0, emitters).
        dense: (starts, columns, emitters or 0, emitters).
    """

    diagonal: Array
    factor: Array
    dense: Array

    def scaled(self, by: Array) -> "ColumnHessians":
        """B_k times a positive number for each start."""
        diagonal, factor, dense = self
        by = by.reshape(-1, 1, 1, 1)
        return ColumnHessians(
            diagonal * by[:, 0],
            factor * np.sqrt(by) if factor.size else factor,
            dense * by if dense.size else dense,
        )

    def times(self, dp: Array) -> Array:
        """B_k Δp_k, (starts, columns, emitters)."""
        product, vectors = self.diagonal * dp, dp[..., None]
        if self.factor.size:
            product += (self.factor.mT @ (self.factor @ vectors))[..., 0]
        if self.dense.size:
            product += (self.dense @ vectors)[..., 0]
        return product


class DenseInverse:
    """M_k = √D (I + √D dense_k √D)⁻¹ √D, for columns that have no normals."""

    def __init__(self, D: Array, dense: Array) -> None:
        root = np.sqrt(D)
        scale = root[..., None] * root[..., None, :]
        matrices = scale * dense
        diagonal_view(matrices)[...] += 1
        # The inverse is accurate column by column, so it is transposed to multiply row vectors.
        self._M = scale * np.linalg.inv(matrices).mT.copy()

    def times(self, vectors: Array) -> Array:
        """M times `vectors`, which are (starts, columns, any number of vectors, emitters)."""
        return vectors @ self._M

    def column_sum(self, kappa: Array, omega: Array) -> Array:
        """S = Σ_k (diag(κ_k) M_k diag(κ_k) + diag(ω_k)), (starts, emitters, emitters)."""
        total = np.einsum("ski,skji,skj->sij", kappa, self._M, kappa)
        diagonal_view(total)[...] += omega.sum(1)
        return total


class LowRankInverse:
    """M_k = diag(D_k) - U_k U_kᵀ by the Woodbury identity, with the methods of `DenseInverse`.

    U is √D times the first block of rows of the orthonormal factor in the QR factorisation of::

        ┌ √D Qᵀ   √D Eᵀ ┐
        │ I       0     │
        └ 0       0     ┘

    An equality acts as infinite curvature, so its rows get zero in the identity block. QR is used
    because at high SNR the two terms of M cancel to more digits than the normal equations keep.
    """

    def __init__(self, D: Array, blocks: Array) -> None:
        """`blocks` is the matrix above without √D, for each start and column. It is overwritten."""
        self._D = D
        self._U = None
        if blocks.size:
            N = D.shape[-1]
            root = np.sqrt(D)[..., None]
            blocks[:, :, :N] *= root
            self._U = root * np.linalg.qr(blocks)[0][:, :, :N]

    def times(self, vectors: Array) -> Array:
        """M times `vectors`."""
        product = self._D[:, :, None] * vectors
        return product if self._U is None else product - vectors @ self._U @ self._U.mT

    def column_sum(self, kappa: Array, omega: Array) -> Array:
        """The block S of the reduced system."""
        starts, _, N = kappa.shape
        if self._U is None:
            total = np.zeros((starts, N, N))
        else:
            factor = (self._U.mT * kappa[:, :, None]).reshape(starts, -1, N)
            total = -factor.mT @ factor
        diagonal_view(total)[...] += (self._D * kappa * kappa + omega).sum(1)
        return total


class Columns:
    """Builds and inverts the B_k of one search space, in the form that is quickest for it.

    Args:
        space: The variables and their constraints.
        has_dense_formulas: Whether the user's formulas add to the dense part.

    Attributes:
        entries_per_start: The size of the largest array that this needs for one start.
    """

    def __init__(self, space: SearchSpace, has_dense_formulas: bool) -> None:
        self._space = space
        s, normals = space.scenario, space.subspaces.normals
        N, decoding_count = s.emitter_count, len(s.layout.decodings)
        needs_dense = has_dense_formulas or len(s.sample_gains) > 1
        self._is_diagonal = s.layout.has_separate_senders or (
            not needs_dense and _diagonal_suffices(s)
        )
        is_dense_quicker = tuning.MAX_DENSE_EMITTERS * decoding_count >= N and not normals.size
        self._is_dense = not self._is_diagonal and (needs_dense or is_dense_quicker)

        factor_rows = 0 if self._is_diagonal else decoding_count
        if self._is_dense or has_dense_formulas:
            factor_rows = N
        self._blocks = _constant_blocks(normals, factor_rows)
        self.entries_per_start = self._blocks.size

    def hessians(self, response: Array, curvature: Array) -> ColumnHessians:
        """Q_kᵀ Q_k, summed over the decodings of all the samples.

        Args:
            response: G H, (starts, samples · decodings, emitters).
            curvature: (starts, streams, samples · decodings).
        """
        diagonal = self._space.to_columns((curvature @ (response * response)).mT)
        starts, columns, N = diagonal.shape
        unused = np.empty((starts, columns, 0, N))
        if self._is_diagonal:
            return ColumnHessians(diagonal, unused, unused)
        if not self._is_dense:
            factor = np.sqrt(curvature)[..., None] * response[:, None]
            return ColumnHessians(RELATIVE_RIDGE * diagonal, factor, unused)
        if len(self._space.scenario.sample_gains) == 1:
            weighted = curvature[:, :, None] * response.mT[:, None]
            dense = (weighted.reshape(starts, columns * N, -1) @ response).reshape(starts, -1, N, N)
        else:  # a column at a time, since the factors of all of them would take much memory
            by_column = curvature.swapaxes(0, 1)[..., None]
            dense = np.stack([response.mT @ (column * response) for column in by_column], 1)
        return ColumnHessians((RELATIVE_RIDGE * N) * diagonal, unused, dense)

    def inverse(self, B: ColumnHessians, d_sum: Array, rho: Array) -> DenseInverse | LowRankInverse:
        """M_k, with ρ I added to each B_k. `rho` is (starts,)."""
        D = d_sum / (1 + d_sum * (B.diagonal + rho[:, None, None]))
        if B.dense.size and not self._space.subspaces.normals.size:
            return DenseInverse(D, B.dense)
        blocks = self._blocks[None].repeat(len(D), 0)
        transposed = gram_factor(B.dense) if B.dense.size else B.factor.mT
        blocks[:, :, : D.shape[-1], : transposed.shape[-1]] = transposed
        return LowRankInverse(D, blocks)


def _diagonal_suffices(scenario: Scenario) -> bool:
    """Whether the diagonal of each B_k can take its place, on a point-to-point link.

    If the channel is well conditioned and each emitter has a stream, G H is nearly diagonal.
    """
    K, N = scenario.stream_count, scenario.emitter_count
    if not scenario.layout.is_point_to_point:
        return False
    if K * K * N > tuning.MAX_FULL_HESSIAN_SIZE:
        return True
    return K >= N and is_well_conditioned(scenario.channel)


def _constant_blocks(normals: Array, factor_rows: int) -> Array:
    """The matrix of `LowRankInverse` without √D and Q, as (columns, emitters + rank, rank)."""
    column_count, normal_count, N = normals.shape
    rank = factor_rows + normal_count
    # A normal that is only padding gets a one too, which keeps the matrix of full rank.
    is_padding = ~normals.any(-1)
    blocks = np.zeros((column_count, N + rank, rank))
    blocks[:, :N, factor_rows:] = normals.mT
    identity_diagonal: Array = np.hstack([np.ones((column_count, factor_rows)), is_padding])
    blocks[:, N:] = identity_diagonal[..., None] * np.eye(rank)
    return blocks
