"""Find columns of words, such as names or remarks, to the right of a table's numbers."""

import re
from itertools import zip_longest

from jtod.files.reading import cells, link_numbers
from jtod.files.reading.cells import Row, is_label, is_number, stem

_HEADING = re.compile(r"(note|comment|remark|description|status|name|label)s?", re.I)


def split_off(rows: list[Row]) -> tuple[list[Row], dict[int, str]]:
    """The rows without such columns, and the words that each line of numbers had in them.

    A column that may be an LED with words in place of its gains stays, so that it is reported.
    """
    # Looking at every cell is slow, and only a row that ends in text can have such a column.
    worded = [row for row in rows if not is_number(row.cells[-1])]
    if not any(_form(row) or _HEADING.fullmatch(row.cells[-1]) for row in worded):
        return rows, {}
    # In a list of links, names such as PD1 can stand between the sample's number and the gain.
    ends = link_numbers.end_columns(next((r.cells for r in worded if not _form(r)), []))
    first = max(ends, default=-1) + 1
    forms = {row.line: form for row in rows if (form := _form(row, first))}
    if not forms:
        return rows, {}
    form = max(forms.values(), key=lambda form: form[1] - form[0])
    start, end = form
    data = [row for row in rows if forms.get(row.line) == form]
    headers = (row for row in rows if row.line < data[-1].line and _is_header(row, form))
    header = max(headers, default=Row(0, []))
    below = [row for row in data if row.line > header.line]
    if not _are_notes(header.cells, below, form):
        return rows, {}
    # With row labels, a title such as "Room, 5, 5, m" has the form of a row with a note.
    if start and not header.cells and not all(row.cells[end:] for row in data):
        below = [row for row in below if stem(row.cells[0]) or not row.cells[end:]]
    notes = {row.line: " ".join(filter(None, row.cells[end:])) for row in below}
    cut = {header.line, *notes}
    return [Row(row.line, row.cells[:end]) if row.line in cut else row for row in rows], notes


def _form(row: Row, first: int = 0) -> tuple[int, int] | None:
    """Where the first run of numbers begins and ends, from the column `first` on."""
    start = first + cells.label_count(row.cells[first:])
    others = (i for i in range(start, len(row.cells)) if not is_number(row.cells[i]))
    end = next(others, len(row.cells))
    return (start, end) if end > start else None


def _is_header(row: Row, form: tuple[int, int]) -> bool:
    """Whether it names every column of numbers, and one more."""
    names = row.cells[form[0] :]
    return len(row.cells) > form[1] and all(names) and all(map(is_label, names))


def _are_notes(names: list[str], rows: list[Row], form: tuple[int, int]) -> bool:
    start, end = form
    stems = {stem(name) for name in names[start:end]} - {""}
    columns = list(zip_longest(names[end:], *(row.cells[end:] for row in rows), fillvalue=""))
    for name, *entries in columns:
        words = [cell for cell in entries if cell and not cells.MISSING.fullmatch(cell)]
        if _HEADING.fullmatch(name):
            continue
        if stem(name) in stems or not all(map(is_label, words)):
            return False
        if all(map(cells.NO_VALUE.fullmatch, words)):
            return False
    return bool(columns)
