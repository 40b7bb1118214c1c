"""Plots of one design."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.textpath import TextPath
from matplotlib.ticker import MaxNLocator

from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.plots import labels
from jtod.plots.color import tints
from jtod.plots.common import as_typed, axes, axis_scale
from jtod.plots.legends import legend

_TOP_LEGEND: dict[str, Any] = {"loc": "upper center", "fontsize": "small", "columnspacing": 0.8}


def precoder(design: Design, ax: Axes | None = None) -> Axes:
    """A heat map of P."""
    scale = labels.physical("weight", "W", design.scenario)
    return _heat_map(axes(ax), design.precoder, "Precoder", _noun(design), "emitter", scale)


def equalizer(design: Design, ax: Axes | None = None) -> Axes:
    """A heat map of G."""
    scale = labels.physical("weight", "1/A", design.scenario)
    return _heat_map(axes(ax), design.equalizer, "Equalizer", "detector", _noun(design), scale)


def offsets(design: Design, ax: Axes | None = None) -> Axes:
    """Each emitter's offset, the range that it swings over, and its floor and peak."""
    ax, s = axes(ax), design.scenario
    x = np.arange(1, s.emitter_count + 1)
    rgb = np.repeat(["tab:red", "tab:green", "tab:blue"], s.emitter_count // 3)
    color: Any = rgb if len(s.color_shares) == 3 else "tab:gray"
    if s.color is not None:
        color = np.repeat(tints(s.color), s.emitter_count // len(s.color_shares), axis=0)
    low = design.offset - design.swing
    ax.bar(x, 2 * design.swing, 0.6, low, color=color, alpha=0.45, label="swing")
    ax.plot(x, design.offset, "ko", markersize=4, label="offset")
    if s.led_peak is not None:
        ax.hlines(s.per_emitter("led_peak", s.led_peak), x - 0.5, x + 0.5, "k", "--", label="peak")
    if (floor := s.per_emitter("led_floor", s.led_floor)).any():
        ax.hlines(floor, x - 0.5, x + 0.5, "k", ":", label="floor")
    ax.set(xlabel="emitter", ylabel=labels.physical("intensity", "W", s))
    ax.set_ylim(min(low.min(), 0), 1.2 * ax.get_ylim()[1])
    ax.legend(ncols=4, **_TOP_LEGEND)
    return _whole_ticks(ax)


def stream_mse(design: Design, ax: Axes | None = None) -> Axes:
    """Each stream's MSE, and its worst case under uncertainty."""
    ax, x = axes(ax), np.arange(1, design.scenario.stream_count + 1)
    if design.scenario.robust:
        ax.bar(x, design.worst_stream_mse, color="tab:orange", label="worst case")
    ax.bar(x, design.stream_mse, color="tab:blue", label="nominal")
    if design.scenario.robust:
        ax.margins(y=0.2)
        ax.legend(ncols=2, **_TOP_LEGEND)
    ax.set(xlabel=_noun(design), ylabel="MSE")
    return _whole_ticks(ax)


def rates(design: Design, ax: Axes | None = None) -> Axes:
    """Each stream's rate; under uncertainty, the guaranteed one."""
    ax = axes(ax)
    ax.bar(np.arange(1, design.scenario.stream_count + 1), design.stream_rate)
    kind = "guaranteed rate" if design.scenario.robust else "rate"
    ax.set(xlabel=_noun(design), ylabel=f"{kind} ({labels.BITS})")
    return _whole_ticks(ax)


def convergence(design: Design, ax: Axes | None = None, **line: Any) -> Axes:
    """The best objective so far against the iteration. `line` goes to Matplotlib's `plot`."""
    ax = axes(ax)
    if (label := line.pop("label", design.method and as_typed(design.method))) is not None:
        line["label"] = _drawable(str(label))
    ax.plot(design.history, **line)
    drawn = np.concatenate([np.asarray(curve.get_ydata()) for curve in ax.lines])
    scale = "linear" if design.maximizes else axis_scale(drawn)
    is_own = design.own_objective or design.settings.get("penalty")
    ylabel = "objective" if is_own else str(labels.of_goal(design.scenario))
    ax.set(xlabel="iteration", ylabel=ylabel, yscale=scale)
    legend(ax)
    return _whole_ticks(ax)


def _drawable(label: str) -> str:
    """A label that is meant for Matplotlib keeps its formulas, if they are any."""
    try:
        TextPath((0, 0), label or "?")
    except ValueError:
        return as_typed(label)
    return label


def _noun(design: Design) -> str:
    return "stream" if design.scenario.link == "p2p" else "user"


def _whole_ticks(ax: Axes) -> Axes:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _heat_map(ax: Axes, M: Array, title: str, xlabel: str, ylabel: str, scale: str) -> Axes:
    top, extent = np.abs(M).max() or 1, (0.5, M.shape[1] + 0.5, len(M) + 0.5, 0.5)
    image = ax.imshow(M, "RdBu_r", vmin=-top, vmax=top, extent=extent, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=scale)
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _whole_ticks(ax)
