"""Find columns of words, such as names or remarks, to the right of a table's numbers."""

import re
from collections import Counter
from itertools import zip_longest

from jtod.files.reading import cells, link_numbers
from jtod.files.reading.cells import Row, is_label, is_number, stem

_HEADING = re.compile(r"(note|comment|remark|description|status|name|label)s?", re.I)


def split_off(rows: list[Row], delimiter: str) -> tuple[list[Row], dict[int, str]]:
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
    counts = Counter(forms.values())
    form = max(counts, key=lambda form: (form[1] - form[0], -form[0], counts[form]))
    end = form[1]
    data = [row for row in rows if forms.get(row.line) == form]
    headers = [r for r in rows if r.line < data[-1].line and _is_header(r, form, delimiter)]
    above = [row for row in headers if row.line < data[0].line]
    header = max(above or headers, default=Row(0, []))
    noted = [row for row in data if row.line > header.line]
    # Titles such as "3 LEDs" and "Room 5 5 m" have the form of a row with a note. So without a
    # header, either every row has a note, or its label is numbered like that of a row without.
    bare = [row for row in rows if row.line in forms and forms[row.line][1] == len(row.cells)]
    if bare and not header.cells:
        stems = {stem(row.cells[0]) for row in bare} - {""}
        noted = [row for row in noted if stem(row.cells[0]) in stems]
    # Between spaces, a title such as "Lab notes" has the form of a header too.
    if delimiter == " " and bare and not all(_has_gains(row, form) for row in noted):
        return rows, {}
    if not _are_notes(header.cells, noted, form):
        return rows, {}
    # A damaged row loses its note too, or it would pass for a title and be left out.
    damaged = [
        row
        for row in rows
        if row.line > header.line and forms.get(row.line) != form
        if end < len(row.cells) <= max(len(header.cells), end + 1)
        if not is_number(row.cells[end]) and (header.cells or _has_gains(row, form))
    ]
    notes = {row.line: " ".join(filter(None, row.cells[end:])) for row in noted + damaged}
    cut = {header.line, *notes}
    return [Row(row.line, row.cells[:end]) if row.line in cut else row for row in rows], notes


def _form(row: Row, first: int = 0) -> tuple[int, int] | None:
    """Where the first run of numbers begins and ends, from the column `first` on."""
    start = first + cells.label_count(row.cells[first:])
    others = (i for i in range(start, len(row.cells)) if not is_number(row.cells[i]))
    end = next(others, len(row.cells))
    return (start, end) if end > start else None


def _has_gains(row: Row, form: tuple[int, int]) -> bool:
    start, end = form
    return cells.label_count(row.cells) <= start and any(map(cells.is_fraction, row.cells[:end]))


def _is_header(row: Row, form: tuple[int, int], delimiter: str) -> bool:
    """Whether it names every column of numbers, and more. Between spaces, so does any title."""
    start, end = form
    names = row.cells[start:]
    if len(row.cells) <= end or (delimiter == " " and not _HEADING.fullmatch(names[-1])):
        return False
    return all(names) and all(map(is_label, names))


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
