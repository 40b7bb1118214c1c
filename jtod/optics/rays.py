"""A quadrature over the surfaces of a box, by rays that follow a beam's pattern.

The rays lie in fans about the beam's axis. Each fan is cut where it passes from one face to the
next, and every piece gets its own rays, so a sliver of wall at the edge of a view is not missed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jtod.inputs.checks import Array
from jtod.optics.beams import Beams

# Outward normals. The faces are always in this order: four walls, the floor, the ceiling.
NORMALS = np.kron(np.eye(3), [[-1], [1]])

_NEGLIGIBLE = 1e-13  # of a beam, in one piece of one fan
_CROWD = 0.5  # how much rays crowd to the ends of a piece, where light grazes or a view ends


class Detail(NamedTuple):
    """The fans about each axis, a multiple of 16, and the rays in each piece of a fan."""

    fans: int
    rays: int


class Rays(NamedTuple):
    """Where rays land, in the order of their beams."""

    beam: NDArray[np.intp]
    face: NDArray[np.intp]
    points: Array
    share: Array  # of its beam; each beam's shares sum to one
    density: Array  # the share of its beam's rays that lands on a square metre there


def inside(size: Array, beams: Beams) -> Beams:
    """The beams, with those on a surface moved just off it."""
    return Beams(beams.positions.clip(1e-6 * size, (1 - 1e-6) * size), *beams[1:])


def cast(size: Array, beams: Beams, detail: Detail) -> Rays:
    """The rays of beams that are strictly inside the box."""
    gaps, aim = _gaps(size, beams), _widened(beams)
    power = aim.order + 1
    sideways, stagger = _fans(beams.axes, detail.fans)
    ends = _pieces(beams.axes @ NORMALS.T / gaps, sideways @ NORMALS.T / gaps[:, None])
    # The share of the rays that lies further off axis is linear in cos^(order + 1).
    near, far = np.maximum(ends, beams.edge[:, None, None]) ** power[:, None, None]
    shares = (near - far) / (1 - beams.edge**power)[:, None, None]
    beam, fan, face = piece = np.nonzero(shares > _NEGLIGIBLE)

    phase = 2 * np.pi * (np.arange(detail.rays) + stagger[:, None]) / detail.rays
    steps, widths = (phase - _CROWD * np.sin(phase)) / (2 * np.pi), 1 - _CROWD * np.cos(phase)
    level = far[piece][:, None] + (near - far)[piece][:, None] * steps[fan]
    cos = level ** (1 / power[beam, None])
    sin = np.sqrt(1 - cos * cos)
    heading = cos[..., None] * beams.axes[beam, None] + sin[..., None] * sideways[beam, fan, None]
    gap = gaps[beam, face, None]
    length = gap / np.vecdot(heading, NORMALS[face, None]).clip(1e-12)
    points = (beams.positions[beam, None] + length[..., None] * heading).clip(0, size)
    lobe = level / cos
    density = lobe * gap / (length**3 * aim.solid_angle[beam, None])
    share = shares[piece][:, None] * widths[fan] * lobe**2
    share /= np.bincount(beam, share.sum(1))[beam, None]
    beam, face = np.repeat([beam, face], detail.rays, axis=1)
    return Rays(beam, face, points.reshape(-1, 3), share.ravel(), density.ravel())


def densities(size: Array, beams: Beams, rays: Rays) -> tuple[Array, Array]:
    """Each beam's (row) share of light, and of its own rays, per m² where these land (column)."""
    at, points, gap = beams.positions, rays.points, _gaps(size, beams).take(rays.face, axis=1)
    squared = -2 * at @ points.T + np.vecdot(at, at)[:, None] + np.vecdot(points, points)
    squared = np.maximum(squared, gap * gap)  # against rounding, beside a surface
    length = np.sqrt(squared)
    cos = (beams.axes @ points.T - np.vecdot(beams.axes, at)[:, None]) / length
    lobe = (aim := _widened(beams)).lobe(cos)
    spread = lobe * gap / (squared * length)
    return spread * lobe**2 / beams.solid_angle[:, None], spread / aim.solid_angle[:, None]


def _widened(beams: Beams) -> Beams:
    """What the rays follow: the cube root of the pattern, so that they reach into its tail."""
    return Beams(beams.positions, beams.axes, beams.order / 3, beams.edge, beams.peak)


def _gaps(size: Array, beams: Beams) -> Array:
    """The distance from each beam to each face."""
    return NORMALS.clip(0) @ size - beams.positions @ NORMALS.T


def _fans(axes: Array, count: int) -> tuple[Array, Array]:
    """Each fan's direction across its axis, and how far to stagger its rays.

    Both have the symmetries of a square, so that a symmetric room has symmetric gains.
    """
    level = np.cross(axes, [0, 0, 1])
    level[np.linalg.norm(level, axis=1) < 1e-12] = 1, 0, 0
    level /= np.linalg.norm(level, axis=1, keepdims=True)
    turn = 2 * np.pi * (np.arange(count)[:, None] + 0.5) / count
    sideways = np.cos(turn) * level[:, None] + np.sin(turn) * np.cross(axes, level)[:, None]
    rank = (np.arange(count // 8) * (5**0.5 - 1) / 2 % 1).argsort().argsort()
    stagger = (rank + 0.5) / len(rank)
    return sideways, np.tile([*stagger, *stagger[::-1]], 4)


def _pieces(along: Array, across: Array) -> Array:
    """The cosines off axis at which each fan comes onto each face, and leaves it.

    A ray at θ meets the face with the largest `along` + `across` · tan θ.
    """
    behind = (along[:, None, :] - along[:, :, None])[:, None]
    gaining = across[..., :, None] - across[..., None, :] + 0.0  # the sum turns -0 into 0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        overtakes = behind / gaining
    first = np.fmax.reduce(np.where(gaining >= 0, overtakes, 0), axis=-1, initial=0)
    last = np.where(gaining < 0, overtakes, np.inf).min(-1).clip(0)
    return 1 / np.hypot(1, [first, last])
