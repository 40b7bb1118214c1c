"""Matrices in brackets, alone or in a MATLAB or Python script. Nothing is evaluated."""

import re
from collections.abc import Iterator

import numpy as np

from jtod.errors import InputError
from jtod.files.reading import cells, units
from jtod.files.reading.cells import FLOAT, Row
from jtod.files.reading.options import Options, note
from jtod.inputs.checks import Array

_SCALAR = rf"(?>10 *(?:\.?\^|\*\*) *(?:[+-]?\d+|\( *[+-]?\d+ *\))|{FLOAT}|[A-Za-z_]\w*)"
_FACTOR = rf"(?:{_SCALAR}|\( *{_SCALAR} *\))"
_TIMES = r"\s*\.?[*/]\s*"
_BRACKETS = r"\[(?P<body>(?:[^\[\]]++|\[[^\[\]]*+\])*+)\]"
_CALL = r"(?:(?:np|numpy|torch)\.)?(?:array|asarray|matrix|tensor|single|double)\(\s*"
_TARGET = r"(?:(?P<name>[\w.]+)\s*=\s*)?"
_BEFORE = rf"(?P<before>(?:{_FACTOR}{_TIMES})*?{_FACTOR}\s*\.?\*\s*)?"
_MATRIX = re.compile(
    rf"{_TARGET}{_BEFORE}(?P<call>{_CALL})?{_BRACKETS}"
    r"(?(call)(?:,\s*dtype=[\w.]*float\d*)?,?\s*\))"
    rf"(?P<turn>\.?'|\.T)?(?P<after>(?:{_TIMES}{_FACTOR})*)"
)
_START = re.compile(rf"\s*{_TARGET}{_BEFORE}(?:{_CALL})?\[[\s\[]*[-+.\d]")
_OPENING = re.compile(r"(?:^|[=*(])[ \t]*\[[\s\[]*+[-+.\d]", re.M)
_TABLE_ROW = re.compile(r"^[^=\n]*?(?:(?:^|[,;\t|]|\d ) *\d+|\d[.eE][+-]?\d+)[ \t,;|]*$", re.M)
_ASSIGNMENT = re.compile(r"([^=(]*+(?:\(.*?\))?[^=(]*+)=(?!=)(.*)", re.S)
_NO_CODE = "jtod runs no code; save the result, or give one matrix and its factor"
_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*\n(?s:.*?)^[ \t]*%\}|[%#].*", re.M)


def is_literal(text: str) -> bool:
    """Whether the text begins with a matrix in brackets."""
    return bool(_START.match(_code(text)[:1000]))


def is_script(text: str) -> bool:
    """Whether the numbers of the text are in brackets, and not in a table."""
    if "[" not in text or not _OPENING.search(code := _code(text)):
        return False
    outside = "\n".join(line[-200:] for line in re.sub(_BRACKETS, "[]", code).split("\n"))
    return not _TABLE_ROW.search(outside) or (is_literal(text) and outside.count("\n") < 2)


def matrices(text: str, options: Options) -> dict[str, Array]:
    """The matrices in a script, by name. One without a name has the name ""."""
    found: dict[str, Array] = {}
    scalars: dict[str, float] = {}
    remarks = [(text.count("\n", 0, m.start()) + 1, m[0][1:]) for m in _COMMENT.finditer(text)]
    has_factor = False
    for line, statement in _statements(_code(text)):
        try:
            if match := _MATRIX.fullmatch(statement):
                if (name := match["name"] or "") in found:
                    raise InputError("expected one plain matrix for each name")
                factor = _product(f"{match['before'] or ''}1{match['after']}", scalars)
                matrix = _matrix(match["body"]) * factor
                found[name] = matrix.T if match["turn"] else matrix
                if factor != 1:
                    has_factor = True
                    note(f"factor{name and ' of '}{name}: {factor:g}")
            else:
                _check_other_statement(statement, found, scalars, options)
                remarks.append((line, statement))
        except InputError as error:
            near = " ".join(statement[:40].split())
            raise InputError(f"cannot read {near!r} on line {line}: {error}") from None
    largest = max((matrix.max() for matrix in found.values()), default=0)
    texts = [(f"line {line}", remark) for line, remark in remarks]
    units.check_scale(texts, largest, options, has_factor=has_factor)
    return found


def _code(text: str) -> str:
    """The text without comments. A form feed marks a continued line, to keep the line count."""
    code = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    return re.sub(r"\.\.\.[ \t]*\n", "\f", re.sub(r"(?m)^>>+", "", code))


def _statements(code: str) -> Iterator[tuple[int, str]]:
    depth, begin, line = 0, 0, 1
    for mark in re.finditer(r"[\[\]();\n]|\Z", code):
        depth += (mark[0] in ("[", "(")) - (mark[0] in ("]", ")"))
        statement = code[begin : mark.start()] if depth <= 0 or not mark[0] else ""
        goes_on = mark[0] == "\n" and statement.rstrip().endswith(("=", "*"))
        if not mark[0] or (depth <= 0 and mark[0] in ";\n" and not goes_on):
            if statement.strip():
                yield line, statement.replace("\f", " ").strip()
            line += len(re.findall("[\n\f]", statement + mark[0]))
            depth, begin = 0, mark.end()


def _check_other_statement(
    statement: str, found: dict[str, Array], scalars: dict[str, float], options: Options
) -> None:
    """Accept a statement that is no matrix, if it cannot change what the gains are."""
    expected = "expected a matrix like 1e-6 * [1 0.5; 0.25 1]"
    for name in filter(None, found):
        word = re.escape(name)
        assigned = rf"(?<![\w.]){word} *([(\[].*[)\]] *)?[-+*/^.]*=(?!=)"
        if re.search(
            rf"{assigned}|^{word}\.\w+\(|^(np|numpy)\.(?!save)\w+\(.*\b{word}\b", statement
        ):
            raise InputError(_NO_CODE)
    if not (assignment := _ASSIGNMENT.fullmatch(statement)):
        if not re.match(r"[^\W\d]", statement) or (_OPENING.search(statement) and not found):
            raise InputError(expected)
        return
    target, value = (part.strip() for part in assignment.groups())

    def mentions(code: str) -> bool:
        return any(re.search(rf"(?<![\w.]){re.escape(name)}\b", code) for name in found if name)

    if mentions(target):
        raise InputError(_NO_CODE)
    derived = mentions(re.sub(r"(size|length|numel|len)\([^()]*\)|\w+\.shape", "", value))
    if (derived or _OPENING.search(value)) and options.variable in (None, target):
        raise InputError(f"{expected}; or set variable to the matrix to take as it is written")
    for name in re.findall(r"\w+", target):
        scalars.pop(name, None)
    if target.isidentifier() and re.fullmatch(FLOAT, value):
        scalars[target] = float(value)


def _product(code: str, scalars: dict[str, float]) -> float:
    product = np.float64(1)
    for sign, term in re.findall(rf"([*/]?)[\s(]*({_SCALAR})", code):
        if power := re.fullmatch(r"10 *(?:\.?\^|\*\*)[ (]*([+-]?\d+)[ )]*", term):
            term = f"1e{power[1]}"
        if term not in scalars and not re.fullmatch(FLOAT, term):
            raise InputError(f"{term} is not a plain number")
        value = scalars[term] if term in scalars else float(term)
        product = product / value if sign == "/" else product * value
    return float(product)


def _matrix(body: str) -> Array:
    inner, between = re.findall(r"\[([^\]]*)\]", body), re.sub(r"\[[^\]]*\]", "@", body)
    if inner and re.search(r"[^@\s,;]", between):
        raise InputError("expected one plain matrix for each name")
    if not inner:
        return _rows(re.split(r"[;\n]", body))
    if ";" not in body:  # a list of rows
        return _rows(inner)
    blocks = (_matrix(block) for block in inner)
    bands = [[next(blocks) for _ in range(band.count("@"))] for band in re.split("[;\n]", between)]
    try:
        return np.block([band for band in bands if band])
    except ValueError:
        raise InputError("its blocks do not fit together") from None


def _rows(lines: list[str]) -> Array:
    lines = [line.strip().removesuffix(",").rstrip() for line in lines]
    return cells.numbers(
        [Row(i, re.split(r"\s*,\s*|\s+", line)) for i, line in enumerate(lines, 1) if line]
    )
