"""The devices that users hold in a room, turned and shifted as rigid bodies.

A device with the tilt θ and the azimuth φ has the rotation Rz(φ) Ry(θ) from its upright pose, as
in `face_normals`. It is turned to new angles by their rotation times the inverse of its own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.optics import light
from jtod.optics.beams import Beams
from jtod.optics.blockers import clear
from jtod.optics.devices import Detectors, Leds, beams_of, direction_angles, orientations, rotation
from jtod.optics.room import Room, interior

_ROUNDING = 1e-9  # of a unit vector's entry, and of a length in metres
_NEARLY_VERTICAL = 0.5  # degrees, as left by directions that were typed with two decimals


class Devices(NamedTuple):
    """The devices of a room that can move, as a hashable value.

    Attributes:
        room: The room.
        key: The part of the room that holds them, "detectors" or "leds".
        owners: The device, from 0, that each position of that part belongs to, in rising order.
    """

    room: Room
    key: str
    owners: tuple[int, ...]

    @property
    def part(self) -> Detectors | Leds:
        """The record that holds their positions."""
        return getattr(self.room, self.key)

    @property
    def faces(self) -> int:
        """The number of detectors or LEDs at each position."""
        return getattr(self.part, "faces", None) or 1

    @property
    def axis(self) -> ArrayLike | None:
        """The axis that the user gave, for all positions or for each."""
        return getattr(self.part, "axis", None)

    @property
    def total(self) -> int:
        """The number of devices."""
        return self.owners[-1] + 1

    def reduce(self, function: np.ufunc, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Combine the values of each device's positions, which lie along `axis`."""
        return function.reduceat(values, np.searchsorted(self.owners, range(self.total)), axis)


def own_angles(devices: Devices) -> tuple[Array, Array]:
    """Each device's tilt and azimuth in degrees.

    They are those of its `axis`, or else of its parts, or of their mean direction if they differ.
    """
    if devices.axis is not None:
        return direction_angles(_given_axes(devices))
    angles = np.column_stack(orientations(devices.part))
    shared = devices.reduce(np.maximum, angles)
    is_shared = (shared == devices.reduce(np.minimum, angles)).all(1)
    axes = devices.reduce(np.add, _normals(devices))
    axes[np.abs(axes) < _ROUNDING] = 0
    tilt, azimuth = np.where(is_shared, shared.T, direction_angles(axes))
    return tilt, azimuth


def about_axes(devices: Devices) -> Iterator[str]:
    """A message if a device's axis is a guess. A vertical mean direction is taken as meant."""
    tilt, _ = own_angles(devices)
    is_guessed = _differ(devices, _normals(devices)) & (np.abs(90 - tilt) < 90 - _NEARLY_VERTICAL)
    if devices.axis is None and is_guessed.any():
        first = np.argmax(is_guessed)
        yield (
            f"the detectors of device {first + 1} point different ways, so its tilt is measured"
            f" from their mean direction, which is {tilt[first]:.3g}° from straight up: set"
            " room.detectors.axis, to [0, 0, 1] for a device that lies flat"
        )


def is_vertical(tilt: ArrayLike) -> NDArray[np.bool_]:
    """Whether a tilt in degrees points straight up or straight down."""
    return np.abs(np.sin(np.radians(tilt))) < _ROUNDING


def turned_positions(devices: Devices, turns: Array, positions: Array) -> Array:
    """The `positions` after each device's turn about its centre, as (samples, positions, 3).

    `turns` has the shape (samples, devices, 3, 3). A device's lowest point keeps its height, so
    that it does not sink into a desk, unless its highest point would then pass the ceiling.
    """
    owners = list(devices.owners)
    centres = devices.reduce(np.add, positions) / np.bincount(owners)[:, None]
    offsets = positions - centres[owners]
    turned = centres[owners] + (turns[:, owners] @ offsets[..., None])[..., 0]
    heights = turned[..., 2]
    lift = devices.reduce(np.minimum, positions[:, 2]) - devices.reduce(np.minimum, heights, 1)
    headroom = np.asarray(devices.room.size)[2] - devices.reduce(np.maximum, heights, 1)
    turned[..., 2] += np.minimum(lift, headroom)[:, owners]
    return turned


def turned_part(devices: Devices, turns: Array) -> Detectors | Leds:
    """The devices' record with its directions after one turn each, (devices, 3, 3)."""
    part = devices.part
    owners = list(devices.owners)
    keys = _direction_keys(devices, turns[owners] @ rotation(*orientations(part)))
    # An upright device is no longer upright once turned, so its axis is recorded.
    if devices.axis is not None or _differ(devices, _normals(devices)).any():
        keys["axis"] = (turns @ rotation(*own_angles(devices)))[owners, :, 2]
    return part.replace(**keys)


def _direction_keys(devices: Devices, frames: Array) -> dict[str, Any]:
    """The keys that give each position its rotation from the upright pose, (positions, 3, 3)."""
    if devices.faces == 1:
        angles = dict.fromkeys(("tilt", "azimuth") if devices.key == "detectors" else ())
        return {"directions": frames[..., 2], **angles}
    # A tilt and an azimuth keep a receiver's y axis level, so they cannot describe a roll.
    if np.abs(frames[:, 2, 1]).max() > _ROUNDING:
        raise InputError("to turn a user's receivers with faces, give them all the same azimuth")
    tilt = np.degrees(np.arctan2(-frames[:, 2, 0], frames[:, 2, 2]))
    azimuth = np.degrees(np.arctan2(-frames[:, 0, 1], frames[:, 1, 1]))
    return {"directions": Detectors.directions, "tilt": tilt, "azimuth": azimuth}


def fits(devices: Devices, positions: Array) -> NDArray[np.bool_]:
    """Whether each device, as (samples, devices), is inside the room and outside the blockers.

    A position that the room itself puts inside a blocker may stay there.
    """
    size = np.asarray(devices.room.size)
    is_inside = (np.abs(positions - positions.clip(0, size)) <= _ROUNDING).all(-1)
    blockers = interior(devices.room).blockers
    given = np.asarray(devices.part.positions)
    is_free = clear(blockers, positions, positions) | ~clear(blockers, given, given)
    return devices.reduce(np.logical_and, is_inside & is_free, 1)


def moved_gains(devices: Devices, turns: Array, positions: Array) -> Array:
    """The room's gains, as (samples, detectors, LEDs), with the devices turned and moved."""
    room = devices.room
    count = len(turns)
    beams = beams_of(devices.part)
    axes = turns[:, np.repeat(devices.owners, devices.faces)] @ beams.axes[..., None]
    moved = Beams(
        np.repeat(positions, devices.faces, axis=1).reshape(-1, 3),
        axes.reshape(-1, 3),
        *(np.tile(part, count) for part in (beams.order, beams.cutoff, beams.peak)),
    )
    fixed = room.leds if devices.key == "detectors" else room.detectors
    gains = light.gains(interior(room), fixed, moved, light.COARSE)
    gains = gains.reshape(count, len(beams.axes), -1)
    return gains if devices.key == "detectors" else np.ascontiguousarray(gains.swapaxes(1, 2))


def _normals(devices: Devices) -> Array:
    """The unit vector along which each position's detector, receiver or LED points."""
    return rotation(*orientations(devices.part))[..., 2]


def _given_axes(devices: Devices) -> Array:
    """Each device's `axis`, as a unit vector."""
    axes = np.broadcast_to(np.asarray(devices.axis), (len(devices.owners), 3))
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    if (differs := _differ(devices, axes)).any():
        raise InputError(
            f"axis must be the same for all the detectors of device {np.argmax(differs) + 1}"
        )
    return devices.reduce(np.maximum, axes)


def _differ(devices: Devices, vectors: Array) -> NDArray[np.bool_]:
    """Whether the unit vectors of each device's positions are not all the same."""
    spread = devices.reduce(np.maximum, vectors) - devices.reduce(np.minimum, vectors)
    return (spread > _ROUNDING).any(1)
