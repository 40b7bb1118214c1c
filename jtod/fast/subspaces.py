"""The subspace to which linear equalities confine each column of the precoder.

Each equality is a · p_k = 0 for a single column p_k. One with a single non-zero coefficient is a
*mask*, and fixes that entry at zero. The others, such as those of zero forcing, are reduced by an
SVD to orthonormal rows E_k, the *normals*. The projection onto the subspace sets the fixed entries
to zero and then takes p_k - E_kᵀ E_k p_k. The names of the axes are defined in `jtod.fast`.
"""

import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array
from jtod.model.linear import PrecoderEqualities

# A singular value below this fraction of the largest is rounding error, from dependent equalities.
_RANK_TOLERANCE = 1e-11


class Subspaces:
    """The subspaces of all the columns.

    Args:
        parts: The equalities. They are numbered in this order.
        flat_indices: The index of each entry in `P.ravel()`, (columns, emitters).
        no_swing: Whether the other constraints allow an emitter no swing, (emitters,).

    Attributes:
        has_equalities: Whether there are any.
        is_free: Whether an entry can be other than zero, (columns, emitters).
        normals: E, (columns, normals, emitters). A column with fewer has rows of zeros as padding.
    """

    def __init__(
        self, parts: list[PrecoderEqualities], flat_indices: np.ndarray, no_swing: np.ndarray
    ) -> None:
        column_count, N = flat_indices.shape
        self.has_equalities = bool(parts)
        self.is_free = np.tile(~no_swing, (column_count, 1))
        self.normals = np.zeros((column_count, 0, N))
        self._part_ends = np.cumsum([part.matrix.shape[0] for part in parts])
        if not parts:
            return
        # A row for each equality, and a column for each entry of a flattened (columns, emitters).
        matrix = scipy.sparse.vstack([part.matrix for part in parts], "csr")
        matrix = matrix[:, flat_indices.ravel()]
        entry_counts = np.diff(matrix.indptr)
        # The appended zero is read only for empty rows at the end.
        first_entries = np.append(matrix.indices, 0)[matrix.indptr[:-1]]

        # The masks: their numbers, the entries that they fix, and their coefficients.
        self._mask_numbers = np.flatnonzero(entry_counts == 1)
        self._mask_entries = first_entries[self._mask_numbers]
        self._mask_coefficients = matrix.data[matrix.indptr[self._mask_numbers]]
        self.is_free.flat[self._mask_entries] = False

        # For each column, the other equalities: their numbers, and (equalities, emitters) matrices.
        others = np.flatnonzero(entry_counts > 1)
        their_columns = first_entries[others] // N
        dense = matrix[others].toarray().reshape(len(others), column_count, N)
        self._column_numbers = [others[their_columns == k] for k in range(column_count)]
        self._column_matrices = [dense[their_columns == k, k] for k in range(column_count)]

        normals = [self._reduce_column(k) for k in range(column_count)]
        self.normals = np.zeros((column_count, max(map(len, normals)), N))
        for k, column_normals in enumerate(normals):
            self.normals[k, : len(column_normals)] = column_normals

    def project(self, p: Array) -> Array:
        """The orthogonal projection of `p`, (..., columns, emitters), onto the subspaces."""
        p = p * self.is_free
        if not self.normals.size:
            return p
        return p - (self.normals.mT @ (self.normals @ p[..., None]))[..., 0]

    def multipliers(self, imbalance: Array, swing_price: Array) -> list[Array]:
        """The Lagrange multipliers η of the equalities at a stationary point, as an array per part.

        Args:
            imbalance: What Σ_i η_i a_i must equal for stationarity, (columns, emitters).
            swing_price: The multiplier of each emitter's swing, (emitters,).
        """
        if not self.has_equalities:
            return []
        multipliers = np.zeros(self._part_ends[-1])
        imbalance = imbalance.copy()
        for k, numbers in enumerate(self._column_numbers):
            if len(numbers):
                matrix = self._column_matrices[k]
                free_part = matrix * self.is_free[k]
                multipliers[numbers] = np.linalg.lstsq(free_part.T, imbalance[k])[0]
                imbalance[k] -= multipliers[numbers] @ matrix
        # At zero, the subgradient of an entry's absolute value balances up to the swing's price.
        # The masks on that entry share the rest equally.
        rest = np.sign(imbalance) * np.maximum(np.abs(imbalance) - swing_price, 0)
        entries = self._mask_entries
        repeats = np.bincount(entries, minlength=imbalance.size)[entries]
        multipliers[self._mask_numbers] = rest.flat[entries] / (self._mask_coefficients * repeats)
        return np.split(multipliers, self._part_ends[:-1])

    def _reduce_column(self, k: int) -> Array:
        """The normals of column `k`. If they allow only zero, its entries are fixed instead."""
        matrix = self._column_matrices[k] * self.is_free[k]
        matrix = matrix[matrix.any(1)]
        if not len(matrix):
            return matrix
        scaled = matrix / np.abs(matrix).max(1)[:, None]
        _, singular, Vt = np.linalg.svd(scaled, full_matrices=False)
        normals = Vt[singular > _RANK_TOLERANCE * singular[0]] * self.is_free[k]
        if len(normals) < self.is_free[k].sum():
            return normals
        self.is_free[k] = False
        return normals[:0]
