"""The radiosity method: the patches of a box's surfaces, and the form factors between them."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from jtod.inputs.checks import Array
from jtod.optics.blockers import Solid, clear
from jtod.optics.rays import NORMALS, Rays

_ROWS_PER_BATCH = 64  # of the form factors, to bound the memory
_TINY = 1e-100  # metres: keeps a divisor above zero
ROUNDING = 1e-9  # subtracted before `ceil`, so that a whole number stays the same despite rounding


class Surfaces:
    """The six faces of a room, divided into patches: four walls, the floor, then the ceiling.

    Attributes:
        divisions: The number of patches along x, y and z.
        faces: For each face, the axis of its normal, and 0 or 1 for the low or high end.
        counts: The number of patches on each face.
        areas: The area of each patch, in m².
    """

    def __init__(self, size: tuple[float, ...], patch_size: float) -> None:
        self.size = np.array(size)
        self.divisions = np.ceil(self.size / patch_size - ROUNDING).astype(int).clip(1)
        self.faces = [(axis, side) for axis in range(3) for side in (0, 1)]
        self.counts = [self.divisions.prod() // self.divisions[axis] for axis, _ in self.faces]
        cell = self.size / self.divisions
        self.areas = np.repeat([cell.prod() / cell[axis] for axis, _ in self.faces], self.counts)

    def collect(self, rays: Rays, count: int) -> csr_array:
        """Sum the weights of the rays of `count` beams into a matrix of shape (beams, patches)."""
        cell = (rays.points * (self.divisions / self.size)).astype(int).clip(0, self.divisions - 1)
        _, ny, nz = self.divisions
        strides = np.repeat([[0, nz, 1], [nz, 0, 1], [ny, 1, 0]], 2, axis=0)
        patch = np.cumsum([0, *self.counts])[rays.face] + np.vecdot(cell, strides[rays.face])
        return csr_array((rays.weight, (rays.beam, patch)), (count, len(self.areas)))

    def centres(self) -> tuple[Array, Array]:
        """Each patch's centre and inward normal."""
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in map(self._edges, range(3))]
        points = []
        for axis, side in self.faces:
            ticks = [[side * self.size[k]] if k == axis else middles[k] for k in range(3)]
            points.append(np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, 3))
        return np.vstack(points), np.repeat(-NORMALS, self.counts, axis=0)

    def point_form_factors(self, points: Array, normals: Array) -> Array:
        """The fraction of the light from each diffuse point (row) that reaches each patch.

        This is Lambert's closed form for a polygon, written as a sum over a rectangle's corners.
        """
        origin = points.T[..., None, None]
        normal = normals.T[..., None, None]
        by_face = []
        for axis, side in self.faces:
            i, j = (other for other in range(3) if other != axis)
            # The patches' corners relative to the point: x and y within the face, z across it.
            x = self._edges(i)[:, None] - origin[i]
            y = self._edges(j) - origin[j]
            z = np.abs(side * self.size[axis] - origin[axis])
            xz = np.hypot(x, z).clip(_TINY)
            yz = np.hypot(y, z).clip(_TINY)
            normal_z = normal[axis] * (2 * side - 1)
            corner = np.arctan(y / xz) * (normal_z * x - normal[i] * z) / xz
            corner += np.arctan(x / yz) * (normal_z * y - normal[j] * z) / yz
            factors = np.diff(np.diff(corner, axis=1), axis=2) * (normal_z >= 0) / (2 * np.pi)
            by_face.append(factors.reshape(len(points), -1))
        return np.hstack(by_face).clip(0)

    def _edges(self, axis: int) -> Array:
        return np.linspace(0, self.size[axis], self.divisions[axis] + 1)


@lru_cache(maxsize=1)
def form_factors(size: tuple[float, ...], patch_size: float, blockers: tuple[Solid, ...]) -> Array:
    """The fraction of the light leaving each patch (row) that lands on each patch (column)."""
    surfaces = Surfaces(size, patch_size)
    centres, normals = surfaces.centres()
    factors = np.empty((len(centres), len(centres)))
    for first in range(0, len(centres), _ROWS_PER_BATCH):
        rows = slice(first, first + _ROWS_PER_BATCH)
        visible = clear(blockers, centres[rows, None], centres)
        factors[rows] = surfaces.point_form_factors(centres[rows], normals[rows]) * visible
    return factors
