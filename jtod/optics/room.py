"""A room of Lambertian LEDs and detectors, and the gains and illuminance that follow from it."""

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
from jtod.inputs.values import Values, fields, table_of
from jtod.optics.radiosity import Surfaces, form_factors

_DEFAULT_PATCHES = 1500
_LUX_POINTS = 20  # along each side of the work plane


@dataclass(frozen=True, kw_only=True, eq=False)
class _Devices(Values):
    positions: ArrayLike
    directions: ArrayLike

    def _clean_each(self, noun: str, rules: dict[str, Any]) -> None:
        self._clean({"positions": _points, "directions": _directions, **rules})
        count = len(self._at)
        for name in rules:
            checks.each(name, np.asarray(getattr(self, name)), count, noun)
        if np.shape(self.directions) not in ((3,), (count, 3)):
            raise InputError(f"directions must be one [x, y, z] or one per {noun} ({count})")

    @property
    def _at(self) -> Array:
        return np.asarray(self.positions)

    @property
    def _axes(self) -> Array:
        axes = np.broadcast_to(np.asarray(self.directions), self._at.shape)
        return axes / np.linalg.norm(axes, axis=1, keepdims=True)

    def _each(self, name: str, rows: slice, like: Array) -> Array:
        values = np.broadcast_to(getattr(self, name), len(self._at))[rows]
        return values.reshape(-1, *[1] * (like.ndim - 1))


@dataclass(frozen=True, kw_only=True, eq=False)
class Leds(_Devices):
    """Lambertian LEDs. Each value is one for all, or one per LED.

    Attributes:
        positions: An [x, y, z] per LED, in metres from a floor corner.
        semi_angle: The angle off axis at which the intensity halves, in degrees.
        directions: Where they point; down by default.
    """

    semi_angle: ArrayLike
    directions: ArrayLike = (0, 0, -1)

    def __post_init__(self) -> None:
        self._clean_each("LED", {"semi_angle": partial(checks.array, low=0.1, high=89.9)})

    def _intensity(self, cos: Array, rows: slice) -> Array:
        """Watts per steradian, for one watt in all."""
        order = -math.log(2) / np.log(np.cos(np.radians(self._each("semi_angle", rows, cos))))
        return (order + 1) / (2 * np.pi) * np.maximum(cos, 0) ** order


@dataclass(frozen=True, kw_only=True, eq=False)
class Detectors(_Devices):
    """Photodetectors. Each value is one for all, or one per detector.

    Attributes:
        positions: An [x, y, z] per detector, in metres from a floor corner.
        area: In square metres.
        field_of_view: The half-angle, in degrees.
        directions: Where they face; up by default.
        filter_gain: The optical filter's transmission.
        concentrator_gain: The concentrator's gain; n² / sin² of the field of view, if ideal.
    """

    area: ArrayLike
    field_of_view: ArrayLike = 90.0
    directions: ArrayLike = (0, 0, 1)
    filter_gain: ArrayLike = 1.0
    concentrator_gain: ArrayLike = 1.0

    def __post_init__(self) -> None:
        rules = dict.fromkeys(("area", "filter_gain", "concentrator_gain"), checks.positives)
        view = partial(checks.array, high=90, above=True)
        self._clean_each("detector", {**rules, "field_of_view": view})

    def _aperture(self, cos: Array, rows: slice) -> Array:
        """The area that collects light from a direction."""
        each = partial(self._each, rows=rows, like=cos)
        inside = cos >= np.cos(np.radians(each("field_of_view"))) - 1e-12
        gain = each("area") * each("filter_gain") * each("concentrator_gain")
        return gain * np.maximum(cos, 0) * inside


@dataclass(frozen=True, kw_only=True, eq=False)
class Reflectance(Values):
    """The fraction of light that each surface scatters back."""

    walls: float
    ceiling: float
    floor: float

    def __post_init__(self) -> None:
        self._clean(dict.fromkeys(fields(self), partial(checks.number, high=1)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Room(Values):
    """An empty box with matt surfaces. `leds`, `detectors` and `reflectance` may be dicts.

    Attributes:
        size: Its length, width and height in metres.
        leds: The `Leds`.
        detectors: The `Detectors`.
        reflections: How many diffuse bounces to add to the line of sight.
        reflectance: The `Reflectance`, or one number for every surface. Needed with reflections.
        patch_size: The longest side of a reflecting patch, in metres.
        efficacy: Lumens per optical watt, one number or one per colour. It enables illuminance.
        work_plane: The height at which illuminance is taken, in metres.
    """

    size: ArrayLike
    leds: Leds
    detectors: Detectors
    reflections: int = 0
    reflectance: Reflectance | None = None
    patch_size: float | None = None
    efficacy: ArrayLike | None = None
    work_plane: float = 0.85

    def __post_init__(self) -> None:
        self._clean(_CHECKS)
        size = np.asarray(self.size)
        for name, devices in (("leds", self.leds), ("detectors", self.detectors)):
            if (outside := (devices._at > size * (1 + 1e-12)).any(1)).any():
                where = devices._at[outside][0].tolist()
                raise InputError(f"{name}: position {where} is outside the room {size.tolist()}")
        if self.efficacy is not None and self.work_plane >= size[2]:
            raise InputError(f"work_plane must be below the ceiling, at {size[2]:g}")
        if not self.reflections:
            return
        if self.reflectance is None:
            raise InputError("reflections need a reflectance")
        cuts = np.ceil(size / self._patch_size - 1e-9).clip(1, 1e9)
        if (patches := 2 * cuts @ np.roll(cuts, 1)) > limits.ROOM_PATCHES:
            raise InputError(
                f"patch_size = {self._patch_size:g} cuts the room into {patches:.0f} patches;"
                f" the limit is {limits.ROOM_PATCHES}"
            )

    @cached_property
    def gains(self) -> Array:
        """The optical power at each detector (row) per unit emitted by each LED (column)."""
        return checks.array("gains", self._gains_to(self.detectors))

    def lux_grid(self) -> tuple[Array, Array]:
        """The x and y of the work plane's points: the centres of a regular grid of cells."""
        ticks = (np.arange(_LUX_POINTS) + 0.5) / _LUX_POINTS
        length, width, _ = np.asarray(self.size)
        return length * ticks, width * ticks

    @cached_property
    def irradiance(self) -> Array:
        """W/m² at each point of the grid (row; x varies fastest), per watt of each LED."""
        x, y = np.meshgrid(*self.lux_grid())
        points = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, self.work_plane)])
        return self._gains_to(Detectors(positions=points, area=1))

    @property
    def _patch_size(self) -> float:
        size = np.asarray(self.size)
        return self.patch_size or math.sqrt(2 * size @ np.roll(size, 1) / _DEFAULT_PATCHES)

    def _gains_to(self, detectors: Detectors) -> Array:
        leds, everyone = self.leds, slice(None)
        ray = detectors._at[None] - leds._at[:, None]
        distance = np.linalg.norm(ray, axis=2)
        if distance.min() < 1e-6:
            raise InputError("an LED and a detector are at the same position")
        sent = leds._intensity(np.vecdot(ray, leds._axes[:, None]) / distance, everyone)
        caught = detectors._aperture((-np.vecdot(ray, detectors._axes) / distance).T, everyone)
        direct = caught * (sent / distance**2).T
        if not self.reflections or (rho := self.reflectance) is None:
            return direct
        geometry = tuple(np.asarray(self.size)), self._patch_size
        surfaces = Surfaces(*geometry)
        scatter = np.repeat([rho.walls] * 4 + [rho.floor, rho.ceiling], surfaces.counts)
        leaving = total = scatter * surfaces.exposure(leds._at, leds._axes, leds._intensity)
        for _ in range(self.reflections - 1):
            leaving = scatter * (leaving @ form_factors(*geometry))
            total = total + leaving
        radiance = total / (np.pi * surfaces.areas)
        view = surfaces.exposure(detectors._at, detectors._axes, detectors._aperture)
        return direct + np.maximum(view @ radiance.T, 0)


def room_size(name: str, value: Any) -> Array:
    """A room's length, width and height."""
    size = checks.array(name, value, 1e-3, 1e4)
    if size.shape != (3,):
        raise InputError(f"{name} must be [length, width, height] in metres")
    return size


def _points(name: str, value: Any) -> Array:
    points = checks.matrix(name, value)
    if points.shape[1] != 3:
        raise InputError(f"{name} must be a list of [x, y, z]")
    limits.check_shape(name, points.shape)
    return points


def _directions(name: str, value: Any) -> Array:
    axes = checks.array(name, value, -1e9, 1e9)
    if axes.ndim == 0 or (np.linalg.norm(axes, axis=-1) < 1e-9).any():
        raise InputError(f"{name} must be [x, y, z] vectors that are not zero")
    return axes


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
}
