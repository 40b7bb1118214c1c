"""Find the matrix in a grid of cells, among its title, header, row labels and empty margins.

Only what cannot be data is dropped. Whatever could be either is an error that says how to choose.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.inputs.checks import Array

_NUMBER = re.compile(r"[+-]?(\d+([.,' ]\d+)*\.?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|[-?–—]+|#(N/A|[A-Z/0]+[!?])", re.I)
LOOKALIKES = str.maketrans({"−": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u200b": None})
_WORD = re.compile(r"[\W_]*([^\W\d_]|$)")  # begins with a letter, so it is no damaged number
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average)s?:?", re.I)
_EMPTY = "the cell is empty; write 0 if no light arrives"
_FILL = "write 0 if no light arrives, or delete it"
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Layout:
    """The user's answers to what a file may leave open. None means unanswered."""

    header: bool | None = None
    row_labels: bool | None = None
    decimal: str | None = None


class Row(NamedTuple):
    """The trimmed cells of one line of the file."""

    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    """Whether the cell is a number in some convention."""
    return bool(_NUMBER.fullmatch(cell))


def is_label(cell: str) -> bool:
    """Whether the cell is empty or text, and so can be dropped from a margin."""
    return bool(_WORD.match(cell)) and not MISSING.fullmatch(cell)


def label_count(cells: list[str]) -> int:
    """How many labels lead the row."""
    return next((i for i, cell in enumerate(cells) if not is_label(cell)), len(cells))


def matrix(rows: list[Row], layout: Layout, unsure_marks: str = ",") -> Array:
    """The numbers in `rows`. `unsure_marks` might group thousands, as in 1,234."""
    filled = [row for row in map(_without_trailing, rows) if row.cells]
    lengths, rows = {row.line: len(row.cells) for row in rows}, _body(filled)
    start = min(label_count(row.cells) for row in rows)
    _check_named_blanks(filled, rows, start, lengths[rows[0].line])
    if start and len(rows) > 1 and _SUMMARY.fullmatch(rows[-1].cells[start - 1]):
        raise InputError(f"line {rows[-1].line} is a summary row; delete it or rename it")
    layout = _settled_by_corner(rows, start, layout)
    # Asked to drop a header or labels that are text, and so gone already, keep the data.
    above = filled[: filled.index(rows[0])][-1:]
    named = above and len(above[0].cells) >= max(len(rows[0].cells) - start, 2)
    if layout.header and (not named or _counts_up(rows[0].cells[start:])):
        rows = rows[1:]
    labelled = any(any(row.cells[:start]) for row in rows)
    if layout.row_labels and (not labelled or _counts_up(_column(rows, start))):
        start += 1
    grid = [row.cells[start:] for row in rows]
    _check_cells(rows, grid, start)
    if layout.header is None and _is_index(grid[0], grid[1:]):
        raise InputError(
            f"line {rows[0].line} ({', '.join(grid[0][:3])} ...) may be an index and not gains:"
            " set header = true to drop it, or header = false to keep it"
        )
    if layout.row_labels is None and _is_index([r[0] for r in grid], [r[1:] for r in grid]):
        raise InputError(
            f"column {start + 1} may be an index and not gains:"
            " set row_labels = true to drop it, or row_labels = false to keep it"
        )
    return _values(rows, grid, layout.decimal or _decimal_mark(grid, unsure_marks))


def numbers(rows: list[Row]) -> Array:
    """`rows` as they stand, with decimal points and no margins."""
    grid = [row.cells for row in rows]
    _check_cells(rows, grid, 0)
    return _values(rows, grid, ".")


def _settled_by_corner(rows: list[Row], start: int, layout: Layout) -> Layout:
    """An index row with an empty corner, above labels or an index, leaves no doubt (pandas)."""
    margin, first = max(start, 1), rows[0].cells
    if len(rows) < 2 or any(first[:margin]) or not _counts_up(first[margin:]):
        return layout
    indexed = not start and _counts_up(_column(rows[1:], 0))
    if not indexed and not all(any(row.cells[:start]) for row in rows[1:]):
        return layout
    row_labels = indexed if layout.row_labels is None else layout.row_labels
    return Layout(layout.header is not False, row_labels, layout.decimal)


def _column(rows: list[Row], index: int) -> list[str]:
    return ["".join(row.cells[index : index + 1]) for row in rows]


def _without_trailing(row: Row) -> Row:
    last = max((i for i, cell in enumerate(row.cells) if cell), default=-1)
    return Row(row.line, row.cells[: last + 1])


def _body(rows: list[Row]) -> list[Row]:
    """The rows from the first of data to the last."""
    data = [row for row in rows if all(map(is_number, row.cells[label_count(row.cells) :] or [""]))]
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise InputError("found no table of numbers")
    model = max(data, key=lambda row: len(row.cells) - label_count(row.cells), default=None)

    def is_prose(row: Row) -> bool:
        if all(map(is_label, row.cells)):
            return True
        if model is None:
            return False
        labels, filled = label_count(model.cells), [cell for cell in row.cells if cell]
        if len(filled) == 1 and len(model.cells) > 1:
            return not is_number(filled[0]) and bool(
                re.search(r"[^\W\d_]{2}|\d[-/]\d+[-/]\d", filled[0])
            )
        # A sentence may hold whole numbers, but a row of data has no more words than its labels.
        words = sum(map(is_label, filled))
        if len(row.cells) != len(model.cells):
            return is_label(filled[0]) and words > labels
        whole = not any(is_number(cell) and not cell.isdigit() for cell in filled)
        return is_label(filled[0]) and words > labels + 1 and whole

    kept = [i for i, row in enumerate(rows) if not is_prose(row)]
    return rows[kept[0] : kept[-1] + 1]


def _check_named_blanks(filled: list[Row], body: list[Row], start: int, written: int) -> None:
    """A row or column with a name and no values may be a dark device, so it is no margin."""
    first, width = filled.index(body[0]), max(len(row.cells) for row in body)
    names = filled[first - 1].cells if first else []
    for column, name in enumerate(names if len(names) >= width else []):
        if name and column < written and not any(_column(body, column)):
            raise InputError(f"column {column + 1} ({name[:30]!r}) is empty; {_FILL}")

    def stem(row: Row) -> str:
        return re.sub(r"\d+", "", "".join(row.cells[:start]))

    for row in filled[:first][-1:] + filled[first + len(body) :][:1]:
        if len(row.cells) == start and stem(row) and stem(row) in map(stem, body):
            raise InputError(f"line {row.line} ({row.cells[-1][:30]!r}) is empty; {_FILL}")


def _check_cells(rows: list[Row], grid: list[list[str]], start: int) -> None:
    width = max(map(len, grid), default=0)
    if not width:
        raise InputError("no numbers are left once the header and row labels are dropped")
    limits.check_shape("the table", (len(grid), width))
    widest = next(row for row, cells in zip(rows, grid, strict=True) if len(cells) == width)
    for row, cells in zip(rows, grid, strict=True):
        for column, cell in enumerate(cells, start + 1):
            if not is_number(cell):
                fault = f"{cell[:30]!r} is not a finite number" if cell else _EMPTY
                raise InputError(f"line {row.line}, column {column}: {fault}")
        if len(cells) < width:
            raise InputError(
                f"the table is ragged: line {row.line} has {len(cells)} values and line"
                f" {widest.line} has {width}; write 0 in an empty cell that means no light"
            )


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(n) for n in range(i, i + len(cells))] for i in (0, 1)) and bool(cells)


def _is_index(line: list[str], rest: list[list[str]]) -> bool:
    others = [cell for cells in rest for cell in cells]
    if len(line) < 2 or not others or not _counts_up(line):
        return False
    # A tiny matrix of single digits, such as [1 2; 3 4], is taken at its word.
    return len(line) > (2 if line[0] == "0" else 3) or any(len(cell) > 1 for cell in others)


def _decimal_mark(grid: list[list[str]], unsure_marks: str) -> str:
    cells = [cell for row in grid for cell in row]
    for mark, other in (".,", ",."):
        marked = [cell for cell in cells if mark in cell]
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?")
        if not all(map(grouped.fullmatch, marked)):
            return mark
    for mark in ".,":
        if example := next((cell for cell in cells if mark in cell), None):
            if mark in unsure_marks or any("," in cell for cell in cells):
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
    for row, cells in zip(rows, grid, strict=True):
        if bad := next((cell for cell in cells if not form.fullmatch(cell)), None):
            style = f"a decimal {_MARK_NAMES[mark]}"
            raise InputError(f"line {row.line}: {bad[:30]!r} is not a number with {style}")
    return np.array([[float(cell.translate(table)) for cell in cells] for cells in grid])
