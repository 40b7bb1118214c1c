"""The values of `jtod sweep --vary`."""

from typing import Any

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files.channel import read_channel
from jtod.files.problem import reader_options
from jtod.inputs import checks


def parse(specs: list[str], problem: str) -> dict[str, Any]:
    """The `vary` of a sweep. Files of gains are read as the problem file reads its own."""
    vary: dict[str, Any] = {}
    for spec in specs:
        key, _, text = (part.strip() for part in spec.partition("="))
        if not text or key in vary:
            raise InputError(f"--vary needs KEY=VALUES, once for each key, not {spec!r}")
        items = [item.strip() for item in text.split(",")]
        if key == "gains":
            vary[key] = {item: read_channel(item, **reader_options(problem)) for item in items}
        elif text.startswith(("lin:", "log:")):
            vary[key] = _range(text)
        else:
            vary[key] = list(map(_value, items))
    return vary


def _range(text: str) -> list[float]:
    kind, *parts = text.split(":")
    if len(parts) != 3:
        raise InputError(f"a range is {kind}:FIRST:LAST:COUNT, not {text!r}")
    ends = [checks.number(f"each end of {text}", _value(p), above=kind == "log") for p in parts[:2]]
    count = checks.integer(f"the count of {text}", _value(parts[2]), 1, limits.SWEEP_POINTS)
    values = (np.geomspace if kind == "log" else np.linspace)(ends[0], ends[1], count)
    return [float(f"{value:.12g}") for value in values]


def _value(text: str) -> int | float | str:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text
