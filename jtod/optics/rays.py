"""Quadrature over the surfaces of a box, by deterministic importance sampling of a beam's pattern.

A fan is a half-plane that has the beam's axis as its edge; the fans are evenly spaced in azimuth.
Each fan is split into segments, one for each face of the box that it meets. Every segment gets its
own rays, so that a narrow strip of wall at the edge of a field of view is not missed.

For a pattern cos^m θ, the rays have the density cos^(m/3) θ, so that they also cover its tail.
Each ray's weight is then the ratio of the two, which is the square of that density.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jtod.inputs.checks import Array
from jtod.optics.beams import Beams

# Outward normals. The faces are always in this order: four walls, the floor, the ceiling.
NORMALS = np.kron(np.eye(3), [[-1], [1]])

_MIN_SEGMENT = 1e-13  # a segment with a smaller probability is rounding error, and gets no rays
# From 0 (even) to 1: how much the rays cluster at the ends of a segment. The integrand changes
# fastest there, at grazing incidence or at the edge of a field of view.
_END_CLUSTERING = 0.5
_SURFACE_CLEARANCE = 1e-6  # of the room's size: keeps every distance to a face above zero
_NEARLY_ZERO = 1e-12  # for a cosine or a sine that is used as a divisor


class Resolution(NamedTuple):
    """The number of fans per beam, a multiple of 16, and of rays per segment of a fan."""

    fans: int
    rays: int


class Rays(NamedTuple):
    """The points at which rays hit the surfaces. Each array has one row per ray, sorted by beam.

    Attributes:
        beam: The index of the ray's beam.
        face: The index of the face that it hits.
        points: The x, y and z of the hit.
        weight: Its quadrature weight. Each beam's weights sum to 1.
        density: The probability density of its beam's rays at the hit, per m².
    """

    beam: NDArray[np.intp]
    face: NDArray[np.intp]
    points: Array
    weight: Array
    density: Array


def inside(size: Array, beams: Beams) -> Beams:
    """The beams, with those on a surface moved slightly into the box."""
    lowest = _SURFACE_CLEARANCE * size
    highest = (1 - _SURFACE_CLEARANCE) * size
    return beams._replace(positions=beams.positions.clip(lowest, highest))


def cast(size: Array, beams: Beams, resolution: Resolution) -> Rays:
    """Cast the rays of beams that are strictly inside a box of this `size`."""
    face_distances = _face_distances(size, beams)
    sampling = _sampling_pattern(beams)
    sideways = _fan_directions(beams.axes, resolution.fans)
    segment_ends = _segment_ends(
        along=beams.axes @ NORMALS.T / face_distances,
        across=sideways @ NORMALS.T / face_distances[:, None],
    )

    # Inverse transform sampling: the rays are uniformly distributed in u = cos^(order + 1) θ.
    exponent = sampling.order + 1
    u_start, u_end = (
        np.maximum(segment_ends, beams.cutoff[:, None, None]) ** exponent[:, None, None]
    )
    probabilities = (u_start - u_end) / (1 - beams.cutoff**exponent)[:, None, None]
    segments = np.nonzero(probabilities > _MIN_SEGMENT)
    beam, fan, face = segments

    # A change of variable clusters the nodes at both ends. Its derivative gives their weights.
    shifts = _fan_shifts(resolution.fans)
    phase = 2 * np.pi * (np.arange(resolution.rays) + shifts[:, None]) / resolution.rays
    nodes = (phase - _END_CLUSTERING * np.sin(phase)) / (2 * np.pi)
    node_weights = 1 - _END_CLUSTERING * np.cos(phase)
    u = u_end[segments][:, None] + (u_start - u_end)[segments][:, None] * nodes[fan]

    cos = u ** (1 / exponent[beam, None])
    sin = np.sqrt(1 - cos * cos)
    heading = cos[..., None] * beams.axes[beam, None] + sin[..., None] * sideways[beam, fan, None]
    face_distance = face_distances[beam, face, None]
    length = face_distance / np.vecdot(heading, NORMALS[face, None]).clip(_NEARLY_ZERO)
    points = (beams.positions[beam, None] + length[..., None] * heading).clip(0, size)

    pattern = u / cos
    density = pattern * face_distance / (length**3 * sampling.solid_angle[beam, None])
    weight = probabilities[segments][:, None] * node_weights[fan] * pattern**2
    weight /= np.bincount(beam, weight.sum(1))[beam, None]
    beam, face = np.repeat([beam, face], resolution.rays, axis=1)
    return Rays(beam, face, points.reshape(-1, 3), weight.ravel(), density.ravel())


def densities(size: Array, beams: Beams, rays: Rays) -> tuple[Array, Array]:
    """Evaluate `beams` at the points that other beams' `rays` hit.

    Returns:
        The fraction of each beam's light per m² of surface, and the probability density of its
        own rays per m². Both have the shape (beams, rays).
    """
    origins = beams.positions
    points = rays.points
    face_distance = _face_distances(size, beams).take(rays.face, axis=1)
    squared_length = (
        -2 * origins @ points.T + np.vecdot(origins, origins)[:, None] + np.vecdot(points, points)
    )
    # Close to a surface, rounding can make that difference too small.
    squared_length = np.maximum(squared_length, face_distance * face_distance)
    length = np.sqrt(squared_length)
    cos = (beams.axes @ points.T - np.vecdot(beams.axes, origins)[:, None]) / length
    sampling = _sampling_pattern(beams)
    pattern = sampling.pattern(cos)
    per_area = pattern * face_distance / (squared_length * length)
    light_density = per_area * pattern**2 / beams.solid_angle[:, None]
    ray_density = per_area / sampling.solid_angle[:, None]
    return light_density, ray_density


def _sampling_pattern(beams: Beams) -> Beams:
    """The distribution of the rays: the cube root of the beams' pattern."""
    return beams._replace(order=beams.order / 3)


def _face_distances(size: Array, beams: Beams) -> Array:
    """The distance from each beam (row) to each face (column)."""
    return NORMALS.clip(0) @ size - beams.positions @ NORMALS.T


def _fan_directions(axes: Array, count: int) -> Array:
    """Each fan's unit vector perpendicular to its axis, of shape (beams, fans, 3)."""
    horizontal = np.cross(axes, [0, 0, 1])
    horizontal[np.linalg.norm(horizontal, axis=1) < _NEARLY_ZERO] = 1, 0, 0
    horizontal /= np.linalg.norm(horizontal, axis=1, keepdims=True)
    perpendicular = np.cross(axes, horizontal)
    azimuth = 2 * np.pi * (np.arange(count)[:, None] + 0.5) / count
    return np.cos(azimuth) * horizontal[:, None] + np.sin(azimuth) * perpendicular[:, None]


def _fan_shifts(count: int) -> Array:
    """For each fan, the fraction of a step by which its nodes are shifted.

    Within an eighth of a turn the shifts follow the low-discrepancy golden-ratio sequence. They
    repeat with the symmetries of a square, so that a symmetric room has symmetric gains.
    """
    rank = (np.arange(count // 8) * (5**0.5 - 1) / 2 % 1).argsort().argsort()
    shifts = (rank + 0.5) / len(rank)
    return np.tile([*shifts, *shifts[::-1]], 4)


def _segment_ends(along: Array, across: Array) -> Array:
    """The values of cos θ at which each fan enters and leaves each face.

    A ray at the angle θ from the axis hits the face that is nearest along it, which is the face
    with the largest `along + across · tan θ`. So the segments are the pieces of the upper envelope
    of six lines in tan θ. The result has the shape (2, beams, fans, faces).
    """
    intercept_gap = (along[:, None, :] - along[:, :, None])[:, None]
    slope_gap = across[..., :, None] - across[..., None, :] + 0.0  # the sum turns -0 into 0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        crossings = intercept_gap / slope_gap
    first = np.fmax.reduce(np.where(slope_gap >= 0, crossings, 0), axis=-1, initial=0)
    last = np.where(slope_gap < 0, crossings, np.inf).min(-1).clip(0)
    return 1 / np.hypot(1, [first, last])
