"""The subspace to which masks and zero forcing confine each column of the precoder."""

import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array
from jtod.model.linear import PrecoderEqualities


class Subspaces:
    """Arrays here have the axes column and emitter, and `places` gives each entry's index in P.

    Attributes:
        live: Whether an entry can be other than zero.
        normals: For each column, orthonormal rows that it is orthogonal to; padded with zeros.
    """

    def __init__(
        self, parts: list[PrecoderEqualities], places: np.ndarray, dark: np.ndarray
    ) -> None:
        C, N = places.shape
        self.live, self.normals = np.tile(~dark, (C, 1)), np.zeros((C, 0, N))
        self._ends = np.cumsum([part.matrix.shape[0] for part in parts])
        if not parts:
            return
        matrix = scipy.sparse.vstack([part.matrix for part in parts], "csr")[:, places.ravel()]
        counts = np.diff(matrix.indptr)
        first = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
        self._masks = np.flatnonzero(counts == 1)
        self._masked, self._factors = first[self._masks], matrix.data[matrix.indptr[self._masks]]
        self.live.flat[self._masked] = False
        self._groups = [np.flatnonzero((counts > 1) & (first // N == k)) for k in range(C)]
        rest = np.flatnonzero(counts > 1)
        dense = matrix[rest].toarray().reshape(len(rest), C, N)
        self._rows = [dense[first[rest] // N == k, k] for k in range(C)]
        normals = [self._normals(k) for k in range(C)]
        self.normals = np.zeros((C, max(map(len, normals)), N))
        for k, rows in enumerate(normals):
            self.normals[k, : len(rows)] = rows

    def project(self, p: Array) -> Array:
        """The nearest columns that are allowed, for any leading axes."""
        p = p * self.live
        if not self.normals.size:
            return p
        return p - (self.normals.mT @ (self.normals @ p[..., None]))[..., 0]

    def multipliers(self, force: Array, reach: Array) -> list[Array]:
        """Those of each part's rows: they balance `force`, of which an idle entry bears `reach`."""
        if not len(self._ends):
            return []
        found, force = np.zeros(self._ends[-1]), force.copy()
        for k, (group, rows) in enumerate(zip(self._groups, self._rows, strict=True)):
            if len(group):
                found[group] = np.linalg.lstsq((rows * self.live[k]).T, force[k])[0]
                force[k] -= found[group] @ rows
        beyond = np.sign(force) * np.maximum(np.abs(force) - reach, 0)
        repeats = np.bincount(self._masked, minlength=force.size)[self._masked]
        found[self._masks] = beyond.flat[self._masked] / (self._factors * repeats)
        return np.split(found, self._ends[:-1])

    def _normals(self, k: int) -> Array:
        rows = self._rows[k] * self.live[k]
        rows = rows[rows.any(1)]
        if not len(rows):
            return rows
        _, singular, Vt = np.linalg.svd(rows / np.abs(rows).max(1)[:, None], full_matrices=False)
        normals = Vt[singular > 1e-11 * singular[0]] * self.live[k]
        if len(normals) < self.live[k].sum():
            return normals
        self.live[k] = False
        return normals[:0]
