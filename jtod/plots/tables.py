"""Read a sweep's table for plotting: its varied keys, its lines and its independent samples."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jtod.errors import InputError
from jtod.files.tables import unescaped
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.plots import labels
from jtod.plots.common import as_typed

if TYPE_CHECKING:
    import pandas as pd

_FILE_PRECISION = 1e-9  # relative: allows for the rounding of a table that was saved as text


def with_typed_names(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its labels and headings as they were typed, if it was read from a CSV file."""
    names = keys(table)
    if "labelled_keys" in table.attrs:  # it comes from `jtod.sweep`, and so nothing is escaped
        return table
    texts = {key: table[key].map(unescaped) for key in names if table[key].dtype.kind == "O"}
    return table.assign(**texts).rename(columns=unescaped)


def without_infeasible(table: pd.DataFrame) -> pd.DataFrame:
    """The table with the results of infeasible designs blank, like those of failed points."""
    if "status" not in table or not (is_infeasible := table["status"] == "infeasible").any():
        return table
    not_of_the_design = [*keys(table), "bound", "outage_rate"]
    results = table.select_dtypes("number").columns.difference(not_of_the_design)
    return table.assign(**{name: table[name].mask(is_infeasible) for name in results})


def outage_rate(table: pd.DataFrame, name: str = "outage") -> float | None:
    """The rate below which this column counts an outage. None for any other, such as a metric."""
    if name != "outage" or not {"outage", "outage_rate"} <= set(table):
        return None
    rates = table["outage_rate"].unique()
    if len(rates) > 1:
        raise InputError("the table has several values of outage_rate; plot the rows of one")
    return float(rates[0])


def default_column(maximize: str | None, certified: bool, fresh: bool) -> str:
    """The column that a sweep's plot shows unless another is named."""
    if certified:
        return "objective"
    if fresh:  # only these columns compare all schemes on the same samples
        return {None: "fresh_mse", "min_rate": "fresh_min_rate"}.get(maximize, "fresh_rate")
    return {None: "ser", "min_rate": "min_rate"}.get(maximize, "rate")


def maximized(table: pd.DataFrame) -> str | None:
    """The scenario's `maximize`. For a table read from a file, it is inferred from the values."""
    if "maximize" in table.attrs:
        return table.attrs["maximize"]
    return {"rate": "sum_rate", "min_rate": "min_rate"}.get(objective_column(table))


def objective_column(table: pd.DataFrame) -> str:
    """The result that equals the objective in every row, or else "objective"."""
    rows = table.dropna(subset="objective") if "objective" in table else table[:0]
    for name in ("rate", "min_rate", "mse", "worst_case_mse", "dimming_level"):
        if len(rows) and name in rows and equals_objective(rows, name):
            return name
    return "objective"


def equals_objective(rows: pd.DataFrame, name: str) -> bool:
    """Whether a column equals the objective in every row, up to rounding."""
    return np.allclose(rows[name], rows["objective"], rtol=_FILE_PRECISION, atol=0)


def keys(table: pd.DataFrame) -> list[str]:
    """The varied keys, "placement" if there is one, and "method"."""
    columns = list(getattr(table, "columns", []))
    if "method" not in columns:
        raise InputError("expected the table of a sweep, with its column 'method'")
    return columns[: columns.index("method") + 1]


def choose_keys(table: pd.DataFrame, x: str | None, over: str | None) -> tuple[str, str | None]:
    """Validate the key of the horizontal axis and the key to average over, or choose defaults."""
    names = keys(table)
    if over is None and "placement" in names and x != "placement":
        over = "placement"
    x = x or next(key for key in names if key not in (over, "placement"))
    checks.choice("varied key", x, names)
    if over is not None:
        checks.choice("varied key", over, [key for key in names if key != x])
    return x, over


def column(table: pd.DataFrame, name: str) -> str:
    """The numeric column of this name. The goal's name "sum_rate" stands for "rate"."""
    columns = list(table.select_dtypes("number").columns)
    if name not in columns:
        name = "rate" if name == "sum_rate" else unescaped(name)
    return checks.choice("column", name, columns)


def quantity(table: pd.DataFrame, name: str) -> labels.Quantity:
    """The name and unit of a key or a result."""
    names = keys(table)
    if name in names:
        needs_room = any(key == "placement" or key.startswith("room.") for key in names)
        found = labels.of_key(name, table.attrs.get("in_room", needs_room))
        has_numbers = any(not isinstance(value, str) for value in table[name].dropna())
        shows_values = has_numbers and name not in table.attrs.get("labelled_keys", ())
        return found if shows_values else found._replace(unit="")
    if rate := outage_rate(table, name):
        return labels.of_outage(rate, has_channel_samples(table))
    if name == "objective":
        name = objective_column(table)
    if name in ("objective", "fresh_objective"):
        text = name if name == "objective" else f"objective {labels.FRESH}"
        return labels.Quantity(text, labels.BITS if "rate" in (maximized(table) or "") else "")
    return labels.of_column(name)


def has_channel_samples(table: pd.DataFrame) -> bool:
    """Whether some rows are for samples of the channel. A file shows it only by its columns."""
    if "tails" in table.attrs:
        return bool(table.attrs["tails"])
    varied = {key.partition(".")[0] for key in keys(table)}
    return "fresh_rate" in table or bool(varied & {"samples", "tail"})


def averaging_note(table: pd.DataFrame, name: str) -> str:
    """A line for a label if the column holds means over samples of the channel, and else ""."""
    if name not in labels.SAMPLE_MEANS or not has_channel_samples(table):
        return ""
    is_plain = {tail == 1 for tail in table.attrs.get("tails", ())}
    if name in labels.ERROR_RATES or is_plain == {True}:
        kind = "means"
    else:
        kind = "tail means" if is_plain == {False} else "means or tail means"
    return f"\n({kind} over samples)"


def failed(table: pd.DataFrame) -> np.ndarray:
    """Which rows have no feasible design."""
    status = np.asarray(table.get("status"))
    return np.broadcast_to((status == "failed") | (status == "infeasible"), len(table))


def failure_words(table: pd.DataFrame) -> str:
    """What to call those rows: "failed", "infeasible" or "failed or infeasible"."""
    return " or ".join(sorted(set(table["status"][failed(table)])))


def sample_key(table: pd.DataFrame, x: str, over: str | None) -> str | None:
    """The key whose values are independent samples. Rows of one placement are not independent."""
    return "placement" if "placement" in keys(table) and x != "placement" else over


def samples(rows: pd.DataFrame, values: Any, key: str | None) -> Array:
    """The mean of `values`, which has one entry per row, within each independent sample."""
    values = np.asarray(values, float)
    if key is None:
        return values
    sample_index = rows[key].factorize(use_na_sentinel=False)[0]
    return np.bincount(sample_index, values) / np.bincount(sample_index)


def is_numeric(table: pd.DataFrame, x: str) -> bool:
    """Whether a key is a number in every row. A key such as `led_peak` may be None in some."""
    return table[x].dtype.kind in "if" and table[x].notna().all()


def lines(table: pd.DataFrame, used: list[str | None]) -> Iterator[tuple[str, pd.DataFrame]]:
    """A label and the rows for each combination of the other keys."""
    others = [key for key in keys(table) if key not in (*used, "placement")]
    quantities = {key: quantity(table, key) for key in others}

    def setting(key: str, value: Any) -> str:
        if key == "method":
            return as_typed(value)
        if isinstance(value, str):
            return f"{quantities[key].name} = {as_typed(value)}"
        is_none = value is None or (isinstance(value, float) and np.isnan(value))
        number = f"{value:.6g}" if isinstance(value, float) else value
        return f"{quantities[key].name} = {'none' if is_none else quantities[key].amount(number)}"

    groups = table.groupby(others, sort=False, dropna=False) if others else [((), table)]
    for values, rows in groups:
        yield ", ".join(map(setting, others, values)), rows


def points(table: pd.DataFrame, x: str, over: str | None) -> Iterator[tuple[str, Any, Any]]:
    """For each line: its label, its values of `x`, and the rows at each of those."""
    numeric = is_numeric(table, x)
    for label, rows in lines(table, [x, over]):
        at = rows[x] if numeric else rows[x].astype(object).fillna("none").map(as_typed)
        x_values, groups = zip(*rows.groupby(at, sort=numeric), strict=True)
        yield label, x_values, groups
