"""Feasibility-based bound tightening: the ranges that linear inequalities give their variables."""

from typing import Any

import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array

# Times the sum of the terms' magnitudes, this is an allowance for the rounding error of a sum.
SUM_ROUNDING = 1e-13
# Each pass carries a range through one more row, and CVXPY's chains of new variables are short.
_PASSES = 12


def tightened_ranges(A: Any, b: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Tighten `low` ≤ x ≤ `high` under A x ≤ b, by interval arithmetic.

    Each entry of A gives A_ij x_j ≤ b_i - Σ_{l≠j} min A_il x_l. The ranges may be infinite.
    """
    A = scipy.sparse.coo_array(A)
    A.eliminate_zeros()
    low = low.copy()
    high = high.copy()

    def row_sums(entries: np.ndarray) -> np.ndarray:
        return np.bincount(A.row, entries, len(b))

    for _ in range(_PASSES):
        least_terms = A.data * np.where(A.data > 0, low[A.col], high[A.col])
        is_infinite = np.isinf(least_terms)
        least_terms = np.where(is_infinite, 0, least_terms)
        rounding = SUM_ROUNDING * (np.abs(b) + row_sums(np.abs(least_terms)))
        term_limits = (b + rounding - row_sums(least_terms))[A.row] + least_terms
        limits = term_limits / A.data
        others_are_finite = row_sums(is_infinite)[A.row] == is_infinite
        is_upper = others_are_finite & (A.data > 0)
        is_lower = others_are_finite & (A.data < 0)
        np.minimum.at(high, A.col[is_upper], limits[is_upper])
        np.maximum.at(low, A.col[is_lower], limits[is_lower])
    return low, high
