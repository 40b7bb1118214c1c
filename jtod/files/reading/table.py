"""Find the table of numbers in a sheet or an array, with its header, row labels and other text."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest

import numpy as np

from jtod.errors import InputError
from jtod.files.reading import cells, link_numbers, notes
from jtod.files.reading.cells import Row, Sheet, column, counts_up, is_label, is_number, stem
from jtod.files.reading.options import Options, note
from jtod.inputs.checks import Array

_UNIT = re.compile(r"[(\[].*[)\]]|[nµμu]?[ms]|counts|a\.u\.|dBm?|%|[mµμu]?W/.*")


@dataclass(frozen=True)
class Table:
    """A matrix of numbers, where it stands in its file, and the text around it."""

    values: Array
    lines: list[int]  # the line of each row, from 1
    start: int  # how many columns of the file are left of the numbers
    options: Options  # including those that the layout has settled
    sheet: Sheet | None = None  # None for an array
    rows: list[Row] = field(default_factory=list)
    header: Row | None = None  # has a cell for every column, including those of the labels
    other_rows: list[Row] = field(default_factory=list)  # titles, settings and footers
    notes: list[str] = field(default_factory=list)  # each row's words to the right of the numbers

    @property
    def names(self) -> list[str]:
        """The name of each column of numbers, or "" where there is none."""
        return self.header.cells[self.start :] if self.header else [""] * self.values.shape[1]

    @property
    def labels(self) -> list[str]:
        """The name of each row, or "" where there is none. Names may also follow the numbers."""
        labels = [" ".join(filter(None, row.cells[: self.start])) for row in self.rows]
        if not any(labels) and all(self.notes) and len(set(self.notes)) == len(self.rows):
            labels = self.notes
        return labels or [""] * len(self.values)

    @property
    def columns(self) -> list[int]:
        """The place of each column of numbers in the file, from 1."""
        return list(range(self.start + 1, self.start + 1 + self.values.shape[1]))

    def captions(self) -> list[tuple[int, str]]:
        """The line and the text of each title, setting, footer and comment."""
        if self.sheet is None:
            return []
        rows = [*self.other_rows, *self.sheet.comments]
        if self.header:
            rows = [row for row in rows if row.line != self.header.line]
            if self.sheet.delimiter == " ":  # the words of a title can pass for a header
                rows.append(self.header)
        worded = (row for row in rows if sum(map(is_number, row.cells[-2:])) < 2)
        return [(row.line, self.sheet.text(row)) for row in worded]

    def texts(self) -> list[tuple[str, str]]:
        """The place and the words of each caption, column name, row label and note."""
        texts = self.captions()
        if self.header and self.sheet and self.sheet.delimiter != " ":
            texts += [(self.header.line, name) for name in self.header.cells]
        texts += zip(self.lines, self.labels, strict=True)
        if self.notes != self.labels:  # a unit after every row is listed once
            texts += {text: (self.lines[i], text) for i, text in enumerate(self.notes)}.values()
        worded = [(line, words) for line, words in texts if words and not is_number(words)]
        return [(f"line {line}", words) for line, words in worded]

    def possible_samples(self) -> list[tuple[int, str]]:
        """The line and first cell of rows next to the numbers that end in a number as they do."""
        found = []
        for row in filter(None, [] if self.options.lines else [*self.other_rows, self.header]):
            line, written = _cut(row, self.options.columns)
            adjoins = line in (self.lines[0] - 1, self.lines[-1] + 1)
            fits = len(written) == len(self.rows[0].cells) > 1 and cells.is_fraction(written[-1])
            if adjoins and fits and not re.search(r"[:=(\[]", written[0]):
                found.append((line, written[0]))
        return found

    def report(self) -> None:
        """Log which lines and columns were taken as what."""
        first, last, end = self.lines[0], self.lines[-1], self.columns[-1]
        sheet = self.sheet or Sheet([])
        for row in self.other_rows:
            if self.options.lines is None or row.line in self.options.lines:
                kind = "title" if row.line < first else "footer"
                note(f"{kind}: line {row.line}: {sheet.text(row)[:70]}")
        if self.header:
            note(f"header: line {self.header.line}: {sheet.text(self.header)[:70]}")
        if any(self.labels):
            note(f"row labels: {', '.join(self.labels)[:70]}")
        for row in sheet.comments:
            if first <= row.line < last or is_number("".join(row.cells[-1:])):
                note(f"comment: line {row.line}: {sheet.text(row)[:70]}")
        for row in sheet.rows:
            if first <= row.line < last and not any(row.cells):
                note(f"line {row.line} is empty and is left out; write 0s if it means no light")
        note(f"numbers: lines {first} to {last}, columns {self.start + 1} to {end}")
        longer = {row.line for row in sheet.rows if len(row.cells) > end}
        if any(self.notes):
            note(f"notes: the words after column {end} are left out")
        elif not self.options.columns and longer.issuperset(self.lines):
            note(f"column {end + 1} is empty and is left out; write 0s if it means no light")


def read_table(source: Sheet | np.ndarray, options: Options, *, series: bool = False) -> Table:
    """The numbers in a sheet or a 2-D array, within `options.lines` and `options.columns`.

    A `series` is a spectrum or an impulse response. Instruments and simulators write settings of
    any form around those, so only the rows of the commonest form are data.
    """
    if not isinstance(source, Sheet):
        return _from_array(source, options)
    if source.numbers is not None:
        return replace(_from_array(source.numbers, options), sheet=source)
    filled = [row for row in (_cut(row, options.columns) for row in source.rows) if row.cells]
    chosen = [row for row in filled if options.lines is None or row.line in options.lines]
    cells.check_computed(chosen)
    if not any(is_number(cell) for row in chosen for cell in row.cells):
        raise InputError("found no table of numbers; write 0 where no light arrives")
    remarks: dict[int, str] = {}
    if not series and options.columns is None:
        chosen, remarks = notes.split_off(chosen, source.delimiter)
        filled = [Row(*row) for row in (dict(filled) | dict(chosen)).items()]
    rows = _series_rows(chosen) if series else _matrix_rows(chosen)
    start = min(cells.label_count(row.cells) for row in rows)
    above = [row for row in filled if row.line < rows[0].line]
    if above and not series:
        start = _after_named_ends(above[-1].cells, rows, start)
    if above and options.columns is None:
        written = replace(source, rows=filled) if remarks else source
        _check_named_columns(above[-1].cells, rows, written)

    # A header or labels of text are gone already. The options must not drop data as well.
    options = _with_pandas_index(rows, start, options)
    has_header = above and len(above[-1].cells) >= max(len(rows[0].cells) - start, 2)
    if options.header and (not has_header or counts_up(rows[0].cells[start:])):
        above, rows = [*above, rows[0]], rows[1:]
    comments = [_cut(row, options.columns) for row in source.comments]
    header = _header(above, comments, rows, start, source.delimiter) if rows else None
    if options.row_labels is None and not series and _has_unnamed_index(header, rows, start):
        options = replace(options, row_labels=True)
    has_labels = any(any(row.cells[:start]) for row in rows)
    if options.row_labels and (not has_labels or counts_up(column(rows, start))):
        start += 1

    grouping_marks = ".," if source.delimiter == ";" else ","
    values = cells.numbers(rows, start, options.decimal, grouping_marks) * source.factor
    if options.columns and (end := start + values.shape[1]) < options.columns[-1]:
        raise InputError(f"column {end + 1} is empty; write 0 if no light arrives")
    lines = [row.line for row in rows]
    used = {*lines, header.line if header else 0}
    others = [row for row in source.rows if row.line not in used and any(row.cells)]
    words = [remarks.get(line, "") for line in lines]
    return Table(values, lines, start, options, source, rows, header, others, words)


def _from_array(array: np.ndarray, options: Options) -> Table:
    lines = options.lines or range(1, array.shape[0] + 1)
    columns = options.columns or range(1, array.shape[1] + 1)
    if not array.size or lines[-1] > array.shape[0] or columns[-1] > array.shape[1]:
        raise InputError(f"the array, of shape {array.shape}, lacks the lines or columns to read")
    values = array[lines[0] - 1 : lines[-1], columns[0] - 1 : columns[-1]]
    return Table(np.asarray(values, float), list(lines), columns[0] - 1, options)


def _cut(row: Row, columns: range | None) -> Row:
    """The row without trailing empty cells, and with the cells outside `columns` emptied."""
    kept = row.cells
    if columns:
        kept = [cell if i in columns else "" for i, cell in enumerate(kept[: columns[-1]], 1)]
    end = next((i for i in range(len(kept), 0, -1) if kept[i - 1]), 0)
    return Row(row.line, kept[:end])


def _form(row: Row) -> tuple[int, int]:
    """How many labels begin the row, and how many cells follow them."""
    labels = cells.label_count(row.cells)
    return labels, len(row.cells) - labels


def _is_data(row: Row) -> bool:
    return all(map(is_number, row.cells[cells.label_count(row.cells) :] or [""]))


def _series_rows(rows: list[Row]) -> list[Row]:
    """The rows from the first to the last of the commonest form, and like rows next to them."""
    forms = list(map(_form, rows))
    counts = Counter(form for row, form in zip(rows, forms, strict=True) if _is_data(row))

    def rank(form: tuple[int, int]) -> tuple[bool, int]:
        is_setting = form[0] > 0 and form[1] == 1  # a name and one value
        return not is_setting, counts[form] * form[1]

    usual = max(counts, key=rank, default=max(forms, key=lambda form: form[1]))
    # A damaged first or last row stays in its block, so that it is reported and not dropped.
    blocks = [list(block) for _, block in groupby(range(len(rows)), lambda i: forms[i][0])]
    blocks = [block for block in blocks if any(forms[i] == usual for i in block)]
    rows = rows[blocks[0][0] : blocks[-1][-1] + 1]

    def is_sample(row: Row) -> bool:
        rest = row.cells[usual[0] :]
        numbers = [cell for cell in rest if is_number(cell) or cells.MISSING.fullmatch(cell)]
        wordless = len(rest) == usual[1] and not any(map(is_label, rest))
        return bool(numbers) and (wordless or any(map(cells.is_fraction, numbers)))

    first = next((i for i, row in enumerate(rows) if is_sample(row)), 0)
    ends = (i for i in reversed(range(len(rows))) if is_sample(rows[i]) or _is_data(rows[i]))
    return rows[first : next(ends, len(rows)) + 1]


def _matrix_rows(rows: list[Row]) -> list[Row]:
    """The rows from the first to the last that is not text."""
    widest = next(filter(_is_data, sorted(rows, key=lambda row: -_form(row)[1])), None)
    first = next(i for i, row in enumerate(rows) if not _is_text(row, widest))
    last = next(i for i in reversed(range(len(rows))) if not _is_text(rows[i], widest))
    # Settings such as "Rays,1000" are no data if a header stands between them and the table.
    for i in range(first, last):
        labels, count = _form(rows[i])
        if count == 0 and widest and labels >= len(widest.cells) > 1:
            first = i + 1
        if not labels or (widest and (labels, count) == _form(widest)):
            break
    return rows[first : last + 1]


def _is_text(row: Row, widest: Row | None) -> bool:
    if all(map(is_label, row.cells)):
        return True
    if widest is None:
        return False
    labels, filled = cells.label_count(widest.cells), list(filter(None, row.cells))
    if len(filled) == 1 and len(widest.cells) > 1:
        words_or_date = re.search(r"[^\W\d_]{2}|\d[-/]\d+[-/]\d", filled[0])
        return bool(words_or_date)
    has_values = any(is_number(cell) or cells.MISSING.fullmatch(cell) for cell in filled)
    if not labels and not has_values and is_label(filled[0]):
        return True
    # A sentence may hold whole numbers, but a row of data has no more words than its labels.
    words = sum(map(is_label, filled))
    if len(row.cells) != len(widest.cells):
        return is_label(filled[0]) and words > labels
    return is_label(filled[0]) and words > labels + 1 and not any(map(cells.is_fraction, filled))


def _check_named_columns(names: list[str], rows: list[Row], sheet: Sheet) -> None:
    """Refuse a column that has a name and no values, since it may be an LED that gave no light."""
    width = max(len(row.cells) for row in rows)
    written = next(len(row.cells) for row in sheet.rows if row.line == rows[0].line)
    stems = {stem(name) for name in names[:width]} - {""}
    too_many = sum(stem(name) in stems for name in names) > width > 1
    for index, name in enumerate(names if len(names) >= width else []):
        expected = index < written or (too_many and stem(name) in stems)
        if name and expected and not any(column(rows, index)):
            raise InputError(
                f"column {index + 1} ({name[:30]!r}) is empty; write 0 if no light arrives,"
                " or delete it"
            )


def _after_named_ends(names: list[str], rows: list[Row], start: int) -> int:
    """The first column of numbers, allowing for a list of links such as "1, PD1, LED1, 6e-6"."""
    if not link_numbers.end_columns(names):
        return start
    worded = [i for i in range(len(names) - 1) if all(map(_is_word, column(rows, i)))]
    return max(start, max(worded, default=-1) + 1)


def _is_word(cell: str) -> bool:
    return bool(cell) and is_label(cell)


def _with_pandas_index(rows: list[Row], start: int, options: Options) -> Options:
    """Take ",0,1,2" as a header if labels or an index stand under its empty corner."""
    corner, first = max(start, 1), rows[0].cells
    if len(rows) < 2 or any(first[:corner]) or not counts_up(first[corner:]):
        return options
    indexed = not start and counts_up(column(rows[1:], 0))
    if not indexed and not all(any(row.cells[:start]) for row in rows[1:]):
        return options
    row_labels = indexed if options.row_labels is None else options.row_labels
    return replace(options, header=options.header is not False, row_labels=row_labels)


def _header(
    above: list[Row], comments: list[Row], rows: list[Row], start: int, delimiter: str
) -> Row | None:
    """The line above the numbers that names each column. NumPy writes it as a comment."""
    width = len(rows[0].cells)
    comments = [row for row in comments if row.line < rows[0].line and row.cells]
    for candidates in (above, [row for row in comments if all(map(is_label, row.cells))]):
        if not candidates:
            continue
        line, names = candidates[-1]
        if len(candidates) > 1 and all(map(_UNIT.fullmatch, filter(None, names))):
            line, upper = candidates[-2]  # the names, above a line of their units
            pairs = zip_longest(upper, [unit.strip("()[]") for unit in names], fillvalue="")
            names = [f"{name} ({unit})" if unit else name for name, unit in pairs][:width]
        elif delimiter == " " and len(names) > width:
            names = re.split(r" (?![(\[])", " ".join(names))  # "time (ns)" is one name
        alike = any(all(map(kind, names[1:])) for kind in (_is_name, is_number))
        if not alike or not (is_label(names[0]) or is_number(names[0])):
            continue  # a title that happens to have as many words
        # R and pandas leave out the corner.
        numbered = len(names) > 1 and len(set(map(stem, names))) == 1 and stem(names[0])
        if len(names) in (width, width - start) or (numbered and len(names) == width - 1):
            return Row(line, [""] * (width - len(names)) + names)
    return None


def _is_name(cell: str) -> bool:
    return is_label(cell) or bool(re.fullmatch(r"\d+ ?(nm|K)", cell))


def _has_unnamed_index(header: Row | None, rows: list[Row], start: int) -> bool:
    """Whether a column of distinct whole numbers is the only one that the header does not name."""
    if header is None or any(header.cells[: start + 1]) or not all(header.cells[start + 1 :]):
        return False
    first = column(rows, start)
    fractions = any(not cell.isdigit() for row in rows for cell in row.cells[start + 1 :])
    distinct = len(set(first)) == len(first) and all(map(str.isdecimal, first))
    return distinct and fractions and (counts_up(first) or max(map(float, first)) > 1)
