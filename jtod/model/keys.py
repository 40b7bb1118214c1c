"""A scenario's keys: the check of each value, and which keys are alternatives to others."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks, doubts
from jtod.inputs.checks import Array
from jtod.inputs.values import Check, plain, table_of
from jtod.model.decoding.access import SCHEMES
from jtod.model.decoding.links import BEST_ORDER
from jtod.model.metrics.goals import GOALS
from jtod.model.samples.sampling import checked_samples
from jtod.optics.color import Color
from jtod.optics.room import Room

LINKS = ("p2p", "downlink", "uplink")
# The keys that a fixed offset replaces, with their defaults.
POWER_DEFAULTS = {"total_power": None, "dimming": 1.0, "color_ratio": None}
# For each key, the alternatives that `Scenario.replace` resets, with the values that they get.
RESET_BY: dict[str, Mapping[str, Any]] = {
    "gains": {"room": None},
    "room": {"gains": None},
    "offset": POWER_DEFAULTS,
    "total_power": {"offset": None},
    "color": {"crosstalk": None, "color_ratio": None},
    "crosstalk": {"color": None},
    "minimize": {"maximize": None},
    "maximize": {"minimize": None, "mse_target": None},
}

_MAX_LEAKAGE = 0.5  # green leaks to both sides and keeps 1 - 2ξ, which must not be negative
# These are far above any real value. They keep the products in the MSE and the rate finite.
_MAX_PAM_ORDER = 2**16
_MAX_SNR_GAP = 1e12
_MAX_THERMAL_VARIANCE = 1e120
_MAX_SHOT_FACTOR = 1e60


def _gains(name: str, value: Any) -> Array:
    matrix = checks.matrix(name, value)
    if hasattr(value, "columns") and hasattr(value, "index"):  # pandas sorts labels as text
        doubts.warn(doubts.about_order("rows of the gains", value.index))
        doubts.warn(doubts.about_order("columns of the gains", value.columns))
    return matrix


def _crosstalk(name: str, value: Any) -> Array | float:
    matrix = checks.array(name, value)
    if not matrix.ndim:
        return checks.number(name, value, high=_MAX_LEAKAGE)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.any():
        raise InputError(f"{name} must be one number or a square matrix that is not all zero")
    return matrix


def _goal(name: str, value: Any) -> str | None:
    """Check the name of a goal. `name` is the key, "minimize" or "maximize"."""
    names = [key for key, goal in GOALS.items() if goal.maximized == (name == "maximize")]
    if isinstance(value, str) and value in GOALS and value not in names:
        other = "minimize" if name == "maximize" else "maximize"
        raise InputError(f"{value} is a goal to {other}: write {other} = {value!r}")
    return None if value is None else checks.choice(f"{name} goal", value, names)


def _is_flat(value: Any) -> bool:
    """Whether it is a list. An entry that is itself a list fails the entries' own check."""
    return isinstance(value, list | tuple | range) or np.ndim(value) == 1


def _counts(name: str, value: Any) -> int | tuple[int, ...]:
    """One whole number of at least 1, or a list of them."""
    if not isinstance(value, list | tuple | range | np.ndarray):
        return checks.integer(name, value, 1, limits.MATRIX_SIDE)
    if not _is_flat(value) or not len(value):
        raise InputError(f"{name} must be a whole number or a list of them, not {value!r:.60}")
    return tuple(checks.integer(name, count, 1, limits.MATRIX_SIDE) for count in value)


def _order(name: str, value: Any) -> tuple[int, ...] | str:
    if isinstance(value, str) and value == BEST_ORDER:
        return value
    if not _is_flat(value):
        raise InputError(
            f"{name} must be a list of the users, counted from 1, or 'best', not {value!r:.60}"
        )
    return tuple(checks.integer(name, user) for user in value)


def _constraints(name: str, value: Any) -> dict[str, Any] | None:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table of built-in constraints, not {value!r:.60}")
    value = {key: item for key, item in value.items() if item is not None}
    if value:
        from jtod.constraints import from_table  # CVXPY is slow to import

        from_table(value)  # only to check the names and arguments
    return plain(value) or None


CHECKS: dict[str, Check] = {
    "gains": _gains,
    "room": table_of(Room),
    "samples": checked_samples,
    "link": lambda name, value: checks.choice(name, value, LINKS),
    "streams": lambda name, value: checks.integer(name, value, 1),
    "detectors_per_user": _counts,
    "streams_per_user": _counts,
    "access": lambda name, value: checks.choice(name, value, SCHEMES),
    "decoding_order": _order,
    "noise_streams": lambda name, value: checks.integer(name, value, 0, limits.MATRIX_SIDE),
    "time_shares": checks.positives,
    "cancellation_residual": lambda name, value: checks.number(name, value, high=1),
    "crosstalk": _crosstalk,
    "color": table_of(Color),
    "responsivity": checks.positive,
    "uncertainty": checks.array,
    "pam_order": lambda name, value: checks.integer(name, value, 2, _MAX_PAM_ORDER),
    "snr_gap": lambda name, value: checks.number(name, value, 1, _MAX_SNR_GAP),
    "thermal_variance": lambda name, value: checks.number(name, value, high=_MAX_THERMAL_VARIANCE),
    "shot_factor": lambda name, value: checks.number(name, value, high=_MAX_SHOT_FACTOR),
    "total_power": checks.positive,
    "dimming": lambda name, value: checks.number(name, value, high=1, above=True),
    "color_ratio": checks.array,
    "offset": checks.array,
    "led_floor": checks.array,
    "led_peak": checks.positives,
    "minimize": _goal,
    "maximize": _goal,
    "weights": checks.positives,
    "tail": lambda name, value: checks.number(name, value, high=1, above=True),
    "mse_target": checks.positive,
    "constraints": _constraints,
}
