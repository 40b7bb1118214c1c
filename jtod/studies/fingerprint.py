"""Digests of a sweep's settings that are the same in another process, or a later release."""

import hashlib
import inspect
import json
from functools import partial
from types import CodeType
from typing import Any

from jtod.errors import InputError
from jtod.inputs.values import Values, fields, plain
from jtod.model.design import Design


def digest(value: Any) -> str:
    """A short hash of numbers, arrays, records and functions, nested in any way."""
    return hashlib.sha256(json.dumps(_essence(value), default=repr).encode()).hexdigest()[:16]


def _essence(value: Any, depth: int = 0) -> Any:
    inner = partial(_essence, depth=depth + 1)
    if depth > 12:
        raise InputError("a setting is nested too deeply to be compared on resuming")
    if isinstance(value, Values):
        # Defaults are left out, so that a key added later changes nothing.
        defaults = {key: field.default for key, field in value.__dataclass_fields__.items()}
        given = {k: v for k, v in fields(value).items() if plain(v) != plain(defaults[k])}
        return inner({**given, "gains": None} if given.get("room") else given)
    if isinstance(value, Design):
        return inner([value.precoder, value.offset])
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.isfunction(value):
        if value.__module__.startswith("jtod."):
            return value.__name__
        seen = inspect.getclosurevars(value)
        used = {**seen.globals, **seen.nonlocals}
        data = {k: v for k, v in used.items() if not callable(v) and not inspect.ismodule(v)}
        return inner([value.__code__, value.__defaults__, data])
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, inner(value.co_consts)]
    if isinstance(value, dict):
        return {str(key): inner(value[key]) for key in sorted(value, key=str)}
    if isinstance(value := plain(value) if hasattr(value, "tolist") else value, list | tuple):
        return [inner(item) for item in value]
    return float(value) if type(value) is int and abs(value) < 2**53 else value
