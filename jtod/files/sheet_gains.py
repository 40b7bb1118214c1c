"""The gains in a sheet: its table of numbers, if each row and column is one of gains."""

import re

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files import margins, numbering, sheets, strays
from jtod.files.cells import Options, Sheet, column, stem
from jtod.files.sheets import Table
from jtod.files.strays import counts_up
from jtod.inputs.checks import Array


def matrix(sheet: Sheet, options: Options) -> Array:
    """The gains in a sheet."""
    found = sheets.table(sheet, options)
    links = _links(found)
    if links is None:
        limits.check_shape("the table", found.values.shape)
        _check_rows(found)
        _check_columns(found)
        _check_direction(found)
    sheets.check_captions(sheet, found)
    sheets.report(sheet, found)
    return (found.values if links is None else links) * sheet.factor


def _links(found: Table) -> Array | None:
    """The matrix of a table with a line for each link: its LED, its detector and its gain."""
    names = found.header.cells if found.header else []
    ends = [
        [
            i
            for i, name in enumerate(names[-3:-1])
            if re.fullmatch(rf"(?i){end}[ _]?(id|index)?", name)
        ]
        for end in (strays.DETECTOR, strays.LED)
    ]
    if any(names[:-3]) or not all(ends) or found.options.row_labels is False:
        return None
    gains: dict[tuple[int, int], float] = {}
    for row, gain in zip(found.rows, found.values[:, -1], strict=True):
        pair = [re.fullmatch(r"\D*(\d{1,9})(\.0*)?", row.cells[end[0] - 3]) for end in ends]
        link = pair[0] and pair[1] and (int(pair[0][1]), int(pair[1][1]))
        if not link or link in gains:
            raise InputError(
                f"line {row.line} must give the numbers of a new LED and detector pair"
            )
        gains[link] = gain
    if found.options.transpose:
        raise InputError("transpose cannot apply: each line names its LED and its detector")
    detectors, leds = numbering.complete(gains, lambda *_: "no line gives its gain")
    return np.array([[gains[detector, led] for led in leds] for detector in detectors])


def _check_rows(found: Table) -> None:
    rows, options = found.rows, found.options
    if options.lines:
        return
    doubtful = strays.named(found.labels, found.values, lead=10)
    if doubtful and (doubtful != [0] or options.header is not False):
        kept = [row.line for i, row in enumerate(rows) if i not in doubtful]
        label = found.labels[doubtful[0]]
        fault = "is a summary row" if strays.SUMMARY.fullmatch(label) else "may not be gains"
        raise InputError(
            f"line {rows[doubtful[0]].line} ({label[:30]!r}) {fault}: set lines ="
            f" [{kept[0]}, {kept[-1]}], or whichever lines hold the gains"
        )
    written = [row.cells[found.start :] for row in rows[:5]]
    first = found.values[0].tolist()
    rising = first == sorted(set(first)) or first[0] == len(rows) - 1
    rising = rising and (len(first) > 1 or not found.header)
    if options.header is None and rising and strays.leading(found.values, written):
        raise InputError(
            f"line {rows[0].line} ({', '.join(written[0][:3])} ...) may be an index and not gains:"
            " set header = true to drop it, or header = false to keep it"
        )


def _check_columns(found: Table) -> None:
    rows, start, names, options = found.rows, found.start, found.names, found.options
    width = found.values.shape[1]
    if options.columns or options.row_labels is False:
        return
    for index in range(start if options.row_labels is None else 0):
        name = found.header.cells[index] if found.header else ""
        dark = all(map(margins.NO_VALUE.fullmatch, column(rows, index)))
        if dark or (stem(name) and stem(name) in map(stem, names)):
            raise InputError(
                f"column {index + 1} has words where gains may belong: write 0 where no light"
                " arrives, or set row_labels = true to drop it"
            )
    doubtful = strays.named(names, found.values.T, lead=1)
    if options.row_labels is None and not doubtful:
        if start > 1 and width == 1 and strays.is_grid(*(column(rows, start - i) for i in (1, 2))):
            raise InputError(
                f"columns {start - 1} and {start} seem to list links: head the columns"
                " led, detector and gain, or set row_labels = true if they are labels"
            )
        written = [column(rows, start + i) for i in range(min(width, 5))]
        member = len(names) > 1 and stem(names[0]) and stem(names[0]) == stem(names[-1])
        if len(rows) > 1 and (not member or counts_up(written[0])):
            doubtful = list(range(strays.leading(found.values.T, written)))
        if not doubtful and len(names) > 2 and not names[0] and all(names[1:]):
            doubtful = [0]
    if doubtful:
        kept = [start + i + 1 for i in range(width) if i not in doubtful]
        name = f" ({names[doubtful[0]][:30]!r})" if names and names[doubtful[0]] else ""
        simple = doubtful == [0] and not found.labels
        drop = "row_labels = true" if simple else f"columns = [{kept[0]}, {kept[-1]}]"
        keep = "row_labels = false"
        if options.row_labels:
            keep = f"columns = [{start + 1}, {start + width}] in place of row_labels"
        raise InputError(
            f"column {start + doubtful[0] + 1}{name} may be an index, a position or a total and"
            f" not gains: set {drop} to drop it, or {keep} to keep it"
        )


def _check_direction(found: Table) -> None:
    def all_are(kind: str, names: list[str]) -> bool:
        return bool(names) and all(re.fullmatch(f"{kind}#", stem(name)) for name in names)

    turned = all_are(strays.LED, found.labels) and all_are(strays.DETECTOR, found.names)
    if turned and found.options.transpose is None:
        raise InputError(
            f"line {found.rows[0].line} ({found.labels[0]!r}) is an LED, and jtod takes a row per"
            " detector: set transpose = true, or false to take the table as it stands"
        )
