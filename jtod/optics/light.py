"""The optical gains from LEDs to detectors: the line of sight plus diffuse reflections.

The first reflection is an integral over the room's surfaces::

    ∫ reflectance / π · (the LED's irradiance) · (the detector's sensitivity) dA

Either factor may be far narrower than a patch. So rays are cast from both the LED and the
detector, and combined by multiple importance sampling with the power heuristic: where the two sets
of rays have the densities p and q, a ray of the first has the weight p² / (p² + q²).

Later reflections are smooth, and are computed between patches by the radiosity method.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.optics import rays
from jtod.optics.beams import Beams, line_of_sight
from jtod.optics.blockers import Solid, clear
from jtod.optics.devices import Detectors, Leds, beams_of
from jtod.optics.radiosity import Surfaces, form_factors
from jtod.optics.rays import Rays, Resolution

FINE = Resolution(fans=256, rays=16)  # for a channel's gains
COARSE = Resolution(fans=32, rays=8)  # for maps, illuminance and samples, which have many points

# Only a detector's own rays resolve the edge of its field of view. So the power heuristic counts
# their density this many times.
_DETECTOR_PREFERENCE = 2
_LEDS_PER_BATCH = 64  # traced and cached together, to bound the memory
_RAYS_PER_BATCH = 30_000  # from detectors, roughly; also to bound the memory
_PAIRS_PER_BATCH = 16_000  # of a beam and a ray; few enough to stay in the processor's cache
_MIN_RAYS_PER_BATCH = 64  # with fewer, Python's overhead dominates


class Interior(NamedTuple):
    """A room's surfaces and blockers, as a hashable value. `reflectance` has one entry per face."""

    size: tuple[float, ...]
    reflections: int
    reflectance: tuple[float, ...]
    patch_size: float
    blockers: tuple[Solid, ...]


def gains(
    interior: Interior, fixed: Leds | Detectors, others: Beams, resolution: Resolution
) -> Array:
    """The gain between each of `others` (row) and each of the `fixed` devices (column).

    The work for the fixed devices is cached. They are usually the LEDs. A path has the same gain in
    both directions, so where the LEDs move, the detectors can take their place as the sources.
    """
    batches = others.split(_RAYS_PER_BATCH / np.prod(resolution))
    columns = []
    for first in range(0, len(beams_of(fixed).positions), _LEDS_PER_BATCH):
        illumination = _illumination(interior, fixed, first, resolution)
        columns.append(np.vstack([illumination.gains(batch) for batch in batches]))
    return np.hstack(columns)


class _Illumination:
    """The light of a batch of LEDs on the surfaces. It does not depend on the detectors."""

    def __init__(
        self, interior: Interior, leds: Beams, resolution: Resolution, is_reversed: bool
    ) -> None:
        """With `is_reversed`, `leds` holds the detectors, and `gains` takes the LEDs."""
        self.preference = 1 / _DETECTOR_PREFERENCE if is_reversed else _DETECTOR_PREFERENCE
        self.powers = leds.peak * leds.solid_angle if is_reversed else 1.0
        self.interior = interior
        self.leds = leds
        self.resolution = resolution
        self.size = np.array(interior.size)
        self.reflectance = np.array(interior.reflectance)
        self.sources = rays.inside(self.size, leds)
        if interior.reflections:
            self.led_rays = self._cast(self.sources, resolution)
        if interior.reflections > 1:
            self.surfaces = Surfaces(interior.size, interior.patch_size)
            self.later_exitance = self._later_reflections()

    def gains(self, detectors: Beams) -> Array:
        receivers = rays.inside(self.size, detectors)
        visible = clear(
            self.interior.blockers, receivers.positions[:, None], self.sources.positions
        )
        direct = line_of_sight(self.leds, detectors) * visible
        if not self.interior.reflections:
            return direct
        detector_rays = self._cast(receivers, self.resolution)
        # The surfaces' exitance in W/m², averaged over each detector's pattern.
        exitance = self._first_reflection(self.led_rays, receivers, self.preference)
        exitance += self._first_reflection(detector_rays, self.sources, 1 / self.preference).T
        if self.interior.reflections > 1:
            exitance += self.surfaces.collect(detector_rays, len(direct)) @ self.later_exitance
        exitance *= self.powers
        return direct + exitance * (detectors.peak * detectors.solid_angle)[:, None] / np.pi

    def _cast(self, beams: Beams, resolution: Resolution) -> Rays:
        """The rays of `beams`, with zero weight for those that hit a blocker."""
        hits = rays.cast(self.size, beams, resolution)
        if self.interior.blockers:
            hits.weight[~clear(self.interior.blockers, beams.positions[hits.beam], hits.points)] = 0
        return hits

    def _first_reflection(self, hits: Rays, others: Beams, preference: float) -> Array:
        """The part of the first reflection that the power heuristic assigns to these rays.

        Args:
            hits: The rays of the beams at one end of the path.
            others: The beams at the other end.
            preference: The factor on the density of the rays of `others`.

        Returns:
            A matrix with a row for each of `others`, and a column for each beam of `hits`.
        """
        result = np.zeros((len(others.positions), hits.beam[-1] + 1))
        step = max(_MIN_RAYS_PER_BATCH, _PAIRS_PER_BATCH // len(result))
        for first in range(0, len(hits.beam), step):
            batch = Rays._make(part[first : first + step] for part in hits)
            integrand, other_density = rays.densities(self.size, others, batch)
            integrand /= 1 + (other_density * (preference / batch.density)) ** 2
            if self.interior.blockers:
                integrand *= clear(self.interior.blockers, others.positions[:, None], batch.points)
            columns = np.arange(batch.beam[0], batch.beam[-1] + 1)
            weight = batch.weight * self.reflectance[batch.face]
            result[:, columns] += integrand @ (weight * (batch.beam == columns[:, None])).T
        return result

    def _later_reflections(self) -> Array:
        """Each patch's (row) exitance from the second reflection on, per watt of each LED."""
        interior = self.interior
        reflectance = np.repeat(self.reflectance, self.surfaces.counts)
        factors = form_factors(interior.size, interior.patch_size, interior.blockers)
        # Coarse rays would miss many patches.
        hits = self.led_rays if self.resolution == FINE else self._cast(self.sources, FINE)
        leaving = reflectance * self.surfaces.collect(hits, len(self.leds.positions)).toarray()
        total = np.zeros_like(leaving)
        for _ in range(interior.reflections - 1):
            leaving = reflectance * (leaving @ factors)
            total += leaving
        return np.ascontiguousarray((total / self.surfaces.areas).T)


@lru_cache(maxsize=8)
def _illumination(
    interior: Interior, fixed: Leds | Detectors, first: int, resolution: Resolution
) -> _Illumination:
    """The batch that starts at the device `first`. It is cached for rooms whose users move."""
    batch = beams_of(fixed).split(_LEDS_PER_BATCH)[first // _LEDS_PER_BATCH]
    return _Illumination(interior, batch, resolution, isinstance(fixed, Detectors))
