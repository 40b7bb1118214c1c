"""The figures of `--plot`, at the sizes and in the fonts of a paper."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jtod
from jtod.files import disk

PAGE = 7.16  # inches, across two columns


def checked(path: str | None) -> Path | None:
    """Raise now what saving a figure there would raise later."""
    return disk.check_writable(path, (".png", ".pdf", ".svg")) if path else None


def save(
    path: Path, panels: list[Callable[[Any], object]], width: float, height: float | None = None
) -> None:
    """Draw each panel on axes of its own, two to a row."""
    from matplotlib.figure import Figure

    with jtod.plots.paper(width, height):
        figure, data, columns = Figure(), io.BytesIO(), min(len(panels), 2)
        for place, draw in enumerate(panels, 1):
            draw(figure.add_subplot(-(-len(panels) // columns), columns, place))
        figure.savefig(data, format=path.suffix[1:].lower())
    disk.write_bytes(path, data.getvalue())


def save_design(path: Path, design: "jtod.Design") -> None:
    """Its precoder, offsets and rates, and its room's illuminance or else its equalizer.

    With a `color`, the chromaticity diagram and the MSEs fill a third row.
    """
    plots, s = jtod.plots, design.scenario
    lit = s.room is not None and s.efficacy is not None
    second = plots.illuminance if lit else plots.equalizer
    panels = [plots.precoder, second, plots.offsets, plots.rates]
    panels += [plots.chromaticity, plots.stream_mse] if s.color else []
    save(path, [partial(draw, design) for draw in panels], PAGE, 7.5 if s.color else 5)
