"""The cells of a text table or a spreadsheet, and the numbers that they spell."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.inputs.checks import Array

FLOAT = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|[-?–—]+|#(N/A|[A-Z/0]+[!?])", re.I)
NO_VALUE = re.compile(  # words that people write where a gain should be
    r"blocked|dark|off|shadow(ed)?|obstructed|nlos|no (signal|light|los|link|data|value)|missing"
    r"|not measured|error|fail(ed)?|invalid|saturated|unknown|tbd|nil|zero|true|false|n\.[ad]\.?"
    r"|\.\.\.|…|⋮",
    re.I,
)
LOOKALIKES = str.maketrans({"−": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u200b": None})
_NUMBER = re.compile(r"[+-]?(\d+([.,' ]\d+)*\.?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
# A label begins with a letter, unlike a damaged number. #1, and R's [1,] and [,1], are labels too.
_WORD = re.compile(r"[\W_]*([^\W\d_]|$)|(# ?\d+|\[\d+,\]|\[,\d+\])$")
_EMPTY = "the cell is empty; write 0 if no light arrives"
_MARK_NAMES = {".": "point", ",": "comma"}
_LONGEST = 100 * limits.MATRIX_SIDE  # lines of a file, or cells of a line


class Row(NamedTuple):
    """The trimmed cells of one line of the file."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    """A grid of cells: a spreadsheet, or text that was cut at `delimiter`."""

    rows: list[Row]
    comments: Sequence[Row] = ()
    delimiter: str = "\t"
    factor: float = 1.0  # printed by MATLAB above the numbers
    numbers: Array | None = None  # in place of the rows, if the text holds nothing else

    def text(self, row: Row) -> str:
        """The row much as it was typed."""
        joint = " " if self.delimiter.isspace() else f"{self.delimiter} "
        return joint.join(filter(None, row.cells))


class Stored(str):
    """A cell that a spreadsheet holds as a number, so that no decimal mark applies to it."""


class Uncomputed(str):
    """A cell with a formula whose result was never saved."""


def is_number(cell: str) -> bool:
    """Whether the cell is a number in some convention."""
    return bool(_NUMBER.fullmatch(cell))


def is_fraction(cell: str) -> bool:
    """Whether the cell is a number with more than digits in it."""
    return is_number(cell) and not cell.isdigit()


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(cells) and any(cells == [str(n + i) for n in range(len(cells))] for i in (0, 1))


def is_label(cell: str) -> bool:
    """Whether the cell is empty or text."""
    return bool(_WORD.match(cell)) and not MISSING.fullmatch(cell)


def label_count(cells: list[str]) -> int:
    """How many labels lead the row."""
    return next((i for i, cell in enumerate(cells) if not is_label(cell)), len(cells))


def column(rows: Sequence[Row], index: int) -> list[str]:
    """One cell of each row, empty where the row is short."""
    return [row.cells[index] if index < len(row.cells) else "" for row in rows]


def stem(name: str) -> str:
    """What numbered names share: "led#" for LED1 and LED 2. Other names have none."""
    shared, count = re.subn(r"[\W_]*\d+", "#", name.lower())
    return shared if count and is_label(name) else ""


def check_length(count: int, noun: str) -> None:
    """Refuse more lines, or more cells in a line, than any table has."""
    if count > _LONGEST:
        raise InputError(f"the table has more than the limit of {_LONGEST:,} {noun}")


def check_computed(rows: list[Row]) -> None:
    """Refuse a formula whose result the spreadsheet did not save."""
    for row in rows:
        if Uncomputed in (kinds := list(map(type, row.cells))):
            raise InputError(
                f"row {row.line}, column {kinds.index(Uncomputed) + 1} has a formula with no"
                " saved result; recalculate the file in Excel and save it"
            )


def numbers(rows: list[Row], start: int = 0, mark: str | None = ".", grouping: str = ",") -> Array:
    """The values from column `start` on. Without a decimal `mark` it is found from the cells.

    The marks in `grouping` might group thousands, as in 1,234.
    """
    grid = [row.cells[start:] for row in rows]
    if not any(grid):
        raise InputError("no numbers are left once the header and row labels are dropped")
    plain = not any("".join(cells).encode().translate(None, b"0123456789.eE+-") for cells in grid)
    if plain and (mark == "." or (mark is None and "." not in grouping)):
        with contextlib.suppress(ValueError):  # the slower code below names the bad cell
            return np.array(grid, float)
    _check_cells(rows, grid, start)
    return _values(rows, grid, mark or _decimal_mark(grid, grouping))


def _check_cells(rows: list[Row], grid: list[list[str]], start: int) -> None:
    width = max(map(len, grid))
    widest = next(row for row, cells in zip(rows, grid, strict=True) if len(cells) == width)
    for row, cells in zip(rows, grid, strict=True):
        for place, cell in enumerate(cells, start + 1):
            if not is_number(cell):
                fault = f"{cell[:30]!r} is not a finite number" if cell else _EMPTY
                choice = "; set lines or columns to [first, last] to leave it out" if cell else ""
                raise InputError(f"line {row.line}, column {place}: {fault}{choice}")
        if len(cells) < width:
            raise InputError(
                f"the table is ragged: line {row.line} has {len(cells)} values and line"
                f" {widest.line} has {width}; write 0 in an empty cell that means no light,"
                " or set lines = [first, last] to leave a line out"
            )


def _decimal_mark(grid: list[list[str]], grouping: str) -> str:
    cells = [cell for row in grid for cell in row if not isinstance(cell, Stored)]
    for mark, other in (".,", ",."):
        marked = [cell for cell in cells if mark in cell]
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?")
        if not all(map(grouped.fullmatch, marked)):
            return mark
    for mark in ".,":
        if example := next((cell for cell in cells if mark in cell), None):
            if mark in grouping or any("," in cell for cell in cells):
                raise InputError(
                    f"the {_MARK_NAMES[mark]} in {example!r} may be a decimal mark or group"
                    " thousands: set decimal = ',' or decimal = '.'"
                )
            return mark
    return "."


def _values(rows: list[Row], grid: list[list[str]], mark: str) -> Array:
    group = "[' ,]" if mark == "." else "[' .]"
    form = re.compile(rf"[+-]?([1-9]\d{{0,2}}({group}\d{{3}})+|\d*)(\{mark}\d*)?([eEdD].*)?")
    table = str.maketrans({**dict.fromkeys("' ,."), mark: ".", "d": "e", "D": "e"})

    def value(cell: str, line: int) -> float:
        if isinstance(cell, Stored):
            return float(cell)
        if not form.fullmatch(cell):
            style = f"a decimal {_MARK_NAMES[mark]}"
            raise InputError(f"line {line}: {cell[:30]!r} is not a number with {style}")
        return float(cell.translate(table))

    lines = zip(rows, grid, strict=True)
    return np.array([[value(cell, row.line) for cell in cells] for row, cells in lines])
