"""Read a matrix of gains from any supported file, or from pasted text."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtod.errors import InputError
from jtod.files import archives, cells, disk, text_matrix
from jtod.files.cells import Layout
from jtod.inputs import checks
from jtod.inputs.checks import Array

_MOST_LISTED = 30


def read_channel(
    source: disk.PathLike,
    *,
    variable: str | None = None,
    transpose: bool | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    decimal: str | None = None,
) -> Array:
    """Gains, with a row per detector, from a file or from a matrix in MATLAB syntax.

    It reads CSV, TSV and whitespace text, .npy, .npz, .mat and .xlsx. When a file is ambiguous, the
    error names the argument that settles it.

    Args:
        source: A path, or text such as "[1 0.5; 0.25 1]".
        variable: The array or sheet to take. A struct's field is "name.field".
        transpose: True if the file has a row per LED.
        header: Whether a first row of numbers, such as 1 2 3, is a header to drop.
        row_labels: Whether a first column of numbers is labels to drop.
        decimal: The decimal mark, "." or ",".

    >>> read_channel("H = 1e-2 * [1 2; 3 4]'").tolist()
    [[0.01, 0.03], [0.02, 0.04]]
    """
    for name, flag in (("transpose", transpose), ("header", header), ("row_labels", row_labels)):
        if not isinstance(flag, bool | None):
            raise InputError(f"{name} must be true or false, not {flag!r:.60}")
    mark = None if decimal is None else checks.choice("decimal mark", decimal, (".", ","))
    layout = Layout(header, row_labels, mark)
    if is_pasted(source):
        text = disk.decode(str(source).encode(errors="replace"))
        return _gains(text_matrix.matrices(text, layout), variable, transpose, layout)
    path = disk.as_path(source)
    with disk.naming(path):
        found = _contents(disk.read_bytes(path), path.suffix.lower(), layout)
        return _gains(found, variable, transpose, layout)


def is_pasted(source: object) -> bool:
    """Whether `source` is a matrix itself and not the name of a file."""
    if not isinstance(source, str) or os.path.exists(source):
        return False
    return "\n" in source or text_matrix.is_literal(source)


def _contents(data: bytes, suffix: str, layout: Layout) -> Mapping[str, Any]:
    """What the file holds, by name. Its first bytes say more than its suffix."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as .xlsx or CSV")
    zipped = data.startswith(b"PK\x03\x04")
    if zipped and "[Content_Types].xml" in archives.zip_names(data):
        return archives.xlsx(data)
    if data.startswith(b"\x93NUMPY"):
        found = {"": archives.npy(data)}
    elif zipped:
        found = archives.npz(data)
    elif b"\0" in data[:128] and (data.startswith((b"MATLAB", b"\x89HDF")) or suffix == ".mat"):
        found = archives.mat(data)
    else:
        return text_matrix.matrices(disk.decode(data), layout)
    if layout != Layout():
        raise InputError("header, row_labels and decimal are for text and .xlsx files")
    return found


def _gains(
    found: Mapping[str, Any], variable: str | None, transpose: bool | None, layout: Layout
) -> Array:
    name = _choose(found, variable)
    value, what = found[name], repr(name) if name else "the array"
    if isinstance(value, list):
        value = cells.matrix(value, layout)
    if value is None:
        raise InputError(f"{what} holds pickled objects, which jtod never loads; save numbers")
    if value.dtype.kind not in "biufc" or (value.dtype.kind == "c" and value.imag.any()):
        raise InputError(f"{what} must hold real numbers, not {value.dtype}")
    if value.ndim > 2 and value.squeeze().ndim == 2:
        value = value.squeeze()
    if value.ndim == 1 and value.size > 1 and transpose is None:
        raise InputError(
            f"{what} is a vector: set transpose = false for one detector, or true for one LED"
        )
    value = np.atleast_2d(value.real.view("u1") if value.dtype.kind == "b" else value.real)
    gains = checks.matrix(f"gains in {what}" if name else "gains", value)
    return np.array(gains.T if transpose else gains, order="C")


def _choose(found: Mapping[str, Any], variable: object) -> str:
    def numeric(value: Any) -> bool:
        if isinstance(value, list):
            return any(cells.is_number(cell) for row in value for cell in row.cells)
        return value is not None and value.dtype.kind in "biufc" and value.size > 0

    usable = [name for name, value in found.items() if numeric(value)]
    larger = [name for name in usable if isinstance(found[name], list) or found[name].size > 1]
    candidates = larger or usable or list(found)
    if variable is None and len(candidates) == 1:
        return candidates[0]
    if isinstance(variable, str) and variable in found:
        return variable
    if not candidates:
        raise InputError("found no matrix of numbers")
    if list(found) == [""]:
        raise InputError(f"variable = {variable!r} cannot apply: this is one matrix, with no name")
    shapes = {name: "x".join(map(str, getattr(found[name], "shape", ()))) for name in candidates}
    listed = [f"{name} ({shape})" if shape else name for name, shape in shapes.items()]
    more = ", ..." if len(listed) > _MOST_LISTED else ""
    fault = "several arrays could be the gains" if variable is None else f"found no {variable!r}"
    raise InputError(f"{fault}; set variable to one of: {', '.join(listed[:_MOST_LISTED])}{more}")
