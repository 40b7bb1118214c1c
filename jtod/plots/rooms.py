"""Plots over a room's floor plan."""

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
from jtod.plots.common import axes

_RANGE = 60  # dB below a map's peak, past which the colour stays the same
_ARROW = 0.12  # of the longer side, for a device that faces sideways


def floor_plan(room: Room | Scenario | Design, ax: Axes | None = None) -> Axes:
    """A room from above: its LEDs, numbered detectors and blockers. An arrow shows a tilt."""
    found = _room(room)
    ax = _plan(found, axes(ax), blockers=True)
    detectors = detector_beams(found.detectors)
    for number, (x, y, _) in enumerate(detectors.positions):
        shift = -9 if detectors.axes[number, :2].sum() > 0 else 4  # away from the arrow
        ax.annotate(
            str(number + 1), (x, y), (shift, shift), textcoords="offset points", size="small"
        )
    return ax


def illuminance(design: Design, ax: Axes | None = None) -> Axes:
    """The lux on a room's work plane, with its LEDs and detectors."""
    x, y, lux = rooms.illuminance(design)
    ax = axes(ax)
    mesh = ax.pcolormesh(_edges(x), _edges(y), lux, cmap="cividis", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="illuminance (lx)")
    return _plan(_room(design), ax, blockers=False)


def received_power(
    design: Design, ax: Axes | None = None, *, detector: int = 0, spacing: float | None = None
) -> Axes:
    """`jtod.rooms.received_power` in dBm, taking the offsets as watts. No light shows as black."""
    x, y, watts = rooms.received_power(design, detector=detector, spacing=spacing)
    return _decibels(design, axes(ax), x, y, 1e3 * watts, "received power (dBm)")


def snr(
    design: Design, ax: Axes | None = None, *, detector: int = 0, spacing: float | None = None
) -> Axes:
    """`jtod.rooms.snr` in dB. No signal shows as black."""
    x, y, ratio = rooms.snr(design, detector=detector, spacing=spacing)
    return _decibels(design, axes(ax), x, y, ratio, "SNR (dB)")


def _decibels(design: Design, ax: Axes, x: Array, y: Array, values: Array, label: str) -> Axes:
    level = 10 * np.ma.log10(values)
    lit = level.compressed() if level.count() else np.zeros(1)
    # A few deep shadows must not use up the colours.
    lowest = max(np.percentile(lit, 1), lit.max() - _RANGE)
    mesh = ax.pcolormesh(_edges(x), _edges(y), level, cmap="viridis", vmin=lowest, rasterized=True)
    mesh.set_cmap(mesh.get_cmap().with_extremes(bad="black"))
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="min" if lowest > lit.min() else "neither")
    return _plan(_room(design), ax, blockers=True)


def _edges(ticks: Array) -> Array:
    return np.array([ticks[0], *(ticks[1:] + ticks[:-1]) / 2, ticks[-1]])


def _plan(room: Room, ax: Axes, *, blockers: bool) -> Axes:
    length, width, _ = np.asarray(room.size)
    devices = {"LEDs": led_beams(room.leds), "detectors": detector_beams(room.detectors)}
    for (label, beams), marker in zip(devices.items(), "o^", strict=True):
        at, lean = beams.positions[:, :2], _ARROW * max(length, width) * beams.axes[:, :2]
        dots = ax.scatter(at[:, 0], at[:, 1], marker=marker, c="w", edgecolors="k", label=label)
        dots.set(clip_on=False, zorder=3)  # whole, even on a wall
        if (tilted := np.hypot(*beams.axes[:, :2].T) > 1e-6).any():
            arrows = *at[tilted].T, *lean[tilted].T
            ax.quiver(*arrows, angles="xy", scale_units="xy", scale=1, width=0.006, zorder=2)
    if blockers:
        _blockers(room, ax)
    ax.set(xlim=(0, length), ylim=(0, width), xlabel="x (m)", ylabel="y (m)", aspect="equal")
    tight = {"columnspacing": 1, "handlelength": 1, "handletextpad": 0.4, "frameon": False}
    ax.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), **tight)
    return ax


def _blockers(room: Room, ax: Axes) -> None:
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
