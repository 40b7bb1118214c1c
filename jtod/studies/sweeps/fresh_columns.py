"""The columns with the figures on fresh samples, in a sweep that draws samples of the channel."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from jtod.model.design import Design
from jtod.model.fresh import fresh_objective, scored
from jtod.model.sampling import Sampling
from jtod.model.scenario import Scenario
from jtod.studies.nested_keys import checked_key

FRESH_COLUMNS = ("fresh_objective", "fresh_mse", "fresh_rate", "fresh_min_rate")


def draws_samples(scenario: Scenario, changes: Iterable[tuple[str, Any]]) -> bool:
    """Whether jtod draws samples for the scenario, or after any of these (key, value) changes."""
    for key, value in [("samples", scenario.samples), *changes]:
        if "samples" in key.split("."):
            is_nested = "." in checked_key(key)
            if is_nested or isinstance(value, Sampling | Mapping):
                return True
    return False


def fresh_columns(design: Design, scenario: Scenario) -> dict[str, float]:
    """The design's figures on the fresh samples of `scenario`; blank if that draws none."""
    fresh = design.fresh if scenario is design.scenario else scored(design, scenario)
    if fresh is None:
        return {}
    objective = fresh_objective(design, fresh)
    values = (objective, fresh.mse, fresh.rate, float(fresh.user_rate.min()))
    return {
        name: math.nan if value is None else value
        for name, value in zip(FRESH_COLUMNS, values, strict=True)
    }
