"""Check that a table is one matrix, and that every row and column of it holds gains.

A file is refused where its words and its values agree that something else is there. Where only one
of them suggests it, the numbers are read as they are, with a warning.
"""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from jtod.files.reading import cells
from jtod.files.reading.cells import Sheet, column, counts_up, is_number, stem
from jtod.files.reading.link_numbers import DETECTOR, LED
from jtod.files.reading.table import Table
from jtod.files.reading.units import PHYSICAL_GAIN
from jtod.inputs import doubts
from jtod.inputs.checks import Array

SUMMARY = re.compile(
    r"(grand |sub|row |column )?(total|sum|mean|average|avg)s?([ _](gain|power|of .*|\(.*))?:?",
    re.I,
)
_STATISTICS: dict[str, Any] = {"min": np.min, "max": np.max, "median": np.median, "std": np.std}
_INDEX = re.compile(
    rf"({LED}|{DETECTOR}|row|col|column|link)?[ _]?(id|idx|index|no\.?|nr\.?|number|#)?"
    r"|unnamed: 0",
    re.I,
)
_QUANTITY = re.compile(
    rf"(({LED}|{DETECTOR}|pos)[ _.]?)?([xyz]|(?-i:t)|pos(ition)?|dist(ance)?|height|angle|tilt"
    r"|azimuth|elevation|fov|time(stamp)?|delay|wavelength|freq(uency)?|sinr|snr|noise|std|norm"
    r"|lux|illuminance|reali[sz]ation|trial|run)([ _.]?(pos|[cm]?m|deg|n?s|db))?( ?[(\[].*)?",
    re.I,
)
_NEXT_MATRIX = re.compile(
    r"\W*((new|next) )?(slice|reali[sz]ation|run|trial|snapshot|frame|page|matrix|scenario|case"
    r"|sample|draw|time|t ?=|H\W*\d)(?![a-z])",
    re.I,
)
_SMALLEST_COORDINATE = 0.01  # in metres, other than 0
_COORDINATE_RATIO = 3e3  # no LED or detector is this much stronger than all the others
_LABEL_RATIO = 100  # whole numbers this far above the gains may be seats or wavelengths
_ROUNDING = 1e-3  # relative error of a total of printed numbers


def check(table: Table) -> None:
    """Run every check that the user's options have not answered."""
    options = table.options
    if options.lines is None:
        check_one_block(table)
        _check_text_rows(table)
        _check_vectors(table, by_row=True)
    if options.columns is None and options.row_labels is not False:
        _check_label_columns(table)
        _check_vectors(table, by_row=False)
    for noun, labels in (("rows", table.labels), ("columns", table.names)):
        for message in doubts.about_order(noun, labels):
            options.doubt(message)
    turned = _all_are(LED, table.labels) and _all_are(DETECTOR, table.names)
    if turned and options.transpose is None:
        options.doubt(
            f"line {table.lines[0]} ({table.labels[0]!r}) is an LED, and jtod takes a row per"
            " detector: set transpose = true, or false to take the table as it stands",
            refuse=True,
        )


def check_one_block(table: Table) -> None:
    """Look for gaps, comments or repeated labels that divide the rows into several matrices."""
    lines, labels, sheet = table.lines, table.labels, table.sheet or Sheet([])
    cuts = [i for i in range(1, len(lines)) if lines[i] > lines[i - 1] + 1]
    period = len(set(labels))
    if 1 < period < len(labels) and labels[period:] == labels[:-period] and stem(labels[0]):
        cuts = list(range(period, len(lines), period))
    if not cuts or period == len(lines):
        return
    gaps = set(range(lines[0], lines[-1])) - set(lines)
    comments = [sheet.text(row) for row in sheet.comments if row.line in gaps]
    announced = any(map(_NEXT_MATRIX.match, comments))
    heights = {end - begin for begin, end in pairwise([0, *cuts, len(lines)])}
    equal = len(heights) == 1 and heights != {1}
    if announced or (equal and not re.search(DETECTOR, " ".join(comments), re.I)):
        table.options.doubt(
            f"line {lines[cuts[0]]} may begin another matrix: set lines = [{lines[0]},"
            f" {lines[cuts[0] - 1]}] for the first, or [{lines[0]}, {lines[-1]}] if all are one",
            refuse=announced and equal,
        )


def _check_text_rows(table: Table) -> None:
    """Look for a line that was left out as text, but may be a detector."""
    start, width = table.start, table.values.shape[1]
    stems = {stem(label) for label in table.labels} - {""}
    for row in filter(None, [*table.other_rows, table.header]):
        text = " ".join(filter(None, row.cells))
        label = " ".join(filter(None, row.cells[:start]))
        rest = list(filter(None, row.cells[start:]))
        like_labels = bool(label) and (stem(label) in stems or label in table.labels)
        if like_labels and not rest:
            message = f"line {row.line} ({label[:30]!r}) is empty; write 0 if no light arrives"
            table.options.doubt(f"{message}, or delete it", refuse=True)
        full, below = len(rest) == width, row.line == table.lines[-1] + 1
        repeats = full and width > 1 and len(set(rest)) == 1
        no_values = bool(rest) and all(map(cells.NO_VALUE.fullmatch, rest))
        words = re.split(r"[\s;|]+|,(?! )", text)
        has_gains = len(words) >= width > 1 and any(
            all(map(is_number, end)) and any(map(cells.is_fraction, end))
            for end in (words[-width:], words[:width], words[start:][:width] or [""])
        )
        unclosed = has_gains and text.count("[") != text.count("]")
        dark = [cell == "0" or cells.NO_VALUE.fullmatch(cell) for cell in rest[:width]]
        is_dark_with_note = bool(label) and len(rest) > width and all(dark)
        certain = unclosed or like_labels + repeats + no_values >= 2
        likely = has_gains or (repeats and label) or (full and below and (width > 1 or no_values))
        if certain or ((likely or is_dark_with_note) and not re.search("[:=]", text)):
            table.options.doubt(
                f"line {row.line} ({text[:40]!r}) may belong to the table, but is no row of it:"
                f" write 0 where no light arrives, or set lines = [{table.lines[0]},"
                f" {table.lines[-1]}] to leave it out",
                refuse=certain,
            )


def _check_label_columns(table: Table) -> None:
    """Look for a column that was left out as labels, but may be an LED or the end of a link."""
    if table.options.row_labels or not table.rows:
        return
    labels = [column(table.rows, index) for index in range(table.start)]
    for index, words in enumerate(labels):
        name = table.header.cells[index] if table.header else ""
        is_led = _all_are(LED, [name, *table.names[:1]])
        if is_led or (len(set(words)) == 1 and cells.NO_VALUE.fullmatch(words[0])):
            table.options.doubt(
                f"column {index + 1} has words where gains may belong: write 0 where no light"
                " arrives, or set row_labels = true to drop it",
                refuse=is_led,
            )
    if len(labels) > 1 and len(table.names) == 1 and _are_pairs(*labels[-2:]):
        table.options.doubt(
            f"columns {table.start - 1} and {table.start} seem to list links: head the columns"
            " led, detector and gain, or set row_labels = true if they are labels",
            refuse=any(_all_are(LED, words) for words in labels),
        )


def _check_vectors(table: Table, *, by_row: bool) -> None:
    """Look for rows, or for columns, that hold an index, positions or totals."""
    if by_row:
        noun, places, names, vectors = "line", table.lines, table.labels, table.values
        flag, answer, first = "header", table.options.header, table.rows[:1]
        written = [cell for row in first for cell in row.cells[table.start :]]
    else:
        noun, places, names, vectors = "column", table.columns, table.names, table.values.T
        flag, answer = "row_labels", table.options.row_labels
        written = column(table.rows, table.start)
    found = _by_name(names, vectors)
    if answer is None:
        for index, certain in _by_value(vectors, names, written).items():
            found[index] = certain or found.get(index, False)
    elif not answer:
        found.pop(0, None)
    if not found or len(found) == len(vectors):
        return
    index = max(sorted(found), key=found.__getitem__)
    kept = [place for i, place in enumerate(places) if i not in found]
    drop, keep = (f"{noun}s = [{ends[0]}, {ends[-1]}]" for ends in (kept, places))
    if list(found) == [0] and table.sheet and answer is None and not (by_row and any(table.names)):
        drop = drop if not by_row and any(table.labels) else f"{flag} = true"
        keep = f"{flag} = false"
    name = f" ({names[index][:30]!r})" if names[index] else ""
    table.options.doubt(
        f"{noun} {places[index]}{name} may be an index, a position or a total and not gains:"
        f" set {drop} to drop it, or {keep} to keep it",
        refuse=found[index] and table.sheet is not None,  # an array has no header or labels
    )


def _by_name(names: list[str], vectors: Array) -> dict[int, bool]:
    """The vectors whose names say that they are not gains, and whether that is certain."""
    [(usual, count)] = Counter(filter(None, map(stem, names))).most_common(1) or [("", 0)]
    numbered = np.array([count > 1 and stem(name) == usual for name in names])
    quantities = np.array([bool(_QUANTITY.fullmatch(name)) for name in names])
    found = {}
    for i, (name, vector) in enumerate(zip(names, vectors, strict=True)):
        if numbered[i] or not name or len(names) == 1:
            continue
        if SUMMARY.fullmatch(name):
            others = np.delete(vectors, i, axis=0)
            found[i] = numbered.any() or any(
                _is_total(vector, f, others) for f in (np.sum, np.mean)
            )
        elif quantities[i]:
            largest = vectors[~quantities].max(initial=0)
            found[i] = numbered.any() or np.abs(vector).max() > _COORDINATE_RATIO * largest > 0
        elif _INDEX.fullmatch(name) and _are_whole(vector) and names.count(name) == 1:
            found[i] = bool(numbered.any()) or not _are_whole(vectors)
        elif numbered.any():
            gains = vectors[numbered]
            if _is_total(vector, _STATISTICS.get(name.lower(), np.sum), gains):
                found[i] = len(vector) > 1 and (np.count_nonzero(gains, axis=0) > 1).all()
            elif _are_whole(vector) and vector.max() > gains.max() and not _are_whole(gains):
                found[i] = False
    if len(names) > 2 and not names[0] and all(names[1:]):  # the header has an empty corner
        found[0] = numbered[1:].all() and vectors[0].max() >= 1 > vectors[1:].max()
    return {i: bool(certain) for i, certain in found.items()}


def _by_value(vectors: Array, names: list[str], written: list[str]) -> dict[int, bool]:
    """The vectors whose values are unlike gains. `written` is the text of the first."""
    first, rest = vectors[0], vectors[1:]
    if not rest.size:
        return {}
    if len(first) == 1:  # pandas heads a single column with 0
        return {0: False} if written == ["0"] and len(rest) > 1 and not _are_whole(rest) else {}
    counts = first[0] in (0, 1) and (np.diff(first) == 1).all()
    named_as_gains = bool(stem(names[0])) and stem(names[0]) == stem(names[-1])
    sizes = np.abs(vectors)
    peaks = sizes.max(axis=1)
    large = np.flatnonzero(peaks >= PHYSICAL_GAIN).tolist()
    gains, coordinates = np.delete(sizes, large, axis=0), sizes[large][sizes[large] > 0]
    if large and np.count_nonzero(gains) > 1 and coordinates.min() >= _SMALLEST_COORDINATE:
        leading = large[-1] == len(large) - 1 and not named_as_gains
        in_metres = coordinates.max() > 1 and len(coordinates) > len(large)
        if peaks[large].min() >= _COORDINATE_RATIO * gains.max():
            return dict.fromkeys(large, bool(leading and (counts or in_metres)))
    if named_as_gains:
        return {}
    # A small matrix of single digits, such as [1 2; 3 4], has no index.
    digits = len(first) <= 2 + first[0] and _are_whole(rest) and rest.max() < 10
    if counts_up(written) and not digits:
        return {0: True}
    if _are_whole(first) and not _are_whole(rest):
        if len(rest) > 1 and _are_whole(rest[0]) and _are_pairs(list(first), list(rest[0])):
            return {0: False, 1: False}
        is_size = first.tolist() == [len(rest), 2]
        if (
            counts
            or is_size
            or ((np.diff(first) > 0).all() and first[0] > _LABEL_RATIO * rest.max())
        ):
            return {0: False}
    return {}


def _is_total(vector: Array, statistic: Callable[..., Any], parts: Array) -> bool:
    return bool(vector.any()) and np.allclose(vector, statistic(parts, axis=0), _ROUNDING, 0)


def _all_are(kind: str, names: list[str]) -> bool:
    return all(re.fullmatch(f"{kind}#", stem(name)) for name in names)


def _are_pairs(first: list[Any], second: list[Any]) -> bool:
    """Whether two columns could be the ends of links: each repeats, and no pair does."""
    pairs, sizes = set(zip(first, second, strict=True)), (len(set(first)), len(set(second)))
    return len(pairs) == len(first) > max(3, *sizes) and 2 * len(pairs) > sizes[0] * sizes[1]


def _are_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())
