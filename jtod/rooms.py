"""Rooms: their records, helpers to place LEDs and users, receiver noise, and maps of the light.

Lengths are in metres from a floor corner, and angles are in degrees. The records are immutable, and
have `replace` and `to_dict`. Where one record holds another, a dict of its keys is accepted too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.maps import ReceiverMap, room_of
from jtod.model.design import Design
from jtod.optics.blockers import Furniture, People
from jtod.optics.devices import Detectors, Leds
from jtod.optics.room import Reflectance, Room, room_size

__all__ = [
    "Detectors",
    "FloorMap",
    "Furniture",
    "Leds",
    "LuxMap",
    "People",
    "Reflectance",
    "Room",
    "grid",
    "illuminance",
    "random_users",
    "received_power",
    "receiver_noise",
    "sinr",
    "snr",
]

_ELECTRON_CHARGE = 1.602176634e-19  # coulombs
# These are far above the values of any receiver, so a larger one is in another unit.
_MAX_BANDWIDTH = 1e15  # Hz
_MAX_BACKGROUND_CURRENT = 1e3  # A
_MAX_AMPLIFIER_NOISE = 1  # A/√Hz


class LuxMap(NamedTuple):
    """The illuminance on a room's work plane, as `illuminance` returns it. It is a named tuple.

    Attributes:
        x: The grid's x coordinates, in metres, of shape (nx,).
        y: The grid's y coordinates, in metres, of shape (ny,).
        lux: The illuminance in lux, of shape (ny, nx). `lux[j, i]` is at `x[i]`, `y[j]`.

    Example:
        >>> import jtod
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> x, y, lux = jtod.rooms.illuminance(design)
        >>> lux.shape == (len(y), len(x))
        True
    """

    x: Array
    y: Array
    lux: Array


class FloorMap(NamedTuple):
    """A quantity over a room's floor plan, as `received_power`, `snr` and `sinr` return it.

    It is a named tuple.

    Attributes:
        x: The grid's x coordinates, in metres, of shape (nx,).
        y: The grid's y coordinates, in metres, of shape (ny,).
        values: The quantity, of shape (ny, nx). `values[j, i]` is at `x[i]`, `y[j]`.

    Example:
        >>> import jtod
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> x, y, values = jtod.rooms.received_power(design, spacing=2.5)
        >>> x.tolist(), values.shape
        ([0.0, 2.5, 5.0], (3, 3))
    """

    x: Array
    y: Array
    values: Array


def grid(
    size: ArrayLike, nx: int, ny: int, *, height: float | None = None, pitch: float | None = None
) -> Array:
    """Compute the positions of a rectangular array that is centred in a room.

    Args:
        size: The room's length, width and height, in metres.
        nx: The number of positions along x.
        ny: The number of positions along y.
        height: Their height, in metres. By default that of the ceiling.
        pitch: The distance between neighbours, in metres. By default the floor plan is divided
            into equal cells, with a position at the centre of each.

    Returns:
        Each position's [x, y, z], of shape (nx · ny, 3), with x varying fastest.

    Raises:
        InputError: If a value is invalid, or `height` is above the ceiling.

    Example:
        >>> from jtod import rooms
        >>> rooms.grid([4, 2, 3], 2, 1).tolist()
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
    """Draw positions uniformly over a room's floor plan, all at one height.

    Args:
        size: The room's length, width and height, in metres.
        count: The number of positions.
        seed: The seed of the random generator, a whole number from 0.
        height: Their height, in metres.

    Returns:
        Each position's [x, y, z], of shape (count, 3).

    Raises:
        InputError: If a value is invalid, or `height` is above the ceiling.

    Example:
        >>> from jtod import rooms
        >>> rooms.random_users([5, 5, 3], 2, seed=0).round(2).tolist()
        [[3.18, 1.35, 0.85], [0.2, 0.08, 0.85]]
    """
    room = room_size("size", size)
    rng = np.random.default_rng(checks.integer("seed", seed))
    count = checks.integer("count", count, 1, limits.MATRIX_SIDE)
    height = checks.number("height", height, 0, room[2])
    return np.column_stack([rng.uniform(0, room[:2], (count, 2)), np.full(count, height)])


def receiver_noise(
    bandwidth: float, *, background_current: float = 0.0, amplifier_noise: float = 0.0
) -> dict[str, float]:
    """Compute a scenario's noise parameters from those of a receiver.

    With the electron charge q, a photocurrent I has the noise variance σ² (1 + ς² I), where::

        σ² = B (i_n² + 2 q I_background)
        ς² = 2 q B / σ²

    Args:
        bandwidth: B, the noise bandwidth, in hertz.
        background_current: I_background, the photocurrent due to ambient light, in amperes.
        amplifier_noise: i_n, the amplifier's input noise current density, in A/√Hz.

    Returns:
        A dict to unpack into `Scenario`, with "thermal_variance" (σ², in A²) and "shot_factor"
        (ς², in 1/A).

    Raises:
        InputError: If a value is invalid, or both sources of noise are zero.

    Example:
        >>> from jtod import rooms
        >>> noise = rooms.receiver_noise(100e6, background_current=5e-3, amplifier_noise=5e-12)
        >>> print("{thermal_variance:.4g} {shot_factor:.4g}".format(**noise))
        1.627e-13 196.9
    """
    B = checks.number("bandwidth", bandwidth, high=_MAX_BANDWIDTH, above=True)
    background = checks.number(
        "background_current", background_current, high=_MAX_BACKGROUND_CURRENT
    )
    density = checks.number("amplifier_noise", amplifier_noise, high=_MAX_AMPLIFIER_NOISE)
    variance = B * (density**2 + 2 * _ELECTRON_CHARGE * background)
    if not variance:
        raise InputError("give a background_current or an amplifier_noise above zero")
    return {"thermal_variance": variance, "shot_factor": 2 * _ELECTRON_CHARGE * B / variance}


def illuminance(design: Design) -> LuxMap:
    """Compute the illuminance on the work plane, taking the design's offsets as optical watts.

    It includes the room's reflections, and ignores people and furniture.

    Args:
        design: A design whose scenario has a room, and an efficacy or a `color`.

    Returns:
        The grid's `x` and `y` in metres, and the `lux`, of shape (len(y), len(x)).

    Raises:
        InputError: If `design` is not a `Design`, or has no room or no efficacy.

    Example:
        >>> import jtod
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> lux = jtod.rooms.illuminance(design).lux
        >>> bool(lux[10, 10] > lux[0, 0])  # the centre is brighter than a corner
        True
    """
    room = room_of("illuminance", design)
    lux = design.scenario.lux_per_watt() @ design.offset
    x, y = room.lux_grid()
    return LuxMap(x, y, lux.reshape(len(y), len(x)))


def received_power(
    design: Design, *, detector: int = 0, user: int | None = None, spacing: float | None = None
) -> FloorMap:
    """Map the mean optical power that a detector receives as it is moved over the floor plan.

    The detector keeps its height, direction and optics, and the design stays the same. The power
    is summed over all colours. People and furniture block the light. With `user`, the whole
    receiver moves as in `sinr`, and the power is summed over its detectors too.

    Args:
        design: A design whose scenario has a room.
        detector: The row of the gains, from 0, of the detector or the face to move.
        user: In place of `detector`, the user, from 0, whose whole receiver to move.
        spacing: The grid's largest step, in metres. By default a fiftieth of the room's longer
            side, or less for narrow beams.

    Returns:
        The grid's `x` and `y` in metres, and the power as `values`, of shape (len(y), len(x)), in
        the unit of the offsets.

    Raises:
        InputError: If there is no room or no such detector or user, or the grid would be too large.

    Example:
        >>> import jtod
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> watts = jtod.rooms.received_power(design, spacing=2.5).values
        >>> bool(watts[1, 1] > watts[0, 0])  # more at the centre than in a corner
        True
    """
    found = ReceiverMap("received_power", design, spacing, user=user, detector=detector)
    return FloorMap(found.x, found.y, found.values)


def snr(
    design: Design, *, detector: int = 0, user: int | None = None, spacing: float | None = None
) -> FloorMap:
    """Map the signal-to-noise ratio of a detector as it is moved over the floor plan.

    With h the detector's channel at a point, and r the symbol variance::

        SNR = r ‖h P‖² / (σ² (1 + ς² h b))

    Every stream counts as signal, so this is not a user's SINR. The ratios of a detector's
    colours are added, and with `user` those of all the receiver's detectors, as by maximum-ratio
    combining. The detector or the receiver moves as in `received_power`.

    Args:
        design: A design whose scenario has a room.
        detector: The row of the gains, from 0, of the detector or the face to move.
        user: In place of `detector`, the user, from 0, whose whole receiver to move.
        spacing: The grid's largest step, in metres. By default a fiftieth of the room's longer
            side, or less for narrow beams.

    Returns:
        The grid's `x` and `y` in metres, and the SNR as `values`, of shape (len(y), len(x)). It is
        a power ratio, not in decibels.

    Raises:
        InputError: If there is no room, no such detector or user, or no thermal noise, or the grid
            would be too large.

    Example:
        >>> import jtod
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> jtod.rooms.snr(design, detector=2, spacing=1).values.shape
        (6, 6)
    """
    found = ReceiverMap("snr", design, spacing, user=user, detector=detector)
    return FloorMap(found.x, found.y, found.values)


def sinr(
    design: Design, *, user: int = 0, stream: int | None = None, spacing: float | None = None
) -> FloorMap:
    """Map a user's SINR as its whole receiver is moved over the floor plan.

    The receiver moves as one body, with all its faces, detectors and colours, and takes the Wiener
    filter for each point. The precoder, the offsets, the decoding order and the other users stay
    as they are. As in `Design.sinr`, a stream that several users decode has the least of their
    SINRs. For a user with n streams the map has the effective SINR, which on each of them would
    give the same total rate. With the SNR gap Γ, it is::

        Γ (Π_j (1 + SINR_j / Γ)^(1/n) - 1)

    The grid includes the user's own position, which is the mean of its detectors'. A stream's
    value there is its `Design.sinr`, unless the design has another equalizer, `uncertainty` or
    `samples`: the map is for the receiver as the room describes it, with no channel error.

    Args:
        design: A design whose scenario has a room.
        user: The user, from 0. A point-to-point link and an uplink have only the receiver 0.
        stream: The column of the precoder, from 0, of one stream that the user decodes. By default
            all the user's own streams, which do not include a common stream.
        spacing: The grid's largest step, in metres. By default a fiftieth of the room's longer
            side, or less for narrow beams.

    Returns:
        The grid's `x` and `y` in metres, and the SINR as `values`, of shape (len(y), len(x)). It is
        a power ratio, and is NaN where one of the receiver's detectors would be outside the room.

    Raises:
        InputError: If there is no room or no such user, the user does not decode the stream, or
            the grid would be too large.

    Example:
        >>> import jtod
        >>> office = jtod.load("office")
        >>> office = office.replace(room=office.room.replace(reflections=0))
        >>> design = jtod.solve(office, "zf")
        >>> values = jtod.rooms.sinr(design, user=2).values
        >>> bool(values.max() > 0.999 * design.sinr[2])
        True
    """
    found = ReceiverMap("sinr", design, spacing, user=user, stream=stream)
    return FloorMap(found.x, found.y, found.values)
