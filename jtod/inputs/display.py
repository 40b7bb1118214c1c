"""Compact text for values, shared by the terminal report and the Jupyter tables."""

from collections.abc import Iterable
from html import escape

import numpy as np

_MAX_ENTRIES = 16  # more would not fit on one line


def brief(value: object) -> str:
    """A value in one short line; a large array gives only its shape and range."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, np.ndarray):
        return str(value)
    if value.size > _MAX_ENTRIES:
        shape = " x ".join(map(str, value.shape))
        return f"{shape} values from {value.min():.4g} to {value.max():.4g}"
    return "; ".join(" ".join(f"{x:.4g}" for x in row) for row in np.atleast_2d(value))


def html_table(title: str, rows: Iterable[tuple[str, object]]) -> str:
    """A two-column table of names and values."""
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(brief(value))}</td></tr>"
        for name, value in rows
    )
    return f"<table><caption {left}><b>{escape(title)}</b></caption>{body}</table>"
