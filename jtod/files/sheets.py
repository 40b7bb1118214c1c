"""Find the numbers in a grid of cells, among its title, header and row labels.

Only what is recognised as none of the data is dropped. Whatever could be either is an error that
gives the place and says how to choose.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

from jtod.errors import InputError
from jtod.files import captions, cells, margins, strays
from jtod.files.cells import Options, Row, Sheet, column, is_label, is_number, note, stem
from jtod.files.strays import counts_up
from jtod.inputs.checks import Array


class Table(NamedTuple):
    """The numbers of a sheet, which lie in `rows` from column `start` on, and their margins."""

    values: Array
    rows: list[Row]
    start: int
    header: Row | None  # with a cell for each column, those of the labels too
    prose: list[Row]
    options: Options  # with what the sheet itself has settled

    @property
    def names(self) -> list[str]:
        """The name of each column of numbers, if there is a header."""
        return self.header.cells[self.start :] if self.header else []

    @property
    def labels(self) -> list[str]:
        """The name of each row, if any has one."""
        labels = [" ".join(filter(None, row.cells[: self.start])) for row in self.rows]
        return labels if any(labels) else []


def table(sheet: Sheet, options: Options) -> Table:
    """All the numbers in a sheet, whatever they stand for."""
    whole = {row.line: row for row in sheet.rows}
    filled = [row for row in (_cut(row, options.columns) for row in sheet.rows) if row.cells]
    chosen = [row for row in filled if options.lines is None or row.line in options.lines]
    _check_computed(chosen)
    rows = margins.body(chosen)
    start = min(cells.label_count(row.cells) for row in rows)
    above = [row for row in filled if row.line < rows[0].line]
    if options.columns is None and above:
        written = len(whole[rows[0].line].cells)
        margins.check_named_blanks(above[-1].cells, rows, written)
    for row in chosen if options.lines is None else []:
        if not rows[0].line <= row.line <= rows[-1].line:
            margins.check_prose(sheet, row, rows, start)
    options = _settled_by_corner(rows, start, options)
    # Asked to drop a header or labels that are text, and so gone already, keep the data.
    named = above and len(above[-1].cells) >= max(len(rows[0].cells) - start, 2)
    if options.header and (not named or counts_up(rows[0].cells[start:])):
        above, rows = [*above, rows[0]], rows[1:]
    comments = [_cut(row, options.columns) for row in sheet.comments]
    header = _header(above, comments, rows, start) if rows else None
    if options.row_labels is None and _unnamed_index(header, rows, start):
        options = dataclasses.replace(options, row_labels=True)
    labelled = any(any(row.cells[:start]) for row in rows)
    if options.row_labels and (not labelled or counts_up(column(rows, start))):
        start += 1
    unsure = ".," if sheet.delimiter == ";" else ","
    values = cells.numbers(rows, start, options.decimal, unsure)
    if options.columns and (end := start + values.shape[1]) < options.columns[-1]:
        raise InputError(f"column {end + 1} is empty; write 0 if no light arrives")
    used = {row.line for row in [*rows, *filter(None, [header])]}
    prose = [row for row in sheet.rows if row.line not in used and any(row.cells)]
    found = Table(values, rows, start, header, prose, options)
    if options.lines is None:
        margins.check_single(sheet, rows, found.labels)
    return found


def check_captions(sheet: Sheet, found: Table) -> None:
    """Refuse a scale or a unit in any text around the numbers."""
    check = partial(captions.check, options=found.options, scaled=sheet.factor != 1)
    header = found.header or Row(0, [])
    for row in [*found.prose, *sheet.comments]:
        data = is_number("".join(row.cells[-1:])) and sum(map(is_number, row.cells)) > 1
        if row.line != header.line and not (
            data and (found.options.lines or is_number(row.cells[0]))
        ):
            check(sheet.text(row), f"line {row.line}")
    if sheet.delimiter == " ":  # its names may be the words of a title
        header = Row(header.line, [sheet.text(header)])
    labels = [Row(row.line, row.cells[: found.start]) for row in found.rows]
    for row in [header, *labels]:
        for cell in row.cells:
            if not is_number(cell) and not strays.is_quantity(cell):
                check(cell, f"line {row.line}")


def _cut(row: Row, columns: range | None) -> Row:
    """The row without trailing empty cells, and with those outside `columns` emptied."""
    kept = row.cells
    if columns:
        kept = [cell if i in columns else "" for i, cell in enumerate(kept[: columns[-1]], 1)]
    return Row(row.line, kept[: next((i for i in range(len(kept), 0, -1) if kept[i - 1]), 0)])


def _check_computed(rows: list[Row]) -> None:
    for row in rows:
        if cells.Uncomputed in (kinds := list(map(type, row.cells))):
            raise InputError(
                f"row {row.line}, column {kinds.index(cells.Uncomputed) + 1} has a formula with no"
                " saved result; recalculate the file in Excel and save it"
            )


def _settled_by_corner(rows: list[Row], start: int, options: Options) -> Options:
    """An index row with an empty corner, above labels or an index, leaves no doubt (pandas)."""
    margin, first = max(start, 1), rows[0].cells
    if len(rows) < 2 or any(first[:margin]) or not counts_up(first[margin:]):
        return options
    indexed = not start and counts_up(column(rows[1:], 0))
    if not indexed and not all(any(row.cells[:start]) for row in rows[1:]):
        return options
    row_labels = indexed if options.row_labels is None else options.row_labels
    return dataclasses.replace(options, header=options.header is not False, row_labels=row_labels)


def _header(above: list[Row], comments: list[Row], rows: list[Row], start: int) -> Row | None:
    """The line above the numbers that names each column. NumPy writes it as a comment."""
    width = len(rows[0].cells)
    remarks = [
        r for r in comments if r.line < rows[0].line and all(map(is_label, r.cells or ["0"]))
    ]
    for line, names in above[-1:] + remarks[-1:]:
        series = len(names) > 1 and len(set(map(stem, names))) == 1 and stem(names[0])
        worded = [is_label(name) for name in names[1:]]
        if any(worded) != all(worded) or not (is_label(names[0]) or is_number(names[0])):
            continue  # a title that happens to have as many words
        # R and pandas leave out the corner.
        if len(names) in (width, width - start) or (series and len(names) == width - 1):
            return Row(line, [""] * (width - len(names)) + names)
    return None


def _unnamed_index(header: Row | None, rows: list[Row], start: int) -> bool:
    """Whether a column of distinct whole numbers is the only one that the header does not name."""
    if header is None or any(header.cells[: start + 1]) or not all(header.cells[start + 1 :]):
        return False
    first, width = column(rows, start), len(header.cells) - start
    fractions = any(not cell.isdigit() for row in rows for cell in row.cells[start + 1 :])
    distinct = len(set(first)) == len(first) and all(map(str.isdigit, first))
    return width > 1 and distinct and fractions and (counts_up(first) or max(map(float, first)) > 1)


def report(sheet: Sheet, found: Table) -> None:
    """Say what was taken as what."""
    rows, (height, width) = found.rows, found.values.shape
    for row in found.prose:
        kind = "title" if row.line < rows[0].line else "footer"
        left_out = found.options.lines and row.line not in found.options.lines
        if not left_out:
            note(f"{kind}: line {row.line}: {sheet.text(row)[:70]}")
    if found.header:
        note(f"header: line {found.header.line}: {sheet.text(found.header)[:70]}")
    if found.labels:
        note(f"row labels: {', '.join(found.labels)[:70]}")
    inside = range(rows[0].line, rows[-1].line)
    for row in sheet.comments:
        if row.line in inside or is_number("".join(row.cells[-1:])):
            note(f"comment: line {row.line}: {sheet.text(row)[:70]}")
    for row in sheet.rows:
        if row.line in inside and not any(row.cells):
            note(f"line {row.line} is empty and taken as no detector; write 0s if it is a dark one")
    end = found.start + width
    note(f"numbers: lines {rows[0].line} to {rows[-1].line}, columns {end - width + 1} to {end}")
    lengths = {row.line: len(row.cells) for row in sheet.rows}
    if not found.options.columns and sum(lengths[row.line] > end for row in rows) == height:
        note(f"column {end + 1} is empty and taken as no LED; write 0 in it if it is a dark one")
