"""The arrays in NumPy and MATLAB files, and the sheets of Excel files. Nothing is unpickled."""

import io
import math
import os
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files import disk
from jtod.files.cells import LOOKALIKES, Row

_MATLAB_SECONDS = 60


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """On a damaged file, other people's parsers raise all sorts."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"this is not a readable {kind} file ({error!s:.80})") from error


def npy(data: bytes) -> np.ndarray | None:
    """The array in a .npy file, or None if it holds Python objects."""
    with _parsing(".npy"):
        file = io.BytesIO(data)
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.hasobject:
            return None
        disk.check_size(math.prod(shape) * max(dtype.itemsize, 1), "once unpacked")
        return np.load(io.BytesIO(data), allow_pickle=False)


def zip_names(data: bytes) -> list[str]:
    """The members of a zip file whose content is within the size limit."""
    with _parsing(".npz or .xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        disk.check_size(sum(member.file_size for member in archive.infolist()), "once unpacked")
        return archive.namelist()


def npz(data: bytes) -> dict[str, np.ndarray | None]:
    """The arrays in a .npz file."""
    names = [name for name in zip_names(data) if name.endswith(".npy")]
    with _parsing(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name.removesuffix(".npy"): npy(archive.read(name)) for name in names}


def mat(data: bytes) -> dict[str, np.ndarray | None]:
    """The arrays in a MATLAB file, with those in structs and cells named as MATLAB would."""
    if b"\x89HDF" in (data[:4], data[512:516]) and not find_spec("h5py"):
        raise InputError("a MATLAB 7.3 file needs h5py: install jtod's 'hdf5' extra")
    # The compiled readers can crash or hang on a damaged file, so they get their own process.
    command = [sys.executable, "-P", str(Path(__file__).with_name("matlab_child.py"))]
    command += map(str, (limits.FILE_BYTES, limits.PROBLEM_BYTES))
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    with _parsing("MATLAB"):
        child = subprocess.run(
            command, input=data, capture_output=True, timeout=_MATLAB_SECONDS, env=environment
        )
        if child.returncode:
            said = child.stderr.decode(errors="replace").strip().splitlines()
            raise ValueError(said[-1] if said else "it is damaged")
    return npz(child.stdout)


def xlsx(data: bytes) -> dict[str, list[Row]]:
    """The cells of each sheet that is not empty."""
    if not find_spec("openpyxl"):
        raise InputError("an .xlsx file needs openpyxl: install jtod's 'excel' extra")
    import openpyxl

    with _parsing(".xlsx"):
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached).worksheets
            for cached in (True, False)
        )
        sheets = {v.title: list(_rows(v, f)) for v, f in zip(values, formulas, strict=True)}
    return {name: rows for name, rows in sheets.items() if rows}


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers state a wrong size
    count = 0
    for line, (row, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        if any(v is None and str(w).startswith("=") for v, w in zip(row, written, strict=True)):
            raise InputError(f"row {line} has a formula with no saved result; save it from Excel")
        texts = ["" if v is None else str(v).translate(LOOKALIKES).strip() for v in row]
        if any(texts):
            if (count := count + 1) > 2 * limits.MATRIX_SIDE:
                limits.check_shape(f"sheet {values.title!r}", (count, len(texts)))
            yield Row(line, texts)
