"""Styles and helpers that all plots use."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.rcsetup import cycler

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array

MARKERS = "os^vDPX<>"
MARKER_SPACING = 0.2  # on a curve with many points, as a share of the axes' diagonal
DASHES: list[Any] = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
# The palette of Okabe and Ito, which readers with colour blindness can distinguish.
_COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777"]
_MIN_INCHES, _MAX_INCHES = 1, 50  # a size outside this range is surely in another unit
_MAX_DEFAULT_HEIGHT = 4  # inches, so that a figure across two columns does not fill the page
_LOG_SCALE_RATIO = 20  # of the largest value to the smallest: above it, a linear axis hides detail


def paper(width: float = 3.5, height: float | None = None) -> AbstractContextManager[None]:
    """Style the figures made in a `with` block for a paper. Save them inside the block too.

    The text is in an 8-point serif font, which a PDF embeds as TrueType, as publishers require.

    Args:
        width: The figure's width in inches, from 1 to 50. The default fits one of two columns.
        height: Its height in inches. By default three quarters of the width, up to 4.

    Returns:
        A context manager, which restores Matplotlib's settings when the block ends.

    Raises:
        InputError: If a size is not a number from 1 to 50.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> with jtod.plots.paper(width=7, height=2):
        ...     figure = Figure()
        >>> figure.get_size_inches().tolist()
        [7.0, 2.0]
    """
    width = checks.number("width", width, _MIN_INCHES, _MAX_INCHES)
    if height is None:
        height = min(0.75 * width, _MAX_DEFAULT_HEIGHT)
    else:
        height = checks.number("height", height, _MIN_INCHES, _MAX_INCHES)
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
    return _styled(style)


@contextmanager
def _styled(style: Any) -> Iterator[None]:
    """Apply a style, and afterwards restore every setting but the interactive mode.

    A notebook turns that mode on at its first figure, and shows no later figure without it.
    """
    with matplotlib.rc_context(style):
        yield
        interactive = matplotlib.is_interactive()
    matplotlib.interactive(interactive)


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure for None."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}")
    return ax


def axis_scale(values: Array) -> str:
    """The scale "log" if the values are positive and span a wide range, and else "linear"."""
    values = values[np.isfinite(values)]
    return "log" if values.size and 0 < _LOG_SCALE_RATIO * values.min() < values.max() else "linear"


def color_limits(limits: object) -> tuple[float, float]:
    """Validate the two ends of a colour scale."""
    ends = checks.array("limits", limits, -np.inf)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"limits must be (lowest, highest), in rising order, not {ends.tolist()}")
    return float(ends[0]), float(ends[1])


def color_bar(mesh: QuadMesh, panels: list[Axes], label: str, values: Array) -> None:
    """Add one colour bar for the panels, with an arrow at each end that the values pass."""
    lowest, highest = mesh.get_clim()
    is_below, is_above = bool((values < lowest).any()), bool((values > highest).any())
    extend = [["neither", "max"], ["min", "both"]][is_below][is_above]
    panels[0].figure.colorbar(mesh, ax=panels, label=label, extend=extend)


def line_style(number: int) -> dict[str, Any]:
    """The dashes and marker of the line with this number, which distinguish it in greyscale."""
    # Without the shift, only the least common multiple of the two counts would be distinct.
    shift = number // math.lcm(len(MARKERS), len(DASHES))
    marker = MARKERS[(number + shift) % len(MARKERS)]
    return {"marker": marker, "linestyle": DASHES[number % len(DASHES)]}


def as_typed(text: object) -> str:
    """Escape dollar signs, so that Matplotlib does not read the text as a formula."""
    return str(text).replace("$", r"\$")
