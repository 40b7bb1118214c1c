"""The warnings of a sweep's designs: the text of their column, and their summary."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping
from typing import Any

# A row holds its messages under this key, since a stored row's "warnings" may be a metric.
MESSAGES = "design.warnings"
_UNKNOWN = "unknown: the row was stored by a release that did not keep warnings"
# A message is of the first kind whose phrase it contains.
_KINDS = {
    _UNKNOWN: "not recorded",
    "is infeasible": "infeasible",
    "for another link": "designed for another link",
    "stopped short": "stopped short",
    "users are abandoned": "abandoned users",
    "streams are dead": "dead streams",
    "solve with that order": "a better decoding order",
    "cannot carry uncoded": "error propagation",
    "below zero": "negative light",
    "on fresh ones": "too few samples",
}


def column_name(metrics: Container[str]) -> str:
    """The name of the column. A user's metric that is called "warnings" keeps that name."""
    name = "warnings"
    while name in metrics:
        name = f"design_{name}"
    return name


def cell(row: Mapping[str, Any]) -> str:
    """A row's warnings as one text, which is empty if it has none."""
    return " | ".join(_messages(row))


def summary(records: Iterable[Mapping[str, Any]], column: str) -> str:
    """How many rows of each scheme have each kind of warning. It is empty if none has any."""
    totals: Counter[str] = Counter()
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for row in records:
        totals[row["method"]] += 1
        for kind in dict.fromkeys(map(_kind, _messages(row))):
            counts[row["method"]][kind] += 1
    parts = [
        f"{scheme!r}: " + ", ".join(f"{kind} in {n} of {totals[scheme]}" for kind, n in by.items())
        for scheme, by in counts.items()
    ]
    if not parts:
        return ""
    return f"some designs have warnings (see the table's column {column!r}). {'; '.join(parts)}"


def _messages(row: Mapping[str, Any]) -> list[str]:
    return row.get(MESSAGES, [] if row.get("status") == "failed" else [_UNKNOWN])


def _kind(message: str) -> str:
    return next((kind for phrase, kind in _KINDS.items() if phrase in message), "other warnings")
