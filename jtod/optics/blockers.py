"""People and furniture, which absorb the light that meets them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.values import with_key_checks
from jtod.optics.devices import Placed

_SKIN = 1e-9  # metres. A point on a blocker, such as a detector on a desk, is outside it.


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class People(Placed):
    """Upright cylinders that stand on the floor. Each value is one for all, or one per person.

    Attributes:
        positions: An [x, y] per person, in metres from a floor corner.
        radius: In metres.
        height: In metres.
    """

    radius: ArrayLike = 0.15
    height: ArrayLike = 1.7

    def __post_init__(self) -> None:
        self._validate_each(
            "person", "xy", dict.fromkeys(("radius", "height"), checks.positives), {}
        )


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Furniture(Placed):
    """Boxes that are square to the walls. Each value is one for all, or one per box.

    Attributes:
        positions: The [x, y] of each box's centre, in metres from a floor corner.
        size: Its extent along x, y and z.
        elevation: The height of its underside, as for a table top or a shelf.
    """

    size: ArrayLike
    elevation: ArrayLike = 0.0

    def __post_init__(self) -> None:
        self._validate_each("box", "xy", {"elevation": checks.array}, {"size": checks.positives})


class Solid(NamedTuple):
    """The box between two corners, or the upright cylinder that just fits in it."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    cylinder: bool


def solids(blockers: People | Furniture | None) -> tuple[Solid, ...]:
    """The space that each blocker fills."""
    if blockers is None:
        return ()
    centres = np.asarray(blockers.positions)
    base, size = np.zeros(len(centres)), np.empty((len(centres), 3))
    if isinstance(blockers, People):
        size[:, 0] = size[:, 1] = np.multiply(2, blockers.radius)
        size[:, 2] = blockers.height
    else:
        size[:], base[:] = blockers.size, blockers.elevation
    low = np.column_stack([centres - size[:, :2] / 2, base])
    corners = zip(low.tolist(), (low + size).tolist(), strict=True)
    return tuple(Solid(tuple(a), tuple(b), isinstance(blockers, People)) for a, b in corners)


def clear(blockers: tuple[Solid, ...], start: Array, end: Array) -> NDArray[np.bool_]:
    """Whether each straight path misses every blocker. The ends broadcast, x, y, z last."""
    free = np.ones(np.broadcast_shapes(start.shape, end.shape)[:-1], bool)
    if not blockers:
        return free
    at = [start[..., k] for k in range(3)]
    steps: list[Array] = [end[..., k] - at[k] + 1e-100 for k in range(3)]  # never zero
    for solid in blockers:
        enter, leave = np.zeros(()), np.ones(())
        spans = [_between(solid, k, at[k], steps[k]) for k in range(2 * solid.cylinder, 3)]
        for first, last in [*spans, _within(solid, at, steps)] if solid.cylinder else spans:
            enter, leave = np.maximum(enter, first), np.minimum(leave, last)
        free &= enter >= leave
    return free


def _between(solid: Solid, axis: int, at: Array, step: Array) -> tuple[Array, Array]:
    """The fractions of a path at which it enters and leaves the slab between two faces."""
    a, b = (solid.low[axis] + _SKIN - at) / step, (solid.high[axis] - _SKIN - at) / step
    return np.minimum(a, b), np.maximum(a, b)


def _within(solid: Solid, at: list[Array], steps: list[Array]) -> tuple[Array, Array]:
    """The same for the circle of a cylinder's plan."""
    x, y = ((solid.low[k] + solid.high[k]) / 2 - at[k] for k in range(2))
    radius, (dx, dy, _) = (solid.high[0] - solid.low[0]) / 2 - _SKIN, steps
    squared, nearest = dx * dx + dy * dy, x * dx + y * dy
    half = np.sqrt(np.maximum(radius**2 * squared - (x * dy - y * dx) ** 2, 0))
    return (nearest - half) / squared, (nearest + half) / squared
