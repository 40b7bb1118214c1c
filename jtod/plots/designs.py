"""Plots of one design."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.textpath import TextPath
from matplotlib.ticker import MaxNLocator

from jtod.inputs.checks import Array
from jtod.model.decoding.layout import COMMON, NOISE
from jtod.model.design import Design
from jtod.model.report.summary import over_samples
from jtod.plots import labels
from jtod.plots.color import display_colors
from jtod.plots.common import as_typed, axes, axis_scale
from jtod.plots.legends import legend

_TOP_LEGEND: dict[str, Any] = {"loc": "upper center", "fontsize": "small", "columnspacing": 0.8}
_LEGEND_MARGIN = 0.2  # of the height of the data: space above it for that legend
_MOST_LABELS = 16  # on one axis; more would overlap in a figure one column wide
_MOST_WORDS = 6  # columns as wide as the word "common" that fit such a figure
_SHARED_STREAMS = {COMMON: "common", NOISE: "noise"}


def precoder(design: Design, ax: Axes | None = None) -> Axes:
    """Plot the precoder P as a heat map, with a row per emitter and a column per stream.

    The columns are labelled by their user, or as the common stream or as noise.

    Args:
        design: The design to show.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `ax` is not Matplotlib axes.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> design = jtod.solve(jtod.load("downlink"), "zf")
        >>> ax = jtod.plots.precoder(design, ax=Figure().subplots())
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('user', 'emitter')
    """
    scale = labels.physical("weight", "W", design.scenario)
    ax = _heat_map(axes(ax), design.precoder, scale)
    ax.set(title="Precoder", ylabel="emitter")
    _label_streams(ax.xaxis, design, design.scenario.stream_count)
    if design.scenario.noise_streams and design.scenario.stream_count > _MOST_WORDS:
        ax.tick_params("x", labelrotation=90)
    return ax


def equalizer(design: Design, ax: Axes | None = None) -> Axes:
    """Plot the equalizer G as a heat map, with a row per decoding and a column per detector.

    Where several users decode a stream, each row is labelled "user: stream".

    Args:
        design: The design to show.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `ax` is not Matplotlib axes.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> design = jtod.solve(jtod.load("downlink"), "zf")
        >>> ax = jtod.plots.equalizer(design, ax=Figure().subplots())
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('detector', 'user')
    """
    scale = labels.physical("weight", "1/A", design.scenario)
    ax = _heat_map(axes(ax), design.equalizer, scale)
    title = "Equalizer" if design.scenario.samples is None else "Equalizer for the nominal gains"
    ax.set(title=title, xlabel="detector")
    layout = design.scenario.layout
    if layout.has_repeated_decodings:
        names = [
            f"{user + 1}: {_SHARED_STREAMS.get(layout.owners[stream], stream + 1)}"
            for user, stream, _ in layout.decodings
        ]
        _set_ticks(ax.yaxis, np.arange(1, len(names) + 1), names)
        ax.set_ylabel("decoding (user: stream)")
    else:
        _label_streams(ax.yaxis, design, layout.decoded_count)
    return ax


def offsets(design: Design, ax: Axes | None = None) -> Axes:
    """Plot each emitter's offset, the range of its intensity, and its floor and peak.

    Args:
        design: The design to show.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `ax` is not Matplotlib axes.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> design = jtod.solve(jtod.load("downlink"), "zf")
        >>> ax = jtod.plots.offsets(design, ax=Figure().subplots())
        >>> len(ax.patches)  # a bar per emitter
        4
    """
    ax = axes(ax)
    s = design.scenario
    x = np.arange(1, s.emitter_count + 1)
    rgb = np.repeat(["tab:red", "tab:green", "tab:blue"], s.emitter_count // 3)
    color: Any = rgb if len(s.color_shares) == 3 else "tab:gray"
    if s.color is not None:
        color = np.repeat(display_colors(s.color), s.emitter_count // len(s.color_shares), axis=0)
    low = design.offset - design.swing
    ax.bar(x, 2 * design.swing, 0.6, low, color=color, alpha=0.45, label="swing")
    ax.plot(x, design.offset, "ko", markersize=4, label="offset")
    if s.led_peak is not None:
        ax.hlines(s.per_emitter("led_peak", s.led_peak), x - 0.5, x + 0.5, "k", "--", label="peak")
    floor = s.per_emitter("led_floor", s.led_floor)
    if floor.any():
        ax.hlines(floor, x - 0.5, x + 0.5, "k", ":", label="floor")
    ax.set(xlabel="emitter", ylabel=labels.physical("intensity", "W", s))
    ax.set_ylim(min(low.min(), 0), (1 + _LEGEND_MARGIN) * ax.get_ylim()[1])
    ax.legend(ncols=4, **_TOP_LEGEND)
    return _integer_ticks(ax)


def stream_mse(design: Design, ax: Axes | None = None) -> Axes:
    """Plot each decoded stream's mean squared error as a bar, and under uncertainty its worst.

    Args:
        design: The design to show.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `ax` is not Matplotlib axes.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> design = jtod.solve(jtod.load("downlink"), "zf")
        >>> ax = jtod.plots.stream_mse(design, ax=Figure().subplots())
        >>> ax.get_ylabel()
        'MSE'
    """
    ax = axes(ax)
    x = np.arange(1, len(design.stream_mse) + 1)
    if design.scenario.robust:
        ax.bar(x, design.worst_stream_mse, color="tab:orange", label="worst case")
    ax.bar(x, design.stream_mse, color="tab:blue", label="nominal")
    if design.scenario.robust:
        ax.margins(y=_LEGEND_MARGIN)
        ax.legend(ncols=2, **_TOP_LEGEND)
    ax.set(ylabel="MSE")
    _note_samples(ax, design)
    _label_streams(_integer_ticks(ax).xaxis, design, len(x))
    return ax


def rates(design: Design, ax: Axes | None = None) -> Axes:
    """Plot each user's rate as a bar; under uncertainty, its guaranteed rate.

    With rate splitting, the user's share of the common stream is the top part of its bar. On a
    point-to-point link there is a bar for each stream.

    Args:
        design: The design to show.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `ax` is not Matplotlib axes.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> design = jtod.solve(jtod.load("downlink"), "zf")
        >>> ax = jtod.plots.rates(design, ax=Figure().subplots())
        >>> ax.get_ylabel()
        'rate (bit/symbol)'
    """
    ax = axes(ax)
    x = np.arange(1, design.scenario.user_count + 1)
    private = design.user_rate - design.common_shares
    bars = ax.bar(x, private)
    if design.scenario.layout.common is not None:
        bars.set_label("private")
        ax.bar(x, design.common_shares, bottom=private, label="common share")
        ax.set_ylim(0, (1 + _LEGEND_MARGIN) * design.user_rate.max() or 1)
        ax.legend(ncols=2, **_TOP_LEGEND)
    kind = "guaranteed rate" if design.scenario.robust else "rate"
    ax.set(xlabel=_user_noun(design), ylabel=f"{kind} ({labels.BITS})")
    _note_samples(ax, design)
    return _integer_ticks(ax)


def convergence(design: Design, ax: Axes | None = None, **line: Any) -> Axes:
    """Plot a design's `history`: the best objective so far against the iteration.

    Call it again with the same axes to compare several designs.

    Args:
        design: A design from `jtod.solve`.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        **line: Options for Matplotlib's `plot`. The `label` is by default the design's method.

    Returns:
        The axes.

    Raises:
        InputError: If `ax` is not Matplotlib axes.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> design = jtod.solve(jtod.load("downlink"), starts=1)
        >>> ax = jtod.plots.convergence(design, label="joint", ax=Figure().subplots())
        >>> ax.get_ylabel()
        'sum MSE'
    """
    ax = axes(ax)
    label = line.pop("label", design.method and as_typed(design.method))
    if label is not None:
        line["label"] = _safe_label(str(label))
    ax.plot(design.history, **line)
    drawn = np.concatenate([np.asarray(curve.get_ydata()) for curve in ax.lines])
    scale = "linear" if design.maximizes else axis_scale(drawn)
    has_user_terms = design.own_objective or design.settings.get("penalty")
    ylabel = "objective" if has_user_terms else str(labels.of_goal(design.scenario))
    ax.set(xlabel="iteration", ylabel=ylabel, yscale=scale)
    legend(ax)
    return _integer_ticks(ax)


def _safe_label(label: str) -> str:
    """The label as it is if Matplotlib can typeset it, and else with its dollar signs escaped."""
    try:
        TextPath((0, 0), label or "?")
    except ValueError:
        return as_typed(label)
    return label


def _note_samples(ax: Axes, design: Design) -> None:
    if design.scenario.samples is not None:
        ax.set_title(over_samples(design.scenario), loc="right", fontsize="small")


def _user_noun(design: Design) -> str:
    return "stream" if design.scenario.layout.is_point_to_point else "user"


def _label_streams(axis: Axis, design: Design, count: int) -> None:
    """Label an axis that has the first `count` streams at 1, 2, …, with a tick for each owner."""
    layout = design.scenario.layout
    if count == layout.user_count:
        axis.set_label_text(_user_noun(design))
        return
    owners = layout.owners[:count]
    edges = np.array([0, *np.flatnonzero(np.diff(owners)) + 1, count])
    names = [_SHARED_STREAMS.get(owner, str(owner + 1)) for owner in owners[edges[:-1]]]
    _set_ticks(axis, (edges[:-1] + edges[1:] + 1) / 2, names)
    axis.set_ticks(edges[1:-1] + 0.5, minor=True)
    axis.grid(which="minor", color="0.3")
    axis.set_label_text("streams, by user")


def _set_ticks(axis: Axis, places: np.ndarray, names: Sequence[str]) -> None:
    """Name the places; if there are many, at even steps back from the last."""
    step = -math.ceil(len(names) / _MOST_LABELS)
    axis.set_ticks(places[::step][::-1], names[::step][::-1])


def _integer_ticks(ax: Axes) -> Axes:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _heat_map(ax: Axes, M: Array, scale: str) -> Axes:
    largest = np.abs(M).max() or 1
    extent = (0.5, M.shape[1] + 0.5, len(M) + 0.5, 0.5)  # numbers the cells from 1
    image = ax.imshow(M, "RdBu_r", vmin=-largest, vmax=largest, extent=extent, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=scale)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _integer_ticks(ax)
