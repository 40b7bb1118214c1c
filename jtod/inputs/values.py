"""The base of the frozen, validated records that users fill in."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING
from typing import Any, ClassVar, Self

import numpy as np

from jtod.errors import InputError
from jtod.inputs import checks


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
        return type(self)(**{**fields(self), **changes})

    def to_dict(self) -> dict[str, Any]:
        """The keys and their values, as plain Python."""
        return {key: plain(value) for key, value in fields(self).items()}

    def _clean(self, rules: Mapping[str, Callable[[str, Any], Any]]) -> None:
        for name, rule in rules.items():
            value = getattr(self, name)
            if value is not None or self.__dataclass_fields__[name].default is not None:
                value = rule(name, value)
                scalar = isinstance(value, np.ndarray) and not value.ndim
                object.__setattr__(self, name, float(value) if scalar else value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple(v for v in fields(self).values() if isinstance(v, str | float | int)))

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), fields(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # pickling forgets this
        vars(self).update(state)


def fields(record: Values) -> dict[str, Any]:
    """A record's keys and values."""
    return {key: getattr(record, key) for key in record.__dataclass_fields__}


def table_of(kind: type[Values]) -> Callable[[str, Any], Any]:
    """The check of a key that holds a `kind` of record, or a mapping of its keys."""

    def check(name: str, value: Any) -> Values:
        if isinstance(value, kind):
            return value
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must be a table of keys, not {value!r:.60}")
        return kind(**value)

    return check


def plain(value: Any) -> Any:
    """`value` with its arrays as lists and its records as dicts, as JSON can hold it."""
    if isinstance(value, Values):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
