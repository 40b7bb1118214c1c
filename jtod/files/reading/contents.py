"""The arrays and sheets in a file, by name. The format is told from the file's first bytes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files import archives, disk
from jtod.files.reading import excel, text
from jtod.files.reading.cells import Sheet, is_number
from jtod.files.reading.options import Options

Value = np.ndarray | Sheet | None  # None stands for pickled objects
Contents = Mapping[str, Value]

_NUMPY, _ZIP, _OLD_EXCEL = b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MATLAB_TABLES = ("MATLAB table", "MATLAB timetable", "MATLAB dataset")  # see `matlab_child`
_MOST_LISTED = 30
_BATCH = 1000  # files, which one process reads well within its time limit


def of_files(paths: Sequence[Path], options: Options) -> Iterator[tuple[Contents, bool]]:
    """The contents of each file, and whether MATLAB wrote it. MATLAB files share a process."""
    batch: list[tuple[Path, bytes]] = []
    size = 0
    for count, path in enumerate(paths, 1):
        with disk.naming(path):
            batch.append((path, disk.read_bytes(path)))
        size += len(batch[-1][1])
        if count == len(paths) or len(batch) == _BATCH or size > limits.FILE_BYTES:
            mats = archives.mats([data for path, data in batch if _is_matlab(path, data)])
            for path, data in batch:
                with disk.naming(path):
                    matlab = _is_matlab(path, data)
                    named = replace(options, source=str(path))
                    found = next(mats) if matlab else _parsed(data, named)
                    binary = matlab or data.startswith((_NUMPY, _ZIP))
                    has_cells = any(isinstance(value, Sheet) for value in found.values())
                    if options.for_cells and binary and not has_cells:
                        raise InputError("header, row_labels and decimal are for text and .xlsx")
                yield found, matlab and not data.startswith(b"\x89HDF")
            batch, size = [], 0


def _is_matlab(path: Path, data: bytes) -> bool:
    named = data.startswith((b"MATLAB", b"\x89HDF")) or path.suffix.lower() == ".mat"
    return named and b"\0" in data[:128] and not data.startswith((_NUMPY, _ZIP, _OLD_EXCEL))


def _parsed(data: bytes, options: Options) -> Contents:
    if data.startswith(_OLD_EXCEL):
        raise InputError("this is an old or encrypted Excel file; save it as .xlsx or CSV")
    if data.startswith(_NUMPY):
        return {"": archives.npy(data)}
    if data.startswith(_ZIP):
        is_excel = "[Content_Types].xml" in archives.zip_names(data)
        return excel.sheets(data) if is_excel else archives.npz(data)
    return text.matrices(disk.decode(data), options)


def is_numeric(value: Value) -> bool:
    """Whether there are numbers in it."""
    if isinstance(value, Sheet):
        cells = (cell for row in value.rows for cell in row.cells)
        return value.numbers is not None or any(map(is_number, cells))
    return value is not None and value.dtype.kind in "biufc" and value.size > 0


def _is_matlab_table(value: Value) -> bool:
    return isinstance(value, np.ndarray) and not value.ndim and str(value) in _MATLAB_TABLES


def real(value: np.ndarray | None, what: str) -> np.ndarray:
    """The array, if it holds real numbers."""
    if value is None:
        raise InputError(f"{what} holds pickled objects, which jtod never loads; save numbers")
    if _is_matlab_table(value):
        raise InputError(
            f"{what} is a {value.item()}, which only MATLAB can read: save it with writetable, or"
            " save the matrix that table2array gives"
        )
    if value.dtype.kind not in "biufc" or (value.dtype.kind == "c" and value.imag.any()):
        raise InputError(f"{what} must hold real numbers, not {value.dtype}")
    return value.real.view("u1") if value.dtype.kind == "b" else value.real


def choose(found: Contents, variable: object) -> str:
    """The array or sheet to read: `variable`, or else the only one with numbers."""
    usable = [name for name, value in found.items() if is_numeric(value)]
    larger = [name for name in usable if getattr(found[name], "size", 2) > 1]
    tables = [name for name, value in found.items() if _is_matlab_table(value)]
    candidates = larger or tables or usable or list(found)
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
    fault = "several arrays could be meant" if variable is None else f"found no {variable!r}"
    raise InputError(f"{fault}; set variable to one of: {', '.join(listed[:_MOST_LISTED])}{more}")
