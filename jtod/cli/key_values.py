"""Parsing of the flags that hold keys and values, such as --set, --vary and --scheme."""

import runpy
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from jtod import limits
from jtod.cli.library_calls import printed_warnings
from jtod.errors import InputError
from jtod.files import disk
from jtod.files.problem import FILE_KEYS, file_settings, load_with, names_files, read_file
from jtod.inputs import checks
from jtod.inputs.values import Values
from jtod.model.scenario import Scenario
from jtod.studies.nested_keys import changed, checked_key, record_types

# These stand in for a problem's file of samples, since new ones may fit only the changed gains.
_SAMPLES_OF_ANY_SHAPE = {"count": 1, "gain_error": 1}


def scenario(problem: str, settings: list[str]) -> Scenario:
    """A problem with the changes of `--set`."""
    changes = {_key(key): value for key, value in _pairs("--set", settings, problem).items()}
    tables = {key: changes[key] for key in FILE_KEYS if changes.get(key) is not None}
    if "samples" in changes:
        tables["samples"] = _SAMPLES_OF_ANY_SHAPE
    with printed_warnings():
        base = load_with(problem, tables)
        return changed(base, changes) if changes else base


def vary(specs: list[str], problem: str) -> dict[str, Any]:
    """The `vary` of a sweep. Files are read as the problem file reads its own."""
    from jtod.studies.sweeps.grid import SWEEP_KEYS  # it loads pandas, which is slow

    found: dict[str, Any] = {}
    for spec in specs:
        key, _, text = (part.strip() for part in spec.partition("="))
        key = _key(key) if text and key not in SWEEP_KEYS else key
        if not text or key in found:
            raise InputError(f"--vary needs KEY=VALUES, once for each key, not {spec!r}")
        if key == "samples":  # files, recipes or none
            found[key] = {
                item: _pairs("--vary", [f"{key}={item}"], problem)[key] for item in _items(text)
            }
        elif key in FILE_KEYS:
            files = map(str.strip, text.split(","))
            found[key] = {file: _read(key, {key: file}, problem) for file in files}
        elif text.startswith(("lin:", "log:")):
            found[key] = _range(text)
        else:
            items = _items(text)
            values = list(map(_value, items))
            # A list or a table is labelled by its text, since it does not fit in a cell.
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


def orientations(specs: list[str] | None, problem: str) -> dict[str, Any] | None:
    """The `orientations` of a sweep."""
    return None if specs is None else _pairs("--orientations", specs, problem)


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
    """The keys and values of a flag, with the numbers of any files that they name."""
    pairs = {}
    for spec in specs:
        key, _, text = (part.strip() for part in spec.partition("="))
        if not key or not text:
            raise InputError(f"{flag} needs KEY=VALUE, not {spec!r}")
        bare = key.removeprefix("channel.")
        is_for_file = any(bare in (name, *FILE_KEYS[name]) for name in ("gains", "samples"))
        pairs[bare if is_for_file else key] = _value(text)
    file_options: dict[str, Any] = {}  # those of the gains bear on the samples too
    for key, options in FILE_KEYS.items():
        given = {option: pairs.pop(option) for option in options if option in pairs}
        if names_files(key, pairs.get(key)):
            given[key] = pairs[key]
        elif given and (key in pairs or key not in file_settings(problem)):
            raise InputError(f"{flag} {min(given)} is for a file: give {key}=FILE with it")
        if given:
            file_options |= given
            pairs[key] = _read(key, file_options, problem)
    return pairs


def _read(key: str, given: dict[str, Any], problem: str) -> Any:
    """Read a file with the problem's options, except where others are `given`."""
    settings = file_settings(problem)
    old = np.ravel(settings.get(key, ""))[0]  # of a list of files, the first
    new = np.ravel((settings | given).get(key, ""))[0]
    if Path(old).suffix != Path(new).suffix:  # a CSV file has none of a workbook's sheets
        settings.pop("color.variable", None)
        settings.pop("samples_variable", None)
    with printed_warnings():
        return read_file(key, settings | given)


def _key(key: str) -> str:
    """The checked key. If it belongs in a nested table, the error gives it in full."""
    try:
        return checked_key(key)
    except InputError:
        nested = [full for full in _nested_keys(Scenario) if full.endswith(f".{key}")]
        if not nested:
            raise
        raise InputError(f"unknown key {key!r}; did you mean {' or '.join(nested)}?") from None


def _nested_keys(record: type[Values]) -> Iterator[str]:
    """Every key of a record and of the records in it, joined by dots."""
    hints = get_type_hints(record)
    for name in record.__dataclass_fields__:
        yield name
        for kind in record_types(hints[name]):
            yield from (f"{name}.{inner}" for inner in _nested_keys(kind))


def _items(text: str) -> list[str]:
    """The parts between those commas that are outside all brackets."""
    items: list[str] = []
    depth = 0
    for part in text.split(","):
        items.append(f"{items.pop()},{part}" if depth > 0 else part)
        depth += sum(map(part.count, "[{")) - sum(map(part.count, "]}"))
    return [item.strip() for item in items]


def _range(text: str) -> list[float]:
    """The values of lin:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT."""
    kind, *parts = text.split(":")
    if len(parts) != 3:
        raise InputError(f"a range is {kind}:FIRST:LAST:COUNT, not {text!r}")
    ends = [checks.number(f"each end of {text}", _value(p), above=kind == "log") for p in parts[:2]]
    count = checks.integer(f"the count of {text}", _value(parts[2]), 1, limits.SWEEP_POINTS)
    values = (np.geomspace if kind == "log" else np.linspace)(ends[0], ends[1], count)
    return [float(f"{value:.12g}") for value in values]  # 0.3, not 0.30000000000000004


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
