"""Constraints for `jtod.solve(scenario, constraints={name: constraint})`.

A constraint is a function of the variables `x` that returns a CVXPY constraint, or a list of them.
Below, P is the precoder, b the offset, d the peak symbol, r the symbol variance and β P_T the power
to emit. A limit "per LED" is one number, one per LED, or one per emitter (LED and colour).
"""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial, wraps
from typing import Any, ParamSpec

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.linalg import independent_rows

Constraint = Callable[[Any], Any]
_Arguments = ParamSpec("_Arguments")

__all__ = [
    "color",
    "color_tolerance",
    "electrical_power",
    "fixed_offset",
    "floor",
    "min_illuminance",
    "min_rate",
    "min_sinr",
    "mse_ceiling",
    "nonnegative",
    "offset_bounds",
    "peak",
    "power",
    "power_ceiling",
    "stream_mask",
    "uniformity",
    "zero_forcing",
]

# In a scenario's table, these take the place of a stock constraint.
_REPLACES = {"power_ceiling": "power", "color_tolerance": "color", "fixed_offset": "offset"}


def _shipped(make: Callable[_Arguments, Constraint]) -> Callable[_Arguments, Constraint]:
    """Keep a constraint as its name and arguments, which pickle where a lambda would not."""

    @wraps(make)
    def remember(*args: _Arguments.args, **options: _Arguments.kwargs) -> Constraint:
        make(*args, **options)  # a bad argument is refused at once
        return partial(_apply, make.__name__, deepcopy(args), deepcopy(options))

    return remember


def _apply(name: str, args: tuple, options: dict[str, Any], x: Any) -> Any:
    return globals()[name].__wrapped__(*args, **options)(x)


@_shipped
def nonnegative() -> Constraint:
    """d Σ_k |P_ik| ≤ b_i: no symbol drives an emitter below zero. In force by default."""
    return lambda x: x.swing <= x.offset


@_shipped
def power() -> Constraint:
    """Σ b = β P_T. In force by default."""
    return lambda x: cp.sum(x.offset) == _power(x)


@_shipped
def color() -> Constraint:
    """Each colour's offsets sum to its share of Σ b. In force by default, for coloured LEDs.

    The last colour follows from the others, so it has no row. Where many mixtures make the white of
    a scenario's `color`, it is E t = 0, or ‖E t‖ ≤ tolerance · w t. There t is each colour's power,
    and E t / w t is the mixture's distance from the white along u' and v'.
    """

    def constraint(x: Any) -> Any:
        white = x.scenario.color and x.scenario.color.white
        if not (white and white.free):
            return _color_excess(x)[:-1] == 0 if len(x.scenario.color_shares) > 1 else []
        error = _by_color(x, white.errors)
        if not white.radius:
            return error == 0
        return cp.norm(error) <= _by_color(x, white.radius * white.weights)

    return constraint


@_shipped
def fixed_offset(offset: ArrayLike) -> Constraint:
    """b_i = offset, per LED. In force, as "offset", when the scenario has `offset`."""
    values = checks.array("offset", offset)
    return lambda x: x.offset == x.scenario.per_emitter("offset", values)


@_shipped
def floor(limit: ArrayLike) -> Constraint:
    """b_i - d Σ_k |P_ik| ≥ limit, per LED. In force when the scenario has `led_floor`."""
    values = checks.array("floor limit", limit)
    return lambda x: x.offset - x.swing >= x.scenario.per_emitter("floor limit", values)


@_shipped
def peak(limit: ArrayLike) -> Constraint:
    """b_i + d Σ_k |P_ik| ≤ limit, per LED. In force when the scenario has `led_peak`."""
    values = checks.array("peak limit", limit, above=True)
    return lambda x: x.offset + x.swing <= x.scenario.per_emitter("peak limit", values)


@_shipped
def offset_bounds(lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Constraint:
    """lower ≤ b_i ≤ upper, per LED. With both, the lower rows come first."""
    if lower is None and upper is None:
        raise InputError("offset_bounds needs lower, upper or both")
    sides = [(-1, "lower", lower), (1, "upper", upper)]
    given = [(sign, name, checks.array(name, v)) for sign, name, v in sides if v is not None]
    return lambda x: [s * x.offset <= s * x.scenario.per_emitter(name, v) for s, name, v in given]


@_shipped
def power_ceiling() -> Constraint:
    """Σ b ≤ β P_T. Pass it under the name "power" to replace the equality."""
    return lambda x: cp.sum(x.offset) <= _power(x)


@_shipped
def color_tolerance(tolerance: float) -> Constraint:
    """Each colour's fraction of Σ b is within `tolerance` of its share. Pass it as "color"."""
    width = checks.number("tolerance", tolerance, high=1)

    def constraint(x: Any) -> Any:
        if len(x.scenario.color_shares) == 1:
            raise InputError("color_tolerance needs coloured LEDs: set crosstalk, even to 0")
        return cp.abs(_color_excess(x)) <= width * cp.sum(x.offset)

    return constraint


@_shipped
def electrical_power(budget: float, *, include_offset: bool = True) -> Constraint:
    """E‖P s + b‖² = r ‖P‖² + ‖b‖² ≤ budget; without `include_offset`, only the signal's part."""
    limit = checks.number("budget", budget, above=True)

    def constraint(x: Any) -> Any:
        signal = x.scenario.symbol_variance * cp.sum_squares(x.precoder)
        return (signal + cp.sum_squares(x.offset) if include_offset else signal) <= limit

    return constraint


@_shipped
def stream_mask(allowed: ArrayLike) -> Constraint:
    """P_ik = 0 wherever `allowed` is false. It has a row per LED or per emitter."""
    flags = np.asarray(allowed, dtype=object)
    if flags.ndim != 2 or not np.isin(flags, (0, 1)).all():
        raise InputError("allowed must be a matrix of true and false, or of 1 and 0")

    def constraint(x: Any) -> Any:
        mask, shape = flags.astype(bool), x.precoder.shape
        colors = len(x.scenario.color_shares)
        if len(mask) * colors == shape[0]:
            mask = np.tile(mask, (colors, 1))
        if mask.shape != shape:
            raise InputError(f"allowed must have shape {shape}, not {flags.shape}")
        return [] if mask.all() else x.precoder[np.nonzero(~mask)] == 0

    return constraint


@_shipped
def mse_ceiling(limit: ArrayLike) -> Constraint:
    """MSE_k ≤ limit: one number or one per stream. Under uncertainty it bounds the worst case."""
    values = checks.array("MSE limit", limit, above=True)
    return lambda x: x.stream_mse <= _per_stream(x, "MSE limit", values)


@_shipped
def min_sinr(ratio: ArrayLike) -> Constraint:
    """SINR_k ≥ ratio, which is not in decibels: one number or one per stream."""
    values = checks.array("least SINR", ratio)
    return lambda x: x.sinr >= _per_stream(x, "least SINR", values)


@_shipped
def min_rate(bits: ArrayLike) -> Constraint:
    """rate_k ≥ bits per symbol: one number or one per stream."""
    values = checks.array("least rate", bits)
    return lambda x: x.stream_rate >= _per_stream(x, "least rate", values)


@_shipped
def zero_forcing() -> Constraint:
    """H P is diagonal: no stream reaches another's detector.

    With fewer streams than detectors, it holds at as many strong, well separated detectors.
    """

    def constraint(x: Any) -> Any:
        H, K = x.scenario.channel, x.scenario.stream_count
        if x.scenario.link == "uplink":
            raise InputError(
                "uplink users cannot cooperate to cancel interference; method 'zf' does that"
                " at the receiver"
            )
        leaks = independent_rows(H, K) @ H @ x.precoder
        return leaks[np.nonzero(1 - np.eye(K))] == 0 if K > 1 else []

    return constraint


@_shipped
def min_illuminance(lux: float) -> Constraint:
    """Every point of the room's work plane gets at least `lux`."""
    least = checks.positive("lux", lux)
    return lambda x: x.scenario.lux_per_watt() @ x.offset >= least


@_shipped
def uniformity(ratio: float) -> Constraint:
    """The least illuminance on the room's work plane is at least `ratio` times its mean."""
    least = checks.number("ratio", ratio, high=1)

    def constraint(x: Any) -> Any:
        lux = x.scenario.lux_per_watt()
        return (lux - least * lux.mean(0)) @ x.offset >= 0

    return constraint


def from_table(table: Mapping[str, Any]) -> dict[str, Constraint | None]:
    """A scenario's `constraints` as functions by name, with None for one that is switched off."""
    functions: dict[str, Constraint | None] = {}
    for name, value in table.items():
        if callable(value):
            raise InputError(f"constraint {name!r} is a function: give it to solve(constraints=)")
        make = globals()[checks.choice("shipped constraint", name, __all__)]
        flag = isinstance(value, bool | np.bool_)
        if flag and not value:
            functions.update({} if name in _REPLACES else {name: None})
            continue
        options = value if isinstance(value, Mapping) else {}
        args = () if flag or options is value else (value,)
        try:
            inspect.signature(make).bind(*args, **options)
        except TypeError as error:
            wanted = ", ".join(inspect.signature(make).parameters) or "true or false"
            raise InputError(f"constraint {name!r} takes {wanted}: {error}") from None
        functions[_REPLACES.get(name, name)] = make(*args, **options)
    return functions


def _power(x: Any) -> float:
    s = x.scenario
    return s.mean_offset * s.emitter_count if s.total_power is None else s.dimming * s.total_power


def _per_stream(x: Any, name: str, values: checks.Array) -> checks.Array:
    return checks.each(name, values, x.scenario.stream_count, "stream")


def _color_excess(x: Any) -> cp.Expression:
    shares = x.scenario.color_shares
    return _by_color(x, np.eye(len(shares)) - shares[:, None])


def _by_color(x: Any, rows: checks.Array) -> cp.Expression:
    """`rows` times the power of each colour."""
    return np.repeat(rows, x.scenario.emitter_count // rows.shape[-1], axis=-1) @ x.offset
