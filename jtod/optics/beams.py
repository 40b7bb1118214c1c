"""The angular pattern of LEDs and detectors, and the line-of-sight gain between them.

Both have a generalised Lambertian pattern, at an angle θ from their axis::

    peak · cos^order θ    where cos θ > cutoff, and 0 elsewhere

The line-of-sight gain is the product of the two patterns, divided by the squared distance.
"""

from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array

_MIN_DISTANCE = 1e-6  # metres: two points that are closer count as the same
_MIN_COSINE = 1e-300  # keeps the logarithm finite
_MIN_EXPONENT = -700  # below this `exp` nears underflow, where it is slow


class Beams(NamedTuple):
    """The patterns of a set of LEDs or detectors. Each array has one row per device.

    Attributes:
        positions: The x, y and z, in metres.
        axes: The unit vector along which the device points.
        order: The Lambertian order; 1 for a detector.
        cutoff: The cosine of the field of view; 0 for an LED.
        peak: The value on the axis: W/sr per watt for an LED, and m² for a detector.
    """

    positions: Array
    axes: Array
    order: Array
    cutoff: Array
    peak: Array

    @property
    def solid_angle(self) -> Array:
        """The integral of `pattern` over all directions, in steradians."""
        return 2 * np.pi * (1 - self.cutoff ** (self.order + 1)) / (self.order + 1)

    def pattern(self, cos: Array) -> Array:
        """The pattern as a fraction of its peak. `cos` has one row per device."""
        exponent = self.order[:, None] * np.log(cos.clip(_MIN_COSINE, 1))
        exponent = np.maximum(exponent, _MIN_EXPONENT)
        return np.exp(exponent) * ((cos > self.cutoff[:, None]) & (exponent > _MIN_EXPONENT))

    def split(self, count: float) -> list["Beams"]:
        """The same devices, in groups of at most `count`."""
        step = max(1, int(count))
        firsts = range(0, len(self.positions), step)
        return [Beams(*(part[first : first + step] for part in self)) for first in firsts]


def upward(x: Array, y: Array, height: float) -> Beams:
    """Detectors of unit area that face up from the points of a grid; x varies fastest."""
    points = np.stack(np.meshgrid(x, y, [height]), -1).reshape(-1, 3)
    ones = np.ones(len(points))
    return Beams(points, np.outer(ones, [0, 0, 1]), order=ones, cutoff=0 * ones, peak=ones)


def line_of_sight(leds: Beams, detectors: Beams) -> Array:
    """The line-of-sight gains, of shape (detectors, LEDs), ignoring any blockers."""
    path = [detectors.positions[:, k, None] - leds.positions[:, k] for k in range(3)]
    distance = np.sqrt(sum(path[k] * path[k] for k in range(3))).clip(_MIN_DISTANCE)
    cos_emission = sum(path[k] * leds.axes[:, k] for k in range(3)) / distance
    cos_incidence = -sum(path[k] * detectors.axes[:, k, None] for k in range(3)) / distance
    peaks = np.outer(detectors.peak, leds.peak)
    return peaks * detectors.pattern(cos_incidence) * leds.pattern(cos_emission.T).T / distance**2


def coincide(leds: Beams, detectors: Beams) -> bool:
    """Whether an LED and a detector are at the same position."""
    distances = np.linalg.norm(detectors.positions[:, None] - leds.positions, axis=2)
    return bool(distances.min() < _MIN_DISTANCE)
