"""The SNR of one stream that is sent alone: what a beam achieves, and what no design exceeds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.scenario import Scenario

if TYPE_CHECKING:
    from jtod.model.design import Design

RANK_TOLERANCE = 1e-12  # of the largest gain
# The names under which a constraint replaces or removes a stock limit on the light.
_LIMITS = {"nonnegative", "power", "power_ceiling", "offset", "fixed_offset"}


def changed_constraints(design: Design) -> set[str]:
    """The names of the constraints that the scenario or `solve` added, replaced or removed."""
    return {*(design.scenario.constraints or ()), *design.settings.get("changed_constraints", ())}


def full_swing(scenario: Scenario, b: Array) -> tuple[Array, Array]:
    """The largest swing of each emitter at the offset `b`, and that offset."""
    return np.maximum(lighting.headroom(scenario, b), 0), b


def snr_alone(scenario: Scenario, H: Array, swing: Array, b: Array) -> Array:
    """On each sample of `H`, (samples, detectors, emitters), the SNR of one stream sent alone."""
    s = scenario
    signal = s.symbol_variance * (H @ swing / s.symbol_peak) ** 2
    signal = (signal / (1 + s.shot_factor * H @ b)).sum(1)
    return signal / s.thermal_variance if s.thermal_variance else np.where(signal > 0, np.inf, 0)


def snr_bound(design: Design, H: Array) -> Array:
    """On each sample, an upper bound on the SINR of any stream that is received through `H`."""
    s = design.scenario
    H = np.where(abs(H) > RANK_TOLERANCE * s.channel.max(), abs(H), 0)
    if changed_constraints(design) & _LIMITS:  # no limit is known
        return np.where(H.any((1, 2)), np.inf, 0)
    if s.offset is None:  # all the light goes to the strongest emitter
        peak = np.linalg.norm(H, axis=1).max(1) * s.mean_offset * s.emitter_count
    else:
        peak = np.linalg.norm(H @ lighting.even_offset(s), axis=1)
    signal = s.symbol_variance * (peak / s.symbol_peak) ** 2
    return signal / s.thermal_variance if s.thermal_variance else np.where(signal > 0, np.inf, 0)
