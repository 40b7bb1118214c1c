"""The records `Leds` and `Detectors`, and their conversion to angular patterns."""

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
_MIN_SEMI_ANGLE = 0.1  # degrees. The Lambertian order is infinite at 0, and zero at 90.
_MAX_SEMI_ANGLE = 89.9
_MAX_FACTOR = 1e60  # for an area or a gain, so that their product does not overflow
_MAX_LENS_INDEX = 10  # above that of any optical material
_MIN_LENS_VIEW = 1e-9  # degrees: keeps a concentrator's gain finite
_MIN_DIRECTION = 1e-9  # the range of a direction vector that can be normalised safely
_MAX_DIRECTION = 1e9
_EDGE_ROUNDING = 1e-12  # of a cosine: light exactly at the edge of the field of view counts


@dataclass(frozen=True, kw_only=True, eq=False)
class Placed(Values):
    """The base of the records that list objects by position, such as `Leds` and `People`."""

    positions: ArrayLike

    def _validate_each(
        self, noun: str, axes: str, numbers: dict[str, Any], vectors: dict[str, Any]
    ) -> None:
        """Validate the values, each of which is one for all objects or one per object.

        Args:
            noun: What to call one object in an error message.
            axes: The coordinates of a position, "xy" or "xyz".
            numbers: The checks of the keys that hold a number per object.
            vectors: The checks of the keys that hold an [x, y, z] per object.
        """
        self._validate({"positions": partial(_points, noun, axes), **numbers, **vectors})
        count = len(np.asarray(self.positions))
        for name in numbers:
            value = getattr(self, name)
            if value is not None:
                checks.each(name, np.asarray(value), count, noun)
        for name in vectors:
            value = getattr(self, name)
            if value is not None and np.shape(value) not in ((3,), (count, 3)):
                raise InputError(f"{name} must be one [x, y, z] or one per {noun} ({count})")


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Leds(Placed):
    """The LEDs of a room, as Lambertian point sources.

    At the angle θ from its axis, an LED's radiant intensity per watt is::

        (m + 1) / (2π) · cos^m θ,    with m = -ln 2 / ln cos(semi_angle)

    Attributes:
        positions: Each LED's [x, y, z], of shape (LEDs, 3), in metres from a floor corner.
        directions: The axis, of any length: one [x, y, z], or one per LED. Down by default.
        semi_angle: The angle from the axis at which the intensity halves, in degrees from 0.1 to
            89.9: one number, or one per LED.

    Raises:
        InputError: If a key is unknown or missing, or a value is invalid.

    Example:
        >>> from jtod import rooms
        >>> rooms.Leds(positions=rooms.grid([5, 5, 3], 2, 2), semi_angle=60).positions.shape
        (4, 3)
    """

    directions: ArrayLike = (0, 0, -1)
    semi_angle: ArrayLike

    def __post_init__(self) -> None:
        angle = partial(checks.array, low=_MIN_SEMI_ANGLE, high=_MAX_SEMI_ANGLE)
        self._validate_each("LED", "xyz", {"semi_angle": angle}, {"directions": _directions})


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Detectors(Placed):
    """The photodetectors of a room.

    For light at the angle ψ from its axis, within its field of view, a detector's effective area
    is::

        area · filter_gain · concentrator_gain · cos ψ

    With `faces`, each position holds an angle-diversity receiver: that many detectors, spaced
    evenly around the receiver's axis. They are consecutive rows of the gains.

    Every value except `positions` and `faces` is one for all positions, or one per position.

    `tilt`, `azimuth` and `directions` turn the whole receiver. It is tilted towards +x, and then
    rotated about the vertical by the azimuth. A vector in `directions` stands for its own tilt and
    azimuth; a vertical one has azimuth 0. For another shape, such as one with a face on top, list
    each face at the same position with its own `tilt` and `azimuth`, and set the scenario's
    `detectors_per_user`.

    By default the field of view is 90 degrees, and the filter's and the concentrator's gains are 1.

    Attributes:
        positions: Each detector's [x, y, z], of shape (detectors, 3), in metres from a floor
            corner.
        directions: The axis, as an [x, y, z] of any length. Up by default.
        area: The physical area, in m².
        field_of_view: The half-angle, in degrees, up to 90.
        filter_gain: The optical filter's transmission.
        concentrator_gain: The optical concentrator's gain.
        lens_index: In place of `concentrator_gain`, the refractive index n of an ideal
            concentrator, whose gain is n² / sin²(field_of_view).
        tilt: In place of `directions`, the angle from straight up, in degrees.
        azimuth: The direction of the tilt, in degrees: 0 is towards +x, and 90 towards +y.
        faces: The number of detectors at each position, each with the whole `area`. The first
            leans towards the `azimuth`, and the others follow anticlockwise. On a downlink they
            make up one user. A single face lies along the axis.
        face_tilt: The angle between each face's normal and the receiver's axis, in degrees.
        axis: For a device whose detectors point different ways, the [x, y, z] in the room from
            which its tilt is measured when it moves, such as the normal of a phone's screen. By
            default their mean direction. It does not change the gains of the room as it is written.

    Raises:
        InputError: If a key is unknown or missing, a value is invalid, or two keys conflict.

    Example:
        >>> from jtod import rooms
        >>> rooms.Detectors(positions=[[1, 1, 0.85]], area=1e-4, tilt=20).field_of_view
        90.0
    """

    directions: ArrayLike = _UP
    area: ArrayLike
    field_of_view: ArrayLike = 90.0
    filter_gain: ArrayLike = 1.0
    concentrator_gain: ArrayLike = 1.0
    lens_index: ArrayLike | None = None
    tilt: ArrayLike | None = None
    azimuth: ArrayLike | None = None
    faces: int | None = None
    face_tilt: ArrayLike | None = None
    axis: ArrayLike | None = None

    def __post_init__(self) -> None:
        factor = partial(checks.array, high=_MAX_FACTOR, above=True)
        numbers = {
            **dict.fromkeys(("area", "filter_gain", "concentrator_gain"), factor),
            "field_of_view": partial(checks.array, high=90, above=True),
            "lens_index": partial(checks.array, low=1, high=_MAX_LENS_INDEX),
            "tilt": partial(checks.array, low=-180, high=180),
            "azimuth": partial(checks.array, low=-360, high=360),
            "face_tilt": partial(checks.array, high=180),
        }
        vectors = dict.fromkeys(("directions", "axis"), _directions)
        self._validate_each("detector", "xyz", numbers, vectors)
        if self.lens_index is not None and np.not_equal(self.concentrator_gain, 1).any():
            raise InputError("give lens_index or concentrator_gain, not both")
        if self.lens_index is not None:
            checks.array("field_of_view with a lens_index", self.field_of_view, _MIN_LENS_VIEW)
        has_angles = self.tilt is not None or self.azimuth is not None
        if has_angles and np.not_equal(self.directions, _UP).any():
            raise InputError("give tilt and azimuth, or directions, not both")
        self._check_faces()

    def _check_faces(self) -> None:
        self._validate({"faces": partial(checks.integer, low=1, high=limits.MATRIX_SIDE)})
        if self.faces is None:
            if self.face_tilt is not None:
                raise InputError("face_tilt needs faces, the number of detectors of a receiver")
            return
        if self.faces > 1 and self.face_tilt is None:
            raise InputError("faces needs face_tilt, their angle from the receiver's axis")
        limits.check_shape("the list of faces", (self.faces * len(np.asarray(self.positions)),))


def led_beams(leds: Leds) -> Beams:
    """Each LED's radiant intensity pattern, for one watt emitted."""
    order = -math.log(2) / np.log(np.cos(np.radians(leds.semi_angle)))
    return _beams(leds, leds.directions, order, cutoff=0, peak=(order + 1) / (2 * np.pi))


def detector_beams(detectors: Detectors) -> Beams:
    """Each detector's effective area, as a pattern over the angle of incidence.

    Each face of a receiver counts as a detector.
    """
    field_of_view = np.radians(detectors.field_of_view)
    area = np.multiply(detectors.area, detectors.filter_gain) * detectors.concentrator_gain
    if detectors.lens_index is not None:
        area = area * (detectors.lens_index / np.sin(field_of_view)) ** 2
    cutoff = np.maximum(np.cos(field_of_view) - _EDGE_ROUNDING, 0)
    receivers = _beams(detectors, detectors.directions, order=1, cutoff=cutoff, peak=area)
    faces = detectors.faces or 1
    if faces == 1 and detectors.tilt is None:
        return receivers
    face_tilt = np.asarray(detectors.face_tilt if faces > 1 else 0)
    normals = face_normals(*orientations(detectors), faces, face_tilt).reshape(-1, 3)
    repeated = Beams(*(np.repeat(part, faces, axis=0) for part in receivers))
    return repeated._replace(axes=_unit(normals))


def beams_of(devices: Leds | Detectors) -> Beams:
    """The patterns of either kind of device."""
    return led_beams(devices) if isinstance(devices, Leds) else detector_beams(devices)


def orientations(devices: Leds | Detectors) -> tuple[Array, Array]:
    """The tilt and the azimuth at each position, in degrees, also where `directions` gives them."""
    shape = np.shape(devices.positions)
    tilt, azimuth = direction_angles(np.broadcast_to(devices.directions, shape))
    if isinstance(devices, Detectors) and devices.tilt is not None:
        tilt = np.full(shape[0], devices.tilt)
    if isinstance(devices, Detectors) and devices.azimuth is not None:
        azimuth = np.full(shape[0], devices.azimuth)
    return tilt, azimuth


def direction_angles(directions: Array) -> tuple[Array, Array]:
    """The tilt and the azimuth of each vector (row), in degrees. A vertical one has azimuth 0."""
    x, y, z = directions.T
    horizontal = np.hypot(x, y)
    tilt = np.degrees(np.arctan2(horizontal, z))
    return tilt, np.where(horizontal > 0, np.degrees(np.arctan2(y, x)), 0)


def face_normals(tilt: ArrayLike, azimuth: ArrayLike, faces: int, face_tilt: ArrayLike) -> Array:
    """The unit normals of receivers' faces, of shape (..., faces, 3).

    The three angles are in degrees, and broadcast to the shape (...). On an upright receiver, face
    k leans by `face_tilt` towards the bearing 360° k / faces. The receiver is then rotated as one
    body: by `tilt` about the y axis, and then by `azimuth` about the z axis.
    """
    bearings = 360 * np.arange(faces) / faces
    upright = rotation(np.asarray(face_tilt)[..., None], bearings)[..., 2]
    return upright @ rotation(tilt, azimuth).swapaxes(-1, -2)


def rotation(tilt: ArrayLike, azimuth: ArrayLike) -> Array:
    """The matrices Rz(azimuth) Ry(tilt), of shape (..., 3, 3), for angles in degrees."""
    angles = np.radians(np.broadcast_arrays(tilt, azimuth))
    cos_tilt, cos_azimuth = np.cos(angles)
    sin_tilt, sin_azimuth = np.sin(angles)
    rows = [
        [cos_azimuth * cos_tilt, -sin_azimuth, cos_azimuth * sin_tilt],
        [sin_azimuth * cos_tilt, cos_azimuth, sin_azimuth * sin_tilt],
        [-sin_tilt, np.zeros_like(sin_tilt), cos_tilt],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def _beams(
    devices: Placed, directions: ArrayLike, order: ArrayLike, cutoff: ArrayLike, peak: ArrayLike
) -> Beams:
    positions = np.asarray(devices.positions)
    axes = np.broadcast_to(directions, positions.shape)
    per_device = (np.full(len(positions), value, dtype=float) for value in (order, cutoff, peak))
    return Beams(positions, _unit(axes), *per_device)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _points(noun: str, axes: str, name: str, value: Any) -> Array:
    points = checks.matrix(name, value, -np.inf)
    if points.shape[1] != len(axes):
        raise InputError(f"{name} must be a list of [{', '.join(axes)}], one per {noun}")
    limits.check_shape(name, points.shape)
    negative = points < 0
    if negative.any():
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
    axes = checks.array(name, value, -_MAX_DIRECTION, _MAX_DIRECTION)
    if axes.ndim == 0 or (np.linalg.norm(axes, axis=-1) < _MIN_DIRECTION).any():
        raise InputError(f"{name} must be [x, y, z] vectors that are not zero")
    return axes
