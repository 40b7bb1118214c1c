"""Constraints for `jtod.solve(scenario, constraints={name: constraint})`.

A constraint is a function of the variables `x` that returns a CVXPY constraint, or a list of them.
Below, P is the precoder, b the offset, d the peak symbol, r the symbol variance and β P_T the power
to emit. A limit "per LED" is one number, one per LED, or one per emitter (LED and colour).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import InputError
from jtod.inputs import checks

if TYPE_CHECKING:
    from jtod.convex.variables import Variables

Constraint = Callable[["Variables"], Any]

__all__ = [
    "color",
    "color_tolerance",
    "electrical_power",
    "min_illuminance",
    "mse_ceiling",
    "nonnegative",
    "offset_bounds",
    "peak",
    "power",
    "power_ceiling",
    "stream_mask",
    "uniformity",
]


def nonnegative() -> Constraint:
    """d Σ_k |P_ik| ≤ b_i: no symbol drives an emitter below zero. In force by default."""
    return lambda x: x.swing <= x.offset


def power() -> Constraint:
    """Σ b = β P_T. In force by default."""
    return lambda x: cp.sum(x.offset) == x.scenario.dimming * x.scenario.total_power


def color() -> Constraint:
    """Each colour's offsets sum to its share of Σ b. In force by default, for coloured LEDs.

    The last colour follows from the others, so it has no row.
    """
    return lambda x: _color_excess(x)[:-1] == 0 if len(x.scenario.color_shares) > 1 else []


def peak(limit: ArrayLike) -> Constraint:
    """b_i + d Σ_k |P_ik| ≤ limit, per LED. In force when the scenario has `led_peak`."""
    values = checks.array("peak limit", limit, above=True)
    return lambda x: x.offset + x.swing <= x.scenario.per_emitter("peak limit", values)


def offset_bounds(lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Constraint:
    """lower ≤ b_i ≤ upper, per LED. With both, the lower rows come first."""
    if lower is None and upper is None:
        raise InputError("offset_bounds needs lower, upper or both")
    sides = [(-1, "lower", lower), (1, "upper", upper)]
    given = [(sign, name, checks.array(name, v)) for sign, name, v in sides if v is not None]
    return lambda x: [s * x.offset <= s * x.scenario.per_emitter(name, v) for s, name, v in given]


def power_ceiling() -> Constraint:
    """Σ b ≤ β P_T. Pass it under the name "power" to replace the equality."""
    return lambda x: cp.sum(x.offset) <= x.scenario.dimming * x.scenario.total_power


def color_tolerance(tolerance: float) -> Constraint:
    """Each colour's fraction of Σ b is within `tolerance` of its share. Pass it as "color"."""
    width = checks.number("tolerance", tolerance, high=1)

    def constraint(x: Variables) -> Any:
        if len(x.scenario.color_shares) == 1:
            raise InputError("color_tolerance needs coloured LEDs: set crosstalk, even to 0")
        return cp.abs(_color_excess(x)) <= width * cp.sum(x.offset)

    return constraint


def electrical_power(budget: float, *, include_offset: bool = True) -> Constraint:
    """E‖P s + b‖² = r ‖P‖² + ‖b‖² ≤ budget; without `include_offset`, only the signal's part."""
    limit = checks.number("budget", budget, above=True)

    def constraint(x: Variables) -> Any:
        signal = x.scenario.symbol_variance * cp.sum_squares(x.precoder)
        return (signal + cp.sum_squares(x.offset) if include_offset else signal) <= limit

    return constraint


def stream_mask(allowed: ArrayLike) -> Constraint:
    """P_ik = 0 wherever `allowed` is false. It has a row per LED or per emitter."""
    flags = np.asarray(allowed, dtype=object)
    if flags.ndim != 2 or not np.isin(flags, (0, 1)).all():
        raise InputError("allowed must be a matrix of true and false, or of 1 and 0")

    def constraint(x: Variables) -> Any:
        mask, shape = flags.astype(bool), x.precoder.shape
        colors = len(x.scenario.color_shares)
        if len(mask) * colors == shape[0]:
            mask = np.tile(mask, (colors, 1))
        if mask.shape != shape:
            raise InputError(f"allowed must have shape {shape}, not {flags.shape}")
        return [] if mask.all() else x.precoder[np.nonzero(~mask)] == 0

    return constraint


def mse_ceiling(limit: ArrayLike) -> Constraint:
    """MSE_k ≤ limit: one number or one per stream. Under uncertainty it bounds the worst case."""
    values = checks.array("MSE limit", limit, above=True)
    return lambda x: (
        x.stream_mse <= checks.each("MSE limit", values, x.scenario.stream_count, "stream")
    )


def min_illuminance(lux: float) -> Constraint:
    """Every point of the room's work plane gets at least `lux`."""
    least = checks.positive("lux", lux)
    return lambda x: x.scenario.lux_per_watt() @ x.offset >= least


def uniformity(ratio: float) -> Constraint:
    """The least illuminance on the room's work plane is at least `ratio` times its mean."""
    least = checks.number("ratio", ratio, high=1)

    def constraint(x: Variables) -> Any:
        lux = x.scenario.lux_per_watt()
        return (lux - least * lux.mean(0)) @ x.offset >= 0

    return constraint


def _color_excess(x: Variables) -> cp.Expression:
    shares = x.scenario.color_shares
    member = np.repeat(np.eye(len(shares)), x.scenario.emitter_count // len(shares), axis=1)
    return (member - shares[:, None]) @ x.offset
