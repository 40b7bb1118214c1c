"""What the plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jtod.errors import InputError
from jtod.inputs.checks import Array

if TYPE_CHECKING:
    pass

MARKERS = "os^vDPX<>"


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}")
    return ax


def axis_scale(values: Array) -> str:
    values = values[np.isfinite(values)]
    return "log" if values.size and 0 < 20 * values.min() < values.max() else "linear"
