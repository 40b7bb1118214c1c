"""Pickle a job together with the present state of the user's code that it uses.

Pickle refers to a module's function or class by name, so a worker would import it without what was
assigned since, as in `study.LIMIT = 2`. Here the user's functions, classes and modules are pickled
by value. Each job gets its own copies, and the worker does not import the originals.
"""

import io
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from threading import Lock, RLock
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from jtod.fingerprints.lookups import hidden_lookup, names_in
from jtod.fingerprints.python_code import (
    defining_module,
    is_library,
    members,
    outside_values,
    without_cache,
)

_CACHED_FUNCTION = type(cache(len))
_LOCKS: dict[type, Any] = {type(make()): make for make in (Lock, RLock)}
_DEPENDENCIES = ("cvxpy", "numpy", "pandas", "scipy")  # jtod needs their classes, and not copies
_IMPORT_ATTRIBUTES = ("__name__", "__package__", "__path__", "__file__")
_IMPORTS_IN_USE = Lock()  # the threads of a Dask worker share `sys.modules`


def obstacle(value: Any) -> str | None:
    """Why `value` cannot be copied exactly to a worker, or None if it can."""
    try:
        pickle.loads(dumps(value))
    except Exception as error:  # an open file or a generator, say; each has its own error
        return str(error) or type(error).__name__
    return None


def dumps(job: Any) -> bytes:
    """The job as bytes for `call`. It raises an exception if the job has an `obstacle`."""
    pickler = _Pickler(file := io.BytesIO())
    pickler.dump(job)
    pickler.dump(pickler.modules if pickler.has_imports else {})
    if lookup := hidden_lookup(pickler.names):
        raise pickle.PicklingError(f"it may read any global by {lookup}")
    return file.getvalue()


def call(data: bytes) -> Any:
    """Run a job that `dumps` pickled. Its import statements find the copies of the modules."""
    unpickler = pickle.Unpickler(io.BytesIO(data))
    job, copies = unpickler.load(), unpickler.load()
    if not copies:
        return job()
    with _IMPORTS_IN_USE:
        originals = {name: sys.modules[name] for name in copies if name in sys.modules}
        sys.modules.update(copies)
        try:
            return job()
        finally:
            for name in copies.keys() - originals.keys():
                del sys.modules[name]
            sys.modules.update(originals)


class _Call:
    """Is unpickled as the result of a call, which is made once however often it is referred to."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._recipe = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe


class _Pickler(cloudpickle.Pickler):
    """Pickles the user's code by value.

    Attributes:
        names: The names that the pickled code uses.
        modules: The user's modules that were pickled whole, by name.
        has_imports: Whether a function imports one of those when it runs.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.names: set[str] = set()
        self.modules: dict[str, ModuleType] = {}
        self.has_imports = False
        self._empty_modules: dict[int, _Call] = {}

    def persistent_id(self, value: Any) -> None:
        self.names.update(names_in(value))  # this is the only hook that sees text too

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType and _is_users(defining_module(value)):
            return self._reduce_function(value)
        if _is_users_module(value):
            self.modules[value.__name__] = value
            return _unchanged, (self._empty_module(vars(value)),), members(value)
        if kind is FunctionType:  # a library's decorator may have wrapped the user's function
            with _by_value(value.__module__):
                return super().reducer_override(value)
        if issubclass(kind, type):
            return self._reduce_class(value)
        return _reduce_helper(value)

    def _reduce_function(self, function: FunctionType) -> Any:
        # The copies of a module and of its functions share their globals, as the originals do.
        namespace = function.__globals__
        self.globals_ref[id(namespace)] = _Call(vars, self._empty_module(namespace))
        make, arguments, state, _, _, set_state = self._dynamic_function_reduce(function)
        imported = list(filter(_is_users_module, outside_values(function.__code__, namespace)))
        self.has_imports |= bool(imported)
        return make, arguments, (set_state, state, imported), None, None, _set_function_state

    def _reduce_class(self, value: type) -> Any:
        with _by_value(value.__module__):
            recipe = super().reducer_override(value)
        if recipe is NotImplemented or not _is_users(value.__module__):
            return recipe
        # With its tracking id, cloudpickle would overwrite the class that a process has already.
        make, (*arguments, _tracking_id, extra), *rest = recipe
        return make, (*arguments, None, extra), *rest

    def _empty_module(self, namespace: dict[str, Any]) -> _Call:
        """The one module that will hold the copies of these globals."""
        known = {key: namespace[key] for key in _IMPORT_ATTRIBUTES if key in namespace}
        return self._empty_modules.setdefault(id(namespace), _Call(_new_module, known))


def _reduce_helper(value: Any) -> Any:
    """Reduce the common helpers that pickle refuses or takes by name, without their caches."""
    kind = type(value)
    if kind is _CACHED_FUNCTION and _is_users(value.__module__):
        return _cached, (value.__wrapped__, value.cache_parameters())
    if kind is cached_property:
        return cached_property, (value.func,), {"attrname": value.attrname}
    if kind is TypeVar and _is_users(value.__module__):
        return TypeVar, (value.__name__,)
    if kind is np.vectorize:
        return without_cache(value).__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    return (_LOCKS[kind], ()) if kind in _LOCKS else NotImplemented


def _is_users(module_name: str) -> bool:
    """Whether a module is the user's own Python code, and so may be pickled by value."""
    if is_library(module_name) or str(module_name).partition(".")[0] in _DEPENDENCIES:
        return False
    file = str(getattr(sys.modules.get(module_name), "__file__", ""))
    # Clusters often install packages outside Python's own folders.
    is_installed = "site-packages" in file and module_name != "__main__"
    return not is_installed and not file.endswith(tuple(EXTENSION_SUFFIXES))


def _is_users_module(value: Any) -> bool:
    return issubclass(type(value), ModuleType) and _is_users(value.__name__)


@contextmanager
def _by_value(module_name: str) -> Iterator[None]:
    """Make cloudpickle take the functions and classes of a user's module by value."""
    module = sys.modules.get(module_name)
    if not _is_users_module(module) or module_name in cloudpickle.list_registry_pickle_by_value():
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _new_module(attributes: dict[str, Any]) -> ModuleType:
    module = ModuleType("")
    vars(module).update(attributes)
    return module


def _unchanged(value: Any) -> Any:
    return value


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _set_function_state(function: FunctionType, content: tuple[Any, Any, Any]) -> None:
    set_state, state, _imported = content  # those modules are there only to be pickled
    set_state(function, state)
