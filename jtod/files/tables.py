"""Write a table of results as CSV that a spreadsheet opens safely, and recover its text."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jtod.files import disk

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet would take these for a formula, a number, a date or a truth value, and pandas would
# take the last ones for a missing value.
_NOT_PLAIN_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?\d+$"
    r"|(nan|null|na|n/a|(?-i:None))$",
    re.I,
)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write atomically. Text that a spreadsheet would convert or run gets a leading apostrophe."""
    text = table.map(_as_text).rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")
    # Without a byte order mark, Excel reads UTF-8 in the local code page.
    disk.write_bytes(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def unescaped(value: Any) -> Any:
    """A cell or a heading of such a file, without the apostrophes that `write_csv` added."""
    if not isinstance(value, str):
        return value
    if value.startswith("'") and _NOT_PLAIN_TEXT.match(value[1:]):
        value = value[1:]
    return re.sub(r"(?<=[;\t\r\n])'(?=[=+@-])", "", value)


def _as_text(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # Where ; or a tab is the list separator, a new cell starts after one.
    value = re.sub(r"(?<=[;\t\r\n])(?=[=+@-])", "'", value)
    return f"'{value}" if _NOT_PLAIN_TEXT.match(value) else value
