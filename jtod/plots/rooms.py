"""Plots over a room's floor plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jtod import rooms
from jtod.model.design import Design
from jtod.plots.common import axes

if TYPE_CHECKING:
    pass


def illuminance(design: Design, ax: Axes | None = None) -> Axes:
    """The lux on a room's work plane, with its LEDs and detectors."""
    x, y, lux = rooms.illuminance(design)
    ax, room = axes(ax), design.scenario.room
    assert room is not None
    ax.figure.colorbar(ax.pcolormesh(x, y, lux, cmap="cividis"), ax=ax, label="illuminance (lx)")
    for devices, marker, label in ((room.leds, "o", "LEDs"), (room.detectors, "^", "detectors")):
        at = np.asarray(devices.positions)
        ax.scatter(at[:, 0], at[:, 1], marker=marker, c="white", edgecolors="black", label=label)
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax
