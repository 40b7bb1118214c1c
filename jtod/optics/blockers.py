"""People and furniture, and the test of whether they block a straight path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.values import with_key_checks
from jtod.optics.devices import Placed

# Blockers shrink by this many metres, so that a point on one, such as a detector on a desk, is
# outside it despite rounding.
_CLEARANCE = 1e-9
_TINY = 1e-100  # metres: keeps a divisor from being zero


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class People(Placed):
    """The people in a room, as upright cylinders that stand on the floor and absorb all light.

    They block the paths to the detectors, but are ignored in the illuminance.

    Attributes:
        positions: Each person's [x, y], of shape (people, 2), in metres from a floor corner.
        radius: In metres: one number, or one per person.
        height: In metres: one number, or one per person.

    Raises:
        InputError: If a key is unknown or missing, or a value is invalid.

    Example:
        >>> from jtod import rooms
        >>> rooms.People(positions=[[1.4, 1.2], [3, 4]], height=[1.8, 1.6]).radius
        0.15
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
    """The furniture in a room, as boxes that are parallel to the walls and absorb all light.

    It blocks the paths to the detectors, but is ignored in the illuminance. A detector on the
    surface of a box, as on a desk, is outside it.

    Attributes:
        positions: The [x, y] of each box's centre, of shape (boxes, 2), in metres from a floor
            corner.
        size: The extent along x, y and z, in metres: one [x, y, z], or one per box.
        elevation: The height of the underside, as for a table top or a shelf, in metres: one
            number, or one per box.

    Raises:
        InputError: If a key is unknown or missing, or a value is invalid.

    Example:
        >>> from jtod import rooms
        >>> desk = rooms.Furniture(positions=[[1, 0.8]], size=[1.6, 0.8, 0.05], elevation=0.8)
        >>> desk.size.tolist()
        [1.6, 0.8, 0.05]
    """

    size: ArrayLike
    elevation: ArrayLike = 0.0

    def __post_init__(self) -> None:
        self._validate_each("box", "xy", {"elevation": checks.array}, {"size": checks.positives})


class Solid(NamedTuple):
    """The box between the corners `low` and `high`, or the upright cylinder inscribed in it."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    cylinder: bool


def solids(blockers: People | Furniture | None) -> tuple[Solid, ...]:
    """The space that each blocker fills."""
    if blockers is None:
        return ()
    centres = np.asarray(blockers.positions)
    elevation = np.zeros(len(centres))
    size = np.empty((len(centres), 3))
    if isinstance(blockers, People):
        size[:, 0] = size[:, 1] = np.multiply(2, blockers.radius)
        size[:, 2] = blockers.height
    else:
        size[:] = blockers.size
        elevation[:] = blockers.elevation
    low = np.column_stack([centres - size[:, :2] / 2, elevation])
    corners = zip(low.tolist(), (low + size).tolist(), strict=True)
    return tuple(Solid(tuple(a), tuple(b), isinstance(blockers, People)) for a, b in corners)


def clear(blockers: tuple[Solid, ...], start: Array, end: Array) -> NDArray[np.bool_]:
    """Whether each straight path from `start` to `end` misses every blocker, by the slab method.

    The path start + t (end - start) is inside each slab, or circle, for an interval of t. It hits
    a blocker if those intervals overlap within [0, 1]. The two arrays broadcast, and their last
    axis holds x, y and z.
    """
    is_clear = np.ones(np.broadcast_shapes(start.shape, end.shape)[:-1], bool)
    if not blockers:
        return is_clear
    origin = [start[..., k] for k in range(3)]
    step: list[Array] = [end[..., k] - origin[k] + _TINY for k in range(3)]
    for solid in blockers:
        intervals = [_slab_interval(solid, 2, origin[2], step[2])]
        if solid.cylinder:
            intervals.append(_circle_interval(solid, origin, step))
        else:
            intervals += [_slab_interval(solid, k, origin[k], step[k]) for k in range(2)]
        enter = np.zeros(())
        leave = np.ones(())
        for first, last in intervals:
            enter = np.maximum(enter, first)
            leave = np.minimum(leave, last)
        is_clear &= enter >= leave
    return is_clear


def _slab_interval(solid: Solid, axis: int, origin: Array, step: Array) -> tuple[Array, Array]:
    """The t at which a path enters and leaves the slab between two opposite faces."""
    at_low = (solid.low[axis] + _CLEARANCE - origin) / step
    at_high = (solid.high[axis] - _CLEARANCE - origin) / step
    return np.minimum(at_low, at_high), np.maximum(at_low, at_high)


def _circle_interval(solid: Solid, origin: list[Array], step: list[Array]) -> tuple[Array, Array]:
    """The t at which a path enters and leaves a cylinder's circle, seen from above.

    They are the roots of ‖t (dx, dy) - (x, y)‖² = radius², with the centre at (x, y).
    """
    x, y = ((solid.low[k] + solid.high[k]) / 2 - origin[k] for k in range(2))
    radius = (solid.high[0] - solid.low[0]) / 2 - _CLEARANCE
    dx, dy, _ = step
    squared_length = dx * dx + dy * dy
    projection = x * dx + y * dy
    root = np.sqrt(np.maximum(radius**2 * squared_length - (x * dy - y * dx) ** 2, 0))
    return (projection - root) / squared_length, (projection + root) / squared_length
