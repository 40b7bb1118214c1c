"""Matrices in text: delimited tables, and what MATLAB displays."""

import csv
import re
from collections.abc import Mapping

import numpy as np

from jtod.errors import InputError
from jtod.files.reading import cells, octave, scripts
from jtod.files.reading.cells import FLOAT, Row, Sheet
from jtod.files.reading.options import Options, note
from jtod.inputs.checks import Array

Lines = list[tuple[int, str]]

_DELIMITERS = ("\t", ";", ",", "|", " ")
# MATLAB prints a common factor above a matrix of small numbers, and wraps a wide one.
_COMMON_FACTOR = re.compile(rf"\s*(\w+\s*=\s*)?({FLOAT})\s*\*\s*")
_COLUMNS = re.compile(r"\s*Columns? (\d{1,9})(?: (?:through|to|and) (\d{1,9}))?:?\s*")
_UNIT = re.compile(r"(?<=\d)(nm|%)$")  # which some spectrometers write in every cell
_NUMBERED_ROW = re.compile(r'\s*#(\d+ | ?\d+[\t,;|])[\s,;|"]*[\d.]')


def matrices(text: str, options: Options) -> Mapping[str, Array | Sheet]:
    """The matrices in `text`, by name. One without a name has the name ""."""
    if not text.isascii():
        text = text.translate(cells.LOOKALIKES)
    cells.check_length(text.count("\n"), "lines")
    if text.startswith("%%MatrixMarket"):
        raise InputError("this is a Matrix Market file; save the full matrix as CSV or .mat")
    if scripts.is_script(text):
        return scripts.matrices(text, options)
    if octave.is_octave(text):
        return octave.matrices(text)
    lines = text.split("\n")
    return {"": _only_numbers(lines, options) or _sheet(list(enumerate(lines, 1)), options)}


def _only_numbers(lines: list[str], options: Options) -> Sheet | None:
    """Read the text with NumPy, which is faster, if no check needs to see its cells."""
    lines = lines if lines[-1] else lines[:-1]
    if not lines or options.for_cells or options.lines or options.columns or not all(lines):
        return None
    delimiter = next((mark for mark in ",\t" if mark in lines[0]), None)
    if len(lines[0].split(delimiter, 3)) < 3:  # one comma may be a decimal mark
        return None
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    if len(values) < len(lines) or not np.isfinite(values).all():
        return None
    may_be_index = any((np.diff(edge) == 1).all() for edge in (values[0], values[:, 0]))
    return None if may_be_index else Sheet([], numbers=values)


def _sheet(lines: Lines, options: Options) -> Sheet:
    lines, comments = _uncommented(lines)
    lines, factor = _without_factor(lines)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.I)):
        delimiter, lines = declared[1], lines[1:]
    else:
        lines = _unwrapped(lines)
        sample = [line for _, line in lines[:50] + lines[50:][-50:]]
        delimiter = max(_DELIMITERS, key=lambda d: _delimiter_score(sample, d, options))
    rows = [Row(i, _split(line, delimiter)) for i, line in lines]
    # A separator at the end of each line is common, but a quoted empty cell was written on purpose.
    if lines and not options.columns and all(x.endswith(f'{delimiter}""') for _, x in lines):
        last = len(rows[-1].cells)
        options.doubt(
            f"column {last} is empty: write 0 if no light arrives, or set columns = [1, {last - 1}]"
        )
    if options.decimal is None:
        _check_commas([line for _, line in lines], delimiter)
    remarks = [Row(i, _split(comment[:100_000], delimiter)) for i, comment in comments]
    return Sheet(rows, remarks, delimiter, factor)


def _uncommented(lines: Lines) -> tuple[Lines, Lines]:
    """The lines that are not blank, and the comments."""
    # Among rows of bare numbers, "#1,2" is a row that was commented out. Elsewhere #1 is a label.
    labelled = not any(re.match(r"\s*[\d.]", line) for _, line in lines)
    kept, comments = [], []
    for i, line in lines:
        mark = None
        if "#" in line or "%" in line:
            data = cells.MISSING.match(line.lstrip()) or (labelled and _NUMBERED_ROW.match(line))
            # In "6 % 2 %" the signs are units.
            mark = None if data else re.match(r"\s*[#%]+", line)
            mark = mark or re.search(r"(?<=\d)[ \t]+(#|%(?![\d\s.,;%]*%\s*$)) ", line)
        if mark:
            comments.append((i, line[mark.end() :]))
            line = line[: mark.start()]
        if line.strip():
            kept.append((i, line))
    return kept, comments


def _without_factor(lines: Lines) -> tuple[Lines, float]:
    factors = {i: m for i, line in lines if "*" in line and (m := _COMMON_FACTOR.fullmatch(line))}
    if not factors:
        return lines, 1.0
    if len(factors) > 1:
        raise InputError(f"line {max(factors)} has a second common factor; give one matrix")
    [(line, match)] = factors.items()
    name, factor = match.groups()
    rest = [(i, name if i == line else text) for i, text in lines if i != line or name]
    if len({i < line for i, text in rest if re.match(r"\s*\d", text)}) > 1:
        raise InputError(f"the common factor on line {line} is among the rows; give one matrix")
    note(f"factor: line {line}: {factor}")
    return rest, float(factor)


def _unwrapped(lines: Lines) -> Lines:
    """The blocks under "Columns 1 through 6", "Column 7" and so on, set side by side."""
    heads = [(k, m) for k, (_, line) in enumerate(lines) if (m := _COLUMNS.fullmatch(line))]
    if len(heads) < 2 and not any(int(head[1]) > 1 for _, head in heads):
        return lines
    first, width = heads[0][0], 0
    height = heads[1][0] - first - 1 if len(heads) > 1 else 0
    joined = [(i, "") for i, _ in lines[first + 1 : first + 1 + height]]
    for number, (k, head) in enumerate(heads):
        block, last = lines[k + 1 : k + 1 + height], int(head[2] or head[1])
        placed = k == first + number * (height + 1) and int(head[1]) == width + 1
        if not placed or [len(line.split()) for _, line in block] != [last - width] * height:
            raise InputError(
                f"line {lines[k][0]} ({head[0].strip()!r}): a part of this display is missing"
            )
        joined = [(i, f"{a} {b}") for (i, a), (_, b) in zip(joined, block, strict=True)]
        width = last
    return lines[:first] + joined + lines[heads[-1][0] + 1 + height :]


def _split(line: str, delimiter: str) -> list[str]:
    cells.check_length(line.count(delimiter), "columns")
    if delimiter == " ":
        line = " ".join(line.split())
        line = re.sub(r"^([\d.,]+) nm\b", r"\1nm", line)  # a wavelength and its unit are one cell
    if not ('"' in line or "'" in line):
        return list(map(str.strip, line.split(delimiter)))
    try:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise InputError(f"this is not a table of numbers ({error})") from None
    # Spreadsheets keep a number as text by writing ="1.5" or '1.5.
    return [re.sub(r"^=\"(.*)\"$|^'([^']*)'?$", r"\1\2", part.strip()) for part in parts]


def _delimiter_score(lines: list[str], delimiter: str, options: Options) -> tuple[int, int, int]:
    """How many lines this delimiter cuts into several numbers, into one, and at all."""
    if delimiter == options.decimal and not any('"' in line for line in lines):
        return -1, 0, 0
    counts = []
    for parts in (_split(line, delimiter)[:100] for line in lines):
        filled = [_UNIT.sub("", part) for part in parts if part]
        values = filled[cells.label_count(filled) :]
        clean = all(cells.is_number(v) or cells.MISSING.fullmatch(v) for v in values)
        counts.append((len(values) if clean else 0, len(parts) > 1))
    several = sum(count > 1 for count, _ in counts)
    return several, sum(count > 0 for count, _ in counts), sum(cut for _, cut in counts)


def _check_commas(lines: list[str], delimiter: str) -> None:
    """Refuse commas that could as well be decimal marks as separators."""
    data = [line.strip() for line in lines if re.match(r"\s*\d", line)]
    pair = r"\d+,\d+([eE][+-]?\d+)?"
    one_row = len(data) == 1 and delimiter == ";" and re.fullmatch(r"([1-9],\d;)+\d,\d;?", data[0])
    paired = delimiter == "," and all(re.fullmatch(rf"\d+|{pair}", line) for line in data)
    looks_decimal = any(re.search(r",0\d|[eE]", line) for line in data)
    indexed = len(data) > 2 and cells.counts_up([line.partition(",")[0] for line in data])
    above = [line for line in lines if not re.match(r"\s*\d", line)][-1:]
    has_two_names = any(re.fullmatch(r"[^,]+,[^,\s][^,]*", line) for line in above)
    may_be_decimals = looks_decimal or all(line.startswith("0,") for line in data)
    if data and (one_row or (paired and may_be_decimals and not indexed and not has_two_names)):
        raise InputError(
            f"the commas in {data[0][:30]!r} may be decimal marks or separators:"
            " set decimal = ',' or decimal = '.', or put a MATLAB matrix in [ ]"
        )
