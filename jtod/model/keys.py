"""A scenario's keys: the check of each on its own, and which stand in for others."""

from collections.abc import Mapping
from typing import Any

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.values import plain, table_of
from jtod.model.goals import GOALS
from jtod.optics.color import Color
from jtod.optics.room import Room

LINKS = ("p2p", "downlink", "uplink")
SHARED_LIGHT = {"total_power": None, "dimming": 1.0, "color_ratio": None}
IN_PLACE_OF: dict[str, Mapping[str, Any]] = {
    "gains": {"room": None},
    "room": {"gains": None},
    "offset": SHARED_LIGHT,
    "total_power": {"offset": None},
    "color": {"crosstalk": None, "color_ratio": None},
    "crosstalk": {"color": None},
    "minimize": {"maximize": None},
    "maximize": {"minimize": None, "mse_target": None},
}


def _crosstalk(name: str, value: Any) -> Array | float:
    mixing = checks.array(name, value)
    if not mixing.ndim:
        return checks.number(name, value, high=0.5)
    if mixing.ndim != 2 or mixing.shape[0] != mixing.shape[1] or not mixing.any():
        raise InputError(f"{name} must be one number or a square matrix that is not all zero")
    return mixing


def _goal(name: str, value: Any) -> str | None:
    """`name` is "minimize" or "maximize"."""
    names = [key for key, goal in GOALS.items() if goal.maximized == (name == "maximize")]
    if isinstance(value, str) and value in GOALS and value not in names:
        other = "minimize" if name == "maximize" else "maximize"
        raise InputError(f"{value} is a goal to {other}: write {other} = {value!r}")
    return None if value is None else checks.choice(f"{name} goal", value, names)


def _constraints(name: str, value: Any) -> dict[str, Any] | None:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table of shipped constraints, not {value!r:.60}")
    value = {key: item for key, item in value.items() if item is not None}
    if value:
        from jtod.constraints import from_table  # CVXPY is slow to import

        from_table(value)
    return plain(value) or None


CHECKS: dict[str, Any] = {
    "gains": checks.matrix,
    "room": table_of(Room),
    "link": lambda name, value: checks.choice(name, value, LINKS),
    "streams": lambda name, value: checks.integer(name, value, 1),
    "crosstalk": _crosstalk,
    "color": table_of(Color),
    "responsivity": checks.positive,
    "uncertainty": checks.array,
    "pam_order": lambda name, value: checks.integer(name, value, 2, 2**16),
    "snr_gap": lambda name, value: checks.number(name, value, 1, 1e12),
    "thermal_variance": lambda name, value: checks.number(name, value, high=1e120),
    "shot_factor": lambda name, value: checks.number(name, value, high=1e60),
    "total_power": checks.positive,
    "dimming": lambda name, value: checks.number(name, value, high=1, above=True),
    "color_ratio": checks.array,
    "offset": checks.array,
    "led_floor": checks.array,
    "led_peak": checks.positives,
    "minimize": _goal,
    "maximize": _goal,
    "weights": checks.positives,
    "mse_target": checks.positive,
    "constraints": _constraints,
}
