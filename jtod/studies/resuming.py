"""The settings that a sweep must repeat in order to resume from its journal."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jtod.errors import DesignWarning
from jtod.files.journal import Journal
from jtod.model.scenario import Scenario
from jtod.optimize import solve, versions
from jtod.studies.changes import changed
from jtod.studies.fingerprint import digest, reach
from jtod.studies.grid import Grid
from jtod.studies.leaves import FUNCTIONS

Scenarios = Callable[[], Iterable[Scenario]]


def open_journal(
    out: Path, grid: Grid, named: bool, metrics: Mapping[str, Any], extras: dict[str, Any]
) -> Journal:
    """The journal of a sweep. `named` says that its schemes may differ in more than the method."""
    settings = {"scenario": grid.scenario, "vary": list(grid.axes.items()), **extras}
    if named:
        settings["schemes"] = [
            [s.name, s.method, s.changes, _comparable(s.options, partial(grid.scenarios, i))]
            for i, s in enumerate(grid.schemes)
        ]
    else:
        settings["methods"] = [scheme.method for scheme in grid.schemes]
        settings |= _comparable(grid.schemes[0].options, partial(grid.scenarios, 0))
    if grid.placements:  # not their number: more of them extend the same table
        settings |= {"placements": grid.seed, "users": grid.users}
    settings["metrics"] = reach(metrics) or None

    def digests(version: int) -> dict[str, str]:
        earlier = {"penalty": _penalty_of_format_1(grid)} if version == 1 else {}
        return {key: digest(v) for key, v in (settings | earlier).items() if v is not None}

    journal = Journal(out, digests, versions(), partial(_excused, grid))
    if journal.version == 1 and journal.rows and (journal.unchecked or _reflects(grid)):
        note = "the journal's rows come from an earlier model of the room's light"
        if journal.unchecked:
            note += f", so a change to its {' or '.join(journal.unchecked)} cannot be noticed"
        remedy = "delete the table and its journal to compute every row anew"
        warnings.warn(f"{note}; {remedy}", DesignWarning, stacklevel=3)
    return journal


def _comparable(options: dict[str, Any], scenarios: Scenarios) -> dict[str, Any]:
    """The options that differ from the defaults, with functions replaced by what they say."""

    def said(function: Any) -> Any:
        if function is None:
            return None
        from jtod.convex.behaviour import behaviour  # CVXPY is slow to import

        return behaviour(function, scenarios())

    defaults = solve.__kwdefaults__ or {}
    result = {key: value for key, value in options.items() if value != defaults[key]}
    if "constraints" in result:
        result["constraints"] = {name: said(f) for name, f in result["constraints"].items()}
    return result | {key: said(result[key]) for key in FUNCTIONS if key in result}


def _penalty_of_format_1(grid: Grid) -> Any:
    """Format 1 has the kind of the outermost atom, and what its arguments say."""
    if (penalty := grid.schemes[0].options.get("penalty")) is None:
        return None
    kinds = []

    def arguments(x: Any) -> Any:
        kinds.append(type(atom := penalty(x)).__name__)
        return list(atom.args)

    said = _comparable({"penalty": arguments}, partial(grid.scenarios, 0))["penalty"]
    return penalty if said is arguments else [kinds[-1:], said[1]]


def _excused(grid: Grid, version: int, key: str) -> bool:
    """Whether an option's digest is bound to differ from the one in a journal of this format.

    Format 1 was written with other reflections and another lux grid, and the digest of a function
    that reads a room's light holds those numbers.
    """
    scenario = next(grid.scenarios(0), None)
    if version > 1 or scenario is None or scenario.room is None:
        return False
    angle = np.maximum(0.99 * np.asarray(scenario.room.leds.semi_angle), 0.1)
    other, options = changed(scenario, {"room.leds.semi_angle": angle}), grid.schemes[0].options
    here, there = (_comparable(options, [s].copy).get(key) for s in (scenario, other))
    return digest(here) != digest(there)


def _reflects(grid: Grid) -> bool:
    rooms = [room for _, room in grid.axes.get("room", [(None, grid.scenario.room)])]
    tables = [
        room if isinstance(room, Mapping) else getattr(room, "__dict__", {}) for room in rooms
    ]
    return any(table.get("reflections") for table in tables)
