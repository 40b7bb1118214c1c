"""Constraints for `jtod.solve(scenario, constraints={name: constraint})`.

A constraint is a function of the variables `x`, a `jtod.formulations.Variables`, that returns a
CVXPY constraint or a list of them. Each function here makes one, which can be pickled.

In the formulas, P is the precoder, b the offset, H the channel, d the peak symbol, r the symbol
variance and β P_T the power to emit. Limits are in the scenario's units. An argument that does not
fit the scenario, such as a list of the wrong length, raises `InputError` in `jtod.solve`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, ParamSpec

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.linalg import independent_rows

if TYPE_CHECKING:
    from jtod.formulas.variables import Variables
    from jtod.model.scenario import Scenario

Constraint = Callable[["Variables"], Any]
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

# In a scenario's `constraints`, each of these replaces the stock constraint named beside it.
_REPLACES = {"power_ceiling": "power", "color_tolerance": "color", "fixed_offset": "offset"}


def _shipped(make: Callable[_Arguments, Constraint]) -> Callable[_Arguments, Constraint]:
    """Make a constraint picklable, by storing its name and arguments in place of a lambda.

    The names `_shipped`, `remember` and `_apply` enter the fingerprints by which a stored sweep
    resumes, so they must not change.
    """

    @wraps(make)
    def remember(*args: _Arguments.args, **options: _Arguments.kwargs) -> Constraint:
        make(*args, **options)  # only to check the arguments now
        return partial(_apply, make.__name__, deepcopy(args), deepcopy(options))

    return remember


def _apply(name: str, args: tuple, options: dict[str, Any], x: Variables) -> Any:
    return globals()[name].__wrapped__(*args, **options)(x)


@_shipped
def nonnegative() -> Constraint:
    """Keep every emitter's intensity non-negative for all symbols: `d Σ_k |P_ik| ≤ b_i`.

    It applies by default, under the name "nonnegative".

    Returns:
        The constraint, as a function of the variables.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"nonnegative": jtod.constraints.nonnegative()}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> bool((design.swing <= design.offset + 1e-6).all())
        True
    """
    return lambda x: x.swing <= x.offset


@_shipped
def power() -> Constraint:
    """Fix the total optical power: Σ b = β P_T.

    It applies by default, under the name "power", unless the scenario has a fixed `offset`.

    Returns:
        The constraint, as a function of the variables.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"power": jtod.constraints.power()}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(design.offset.sum()), 3)
        30.0
    """
    return lambda x: cp.sum(x.offset) == _emitted_power(x)


@_shipped
def color() -> Constraint:
    """Fix the colour of the light: each colour's offsets sum to its share of Σ b.

    It applies by default to coloured LEDs, under the name "color", unless the scenario has a fixed
    `offset`. The last colour's equation follows from the others, and is left out.

    If several mixtures give the white of the scenario's `color`, the constraint is instead::

        E t = 0                    for an exact white
        ‖E t‖ ≤ tolerance · w t    for a white with a tolerance

    Here t is each colour's total offset, and E t / w t is the difference between the mixture's
    chromaticity and the white, in CIE 1976 u'v'.

    Returns:
        The constraint, as a function of the variables.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(gains=[[1]], crosstalk=0, thermal_variance=1, total_power=6)
        >>> scenario = scenario.replace(color_ratio=[3, 2, 1])
        >>> constraints = {"color": jtod.constraints.color()}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> design.offset.round(3).tolist()
        [3.0, 2.0, 1.0]
    """

    def constraint(x: Variables) -> Any:
        white = x.scenario.color.white if x.scenario.color else None
        if white is None or not white.has_many_mixtures:
            return _color_excess(x)[:-1] == 0 if len(x.scenario.color_shares) > 1 else []
        deviation = _times_color_powers(white.deviation, x)
        if not white.radius:
            return deviation == 0
        return cp.norm(deviation) <= _times_color_powers(white.radius * white.weights, x)

    return constraint


@_shipped
def fixed_offset(offset: ArrayLike) -> Constraint:
    """Fix the offsets, so that only the precoder is designed: b = offset.

    It applies, under the name "offset", when the scenario has an `offset`.

    Args:
        offset: The mean intensity: one number, one per LED or one per emitter.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If an offset is negative or not a finite number.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"offset": jtod.constraints.fixed_offset([6, 9, 9, 6])}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> design.offset.round(3).tolist()
        [6.0, 9.0, 9.0, 6.0]
    """
    values = checks.array("offset", offset)
    return lambda x: x.offset == x.scenario.per_emitter("offset", values)


@_shipped
def floor(limit: ArrayLike) -> Constraint:
    """Keep every emitter's intensity above a limit: `b_i - d Σ_k |P_ik| ≥ limit`.

    It applies, under the name "floor", when the scenario has an `led_floor`.

    Args:
        limit: The lowest intensity: one number, one per LED or one per emitter.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If a limit is negative or not a finite number.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"floor": jtod.constraints.floor(1)}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(min(design.offset - design.swing)), 3)
        1.0
    """
    values = checks.array("floor limit", limit)
    return lambda x: x.offset - x.swing >= x.scenario.per_emitter("floor limit", values)


@_shipped
def peak(limit: ArrayLike) -> Constraint:
    """Keep every emitter's intensity below a limit: `b_i + d Σ_k |P_ik| ≤ limit`.

    It applies, under the name "peak", when the scenario has an `led_peak`.

    Args:
        limit: The highest intensity: one number, one per LED or one per emitter.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If a limit is not a finite number above 0.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"peak": jtod.constraints.peak(12)}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(max(design.offset + design.swing)), 3)
        12.0
    """
    values = checks.array("peak limit", limit, above=True)
    return lambda x: x.offset + x.swing <= x.scenario.per_emitter("peak limit", values)


@_shipped
def offset_bounds(lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Constraint:
    """Bound the offsets: lower ≤ b_i ≤ upper.

    With both bounds, a design's slacks and prices list the lower bounds first.

    Args:
        lower: The lowest offset: one number, one per LED or one per emitter.
        upper: The highest offset, in the same form.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If neither bound is given, or one is negative or not a finite number.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"bounds": jtod.constraints.offset_bounds(upper=7.6)}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(design.offset.max()), 3)
        7.6
    """
    if lower is None and upper is None:
        raise InputError("offset_bounds needs lower, upper or both")
    sides = [(-1, "lower", lower), (1, "upper", upper)]
    bounds = [
        (sign, name, checks.array(name, bound)) for sign, name, bound in sides if bound is not None
    ]
    return lambda x: [
        sign * x.offset <= sign * x.scenario.per_emitter(name, bound)
        for sign, name, bound in bounds
    ]


@_shipped
def power_ceiling() -> Constraint:
    """Allow less than the full optical power: Σ b ≤ β P_T.

    Pass it under the name "power", so that it replaces the equality.

    Returns:
        The constraint, as a function of the variables.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink").replace(led_peak=10)
        >>> constraints = {"power": jtod.constraints.power_ceiling()}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> bool(design.offset.sum() < scenario.total_power)
        True
    """
    return lambda x: cp.sum(x.offset) <= _emitted_power(x)


@_shipped
def color_tolerance(tolerance: float) -> Constraint:
    """Keep each colour near its share of the power: `|t_c - share_c Σ b| ≤ tolerance · Σ b`.

    Here t_c is the total offset of colour c. Pass it under the name "color", so that it replaces
    the equality. The scenario must have coloured LEDs.

    Args:
        tolerance: The deviation allowed, as a fraction of the total power.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If `tolerance` is not a number from 0 to 1.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(gains=[[1]], crosstalk=0, thermal_variance=1, total_power=6)
        >>> scenario = scenario.replace(color_ratio=[3, 2, 1])
        >>> constraints = {"color": jtod.constraints.color_tolerance(0.05)}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> design.offset.round(1).tolist()
        [2.7, 2.0, 1.3]
    """
    width = checks.number("tolerance", tolerance, high=1)

    def constraint(x: Variables) -> Any:
        if len(x.scenario.color_shares) == 1:
            raise InputError("color_tolerance needs coloured LEDs: set crosstalk, even to 0")
        return cp.abs(_color_excess(x)) <= width * cp.sum(x.offset)

    return constraint


@_shipped
def electrical_power(budget: float, *, include_offset: bool = True) -> Constraint:
    """Limit the mean square of the drive signal: E‖P s + b‖² = r ‖P‖² + ‖b‖² ≤ budget.

    Under TDMA it holds in each time slot.

    ‖P‖ is the Frobenius norm.

    Args:
        budget: The limit, in the square of the offsets' unit.
        include_offset: If False, limit only the signal's part, r ‖P‖².

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If `budget` is not a finite number above 0.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> r = scenario.symbol_variance
        >>> constraints = {"drive": jtod.constraints.electrical_power(20, include_offset=False)}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(r * (design.precoder**2).sum()), 1)
        20.0
    """
    limit = checks.number("budget", budget, above=True)

    def constraint(x: Variables) -> Any:
        layout, squares = x.scenario.layout, cp.sum_squares(x.precoder)
        if layout.has_time_slots:
            squares = layout.slots @ cp.sum_squares(x.precoder, axis=0)
        signal = x.scenario.symbol_variance * squares
        return (signal + cp.sum_squares(x.offset) if include_offset else signal) <= limit

    return constraint


@_shipped
def stream_mask(allowed: ArrayLike) -> Constraint:
    """Restrict which emitters carry which streams: P_ik = 0 wherever `allowed` is false.

    Args:
        allowed: A Boolean matrix of shape (LEDs, streams) or (emitters, streams).

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If `allowed` is not a matrix of True and False, or of 1 and 0.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> allowed = scenario.gains.T > 0  # an LED serves only the users that it reaches
        >>> constraints = {"mask": jtod.constraints.stream_mask(allowed)}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> bool(abs(design.precoder[~allowed]).max() < 1e-6)
        True
    """
    flags = np.asarray(allowed, dtype=object)
    if flags.ndim != 2 or not np.isin(flags, (0, 1)).all():
        raise InputError("allowed must be a matrix of true and false, or of 1 and 0")

    def constraint(x: Variables) -> Any:
        mask = flags.astype(bool)
        shape = x.precoder.shape
        colors = len(x.scenario.color_shares)
        if len(mask) * colors == shape[0]:
            mask = np.tile(mask, (colors, 1))
        if mask.shape != shape:
            raise InputError(f"allowed must have shape {shape}, not {flags.shape}")
        return [] if mask.all() else x.precoder[np.nonzero(~mask)] == 0

    return constraint


@_shipped
def mse_ceiling(limit: ArrayLike) -> Constraint:
    """Limit each stream's mean squared error: MSE_k ≤ limit.

    Under uncertainty it limits the worst case.

    Args:
        limit: One number or one per stream, for symbols with the levels ±1, ±3, …

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If a limit is not a finite number above 0.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"mse": jtod.constraints.mse_ceiling([0.01, 1, 1, 1])}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(design.stream_mse[0]), 3)
        0.01
    """
    values = checks.array("MSE limit", limit, above=True)
    return lambda x: x.stream_mse <= _per_stream(x, "MSE limit", values)


@_shipped
def min_sinr(ratio: ArrayLike) -> Constraint:
    """Guarantee each stream a signal-to-interference-plus-noise ratio: SINR_k ≥ ratio.

    Under uncertainty it holds in the worst case.

    Args:
        ratio: One number or one per stream. It is a power ratio, not in decibels.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If a limit is negative or not a finite number.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"sinr": jtod.constraints.min_sinr([500, 0, 0, 0])}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(design.sinr[0]))
        500
    """
    values = checks.array("least SINR", ratio)
    return lambda x: x.sinr >= _per_stream(x, "least SINR", values)


@_shipped
def min_rate(bits: ArrayLike) -> Constraint:
    """Guarantee each user a rate: the sum over its streams of ½ log₂(1 + SINR / Γ) ≥ bits.

    Γ is the scenario's `snr_gap`. A share of a common stream counts too. On a point-to-point link
    each stream is a user. Under uncertainty it holds in the worst case.

    Args:
        bits: One number or one per user, in bits per symbol.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If a limit is negative or not a finite number.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"rate": jtod.constraints.min_rate([4.5, 0, 0, 0])}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(design.stream_rate[0]), 2)
        4.5
    """
    values = checks.array("least rate", bits)
    return lambda x: x.user_rate >= checks.each("least rate", values, x.scenario.user_count, "user")


@_shipped
def zero_forcing(*, after_combining: bool = False) -> Constraint:
    """Cancel all interference at the transmitter: H P is diagonal.

    On a downlink this is block diagonalisation: no user's own stream reaches the detectors of
    another user. A common stream and noise streams are left free. On a point-to-point link with K
    streams and more detectors, it applies to K rows of H that are strong and far from linearly
    dependent. It is not available on an uplink, whose users cannot cooperate, with NOMA, or with
    TDMA, which has no interference between users.

    Args:
        after_combining: On a downlink, null only each user's combined signals, one for each of its
            streams, and not all its detectors. The combiners are those of the method "zf", so the
            design is at least as good as that one. It needs fewer LEDs.

    Returns:
        The constraint, as a function of the variables.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> constraints = {"zf": jtod.constraints.zero_forcing()}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> (abs(scenario.channel @ design.precoder) > 1e-6).sum(1).tolist()
        [1, 1, 1, 1]
    """
    if not isinstance(after_combining, bool | np.bool_):
        raise InputError(f"after_combining must be true or false, not {after_combining!r:.60}")

    def constraint(x: Variables) -> Any:
        H = x.scenario.channel
        K = x.scenario.stream_count
        layout = x.scenario.layout
        if layout.has_separate_senders:
            raise InputError(
                "uplink users cannot cooperate to cancel interference; method 'zf' does that"
                " at the receiver"
            )
        if layout.has_time_slots:
            raise InputError("under access = 'tdma' users never interfere; remove zero_forcing")
        if layout.is_point_to_point:
            if after_combining:
                raise InputError("after_combining is for a downlink, not for link = 'p2p'")
            H = independent_rows(H, K) @ H
            is_cancelled = ~np.eye(K, dtype=bool)
        else:
            is_cancelled = _reaches_another_user(x.scenario)
            if after_combining:
                combiners = layout.combiners(x.scenario.usable_channel)
                H, is_cancelled = combiners @ H, np.abs(combiners) @ is_cancelled > 0
        return (H @ x.precoder)[np.nonzero(is_cancelled)] == 0 if is_cancelled.any() else []

    return constraint


@_shipped
def min_illuminance(lux: float) -> Constraint:
    """Guarantee an illuminance at every grid point of the room's work plane.

    The scenario needs a room, and an efficacy or a `color`. Offsets count as optical watts.

    Args:
        lux: The lowest illuminance allowed, in lux.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If `lux` is not a finite number above 0.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("office")
        >>> scenario = scenario.replace(room=scenario.room.replace(reflections=0))
        >>> constraints = {"lux": jtod.constraints.min_illuminance(150)}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> round(float(jtod.rooms.illuminance(design).lux.min()))
        150
    """
    minimum = checks.positive("lux", lux)
    return lambda x: x.scenario.lux_per_watt() @ x.offset >= minimum


@_shipped
def uniformity(ratio: float) -> Constraint:
    """Keep the lighting uniform on the room's work plane: min(lux) ≥ ratio · mean(lux).

    The scenario needs a room, and an efficacy or a `color`. Offsets count as optical watts.

    Args:
        ratio: The lowest ratio allowed of the minimum illuminance to the mean.

    Returns:
        The constraint, as a function of the variables.

    Raises:
        InputError: If `ratio` is not a number from 0 to 1.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("office")
        >>> scenario = scenario.replace(room=scenario.room.replace(reflections=0))
        >>> constraints = {"uniform": jtod.constraints.uniformity(0.45)}
        >>> design = jtod.solve(scenario, constraints=constraints, starts=1)
        >>> lux = jtod.rooms.illuminance(design).lux
        >>> round(float(lux.min() / lux.mean()), 2)
        0.45
    """
    minimum = checks.number("ratio", ratio, high=1)

    def constraint(x: Variables) -> Any:
        lux = x.scenario.lux_per_watt()
        return (lux - minimum * lux.mean(0)) @ x.offset >= 0

    return constraint


def name_of(function: Constraint) -> str | None:
    """Tell which of the constraints here a function is, or None for a user's own."""
    return function.args[0] if isinstance(function, partial) and function.func is _apply else None


def from_table(table: Mapping[str, Any]) -> dict[str, Constraint | None]:
    """Convert a scenario's `constraints` to functions by name; None switches one off."""
    functions: dict[str, Constraint | None] = {}
    for name, value in table.items():
        if callable(value):
            raise InputError(f"constraint {name!r} is a function: give it to solve(constraints=)")
        make = globals()[checks.choice("built-in constraint", name, __all__)]
        is_switch = isinstance(value, bool | np.bool_)
        if is_switch and not value:
            if name not in _REPLACES:
                functions[name] = None
            continue
        has_keywords = isinstance(value, Mapping)
        options = value if has_keywords else {}
        args = () if is_switch or has_keywords else (value,)
        try:
            inspect.signature(make).bind(*args, **options)
        except TypeError as error:
            parameters = inspect.signature(make).parameters.values()
            switch = ["true or false"] * all(one.default is not one.empty for one in parameters)
            wanted = ", ".join([*(one.name for one in parameters), *switch])
            raise InputError(f"constraint {name!r} takes {wanted}: {error}") from None
        functions[_REPLACES.get(name, name)] = make(*args, **options)
    return functions


def _emitted_power(x: Variables) -> float:
    """β P_T, or the sum of a fixed offset."""
    s = x.scenario
    return s.mean_offset * s.emitter_count if s.total_power is None else s.dimming * s.total_power


def _reaches_another_user(scenario: Scenario) -> np.ndarray:
    """Rows of H x streams: whether the stream is the private one of another user."""
    layout = scenario.layout
    is_foreign = np.zeros((len(scenario.channel), scenario.stream_count), bool)
    for user, rows in enumerate(layout.receivers):
        is_foreign[rows] = (layout.owners >= 0) & (layout.owners != user)
    if (layout.detectors @ is_foreign * layout.wanted).any():
        raise InputError(
            f"under access = {scenario.access!r} users decode one another's streams, which"
            " zero_forcing would cancel"
        )
    return is_foreign


def _per_stream(x: Variables, name: str, values: checks.Array) -> checks.Array:
    return checks.each(name, values, x.scenario.layout.decoded_count, "stream")


def _color_excess(x: Variables) -> cp.Expression:
    """Each colour's total offset minus its share of Σ b."""
    shares = x.scenario.color_shares
    return _times_color_powers(np.eye(len(shares)) - shares[:, None], x)


def _times_color_powers(matrix: checks.Array, x: Variables) -> cp.Expression:
    """The product `matrix @ t`, where t is each colour's total offset."""
    led_count = x.scenario.emitter_count // matrix.shape[-1]
    return np.repeat(matrix, led_count, axis=-1) @ x.offset
