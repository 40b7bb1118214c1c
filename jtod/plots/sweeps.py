"""Plots of a sweep's table: means, distributions and outage. Each shows its failed points."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.plots import intervals, tables
from jtod.plots.common import DASHES, MARKER_SPACING, axes, axis_scale, line_style
from jtod.plots.intervals import Estimate
from jtod.plots.labels import BITS, ERROR_RATES, LOWER_IS_BETTER, RATES
from jtod.plots.legends import legend

if TYPE_CHECKING:
    import pandas as pd

_CONFIDENCE_LABEL = f"{100 * intervals.CONFIDENCE:g} %"
_MIN_ERROR_RATE = 1e-12  # lower rates would compress the useful part of the axis


def sweep(
    table: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
    *,
    average: str | None = None,
    band: str | tuple[float, float] | None = "confidence",
    limit: bool = False,
) -> Axes:
    """Plot a sweep's `y` against `x`, with a line per method and per value of the other keys.

    Where a point failed or its design is infeasible the line has a gap, so no mean hides either.

    With both placements and `average`, each placement's rows are averaged first and count as one
    observation, since they share their users. The line above the plot names the interval, and
    counts the observations and the failed points. Only the interval of `outage` is clipped, to
    between 0 and 1. With few observations any other can extend below zero, and beyond the bottom of
    a logarithmic axis.

    Powers and currents are labelled in W and A for a room, and otherwise as "a.u.", since they are
    in the units of your scenario. Lines differ in their dashes, so they can be told apart in
    greyscale. A legend too large for the axes goes below them. Names and labels are drawn as typed.
    A table read back from CSV shows a rate by default only if that column equals its objective.

    Args:
        table: What `jtod.sweep` returned.
        x: A varied key; by default the first.
        y: A column. By default "ser"; "rate" or "min_rate" if the scenario maximises a rate; and
            for a certified sweep "objective", with its limit. If some designs have no "ser",
            "simulated_ser" replaces it, or "rate" if nothing was simulated. A sweep that draws
            samples shows "fresh_rate", "fresh_min_rate" or, for an MSE goal, "fresh_mse". One with
            an `outage_rate` shows "outage".
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        average: A varied key to take the mean over, as is always done over the placements.
        band: "confidence" for the mean's 95 % Student interval, two percentiles of the values,
            or None. Each placement counts as one sample.
        limit: Add the `bound` of a certified sweep. Then `y` must be its objective.

    Returns:
        The axes.

    Raises:
        InputError: For a key or a column that the table lacks, or a limit that it cannot give.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> scenario = jtod.load("downlink").replace(maximize="sum_rate")
        >>> table = jtod.sweep(scenario, {"dimming": [0.5, 1]}, "zf", workers=1)
        >>> jtod.plots.sweep(table, ax=Figure().subplots()).get_ylabel()
        'sum rate (bit/symbol)'
    """
    table = tables.without_infeasible(tables.with_typed_names(table))
    x, average = tables.choose_keys(table, x, average)
    if y is None and not limit and tables.outage_rate(table):
        y = "outage"
    if y is None:
        limit = limit or "bound" in table
        y = tables.default_column(tables.maximized(table), limit, "fresh_rate" in table)
        if y == "ser" and (y not in table or _missing_count(table, y)):
            y = "simulated_ser" if "simulated_ser" in table else "rate"
    y = tables.column(table, y)
    if not isinstance(band, str | None):
        if checks.array("band", band, 0, 100).shape != (2,):
            raise InputError("band must be two percentiles, such as (10, 90)")
    elif band is not None:
        checks.choice("band", band, ["confidence"])
    if limit:
        _check_bounded(table, y)
    key = tables.sample_key(table, x, average)
    is_outage = bool(tables.outage_rate(table, y))

    def mean(rows: pd.DataFrame) -> Estimate:
        values = rows[y].to_numpy(float)
        if band is None:
            return Estimate(values.mean())
        if not isinstance(band, str):
            return intervals.percentiles(values, band)
        estimate = intervals.student(tables.samples(rows, values, key))
        return Estimate(*np.clip(estimate, 0, 1)) if is_outage else estimate

    ax = axes(ax)
    quantity = tables.quantity(table, y)
    error_rate = y in ERROR_RATES and (table[y] > 0).any()
    is_rate = quantity.unit == BITS
    log = error_rate or (not is_rate and axis_scale(table[y].to_numpy(float)) == "log")
    notes = []
    if _draw_curves(ax, table, x, average, mean, log) and band is not None:
        notes.append(f"mean and {_band_name(band)}{_sample_count(table, key)}")
    if limit:
        _draw_bounds(ax, table, x, average)
    if error_rate and table[y].min() < _MIN_ERROR_RATE < table[y].max():
        ax.set_ylim(_MIN_ERROR_RATE, 1)
    gaps = table[y].isna().sum()
    if gaps:
        why = tables.failure_words(table) if gaps == tables.failed(table).sum() else "have no value"
        notes.append(f"gaps: {gaps} of {len(table)} points {why}")
    return _finish(ax, notes, ylabel=str(quantity))


def distribution(
    table: pd.DataFrame,
    y: str = "rate",
    ax: Axes | None = None,
    *,
    over: str | None = None,
    higher_is_better: bool | None = None,
) -> Axes:
    """Plot the empirical cumulative distribution of a sweep's `y` over its placements.

    There is a line per method and per value of the other keys. A failed or infeasible point counts
    as worse than any other, and the legend says how many there are. With samples of the channel, a
    row's `y` is a mean over them, and the labels say so; `sample_rates` draws the distribution over
    the samples.

    Args:
        table: What `jtod.sweep` returned.
        y: A numeric column.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        over: A varied key to take the distribution over, as well as any placements.
        higher_is_better: Whether failed points belong at the low end. If any failed, it is
            required for the objective and for your own metrics.

    Returns:
        The axes.

    Raises:
        InputError: If the table lacks a key, a column, or anything to take the distribution over;
            if a solved point has no `y`; or if `higher_is_better` is required and missing.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> table = jtod.sweep(office, methods="zf", placements=3, workers=1)
        >>> ax = jtod.plots.distribution(table, ax=Figure().subplots())
        >>> ax.get_xlabel()
        'sum rate (bit/symbol)'
    """
    table = tables.without_infeasible(tables.with_typed_names(table))
    _, over = tables.choose_keys(table, "method", over)
    y = tables.column(table, y)
    if over is None:
        raise InputError("a distribution needs placements, or a varied key to take it over")
    _check_no_missing_values(table, y)
    has_direction = y in RATES | LOWER_IS_BETTER or tables.outage_rate(table, y)
    if higher_is_better is None and not has_direction and tables.failed(table).any():
        raise InputError(f"some points failed, so say whether higher_is_better for {y}")
    failures_are_lowest = y in RATES if higher_is_better is None else higher_is_better
    ax = axes(ax)
    for label, rows in tables.lines(table, [over]):
        is_failed = tables.failed(rows)
        values = np.sort(rows[y][~is_failed].to_numpy(float))
        failed = is_failed.sum()
        share = (np.arange(len(values) + 1) + (failed if failures_are_lowest else 0)) / len(rows)
        label += f" ({failed} of {len(rows)} {tables.failure_words(rows)})" if failed else ""
        x_values = np.append(values[:1], values)
        style = line_style(len(ax.lines))
        style |= {"markevery": MARKER_SPACING, "fillstyle": "none"}
        if len(ax.lines) < len(DASHES):  # the dashes alone are distinct
            del style["marker"]
        ax.step(x_values, share[: len(x_values)], where="post", label=label, **style)
    if y not in RATES:
        ax.set_xscale(axis_scale(table[y].to_numpy(float)))
    xlabel = f"{tables.quantity(table, y)}{tables.averaging_note(table, y)}"
    counted = f"share of {_row_noun(over)}" if tables.has_channel_samples(table) else "probability"
    return _finish(ax, [], xlabel=xlabel, ylabel=f"cumulative {counted}", ylim=(0, 1.02))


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
    """Plot the outage probability against `x`: how often `y` is below or above a threshold.

    A failed or infeasible point counts as an outage. The band is the 95 % Clopper-Pearson interval,
    with each placement as one sample.

    With samples of the channel, a row's `y` is a mean over them. The plot is then the share of
    placements whose mean passes the threshold, and its label says so. For the share of samples in
    outage, give the sweep an `outage_rate`, and draw its column "outage" with `sweep`.

    Args:
        table: What `jtod.sweep` returned.
        x: A varied key; by default the first.
        y: A numeric column.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        below: An outage is a `y` below this, in the unit of `y`.
        above: In place of `below`, an outage is a `y` above this.
        over: A varied key to take the probability over, as well as any placements.

    Returns:
        The axes.

    Raises:
        InputError: If there is not exactly one threshold; if the table lacks a key, a column, or
            anything to take the probability over; or if a solved point has no `y`.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> table = jtod.sweep(office, {"dimming": [0.5, 1]}, "zf", placements=2, workers=1)
        >>> ax = jtod.plots.outage(table, below=2, ax=Figure().subplots())
        >>> print(ax.get_ylabel())
        outage probability,
        lowest rate < 2 bit/symbol
    """
    table = tables.without_infeasible(tables.with_typed_names(table))
    x, over = tables.choose_keys(table, x, over)
    y = tables.column(table, y)
    if over is None:
        raise InputError("an outage needs placements, or a varied key to take it over")
    if (below is None) == (above is None):
        raise InputError("an outage needs one threshold: below or above")
    sign, given = (1, above) if below is None else (-1, below)
    threshold = checks.number("the threshold", given, -np.inf)
    _check_no_missing_values(table, y)
    key = tables.sample_key(table, x, over)

    def share(rows: pd.DataFrame) -> Estimate:
        outages = tables.failed(rows) | (sign * rows[y] > sign * threshold)
        return intervals.clopper_pearson(tables.samples(rows, outages, key))

    ax = axes(ax)
    quantity = tables.quantity(table, y)
    _draw_curves(ax, table, x, over, share)
    notes = [f"{_CONFIDENCE_LABEL} Clopper-Pearson interval{_sample_count(table, key)}"]
    failed = tables.failed(table).sum()
    if failed:
        notes.append(f"with {failed} {tables.failure_words(table)} points as outage")
    event = f"{quantity.name} {'>' if sign > 0 else '<'} {quantity.amount(f'{threshold:g}')}"
    is_sampled = tables.has_channel_samples(table)
    counted = f"share of {_row_noun(over)} with" if is_sampled else "outage probability,"
    return _finish(ax, notes, ylabel=f"{counted}\n{event}{tables.averaging_note(table, y)}")


def _row_noun(key: str) -> str:
    """What a statistic over this key counts, so that nobody takes it for samples of the channel."""
    return "placements" if key == "placement" else "points"


def _missing_count(table: pd.DataFrame, y: str) -> int:
    """How many points have a design, but no value of `y`."""
    return int((table[y].isna() & ~tables.failed(table)).sum())


def _check_no_missing_values(table: pd.DataFrame, y: str) -> None:
    missing = _missing_count(table, y)
    if missing and y == "ser":
        raise InputError(
            f"{missing} points have a design but no semi-analytic ser: run the sweep with symbols,"
            " and plot simulated_ser"
        )
    if missing:
        raise InputError(
            f"{missing} points have a design but no {y}: a metric failed there, or their rows"
            " were stored before that column existed"
        )


def _check_bounded(table: pd.DataFrame, y: str) -> None:
    if "bound" not in table:
        raise InputError("a limit needs the column 'bound': run the sweep with certify=True")
    if not tables.equals_objective(table[table["bound"].notna() & ~tables.failed(table)], y):
        raise InputError(f"the bound is on the objective, which {y} is not; plot y='objective'")


def _draw_curves(
    ax: Axes,
    table: pd.DataFrame,
    x: str,
    over: str | None,
    estimate: Callable[[Any], Estimate],
    log: bool = False,
) -> bool:
    """Draw the `estimate` from each point's rows. Returns whether any has an interval."""
    numeric = tables.is_numeric(table, x)
    has_interval = False
    for label, x_values, groups in tables.points(table, x, over):
        values, low, high = np.array([estimate(group) for group in groups], float).T
        style = line_style(len(ax.lines))
        if x == "method":
            style["linestyle"] = ""
        # On a logarithmic axis a zero is a gap, but an interval that reaches it runs off the axis.
        shown = np.ma.masked_where(values <= 0, values) if log else values
        (line,) = ax.plot(x_values, shown, fillstyle="none", label=label or None, **style)
        if np.isfinite(low).any():
            _draw_intervals(ax, x_values, low, high, line.get_color(), numeric)
            has_interval = True
    if log:
        ax.set_yscale("log", nonpositive="clip")
    if numeric and axis_scale(table[x].to_numpy()) == "log":
        ax.set_xscale("log")
    elif numeric and table[x].dtype.kind == "i":
        ax.locator_params("x", integer=True)
    ax.set_xlabel(str(tables.quantity(table, x)))
    return has_interval


def _draw_intervals(
    ax: Axes, x_values: Any, low: Any, high: Any, color: Any, numeric: bool
) -> None:
    """Draw a band, or error bars if a point has no neighbour, where a band would be invisible."""
    if numeric and not _has_isolated_value(low):
        ax.fill_between(x_values, low, high, color=color, alpha=0.18, linewidth=0)
    else:
        ax.vlines(x_values, low, high, color=color, linewidth=0.8)


def _draw_bounds(ax: Axes, table: pd.DataFrame, x: str, over: str | None) -> None:
    """Draw the certified bounds, wide and pale so that they show behind a curve on top."""
    curves = [
        (name, x_values, [group["bound"].to_numpy(float).mean() for group in groups])
        for name, x_values, groups in tables.points(table, x, over)
    ]
    bounded = [name for name, _, bounds in curves if np.isfinite(bounds).any()]
    # A curve without a bound, as for rate splitting, may lie beyond the bounds of the others.
    scope = f" of {'; '.join(bounded)}" if 0 < len(bounded) < len(curves) else ""
    for i, (_, x_values, bounds) in enumerate(curves):
        as_marks = x == "method" or _has_isolated_value(bounds)
        style: Any = {"linestyle": "", "marker": "_"} if as_marks else {}
        label = None if i else f"proved limit{scope}"
        ax.plot(x_values, bounds, color="0.78", lw=4, mew=4, ms=16, zorder=1, label=label, **style)


def _has_isolated_value(values: Any) -> bool:
    """Whether a finite value has no finite neighbour, so that a line would not show it."""
    known = np.pad(np.isfinite(values), 1)
    return bool((known[1:-1] & ~known[:-2] & ~known[2:]).any())


def _band_name(band: str | tuple[float, float]) -> str:
    if isinstance(band, str):
        return f"{_CONFIDENCE_LABEL} confidence interval"
    return f"percentiles {band[0]:g} to {band[1]:g}"


def _sample_count(table: pd.DataFrame, key: str | None) -> str:
    if key is None:
        return ""
    noun = _row_noun(key) if key == "placement" or tables.has_channel_samples(table) else "samples"
    return f" ({table[key].nunique(dropna=False)} {noun})"


def _finish(ax: Axes, notes: list[str], **properties: Any) -> Axes:
    ax.set(**properties)
    if notes:
        ax.set_title("\n".join(notes), loc="right", fontsize="small", wrap=True)
    ax.grid(alpha=0.3)
    legend(ax, handlelength=3)
    return ax
