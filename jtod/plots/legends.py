"""Legends that fit in the figure: inside the axes if they are small, and else below them."""

import re
import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

_MAX_AREA_INSIDE = 0.3  # of the axes' area; a larger legend would hide the curves
_MAX_SIDE_INSIDE = 0.9  # of the axes' width or height, for a legend inside
_MAX_HEIGHT_BELOW = 0.4  # of the axes' height; for a taller legend the figure grows
_WRAP_MARGIN = 0.8  # shortens wrapped lines, to allow for the handle and wide letters
_COMPACT: dict[str, Any] = {
    "fontsize": "small",
    "frameon": False,
    "columnspacing": 1,
    "handletextpad": 0.5,
    "labelspacing": 0.25,
    "borderpad": 0,
}


def legend(ax: Axes, **options: Any) -> None:
    """Add a legend, once the axes have their labels. The `options` are Matplotlib's."""
    # Matplotlib would leave out the lines whose labels begin with _.
    lines = [c for c in ax.lines if not re.fullmatch(r"_child\d+|_nolegend_", str(c.get_label()))]
    handles = lines + [other for other in ax.get_legend_handles_labels()[0] if other not in lines]
    if not handles:
        return
    labels = [str(handle.get_label()) for handle in handles]
    box = _draw_legend(ax, handles, labels, **options).get_window_extent()
    width = box.width / ax.bbox.width
    height = box.height / ax.bbox.height
    if max(width, height) > _MAX_SIDE_INSIDE or width * height > _MAX_AREA_INSIDE:
        _put_below(ax, handles, labels, options | _COMPACT)


def _draw_legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> Legend:
    """Draw a legend and then set its texts, so that labels that begin with _ are kept."""
    drawn = ax.legend(handles, ["?"] * len(handles), **options)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(label)
    return drawn


def _put_below(ax: Axes, handles: list[Any], labels: list[str], options: dict[str, Any]) -> None:
    """Draw the legend under the axis label, in as many columns as fit the axes' width."""
    figure: Any = ax.figure.figure
    axis_box: Any = ax.xaxis.get_tightbbox()
    shift = ScaledTranslation(0, (axis_box.y0 - ax.bbox.y0) / figure.dpi, figure.dpi_scale_trans)
    options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    options |= {"bbox_transform": ax.transAxes + shift}

    def size(columns: int) -> Any:
        return _draw_legend(ax, handles, labels, **options | {"ncols": columns}).get_window_extent()

    excess = size(1).width / ax.bbox.width
    if excess > 1:
        letters = max(int(_WRAP_MARGIN * max(map(len, labels)) / excess), 1)
        # A line break would make a formula invalid.
        labels = [label if "$" in label else textwrap.fill(label, letters) for label in labels]
    columns = 1
    while columns < len(handles) and size(columns + 1).width <= ax.bbox.width:
        columns += 1
    _reserve_height(ax, size(columns).height)


def _reserve_height(ax: Axes, pixels: float) -> None:
    """Leave this many pixels free under the axes."""
    figure: Any = ax.figure.figure
    growth = max(pixels / ax.bbox.height - _MAX_HEIGHT_BELOW, 0)
    figure.set_figheight(figure.get_figheight() * (1 + growth))
    if figure.get_layout_engine() is None:  # an engine would move the axes itself
        place = ax.get_position()
        share = place.height * pixels / ax.bbox.height
        ax.set_position((place.x0, place.y0 + share, place.width, place.height - share))
