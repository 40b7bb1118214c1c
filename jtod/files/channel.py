"""Read a matrix of gains from any supported file, or from pasted text."""

import os
import re
from collections.abc import Sequence

import numpy as np

from jtod.errors import InputError
from jtod.files import captions, contents, disk, links, literals, sheet_gains, text_matrix
from jtod.files.cells import LOOKALIKES, Options, Sheet, note
from jtod.inputs import checks
from jtod.inputs.checks import Array

_PAGE = re.compile(r"(.*)\(((?: *(?::|\d{1,9}) *,)+ *(?::|\d{1,9}) *)\)")
_MANY = 50  # more LEDs or detectors than this are rare, and fewer realisations are too


def read_channel(
    source: disk.PathLike,
    *,
    variable: str | None = None,
    transpose: bool | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    decimal: str | None = None,
    scale: float | None = None,
    lines: Sequence[int] | None = None,
    columns: Sequence[int] | None = None,
) -> Array:
    """Gains, with a row per detector, from a file or from a matrix in MATLAB syntax.

    It reads CSV, TSV and whitespace text, .npy, .npz, .mat and .xlsx. When a file is ambiguous, the
    error names the argument that settles it.

    Args:
        source: A path, text such as "[1 0.5; 0.25 1]", or a pattern such as
            "cirs/tx{led}_rx{detector}.csv" for a file per link with its impulse response.
        variable: The array or sheet to take. A struct's field is "name.field", and one
            page of a stack is "name(:,:,2)".
        transpose: True if the file has a row per LED.
        header: Whether a first row of numbers, such as 1 2 3, is a header to drop.
        row_labels: Whether a first column of numbers is labels to drop.
        decimal: The decimal mark, "." or ",".
        scale: The factor that turns the numbers read into gains.
        lines: The first and the last line of the table, counted from 1.
        columns: The first and the last column of the table, counted from 1.

    >>> read_channel("H = 1e-2 * [1 2; 3 4]'").tolist()
    [[0.01, 0.03], [0.02, 0.04]]
    """
    for name, flag in (("transpose", transpose), ("header", header), ("row_labels", row_labels)):
        if not isinstance(flag, bool | None):
            raise InputError(f"{name} must be true or false, not {flag!r:.60}")
    mark = None if decimal is None else checks.choice("decimal mark", decimal, (".", ","))
    factor = None if scale is None else checks.positive("scale", scale)
    spans = _span("lines", lines), _span("columns", columns)
    options = Options(variable, transpose, header, row_labels, mark, factor, *spans)
    with np.errstate(all="ignore"):  # what is not finite is refused, by name
        gains = _read(source, options)
        if factor is None:
            return gains
        note(f"factor: scale = {factor:g}")
        return np.array(checks.matrix("the scaled gains", gains * factor))


def is_pasted(source: object) -> bool:
    """Whether `source` is a matrix itself and not the name of a file."""
    if not isinstance(source, str) or os.path.exists(source):
        return False
    return "\n" in source or literals.is_literal(source.translate(LOOKALIKES))


def _span(name: str, ends: object) -> range | None:
    if ends is None:
        return None
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{name} must be [first, last], not {ends!r:.60}")
    first = checks.integer(f"the first of {name}", ends[0], 1, 10**9)
    return range(first, checks.integer(f"the last of {name}", ends[1], first, 10**9) + 1)


def _read(source: disk.PathLike, options: Options) -> Array:
    if is_pasted(source):
        text = disk.decode(str(source).encode(errors="replace"))
        return _gains(text_matrix.matrices(text, options), options, matlab=False)
    path = disk.as_path(source)
    if links.is_pattern(path):
        return links.read(path, options)
    [(found, matlab)] = contents.of_files([path], options)
    with disk.naming(path):
        return _gains(found, options, matlab)


def _gains(found: contents.Contents, options: Options, matlab: bool) -> Array:
    variable = options.variable
    page = (
        _PAGE.fullmatch(variable) if isinstance(variable, str) and variable not in found else None
    )
    name = contents.choose(found, page[1] or None if page else variable)
    value, what = found[name], repr(name) if name else "the array"
    if name:
        note(f"variable: {name}")
        if variable is None:
            captions.check(name, "the name", options)
    if isinstance(value, Sheet):
        value = sheet_gains.matrix(value, options)
    value = contents.real(value, what)
    value = _page(value, page[2], what) if page else _unstacked(value, name, matlab)
    if value.ndim == 1 and value.size > 1 and options.transpose is None:
        raise InputError(
            f"{what} is a vector: set transpose = false for one detector, or true for one LED"
        )
    gains = checks.matrix(f"gains in {what}" if name else "gains", np.atleast_2d(value))
    return np.array(gains.T if options.transpose else gains, order="C")


def _page(value: np.ndarray, subscripts: str, what: str) -> np.ndarray:
    index = [slice(None) if ":" in part else int(part) - 1 for part in subscripts.split(",")]
    ends = zip(index, value.shape, strict=False)
    if len(index) != value.ndim or any(isinstance(i, int) and not 0 <= i < n for i, n in ends):
        raise InputError(f"{what} has shape {value.shape}, and so no part ({subscripts})")
    return value[tuple(index)]


def _unstacked(value: np.ndarray, name: str, matlab: bool) -> np.ndarray:
    """A stack of one matrix is that matrix. But 1 x 4 x 100 is 100 channels of one detector."""
    if value.ndim <= 2:
        return value
    axes = [axis for axis, size in enumerate(value.shape) if size > 1]
    if len(axes) == 2 and axes[1] == axes[0] + 1:
        # MATLAB stacks along the last axis. NumPy's users stack along either end.
        depth = value.shape[axes[0] if axes[0] == 0 else axes[1]]
        few = depth < max(_MANY, 2 * value.size // depth)
        if axes[0] == 0 if matlab else few:
            return value.squeeze()

    def part(kept: Sequence[int]) -> str:
        return f'"{name}({",".join(":" if i in kept else "1" for i in range(value.ndim))})"'

    first = part([0, 1] if matlab else [value.ndim - 2, value.ndim - 1])
    other = f", or {part(axes)}" if len(axes) == 2 and part(axes) != first else ""
    raise InputError(
        f"{repr(name) if name else 'the array'} must be a matrix, but is a stack of shape"
        f" {value.shape}: choose one channel, as in variable = {first}{other}"
    )
