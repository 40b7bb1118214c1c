"""The warning that another NOMA decoding order is better, shown by a feasible design that has it.

The designs tried send all streams on one beam. The users then differ only in their SNR, so the
natural order is by the rate that each would have alone. That need not be the default order, which
ignores the emitters' limits, the shot noise and the samples.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.decoding import links
from jtod.model.metrics.single_stream import changed_constraints, full_swing, snr_alone
from jtod.model.samples.averages import tail_mean
from jtod.model.scenario import Scenario

if TYPE_CHECKING:
    from jtod.model.design import Design

_LEAST_GAIN = 1e-3  # relative; a smaller one may be the search's tolerance
_NO_RATE = 1e-6  # in bits; below it, the objectives differ only by rounding
_FEASIBLE = 1e-9  # the largest residual of a constraint
_AMPLITUDE_RATIOS = (0.03, 0.1, 0.2, 0.4, 0.7)  # of each user's stream to the one before it
# Any precoder meets these constraints of a scenario at the design's own offset.
ON_THE_OFFSET = {
    "color_tolerance",
    "fixed_offset",
    "min_illuminance",
    "offset_bounds",
    "power_ceiling",
    "uniformity",
}


def warnings(design: Design) -> list[str]:
    """A message if a design with another decoding order has a better objective."""
    s = design.scenario
    if s.access != "noma" or design.status != "converged" or s.goal == "dimming":
        return []
    has_formulas = design.settings.get("penalty") or design.settings.get("changed_constraints")
    if has_formulas or changed_constraints(design) - ON_THE_OFFSET or not s.thermal_variance:
        return []  # another design could not be checked or scored
    sign = 1 if design.maximizes else -1
    best = max(_other_designs(design), key=lambda other: sign * other.objective, default=design)
    least_gain = max(_LEAST_GAIN * design.objective, _NO_RATE * design.maximizes)
    if sign * (best.objective - design.objective) <= least_gain:
        return []
    own, better = (links.pinned_users(d.scenario)["decoding_order"] for d in (design, best))
    return [
        f"{s.goal} is {design.objective:.4g} in decoding_order = {own}, but a design with"
        f" decoding_order = {better} reaches {best.objective:.4g}, so solve with that order"
        " or with 'best'"
    ]


def natural_orders(scenario: Scenario, own: np.ndarray) -> list[tuple[int, ...]]:
    """The orders other than `own` by the rate that each user would have alone, counted from 0."""
    beam = full_swing(scenario, lighting.even_offset(scenario))
    return _orders(scenario, _rates_alone(scenario, *beam), own)


def _other_designs(design: Design) -> Iterator[Design]:
    """Feasible designs in other orders. There are none if the design's order is the natural one."""
    s, layout = design.scenario, design.scenario.layout
    own_order = np.array(links.pinned_users(s)["decoding_order"]) - 1
    first_streams = layout.private.argmax(1)
    samples = None if s.samples is None else s.sample_gains  # so that none are drawn again
    amplitudes = np.vander(_AMPLITUDE_RATIOS, s.user_count, increasing=True)
    last_user_alone = np.eye(s.user_count)[-1]
    for swing, b in _beams(design):
        for order in _orders(s, _rates_alone(s, swing, b), own_order):
            reordered = s.replace(decoding_order=[user + 1 for user in order], samples=samples)
            for shares in [*amplitudes, last_user_alone]:
                P = np.zeros_like(design.precoder)
                P[:, first_streams[list(order)]] = np.outer(swing, shares / shares.sum())
                yield type(design)(reordered, P / s.symbol_peak, b)


def _beams(design: Design) -> Iterator[tuple[Array, Array]]:
    """Swings with their offsets: all that the design's offset allows, and the best LED's alone."""
    s = design.scenario
    yield full_swing(s, design.offset)
    if s.offset is not None or s.constraints:
        return
    even = lighting.even_offset(s)
    by_color = lighting.by_color(s, even)
    led_count = by_color.shape[1]
    offsets = led_count * even * np.tile(np.eye(led_count), len(by_color))  # a row for each LED
    swing, b = max(
        (full_swing(s, b) for b in offsets),
        key=lambda beam: (_weights(s) * _rates_alone(s, *beam)).max(),
    )
    residuals, _ = lighting.residuals_and_slacks(s, swing[:, None] / s.symbol_peak, b)
    if max(residuals.values()) <= _FEASIBLE:
        yield swing, b


def _orders(scenario: Scenario, rates: Array, own: np.ndarray) -> list[tuple[int, ...]]:
    """The users by their rising `rates`, plain and weighted, except for the order `own`."""
    keys = rates, _weights(scenario) * rates
    orders = {tuple(own[np.argsort(key[own], kind="stable")].tolist()) for key in keys}
    return sorted(orders - {tuple(own.tolist())})


def _rates_alone(scenario: Scenario, swing: Array, b: Array) -> Array:
    """Each user's rate, up to a constant factor, if the beam sends its stream alone."""
    s = scenario
    snr = [snr_alone(s, s.sampled.channel[:, rows], swing, b) for rows in s.layout.receivers]
    return tail_mean(np.log1p(np.transpose(snr) / s.snr_gap), s.tail, -1)


def _weights(scenario: Scenario) -> Array:
    """The users' weights in a sum rate, which is the only goal that may prefer one user alone."""
    is_weighted = scenario.goal == "sum_rate" and scenario.weights is not None
    return np.asarray(scenario.weights if is_weighted else 1)
