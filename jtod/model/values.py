"""The base of the frozen, validated records that users fill in."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING
from typing import Any, ClassVar, Self

import numpy as np

from jtod.errors import InputError
from jtod.model import checks


class Values:
    """For a frozen dataclass with keyword fields: our own errors, copies, equality, pickling."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __new__(cls, **values: Any) -> Self:
        # Python's own TypeError would suggest no spelling, and is not ours to catch.
        for key in values:
            checks.choice(f"{cls.__name__.lower()} key", key, cls.__dataclass_fields__)
        for key, field in cls.__dataclass_fields__.items():
            if field.default is MISSING and key not in values:
                raise InputError(f"{key} is required for the {cls.__name__.lower()}")
        return super().__new__(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed, checked like a new one."""
        return type(self)(**{**self._fields(), **changes})

    def to_dict(self) -> dict[str, Any]:
        """The keys and their values, as plain Python."""
        return {key: plain(value) for key, value in self._fields().items()}

    def _fields(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.__dataclass_fields__}

    def _clean(self, rules: Mapping[str, Callable[[str, Any], Any]]) -> None:
        for name, rule in rules.items():
            value = getattr(self, name)
            if value is not None or self.__dataclass_fields__[name].default is not None:
                value = rule(name, value)
                scalar = isinstance(value, np.ndarray) and not value.ndim
                object.__setattr__(self, name, float(value) if scalar else value)

    @classmethod
    def _check(cls, name: str, value: Any) -> Self:
        if isinstance(value, cls):
            return value
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must be a table of keys, not {value!r:.60}")
        return cls(**value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple(v for v in self._fields().values() if isinstance(v, str | float | int)))

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), self._fields()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # pickling forgets this
        vars(self).update(state)


def plain(value: Any) -> Any:
    """`value` with its arrays as lists and its records as dicts, as JSON can hold it."""
    if isinstance(value, Values):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
