"""Backtracking line search on the true merit function, and the update of a step's damping.

The merit is the cost, in its unit, plus the exact penalty on violated constraints. A convex step
predicts a decrease of it. Comparing that with the actual decrease tells how far to go along the
step, and whether the next step's model should be more or less curved (as in Levenberg-Marquardt).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jtod.formulas.scoring import Evaluation

_ARMIJO = 1e-4  # the share of the predicted decrease that a shortened step must achieve
_BACKTRACK = 3  # each further trial divides the step size by this
_SHORTEST = 1e-4  # the step size at which the search gives up
_OVERSHOOT = 1.5  # a curvature ratio above this means that a shorter step is worth a trial
_RATIO_RANGE = 0.3, 10  # one step may change the damping by no more than these factors
_AFTER_FAILURE = 4  # the least factor on the damping after a step that did not decrease the merit
_AFTER_SUCCESS = 0.5  # the factor after one that did, where the model predicts nothing
_AS_PREDICTED = 0.8  # an actual decrease above this share of the predicted one agrees with it


class LineSearchResult(NamedTuple):
    """The best point tried, its decrease of the merit, and the factor for the step's damping."""

    point: Evaluation
    decrease: float
    damping_factor: float


def line_search(
    trial: Callable[[float], tuple[float, Evaluation]], predicted: float, is_smooth: bool
) -> LineSearchResult:
    """Search from the design (step size 0) towards the step's solution (step size 1).

    Args:
        trial: Gives the actual decrease of the merit at a step size, and the point there.
        predicted: The decrease of the step's quadratic model at step size 1, which is half of the
            first-order one. It is 0 if unknown, and a failed step is then retried at a quarter.
        is_smooth: Whether the merit is known to be differentiable, as a maximum is not.
    """
    decrease, point = trial(1.0)
    ratio = _curvature_ratio(decrease, predicted)
    damping_factor = ratio
    if decrease <= 0:
        damping_factor = max(ratio, _AFTER_FAILURE)
    elif not is_smooth and decrease > _AS_PREDICTED * predicted > 0:
        # For a max-type goal, actual and predicted decrease agree even when the damping is too
        # high. So lower it anyway.
        damping_factor = _RATIO_RANGE[0]

    step_size = 1 / ratio  # the minimum of the parabola
    while ratio > _OVERSHOOT and step_size > _SHORTEST:
        trial_decrease, trial_point = trial(step_size)
        if trial_decrease > decrease:
            decrease, point = trial_decrease, trial_point
        if decrease > _ARMIJO * step_size * predicted:
            break
        step_size /= _BACKTRACK
    return LineSearchResult(point, decrease, damping_factor)


def _curvature_ratio(actual: float, predicted: float) -> float:
    """The merit's curvature over the model's, if both were parabolas with the same slope."""
    if predicted:
        return float(np.clip(2 - actual / predicted, *_RATIO_RANGE))
    return _AFTER_SUCCESS if actual > 0 else _AFTER_FAILURE
