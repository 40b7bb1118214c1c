"""Plots of a sweep's table: means, distributions and outage. None of them hides a failed point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, stdtrit

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.plots.common import DASHES, MARKERS, as_typed, axes, axis_scale, legend

if TYPE_CHECKING:
    import pandas as pd

_RATES = {"rate": "sum rate (bit/symbol)", "min_rate": "lowest rate (bit/symbol)"}
_COSTS = {
    "ser": "symbol error rate",
    "simulated_ser": "simulated symbol error rate",
    "simulated_ber": "simulated bit error rate",
    "mse": "sum MSE",
    "worst_case_mse": "worst-case sum MSE",
    "dimming_level": "dimming level",
    "dead_streams": "dead streams",
    "convex_solves": "convex solves",
}
_TAIL = 0.025  # of a 95 % interval


def sweep(
    table: pd.DataFrame,
    x: str | None = None,
    y: str = "ser",
    ax: Axes | None = None,
    *,
    average: str | None = None,
    band: str | tuple[float, float] | None = "confidence",
    limit: bool = False,
) -> Axes:
    """A sweep's `y` against `x`, with a line for each method and each value of the other keys.

    `x` is the first key that was varied, by default. The mean is taken over the placements, or
    over the key that `average` names. Its `band` is the 95 % confidence interval, two percentiles
    of the values, or None. Where a point failed the line has a gap, so no mean hides a failure.
    `limit` adds the `bound` of a certified sweep, if `y` is its objective.
    """
    x, average = _roles(table, x, y, average)
    if not isinstance(band, str | None):
        if checks.array("band", band, 0, 100).shape != (2,):
            raise InputError("band must be two percentiles, such as (10, 90)")
    elif band is not None:
        checks.choice("band", band, ["confidence"])
    if limit:
        _check_bounded(table, y)
    ax = axes(ax)
    _curves(ax, table, x, average, lambda rows: _mean(rows[y].to_numpy(float), band))
    for i, (_, places, groups) in enumerate(_points(table, x, average) if limit else ()):
        bounds = [group["bound"].to_numpy(float).mean() for group in groups]
        # Broad and pale, so that it shows behind a curve that reaches it.
        style: Any = {"linestyle": "", "marker": "_"} if x == "method" or len(places) < 2 else {}
        label = None if i else "proved limit"
        ax.plot(places, bounds, color="0.78", lw=4, mew=4, ms=16, zorder=1, label=label, **style)
    error_rate = y in _COSTS and y.endswith(("ser", "ber")) and (table[y] > 0).any()
    if error_rate or (y not in _RATES and axis_scale(table[y].to_numpy(float)) == "log"):
        ax.set_yscale("log", nonpositive="mask")
    if error_rate and table[y].min() < 1e-12 < table[y].max():
        ax.set_ylim(1e-12, 1)
    if gaps := table[y].isna().sum():
        why = "failed" if gaps == _failed(table).sum() else "have no value"
        ax.set_title(f"gaps: {gaps} of {len(table)} points {why}", loc="right", fontsize="small")
    return _finish(ax, ylabel=_name(y))


def distribution(
    table: pd.DataFrame,
    y: str = "rate",
    ax: Axes | None = None,
    *,
    over: str | None = None,
    higher_is_better: bool | None = None,
) -> Axes:
    """The cumulative distribution of `y` over the placements, or over the key that `over` names.

    A failed point counts as worse than any other, and the legend says how many there are. For
    your own metric or the objective, `higher_is_better` says which end that is.
    """
    _, over = _roles(table, "method", y, over)
    if over is None:
        raise InputError("a distribution needs placements, or a varied key to take it over")
    _check_known(table, y)
    if higher_is_better is None and y not in _RATES | _COSTS and _failed(table).any():
        raise InputError(f"some points failed, so say whether higher_is_better for {y}")
    low_end = y in _RATES if higher_is_better is None else higher_is_better
    ax = axes(ax)
    for label, rows in _lines(table, [over]):
        values, failed = np.sort(rows[y][~_failed(rows)].to_numpy(float)), _failed(rows).sum()
        share = (np.arange(len(values) + 1) + (failed if low_end else 0)) / len(rows)
        label += f" ({failed} of {len(rows)} failed)" if failed else ""
        places = np.append(values[:1], values)
        ax.step(
            places,
            share[: len(places)],
            where="post",
            label=label,
            linestyle=_style(ax)["linestyle"],
        )
    if y not in _RATES:
        ax.set_xscale(axis_scale(table[y].to_numpy(float)))
    return _finish(ax, xlabel=_name(y), ylabel="cumulative probability", ylim=(0, 1.02))


def outage(
    table: pd.DataFrame,
    x: str | None = None,
    y: str = "min_rate",
    ax: Axes | None = None,
    *,
    below: float | None = None,
    above: float | None = None,
    over: str | None = None,
) -> Axes:
    """Against `x`, the share of the placements where `y` is `below` or `above` a threshold.

    A failed point is an outage. The band is the 95 % Clopper-Pearson interval. `over` names a key
    to use in place of the placements.
    """
    x, over = _roles(table, x, y, over)
    if over is None:
        raise InputError("an outage needs placements, or a varied key to take it over")
    if (below is None) == (above is None):
        raise InputError("an outage needs one threshold: below or above")
    sign, given = (1, above) if below is None else (-1, below)
    threshold = checks.number("the threshold", given, -np.inf)
    _check_known(table, y)

    def share(rows: pd.DataFrame) -> tuple[float, float, float]:
        n, k = len(rows), (_failed(rows) | (sign * rows[y] > sign * threshold)).sum()
        low = betaincinv(k, n - k + 1, _TAIL) if k else 0
        return k / n, low, betaincinv(k + 1, n - k, 1 - _TAIL) if k < n else 1

    ax = axes(ax)
    _curves(ax, table, x, over, share)
    if failed := _failed(table).sum():
        ax.set_title(f"with {failed} failed points as outage", loc="right", fontsize="small")
    event = f"{_name(y).removesuffix(' (bit/symbol)')} {'>' if sign > 0 else '<'} {threshold:g}"
    return _finish(ax, ylabel=f"outage probability, {event}")


def _keys(table: pd.DataFrame) -> list[str]:
    columns = list(getattr(table, "columns", []))
    if "method" not in columns:
        raise InputError("expected the table of a sweep, with its column 'method'")
    return columns[: columns.index("method") + 1]


def _roles(table: pd.DataFrame, x: str | None, y: str, over: str | None) -> tuple[str, str | None]:
    """The key on the horizontal axis, and the one whose values are samples."""
    keys = _keys(table)
    if over is None and "placement" in keys and x != "placement":
        over = "placement"
    x = x or next(key for key in keys if key not in (over, "placement"))
    checks.choice("varied key", x, keys)
    checks.choice("column", y, list(table.select_dtypes("number").columns))
    if over is not None:
        checks.choice("varied key", over, [key for key in keys if key != x])
    return x, over


def _failed(table: pd.DataFrame) -> np.ndarray:
    return np.broadcast_to(np.asarray(table.get("status")) == "failed", len(table))


def _check_known(table: pd.DataFrame, y: str) -> None:
    if unknown := (table[y].isna() & ~_failed(table)).sum():
        raise InputError(
            f"{unknown} points have a design but no {y}: a metric failed there, or their rows"
            " were stored before that column existed"
        )


def _check_bounded(table: pd.DataFrame, y: str) -> None:
    if "bound" not in table:
        raise InputError("a limit needs the column 'bound': run the sweep with certify=True")
    rows = table[table["bound"].notna()]
    if not np.allclose(rows[y], rows["objective"], rtol=1e-9, atol=0):
        raise InputError(f"the bound is on the objective, which {y} is not; plot y='objective'")


def _lines(table: pd.DataFrame, used: list[str | None]) -> Iterator[tuple[str, pd.DataFrame]]:
    """A label and the rows for each combination of the other keys."""
    pooled = [*used, "placement"]
    others = [key for key in _keys(table) if key not in pooled]
    groups = table.groupby(others, sort=False, dropna=False) if others else [((), table)]
    for values, rows in groups:
        pairs = zip(others, values, strict=True)
        label = ", ".join(str(v) if key == "method" else f"{key} = {v}" for key, v in pairs)
        yield as_typed(label), rows


def _is_numeric(table: pd.DataFrame, x: str) -> bool:
    """A key that is None at some point, such as no peak, has no place on a number line."""
    return table[x].dtype.kind in "if" and table[x].notna().all()


def _points(table: pd.DataFrame, x: str, over: str | None) -> Iterator[tuple[str, Any, Any]]:
    """Each line's label, its places along `x`, and the rows at each."""
    numeric = _is_numeric(table, x)
    for label, rows in _lines(table, [x, over]):
        at = rows[x] if numeric else rows[x].astype(object).fillna("none").map(as_typed)
        places, groups = zip(*rows.groupby(at, sort=numeric), strict=True)
        yield label, places, groups


def _curves(
    ax: Axes, table: pd.DataFrame, x: str, over: str | None, estimate: Callable[[Any], Any]
) -> None:
    """Lines and bands of `estimate`, which gives a value and its two ends from some rows."""
    numeric = _is_numeric(table, x)
    for label, places, groups in _points(table, x, over):
        middle, low, high = np.array([estimate(group) for group in groups], float).T
        style = _style(ax)
        if x == "method":
            style["linestyle"] = ""
        (line,) = ax.plot(places, middle, fillstyle="none", label=label or None, **style)
        if np.isfinite(low).any():
            color = line.get_color()
            ax.vlines(places, low, high, color=color, linewidth=0.6)
            if numeric:
                ax.fill_between(places, low, high, color=color, alpha=0.15, linewidth=0)
    if numeric and axis_scale(table[x].to_numpy()) == "log":
        ax.set_xscale("log")
    elif numeric and table[x].dtype.kind == "i":
        ax.locator_params("x", integer=True)
    ax.set_xlabel(as_typed(x.removeprefix("room.").replace("_", " ").replace(".", " ")))


def _mean(values: Array, band: Any) -> tuple[float, float, float]:
    mean, n = values.mean(), len(values)
    if n < 2 or band is None or not np.isfinite(mean):
        return mean, np.nan, np.nan
    if not isinstance(band, str):
        return mean, *np.percentile(values, band)
    half = stdtrit(n - 1, 1 - _TAIL) * values.std(ddof=1) / np.sqrt(n)
    # A mean of positive values is positive, which a logarithmic axis needs.
    low = values.min() if mean - half <= 0 <= values.min() else mean - half
    return mean, low, mean + half


def _style(ax: Axes) -> dict[str, Any]:
    """The next line's dashes and marker, which tell it apart in grey."""
    count = len(ax.lines)
    return {"marker": MARKERS[count % len(MARKERS)], "linestyle": DASHES[count % len(DASHES)]}


def _name(column: str) -> str:
    return (_RATES | _COSTS).get(column, as_typed(column))


def _finish(ax: Axes, **properties: Any) -> Axes:
    ax.set(**properties)
    ax.grid(alpha=0.3)
    legend(ax, handlelength=3)
    return ax
