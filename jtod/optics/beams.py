"""The one pattern that LEDs and detectors share: a power of the cosine, cut off at a cone."""

from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array

_TOUCHING = 1e-6  # metres


class Beams(NamedTuple):
    """Points that send or catch `peak` · cos^`order` off their axes, where cos ≥ `edge`.

    `peak` is in W/sr for each watt of an LED, and in m² for a detector. Each has a row per point.
    """

    positions: Array
    axes: Array
    order: Array
    edge: Array
    peak: Array

    @property
    def solid_angle(self) -> Array:
        """∫ lobe dΩ."""
        return 2 * np.pi * (1 - self.edge ** (self.order + 1)) / (self.order + 1)

    def lobe(self, cos: Array) -> Array:
        """The pattern as a fraction of its peak, at cosines that have a row for each point."""
        # The floor spares the logarithm a zero, and the exponential a slow underflow.
        power = np.maximum(self.order[:, None] * np.log(cos.clip(1e-300, 1)), -700)
        return np.exp(power) * ((cos > self.edge[:, None]) & (power > -700))

    def split(self, count: float) -> list["Beams"]:
        """The same points, in groups of at most `count`."""
        step = max(1, int(count))
        firsts = range(0, len(self.positions), step)
        return [Beams(*(part[first : first + step] for part in self)) for first in firsts]


def upward(x: Array, y: Array, height: float) -> Beams:
    """Bare unit areas that face up from a grid; x varies fastest."""
    points = np.stack(np.meshgrid(x, y, [height]), -1).reshape(-1, 3)
    ones = np.ones(len(points))
    return Beams(points, np.outer(ones, [0, 0, 1]), ones, 0 * ones, ones)


def line_of_sight(leds: Beams, detectors: Beams) -> Array:
    """The direct gains, detectors x LEDs, with nothing in the way."""
    ray = [detectors.positions[:, k, None] - leds.positions[:, k] for k in range(3)]
    distance = np.sqrt(sum(part * part for part in ray)).clip(_TOUCHING)
    leaving = sum(part * leds.axes[:, k] for k, part in enumerate(ray)) / distance
    arriving = -sum(part * detectors.axes[:, k, None] for k, part in enumerate(ray)) / distance
    peaks = np.outer(detectors.peak, leds.peak)
    return peaks * detectors.lobe(arriving) * leds.lobe(leaving.T).T / distance**2


def touch(leds: Beams, detectors: Beams) -> bool:
    """Whether an LED and a detector are at the same position."""
    gaps = np.linalg.norm(detectors.positions[:, None] - leds.positions, axis=2)
    return bool(gaps.min() < _TOUCHING)
