"""Change a scenario by keys that may be nested, such as `room.leds.semi_angle`."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_type_hints

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.values import Values
from jtod.model.scenario import Scenario

_SECTIONS = ("channel", "users", "signal", "noise", "lighting", "goal")  # of a problem file


def checked_key(key: Any) -> str:
    """`key` without a problem file's section in front, if a scenario can have it."""
    section, _, rest = str(key).partition(".")
    path = (rest if rest and section in _SECTIONS else str(key)).split(".")
    kind: Any = Scenario
    for depth, name in enumerate(path):
        if kind is None:  # a plain dict, which checks its own keys
            break
        what = ".".join(path[:depth]) or "scenario"
        checks.choice(f"{what} key", name, kind.__dataclass_fields__)
        if depth + 1 < len(path):
            kind = next(record_types(get_type_hints(kind)[name]), None)
    return ".".join(path)


def changed(record: Any, changes: Mapping[str, Any], prefix: str = "") -> Any:
    """A copy of a record or table, with all the changes made at once and then checked.

    `prefix` is the record's own key with a dot after it, for messages.
    """
    if record is None or isinstance(record, bool):
        record = {}
    if not isinstance(record, Values | Mapping):
        raise InputError(f"{prefix[:-1]} is not a table of keys here; give its whole value")
    new = {key: value for key, value in changes.items() if "." not in key}
    nested: dict[str, dict[str, Any]] = {}
    for key, value in changes.items():
        head, dot, rest = key.partition(".")
        if dot:
            nested.setdefault(head, {})[rest] = value
    for head, inner_changes in nested.items():
        old = record.get(head) if isinstance(record, Mapping) else getattr(record, head, None)
        if head == "room" and new.get(head, old) is None:
            raise InputError(f"room.{next(iter(inner_changes))} needs a scenario with a room")
        new[head] = changed(new.get(head, old), inner_changes, f"{prefix}{head}.")
    return record.replace(**new) if isinstance(record, Values) else {**record, **new}


def record_types(hint: Any) -> Iterator[type[Values]]:
    """The records, such as `Room`, among the types that an annotation allows."""
    for kind in (hint, *get_args(hint)):
        if isinstance(kind, type) and issubclass(kind, Values):
            yield kind
