"""How light passes between the matt patches of a box."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from jtod.inputs.checks import Array
from jtod.optics.blockers import Solid, clear
from jtod.optics.rays import NORMALS, Rays

_ROWS = 64  # of the form factors at a time


class Surfaces:
    """The six faces of a room, cut into patches: four walls, the floor, then the ceiling."""

    def __init__(self, size: tuple[float, ...], patch_size: float) -> None:
        self.size = np.array(size)
        self.cuts = np.ceil(self.size / patch_size - 1e-9).astype(int).clip(1)
        self.faces = [(axis, side) for axis in range(3) for side in (0, 1)]
        self.counts = [self.cuts.prod() // self.cuts[axis] for axis, _ in self.faces]
        cell = self.size / self.cuts
        self.areas = np.repeat([cell.prod() / cell[axis] for axis, _ in self.faces], self.counts)

    def collect(self, rays: Rays, count: int) -> csr_array:
        """The share of each of `count` beams (row) that its rays bring to each patch."""
        cell = (rays.points * (self.cuts / self.size)).astype(int).clip(0, self.cuts - 1)
        _, ny, nz = self.cuts
        strides = np.repeat([[0, nz, 1], [nz, 0, 1], [ny, 1, 0]], 2, axis=0)
        patch = np.cumsum([0, *self.counts])[rays.face] + np.vecdot(cell, strides[rays.face])
        return csr_array((rays.share, (rays.beam, patch)), (count, len(self.areas)))

    def centres(self) -> tuple[Array, Array]:
        """Each patch's centre and inward normal."""
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in map(self._edges, range(3))]
        points = []
        for axis, side in self.faces:
            ticks = [[side * self.size[k]] if k == axis else middles[k] for k in range(3)]
            points.append(np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, 3))
        return np.vstack(points), np.repeat(-NORMALS, self.counts, axis=0)

    def lit_from(self, points: Array, normals: Array) -> Array:
        """The share of the light from matt points of the surfaces (row) that each patch gets."""
        at, facing, shares = points.T[..., None, None], normals.T[..., None, None], []
        for axis, side in self.faces:
            i, j = (other for other in range(3) if other != axis)
            x, y = self._edges(i)[:, None] - at[i], self._edges(j) - at[j]
            gap = np.abs(side * self.size[axis] - at[axis])
            # Lambert's formula for a rectangle, as a sum over its corners.
            to_x, to_y = np.hypot(x, gap).clip(1e-100), np.hypot(y, gap).clip(1e-100)
            towards = facing[axis] * (2 * side - 1)
            corner = np.arctan(y / to_x) * (towards * x - facing[i] * gap) / to_x
            corner += np.arctan(x / to_y) * (towards * y - facing[j] * gap) / to_y
            share = np.diff(np.diff(corner, axis=1), axis=2) * (towards >= 0) / (2 * np.pi)
            shares.append(share.reshape(len(points), -1))
        return np.hstack(shares).clip(0)

    def _edges(self, axis: int) -> Array:
        return np.linspace(0, self.size[axis], self.cuts[axis] + 1)


@lru_cache(maxsize=1)
def form_factors(size: tuple[float, ...], patch_size: float, blockers: tuple[Solid, ...]) -> Array:
    """The fraction of the light leaving each patch (row) that lands on each patch (column)."""
    surfaces = Surfaces(size, patch_size)
    centres, normals = surfaces.centres()
    factors = np.empty((len(centres), len(centres)))
    for first in range(0, len(centres), _ROWS):
        rows = slice(first, first + _ROWS)
        free = clear(blockers, centres[rows, None], centres)
        factors[rows] = surfaces.lit_from(centres[rows], normals[rows]) * free
    return factors
