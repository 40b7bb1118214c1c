"""The gains of a receiver that is moved over a room's floor plan, as one body and without turning.

A receiver is a list of rows of the room's gains. Its position is the mean of theirs.
"""

import numpy as np

from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.optics import light, work_plane
from jtod.optics.beams import Beams
from jtod.optics.devices import detector_beams, led_beams
from jtod.optics.room import Room, interior

_STEPS = 50  # along the longer side, for a map that looks smooth
_MIN_SPACING = 1e-9  # metres, which keeps the number of grid points finite
_ROUNDING = 1e-9  # metres: two coordinates that are closer count as the same


def position(room: Room, detectors: list[int]) -> Array:
    """The receiver's own [x, y, z]."""
    return detector_beams(room.detectors).positions[detectors].mean(0)


def grid(
    room: Room, detectors: list[int], spacing: float | None, *, through_receiver: bool
) -> tuple[Array, Array]:
    """A regular grid's x and y; with `through_receiver`, the receiver's own are added."""
    plan, own = np.asarray(room.size)[:2], position(room, detectors)
    if spacing is None:
        spot = work_plane.narrowest_spot(led_beams(room.leds), plan, own[2])
        spacing = min(plan.max() / _STEPS, spot)
    step = checks.number("spacing", spacing, _MIN_SPACING)
    x, y = work_plane.regular(plan, 0, step, "pass a wider spacing")
    # Where interference is nulled, the SINR has a peak that is narrower than any grid's step.
    return (_with_tick(x, own[0]), _with_tick(y, own[1])) if through_receiver else (x, y)


def gains(room: Room, detectors: list[int], x: Array, y: Array, *, furnished: bool = True) -> Array:
    """The gains at each grid point, with x varying fastest, of shape (points, detectors, LEDs).

    They are NaN for a detector that would be outside the room.
    """
    receiver = Beams(*(part[detectors] for part in detector_beams(room.detectors)))
    own, size = position(room, detectors), np.asarray(room.size)
    shifts = np.stack(np.meshgrid(x, y, own[2:]), -1).reshape(-1, 1, 3) - own
    places = (receiver.positions + shifts).reshape(-1, 3)
    copies = Beams(
        places.clip(0, size), *(np.concatenate([part] * len(shifts)) for part in receiver[1:])
    )
    found = light.gains(interior(room, furnished=furnished), room.leds, copies, light.COARSE)
    found[(abs(places - copies.positions) > _ROUNDING).any(1)] = np.nan
    found = found.reshape(len(shifts), len(detectors), -1)
    if furnished:
        # The design's nulls hold only for the room's own gains, which are traced with more rays.
        found[(abs(shifts) <= _ROUNDING).all((1, 2))] = room.gains[detectors]
    return found


def _with_tick(ticks: Array, tick: float) -> Array:
    return ticks if abs(ticks - tick).min() <= _ROUNDING else np.sort(np.append(ticks, tick))
