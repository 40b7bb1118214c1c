"""Notice angles that were given in radians, and lengths and areas that are not in metres."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jtod.inputs.checks import Array

if TYPE_CHECKING:
    from jtod.optics.room import Room

_TALLEST = 100  # metres: a higher ceiling is more likely in centimetres
_LARGEST_AREA = 0.01  # m². This is a solar cell of 10 cm x 10 cm; a photodiode is far smaller.
_RIGHT_ANGLE = 1.6  # π / 2, however it was rounded
_FULL_TURN = 6.3
_MANY = 4  # so many different angles in degrees are hardly all small by chance
# A step in degrees, and the decimals with which its multiples are written in radians.
_ROUNDINGS = ((5, 2), *((0.5, decimals) for decimals in range(3, 8)), (0.01, 15))


def about_room(room: "Room") -> Iterator[str]:
    """A message for each key of a room that seems to be in another unit."""
    yield from about_angles(room.leds, "semi_angle")
    yield from about_angles(room.detectors, "field_of_view", "tilt", "azimuth", "face_tilt")
    if (height := np.asarray(room.size)[2]) > _TALLEST:
        yield f"size is in metres, so this room is {height:g} m high: convert any cm or mm"
    if (largest := np.max(np.asarray(room.detectors.area))) > _LARGEST_AREA:
        yield (
            f"area = {largest:g} is in m², and far larger than a photodiode:"
            f" write {largest * 1e-6:g} for {largest:g} mm², or {largest * 1e-4:g} for"
            f" {largest:g} cm²"
        )


def about_angles(record: object, *keys: str) -> Iterator[str]:
    """A message for each key of a record whose angles seem to be in radians.

    A field of view of about one degree is evidence enough, and so is such a semi-angle unless it
    is 0.5, 1 or 1.5. A tilt that small is ordinary, so it must also be a round number of degrees
    once converted, or be one of many small angles with no azimuth that is clearly in degrees.
    """
    azimuth = getattr(record, "azimuth", None)
    has_degrees = azimuth is not None and np.abs(azimuth).max() > _FULL_TURN
    for key in keys:
        value = getattr(record, key)
        if value is None or isinstance(value, str):
            continue
        angles = np.unique(np.abs(value))
        largest = angles[-1]
        if largest > _FULL_TURN:
            continue
        is_width = key == "field_of_view" or (
            key == "semi_angle" and not _are_multiples(angles, 0.5)
        )
        is_narrow = is_width and largest <= _RIGHT_ANGLE
        is_round = _are_multiples(angles, 0.1) or _are_multiples(angles, 0.25)
        are_many = len(angles) >= _MANY and (key == "azimuth" or largest <= _RIGHT_ANGLE)
        if is_narrow or (
            not is_round and ((are_many and not has_degrees) or _are_converted(angles))
        ):
            yield (
                f"{key} is in degrees, but {largest:.4g} looks like radians:"
                f" if it is, write {np.degrees(largest):.3g}"
            )


def _are_multiples(values: Array, step: float) -> bool:
    return np.allclose(values, step * np.round(values / step), rtol=0, atol=1e-9)


def _are_converted(angles: Array) -> bool:
    """Whether they are round numbers of degrees in radians, such as 0.52, 0.5236 or π / 6."""
    degrees = np.degrees(angles)
    return any(
        np.allclose(np.radians(step * np.round(degrees / step)).round(decimals), angles, 0, 1e-12)
        for step, decimals in _ROUNDINGS
    )
