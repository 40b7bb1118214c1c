"""Plots of a comparison of methods and solvers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from jtod.inputs import checks
from jtod.plots.common import as_typed, axes, line_style
from jtod.plots.legends import legend

if TYPE_CHECKING:
    import pandas as pd

    from jtod.studies.comparison import Comparison

_MIN_DISTANCE = 1e-9  # the best run reaches 0, which a logarithmic axis cannot show


def objective_against_time(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot the convergence of each method and solver against time, on logarithmic axes.

    The vertical axis is the relative distance from the best objective that any run found for the
    same problem. Distances below 1e-9 are drawn at 1e-9.

    Args:
        comparison: What `jtod.compare` returned.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `ax` is not Matplotlib axes.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> comparison = jtod.compare(jtod.load("downlink"), ["auto"], ["CLARABEL"])
        >>> ax = jtod.plots.objective_against_time(comparison, ax=Figure().subplots())
        >>> ax.get_xlabel()
        'time (s)'
    """
    ax = axes(ax)
    table = comparison.table
    signs = {index: -1 if design.maximizes else 1 for index, design in comparison.designs.items()}
    runs = table.loc[list(signs)]
    best = (runs.objective * list(signs.values())).groupby(runs.problem).min()
    for index, design in comparison.designs.items():
        row = table.loc[index]
        lowest = best[row.problem]
        excess = (signs[index] * design.history - lowest) / max(abs(lowest), 1e-300)
        problem = row.problem if table.problem.nunique() > 1 else ""
        label = as_typed(f"{problem} {row.method} {row.solver}".strip())
        style = {"markevery": [-1], **_style(ax, table, row.solver)}
        ax.step(
            design.history_seconds,
            np.maximum(excess, _MIN_DISTANCE),
            where="post",
            label=label,
            **style,
        )
    ax.set(
        xlabel="time (s)",
        ylabel="relative distance from\nthe best objective",
        xscale="log",
        yscale="log",
    )
    return _finish(ax)


def time_against_size(
    comparison: Comparison, ax: Axes | None = None, *, level: str = "design"
) -> Axes:
    """Plot the time of each method and solver against the problem's size, on logarithmic axes.

    The size is the number of entries of the precoder and the offset. Failed runs are left out.

    Args:
        comparison: What `jtod.compare` returned.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        level: "design" for the time of a whole design, or "step" for that of one convex step.

    Returns:
        The axes.

    Raises:
        InputError: If `level` is neither of those.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> comparison = jtod.compare(jtod.load("downlink"), ["auto"], ["CLARABEL"])
        >>> ax = jtod.plots.time_against_size(comparison, ax=Figure().subplots())
        >>> ax.get_ylabel()
        'time per design (s)'
    """
    table = comparison.table
    table = table[table.level == checks.choice("level", level, ("design", "step"))]
    ax = axes(ax)
    for (method, solver), rows in table[table.status != "failed"].groupby(["method", "solver"]):
        rows = rows.sort_values("variables")
        style = _style(ax, table, solver)
        ax.loglog(rows.variables, rows.seconds, label=as_typed(f"{method} {solver}"), **style)
    ax.set(xlabel="entries of the precoder and offset", ylabel=f"time per {level} (s)")
    # As powers of ten, the sizes would overlap where they span less than a decade.
    ax.xaxis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter())
    return _finish(ax)


def _style(ax: Axes, table: pd.DataFrame, solver: Any) -> dict[str, Any]:
    """The solver's colour, and dashes and a marker that no earlier line has."""
    color = f"C{list(filter(None, table.solver.unique())).index(solver)}" if solver else "k"
    return {"color": color, "markersize": 4, **line_style(len(ax.lines))}


def _finish(ax: Axes) -> Axes:
    ax.grid(alpha=0.3)
    legend(ax, fontsize="small", handlelength=3.5)
    return ax
