"""The user's options for reading a file, and how the readers report to the user."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

from jtod.errors import InputError, InputWarning
from jtod.inputs import checks

note = logging.getLogger("jtod.files").info  # says how a file was read; `jtod channel` prints it


@dataclass(frozen=True)
class Options:
    """The arguments of `read_channel`, and the name of the file. None means not given."""

    variable: str | None = None
    transpose: bool | None = None
    header: bool | None = None
    row_labels: bool | None = None
    decimal: str | None = None
    scale: float | None = None
    lines: range | None = None
    columns: range | None = None
    source: str = ""

    @property
    def for_cells(self) -> bool:
        """Whether an option is given that applies only to text and spreadsheets."""
        return (self.header, self.row_labels, self.decimal) != (None, None, None)

    def doubt(self, message: str, *, refuse: bool = False) -> None:
        """Refuse the file if the evidence is strong. Otherwise warn, and let the reading go on."""
        if refuse:
            raise InputError(message)
        place = f"{self.source}: " if self.source else ""
        warnings.warn(place + message, InputWarning, stacklevel=2)


def checked_options(**given: Any) -> Options:
    """The arguments of `read_channel`, checked."""
    for name in ("transpose", "header", "row_labels"):
        if not isinstance(given.get(name), bool | None):
            raise InputError(f"{name} must be true or false, not {given[name]!r:.60}")
    if not isinstance(given.get("variable"), str | None):
        raise InputError(f"variable must be a name, not {given['variable']!r:.60}")
    given["decimal"] = decimal_mark(given.get("decimal"))
    if given.get("scale") is not None:
        given["scale"] = checks.positive("scale", given["scale"])
    given |= {name: span(name, given.get(name)) for name in ("lines", "columns")}
    return Options(**given)


def decimal_mark(mark: object) -> str | None:
    """The checked `decimal` argument."""
    return None if mark is None else checks.choice("decimal mark", mark, (".", ","))


def span(name: str, ends: object) -> range | None:
    """The checked `lines` or `columns` argument, as the numbers from its first to its last."""
    if ends is None:
        return None
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{name} must be [first, last], not {ends!r:.60}")
    first = checks.integer(f"the first of {name}", ends[0], 1, 10**9)
    last = checks.integer(f"the last of {name}", ends[1], first, 10**9)
    return range(first, last + 1)
