"""The arrays in NumPy, MATLAB and HDF5 files. Nothing is unpickled."""

import io
import math
import os
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files import disk

_MATLAB_SECONDS = 60  # far more than a file within the size limit takes, so the reader has hung


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an `InputError`."""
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
    with parsing(".npy"):
        file = io.BytesIO(data)
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            return None
        disk.check_size(math.prod(shape) * max(dtype.itemsize, 1), "once unpacked")
        return np.load(io.BytesIO(data), allow_pickle=False)


def zip_names(data: bytes) -> list[str]:
    """The members of a zip file whose content is within the size limit."""
    with parsing(".npz or .xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        disk.check_size(sum(member.file_size for member in archive.infolist()), "once unpacked")
        return archive.namelist()


def npz(data: bytes) -> dict[str, np.ndarray | None]:
    """The arrays in a .npz file."""
    names = [name for name in zip_names(data) if name.endswith(".npy")]
    with parsing(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name.removesuffix(".npy"): npy(archive.read(name)) for name in names}


def mat(data: bytes) -> dict[str, np.ndarray | None]:
    """The arrays in a MATLAB file, with those in structs and cells named as MATLAB would."""
    return next(mats([data]))


def mats(files: Sequence[bytes]) -> Iterator[dict[str, np.ndarray | None]]:
    """The arrays in each of several MATLAB files."""
    # The compiled readers can crash or hang on a damaged file, so they get their own process.
    command = [sys.executable, "-P", str(Path(__file__).with_name("matlab_child.py"))]
    command += map(str, (limits.FILE_BYTES, limits.PROBLEM_BYTES))
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    while files:
        # Each file, and each answer, follows its length in eight bytes.
        framed = b"".join(len(data).to_bytes(8) + data for data in files)
        with parsing("MATLAB"):
            child = subprocess.run(
                command, input=framed, capture_output=True, timeout=_MATLAB_SECONDS, env=environment
            )
        # The child may stop after some of the files, and is then started again on the rest.
        answers = io.BytesIO(child.stdout)
        done = 0
        while size := answers.read(8):
            yield npz(answers.read(int.from_bytes(size)))
            done += 1
        files = files[done:]
        if files and (child.returncode or not done):
            is_hdf5 = b"\x89HDF" in (files[0][:4], files[0][512:516])
            if is_hdf5 and not find_spec("h5py"):
                raise InputError(
                    "an HDF5 or MATLAB 7.3 file needs h5py: install jtod's 'hdf5' extra"
                )
            messages = child.stderr.decode(errors="replace").strip().splitlines()
            with parsing("MATLAB"):
                raise ValueError(messages[-1] if messages else "it is damaged")
