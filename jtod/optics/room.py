"""A room of Lambertian LEDs and detectors, and the gains and illuminance that follow from it."""

from __future__ import annotations

import math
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
from jtod.optics import beams, light, work_plane
from jtod.optics.blockers import Furniture, People, solids
from jtod.optics.devices import Detectors, Leds, detector_beams, led_beams
from jtod.optics.light import Interior

_DEFAULT_PATCHES = 1500
_MAP_STEPS = 50  # along the longer side


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Reflectance(Values):
    """The fraction of light that each surface scatters back."""

    walls: float
    ceiling: float
    floor: float

    def __post_init__(self) -> None:
        self._validate(dict.fromkeys(fields(self), partial(checks.number, high=1)))


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Room(Values):
    """A box with matt surfaces. A dict of its keys will do for each of the records in it.

    Attributes:
        size: Its length, width and height in metres.
        leds: The `Leds`.
        detectors: The `Detectors`.
        reflections: How many diffuse bounces to add to the line of sight.
        reflectance: The `Reflectance`, or one number for every surface. Needed with reflections.
        patch_size: The longest side of a patch, in metres, for the bounces after the first.
        efficacy: Lumens per optical watt, one number or one per colour. It enables illuminance,
            as a scenario's `color` does in its place.
        work_plane: The height at which illuminance is taken, in metres.
        lux_spacing: The widest step of the illuminance grid; by default the beams decide.
        lux_margin: The strip along the walls that the illuminance grid leaves out.
        people: The `People`. They shade the detectors, but not the illuminance.
        furniture: The `Furniture`, which does the same.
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
        cuts = np.ceil(size / patch_size - 1e-9).clip(1, 1e9)
        if (patches := 2 * cuts @ np.roll(cuts, 1)) > limits.ROOM_PATCHES:
            raise InputError(
                f"patch_size = {patch_size:g} cuts the room into {patches:.0f} patches;"
                f" the limit is {limits.ROOM_PATCHES}"
            )

    @cached_property
    def gains(self) -> Array:
        """The optical power at each detector (row) per unit emitted by each LED (column)."""
        detectors = detector_beams(self.detectors)
        if beams.touch(led_beams(self.leds), detectors):
            raise InputError("an LED and a detector are at the same position")
        return checks.array("gains", light.gains(interior(self), self.leds, detectors, light.LINKS))

    def lux_grid(self) -> tuple[Array, Array]:
        """The x and y of the work plane's points, which reach from one margin to the other."""
        x, y = work_plane.grid(*self._lighting())
        return x.copy(), y.copy()

    @cached_property
    def irradiance(self) -> Array:
        """W/m² at each point of the grid (row; x varies fastest), per watt of each LED."""
        return work_plane.irradiance(*self._lighting())

    def _lighting(self) -> tuple[Interior, Leds, float, float, float | None]:
        """All that the illuminance depends on."""
        check_work_plane(self)
        empty = interior(self, furnished=False)
        return empty, self.leds, self.work_plane, self.lux_margin, self.lux_spacing

    def _check_positions(self) -> None:
        size = np.asarray(self.size)
        for name in ("leds", "detectors", "people", "furniture"):
            if (things := getattr(self, name)) is None:
                continue
            at = things.positions
            if (outside := (at > size[: at.shape[1]] * (1 + 1e-12)).any(1)).any():
                where = at[outside][0].tolist()
                raise InputError(f"{name}: position {where} is outside the room {size.tolist()}")
        for name in ("people", "furniture"):
            for solid in solids(getattr(self, name)):
                if (np.subtract(solid.high, solid.low) > size * (1 + 1e-9)).any():
                    raise InputError(f"{name}: one is larger than the room; lengths are in metres")
                if solid.low[2] >= size[2]:
                    raise InputError(f"{name}: elevation must be below the ceiling, at {size[2]:g}")


def check_work_plane(room: Room) -> None:
    """Refuse a work plane that is not in the room. That matters only where there are lux."""
    if room.work_plane >= (ceiling := np.asarray(room.size)[2]):
        raise InputError(f"work_plane must be below the ceiling, at {ceiling:g}")


def interior(room: Room, *, furnished: bool = True) -> Interior:
    """What light meets in a room: its surfaces and, if `furnished`, its people and furniture."""
    size, rho = np.asarray(room.size), room.reflectance
    return Interior(
        size=tuple(size.tolist()),
        reflections=room.reflections,
        reflectance=(*[rho.walls] * 4, rho.floor, rho.ceiling) if rho else (),
        patch_size=room.patch_size or math.sqrt(2 * size @ np.roll(size, 1) / _DEFAULT_PATCHES),
        blockers=solids(room.people) + solids(room.furniture) if furnished else (),
    )


def coverage(room: Room, detector: int, spacing: float | None) -> tuple[Array, Array, Array]:
    """A grid's x and y, and one detector's gains when moved to each point; x varies fastest."""
    models, plan = detector_beams(room.detectors).split(1), np.asarray(room.size)[:2]
    model = models[checks.integer("detector", detector, 0, len(models) - 1)]
    height = model.positions[0, 2]
    if spacing is None:
        spot = work_plane.narrowest_spot(led_beams(room.leds), plan, height)
        spacing = min(plan.max() / _MAP_STEPS, spot)
    step = checks.number("spacing", spacing, 1e-9)
    x, y = work_plane.regular(plan, 0, step, "pass a wider spacing")
    points = beams.upward(x, y, height).positions
    moved = beams.Beams(points, *(np.repeat(part, len(points), axis=0) for part in model[1:]))
    return x, y, light.gains(interior(room), room.leds, moved, light.MAPS)


def room_size(name: str, value: Any) -> Array:
    """A room's length, width and height."""
    size = checks.array(name, value, 1e-3, 1e4)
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
    "reflections": partial(checks.integer, high=100),
    "reflectance": _reflectance,
    "patch_size": checks.positive,
    "efficacy": checks.positives,
    "work_plane": checks.number,
    "lux_spacing": partial(checks.number, low=1e-6),
    "lux_margin": checks.number,
    "people": table_of(People),
    "furniture": table_of(Furniture),
}
