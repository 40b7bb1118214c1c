"""The cones of a compiled problem: points of their duals, and linear inequalities they imply."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array

# Relative margins that keep a point inside its cone in spite of rounding.
_MARGIN = 1e-13
_EXPONENTIAL_MARGIN = 1e-12  # larger, since exp magnifies the error of its argument
_GREATEST_EXPONENT = 500  # exp overflows near 709


class Cones:
    """A product of cones K, from CVXPY's description `dims`.

    The rows are in CVXPY's order: zero, nonnegative, second-order, semidefinite, exponential and
    power cones. A second-order cone is ‖tail‖ ≤ head, and its first row is the head.
    """

    def __init__(self, dims: Any) -> None:
        self._zero_count = dims.zero
        self._linear_count = dims.zero + dims.nonneg
        sizes = np.array(dims.soc, int)
        self._heads = self._linear_count + np.cumsum(sizes) - sizes
        self._tails = np.setdiff1d(self._linear_count + np.arange(sizes.sum()), self._heads)
        self._cone_of_tail = np.repeat(np.arange(len(sizes)), sizes - 1)

        # For each other cone: its number of rows, and what moves them into its dual, in place.
        self._first_other_row = self._linear_count + sizes.sum()
        others: list[tuple[int, Callable[[Array], None]]] = []
        others += [(n * (n + 1) // 2, partial(_into_semidefinite, n)) for n in dims.psd]
        others += [(3, _into_dual_exponential)] * dims.exp
        others += [(3, partial(_into_dual_power, [alpha, 1 - alpha])) for alpha in dims.p3d]
        others += [(len(alpha) + 1, partial(_into_dual_power, alpha)) for alpha in dims.pnd]
        self._others = others

    def into_dual(self, z: Array) -> Array:
        """A point of the dual cone, which is near `z` if `z` is near that cone."""
        z = z.copy()
        nonnegative = slice(self._zero_count, self._linear_count)
        z[nonnegative] = np.maximum(z[nonnegative], 0)
        norms = np.sqrt(np.bincount(self._cone_of_tail, z[self._tails] ** 2, len(self._heads)))
        z[self._heads] = np.maximum(z[self._heads], norms * (1 + _MARGIN))
        start = self._first_other_row
        for size, move_into_dual in self._others:
            move_into_dual(z[start : start + size])
            start += size
        return z

    def implied_inequalities(self, row_count: int) -> scipy.sparse.csr_array:
        """A matrix M with M s ≥ 0 for every s in K. A second-order cone gives head ± tailᵢ ≥ 0."""
        identity = scipy.sparse.eye_array(row_count, format="csr")
        heads = identity[self._heads[self._cone_of_tail]]
        tails = identity[self._tails]
        linear = [identity[: self._linear_count], -identity[: self._zero_count]]
        return scipy.sparse.vstack([*linear, heads + tails, heads - tails], format="csr")


def _into_semidefinite(n: int, z: Array) -> None:
    """Raise the diagonal of an n × n matrix until no eigenvalue is negative.

    `z` is the upper triangle by columns, with a factor √2 on the entries off the diagonal.
    """
    i, j = np.tril_indices(n)
    matrix = np.zeros((n, n))
    matrix[i, j] = z / np.where(i == j, 1, np.sqrt(2))
    eigenvalues = np.linalg.eigvalsh(matrix)
    z[i == j] += max(_MARGIN * np.abs(eigenvalues).max() - eigenvalues[0], 0)


def _into_dual_exponential(z: Array) -> None:
    """Make z = (u, v, w) satisfy u < 0 and -u exp(v / u - 1) ≤ w, or else u = 0 and v, w ≥ 0."""
    u, v, w = z
    if u < 0 and v / u < _GREATEST_EXPONENT:
        z[2] = max(w, -u * np.exp(v / u - 1) * (1 + _EXPONENTIAL_MARGIN))
    else:
        z[:] = 0, max(v, 0), max(w, 0)


def _into_dual_power(alpha: Any, z: Array) -> None:
    """Make z = (u, w) satisfy u ≥ 0 and Π (uᵢ / αᵢ)^αᵢ ≥ |w|."""
    z[:-1] = np.maximum(z[:-1], 0)
    limit = np.prod((z[:-1] / alpha) ** alpha) / (1 + _MARGIN)
    z[-1] = np.clip(z[-1], -limit, limit)
