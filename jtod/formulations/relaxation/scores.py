"""The scores of `model/metrics/goals.py`, restated as costs that decrease with the SINR.

The goals are functions of the MSE m = r / (1 + SINR). A SINR far below 1 cannot be recovered from
m in floating point, so values are computed from the SINR here. Derivatives lose no digits that
way, and come from the goals by the chain rule.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jtod.formulations.relaxation.box import MARGIN
from jtod.inputs.checks import Array
from jtod.model.metrics import goals

# One of `goals.mse`, `goals.sinr` and `goals.rate`.
Metric = Callable[[goals.GoalParameters, Array], goals.Derivatives]

_LEAST_RATE = 1e-30  # in bits; what the geometric mean of the goals counts for a dead user


class SinrCost(NamedTuple):
    """A decreasing function f of a user's SINR, which is to be minimised.

    The envelopes rely on two facts of each: f(r t² / y) is concave in y, and on any interval of t
    its derivative in t is greatest at one of the ends.

    Attributes:
        value: f.
        slope: The derivative of f.
        inverse: The SINR at which f has a given value.
        mse_is_convex: Whether the MSE is a convex function of f, as the rank bound needs.
    """

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    mse_is_convex: bool = True

    def least_sinr(self, limit: Array) -> Array:
        """A lower limit on the SINR of any user whose cost is at most `limit`."""
        with np.errstate(all="ignore"):  # a limit outside the range of f gives NaN, and so 0
            sinr = self.inverse(limit + MARGIN * np.abs(limit))
            return np.fmax(sinr * (1 - MARGIN), 0)


def cost_of(metric: Metric, parameters: goals.GoalParameters) -> SinrCost:
    """The MSE itself, or the negative of the SINR or of the rate."""
    r = parameters.variance

    def mse(sinr: Array) -> Array:
        return r / (1 + sinr)

    def slope(sinr: Array) -> Array:
        m = mse(sinr)
        return -np.abs(metric(parameters, m).slope) * m * m / r  # dm / dSINR = -m² / r

    def negative_rate(sinr: Array) -> Array:
        return -goals.bits(parameters, sinr)

    def sinr_at_negative_rate(cost: Array) -> Array:
        return parameters.snr_gap * np.expm1(-2 * np.log(2) * cost)

    if metric is goals.mse:
        return SinrCost(mse, slope, partial(goals.sinr_at_mse, r))
    if metric is goals.rate:
        return SinrCost(negative_rate, slope, sinr_at_negative_rate)
    return SinrCost(np.negative, slope, np.negative)


def cost_of_goal(goal: goals.Goal, parameters: goals.GoalParameters) -> SinrCost:
    """Each user's term in the goal. A geometric mean is a sum of logarithms."""
    cost = cost_of(goal.score, parameters)
    if goal.combine != "geometric":
        return cost
    return _negative_log_rate(cost) if goal.maximized else _log_mse(parameters.variance)


def _log_mse(r: float) -> SinrCost:
    """The cost log r - log(1 + SINR), in a form that keeps its digits at a low SINR."""
    return SinrCost(
        value=lambda sinr: np.log(r) - np.log1p(sinr),
        slope=lambda sinr: -1 / (1 + sinr),
        inverse=lambda cost: np.expm1(np.log(r) - cost),
    )


def _negative_log_rate(negative_rate: SinrCost) -> SinrCost:
    """The cost -log max(rate, `_LEAST_RATE`)."""

    def rate(sinr: Array) -> Array:
        return np.maximum(-negative_rate.value(sinr), _LEAST_RATE)

    def slope(sinr: Array) -> Array:
        bits = rate(sinr)
        return (bits > _LEAST_RATE) * negative_rate.slope(sinr) / bits

    def inverse(cost: Array) -> Array:
        bits = np.exp(-cost)
        # A cost near that of a dead user sets no limit on the SINR.
        return negative_rate.inverse(-bits) * (bits > 2 * _LEAST_RATE)

    return SinrCost(lambda sinr: -np.log(rate(sinr)), slope, inverse, mse_is_convex=False)
