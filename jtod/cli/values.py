"""What the flags that hold keys and values mean: --set, --vary, --scheme and --metric."""

import inspect
import runpy
import tomllib
from collections.abc import Callable
from typing import Any

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files import disk
from jtod.files.channel import read_channel
from jtod.files.problem import load, reader_options
from jtod.files.spectra import read_spectra
from jtod.inputs import checks
from jtod.model.scenario import Scenario
from jtod.studies.nested_keys import changed, checked_key

_READER_KEYS = list(inspect.signature(read_channel).parameters)[1:]


def scenario(problem: str, settings: list[str]) -> Scenario:
    """A problem with the changes of `--set`."""
    changes = {checked_key(key): value for key, value in _pairs("--set", settings, problem).items()}
    return changed(load(problem), changes) if changes else load(problem)


def vary(specs: list[str], problem: str) -> dict[str, Any]:
    """The `vary` of a sweep. Files of gains are read as the problem file reads its own."""
    found: dict[str, Any] = {}
    for spec in specs:
        key, _, text = (part.strip() for part in spec.partition("="))
        key = checked_key(key) if text and key != "users" else key
        if not text or key in found:
            raise InputError(f"--vary needs KEY=VALUES, once for each key, not {spec!r}")
        if key == "gains":
            files = map(str.strip, text.split(","))
            found[key] = {file: read_channel(file, **reader_options(problem)) for file in files}
        elif key == "color.spectra":
            names = map(str.strip, text.split(","))
            found[key] = {name: read_spectra([disk.as_path(name)]) for name in names}
        elif text.startswith(("lin:", "log:")):
            found[key] = _range(text)
        else:
            values = list(map(_value, items := _items(text)))
            compound = any(isinstance(value, list | dict) for value in values)
            found[key] = dict(zip(items, values, strict=True)) if compound else values
    return found


def methods(listed: list[str] | None, schemes: list[list[str]], problem: str) -> Any:
    """The `methods` of a sweep: those listed, and then the schemes."""
    if not schemes:
        return listed or ["auto"]
    named: dict[str, Any] = {method: method for method in listed or ()}
    for name, *settings in schemes:
        if name in named or "=" in name:
            raise InputError(f"--scheme needs a name of its own and then KEY=VALUE, not {name!r}")
        named[name] = _pairs("--scheme", settings, problem)
    return named


def metrics(specs: list[str]) -> dict[str, Callable[..., Any]]:
    """The functions that `FILE.py:NAME` stand for, by name."""
    found = {}
    for spec in specs:
        file, _, name = spec.rpartition(":")
        if not file or name in found:
            raise InputError(f"--metric needs FILE.py:FUNCTION, once for each name, not {spec!r}")
        with disk.naming(file):
            try:
                defined = runpy.run_path(str(disk.as_path(file)))
            except Exception as error:
                raise InputError(f"{type(error).__name__}: {error}") from error
            functions = [key for key, value in defined.items() if callable(value)]
            found[name] = defined[checks.choice("function", name, functions)]
    return found


def _pairs(flag: str, specs: list[str], problem: str) -> dict[str, Any]:
    pairs, reading = {}, {}
    for spec in specs:
        key, _, text = (part.strip() for part in spec.partition("="))
        if not key or not text:
            raise InputError(f"{flag} needs KEY=VALUE, not {spec!r}")
        if (bare := key.removeprefix("channel.")) in _READER_KEYS:
            reading[bare] = _value(text)
        else:
            pairs[bare if bare == "gains" else key] = _value(text)
    if isinstance(file := pairs.get("gains"), str):
        pairs["gains"] = read_channel(file, **reader_options(problem) | reading)
    elif reading:
        raise InputError(f"{flag} {min(reading)} is for a file of gains: give gains=FILE with it")
    if isinstance(file := pairs.get("color.spectra"), str):
        pairs["color.spectra"] = read_spectra([disk.as_path(file)])
    return pairs


def _items(text: str) -> list[str]:
    """The parts between those commas that are outside all brackets."""
    items: list[str] = []
    depth = 0
    for part in text.split(","):
        items.append(f"{items.pop()},{part}" if depth > 0 else part)
        depth += sum(map(part.count, "[{")) - sum(map(part.count, "]}"))
    return [item.strip() for item in items]


def _range(text: str) -> list[float]:
    kind, *parts = text.split(":")
    if len(parts) != 3:
        raise InputError(f"a range is {kind}:FIRST:LAST:COUNT, not {text!r}")
    ends = [checks.number(f"each end of {text}", _value(p), above=kind == "log") for p in parts[:2]]
    count = checks.integer(f"the count of {text}", _value(parts[2]), 1, limits.SWEEP_POINTS)
    values = (np.geomspace if kind == "log" else np.linspace)(ends[0], ends[1], count)
    return [float(f"{value:.12g}") for value in values]


def _value(text: str) -> Any:
    """A TOML value. A word needs no quotes, and `none` takes a value away."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        if not text.startswith(("[", "{", '"', "'")):
            return {"true": True, "false": False, "none": None}.get(text.lower(), text)
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise InputError(f"{text:.60} is not a TOML value") from None
