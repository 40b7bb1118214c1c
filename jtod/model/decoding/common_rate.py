"""How the users of rate splitting share the common stream's rate."""

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.metrics.goals import GOALS
from jtod.model.scenario import Scenario

# The key in a design's `variables` of each user's fraction, where a formula has decided them.
FRACTIONS = "fractions of the common rate"


def best_fractions(scenario: Scenario, private_rate: Array, common_rate: float) -> Array:
    """Each user's fraction of the common rate that is best for the scenario's goal.

    A `min_rate` in the scenario's constraints is met first. The rest is water-filling: user k's
    rate becomes at least t a_k, for the largest level t that the common rate can pay for.
    """
    users = len(private_rate)
    if common_rate <= 0:
        return np.full(users, 1 / users)
    needed = np.maximum(_rate_floor(scenario) - private_rate, 0)
    if needed.sum() >= common_rate:
        return needed / needed.sum()
    rate = private_rate + needed
    slopes = _level_slopes(scenario, users)
    sharing = np.flatnonzero(slopes)
    sharing = sharing[np.argsort(rate[sharing] / slopes[sharing])]
    spare = common_rate - needed.sum()
    level = ((np.cumsum(rate[sharing]) + spare) / np.cumsum(slopes[sharing])).min()
    shares = needed + np.maximum(level * slopes - rate, 0)
    # A common rate below rounding leaves no trace in the level.
    return shares / shares.sum() if shares.any() else np.eye(users)[sharing[0]]


def _level_slopes(scenario: Scenario, users: int) -> Array:
    """The a_k of the water-filling. Where the goal does not care, the lowest rates are raised."""
    goal = GOALS[scenario.goal]
    if scenario.weights is None or not goal.is_over_users:
        return np.ones(users)
    weights = np.asarray(scenario.weights) * np.ones(users)
    if goal.combine == "sum":
        return 1.0 * (weights == weights.max())
    return 1 / weights if goal.worst else weights


def _rate_floor(scenario: Scenario) -> Array:
    floor = (scenario.constraints or {}).get("min_rate", 0)
    return np.asarray(floor["bits"] if isinstance(floor, dict) else floor, float)
