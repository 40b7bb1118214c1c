"""Plots over a room's floor plan."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Rectangle

from jtod import rooms
from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.optics.blockers import solids
from jtod.optics.devices import detector_beams, led_beams
from jtod.optics.room import Room
from jtod.plots.common import axes, color_bar, color_limits

LEGEND_STYLE: dict[str, Any] = {
    "columnspacing": 1,
    "handlelength": 1,
    "handletextpad": 0.4,
    "frameon": False,
}
_ARROW_LENGTH = 0.12  # of the longer side, for a device that points horizontally
_MIN_TILT = 1e-6  # radians: less is rounding error, and gets no arrow
_LABEL_OFFSET = 4  # points, which clears a marker
_CORNERS = np.array([[1, 1], [-1, -1], [-1, 1], [1, -1]])  # for a label, the preferred one first


def floor_plan(room: Room | Scenario | Design, ax: Axes | None = None) -> Axes:
    """Plot a room from above, with its LEDs, numbered detectors, people and furniture.

    An arrow shows the direction in which a device is tilted. The numbers are the rows of the gains,
    from 1, so a receiver with several faces has a range of them.

    Args:
        room: A room, or a scenario or design that has one.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If there is no room.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> ax = jtod.plots.floor_plan(jtod.load("office"), ax=Figure().subplots())
        >>> [label.get_text() for label in ax.texts]
        ['1', '2', '3', '4']
    """
    shown = _room(room)
    ax = draw_plan(shown, axes(ax), blockers=True)
    detectors = detector_beams(shown.detectors)
    places = [(x, y) for x, y, _ in detectors.positions]
    for place, group in groupby(range(len(places)), places.__getitem__):
        rows = list(group)
        label = f"{rows[0] + 1}-{rows[-1] + 1}" if len(rows) > 1 else str(rows[0] + 1)
        # The label goes to the corner that is furthest from every arrow.
        corner = _CORNERS[(_CORNERS @ detectors.axes[rows, :2].T).max(1).argmin()]
        ax.annotate(
            label,
            place,
            tuple(_LABEL_OFFSET * corner),
            textcoords="offset points",
            size="small",
            ha="left" if corner[0] > 0 else "right",
            va="bottom" if corner[1] > 0 else "top",
        )
    return ax


def illuminance(
    design: Design, ax: Axes | None = None, *, limits: tuple[float, float] | None = None
) -> Axes:
    """Plot `jtod.rooms.illuminance`, the lux on the work plane, with the LEDs and detectors.

    Args:
        design: A design whose scenario has a room, and an efficacy or a `color`.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        limits: The lowest and the highest value of the colour scale, in lux. Give the same to maps
            that are compared. By default they follow from the values.

    Returns:
        The axes.

    Raises:
        InputError: If there is no room or no efficacy, or the limits are invalid.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> ax = jtod.plots.illuminance(design, ax=Figure().subplots())
        >>> ax.get_xlabel()
        'x (m)'
    """
    x, y, lux = rooms.illuminance(design)
    ax = axes(ax)
    mesh = ax.pcolormesh(cell_edges(x), cell_edges(y), lux, cmap="cividis", rasterized=True)
    if limits is not None:
        mesh.set_clim(color_limits(limits))
    color_bar(mesh, [ax], "illuminance (lx)", lux)
    return draw_plan(_room(design), ax, blockers=False)


def cell_edges(ticks: Array) -> Array:
    """The edges of the cells around a grid's points. The outer cells end at the outer points."""
    return np.array([ticks[0], *(ticks[1:] + ticks[:-1]) / 2, ticks[-1]])


def draw_plan(room: Room, ax: Axes, *, blockers: bool, legend: bool = True) -> Axes:
    """Draw the LEDs, the detectors and, with `blockers`, the people and furniture."""
    length, width, _ = np.asarray(room.size)
    devices = {"LEDs": led_beams(room.leds), "detectors": detector_beams(room.detectors)}
    for (label, beams), marker in zip(devices.items(), "o^", strict=True):
        xy = beams.positions[:, :2]
        dots = ax.scatter(xy[:, 0], xy[:, 1], marker=marker, c="w", edgecolors="k", label=label)
        dots.set(clip_on=False, zorder=3)  # so that a marker on a wall is not cut off
        tilted = np.hypot(*beams.axes[:, :2].T) > _MIN_TILT
        if tilted.any():
            directions = _ARROW_LENGTH * max(length, width) * beams.axes[tilted, :2]
            arrows = *xy[tilted].T, *directions.T
            ax.quiver(*arrows, angles="xy", scale_units="xy", scale=1, width=0.006, zorder=2)
    if blockers:
        _draw_blockers(room, ax)
    ax.set(xlim=(0, length), ylim=(0, width), xlabel="x (m)", ylabel="y (m)", aspect="equal")
    if legend:
        ax.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), **LEGEND_STYLE)
    return ax


def _draw_blockers(room: Room, ax: Axes) -> None:
    for label, group in (("furniture", room.furniture), ("people", room.people)):
        for number, ((x, y, _), (right, top, _), cylinder) in enumerate(solids(group)):
            shape = (
                Ellipse(((x + right) / 2, (y + top) / 2), right - x, top - y, fc="tab:red")
                if cylinder
                else Rectangle((x, y), right - x, top - y, fc=("0.7", 0.5))
            )
            shape.set(edgecolor="0.3", label=None if number else label)
            ax.add_patch(shape)


def _room(source: object) -> Room:
    source = source.scenario if isinstance(source, Design) else source
    source = source.room if isinstance(source, Scenario) else source
    if not isinstance(source, Room):
        raise InputError("floor_plan needs a room, or a scenario or design that has one")
    return source
