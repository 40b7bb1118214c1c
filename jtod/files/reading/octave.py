"""Octave's own text format, whose comments say how the numbers are laid out."""

import re

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files.reading import cells
from jtod.files.reading.cells import Row
from jtod.inputs.checks import Array

_FIELD = re.compile(r"^[#%] (name|type|rows|columns|ndims): (.*)", re.M)
_KINDS = re.compile(
    r"(?:global )?(?:float |bool |u?int\d+ )?(diagonal |sparse (?:bool )?)?(?:matrix|scalar)|bool"
)


def is_octave(text: str) -> bool:
    """Whether Octave's `save` wrote the text."""
    return {"name", "type"} <= dict(_FIELD.findall(text[:2000])).keys()


def matrices(text: str) -> dict[str, Array]:
    """The one variable in the file."""
    listed = _FIELD.findall(text)
    fields = {key: value.strip() for key, value in listed}
    if len(fields) < len(listed):
        raise InputError("this Octave text file holds several variables; save it with -v7")
    if not (kind := _KINDS.fullmatch(fields["type"])):
        raise InputError(f"cannot read Octave's type {fields['type']!r}; save full(H) with -v7")
    lines = enumerate(text.split("\n"), 1)
    rows = [Row(i, line.split()) for i, line in lines if line.strip()[:1] not in "#%"]
    try:
        return {fields["name"]: _array(rows, fields, (kind[1] or "").strip())}
    except InputError:
        raise
    except (ValueError, IndexError):
        raise InputError("the numbers do not fill the size that the Octave header gives") from None


def _array(rows: list[Row], fields: dict[str, str], kind: str) -> Array:
    if "ndims" in fields:
        return cells.numbers(rows[1:]).reshape(list(map(int, rows[0].cells)), order="F")
    shape = int(fields.get("rows", 1)), int(fields.get("columns", 1))
    values = cells.numbers(rows)
    if not kind:
        return values.reshape(shape)
    limits.check_shape("the matrix", shape)
    matrix = np.zeros(shape)
    if kind == "diagonal":
        matrix[np.diag_indices(min(shape))] = values.reshape(min(shape))
    else:
        row, column, gain = values.T
        matrix.flat[np.ravel_multi_index((row.astype(int) - 1, column.astype(int) - 1), shape)] = (
            gain
        )
    return matrix
