"""Read a matrix of gains from any supported file, or from pasted text."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files import disk
from jtod.files.reading import (
    contents,
    gain_checks,
    links,
    long_table,
    patterns,
    scripts,
    text,
    units,
)
from jtod.files.reading.cells import LOOKALIKES, Sheet
from jtod.files.reading.options import Options, checked_options, note
from jtod.files.reading.table import read_table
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
    """Read channel gains, with a row per detector, from a file or from a matrix in MATLAB syntax.

    It reads CSV, TSV and whitespace text, .npy, .npz, .mat, HDF5 and .xlsx.

    In a pattern, names match in any letter case and with any leading zeros. Adjacent numbers need a
    width: `h{led:02}{detector:02}.mat`. Rows and columns are in order of number. A missing link is
    an error that names it, and so is a gap in a count such as 1, 2, 4. Sparse numbers such as 10,
    20, 30 are taken as names.

    A column or variable of times is left out. It is recognised by its name, or because it increases
    in every file. If that is ambiguous, `variable` names the taps: `"h"`, or `"column 2"` without a
    header. A response per second needs `scale`, set to the time step. Without it, a unit such as
    `1/s` is an error, and values above 1 over times in seconds are a warning. Decibels and
    frequency responses are refused.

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

    Returns:
        The gains, of shape (detectors, LEDs).

    Raises:
        InputError: If the file cannot be read, or clearly holds more than gains.

    Warns:
        InputWarning: If that is only suspected. The numbers are then read as they are. Like the
            error, the warning names the argument that settles it.

    Example:
        >>> import jtod
        >>> jtod.read_channel("H = 1e-2 * [1 2; 3 4]'").tolist()
        [[0.01, 0.03], [0.02, 0.04]]
    """
    options = checked_options(
        variable=variable,
        transpose=transpose,
        header=header,
        row_labels=row_labels,
        decimal=decimal,
        scale=scale,
        lines=lines,
        columns=columns,
    )
    with np.errstate(all="ignore"):  # what is not finite is refused, by name
        matrix = _read(source, options)
        if options.scale is None:
            return matrix
        note(f"factor: scale = {options.scale:g}")
        return np.array(checks.matrix("the scaled gains", matrix * options.scale))


def is_pasted(source: object) -> bool:
    """Whether `source` is a matrix itself and not the name of a file."""
    if not isinstance(source, str) or os.path.exists(source):
        return False
    return "\n" in source or scripts.is_literal(source.translate(LOOKALIKES))


def _read(source: disk.PathLike, options: Options) -> Array:
    if is_pasted(source):
        pasted = disk.decode(str(source).encode(errors="replace"))
        return gains(text.matrices(pasted, options), options, matlab=False)
    path = disk.as_path(source)
    if patterns.is_pattern(path):
        return links.read(path, options)
    [(found, matlab)] = contents.of_files([path], options)
    with disk.naming(path):
        return gains(found, replace(options, source=str(path)), matlab)


def gains(found: contents.Contents, options: Options, matlab: bool) -> Array:
    """The matrix of gains among the contents of one file, before `options.scale` is applied."""
    variable = options.variable
    page = (
        _PAGE.fullmatch(variable) if isinstance(variable, str) and variable not in found else None
    )
    name = contents.choose(found, page[1] or None if page else variable)
    value, what = found[name], repr(name) if name else "the array"
    if name:
        note(f"variable: {name}")
    if not isinstance(value, Sheet):
        value = contents.real(value, what)
        value = _page(value, page[2], what) if page else _unstacked(value, name, matlab, options)
        if value.ndim == 1 and value.size > 1 and options.transpose is None:
            raise InputError(
                f"{what} is a vector: set transpose = false for one detector, or true for one LED"
            )
        value = np.atleast_2d(value)
        limits.check_shape(what, value.shape)
    elif page:
        raise InputError(f"{what} is a table and no stack; choose its lines and columns")
    table = read_table(value, options)
    matrix = long_table.matrix(table)
    if matrix is None:
        matrix = table.values
        limits.check_shape("the table", matrix.shape)
        gain_checks.check(table)
    texts = [("the name", name)] if variable is None else []
    has_factor = isinstance(value, Sheet) and value.factor != 1
    units.check_scale(texts + table.texts(), matrix.max(), options, has_factor=has_factor)
    if table.sheet:
        table.report()
    matrix = checks.matrix(f"gains in {what}" if name else "gains", matrix)
    return np.array(matrix.T if options.transpose else matrix, order="C")


def _page(value: np.ndarray, subscripts: str, what: str) -> np.ndarray:
    index = [slice(None) if ":" in part else int(part) - 1 for part in subscripts.split(",")]
    ends = zip(index, value.shape, strict=False)
    if len(index) != value.ndim or any(isinstance(i, int) and not 0 <= i < n for i, n in ends):
        raise InputError(f"{what} has shape {value.shape}, and so no part ({subscripts})")
    return value[tuple(index)]


def _unstacked(value: np.ndarray, name: str, matlab: bool, options: Options) -> np.ndarray:
    """The matrix in a stack of one. A stack of 1 x 4 x 100 is rather 100 channels of 1 x 4."""
    if value.ndim <= 2:
        return value
    axes = [axis for axis, size in enumerate(value.shape) if size > 1]
    # MATLAB stacks matrices along the last axis, and NumPy along the first.
    usual_axes = [0, 1] if matlab else [value.ndim - 2, value.ndim - 1]
    longest = max(value.shape)
    many = longest >= _MANY and longest**2 >= 2 * value.size

    def part(kept: Sequence[int]) -> str:
        return f'"{name}({",".join(":" if i in kept else "1" for i in range(value.ndim))})"'

    if axes != usual_axes or (many and not matlab):
        choices = [usual_axes, axes] if len(axes) == 2 and axes != usual_axes else [usual_axes]
        options.doubt(
            f"{repr(name) if name else 'the array'} must be a matrix, but is a stack of shape"
            f" {value.shape}: choose one channel, as in variable ="
            f" {', or '.join(map(part, choices))}",
            refuse=len(axes) != 2 or (many and axes != usual_axes),
        )
    return value.squeeze()
