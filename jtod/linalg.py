"""Linear algebra that several layers share."""

from collections.abc import Mapping
from itertools import accumulate

import numpy as np
import scipy.linalg

from jtod.inputs.checks import Array

# This fraction of the diagonal of Qᵀ Q is added to it, since Q is known only to rounding.
RELATIVE_RIDGE = 1e-13
_MAX_CONDITION = 8  # up to this condition number of H, a good design's G H is nearly diagonal


def blocks(sizes: Mapping[str, int]) -> dict[str, slice]:
    """The places of named blocks with these sizes, which lie end to end."""
    ends = accumulate(sizes.values())
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def diagonal_view(matrices: Array) -> Array:
    """The diagonals of a stack of square matrices, as a view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def gram_factor(gram: Array) -> Array:
    """The Cholesky factor L of a stack of matrices Qᵀ Q = L Lᵀ, which may be singular."""
    size = gram.shape[-1]
    ridge = RELATIVE_RIDGE * size * gram.diagonal(0, -2, -1) + 1e-300
    return np.linalg.cholesky(gram + ridge[..., None] * np.eye(size))


def is_well_conditioned(H: Array) -> bool:
    """Whether the detectors of the channel H tell its emitters apart easily."""
    return bool(np.linalg.cond(H) <= _MAX_CONDITION)


def independent_rows(M: Array, count: int) -> Array:
    """A selection matrix S, (count, rows of M), for which S M is well conditioned.

    QR factorisation of Mᵀ with column pivoting picks the rows: at each step, the one with the
    largest component orthogonal to those picked before. They keep their order in `M`.
    """
    if count == len(M):
        return np.eye(count)
    order = scipy.linalg.qr(M.T, mode="r", pivoting=True, check_finite=False)[1]
    return np.eye(len(M))[np.sort(order[:count])]
