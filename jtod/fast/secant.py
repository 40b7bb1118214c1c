"""A BFGS correction of the quadratic model, from the last step alone.

The model couples no two columns of P, and gives the offset no curvature. It is therefore wrong
along some directions, such as one that mixes two streams of the same receiver, and its steps then
zigzag. With the last step s, the change y of the Lagrangian's gradient along it, and the model's
Hessian B, the corrected Hessian is::

    B + y yᵀ / (sᵀ y) - (B s) (B s)ᵀ / (sᵀ B s)

Its product with s is y, as the true Hessian's is. Powell's rule first moves y towards B s as far as
it takes to keep sᵀ y ≥ _LEAST_CURVATURE · sᵀ B s, so the result is positive definite.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast.cost import QuadraticModel
from jtod.fast.smooth_max import FIRST_ROW, WEIGHT
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array

_LEAST_CURVATURE = 0.2  # the usual value for Powell's rule
_NO_CURVATURE = 1e-18  # sᵀ B s is about the step's decrease, and below this y is rounding error


class Secant(NamedTuple):
    """s and y, each (starts, changes)."""

    step: Array
    gradient_change: Array


def measure(
    old: QuadraticModel, new: QuadraticModel, step: Array, multiplier_change: Array
) -> Secant:
    """The secant between two models, with both gradients at the new multipliers of the maxima."""
    change = new.lines[:, WEIGHT] - old.lines[:, WEIGHT]
    if multiplier_change.size:  # the old model's rows move its gradient to the new multipliers
        row_changes = multiplier_change / (old.gain + 1e-300)
        change -= (row_changes[:, None] @ old.lines[:, FIRST_ROW:])[:, 0]
    return Secant(step, change)


def correction(space: SearchSpace, model: QuadraticModel, secant: Secant) -> Array:
    """The row whose square is added to B, and the row whose square is subtracted from it.

    The result is (starts, 2, changes). It is zero for a start whose step is.
    """
    s, y = secant
    dp, dz = space.split(s)
    Bs = space.join(model.columns.times(dp), model.other_curvature * dz)
    of_model, measured = np.vecdot(s, Bs), np.vecdot(s, y)
    curvature = np.maximum(measured, _LEAST_CURVATURE * of_model)
    share_of_model = (curvature - measured) / np.maximum(np.abs(of_model - measured), 1e-300)
    rows = np.empty((len(s), 2, s.shape[1]))
    rows[:, 0] = y + share_of_model[:, None] * (Bs - y)
    rows[:, 1] = Bs
    squares = np.where(of_model > _NO_CURVATURE, [curvature, of_model], np.inf)
    return rows / np.sqrt(squares.T)[..., None]
