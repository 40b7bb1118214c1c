"""Recognise code that can read a global variable without naming it in its bytecode."""

from collections.abc import Iterable
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

# Code may do so if it uses all the names of one entry.
_LOOKUPS = (
    ("eval",),  # also `pandas.eval` and `DataFrame.eval`
    ("exec",),
    ("query", "@"),  # `DataFrame.query` reads a variable only after an @
    ("numexpr",),
    ("patsy",),
    ("globals",),
    ("__globals__",),
    ("f_globals",),
    ("__import__",),
    ("import_module",),
    ("sys", "modules"),
)


def names_in(value: Any) -> Iterable[str]:
    """The names that one part of a function or of its data uses. Text with an @ gives "@"."""
    kind = type(value)
    if kind is str:
        return ["@"] if "@" in value else []
    if kind is CodeType:
        return value.co_names
    if kind in (FunctionType, BuiltinFunctionType):
        package = str(value.__module__).partition(".")[0]
        return [value.__name__, package]
    return [value.__name__] if kind is ModuleType else []


def hidden_lookup(names: set[str]) -> str | None:
    """The means by which code with these `names` may read any global, or None if it has none."""
    return next((" with ".join(one) for one in _LOOKUPS if names.issuperset(one)), None)
