"""A room of Lambertian LEDs and detectors, and the gains and illuminance that follow from it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.values import Values, fields, table_of, with_key_checks
from jtod.optics import beams, light, units, work_plane
from jtod.optics.blockers import Furniture, People, solids
from jtod.optics.devices import Detectors, Leds, detector_beams, led_beams
from jtod.optics.light import Interior
from jtod.optics.radiosity import ROUNDING

_DEFAULT_PATCHES = 1500  # enough for smooth later reflections; the cost grows with its square
_MIN_LUX_SPACING = 1e-6  # metres, which keeps the number of grid points finite
_MIN_SIDE = 1e-3  # metres. A side outside this range is surely in another unit.
_MAX_SIDE = 1e4
_MAX_REFLECTIONS = 100  # far more than it takes for the light to be absorbed
_MAX_DIVISIONS = 1e9  # keeps the number of patches finite in an error message
_POSITION_ROUNDING = 1e-12  # relative: a point on a wall is in the room despite rounding


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Reflectance(Values):
    """The diffuse reflectance of a room's surfaces. It is the same for all colours.

    Attributes:
        walls: The fraction of the incident light that the four walls reflect, from 0 to 1.
        ceiling: The same for the ceiling.
        floor: The same for the floor.

    Raises:
        InputError: If a key is unknown or missing, or a value is not from 0 to 1.

    Example:
        >>> from jtod import rooms
        >>> rooms.Reflectance(walls=0.7, ceiling=0.8, floor=0.3).floor
        0.3
    """

    walls: float
    ceiling: float
    floor: float

    def __post_init__(self) -> None:
        self._validate(dict.fromkeys(fields(self), partial(checks.number, high=1)))


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Room(Values):
    """A rectangular room with LEDs and detectors, from which the optical gains are computed.

    Within the field of view, the line-of-sight gain over a distance D is::

        (m + 1) / (2π D²) · cos^m θ · area · filter_gain · concentrator_gain · cos ψ

    where m is the LED's Lambertian order, θ the angle at the LED and ψ the angle at the detector.
    The surfaces reflect diffusely, and the delays of the paths are ignored. Positions are
    measured from a floor corner. A room is immutable: use `replace` to change it.

    The part of a tilted beam that points into the surface on which the LED sits is reflected there.
    With reflections, the time grows with the number of LEDs times the number of detectors or grid
    points. Maps, illuminance and samples use a sixteenth as many rays as the gains. The part of the
    channel that does not depend on the detectors is computed once.

    Attributes:
        size: The length, width and height, in metres.
        leds: A `jtod.rooms.Leds`, or a dict of its keys.
        detectors: A `jtod.rooms.Detectors`, or a dict of its keys.
        reflections: The number of diffuse reflections to add to the line of sight, up to 100.
        reflectance: A `jtod.rooms.Reflectance`, a dict of its keys, or one number for every
            surface. Required with `reflections`.
        patch_size: The longest side of a surface patch, in metres, for the reflections after the
            first. By default there are about 1500 patches.
        efficacy: Lumens per optical watt: one number, or one per colour. Illuminance needs either
            this or a scenario's `color`.
        work_plane: The height at which illuminance is evaluated, in metres.
        lux_spacing: The largest step of the illuminance grid, in metres. By default the grid is
            refined until it resolves the darkest places.
        lux_margin: The width of the strip along the walls that the grid leaves out, in metres.
        people: A `jtod.rooms.People`, or a dict of its keys. They block the paths to the
            detectors, but are ignored in the illuminance.
        furniture: A `jtod.rooms.Furniture`, or a dict of its keys. It blocks light as people do.

    Raises:
        InputError: If a key is unknown or missing, a value is invalid, or an object is outside
            the room.

    Warns:
        InputWarning: If a value seems to be in another unit: an angle that looks like radians, an
            area above 0.01 m² or a height above 100 m.

    Example:
        >>> import jtod
        >>> room = jtod.Room(
        ...     size=[5, 5, 3],
        ...     leds={"positions": [[2.5, 2.5, 3]], "semi_angle": 60},
        ...     detectors={"positions": [[0.5, 1, 0]], "area": 1e-4},
        ... )
        >>> print(f"{room.gains[0, 0]:.3e}")
        1.232e-06
    """

    size: ArrayLike
    leds: Leds
    detectors: Detectors
    reflections: int = 0
    reflectance: Reflectance | None = None
    patch_size: float | None = None
    efficacy: ArrayLike | None = None
    work_plane: float = 0.85
    lux_spacing: float | None = None
    lux_margin: float = 0.0
    people: People | None = None
    furniture: Furniture | None = None

    def __post_init__(self) -> None:
        self._validate(_CHECKS)
        self._check_positions()
        size = np.asarray(self.size)
        if self.efficacy is not None:
            check_work_plane(self)
        if 2 * self.lux_margin >= size[:2].min():
            raise InputError(f"lux_margin must be below {size[:2].min() / 2:g}, or nothing is left")
        if not self.reflections:
            return
        if self.reflectance is None:
            raise InputError("reflections need a reflectance")
        patch_size = interior(self).patch_size
        divisions = np.ceil(size / patch_size - ROUNDING).clip(1, _MAX_DIVISIONS)
        patches = 2 * divisions @ np.roll(divisions, 1)
        if patches > limits.ROOM_PATCHES:
            raise InputError(
                f"patch_size = {patch_size:g} cuts the room into {patches:.0f} patches;"
                f" the limit is {limits.ROOM_PATCHES}"
            )

    @cached_property
    def gains(self) -> Array:
        """The optical power received per unit emitted, of shape (detectors, LEDs).

        A receiver with `faces` has a row for each. The array is computed on first use, and is
        read-only. That raises `InputError` if an LED and a detector are at the same position.
        """
        detectors = detector_beams(self.detectors)
        if beams.coincide(led_beams(self.leds), detectors):
            raise InputError("an LED and a detector are at the same position")
        return checks.array("gains", light.gains(interior(self), self.leds, detectors, light.FINE))

    def lux_grid(self) -> tuple[Array, Array]:
        """Compute the grid on which illuminance is evaluated, from one margin to the other.

        By default the points are the centres of equal cells, with the outermost moved onto the
        margin. There are at least 20 along the longer side. The grid is refined until two
        conditions hold. A grid three times as fine must change the minimum and the mean of the
        direct light by less than 2 %, and it must find no dim cell that is 5 % darker inside than
        at its corners. The minimum is checked at equal and at unequal LED powers. Both tolerances
        double above 10,000 points.

        Returns:
            The grid's x and y coordinates in metres, as two vectors.

        Raises:
            InputError: If the work plane is not below the ceiling, or the grid would need more
                than 40 000 points.

        Example:
            >>> import jtod
            >>> room = jtod.Room(
            ...     size=[5, 5, 3],
            ...     leds={"positions": [[2.5, 2.5, 3]], "semi_angle": 60},
            ...     detectors={"positions": [[0.5, 1, 0]], "area": 1e-4},
            ...     lux_spacing=2.5,
            ... )
            >>> x, y = room.lux_grid()
            >>> x.tolist()
            [0.0, 2.5, 5.0]
        """
        x, y = work_plane.grid(*self._work_plane_arguments())
        return x.copy(), y.copy()

    @cached_property
    def irradiance(self) -> Array:
        """The irradiance on the work plane in W/m² per watt emitted, of shape (points, LEDs).

        The points are those of `lux_grid`, with x varying fastest. Blockers are ignored.
        """
        return work_plane.irradiance(*self._work_plane_arguments())

    def _work_plane_arguments(self) -> tuple[Interior, Leds, float, float, float | None]:
        """The values that the illuminance depends on, which are the key of its cache."""
        check_work_plane(self)
        empty = interior(self, furnished=False)
        return empty, self.leds, self.work_plane, self.lux_margin, self.lux_spacing

    def _find_doubts(self) -> Iterator[str]:
        return units.about_room(self)

    def _check_positions(self) -> None:
        size = np.asarray(self.size)
        for name in ("leds", "detectors", "people", "furniture"):
            objects = getattr(self, name)
            if objects is None:
                continue
            positions = objects.positions
            outside = (positions > size[: positions.shape[1]] * (1 + _POSITION_ROUNDING)).any(1)
            if outside.any():
                where = positions[outside][0].tolist()
                raise InputError(f"{name}: position {where} is outside the room {size.tolist()}")
        for name in ("people", "furniture"):
            for solid in solids(getattr(self, name)):
                if (np.subtract(solid.high, solid.low) > size * (1 + ROUNDING)).any():
                    raise InputError(f"{name}: one is larger than the room; lengths are in metres")
                if solid.low[2] >= size[2]:
                    raise InputError(f"{name}: elevation must be below the ceiling, at {size[2]:g}")


def check_work_plane(room: Room) -> None:
    """Refuse a work plane at or above the ceiling. Call it only where illuminance is used."""
    ceiling = np.asarray(room.size)[2]
    if room.work_plane >= ceiling:
        raise InputError(f"work_plane must be below the ceiling, at {ceiling:g}")


def interior(room: Room, *, furnished: bool = True) -> Interior:
    """A room's surfaces and, if `furnished`, its people and furniture."""
    size = np.asarray(room.size)
    rho = room.reflectance
    return Interior(
        size=tuple(size.tolist()),
        reflections=room.reflections,
        reflectance=(*[rho.walls] * 4, rho.floor, rho.ceiling) if rho else (),
        patch_size=room.patch_size or math.sqrt(2 * size @ np.roll(size, 1) / _DEFAULT_PATCHES),
        blockers=solids(room.people) + solids(room.furniture) if furnished else (),
    )


def room_size(name: str, value: Any) -> Array:
    """Validate a room's length, width and height."""
    size = checks.array(name, value, _MIN_SIDE, _MAX_SIDE)
    if size.shape != (3,):
        raise InputError(f"{name} must be [length, width, height] in metres")
    return size


def _reflectance(name: str, value: Any) -> Reflectance:
    if isinstance(value, int | float):
        value = dict.fromkeys(Reflectance.__dataclass_fields__, checks.number(name, value, high=1))
    return table_of(Reflectance)(name, value)


_CHECKS: dict[str, Any] = {
    "size": room_size,
    "leds": table_of(Leds),
    "detectors": table_of(Detectors),
    "reflections": partial(checks.integer, high=_MAX_REFLECTIONS),
    "reflectance": _reflectance,
    "patch_size": checks.positive,
    "efficacy": checks.positives,
    "work_plane": checks.number,
    "lux_spacing": partial(checks.number, low=_MIN_LUX_SPACING),
    "lux_margin": checks.number,
    "people": table_of(People),
    "furniture": table_of(Furniture),
}
