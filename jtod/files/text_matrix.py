"""Matrices in text: delimited tables, and MATLAB or Python literals. Nothing is evaluated."""

import csv
import math
import re

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files import cells
from jtod.files.cells import Layout, Row
from jtod.inputs.checks import Array

_DELIMITERS = ("\t", ";", ",", "|", " ")
_FLOAT = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_LITERAL_START = re.compile(rf"\s*(\w+\s*=\s*)?({_FLOAT}\s*\*\s*)?\[[\s\[]*[-+.\d]")
_LITERAL = re.compile(
    rf"(?:(?P<name>\w+)\s*=\s*)?(?:(?P<before>{_FLOAT})\s*\*\s*)?"
    r"\[(?P<body>(?:[^\[\]]|\[[^\[\]]*\])*+)\](?P<turn>\.?')?"
    rf"(?:[ \t]*\*\s*(?P<after>{_FLOAT}))?[ \t]*(?:[;\n]\s*|\Z)"
)
# MATLAB prints a common factor above a matrix of small numbers.
_COMMON_FACTOR = re.compile(rf"^[ \t]*({_FLOAT})[ \t]*\*[ \t]*$", re.M)


def is_literal(text: str) -> bool:
    """Whether the text is a matrix in brackets."""
    return bool(_LITERAL_START.match(_code(text)[:1000]))


def matrices(text: str, layout: Layout) -> dict[str, Array]:
    """The matrices in `text`, by name. One without a name has the name ""."""
    text = text.translate(cells.LOOKALIKES)
    if is_literal(text):
        return _literals(_code(text).strip())
    if len(re.findall(r"^# name:", text, re.M)) > 1:
        raise InputError("this Octave text file holds several variables; save it with -v7")
    factors = _COMMON_FACTOR.findall(text)
    if len(factors) > 1:
        raise InputError("found several common factors; give one matrix")
    table = _table(_COMMON_FACTOR.sub("", text), layout)
    return {"": _times(table, *factors)}


def _code(text: str) -> str:
    return re.sub(r"\.\.\.[ \t]*\n", " ", re.sub(r"[%#].*", "", text))


def _times(matrix: Array, *factors: str | None) -> Array:
    with np.errstate(all="ignore"):  # what is not finite is refused later, by name
        return matrix * math.prod(map(float, filter(None, factors)))


def _literals(code: str) -> dict[str, Array]:
    found: dict[str, Array] = {}
    position = 0
    while position < len(code):
        if not (match := _LITERAL.match(code, position)):
            near = " ".join(code[position : position + 40].split())
            raise InputError(f"cannot read {near!r}: expected a matrix like [1 0.5; 0.25 1]")
        body, name = match["body"], match["name"] or ""
        inner = re.findall(r"\[([^\]]*)\]", body)
        if name in found or (inner and re.sub(r"\[[^\]]*\]|[\s,;]", "", body)):
            raise InputError("expected one plain matrix for each name")
        lines = [line.strip().removesuffix(",") for line in inner or re.split(r"[;\n]", body)]
        rows = [Row(i, re.split(r"\s*,\s*|\s+", line)) for i, line in enumerate(lines, 1) if line]
        matrix = _times(cells.numbers(rows), match["before"], match["after"])
        found[name], position = matrix.T if match["turn"] else matrix, match.end()
    return found


def _table(text: str, layout: Layout) -> Array:
    lines = [(i, _uncommented(line)) for i, line in enumerate(text.split("\n"), 1)]
    lines = [(i, line) for i, line in lines if line.strip()]
    if len(lines) > 100 * limits.MATRIX_SIDE:
        limits.check_shape("the table", (len(lines), 1))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.I)):
        delimiter, lines = declared[1], lines[1:]
    else:
        sample = [line for _, line in lines[:50] + lines[50:][-50:]]
        delimiter = max(_DELIMITERS, key=lambda d: _fit(sample, d, layout))
    rows = [Row(i, _split(line, delimiter)) for i, line in lines]
    if layout.decimal is None:
        _check_commas([line for _, line in lines], delimiter)
    return cells.matrix(rows, layout, unsure_marks=".," if delimiter == ";" else ",")


def _uncommented(line: str) -> str:
    if line.lstrip().startswith(("#", "%")) and not cells.MISSING.match(line.lstrip()):
        return ""
    return re.sub(r"(?<=\d)[ \t]+[#%] .*", "", line)


def _split(line: str, delimiter: str) -> list[str]:
    if line.count(delimiter) > 100 * limits.MATRIX_SIDE:
        limits.check_shape("the table", (1, line.count(delimiter) + 1))
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise InputError(f"this is not a table of numbers ({error})") from None
    # Spreadsheets keep a number as text by writing ="1.5" or '1.5.
    return [re.sub(r"^=\"(.*)\"$|^'([^']*)'?$", r"\1\2", part.strip()) for part in parts]


def _fit(lines: list[str], delimiter: str, layout: Layout) -> tuple[int, int, int]:
    """How many lines this delimiter cuts into several numbers, into one, and at all."""
    if delimiter == layout.decimal and not any('"' in line for line in lines):
        return -1, 0, 0
    counts = []
    for parts in (_split(line, delimiter) for line in lines):
        filled = [part for part in parts if part]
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
    telling = any(re.search(r",0\d|[eE]", line) for line in data)
    if data and (one_row or (paired and (telling or all(x.startswith("0,") for x in data)))):
        raise InputError(
            f"the commas in {data[0][:30]!r} may be decimal marks or separators:"
            " set decimal = ',' or decimal = '.', or put a MATLAB matrix in [ ]"
        )
