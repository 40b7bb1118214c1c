"""What a design tells its reader: its warnings, and the rows of its summary."""

from typing import Any

import numpy as np

from jtod.errors import InputError
from jtod.model import goals

STOPPED_SHORT = {
    "iteration_limit": "it reached the iteration limit",
    "time_limit": "it reached the time limit",
    "interrupted": "it was interrupted",
    "stalled": "its steps stopped making progress",
    "solver_failure": "the convex solvers failed",
}
_ROUNDING = 1e-7  # of the mean offset

Design = Any  # `jtod.Design`, which imports this module


def warnings(design: Design) -> list[str]:
    """The messages of `Design.warnings`."""
    messages = []
    if design.status in STOPPED_SHORT:
        why = STOPPED_SHORT[design.status]
        messages.append(f"the run stopped short because {why}; the design may not be the best")
    if design.dead_streams and not design.own_objective:  # that may not need every stream
        messages.append(_dead_streams_message(design))
    clipped = np.flatnonzero(design.swing > design.offset + _ROUNDING * design.offset.mean())
    if clipped.size:
        messages.append(
            f"some symbols drive emitters below zero (no. {_from_one(clipped)}); error rates clip"
            " the light there, but the MSE, the SINR and the rates do not"
        )
    return messages


def summary(design: Design) -> list[tuple[str, object]]:
    """The names and values that `print(design)` and a notebook show."""
    s = design.scenario
    noun = "stream" if s.link == "p2p" else "user"
    sizes = f"{s.emitter_count} emitters, {len(s.channel)} detectors, {s.stream_count} {noun}s"
    rows: list[tuple[str, object]] = [("link", f"{s.link}: {sizes}"), ("status", design.status)]
    if design.method:
        solves = f"{design.convex_solves} convex solves on {design.solver}, " * bool(design.solver)
        rows.append(("method", f"{design.method} ({solves}{design.seconds:.2f} s)"))
    goal = "your own" if design.own_objective else s.goal
    if goal not in ("sum_mse", "dimming") or s.weights is not None or design.penalty:
        rows.append(("objective", f"{design.objective:.6g} ({goal})"))
    rows += [("sum rate", design.rate), (f"rate per {noun}", design.stream_rate)]
    rows += [("sum MSE", design.mse), (f"MSE per {noun}", design.stream_mse)]
    if s.robust:
        rows += [("worst-case MSE", design.worst_case_mse), ("  per user", design.worst_stream_mse)]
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


def _lux_range(design: Design) -> str:
    try:
        lux = design.scenario.lux_per_watt() @ design.offset
    except InputError as error:  # too large a grid must not hide the design
        return str(error)
    return f"{lux.min():.4g} to {lux.max():.4g} lx, mean {lux.mean():.4g}"


def _dead_streams_message(design: Design) -> str:
    s, dead = design.scenario, design.dead_streams
    counted = f"{len(dead)} of {s.stream_count}"
    if s.link == "p2p":
        alive = s.stream_count - len(dead)
        remedy = f"try fewer streams: streams = {alive}" if alive else "the SNR is too low"
        return f"{counted} streams are dead (no. {_from_one(dead)}); {remedy}"
    goal = goals.GOALS[s.goal]
    if not (s.channel if s.link == "downlink" else s.channel.T)[dead].any():
        remedy = "their gains are all zero"
    elif design.status in ("given", "closed_form"):
        remedy = "they get next to no signal"
    elif goal.fair:
        remedy = "the channel and the constraints leave them next to no signal"
    else:
        fair_goal = "maximize = 'min_rate'" if goal.maximized else "minimize = 'max_mse'"
        remedy = f"serve fewer users, or set {fair_goal}"
    return f"{counted} users are abandoned (no. {_from_one(dead)}); {remedy}"


def _from_one(indices: Any) -> str:
    return ", ".join(str(index + 1) for index in indices)
