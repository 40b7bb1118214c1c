"""The columns that score every scheme on the same samples: the fresh figures, and the outage."""

import math
from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any

from jtod import limits
from jtod.model.design import Design
from jtod.model.samples.fresh import fresh_count, fresh_objective, scored
from jtod.model.samples.sampling import Sampling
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


def with_fresh(design: Design, scenario: Scenario) -> Design:
    """`design`, with its `fresh` on the fresh samples and the tail of its point's `scenario`.

    Within the limit on memory their number follows from the channel alone. `Design.fresh` would
    take fewer for a scheme with many decodings, such as NOMA, than for the other schemes.
    """
    if not isinstance(scenario.samples, Sampling):
        return design
    shape = scenario.channel.shape
    entries = max(shape[0], len(scenario.decodings)) * max(*shape, scenario.stream_count)
    count = min(fresh_count(scenario.samples, max(shape)), limits.SAMPLE_ENTRIES // entries)
    if design.fresh is not None and len(design.fresh.sample_rates) == count:
        return design
    copied = copy(design)
    vars(copied)["fresh"] = scored(design, scenario, count)  # the cached property's value
    return copied


def outage(design: Design, scenario: Scenario, rate: float) -> float:
    """The share of pairs of a user and a sample of the point's `scenario` that are below `rate`."""
    if design.fresh is not None:
        design = design.fresh
    elif scenario.samples is not None and design.scenario.samples is None:
        design = design.on(scenario.samples)
    return float((design.sample_rates < rate).mean())


def fresh_columns(design: Design) -> dict[str, float]:
    """The design's figures on its fresh samples; blank if it has none."""
    fresh = design.fresh
    if fresh is None:
        return {}
    objective = fresh_objective(design, fresh)
    values = (objective, fresh.mse, fresh.rate, float(fresh.user_rate.min()))
    return {
        name: math.nan if value is None else value
        for name, value in zip(FRESH_COLUMNS, values, strict=True)
    }
