"""The grid on which illuminance is evaluated, refined until it resolves the darkest places."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jtod import limits
from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.optics import light
from jtod.optics.beams import Beams, line_of_sight, upward
from jtod.optics.devices import Leds, led_beams
from jtod.optics.light import Interior
from jtod.optics.radiosity import ROUNDING

# The first grid, and its refinement.
_MIN_POINTS_LONG_SIDE = 20  # enough for a readable map under wide beams
_MIN_POINTS_ANY_SIDE = 10  # so that a corridor is resolved across its width too
_STEPS_PER_CEILING_HEIGHT = 4  # a lit spot on the ceiling acts as a lamp at that height
_MAX_CEILING_STEPS = 100  # along the longer side: limits that rule under a low ceiling
_STEP_PER_SPOT_RADIUS = 1.5  # in standard deviations of a beam's spot, so that none is skipped
_REFINEMENT = 1.2  # a small factor, since every point becomes a constraint

# A grid is accepted by comparing its direct light with that on a finer reference grid.
_SUBDIVISIONS = 3  # steps of the reference grid per step of the grid
_TOLERANCE = 0.02  # the relative error allowed in the minimum and in the mean
_CELL_TOLERANCE = 0.05  # how much darker a dim cell may be inside than at its corners
_DIM_FACTOR = 5  # times the minimum: other LED powers could make such a cell the darkest
_ABSOLUTE_TOLERANCE = 1e-4  # of the mean, for places with almost no light
_LARGE_GRID = 10_000  # points. Above this the tolerances double: a beam's edge converges slowly.
_POWER_SAMPLES = 8  # the design is not known yet, so equal and random LED powers are tried
_MIN_SAMPLE_POWER = 0.2  # of the largest, so that every LED is on
_PAIRS_PER_BATCH = 30_000  # of an LED and a point, to bound the memory

_NEARLY_ZERO = 1e-9  # for a height or a cosine
_MAX_COUNT = 1e9  # keeps the number of points finite in an error message


def regular(plan: Array, margin: float, spacing: float, remedy: str) -> tuple[Array, Array]:
    """Evenly spaced x and y, from one margin to the other, at most `spacing` apart.

    `plan` is the room's length and width. `remedy` ends the error for a grid that is too large.
    """
    counts = _counts((plan - 2 * margin) / spacing + 1, 2, remedy)
    x, y = (np.linspace(margin, side - margin, n) for side, n in zip(plan, counts, strict=True))
    return x, y


@lru_cache(maxsize=4)
def grid(
    interior: Interior, leds: Leds, height: float, margin: float, spacing: float | None
) -> tuple[Array, Array]:
    """The x and y of the grid. Without a `spacing`, the coarsest that meets the tolerances."""
    plan = np.array(interior.size[:2])
    beams = led_beams(leds)
    if spacing is not None:
        return regular(plan, margin, spacing, "raise lux_spacing")
    span = plan - 2 * margin
    step = min(span.max() / _MIN_POINTS_LONG_SIDE, narrowest_spot(beams, plan, height))
    if interior.reflections:
        ceiling_step = (interior.size[2] - height) / _STEPS_PER_CEILING_HEIGHT
        step = min(step, max(ceiling_step, span.max() / _MAX_CEILING_STEPS))
    remedy = "the light varies too sharply for a floor this large; choose a grid with lux_spacing"
    while True:
        counts = _counts(span / step, _MIN_POINTS_ANY_SIDE, remedy)
        x, y = (margin + side * _cell_centres(n) for side, n in zip(span, counts, strict=True))
        if _fine_enough(beams, x, y, height):
            return x, y
        step /= _REFINEMENT


@lru_cache(maxsize=2)
def irradiance(
    interior: Interior, leds: Leds, height: float, margin: float, spacing: float | None
) -> Array:
    """W/m² at each point of the grid (row; x varies fastest), per watt of each LED (column)."""
    points = upward(*grid(interior, leds, height, margin, spacing), height)
    values = light.gains(interior, leds, points, light.COARSE)
    values.flags.writeable = False  # the cache shares it between rooms
    return values


def narrowest_spot(beams: Beams, plan: Array, height: float) -> float:
    """The largest grid step that skips no beam's spot on the plane at this `height`.

    At a distance D, the irradiance is close to a Gaussian of standard deviation D / √(order + 3).
    """
    drop = beams.positions[:, 2] - height
    downward = -beams.axes[:, 2]
    distance = drop / downward.clip(_NEARLY_ZERO)
    width = _STEP_PER_SPOT_RADIUS * distance / np.sqrt(beams.order + 3)
    centres = beams.positions[:, :2] + distance[:, None] * beams.axes[:, :2]
    in_room = (np.abs(centres - plan / 2) <= plan / 2 + width[:, None]).all(1)
    return float(width[in_room & (drop > _NEARLY_ZERO) & (downward > 0)].min(initial=np.inf))


def _counts(wanted: Array, minimum: int, remedy: str) -> list[int]:
    """The numbers of points along x and y, rounded up and checked against the size limit."""
    nx, ny = np.ceil(wanted - ROUNDING).clip(minimum, _MAX_COUNT)
    if nx * ny > limits.FLOOR_POINTS:
        raise InputError(
            f"the grid over the floor would need {nx:.0f} x {ny:.0f} points;"
            f" the limit is {limits.FLOOR_POINTS}: {remedy}"
        )
    return [int(nx), int(ny)]


def _cell_centres(count: int) -> Array:
    """The centres of equal cells on [0, 1], with the first and last moved to the ends.

    An unweighted mean of the points then approximates the mean over the area, and the edges, which
    are usually darkest, are included.
    """
    return np.array([0, *(np.arange(1.5, count - 1) / count), 1])


def _subdivided(ticks: Array) -> Array:
    places = np.arange(_SUBDIVISIONS * (len(ticks) - 1) + 1) / _SUBDIVISIONS
    return np.interp(places, np.arange(len(ticks)), ticks)


def _fine_enough(beams: Beams, x: Array, y: Array, height: float) -> bool:
    """Whether a finer grid finds the same direct light, at equal LED powers and at random ones."""
    led_count = len(beams.positions)
    powers = np.random.default_rng(0).uniform(_MIN_SAMPLE_POWER, 1, (led_count, _POWER_SAMPLES))
    powers[:, 0] = 1
    fine_x = _subdivided(x)
    fine_y = _subdivided(y)
    batches = upward(fine_x, fine_y, height).split(_PAIRS_PER_BATCH / led_count)
    reference = np.vstack([line_of_sight(beams, batch) @ powers for batch in batches])
    reference = reference.reshape(len(fine_y), len(fine_x), _POWER_SAMPLES)

    on_grid = slice(None, None, _SUBDIVISIONS)
    cells = sliding_window_view(reference, (_SUBDIVISIONS + 1,) * 2, axis=(0, 1))[on_grid, on_grid]
    cell_min = cells.min((3, 4))
    corner_min = cells[..., on_grid, on_grid].min((3, 4))
    minimum = cell_min.min((0, 1))
    integral = np.trapezoid(np.trapezoid(reference, fine_y, axis=0), fine_x, axis=0)
    mean = np.asarray(integral) / (np.ptp(x) * np.ptp(y))

    factor = 2 if len(x) * len(y) > _LARGE_GRID else 1
    tolerance = factor * _TOLERANCE
    negligible = _ABSOLUTE_TOLERANCE * mean
    minimum_agrees = corner_min.min((0, 1)) <= (1 + tolerance) * minimum + negligible
    cell_agrees = corner_min <= (1 + factor * _CELL_TOLERANCE) * cell_min + negligible
    is_dim = cell_min <= _DIM_FACTOR * minimum
    mean_agrees = abs(reference[on_grid, on_grid, 0].mean() - mean[0]) <= tolerance * mean[0]
    return bool(minimum_agrees.all() and cell_agrees[is_dim].all() and mean_agrees)
