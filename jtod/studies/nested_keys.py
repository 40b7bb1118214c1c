"""Change a scenario by keys that may be nested, such as `room.leds.semi_angle`."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_type_hints

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.values import Values
from jtod.model.scenario import Scenario

_SECTIONS = ("channel", "signal", "noise", "lighting", "goal")  # of a problem file


def checked_key(key: Any) -> str:
    """`key` without a problem file's section in front, if a scenario can have it."""
    section, _, rest = str(key).partition(".")
    path = (rest if rest and section in _SECTIONS else str(key)).split(".")
    kind: Any = Scenario
    for depth, name in enumerate(path):
        if kind is None:  # an open table, which checks its own keys
            break
        what = ".".join(path[:depth]) or "scenario"
        checks.choice(f"{what} key", name, kind.__dataclass_fields__)
        kind = next(_records(get_type_hints(kind)[name]), None) if path[depth + 1 :] else None
    return ".".join(path)


def changed(record: Any, changes: Mapping[str, Any], name: str = "") -> Any:
    """A copy of a record or table, with all the changes made at once and then checked."""
    if record is None or isinstance(record, bool):
        record = {}
    if not isinstance(record, Values | Mapping):
        raise InputError(f"{name[:-1]} is not a table of keys here; give its whole value")
    new = {key: value for key, value in changes.items() if "." not in key}
    inner: dict[str, dict[str, Any]] = {}
    for key, value in changes.items():
        head, dot, rest = key.partition(".")
        if dot:
            inner.setdefault(head, {})[rest] = value
    for head, some in inner.items():
        old = record.get(head) if isinstance(record, Mapping) else getattr(record, head, None)
        if head == "room" and new.get(head, old) is None:
            raise InputError(f"room.{next(iter(some))} needs a scenario with a room")
        new[head] = changed(new.get(head, old), some, f"{name}{head}.")
    return record.replace(**new) if isinstance(record, Values) else {**record, **new}


def _records(hint: Any) -> Iterator[type[Values]]:
    for kind in (hint, *get_args(hint)):
        if isinstance(kind, type) and issubclass(kind, Values):
            yield kind
