"""Plots of a sweep's table."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from jtod.inputs import checks
from jtod.plots.common import MARKERS, as_typed, axes, axis_scale, legend

if TYPE_CHECKING:
    import pandas as pd


_NAMES = {
    "ser": "symbol error rate",
    "simulated_ser": "simulated symbol error rate",
    "simulated_ber": "simulated bit error rate",
    "mse": "sum MSE",
    "worst_case_mse": "worst-case sum MSE",
}


def sweep(
    table: pd.DataFrame,
    x: str | None = None,
    y: str = "ser",
    ax: Axes | None = None,
    *,
    average: str | None = None,
) -> Axes:
    """A sweep's `y` against `x`, with a line for each method and each value of the other keys.

    `x` is the first key that was varied, by default. `average` names a key to take the mean over,
    such as "room". Where a point failed the line has a gap, so no mean hides a failure.
    """
    keys = list(table.columns[: list(table.columns).index("method") + 1])
    x = checks.choice("varied key", x or next(key for key in keys if key != average), keys)
    checks.choice("column", y, list(table.select_dtypes("number").columns))
    if average is not None:
        checks.choice("varied key", average, [key for key in keys if key != x])
    others = [key for key in keys if key not in (x, average)]
    ax = axes(ax)
    groups = table.groupby(others, sort=False, dropna=False) if others else [((), table)]
    for values, rows in groups:
        curve = rows.groupby(x, sort=rows[x].dtype.kind in "if")[y].agg(
            lambda v: v.mean(skipna=False)
        )
        if rows[x].dtype.kind not in "if":
            curve.index = curve.index.map(as_typed)
        pairs = zip(others, values, strict=True)
        label = ", ".join(str(v) if key == "method" else f"{key} = {v}" for key, v in pairs)
        marker = MARKERS[len(ax.lines) % len(MARKERS)]
        ax.plot(curve, marker=marker, fillstyle="none", label=as_typed(label) or None)
    if table[x].dtype.kind in "if" and axis_scale(table[x].to_numpy()) == "log":
        ax.set_xscale("log")
    rate = y.endswith(("ser", "ber")) and (table[y] > 0).any()
    if rate or axis_scale(table[y].to_numpy()) == "log":
        ax.set_yscale("log", nonpositive="mask")
    if rate and table[y].min() < 1e-12 < table[y].max():
        ax.set_ylim(1e-12, 1)
    ax.set(xlabel=x.replace("_", " "), ylabel=_NAMES.get(y, y.replace("_", " ")))
    ax.grid(alpha=0.3)
    legend(ax)
    return ax
