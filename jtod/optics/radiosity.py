"""How light travels in an empty box with matt surfaces. Sources and receivers are points."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from jtod.inputs.checks import Array

# Given the cosines off axis and the indices of the points, their intensity or sensitivity.
Pattern = Callable[[Array, slice], Array]

_SUBDIVISIONS = 3  # per patch side, for the ends of a path, whose patterns may be narrow
_CHUNK = 500_000  # point-cell pairs at a time


class Surfaces:
    """The six faces of a room, cut into patches: four walls, the floor, then the ceiling."""

    def __init__(self, size: tuple[float, ...], patch_size: float) -> None:
        self.size = np.array(size)
        self.cuts = np.ceil(self.size / patch_size - 1e-9).astype(int).clip(1)
        self.faces = [(axis, side) for axis in range(3) for side in (0, 1)]
        self.counts = [self.cuts.prod() // self.cuts[axis] for axis, _ in self.faces]
        cell = self.size / self.cuts
        self.areas = np.repeat([cell.prod() / cell[axis] for axis, _ in self.faces], self.counts)

    def exposure(self, points: Array, axes: Array, pattern: Pattern, fine: bool = True) -> Array:
        """∫ pattern dΩ over each patch, as seen from each point. Shape: points x patches.

        Each cell's solid angle is exact, so a point close to a wall does no harm.
        """
        parts = _SUBDIVISIONS if fine else 1
        result = np.empty((len(points), len(self.areas)))
        chunk = max(1, _CHUNK // (max(self.counts) * parts**2))
        for first in range(0, len(points), chunk):
            rows = slice(first, first + chunk)
            result[rows] = np.hstack(list(self._views(points, axes, pattern, rows, parts)))
        return result

    def _views(
        self, points: Array, axes: Array, pattern: Pattern, rows: slice, parts: int
    ) -> Iterator[Array]:
        at, facing = points[rows].T[..., None, None], axes[rows].T[..., None, None]
        for axis, side in self.faces:
            i, j = (other for other in range(3) if other != axis)
            x = self._edges(i, parts)[:, None] - at[i]
            y = self._edges(j, parts)[None, :] - at[j]
            # A point on a surface counts as just inside the room.
            height = np.maximum(np.abs(side * self.size[axis] - at[axis]), 1e-9 * self.size[axis])
            corner = np.arctan(x * y / (height * np.sqrt(x * x + y * y + height * height)))
            solid = np.diff(np.diff(corner, axis=1), axis=2)
            x, y = (x[:, 1:] + x[:, :-1]) / 2, (y[..., 1:] + y[..., :-1]) / 2
            along = facing[i] * x + facing[j] * y + facing[axis] * height * (2 * side - 1)
            seen = solid * pattern(along / np.sqrt(x * x + y * y + height * height), rows)
            patches = seen.reshape(len(seen), self.cuts[i], parts, self.cuts[j], parts).sum((2, 4))
            yield patches.reshape(len(seen), -1)

    def _edges(self, axis: int, parts: int) -> Array:
        return np.linspace(0, self.size[axis], self.cuts[axis] * parts + 1)

    def centres(self) -> tuple[Array, Array]:
        """Each patch's centre and inward normal."""
        middles = [self._edges(axis, 2)[1::2] for axis in range(3)]
        points = []
        for axis, side in self.faces:
            ticks = [[side * self.size[k]] if k == axis else middles[k] for k in range(3)]
            points.append(np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, 3))
        normals = [np.eye(3)[axis] * (1 - 2 * side) for axis, side in self.faces]
        return np.vstack(points), np.repeat(normals, self.counts, axis=0)


@lru_cache(maxsize=1)
def form_factors(size: tuple[float, ...], patch_size: float) -> Array:
    """The fraction of the light leaving each patch (row) that lands on each patch (column)."""
    surfaces = Surfaces(size, patch_size)
    centres, normals = surfaces.centres()
    factors = surfaces.exposure(centres, normals, lambda cos, _: np.maximum(cos, 0), fine=False)
    factors /= factors.sum(1, keepdims=True)  # the box is closed, so all of it lands
    return factors
