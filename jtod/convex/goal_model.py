"""A shipped goal as a convex function of the streams' relative MSEs.

With u_k = MSE_k / MSE_k at the design, the goal is replaced by its tangent in u. A worst-stream
goal is the largest of the streams' own tangents. Each u_k is a convex model in P and b.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from jtod.convex.builder import ProblemBuilder
from jtod.inputs.checks import Array
from jtod.model import goals
from jtod.model.design import Design, counted_mse
from jtod.model.task import Task

# In units of the cost. A stream that is this far from being the worst plays no part in a step, and
# larger numbers would only harm the solver.
_FAR_AHEAD, _STEEPEST = 1e3, 1e6


def goal_tangent(
    builder: ProblemBuilder,
    task: Callable[[], Task],
    unit: Callable[[], float],
    relative_mse: cp.Expression,
) -> cp.Expression:
    """The goal of `task()` in units of `unit()`, negated if it is to be maximised."""
    goal, K = task().goal, task().scenario.stream_count

    def tangent(design: Design) -> tuple[Array, Array]:
        """The slopes in u, and the constants."""
        if goal.uses_eigenvalues:
            mse = goals.principal_axes(design.error_covariance)[0]
        else:
            mse = counted_mse(design)
        parameters = task().goal_parameters
        value, log_slopes, _ = goal.log_derivatives(parameters, mse)
        value = np.minimum(value / unit(), _FAR_AHEAD)
        slopes = np.minimum(value * log_slopes * mse, _STEEPEST)
        if not goal.worst:
            return slopes, goal.sign * value - slopes.sum()
        is_counted = parameters.weights > 0
        return slopes * is_counted, np.where(is_counted, goal.sign * value - slopes, -_FAR_AHEAD)

    slopes = builder.parameter("shares", K, lambda design: tangent(design)[0], nonneg=True)
    constant = builder.parameter(
        "level", K if goal.worst else (), lambda design: tangent(design)[1]
    )
    if goal.worst:
        return cp.max(constant + cp.multiply(slopes, relative_mse))
    return constant + slopes @ relative_mse
