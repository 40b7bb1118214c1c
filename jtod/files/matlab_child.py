"""A filter from MATLAB files on standard input to a .npz of each on standard output.

Each file follows its size, in eight bytes. The filter runs as a script in a process of its own.
Its arguments limit the content and the memory.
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

Named = Iterator[tuple[str, np.ndarray]]

_COMPRESSED = 15
_NOT_NUMBERS = {b"char", b"function_handle"}


class _Allowance:
    def __init__(self, size: int) -> None:
        self.size = self.left = size

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            sys.exit(f"its content is over the limit of {self.size / 1e6:g} MB")


def _classic(data: bytes, allowance: _Allowance) -> Named:
    if data[126:128] in (b"IM", b"MI"):
        _measure(data, _Allowance(allowance.size))
    for name, value in scipy.io.loadmat(io.BytesIO(data)).items():
        if not name.startswith("__"):
            yield from _flatten(name, value, allowance)


def _measure(data: bytes, allowance: _Allowance) -> None:
    """Count what the compressed variables unpack to, without holding it."""
    at, tag = 128, "<II" if data[126:128] == b"IM" else ">II"
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(tag, data, at)
        pending, stream = data[at + 8 : at + 8 + size], zlib.decompressobj()
        while kind == _COMPRESSED and pending and not stream.eof:
            allowance.spend(len(stream.decompress(pending, 1 << 20)))
            pending = stream.unconsumed_tail
        at += 8 + size


def _flatten(name: str, value: Any, allowance: _Allowance) -> Named:
    if scipy.sparse.issparse(value):
        allowance.spend(8 * math.prod(value.shape))
        value.tocsc().check_format()
        yield name, value.toarray()
    elif type(value) is not np.ndarray:
        return  # a function handle or an object
    elif value.dtype.names:
        for i, item in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                stem = f"{name}({i})" if value.size > 1 else name
                yield from _flatten(f"{stem}.{field}", item[field], allowance)
    elif value.dtype.hasobject:
        for i, item in enumerate(value.ravel("F"), 1):
            yield from _flatten(f"{name}{{{i}}}", item, allowance)
    else:
        yield name, value


def _hdf5(name: str, node: Any, allowance: _Allowance, columns_first: bool) -> Named:
    import h5py

    attributes = node.attrs
    # MATLAB and Octave store columns first, and mark what they write. Other writers do neither.
    columns_first |= any(key.startswith(("MATLAB_", "OCTAVE_")) for key in attributes)
    if attributes.get("MATLAB_class") in _NOT_NUMBERS or "MATLAB_object_decode" in attributes:
        return
    if "MATLAB_sparse" in attributes:
        shape = int(attributes["MATLAB_sparse"]), len(node["jc"]) - 1
        parts: tuple[Any, ...] = tuple(
            node[key][()] if key in node else [] for key in ("data", "ir", "jc")
        )
        yield from _flatten(name, scipy.sparse.csc_array(parts, shape), allowance)
    elif isinstance(node, h5py.Group):
        for key in node:
            # Any other kind of link can lead to another file.
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5(f"{name}.{key}".lstrip("."), node[key], allowance, columns_first)
    elif not (node.external or node.is_virtual or "MATLAB_empty" in attributes):
        allowance.spend(node.nbytes)
        value = np.asarray(node[()]).T if columns_first else np.asarray(node[()])
        if h5py.check_ref_dtype(value.dtype):
            for i, reference in enumerate(value.ravel("F"), 1):
                yield from _hdf5(f"{name}{{{i}}}", node.file[reference], allowance, columns_first)
        elif value.dtype.names == ("real", "imag"):
            yield name, value["real"] + 1j * value["imag"]
        elif value.dtype.kind in "biuf":
            yield name, value


def main(content_bytes: int, memory_bytes: int) -> None:
    """Run the filter."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has this
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (memory_bytes, memory_bytes))
    source, sink, written = sys.stdin.buffer, sys.stdout.buffer, 0
    # Past the limit it stops early, and is started again on the rest.
    while written <= content_bytes and (size := source.read(8)):
        packed = _packed(source.read(int.from_bytes(size)), _Allowance(content_bytes))
        written += sink.write(len(packed).to_bytes(8) + packed)
        sink.flush()


def _packed(data: bytes, allowance: _Allowance) -> bytes:
    packed = io.BytesIO()
    if b"\x89HDF" in (data[:4], data[512:516]):
        import h5py

        arrays = _hdf5("", h5py.File(io.BytesIO(data)), allowance, data.startswith(b"MATLAB"))
    else:
        arrays = _classic(data, allowance)
    with zipfile.ZipFile(packed, "w") as archive:
        for name, value in arrays:
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, value, allow_pickle=False)
    return packed.getvalue()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
