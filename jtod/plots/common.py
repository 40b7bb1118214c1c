"""What the plots share."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.rcsetup import cycler

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array

MARKERS = "os^vDPX<>"
DASHES: list[Any] = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
# Okabe and Ito's, which the colour-blind can tell apart.
_COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777"]


def paper(width: float = 3.5, height: float | None = None) -> AbstractContextManager[None]:
    """Within this block, figures fit a paper's column of `width` inches. Save them in it too.

    The text is in an 8-point serif, which a PDF embeds as TrueType, as publishers ask.
    """
    width = checks.number("width", width, 1, 50)
    height = min(0.75 * width, 4) if height is None else checks.number("height", height, 1, 50)
    style: Any = {
        "figure.figsize": (width, height),
        "figure.constrained_layout.use": True,
        "savefig.dpi": 300,
        "axes.prop_cycle": cycler(color=_COLORS),
        "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with Matplotlib
        "mathtext.fontset": "stix",
        "font.size": 8,
        "axes.titlesize": 8,
        "pdf.fonttype": 42,
        "ps.fonttype": 42,
        "lines.linewidth": 1.1,
        "lines.markersize": 4,
        "axes.linewidth": 0.6,
        "grid.linewidth": 0.5,
    }
    return matplotlib.rc_context(style)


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


def as_typed(text: object) -> str:
    """Text that Matplotlib will not take for a formula."""
    return str(text).replace("$", r"\$")
