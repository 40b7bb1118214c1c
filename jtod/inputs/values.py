"""The base class of the immutable, validated records that users fill in, such as `Scenario`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING
from functools import cached_property, wraps
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from jtod.errors import InputError
from jtod.inputs import checks, doubts

Check = Callable[[str, Any], Any]  # takes a key and its value, and returns the validated value
_Record = TypeVar("_Record", bound="Values")


class Values:
    """Adds validation, copies, equality and pickling to a frozen dataclass with keyword fields."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some values changed.

        Args:
            **changes: New values, by the keys of the constructor.

        Returns:
            A new record, validated like any other.

        Raises:
            InputError: If a key is unknown or a value is invalid.

        Example:
            >>> from jtod import rooms
            >>> rooms.People(positions=[[1, 2]]).replace(height=1.8).height
            1.8
        """
        with doubts.already_given(self._doubts):
            return type(self)(**{**fields(self), **changes})

    def to_dict(self) -> dict[str, Any]:
        """Convert the record to plain Python, as JSON can store it.

        Returns:
            Every key of the constructor with its value. Arrays become lists, and nested records
            become dicts.

        Example:
            >>> from jtod import rooms
            >>> rooms.People(positions=[[1, 2]]).to_dict()
            {'positions': [[1.0, 2.0]], 'radius': 0.15, 'height': 1.7}
        """
        return {key: plain(value) for key, value in fields(self).items()}

    @classmethod
    def _check_keys(cls, given: Mapping[str, Any]) -> None:
        """Refuse unknown and missing keys, before the defaults are filled in."""
        record_name = cls.__name__.lower()
        for key in given:
            checks.choice(f"{record_name} key", key, cls.__dataclass_fields__)
        for key, field in cls.__dataclass_fields__.items():
            if field.default is MISSING and key not in given:
                raise InputError(f"{key} is required for the {record_name}")

    def _validate(self, checks_by_key: Mapping[str, Check]) -> None:
        """Replace each value by the result of its check. An optional key may stay None."""
        for key, check in checks_by_key.items():
            value = getattr(self, key)
            if value is None and self.__dataclass_fields__[key].default is None:
                continue
            value = check(key, value)
            is_scalar = isinstance(value, np.ndarray) and not value.ndim
            object.__setattr__(self, key, float(value) if is_scalar else value)

    def _find_doubts(self) -> Iterator[str]:
        """A message for each value that is valid, but may not be what was meant."""
        yield from ()

    @cached_property
    def _doubts(self) -> list[str]:
        return list(self._find_doubts())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple(v for v in fields(self).values() if isinstance(v, str | float | int)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # pickle does not store this flag
        vars(self).update(state)


def with_key_checks(record: type[_Record]) -> type[_Record]:
    """Make a record's constructor raise `InputError` for an unknown or missing key, and warn.

    Python's own `TypeError` is no `JtodError`, and suggests no spelling. The constructor keeps the
    signature that `dataclass` gave it, for `help()` and editors. It warns of the record's doubts,
    except those that `replace` copies from the original.
    """
    initialize = record.__init__

    @wraps(initialize)
    def __init__(self: _Record, /, **values: Any) -> None:
        self._check_keys(values)
        initialize(self, **values)
        doubts.warn(self._doubts)

    record.__init__ = __init__  # type: ignore[method-assign, assignment]
    return record


def fields(record: Values) -> dict[str, Any]:
    """A record's keys and values."""
    return {key: getattr(record, key) for key in record.__dataclass_fields__}


def table_of(kind: type[Values]) -> Check:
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
