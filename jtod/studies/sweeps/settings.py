"""The settings that a sweep must repeat in order to resume, and the digests of their plain data."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

from jtod.errors import InputError
from jtod.fingerprints.hashing import given_fields
from jtod.fingerprints.python_code import defining_module
from jtod.inputs.values import Values
from jtod.model.design import Design
from jtod.optimize import solve
from jtod.studies.sweeps.formulas import FORMULA_OPTIONS
from jtod.studies.sweeps.grid import Grid
from jtod.studies.sweeps.schemes import Scheme

EXACT_FORMAT = 3  # the first format of the journal whose rows have fingerprints
FORMULA = ...  # stands for a function of `x`, which is compared by its result at each point
_MOST_NESTED = 32  # far more than any valid setting has
_EXACT_INTEGERS = 2**53  # below this, an integer equals its float


@dataclass(frozen=True)
class Digest:
    """What a journal's first line holds of a setting, and what it leaves to the fingerprints.

    Attributes:
        hash: That of its numbers and text.
        objects: The values in it that are neither.
        wrappers: The user's functions that have the name of one of jtod's, as `functools.wraps`
            gives it. The hash has only that name.
    """

    hash: str
    objects: list[Any]
    wrappers: list[Any]


def settings_of(grid: Grid, named: bool, others: Mapping[str, Any]) -> dict[str, Any]:
    """The settings by name, without those at their defaults.

    Args:
        grid: The sweep's points.
        named: Whether the schemes were given by name, and so may differ in more than the method.
        others: Further settings, where None is the default.
    """
    vary = [
        (key, list(enumerate(value for _, value in axis)) if key in grid.indexed_keys else axis)
        for key, axis in grid.axes.items()
    ]
    settings = {"scenario": grid.scenario, "vary": vary, **others}
    if named:
        settings["schemes"] = [
            [one.name, _method(one), one.changes | one.design_changes, _given_options(one.options)]
            for one in grid.schemes
        ]
    else:
        settings["methods"] = [scheme.method for scheme in grid.schemes]
        settings |= _given_options(grid.schemes[0].options)
    if grid.placements:  # their number is left out, since more of them extend the same table
        settings |= {
            "placements": grid.seed,
            "users": grid.users,
            "orientations": grid.orientations,
        }
    return {name: value for name, value in settings.items() if value is not None}


def digest(setting: Any, journal_format: int) -> Digest:
    """The digest of a setting, as a journal of that format has it."""
    # Changing these rules would keep stored journals from resuming.
    objects, wrappers, is_old = [], [], journal_format < EXACT_FORMAT

    def as_json(value: Any, depth: int) -> Any:
        if depth > _MOST_NESTED:
            raise InputError("a setting is nested too deeply to be compared on resuming")
        if isinstance(value, Values):
            value = given_fields(value)
        elif isinstance(value, Design):
            value = [value.precoder, value.offset, *([] if is_old else [dict(value.variables)])]
        elif isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        elif _has_shipped_name(value):
            if not defining_module(value).startswith("jtod."):
                wrappers.append(value)
            value = value.__name__
        if isinstance(value, dict):
            return {str(key): as_json(value[key], depth + 1) for key in sorted(value, key=str)}
        if isinstance(value, list | tuple):
            return [as_json(item, depth + 1) for item in value]
        if isinstance(value, int | float | str | None):
            return float(value) if type(value) is int and abs(value) < _EXACT_INTEGERS else value
        objects.append(value)
        return repr(value) if is_old else ["object"]

    text = json.dumps(as_json(setting, 0))
    return Digest(hashlib.sha256(text.encode()).hexdigest()[:16], objects, wrappers)


def _method(scheme: Scheme) -> Any:
    return scheme.method if scheme.function is None else {"design": scheme.function}


def _has_shipped_name(value: Any) -> bool:
    is_ours = isinstance(value, FunctionType) and str(value.__module__).startswith("jtod.")
    return is_ours and value.__closure__ is None


def _given_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `solve` that differ from the defaults, with `FORMULA` for each formula."""
    defaults = solve.__kwdefaults__ or {}
    given = {name: value for name, value in options.items() if value != defaults[name]}
    formulas = given.keys() & FORMULA_OPTIONS
    return given | {name: _without_formulas(given[name]) for name in formulas}


def _without_formulas(option: Any) -> Any:
    if isinstance(option, Mapping):
        return {name: _without_formulas(function) for name, function in option.items()}
    return None if option is None else FORMULA
