"""Validate and convert a user's values, or raise an `InputError` that names the fault.

In every function, `name` is what the error message calls the value.
"""

import difflib
import math
import os
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jtod import limits
from jtod.errors import InputError

Array = NDArray[np.floating[Any]]


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`; the error suggests the closest match."""
    if isinstance(value, str) and value in options:
        return value
    near = difflib.get_close_matches(str(value), options, n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(options)}"
    raise InputError(f"unknown {name} {value!r}; {hint}")


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite float from `low` to `high`. With `above`, `low` itself is refused."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r:.60}")
    return float(array(name, value, low, high, above=above))


def positive(name: str, value: Any) -> float:
    """A finite float above zero."""
    return number(name, value, above=True)


def positives(name: str, value: Any) -> Array:
    """An array of finite floats above zero."""
    return array(name, value, above=True)


def integer(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """A whole number from `low` to `high`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise InputError(f"{name} must be a whole number, not {value!r:.60}")
    if not low <= value <= high:
        raise InputError(f"{name} must be {_range(low, high, False)}, not {value}")
    return int(value)


def array(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> Array:
    """A read-only copy of `value` whose entries are all finite and in range."""
    values = _floats(name, value)
    good = np.isfinite(values) & (values > low if above else values >= low) & (values <= high)
    if not good.all():
        where = tuple(np.argwhere(~good)[0])
        places = {1: " (entry {})", 2: " (row {}, column {})", 3: " (matrix {}, row {}, column {})"}
        place = places.get(values.ndim, "").format(*(i + 1 for i in where))
        rule = _range(low, high, above) if np.isfinite(values[where]) else "finite"
        raise InputError(f"{name} must be {rule}, not {values[where]:g}{place}")
    values.flags.writeable = False
    return values


def gains(name: str, value: Any) -> Array:
    """An array of linear gains. The error for negative ones names decibels, if they may be."""
    values = _floats(name, value)
    if values.size and (values <= 0).all() and np.median(values) < -1:
        name = f"{name} seem to be in decibels: convert them to linear gains, which"
    return array(name, values)


def matrix(name: str, value: Any, low: float = 0.0) -> Array:
    """A read-only matrix with at least one entry."""
    if isinstance(value, str | os.PathLike):
        raise InputError(
            f"{name} must be a matrix; jtod.read_channel reads one from a file or text"
        )
    limits.check_shape(name, getattr(value, "shape", ()))
    values = array(name, value, low)
    if values.ndim != 2 or not values.size:
        raise InputError(f"{name} must be a matrix (a list of rows), not of shape {values.shape}")
    return values


def each(name: str, values: Array, count: int, noun: str) -> Array:
    """Broadcast `values` to `count` entries, from either one for all or one per `noun`."""
    if values.shape not in ((), (count,)):
        got = values.size if values.ndim == 1 else f"shape {values.shape}"
        raise InputError(f"{name} must be one number or one per {noun} ({count}), not {got}")
    return np.broadcast_to(values, count)


def named_functions(constraints: object) -> None:
    """Check the form of a `constraints` argument."""
    if not isinstance(constraints, Mapping | None):
        raise InputError("constraints must be a dict of names and functions: {name: lambda x: ...}")
    for name, function in (constraints or {}).items():
        if not isinstance(name, str) or not (function is None or callable(function)):
            raise InputError(
                f"constraint {name!r} must have a text name and be a function of x, such as those"
                " of jtod.constraints; plain values go in scenario.replace(constraints=...)"
            )


def _floats(name: str, value: Any) -> Array:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them first")
    try:
        values = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        lengths = [len(item) if hasattr(item, "__len__") else 1 for item in value]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
        detail = f": row {row + 1} has {lengths[row]} entries, row 1 {lengths[0]}" if row else ""
        raise InputError(f"{name} is ragged{detail}") from None
    # NumPy silently converts a bool in a list of numbers to 0 or 1, so check lists entry by entry.
    if values.dtype.kind not in "iuf" or isinstance(value, list | tuple):
        for entry in np.asarray(value, dtype=object).flat:
            if isinstance(entry, bool | np.bool_) or not isinstance(entry, Real):
                raise InputError(f"{name} must hold real numbers, not {entry!r:.60}")
    try:
        return np.array(values, dtype=float, order="C")
    except OverflowError:
        raise InputError(f"{name} holds a number too large to represent") from None


def _range(low: float, high: float, above: bool) -> str:
    start = f"above {low:g}" if above else f"at least {low:g}"
    return start if high == math.inf else f"{start} and at most {high:g}"
