"""Backtracking line search on the true merit function, and the update of a step's damping.

The merit is the cost, in its unit, plus the exact penalty on violated constraints. A convex step
predicts a decrease of it. Comparing that with the actual decrease tells how far to go along the
step, and whether the next step's model should be more or less curved (as in Levenberg-Marquardt).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jtod.formulas.scoring import Evaluation
from jtod.methods import tuning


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
        damping_factor = max(ratio, tuning.AFTER_FAILURE)
    elif not is_smooth and decrease > tuning.AS_PREDICTED * predicted > 0:
        # For a max-type goal, actual and predicted decrease agree even when the damping is too
        # high. So lower it anyway.
        damping_factor = tuning.RATIO_RANGE[0]

    step_size = 1 / ratio  # the minimum of the parabola
    while ratio > tuning.OVERSHOOT and step_size > tuning.SHORTEST:
        trial_decrease, trial_point = trial(step_size)
        if trial_decrease > decrease:
            decrease, point = trial_decrease, trial_point
        if decrease > tuning.ARMIJO * step_size * predicted:
            break
        step_size /= tuning.BACKTRACK
    return LineSearchResult(point, decrease, damping_factor)


def _curvature_ratio(actual: float, predicted: float) -> float:
    """The merit's curvature over the model's, if both were parabolas with the same slope."""
    if predicted:
        return float(np.clip(2 - actual / predicted, *tuning.RATIO_RANGE))
    return tuning.AFTER_SUCCESS if actual > 0 else tuning.AFTER_FAILURE
