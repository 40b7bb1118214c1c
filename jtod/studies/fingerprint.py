"""Digests of a sweep's settings that are the same in another process, or a later release."""

import hashlib
import inspect
import json
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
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


def reach(value: Any, seen: frozenset[int] = frozenset()) -> Any:
    """For `digest`: a user's function, with the helpers, objects and data that it refers to."""
    if id(value) in seen:
        return "again"
    inner = partial(reach, seen=seen | {id(value)})
    if inspect.ismodule(value):
        return value.__name__
    if isinstance(value, partial):
        return digest(inner([value.func, value.args, value.keywords]))
    if inspect.ismethod(value):
        return digest(inner([value.__func__, value.__self__]))
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):  # their order differs from one process to the next
        return sorted(digest(inner(item)) for item in value)
    if isinstance(value, CodeType):
        return digest([value.co_code.hex(), value.co_names, inner(value.co_consts)])
    if isinstance(value, Values | Design):
        return digest(value)
    if hasattr(value, "is_dcp"):  # a CVXPY expression's own name holds a serial number
        return digest([type(value).__name__, getattr(value, "value", None)])
    if hasattr(value, "to_numpy"):  # pandas prints only part of a table
        return digest(value.to_numpy())
    named = inspect.isroutine(value) or inspect.isclass(value)
    if named and not _is_users(getattr(value, "__module__", None)):
        return getattr(value, "__qualname__", "")
    if inspect.isfunction(value):
        code = [value.__code__, value.__defaults__, value.__kwdefaults__]
        return digest(inner([code, _used(value)]))
    if not named and not _is_users(type(value).__module__) and " at 0x" not in repr(value):
        return value
    members = getattr(value, "__dict__", {})
    own = {k: v for k, v in members.items() if k[:2] != "__" or k in ("__call__", "__wrapped__")}
    return digest(inner([own, None if named else type(value)]))


def _used(function: Any) -> dict[str, Any]:
    """What a function takes from its closure, its module, and the user's other modules."""
    names = _names(function.__code__)
    used = {key: item for key, item in function.__globals__.items() if key in names}
    used |= inspect.getclosurevars(function).nonlocals
    for key, item in used.items():
        if inspect.ismodule(item) and _is_users(item.__name__):
            used[key] = {name: vars(item)[name] for name in names & vars(item).keys()}
    return used


def _names(code: CodeType) -> set[str]:
    nested = [_names(part) for part in code.co_consts if isinstance(part, CodeType)]
    return set(code.co_names).union(*nested)


def _is_users(module: str | None) -> bool:
    """Whether a module is part of neither Python nor an installed package."""
    if module == "__main__":
        return True
    if not module or module.partition(".")[0] in {"jtod", *sys.stdlib_module_names}:
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)
