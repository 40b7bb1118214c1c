"""Lay out a room, derive its receivers' noise, and map its light."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.mse import noise_variance
from jtod.optics.blockers import Furniture, People
from jtod.optics.devices import Detectors, Leds
from jtod.optics.room import Reflectance, Room, coverage, room_size

__all__ = [
    "Detectors",
    "Furniture",
    "Leds",
    "People",
    "Reflectance",
    "Room",
    "grid",
    "illuminance",
    "random_users",
    "received_power",
    "receiver_noise",
    "snr",
]

_ELECTRON_CHARGE = 1.602176634e-19


class LuxMap(NamedTuple):
    """`lux[j, i]` is the illuminance at `x[i]`, `y[j]`."""

    x: Array
    y: Array
    lux: Array


class FloorMap(NamedTuple):
    """`values[j, i]` is what a detector gets at `x[i]`, `y[j]`."""

    x: Array
    y: Array
    values: Array


def grid(
    size: ArrayLike, nx: int, ny: int, *, height: float | None = None, pitch: float | None = None
) -> Array:
    """Positions of an nx x ny array centred in a room of this `size`; x varies fastest.

    By default it is on the ceiling, with each position at the centre of an equal share of it.

    >>> grid([4, 2, 3], 2, 1).tolist()
    [[1.0, 1.0, 3.0], [3.0, 1.0, 3.0]]
    """
    room = room_size("size", size)
    counts = checks.integer("nx", nx, 1), checks.integer("ny", ny, 1)
    limits.check_shape("the grid", (counts[0] * counts[1],))
    steps = room[:2] / counts if pitch is None else [checks.positive("pitch", pitch)] * 2
    x, y = np.meshgrid(
        *(room[k] / 2 + steps[k] * (np.arange(n) - (n - 1) / 2) for k, n in enumerate(counts))
    )
    z = room[2] if height is None else checks.number("height", height, high=room[2])
    return np.column_stack([x.ravel(), y.ravel(), np.full(x.size, z)])


def random_users(size: ArrayLike, count: int, *, seed: int, height: float = 0.85) -> Array:
    """Positions drawn uniformly over a room's floor plan, at one height."""
    room, rng = room_size("size", size), np.random.default_rng(checks.integer("seed", seed))
    plan = rng.uniform(0, room[:2], (checks.integer("count", count, 1, limits.MATRIX_SIDE), 2))
    return np.column_stack([plan, np.full(len(plan), checks.number("height", height, 0, room[2]))])


def receiver_noise(
    bandwidth: float, *, background_current: float = 0.0, amplifier_noise: float = 0.0
) -> dict[str, float]:
    """A scenario's `thermal_variance` and `shot_factor`, for a photocurrent in amperes.

    The variance is B (i_n² + 2q I_background) + 2q B I_signal, with the bandwidth B in hertz and
    the amplifier's input noise density i_n in A/√Hz.
    """
    B = checks.number("bandwidth", bandwidth, high=1e15, above=True)
    background = checks.number("background_current", background_current, high=1e3)
    density = checks.number("amplifier_noise", amplifier_noise, high=1)
    variance = B * (density**2 + 2 * _ELECTRON_CHARGE * background)
    if not variance:
        raise InputError("give a background_current or an amplifier_noise above zero")
    return {"thermal_variance": variance, "shot_factor": 2 * _ELECTRON_CHARGE * B / variance}


def illuminance(design: Design) -> LuxMap:
    """The lux on the work plane, taking the design's offsets as optical watts."""
    room = _room("illuminance", design)
    lux, (x, y) = design.scenario.lux_per_watt() @ design.offset, room.lux_grid()
    return LuxMap(x, y, lux.reshape(len(y), len(x)))


def received_power(design: Design, *, detector: int = 0, spacing: float | None = None) -> FloorMap:
    """The mean optical power, of all colours, that a detector gets as it moves over the floor.

    It keeps its height, direction and optics. `spacing` is the grid's widest step, in metres.
    """
    x, y, gains = coverage(_room("received_power", design), detector, spacing)
    power = gains @ design.offset.reshape(-1, gains.shape[1]).sum(0)
    return FloorMap(x, y, power.reshape(len(y), len(x)))


def snr(design: Design, *, detector: int = 0, spacing: float | None = None) -> FloorMap:
    """r ‖h P‖² / n, as a ratio, for a detector that moves as in `received_power`.

    Every stream counts as signal, and the ratios of a detector's colours add.
    """
    x, y, gains = coverage(_room("snr", design), detector, spacing)
    if not design.scenario.thermal_variance:
        raise InputError("snr needs a thermal_variance above zero")
    filters = len(design.scenario.channel) // len(np.asarray(design.scenario.gains))
    step = limits.MATRIX_SIDE // filters - 1
    ratios = [_snr(design, gains[first : first + step]) for first in range(0, len(gains), step)]
    return FloorMap(x, y, np.concatenate(ratios).reshape(len(y), len(x)))


def _snr(design: Design, gains: Array) -> Array:
    # A first row with light, since a scenario refuses a dark channel; and nothing that is per user.
    rows = np.vstack([np.max(np.asarray(design.scenario.gains), axis=0), gains])
    unset = dict.fromkeys(("streams", "weights", "mse_target", "constraints"))
    s = design.scenario.replace(gains=rows, link="p2p", uncertainty=0, minimize="sum_mse", **unset)
    signal = s.symbol_variance * np.square(s.channel @ design.precoder).sum(1)
    return (signal / noise_variance(s, design.offset)).reshape(-1, len(rows)).sum(0)[1:]


def _room(what: str, design: Design) -> Room:
    if not isinstance(design, Design):
        raise InputError(f"{what} needs a jtod.Design, not {type(design).__name__}")
    if design.scenario.room is None:
        raise InputError(f"{what} needs a room, and this scenario has only gains")
    return design.scenario.room
