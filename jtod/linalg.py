"""Linear algebra that several layers share."""

import numpy as np
import scipy.linalg

from jtod.inputs.checks import Array


def independent_rows(M: Array, count: int) -> Array:
    """The rows of the identity that pick `count` strong, well separated rows of `M`."""
    if count == len(M):
        return np.eye(count)
    order = scipy.linalg.qr(M.T, mode="r", pivoting=True, check_finite=False)[1]
    return np.eye(len(M))[np.sort(order[:count])]
