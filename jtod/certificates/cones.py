"""The cones of a compiled problem: their duals, and the ranges that they give the variables."""

from typing import Any

import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array

_INSIDE = 1 + 1e-13


class Cones:
    """CVXPY's order: zero, nonnegative, second-order, semidefinite, exponential and power."""

    def __init__(self, dims: Any) -> None:
        self._dims, sizes = dims, np.array(dims.soc, int)
        self._linear = dims.zero + dims.nonneg
        self._heads = self._linear + np.cumsum(sizes) - sizes
        self._cone = np.repeat(np.arange(len(sizes)), sizes - 1)
        self._tails = np.setdiff1d(self._linear + np.arange(sizes.sum()), self._heads)
        self._rest = self._linear + sizes.sum()

    def dual(self, z: Array) -> Array:
        """A point of the dual cone, which is near `z` if that is near the cone."""
        dims, z = self._dims, z.copy()
        z[dims.zero : self._linear] = np.maximum(z[dims.zero : self._linear], 0)
        norms = np.sqrt(np.bincount(self._cone, z[self._tails] ** 2, len(self._heads)))
        z[self._heads] = np.maximum(z[self._heads], norms * _INSIDE)
        blocks: list[Any] = [(n * (n + 1) // 2, _semidefinite, n) for n in dims.psd]
        blocks += [(3, _exponential, None)] * dims.exp
        blocks += [(3, _power, [alpha, 1 - alpha]) for alpha in dims.p3d]
        blocks += [(len(alpha) + 1, _power, alpha) for alpha in dims.pnd]
        start = self._rest
        for size, mend, shape in blocks:
            mend(z[start : start + size], shape)
            start += size
        return z

    def inequalities(self, rows: int) -> scipy.sparse.csr_array:
        """A matrix M with M s ≥ 0 for every s in the cone."""
        each = scipy.sparse.eye_array(rows, format="csr")
        heads, tails = each[self._heads[self._cone]], each[self._tails]
        parts = [each[: self._linear], -each[: self._dims.zero], heads + tails, heads - tails]
        return scipy.sparse.vstack(parts, format="csr")


def narrowed(A: Any, b: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The ranges that A x ≤ b leaves of `low` ≤ x ≤ `high`, by interval arithmetic."""
    A = scipy.sparse.coo_array(A)
    A.eliminate_zeros()
    row, column, a, low, high = A.row, A.col, A.data, low.copy(), high.copy()
    for _ in range(12):
        least = a * np.where(a > 0, low[column], high[column])
        endless = np.isinf(least)
        least = np.where(endless, 0, least)
        rounding = 1e-13 * (np.abs(b) + np.bincount(row, np.abs(least), len(b)))
        room = (b + rounding - np.bincount(row, least, len(b)))[row] + least
        known = np.bincount(row, endless, len(b))[row] == endless
        np.minimum.at(high, column[known & (a > 0)], (room / a)[known & (a > 0)])
        np.maximum.at(low, column[known & (a < 0)], (room / a)[known & (a < 0)])
    return low, high


def _semidefinite(z: Array, n: int) -> None:
    """The upper triangle by columns, with √2 on the entries off the diagonal."""
    i, j = np.tril_indices(n)
    matrix = np.zeros((n, n))
    matrix[i, j] = z / np.where(i == j, 1, np.sqrt(2))
    values = np.linalg.eigvalsh(matrix)
    z[i == j] += max(1e-13 * np.abs(values).max() - values[0], 0)


def _exponential(z: Array, _: None) -> None:
    """u < 0 and -u exp(v / u - 1) ≤ w, or u = 0 and v, w ≥ 0."""
    u, v, w = z
    if u < 0 and v / u < 500:
        z[2] = max(w, -u * np.exp(v / u - 1) * (1 + 1e-12))
    else:
        z[:] = 0, max(v, 0), max(w, 0)


def _power(z: Array, alpha: Any) -> None:
    """Π (u / α)^α ≥ |w|."""
    z[:-1] = np.maximum(z[:-1], 0)
    most = np.prod((z[:-1] / alpha) ** alpha) / _INSIDE
    z[-1] = np.clip(z[-1], -most, most)
