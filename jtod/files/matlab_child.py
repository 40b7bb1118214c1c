"""A filter from MATLAB files on standard input to a .npz of each on standard output.

Each file follows its size, in eight bytes. The filter runs as a script in a process of its own.
Its arguments limit the content and the memory. In place of an object, which only MATLAB can
decode, the .npz has the name of its class, as in "MATLAB table".
"""

import contextlib
import io
import math
import struct
import sys
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

NamedArrays = Iterator[tuple[str, np.ndarray]]

_COMPRESSED = 15  # the type miCOMPRESSED of a data element in a MAT-file
_HEADER_BYTES = 128
_PIECE_BYTES = 1 << 20  # unpacked at a time, so that measuring a file takes little memory
_NOT_NUMBERS = {b"char", b"function_handle"}


class _ByteBudget:
    """Counts unpacked bytes, and ends the process when they pass the limit."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.left = size

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            sys.exit(f"its content is over the limit of {self.size / 1e6:g} MB")


def _mat_file(data: bytes, budget: _ByteBudget) -> NamedArrays:
    """The arrays in a MAT-file before version 7.3."""
    if data[126:128] in (b"IM", b"MI"):  # the byte order mark of versions 5 to 7
        _check_unpacked_size(data, _ByteBudget(budget.size))
    for name, value in scipy.io.loadmat(io.BytesIO(data)).items():
        if not name.startswith("__"):
            yield from _flatten(name, value, budget)


def _check_unpacked_size(data: bytes, budget: _ByteBudget) -> None:
    """Count what the compressed variables unpack to, without holding it."""
    tag = "<II" if data[126:128] == b"IM" else ">II"  # each element begins with its type and size
    position = _HEADER_BYTES
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(tag, data, position)
        pending = data[position + 8 : position + 8 + size]
        stream = zlib.decompressobj()
        while kind == _COMPRESSED and pending and not stream.eof:
            budget.spend(len(stream.decompress(pending, _PIECE_BYTES)))
            pending = stream.unconsumed_tail
        position += 8 + size


def _flatten(name: str, value: Any, budget: _ByteBudget) -> NamedArrays:
    """The dense arrays in a value, with those in structs and cells named as in MATLAB."""
    if scipy.sparse.issparse(value):
        budget.spend(8 * math.prod(value.shape))
        value.tocsc().check_format()
        yield name, value.toarray()
    elif isinstance(value, scipy.io.matlab.MatlabOpaque):
        own_name, _, class_name, _ = value.item()  # SciPy calls such a variable "None"
        yield own_name.decode() or name, _object(class_name)
    elif type(value) is not np.ndarray:
        return  # a function handle, or an object of the old kind
    elif value.dtype.names:
        for i, item in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                stem = f"{name}({i})" if value.size > 1 else name
                yield from _flatten(f"{stem}.{field}", item[field], budget)
    elif value.dtype.hasobject:
        for i, item in enumerate(value.ravel("F"), 1):
            yield from _flatten(f"{name}{{{i}}}", item, budget)
    else:
        yield name, value


def _object(class_name: bytes | str) -> np.ndarray:
    return np.array(f"MATLAB {np.asarray(class_name).astype(str)}")


def _hdf5(name: str, node: Any, budget: _ByteBudget, column_major: bool) -> NamedArrays:
    """The numeric arrays under a node of an HDF5 file, which includes MATLAB 7.3."""
    import h5py

    attributes = node.attrs
    # MATLAB and Octave store columns first, and mark what they write. Other writers do neither.
    column_major |= any(key.startswith(("MATLAB_", "OCTAVE_")) for key in attributes)
    if attributes.get("MATLAB_class") in _NOT_NUMBERS:
        return
    if "MATLAB_object_decode" in attributes:
        yield name, _object(attributes.get("MATLAB_class", b"object"))
    elif "MATLAB_sparse" in attributes:
        shape = int(attributes["MATLAB_sparse"]), len(node["jc"]) - 1
        parts: tuple[Any, ...] = tuple(
            node[key][()] if key in node else [] for key in ("data", "ir", "jc")
        )
        yield from _flatten(name, scipy.sparse.csc_array(parts, shape), budget)
    elif isinstance(node, h5py.Group):
        for key in node:
            # Any other kind of link can lead to another file.
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5(f"{name}.{key}".lstrip("."), node[key], budget, column_major)
    elif not (node.external or node.is_virtual or "MATLAB_empty" in attributes):
        budget.spend(node.nbytes)
        value = np.asarray(node[()]).T if column_major else np.asarray(node[()])
        if h5py.check_ref_dtype(value.dtype):
            for i, reference in enumerate(value.ravel("F"), 1):
                yield from _hdf5(f"{name}{{{i}}}", node.file[reference], budget, column_major)
        elif value.dtype.names == ("real", "imag"):
            yield name, value["real"] + 1j * value["imag"]
        elif value.dtype.kind in "biuf":
            yield name, value


def main(content_bytes: int, memory_bytes: int) -> None:
    """Run the filter."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has this
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (memory_bytes, memory_bytes))
    source = sys.stdin.buffer
    sink = sys.stdout.buffer
    written = 0
    # Past the limit it stops early, and is started again on the rest.
    while written <= content_bytes and (size := source.read(8)):
        packed = _to_npz(source.read(int.from_bytes(size)), _ByteBudget(content_bytes))
        written += sink.write(len(packed).to_bytes(8) + packed)
        sink.flush()


def _to_npz(data: bytes, budget: _ByteBudget) -> bytes:
    packed = io.BytesIO()
    if b"\x89HDF" in (data[:4], data[512:516]):
        import h5py

        arrays = _hdf5("", h5py.File(io.BytesIO(data)), budget, data.startswith(b"MATLAB"))
    else:
        arrays = _mat_file(data, budget)
    with zipfile.ZipFile(packed, "w") as archive:
        for name, value in arrays:
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, value, allow_pickle=False)
    return packed.getvalue()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
