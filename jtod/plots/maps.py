"""Coverage maps in decibels, with one colour scale and a legend for their dark areas."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import offset_copy

from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.maps import Cause, ReceiverMap, room_of
from jtod.model.design import Design
from jtod.optics import moved_receiver
from jtod.plots.common import as_typed, axes, color_bar, color_limits
from jtod.plots.rooms import LEGEND_STYLE, cell_edges, draw_plan


class _Scale(NamedTuple):
    label: str
    reference: float  # the value at 0 dB
    span: float  # dB that the default scale reaches below the high values
    reach: float = math.inf  # it also reaches down to this level, if the values do


_SCALES = {
    "sinr": _Scale("SINR (dB)", 1, 40, reach=-10),
    "snr": _Scale("SNR (dB)", 1, 60),
    "received_power": _Scale("received power (dBm)", 1e-3, 60),
}
# None of these colours is on the scale, and they differ from one another in greyscale too.
_DARK_AREAS = {
    Cause.OUTSIDE: ("receiver crosses a wall", "white"),
    Cause.BLOCKED: ("shadow of a blocker", "0.4"),
    Cause.NO_LIGHT: ("no light in field of view", "black"),
    Cause.NULL: ("null of the precoder", "#CC79A7"),
    Cause.WEAK: ("below the colour scale", "#E8D9BF"),
}
# The default scale is set by this percentile, since one narrow peak would take up all of it.
_HIGH_PERCENTILE = 99
_HEADROOM = 20  # dB that the default scale may reach above that percentile
_MIN_SPAN = 1  # dB, so that a constant map has a scale
_PANEL_WIDTH = 1.5  # inches: a narrower map is hidden by its markers
_MAX_PANEL_HEIGHT = 2.2  # inches, so that three rows fit on a page
_TITLE_HEIGHT = 0.25  # inches, above each row of maps
_MARGIN = 1  # inches, for the labels with the colour bar, and for the labels with the legend
_LABEL_DEPTH = 3  # font sizes below the axes, which clears the ticks and the label of x
_LEGEND_COLUMN = 1.5  # inches, for the longest label


def coverage(
    design: Design | Mapping[str, Design],
    ax: Axes | Sequence[Axes] | None = None,
    *,
    users: Sequence[int] | None = None,
    metric: str = "sinr",
    stream: int | None = None,
    spacing: float | None = None,
    limits: tuple[float, float] | None = None,
) -> list[Axes]:
    """Plot a map for each user of each design, all on one colour scale.

    Each map moves that user's whole receiver, whose own position is a red star. A point with a
    value of zero, or one below the scale, has the colour of the first cause that applies:

    - Shadow of a blocker: people or furniture take more than half of the light, or of the signal's
      amplitude.
    - No light in field of view: none would arrive in the empty room either.
    - Null of the precoder: light arrives, but the signal is at least 20 dB weaker than from a
      precoder of the same norm that is matched to that point.
    - Below the colour scale: any other cause, such as weak light or interference.

    Args:
        design: A design whose scenario has a room, or a dict of such designs by name.
        ax: Matplotlib axes of one figure, one for each map, design by design. By default, those
            of a new figure, which has the default width and the height that the maps need.
        users: The users to map, from 0; the titles count from 1. By default all.
        metric: The function of `jtod.rooms` to plot: "sinr", "snr" or "received_power".
        stream: For "sinr", one column of the precoder, from 0. By default the user's own streams.
        spacing: The grid's largest step, in metres. By default a fiftieth of the room's longer
            side, or less for narrow beams.
        limits: The lowest and the highest value of the colour scale, in dB or dBm. By default
            they follow from the values of all the maps.

    Returns:
        The axes of the maps, design by design.

    Raises:
        InputError: If there is no room or no such user or stream, a value is invalid, the number
            of axes is not that of the maps, or the grid would be too large.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> panels = jtod.plots.coverage(design, Figure().subplots(1, 2), users=[0, 3])
        >>> [ax.get_title() for ax in panels]
        ['user 1', 'user 4']
    """
    if not isinstance(metric, str) or metric not in _SCALES:
        raise InputError(f"metric must be one of {', '.join(_SCALES)}, not {metric!r}")
    if users is not None and np.ndim(users) != 1:
        raise InputError(f"users must be a list of users, not {users!r}")
    designs = design if isinstance(design, Mapping) else {"": design}
    maps, titles = [], []
    for name, one in designs.items():
        room_of("coverage", one)
        layout = one.scenario.layout
        for user in range(len(layout.receivers)) if users is None else users:
            maps.append(ReceiverMap(metric, one, spacing, user=user, stream=stream))
            words = [
                as_typed(name),
                f"user {user + 1}" if layout.has_separate_receivers else "",
                "" if stream is None else f"stream {stream + 1}",
            ]
            titles.append(", ".join(filter(None, words)))
    if not maps:
        raise InputError("coverage needs at least one design and one user")
    panels = _draw(maps, _panels(ax, maps, len(designs)), limits)
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title)
    if ax is None and len({(one.x[-1], one.y[-1]) for one in maps}) == 1:
        for panel in panels:
            panel.label_outer()
    return panels


def received_power(
    design: Design,
    ax: Axes | None = None,
    *,
    detector: int = 0,
    user: int | None = None,
    spacing: float | None = None,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """Plot `jtod.rooms.received_power` in dBm, taking the offsets as optical watts.

    The legend explains the dark areas, as in `coverage`.

    Args:
        design: A design whose scenario has a room.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        detector: The row of the gains, from 0, of the detector or the face to move.
        user: In place of `detector`, the user, from 0, whose whole receiver to move.
        spacing: The grid's largest step, in metres. By default a fiftieth of the room's longer
            side, or less for narrow beams.
        limits: The lowest and the highest value of the colour scale, in dBm. Give the same to maps
            that are compared. By default they follow from the values.

    Returns:
        The axes.

    Raises:
        InputError: If there is no room, or no such detector or user, the limits
            are invalid, or the grid would be too large.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> ax = jtod.plots.received_power(design, spacing=0.5, ax=Figure().subplots())
        >>> ax.figure.axes[-1].get_ylabel()  # the colour bar
        'received power (dBm)'
    """
    found = ReceiverMap("received_power", design, spacing, user=user, detector=detector)
    return _draw([found], [axes(ax)], limits)[0]


def snr(
    design: Design,
    ax: Axes | None = None,
    *,
    detector: int = 0,
    user: int | None = None,
    spacing: float | None = None,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """Plot `jtod.rooms.snr` in dB. The legend explains the dark areas, as in `coverage`.

    Args:
        design: A design whose scenario has a room.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        detector: The row of the gains, from 0, of the detector or the face to move.
        user: In place of `detector`, the user, from 0, whose whole receiver to move.
        spacing: The grid's largest step, in metres. By default a fiftieth of the room's longer
            side, or less for narrow beams.
        limits: The lowest and the highest value of the colour scale, in dB. Give the same to maps
            that are compared. By default they follow from the values.

    Returns:
        The axes.

    Raises:
        InputError: If there is no room, no thermal noise, or no such detector or user, the limits
            are invalid, or the grid would be too large.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> ax = jtod.plots.snr(design, spacing=0.5, ax=Figure().subplots())
        >>> ax.figure.axes[-1].get_ylabel()  # the colour bar
        'SNR (dB)'
    """
    found = ReceiverMap("snr", design, spacing, user=user, detector=detector)
    return _draw([found], [axes(ax)], limits)[0]


def _panels(ax: Any, maps: list[ReceiverMap], design_count: int) -> list[Axes]:
    """The given axes, or those of a new figure of the default width and the height they need."""
    count = len(maps)
    if ax is not None:
        panels = [axes(one) for one in np.ravel(ax)]
        if len(panels) != count:
            raise InputError(f"ax must have axes for each of the {count} maps, not {len(panels)}")
        return panels
    from matplotlib import pyplot

    width = pyplot.rcParams["figure.figsize"][0]
    most = max(1, int(width / _PANEL_WIDTH))
    per_design = math.ceil(count / design_count)
    in_line = per_design if per_design > 1 else count
    columns = math.ceil(in_line / math.ceil(in_line / most))
    rows = math.ceil(count / columns)
    panel_height = (width - _MARGIN) / columns * maps[0].y[-1] / maps[0].x[-1]
    height = rows * (min(panel_height, _MAX_PANEL_HEIGHT) + _TITLE_HEIGHT) + _MARGIN
    figure = pyplot.figure(figsize=(width, height), layout="compressed")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _draw(
    maps: list[ReceiverMap], panels: list[Axes], limits: tuple[float, float] | None
) -> list[Axes]:
    """Draw maps of one metric, with one colour bar and one legend."""
    scale = _SCALES[maps[0].metric]
    levels = [10 * np.ma.log10(one.values / scale.reference) for one in maps]
    lit = np.concatenate([level.compressed() for level in levels])
    lowest, highest = _default_limits(lit, scale) if limits is None else color_limits(limits)
    colors = colormaps["viridis"].with_extremes(under=_DARK_AREAS[Cause.WEAK][1])
    dark_colors = ListedColormap([_DARK_AREAS[cause][1] for cause in Cause])
    entries: dict[str, Any] = {}
    shown: set[int] = set()
    for one, level, ax in zip(maps, levels, panels, strict=True):
        edges = cell_edges(one.x), cell_edges(one.y)
        mesh = ax.pcolormesh(*edges, level, cmap=colors, vmin=lowest, vmax=highest, rasterized=True)
        is_dark = level.filled(-np.inf) < lowest
        if is_dark.any():
            causes = np.ma.array(one.causes(), mask=~is_dark)
            ax.pcolormesh(
                *edges, causes, cmap=dark_colors, vmin=0, vmax=max(Cause), rasterized=True
            )
            shown.update(causes.compressed().tolist())
        draw_plan(one.room, ax, blockers=True, legend=False)
        x, y, _ = moved_receiver.position(one.room, one.detectors)
        star = {"marker": "*", "ms": 10, "mfc": "tab:red", "mec": "w", "mew": 0.5, "ls": ""}
        ax.add_line(Line2D([x], [y], label=_moved(one), zorder=4, clip_on=False)).set(**star)
        entries |= {
            label: artist for artist, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    for cause in sorted(shown):
        label, color = _DARK_AREAS[Cause(cause)]
        entries[label] = Patch(facecolor=color, edgecolor="k", linewidth=0.5)
    is_effective = any(one.metric == "sinr" and len(one.streams) > 1 for one in maps)
    color_bar(mesh, panels, f"effective {scale.label}" if is_effective else scale.label, lit)
    _legend(panels, entries)
    return panels


def _default_limits(levels: Array, scale: _Scale) -> tuple[float, float]:
    if not levels.size:
        return 0, _MIN_SPAN
    high = float(np.percentile(levels, _HIGH_PERCENTILE))
    lowest = max(levels.min(), min(high - scale.span, scale.reach))
    return lowest, max(min(levels.max(), high + _HEADROOM), lowest + _MIN_SPAN)


def _moved(found: ReceiverMap) -> str:
    """What a map moves, so that one face is not taken for the whole receiver."""
    if found.user is not None:
        return "mapped receiver"
    return f"detector {found.detectors[0] + 1} alone"


def _legend(panels: list[Axes], entries: dict[str, Any]) -> None:
    """One legend: under a single map's label of x, or at the foot of the figure for several."""
    first, contents = panels[0], (list(entries.values()), list(entries))
    if len(panels) == 1:
        depth = _LABEL_DEPTH * first.xaxis.label.get_fontproperties().get_size_in_points()
        below = offset_copy(first.transAxes, first.get_figure(root=True), y=-depth, units="points")
        first.legend(
            *contents,
            ncols=2,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            **LEGEND_STYLE,
        )
        return
    figure = first.figure
    columns = max(1, int(figure.bbox.width / figure.dpi / _LEGEND_COLUMN))
    # An earlier call's legend is in the same place, so this one takes over its entries.
    for old in [legend for legend in figure.legends if legend.get_gid() == __name__]:
        labels = [text.get_text() for text in old.get_texts()]
        entries = dict(zip(labels, old.legend_handles, strict=True)) | entries
        old.remove()
    contents = list(entries.values()), list(entries)
    legend = figure.legend(*contents, ncols=columns, loc="outside lower center", **LEGEND_STYLE)
    legend.set_gid(__name__)
