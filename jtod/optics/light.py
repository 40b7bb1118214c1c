"""The light that LEDs bring to detectors, directly and by way of a room's surfaces.

One bounce is an integral, over the surfaces, of what an LED sends times what a detector sees.
Either may be far narrower than a patch, so rays are cast from both ends, and each place is left
mostly to the end whose rays are denser there. Later bounces are smooth, and pass between patches.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.optics import rays
from jtod.optics.beams import Beams, line_of_sight
from jtod.optics.blockers import Solid, clear
from jtod.optics.devices import Leds, led_beams
from jtod.optics.radiosity import Surfaces, form_factors
from jtod.optics.rays import Detail, Rays

LINKS, MAPS = Detail(256, 16), Detail(32, 8)

# A detector's own rays know where its view ends, so they count as this much denser.
_TRUST = 2
_LEDS = 64  # that are traced, and remembered, together
_RAYS = 30_000  # from detectors at a time, roughly
_PAIRS = 16_000  # of a beam and a ray at a time; few enough to stay in the processor's cache


class Interior(NamedTuple):
    """All that light meets in a room. `reflectance` has a value for each face."""

    size: tuple[float, ...]
    reflections: int
    reflectance: tuple[float, ...]
    patch_size: float
    blockers: tuple[Solid, ...]


def gains(interior: Interior, leds: Leds, detectors: Beams, detail: Detail) -> Array:
    """The power at each detector (row) per unit emitted by each LED (column)."""
    count, groups = len(np.asarray(leds.positions)), detectors.split(_RAYS / np.prod(detail))
    lights = (_light(interior, leds, first, detail) for first in range(0, count, _LEDS))
    return np.hstack([np.vstack([light.gains(group) for group in groups]) for light in lights])


class _Light:
    """Some LEDs' light on the surfaces, which no detector changes."""

    def __init__(self, interior: Interior, leds: Beams, detail: Detail) -> None:
        self.interior, self.leds, self.detail = interior, leds, detail
        self.size, self.reflectance = np.array(interior.size), np.array(interior.reflectance)
        self.sources = rays.inside(self.size, leds)
        if interior.reflections:
            self.sent = self._cast(self.sources, detail)
        if interior.reflections > 1:
            self.surfaces = Surfaces(interior.size, interior.patch_size)
            self.later = self._later_bounces()

    def gains(self, detectors: Beams) -> Array:
        eyes = rays.inside(self.size, detectors)
        free = clear(self.interior.blockers, eyes.positions[:, None], self.sources.positions)
        direct = line_of_sight(self.leds, detectors) * free
        if not self.interior.reflections:
            return direct
        seen = self._cast(eyes, self.detail)
        exitance = self._meet(self.sent, eyes, _TRUST)
        exitance += self._meet(seen, self.sources, 1 / _TRUST).T
        if self.interior.reflections > 1:
            exitance += self.surfaces.collect(seen, len(direct)) @ self.later
        return direct + exitance * (detectors.peak * detectors.solid_angle)[:, None] / np.pi

    def _cast(self, beams: Beams, detail: Detail) -> Rays:
        cast = rays.cast(self.size, beams, detail)
        if self.interior.blockers:
            cast.share[~clear(self.interior.blockers, beams.positions[cast.beam], cast.points)] = 0
        return cast

    def _meet(self, cast: Rays, others: Beams, trust: float) -> Array:
        """The part of one bounce that is left to these rays: `others` x the rays' own beams."""
        result = np.zeros((len(others.positions), cast.beam[-1] + 1))
        step = max(64, _PAIRS // len(result))
        for first in range(0, len(cast.beam), step):
            some = Rays._make(part[first : first + step] for part in cast)
            theirs, rivals = rays.densities(self.size, others, some)
            theirs /= 1 + (rivals * (trust / some.density)) ** 2
            if self.interior.blockers:
                theirs *= clear(self.interior.blockers, others.positions[:, None], some.points)
            owners = np.arange(some.beam[0], some.beam[-1] + 1)
            weight = some.share * self.reflectance[some.face]
            result[:, owners] += theirs @ (weight * (some.beam == owners[:, None])).T
        return result

    def _later_bounces(self) -> Array:
        """The W/m² that leave each patch (row) on their second bounce or later, for each LED."""
        room, scatter = self.interior, np.repeat(self.reflectance, self.surfaces.counts)
        factors = form_factors(room.size, room.patch_size, room.blockers)
        # A map's few rays would leave many patches empty.
        sent = self.sent if self.detail == LINKS else self._cast(self.sources, LINKS)
        leaving = scatter * self.surfaces.collect(sent, len(self.leds.positions)).toarray()
        total = np.zeros_like(leaving)
        for _ in range(room.reflections - 1):
            leaving = scatter * (leaving @ factors)
            total += leaving
        return np.ascontiguousarray((total / self.surfaces.areas).T)


@lru_cache(maxsize=8)
def _light(interior: Interior, leds: Leds, first: int, detail: Detail) -> _Light:
    return _Light(interior, led_beams(leds).split(_LEDS)[first // _LEDS], detail)
