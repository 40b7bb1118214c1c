"""Plots of designs, sweeps and comparisons. Each draws on `ax` or new axes, and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jtod import rooms
from jtod.errors import InputError
from jtod.model import checks
from jtod.model.checks import Array
from jtod.model.design import Design

if TYPE_CHECKING:
    import pandas as pd

    from jtod.studies.comparison import Comparison

__all__ = [
    "convergence",
    "equalizer",
    "illuminance",
    "objective_against_time",
    "offsets",
    "precoder",
    "stream_mse",
    "sweep",
    "time_against_size",
]

_MARKERS = "os^vDPX<>"
_TOP_LEGEND: dict[str, Any] = {"loc": "upper center", "fontsize": "small", "columnspacing": 0.8}
_NAMES = {
    "ser": "symbol error rate",
    "simulated_ser": "simulated symbol error rate",
    "simulated_ber": "simulated bit error rate",
    "mse": "sum MSE",
    "worst_case_mse": "worst-case sum MSE",
}


def precoder(design: Design, ax: Axes | None = None) -> Axes:
    """A heat map of P."""
    return _heat_map(_axes(ax), design.precoder, "Precoder", _noun(design), "emitter")


def equalizer(design: Design, ax: Axes | None = None) -> Axes:
    """A heat map of G."""
    return _heat_map(_axes(ax), design.equalizer, "Equalizer", "detector", _noun(design))


def offsets(design: Design, ax: Axes | None = None) -> Axes:
    """Each emitter's offset, the range that it swings over, and its peak limit."""
    ax, s = _axes(ax), design.scenario
    x = np.arange(1, s.emitter_count + 1)
    rgb = np.repeat(["tab:red", "tab:green", "tab:blue"], s.emitter_count // 3)
    color = rgb if len(s.color_shares) == 3 else "tab:gray"
    low = design.offset - design.swing
    ax.bar(x, 2 * design.swing, 0.6, low, color=color, alpha=0.45, label="swing")
    ax.plot(x, design.offset, "ko", markersize=4, label="offset")
    if s.led_peak is not None:
        ax.hlines(s.per_emitter("led_peak", s.led_peak), x - 0.5, x + 0.5, "k", "--", label="peak")
    ax.set(xlabel="emitter", ylabel="intensity", ylim=(0, 1.2 * ax.get_ylim()[1]))
    ax.legend(ncols=3, **_TOP_LEGEND)
    return _whole_ticks(ax)


def stream_mse(design: Design, ax: Axes | None = None) -> Axes:
    """Each stream's MSE, and its worst case under uncertainty."""
    ax, x = _axes(ax), np.arange(1, design.scenario.stream_count + 1)
    if design.scenario.robust:
        ax.bar(x, design.worst_stream_mse, color="tab:orange", label="worst case")
    ax.bar(x, design.stream_mse, color="tab:blue", label="nominal")
    if design.scenario.robust:
        ax.margins(y=0.2)
        ax.legend(ncols=2, **_TOP_LEGEND)
    ax.set(xlabel=_noun(design), ylabel="MSE")
    return _whole_ticks(ax)


def convergence(design: Design, ax: Axes | None = None, **line: Any) -> Axes:
    """The best objective so far against the iteration. `line` goes to Matplotlib's `plot`."""
    ax = _axes(ax)
    ax.plot(design.history, **{"label": design.method, **line})
    drawn = np.concatenate([np.asarray(curve.get_ydata()) for curve in ax.lines])
    ax.set(xlabel="iteration", ylabel="objective", yscale=_scale(drawn))
    if design.method or "label" in line:
        ax.legend()
    return _whole_ticks(ax)


def illuminance(design: Design, ax: Axes | None = None) -> Axes:
    """The lux on a room's work plane, with its LEDs and detectors."""
    x, y, lux = rooms.illuminance(design)
    ax, room = _axes(ax), design.scenario.room
    assert room is not None
    ax.figure.colorbar(ax.pcolormesh(x, y, lux, cmap="cividis"), ax=ax, label="illuminance (lx)")
    for devices, marker, label in ((room.leds, "o", "LEDs"), (room.detectors, "^", "detectors")):
        at = np.asarray(devices.positions)
        ax.scatter(at[:, 0], at[:, 1], marker=marker, c="white", edgecolors="black", label=label)
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def sweep(
    table: pd.DataFrame,
    x: str | None = None,
    y: str = "ser",
    ax: Axes | None = None,
    *,
    average: str | None = None,
) -> Axes:
    """A sweep's `y` against `x`, with a line for each method and each value of the other keys.

    `x` is the first key that was varied, by default. `average` names a key to take the mean over,
    such as "room". Where a point failed the line has a gap, so no mean hides a failure.
    """
    keys = list(table.columns[: list(table.columns).index("method") + 1])
    x = checks.choice("varied key", x or next(key for key in keys if key != average), keys)
    checks.choice("column", y, list(table.select_dtypes("number").columns))
    if average is not None:
        checks.choice("varied key", average, [key for key in keys if key != x])
    others = [key for key in keys if key not in (x, average)]
    ax = _axes(ax)
    groups = table.groupby(others, sort=False, dropna=False) if others else [((), table)]
    for values, rows in groups:
        curve = rows.groupby(x, sort=rows[x].dtype.kind in "if")[y].agg(
            lambda v: v.mean(skipna=False)
        )
        pairs = zip(others, values, strict=True)
        label = ", ".join(str(v) if key == "method" else f"{key} = {v}" for key, v in pairs)
        marker = _MARKERS[len(ax.lines) % len(_MARKERS)]
        ax.plot(curve, marker=marker, fillstyle="none", label=label.replace("$", r"\$"))
    if table[x].dtype.kind in "if" and _scale(table[x].to_numpy()) == "log":
        ax.set_xscale("log")
    rate = y.endswith(("ser", "ber")) and (table[y] > 0).any()
    if rate or _scale(table[y].to_numpy()) == "log":
        ax.set_yscale("log", nonpositive="mask")
    if rate and table[y].min() < 1e-12 < table[y].max():
        ax.set_ylim(1e-12, 1)
    ax.set(xlabel=x.replace("_", " "), ylabel=_NAMES.get(y, y.replace("_", " ")))
    ax.grid(alpha=0.3)
    if others:
        ax.legend()
    return ax


def objective_against_time(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """How far each whole design is above the best for its problem, as its run goes on."""
    ax, table = _axes(ax), comparison.table
    best = table[table.level == "design"].groupby("problem").objective.min()
    for index, design in comparison.designs.items():
        row = table.loc[index]
        excess = (design.history - best[row.problem]) / max(abs(best[row.problem]), 1e-300)
        label = f"{row.problem if len(best) > 1 else ''} {row.method} {row.solver}".strip()
        style = {"markevery": [-1], **_style(table, row)}
        ax.step(
            design.history_seconds, np.maximum(excess, 1e-9), where="post", label=label, **style
        )
    ax.set(
        xlabel="seconds", ylabel="objective above the best, relative", xscale="log", yscale="log"
    )
    return _side_legend(ax)


def time_against_size(
    comparison: Comparison, ax: Axes | None = None, *, level: str = "design"
) -> Axes:
    """The seconds that each method and solver took, for whole designs or for `level="step"`."""
    table = comparison.table
    table = table[table.level == checks.choice("level", level, ("design", "step"))]
    ax = _axes(ax)
    for (method, solver), rows in table[table.status != "failed"].groupby(["method", "solver"]):
        rows = rows.sort_values("variables")
        style = _style(table, rows.iloc[0])
        ax.loglog(rows.variables, rows.seconds, label=f"{method} {solver}", **style)
    ax.set(xlabel="entries of the precoder and offset", ylabel=f"seconds per {level}")
    return _side_legend(ax)


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}")
    return ax


def _noun(design: Design) -> str:
    return "stream" if design.scenario.link == "p2p" else "user"


def _scale(values: Array) -> str:
    values = values[np.isfinite(values)]
    return "log" if values.size and 0 < 20 * values.min() < values.max() else "linear"


def _whole_ticks(ax: Axes) -> Axes:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _heat_map(ax: Axes, M: Array, title: str, xlabel: str, ylabel: str) -> Axes:
    top, extent = np.abs(M).max() or 1, (0.5, M.shape[1] + 0.5, len(M) + 0.5, 0.5)
    image = ax.imshow(M, "RdBu_r", vmin=-top, vmax=top, extent=extent, aspect="auto")
    ax.figure.colorbar(image, ax=ax)
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _whole_ticks(ax)


def _style(table: pd.DataFrame, row: Any) -> dict[str, Any]:
    """A colour for the solver and a dash and a marker for the method."""
    dashes = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
    method = list(table[table.level == row.level].method.unique()).index(row.method)
    color = f"C{list(filter(None, table.solver.unique())).index(row.solver)}" if row.solver else "k"
    marker = {"marker": _MARKERS[method % len(_MARKERS)], "markersize": 4}
    return {"color": color, "linestyle": dashes[method % len(dashes)], **marker}


def _side_legend(ax: Axes) -> Axes:
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), handlelength=3.5)
    return ax
