"""Where to take the illuminance, so that the darkest place is not missed."""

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

_LONG_SIDE, _ANY_SIDE = 20, 10  # the fewest points
_ERROR = 0.02  # of the least light, and of the mean
_DIP = 0.05  # how much darker it may be within a cell than at its corners
_DIM = 5  # times the least light: the cells that other powers could make the darkest
_LARGE = 10_000  # points. Past this both tolerances double, as a beam's edge converges slowly.
_BLACK = 1e-4  # of the mean light
_PROBES = 3  # per gap between points


def regular(plan: Array, margin: float, spacing: float, remedy: str) -> tuple[Array, Array]:
    """Even ticks along x and y, from one margin to the other, at most `spacing` apart."""
    counts = _counts((plan - 2 * margin) / spacing + 1, 2, remedy)
    x, y = (np.linspace(margin, side - margin, n) for side, n in zip(plan, counts, strict=True))
    return x, y


@lru_cache(maxsize=4)
def grid(
    interior: Interior, leds: Leds, height: float, margin: float, spacing: float | None
) -> tuple[Array, Array]:
    """The ticks along x and y. With no `spacing`, the coarsest that hide no dark place."""
    plan, beams = np.array(interior.size[:2]), led_beams(leds)
    if spacing is not None:
        return regular(plan, margin, spacing, "raise lux_spacing")
    span = plan - 2 * margin
    step = min(span.max() / _LONG_SIDE, narrowest_spot(beams, plan, height))
    if interior.reflections:  # a lit spot of the ceiling is itself a lamp
        step = min(step, max((interior.size[2] - height) / 4, span.max() / 100))
    remedy = "the light varies too sharply for a floor this large; choose a grid with lux_spacing"
    while True:
        counts = _counts(span / step, _ANY_SIDE, remedy)
        x, y = (margin + side * _ticks(n) for side, n in zip(span, counts, strict=True))
        if _fine_enough(beams, x, y, height):
            return x, y
        step /= 1.2


@lru_cache(maxsize=2)
def irradiance(
    interior: Interior, leds: Leds, height: float, margin: float, spacing: float | None
) -> Array:
    """W/m² at each point of the grid (row; x varies fastest), per watt of each LED."""
    points = upward(*grid(interior, leds, height, margin, spacing), height)
    values = light.gains(interior, leds, points, light.MAPS)
    values.flags.writeable = False  # every room with these lamps shares it
    return values


def _counts(wanted: Array, least: int, remedy: str) -> list[int]:
    nx, ny = np.ceil(wanted - 1e-9).clip(least, 1e9)
    if nx * ny > limits.FLOOR_POINTS:
        raise InputError(
            f"the grid over the floor would need {nx:.0f} x {ny:.0f} points;"
            f" the limit is {limits.FLOOR_POINTS}: {remedy}"
        )
    return [int(nx), int(ny)]


def _ticks(count: int) -> Array:
    """The centres of equal cells, so that a plain mean is fair, with the outermost on the edge."""
    return np.array([0, *(np.arange(1.5, count - 1) / count), 1])


def narrowest_spot(beams: Beams, plan: Array, height: float) -> float:
    """A step that cannot pass over the spot of any beam that is aimed at the plane."""
    drop, down = beams.positions[:, 2] - height, -beams.axes[:, 2]
    reach = drop / down.clip(1e-9)
    width = 1.5 * reach / np.sqrt(beams.order + 3)
    centres = beams.positions[:, :2] + reach[:, None] * beams.axes[:, :2]
    lands = (np.abs(centres - plan / 2) <= plan / 2 + width[:, None]).all(1)
    return float(width[lands & (drop > 1e-9) & (down > 0)].min(initial=np.inf))


def _fine_enough(beams: Beams, x: Array, y: Array, height: float) -> bool:
    """Whether a finer grid finds the same direct light, at equal powers and at uneven ones."""
    powers = np.random.default_rng(0).uniform(0.2, 1, (len(beams.positions), 8))
    powers[:, 0] = 1
    fine_x, fine_y = (
        np.interp(np.arange(_PROBES * (len(t) - 1) + 1) / _PROBES, np.arange(len(t)), t)
        for t in (x, y)
    )
    probes = upward(fine_x, fine_y, height).split(30_000 / len(powers))
    lit = np.vstack([line_of_sight(beams, some) @ powers for some in probes])
    lit = lit.reshape(len(fine_y), len(fine_x), -1)
    cells = sliding_window_view(lit, (_PROBES + 1,) * 2, axis=(0, 1))[::_PROBES, ::_PROBES]
    least, found = cells.min((3, 4)), cells[..., ::_PROBES, ::_PROBES].min((3, 4))
    total = np.trapezoid(np.trapezoid(lit, fine_y, axis=0), fine_x, axis=0)
    mean = np.asarray(total) / (np.ptp(x) * np.ptp(y))
    darkest, black = least.min((0, 1)), _BLACK * mean
    error, dip = np.multiply([_ERROR, _DIP], 2 if len(x) * len(y) > _LARGE else 1)
    return bool(
        (found.min((0, 1)) <= (1 + error) * darkest + black).all()
        and (found <= (1 + dip) * least + black)[least <= _DIM * darkest].all()
        and abs(lit[::_PROBES, ::_PROBES, 0].mean() - mean[0]) <= error * mean[0]
    )
