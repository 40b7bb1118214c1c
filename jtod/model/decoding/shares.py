"""How users share a resource: the common stream's rate under rate splitting, or TDMA's time."""

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.metrics.goals import GOALS
from jtod.model.scenario import Scenario

# The keys in a design's `variables` of each user's fraction, where a formula has decided them.
FRACTIONS = "fractions of the common rate"
TIME_SHARES = "shares of the time"

_BLOCKED = 1e-4  # of a bit and of the best rate: a worst-user goal would give it all the time


def key(scenario: Scenario) -> str:
    """The key of the fractions that this scenario's users have."""
    return TIME_SHARES if scenario.layout.has_time_slots else FRACTIONS


def of_common_rate(scenario: Scenario, private_rate: Array, common_rate: float) -> Array:
    """Each user's fraction of the common rate that is best for the scenario's goal.

    A `min_rate` in the scenario's constraints is met first. Where the goal does not care, the
    lowest rates are raised.
    """
    users = len(private_rate)
    if common_rate <= 0:
        return np.full(users, 1 / users)
    needed = np.maximum(_rate_floor(scenario) - private_rate, 0)
    equal = np.ones(users)
    slopes = equal if scenario.weights is None else _level_slopes(scenario, equal)
    return _water_filling(private_rate, needed, slopes, common_rate)


def of_time(scenario: Scenario, rate_alone: Array) -> Array:
    """Each user's share of the time that is best for the goal, given its rate within its slot.

    A `min_rate` in the scenario's constraints is met first. A goal that reads no user's rate leaves
    the shares equal.
    """
    rate = np.maximum(rate_alone, 1e-100)
    slopes = _level_slopes(scenario, rate)
    goal = GOALS[scenario.goal]
    if goal.is_over_users and goal.worst:
        slopes *= rate >= _BLOCKED * min(1, rate.max())
    return _water_filling(np.zeros(len(rate)), _rate_floor(scenario) / rate, slopes, 1)


def _water_filling(own: Array, needed: Array, slopes: Array, total: float) -> Array:
    """The fractions of `total` that raise each `own` amount by at least what is `needed`.

    The rest raises amount k to at least t a_k, for the `slopes` a and the largest level t that it
    can pay for.
    """
    if needed.sum() >= total:
        return needed / needed.sum()
    amounts = own + needed
    sharing = np.flatnonzero(slopes)
    sharing = sharing[np.argsort(amounts[sharing] / slopes[sharing])]
    spare = total - needed.sum()
    level = ((np.cumsum(amounts[sharing]) + spare) / np.cumsum(slopes[sharing])).min()
    shares = needed + np.maximum(level * slopes - amounts, 0)
    # A total below rounding leaves no trace in the level.
    return shares / shares.sum() if shares.any() else np.eye(len(own))[sharing[0]]


def _level_slopes(scenario: Scenario, worth: Array) -> Array:
    """The a_k of the water-filling, if one unit of the resource gives each user `worth` bits."""
    goal = GOALS[scenario.goal]
    if not goal.is_over_users:
        return np.ones(len(worth))
    weights = np.asarray(1 if scenario.weights is None else scenario.weights) * np.ones(len(worth))
    if goal.combine == "sum":
        return 1.0 * (weights * worth == (weights * worth).max())
    return 1 / (weights * worth) if goal.worst else weights


def _rate_floor(scenario: Scenario) -> Array:
    floor = (scenario.constraints or {}).get("min_rate", 0)
    return np.asarray(floor["bits"] if isinstance(floor, dict) else floor, float)
