"""The figures of `--plot`, at the sizes and in the fonts of a paper."""

import io
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jtod
from jtod.files import disk

PAGE_WIDTH = 7.16  # inches, across two columns
_ROW_HEIGHT = 2.5  # inches, for a panel half a page wide with its labels


def checked_path(path: str | None) -> Path | None:
    """Check before a long run that a figure can be saved there, if one is asked for."""
    return disk.check_writable(path, (".png", ".pdf", ".svg")) if path else None


def save(
    path: Path,
    panels: list[Callable[[Any], object]],
    width: float,
    height: float | None = None,
    columns: int = 2,
) -> None:
    """Draw each panel on axes of its own, `columns` to a row."""
    from matplotlib.figure import Figure

    with jtod.plots.paper(width, height):
        figure = Figure()
        columns = min(len(panels), columns)
        rows = math.ceil(len(panels) / columns)
        for place, draw in enumerate(panels, 1):
            draw(figure.add_subplot(rows, columns, place))
        data = io.BytesIO()
        figure.savefig(data, format=path.suffix[1:].lower())
    disk.write_bytes(path, data.getvalue())


def save_design(path: Path, design: "jtod.Design") -> None:
    """Draw the precoder, offsets and rates, and the illuminance or else the equalizer.

    With a `color`, the chromaticity diagram and the MSEs fill a third row.
    """
    plots = jtod.plots
    scenario = design.scenario
    has_illuminance = scenario.room is not None and scenario.efficacy is not None
    second = plots.illuminance if has_illuminance else plots.equalizer
    panels = [plots.precoder, second, plots.offsets, plots.rates]
    if scenario.color:
        panels += [plots.chromaticity, plots.stream_mse]
    height = _ROW_HEIGHT * len(panels) / 2
    save(path, [partial(draw, design) for draw in panels], PAGE_WIDTH, height)
