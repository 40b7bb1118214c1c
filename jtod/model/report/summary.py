"""What a design tells its reader: its warnings, and the rows of its summary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jtod.errors import InputError
from jtod.model.decoding import links
from jtod.model.decoding.data_streams import from_one, streams_in_use
from jtod.model.report import abandoned, better_order, error_propagation
from jtod.model.samples import fresh
from jtod.model.scenario import Scenario

if TYPE_CHECKING:
    from jtod.model.design import Design

STOPPED_SHORT = {
    "iteration_limit": "it reached the iteration limit",
    "time_limit": "it reached the time limit",
    "interrupted": "it was interrupted",
    "stalled": "its steps stopped making progress",
    "solver_failure": "the convex solvers failed",
}
_ROUNDING = 1e-7  # of the mean offset


def warnings(design: Design) -> list[str]:
    """The messages of `Design.warnings`."""
    messages = []
    if design.status in STOPPED_SHORT:
        why = STOPPED_SHORT[design.status]
        messages.append(f"the run stopped short because {why}; the design may not be the best")
    if not design.own_objective:  # that may not need every stream
        messages += abandoned.warnings(design) + better_order.warnings(design)
    messages += error_propagation.warnings(design)
    clipped = np.flatnonzero(design.swing > design.offset + _ROUNDING * design.offset.mean())
    if clipped.size:
        messages.append(
            f"some symbols drive emitters below zero (no. {from_one(clipped)}); error rates clip"
            " the light there, but the MSE, the SINR and the rates do not"
        )
    return messages + fresh.warnings(design)


def rows_of(design: Design) -> list[tuple[str, object]]:
    """The names and values that `print(design)` and a notebook show."""
    s = design.scenario
    layout = s.layout
    noun = "stream" if layout.is_point_to_point else "user"
    counts = {"emitter": s.emitter_count, "detector": len(s.channel), noun: s.user_count}
    sizes = ", ".join(_counted(count, name) for name, count in counts.items())
    if not layout.is_paper_link:
        sizes += f", {_counted(s.stream_count, 'stream')}, {s.access} access"
    rows: list[tuple[str, object]] = [("link", f"{s.link}: {sizes}"), ("status", design.status)]
    if s.access == "noma":
        searched = design.settings.get("order_search")
        order = links.pinned_users(s)["decoding_order"]
        rows.append(
            ("decoding order", f"{order}, the best of {searched}" if searched else str(order))
        )
    if layout.residual:
        rows.append(("cancellation residual", layout.residual))
    if design.method:
        solves = f"{design.convex_solves} convex solves on {design.solver}, " * bool(design.solver)
        rows.append(("method", f"{design.method} ({solves}{design.seconds:.2f} s)"))
    if s.samples is not None:
        rows.append(("samples", f"the figures are {over_samples(s)}"))
    goal = "your own" if design.own_objective else s.goal
    has_objective = goal not in ("sum_mse", "dimming") or s.weights is not None
    if has_objective or design.penalty:
        rows.append(("objective", f"{design.objective:.6g} ({goal})"))
    rows += [("sum rate", design.rate), (f"rate per {noun}", design.user_rate)]
    if layout.common is not None:
        rows.append(("  from the common stream", design.common_shares))
    if layout.has_time_slots:
        rows.append(("share of the time", design.time_shares))
    if not layout.is_paper_link:
        noun = "stream"
        rows.append(("rate per stream", design.stream_rate))
    rows.append(("rate formula", _rate_formula(s)))
    spare = np.flatnonzero(~streams_in_use(design))
    if spare.size:
        rows.append(("spare streams", f"no. {from_one(spare)}, left out of the total error rates"))
    rows += [("sum MSE", design.mse), (f"MSE per {noun}", design.stream_mse)]
    if s.robust:
        rows += [("worst-case MSE", design.worst_case_mse), ("  per user", design.worst_stream_mse)]
    if design.fresh is not None:
        rows += _fresh_rows(design, design.fresh, has_objective)
    rows += [("dimming", design.dimming), ("offset", design.offset), ("swing", design.swing)]
    if s.room is not None and s.efficacy is not None:
        rows.append(("illuminance", _lux_range(design)))
    if s.color is not None:
        rows.append(("colour (u'v')", s.color.chromaticity(design.offset)))
    for name, residual in design.residuals.items():
        text = f"residual {residual:.1g}"
        prices = np.ravel(design.prices.get(name, []))
        if prices.size:
            text += f", top price {prices[np.abs(prices).argmax()]:.3g}"
        rows.append((f"[{name}]", text))
    return rows


def over_samples(scenario: Scenario) -> str:
    """What the metrics of a scenario with samples are, such as "means over 200 samples"."""
    samples = _counted(len(scenario.sample_gains), "sample")
    if scenario.tail == 1:
        return f"means over {samples}"
    return f"means over the worst {100 * scenario.tail:g} % of {samples}"


def _rate_formula(scenario: Scenario) -> str:
    """Which rate the design reports, and whether an amplitude-limited link can reach it."""
    s = scenario
    # By the entropy power inequality, uniform inputs of the same peak achieve the rate at this gap.
    least_gap = math.pi * math.e / 2 * s.symbol_variance / s.symbol_peak**2
    achievable = "achievable" + " if shot noise is taken at its mean" * bool(s.shot_factor)
    formula = f"Gaussian with snr_gap = {s.snr_gap:.4g}, in bit/symbol"
    if s.snr_gap >= least_gap:
        return f"{formula}: a lower bound, {achievable}"
    return (
        f"{formula}: an amplitude-limited link may not reach it;"
        f" snr_gap = {math.ceil(1000 * least_gap) / 1000:g} makes it {achievable}"
    )


def _fresh_rows(design: Design, scored: Design, has_objective: bool) -> list[tuple[str, object]]:
    layout = design.scenario.layout
    noun = "stream" if layout.is_point_to_point else "user"
    rows: list[tuple[str, object]] = [("on fresh samples", over_samples(scored.scenario))]
    objective = fresh.fresh_objective(design, scored)
    if has_objective and objective is not None:
        rows.append(("  objective", objective))
    rows += [("  sum rate", scored.rate), (f"  rate per {noun}", scored.user_rate)]
    if not layout.is_paper_link:
        noun = "stream"
    return [*rows, ("  sum MSE", scored.mse), (f"  MSE per {noun}", scored.stream_mse)]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def _lux_range(design: Design) -> str:
    try:
        lux = design.scenario.lux_per_watt() @ design.offset
    except InputError as error:  # too large a grid must not hide the design
        return str(error)
    return f"{lux.min():.4g} to {lux.max():.4g} lx, mean {lux.mean():.4g}"
