"""Legends that stay on the page: inside the axes if they are small, and otherwise below them."""

import re
import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

_MOST_INSIDE = 0.3  # of the axes' area; a larger legend would hide the curves
_MOST_SIDE = 0.9  # of the axes' width or height, for a legend inside
_MOST_BELOW = 0.4  # of the axes' height; the figure grows by what a legend needs beyond that
_WRAP_MARGIN = 0.8  # lines are cut this much shorter, since a key and wide letters take room too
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
    box = _drawn(ax, handles, labels, **options).get_window_extent()
    width, height = box.width / ax.bbox.width, box.height / ax.bbox.height
    if max(width, height) > _MOST_SIDE or width * height > _MOST_INSIDE:
        _put_below(ax, handles, labels, options | _COMPACT)


def _drawn(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> Legend:
    drawn = ax.legend(handles, ["?"] * len(handles), **options)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(label)
    return drawn


def _put_below(ax: Axes, handles: list[Any], labels: list[str], options: dict[str, Any]) -> None:
    """Under the axis label, in as many columns as the axes' width holds."""
    figure: Any = ax.figure.figure
    axis_box: Any = ax.xaxis.get_tightbbox()
    drop = ScaledTranslation(0, (axis_box.y0 - ax.bbox.y0) / figure.dpi, figure.dpi_scale_trans)
    options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    options |= {"bbox_transform": ax.transAxes + drop}

    def size(columns: int) -> Any:
        return _drawn(ax, handles, labels, **options | {"ncols": columns}).get_window_extent()

    if (excess := size(1).width / ax.bbox.width) > 1:
        letters = max(int(_WRAP_MARGIN * max(map(len, labels)) / excess), 1)
        # A formula cannot be broken.
        labels = [one if "$" in one else textwrap.fill(one, letters) for one in labels]
    columns = 1
    while columns < len(handles) and size(columns + 1).width <= ax.bbox.width:
        columns += 1
    _make_room(ax, size(columns).height)


def _make_room(ax: Axes, pixels: float) -> None:
    """Free this height under the axes."""
    figure: Any = ax.figure.figure
    growth = max(pixels / ax.bbox.height - _MOST_BELOW, 0)
    figure.set_figheight(figure.get_figheight() * (1 + growth))
    if figure.get_layout_engine() is None:  # an engine would move the axes itself
        place = ax.get_position()
        share = place.height * pixels / ax.bbox.height
        ax.set_position((place.x0, place.y0 + share, place.width, place.height - share))
