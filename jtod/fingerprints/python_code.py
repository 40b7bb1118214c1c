"""What defines a function, a class or a module: the user's by content, a library's by name."""

import dis
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import cache, cached_property
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

Description = tuple[str, list[Any]]  # a value's kind, and the values that define it

# Python keeps these in a class or module for its own use, and fills some in only later.
_BOOKKEEPING = {
    *("__annotations__", "__builtins__", "__cached__", "__dataclass_fields__", "__dict__"),
    *("__doc__", "__file__", "__firstlineno__", "__loader__", "__module__", "__path__"),
    *("__slotnames__", "__spec__", "__warningregistry__", "__weakref__", "_abc_impl"),
}


def describe_code(value: Any) -> Description | None:
    """The description of a function, a class, a module or a part of one; None for anything else."""
    if isinstance(value, FunctionType):
        return _describe_function(value)
    if isinstance(value, MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return type(value).__name__, [value.__func__]
    if isinstance(value, property):
        return "property", [value.fget, value.fset]
    if isinstance(value, cached_property):
        return "cached property", [value.func]
    if isinstance(value, CellType):
        with suppress(ValueError):  # the variable has no value yet
            return "cell", [value.cell_contents]
        return "cell", []
    if isinstance(value, CodeType):
        counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
        names = value.co_names, value.co_varnames
        return "code", [value.co_code, value.co_exceptiontable, value.co_consts, names, counts]
    if isinstance(value, type):
        if is_library(value.__module__) and _is_importable(value):
            return _library_name(value.__module__, value.__qualname__), []
        return "class", [value.__name__, value.__bases__, members(value)]
    if isinstance(value, ModuleType):
        return "module", [value.__name__ if is_library(value.__name__) else members(value)]
    return None


def is_library(module_name: str | None) -> bool:
    """Whether a module is part of Python, of jtod or of an installed package."""
    package = (module_name or "").partition(".")[0]
    if package == "__main__" or module_name not in sys.modules:
        return False
    if file := getattr(sys.modules.get(package), "__file__", None):
        return package == "jtod" or _is_installed(file)
    folders = list(getattr(sys.modules.get(package), "__path__", ()))
    return any(map(_is_installed, folders)) or package in sys.stdlib_module_names


def defining_module(function: Any) -> str:
    """The module with a function's code, or "". `functools.wraps` overwrites `__module__`."""
    return getattr(function, "__globals__", {}).get("__name__", "")


def members(owner: type | ModuleType) -> dict[str, Any]:
    """What a class or a module defines, by name."""
    return {name: member for name, member in vars(owner).items() if name not in _BOOKKEEPING}


def without_cache(function: np.vectorize) -> np.vectorize:
    """A copy as it was before its first call, which stores a ufunc that cannot be pickled."""
    copied = copy(function)
    vars(copied)["_ufunc"] = {}
    return copied


@cache
def _is_installed(path: str) -> bool:
    folders = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    return any(Path(path).resolve().is_relative_to(Path(folder).resolve()) for folder in folders)


def _is_importable(value: Any) -> bool:
    """False for a class that a library made from the user's input, as `make_dataclass` does."""
    return value.__module__ == "builtins" or any(
        member is value for member in vars(sys.modules[value.__module__]).values()
    )


def _library_name(module_name: str, name: str) -> str:
    """The full name. In jtod it omits the module, which a later release may rename."""
    return f"jtod.{name}" if module_name.startswith("jtod.") else f"{module_name}.{name}"


def _describe_function(function: FunctionType) -> Description:
    code, module_name = function.__code__, defining_module(function)
    if is_library(module_name) and vars(sys.modules[module_name]) is function.__globals__:
        name = _library_name(module_name, code.co_qualname)
        if "<locals>" not in name:
            return name, []
        # It was made by a call, as a decorator's result is, and may hold the user's values.
        return name, [function.__closure__, function.__defaults__, function.__kwdefaults__]
    defaults = function.__defaults__, function.__kwdefaults__
    used = list(outside_values(code, function.__globals__))
    return "function", [code, defaults, function.__closure__, vars(function), used]


def outside_values(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The globals that `code` reads and the user's modules that it imports, in order."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for i, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            if step.argval in namespace:
                yield step.argval, _narrowed(namespace[step.argval], steps[i + 1 :])
        elif step.opname == "IMPORT_NAME":
            level, names = steps[i - 2].argval, steps[i - 1].argval
            with suppress(ImportError):
                yield __import__(step.argval, namespace, None, names, level)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from outside_values(constant, namespace)


def _narrowed(value: Any, next_steps: list[dis.Instruction]) -> Any:
    """For `helpers.name`, that one member of the user's module instead of all of it."""
    for step in next_steps:
        is_users_module = isinstance(value, ModuleType) and not is_library(value.__name__)
        reads_member = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if not (is_users_module and reads_member and step.argval in vars(value)):
            break
        value = vars(value)[step.argval]
    return value
