"""LEDs and detectors, as users describe them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.values import Values, with_key_checks
from jtod.optics.beams import Beams

_UP = (0, 0, 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Placed(Values):
    """Things at positions in a room, whose other values are one for all or one for each."""

    positions: ArrayLike

    def _validate_each(
        self, noun: str, axes: str, numbers: dict[str, Any], vectors: dict[str, Any]
    ) -> None:
        self._validate({"positions": partial(_points, noun, axes), **numbers, **vectors})
        count = len(np.asarray(self.positions))
        for name in numbers:
            if (value := getattr(self, name)) is not None:
                checks.each(name, np.asarray(value), count, noun)
        for name in vectors:
            if np.shape(getattr(self, name)) not in ((3,), (count, 3)):
                raise InputError(f"{name} must be one [x, y, z] or one per {noun} ({count})")


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Leds(Placed):
    """Lambertian LEDs. Each value is one for all, or one per LED.

    Attributes:
        positions: An [x, y, z] per LED, in metres from a floor corner.
        semi_angle: The angle off axis at which the intensity halves, in degrees.
        directions: Where they point; down by default.
    """

    directions: ArrayLike = (0, 0, -1)
    semi_angle: ArrayLike

    def __post_init__(self) -> None:
        angle = partial(checks.array, low=0.1, high=89.9)
        self._validate_each("LED", "xyz", {"semi_angle": angle}, {"directions": _directions})


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Detectors(Placed):
    """Photodetectors. Each value is one for all, or one per detector. Angles are in degrees.

    Attributes:
        positions: An [x, y, z] per detector, in metres from a floor corner.
        area: In square metres.
        field_of_view: The half-angle.
        directions: Where they face; up by default.
        tilt: In place of `directions`, the angle from straight up.
        azimuth: Which way they tilt: 0 is towards +x, and 90 towards +y.
        filter_gain: The optical filter's transmission.
        concentrator_gain: The concentrator's gain.
        lens_index: In place of `concentrator_gain`, the refractive index n of an ideal
            concentrator, whose gain is n² / sin² of the field of view.
    """

    directions: ArrayLike = _UP
    area: ArrayLike
    field_of_view: ArrayLike = 90.0
    filter_gain: ArrayLike = 1.0
    concentrator_gain: ArrayLike = 1.0
    lens_index: ArrayLike | None = None
    tilt: ArrayLike | None = None
    azimuth: ArrayLike | None = None

    def __post_init__(self) -> None:
        factor = partial(checks.array, high=1e60, above=True)  # so that no product overflows
        numbers = {
            **dict.fromkeys(("area", "filter_gain", "concentrator_gain"), factor),
            "field_of_view": partial(checks.array, high=90, above=True),
            "lens_index": partial(checks.array, low=1, high=10),
            "tilt": partial(checks.array, low=-180, high=180),
            "azimuth": partial(checks.array, low=-360, high=360),
        }
        self._validate_each("detector", "xyz", numbers, {"directions": _directions})
        if self.lens_index is not None and np.not_equal(self.concentrator_gain, 1).any():
            raise InputError("give lens_index or concentrator_gain, not both")
        if self.lens_index is not None:
            checks.array("field_of_view with a lens_index", self.field_of_view, 1e-9)
        angled = self.tilt is not None or self.azimuth is not None
        if angled and np.not_equal(self.directions, _UP).any():
            raise InputError("give tilt and azimuth, or directions, not both")


def led_beams(leds: Leds) -> Beams:
    """What each LED sends, for one watt in all."""
    order = -math.log(2) / np.log(np.cos(np.radians(leds.semi_angle)))
    return _beams(leds, leds.directions, order, 0, (order + 1) / (2 * np.pi))


def detector_beams(detectors: Detectors) -> Beams:
    """The area with which each detector collects light."""
    view, facing = np.radians(detectors.field_of_view), detectors.directions
    aperture = np.multiply(detectors.area, detectors.filter_gain) * detectors.concentrator_gain
    if detectors.lens_index is not None:
        aperture = aperture * (detectors.lens_index / np.sin(view)) ** 2
    if detectors.tilt is not None:
        azimuth = 0 if detectors.azimuth is None else detectors.azimuth
        tilt, turn = np.broadcast_arrays(np.radians(detectors.tilt), np.radians(azimuth))
        lean = np.sin(tilt)
        facing = np.stack([lean * np.cos(turn), lean * np.sin(turn), np.cos(tilt)], -1)
    # Light at the very edge of the view counts, whatever the rounding.
    return _beams(detectors, facing, 1, np.maximum(np.cos(view) - 1e-12, 0), aperture)


def _beams(devices: Placed, directions: ArrayLike, *numbers: ArrayLike) -> Beams:
    positions = np.asarray(devices.positions)
    axes = np.broadcast_to(directions, positions.shape)
    each = (np.full(len(positions), values, dtype=float) for values in numbers)
    return Beams(positions, axes / np.linalg.norm(axes, axis=1, keepdims=True), *each)


def _points(noun: str, axes: str, name: str, value: Any) -> Array:
    points = checks.matrix(name, value, -np.inf)
    if points.shape[1] != len(axes):
        raise InputError(f"{name} must be a list of [{', '.join(axes)}], one per {noun}")
    limits.check_shape(name, points.shape)
    if (negative := points < 0).any():
        cause = (
            "the room's centre: add half the room's length to x, and half its width to y"
            if negative[:, :2].any()
            else "the room's centre or its ceiling: z is the height above the floor"
        )
        where = points[negative.any(1)][0].tolist()
        raise InputError(
            f"{name} must be at least 0, but one {noun} is at {where}."
            f" Coordinates are measured from a floor corner, not from {cause}"
        )
    return points


def _directions(name: str, value: Any) -> Array:
    axes = checks.array(name, value, -1e9, 1e9)
    if axes.ndim == 0 or (np.linalg.norm(axes, axis=-1) < 1e-9).any():
        raise InputError(f"{name} must be [x, y, z] vectors that are not zero")
    return axes
