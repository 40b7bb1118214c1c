"""Lay out a room, derive its receivers' noise, and map its illuminance."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.optics.room import Detectors, Leds, Reflectance, Room, room_size

__all__ = [
    "Detectors",
    "Leds",
    "Reflectance",
    "Room",
    "grid",
    "illuminance",
    "random_users",
    "receiver_noise",
]

_ELECTRON_CHARGE = 1.602176634e-19


class LuxMap(NamedTuple):
    """`lux[j, i]` is the illuminance at `x[i]`, `y[j]`."""

    x: Array
    y: Array
    lux: Array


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
    lux, room = design.scenario.lux_per_watt() @ design.offset, design.scenario.room
    assert room is not None
    x, y = room.lux_grid()
    return LuxMap(x, y, lux.reshape(len(y), len(x)))
