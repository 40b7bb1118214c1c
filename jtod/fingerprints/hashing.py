"""Hashes of the exact content of data, code and formulas, which are the same in any process."""

import copyreg
import dataclasses
import hashlib
import pickle
import sys
from collections.abc import Iterable, Iterator
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy.sparse

from jtod.fingerprints.lookups import hidden_lookup, names_in
from jtod.fingerprints.python_code import Description, describe_code, is_library, without_cache
from jtod.inputs.values import plain

_SCALARS = {type(None), type(...), bool, int, float, complex, str, bytes}
_PICKLE_PROTOCOL = 4  # the last that hands over an array's content as bytes
_MOST_NESTED = 10**6  # some objects make new parts without end when asked for their state
_END = object()


class Fingerprinter:
    """Hashes values. One CVXPY variable gets one number in all of them, and two never share one.

    Args:
        leaves: CVXPY leaves to number first. Others are numbered as they appear.

    Attributes:
        names: The names that the code in the last value uses.
    """

    def __init__(self, leaves: Iterable[Any] = ()) -> None:
        self.names: set[str] = set()
        self._numbers: dict[int, int] = {}
        for leaf in leaves:
            self._number(leaf.id)

    def __call__(self, value: Any) -> str | None:
        """The fingerprint of `value`, or None if a part of it does not reveal its content."""
        self.names = set()
        try:
            fingerprint = self._hash(value).hex()[:16]
        except Exception:  # an open file, a lock or a generator, say; each has its own error
            return None
        return None if hidden_lookup(self.names) else fingerprint

    def _hash(self, root: Any) -> bytes:
        """Hash each value from the hashes of its parts, in a loop, as formulas can be very deep."""
        done: dict[int, tuple[bytes, Any]] = {}  # it holds the value, so that no id is used again
        depths: dict[int, int] = {}  # of the values on the stack
        result: list[bytes] = []
        # Each level has a value, its kind, its remaining parts, and the hashes of the others.
        stack: list[tuple] = [(None, "", iter([root]), result)]
        while not result:
            value, kind, parts, hashes = stack[-1]
            part = next(parts, _END)
            self.names.update(names_in(part))
            if part is _END:
                stack.pop()
                del depths[id(value)]
                digest = _combine(kind, sorted(hashes) if kind == "set" else hashes)
                done[id(value)] = digest, value
                stack[-1][-1].append(digest)
            elif type(part) in _SCALARS:
                content = part if isinstance(part, bytes) else ascii(part).encode()
                hashes.append(_combine(type(part).__name__, [content]))
            elif id(part) in done:
                hashes.append(done[id(part)][0])
            elif id(part) in depths:
                hashes.append(_combine(f"cycle to depth {depths[id(part)]}", []))
            elif len(stack) > _MOST_NESTED:
                raise RecursionError
            else:
                depths[id(part)] = len(stack)
                kind, inner = self._describe(part)
                stack.append((part, kind, iter(inner), []))
        return result[0]

    def _describe(self, value: Any) -> Description:
        description = _describe_data(value) or describe_code(value)
        if description is None and "cvxpy" in sys.modules:  # it is slow to import
            from jtod.formulas.fingerprint import describe

            description = describe(value, self._number)
        return description or _describe_object(value)

    def _number(self, leaf_id: int) -> int:
        return self._numbers.setdefault(leaf_id, len(self._numbers))


def given_fields(record: Any) -> dict[str, Any]:
    """The fields of one of jtod's dataclasses that say what it is.

    Defaults are left out, so that a field added in a later release changes nothing. So are timings,
    versions, and the gains that follow from a room.
    """
    given = {
        field.name: getattr(record, field.name)
        for field in dataclasses.fields(record)
        if "seconds" not in field.name and field.name != "versions"
        if plain(getattr(record, field.name)) != plain(field.default)
    }
    return {**given, "gains": None} if given.get("room") else given


def _combine(kind: str, hashes: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join([kind.encode(), b"\0", *hashes])).digest()


def _loaded(module: str, name: str) -> Any:
    """A class, or None if its module is not imported yet, and so it has no instances."""
    return getattr(sys.modules.get(module), name, None)


def _describe_data(value: Any) -> Description | None:
    """Containers and arrays by their entries, whatever their layout in memory."""
    kind = type(value)
    if kind in (list, tuple):
        return kind.__name__, list(value)
    if kind in (set, frozenset):
        return "set", list(value)
    if kind in (dict, MappingProxyType):
        return "dict", [part for pair in value.items() for part in pair]
    if kind is np.ndarray or isinstance(value, np.generic):
        entries = value.tolist() if value.dtype.hasobject else value.tobytes()
        return "array", [str(value.dtype), value.shape, entries]
    if scipy.sparse.issparse(value):
        matrix = value.tocoo(copy=True)
        matrix.sum_duplicates()  # which also sorts the entries
        matrix.eliminate_zeros()
        return "sparse", [kind, matrix.shape, np.array(matrix.nonzero(), np.int64), matrix.data]
    if kind is _loaded("pandas", "DataFrame"):
        columns = [column.array for _, column in value.items()]
        return "table", [value.index, value.columns, columns, value.attrs]
    if isinstance(value, _loaded("scipy.interpolate", "UnivariateSpline") or ()):
        # Its pickle also holds scratch arrays, which differ between equal splines.
        return "spline", [kind, value.get_knots(), value.get_coeffs(), value.ext]
    if dataclasses.is_dataclass(kind) and kind.__module__.startswith("jtod."):
        return kind.__name__, [dict(sorted(given_fields(value).items()))]
    return None


def _describe_object(value: Any) -> Description:
    """Any other object by what `pickle` would store, which is enough to build it again."""
    kind = type(value)
    from_library = is_library(kind.__module__)
    if from_library:
        # One of a library's own objects, such as `scipy.stats.norm`, counts as part of the library.
        # Its state may hold the process's random generator.
        for name, member in list(vars(sys.modules[kind.__module__]).items()):
            if member is value and name != "_":  # that is the last result at a prompt
                return f"{kind.__module__}.{name}", []
    if kind is np.vectorize:
        value = without_cache(value)
    reducer = copyreg.dispatch_table.get(kind)
    recipe = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(recipe, str):  # it is stored by name
        if hasattr(value, "__wrapped__"):
            return "wrapper", [kind, value.__wrapped__]
        pickle.dumps(value)  # fails unless the name leads to this object
        return recipe, [getattr(value, "__module__", None)]
    parts = [list(part) if isinstance(part, Iterator) else part for part in recipe]
    # A user's class may leave attributes out of its pickle.
    return "object", parts if from_library else [*parts, kind, object.__getstate__(value)]
