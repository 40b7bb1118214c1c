"""Which streams carry data, and which users they serve."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jtod.model.design import Design

DEAD_MSE = 0.95  # of r, the MSE of guessing zero
_NO_TIME = 1e-6
_NO_SHARE = 1e-3  # of the common rate; a smaller share is the solver's rounding


def streams_in_use(design: Design) -> np.ndarray:
    """Whether each decoded stream counts in the total error rates. The others are spare.

    A dead stream is spare unless its user is abandoned, since leaving that user out would make the
    design look better. With samples, a stream must be dead both in the mean over all of them and on
    the nominal gains: blockage causes errors, and does not stop the transmitter from sending data.
    """
    s, layout = design.scenario, design.scenario.layout
    if layout.is_one_stream_per_user or not design.dead_streams:
        return np.ones(layout.decoded_count, bool)
    design = without_tail(design)
    views = [design] if s.samples is None else [design, design.on(np.asarray(s.gains)[None])]
    is_served = np.any([served_users(view) for view in views], axis=0)
    is_live = np.any([_live_streams(view) for view in views], axis=0)
    return is_live | (~is_served @ layout.private > 0)


def served_users(design: Design) -> np.ndarray:
    """Whether each user has a stream that is not dead, or a share of such a common stream."""
    layout, is_live = design.scenario.layout, _live_streams(design)
    is_served = (layout.private @ is_live > 0) & (design.time_shares > _NO_TIME)
    if layout.common is not None and is_live[layout.common]:
        is_served |= design.common_shares >= _NO_SHARE * design.stream_rate[layout.common]
    return is_served


def without_tail(design: Design) -> Design:
    """The same design, with metrics that are means over all its samples."""
    s = design.scenario
    if s.tail == 1:
        return design
    return replace(design, scenario=s.replace(samples=s.sample_gains, tail=1))


def from_one(indices: Iterable[int]) -> str:
    """Indices as a message lists them, counted from 1."""
    return ", ".join(str(index + 1) for index in indices)


def _live_streams(design: Design) -> np.ndarray:
    return ~np.isin(np.arange(design.scenario.layout.decoded_count), design.dead_streams)
