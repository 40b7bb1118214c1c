import numpy as np
import pytest
import tracing

import jtod
from jtod import InputError, Room, rooms


def lit(size, lamps, semi_angle, directions=(0, 0, -1), **room):
    leds = {"positions": lamps, "semi_angle": semi_angle, "directions": directions}
    return Room(size=size, leds=leds, detectors={"positions": [[1, 1, 0]], "area": 1}, **room)


def direct(room, x, y):
    """The closed form, for each lamp along the last axis."""
    ray = np.stack(np.meshgrid(x, y, [room.work_plane]), -1) - room.leds.positions
    far, m = np.linalg.norm(ray, axis=-1), tracing.order(room.leds.semi_angle)
    cos = (np.vecdot(ray, tracing.unit(room.leds.directions)) / far).clip(0)
    return (m + 1) / (2 * np.pi) * cos**m * -ray[..., 2] / far**3


def test_the_dark_between_lamps_is_found():
    size = [30, 30, 3]
    room = lit(size, rooms.grid(size, 10, 10), 30)
    x, y = room.lux_grid()
    total = room.irradiance.sum(1).reshape(len(y), len(x))
    inner = total[np.ix_(abs(y - 15) < 3, abs(x - 15) < 3)]
    assert inner.min() <= 1.05 * direct(room, [15], [15]).sum()
    assert total.min() == pytest.approx(direct(room, [0], [0]).sum())


@pytest.mark.parametrize("seed", range(12))
def test_the_least_and_the_mean_are_those_of_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    size = rng.uniform([3, 3, 2.6], [12, 8, 4])
    lamps = rooms.grid(size, *rng.integers(2, 5, 2))
    # Lamps that reach the walls put the darkest place between them.
    lamps[:, :2] = ((lamps - lamps.min(0))[:, :2] / np.ptp(lamps, axis=0)[:2] * size[:2]).clip(0)
    tilts = [0, 0, -1] + seed % 2 * rng.uniform(-0.3, 0.3, lamps.shape)
    room = lit(size, lamps, rng.uniform(25, 70), tilts)
    power = rng.uniform(0.3, 1, len(lamps))
    fine = direct(room, *((np.arange(401) / 400 * side) for side in size[:2])) @ power
    assert (room.irradiance @ power).min() <= 1.05 * fine.min()
    assert (room.irradiance @ power).mean() == pytest.approx(fine.mean(), rel=0.03)


def test_reflected_light_is_that_of_a_bare_detector():
    office = jtod.load("office").room
    x, y = office.lux_grid()
    assert len(x) * len(y) <= 600
    chosen = [0, 7, 45, 210]
    at = [[x[k % len(x)], y[k // len(x)], 0.85] for k in chosen]
    probes = office.replace(detectors={"positions": at, "area": 1})
    np.testing.assert_allclose(office.irradiance[chosen].sum(1), probes.gains.sum(1), rtol=0.005)


def test_spacing_and_margin():
    room = lit([5, 3, 3], [[2, 1, 3]], 60, lux_spacing=0.4, lux_margin=0.5)
    x, y = room.lux_grid()
    np.testing.assert_allclose(x, 0.5 + 0.4 * np.arange(11))
    np.testing.assert_allclose(y, 0.5 + 0.4 * np.arange(6))
    np.testing.assert_allclose(room.irradiance.ravel(), direct(room, x, y).ravel())
    x, y = room.replace(lux_spacing=None).lux_grid()
    assert (x[0], x[-1], y[0], y[-1]) == (0.5, 4.5, 0.5, 2.5)
    with pytest.raises(InputError, match=r"lux_margin must be below 1\.5"):
        room.replace(lux_margin=1.5)


def test_too_large_a_grid_is_refused_only_when_it_is_needed():
    room = lit([20, 20, 3], [[1, 1, 3]], 0.5, efficacy=300)
    assert room.gains.item() > 0
    with pytest.raises(InputError, match=r"the limit is 40000.*lux_spacing"):
        room.lux_grid()
    with pytest.raises(InputError, match="raise lux_spacing"):
        room.replace(lux_spacing=1e-6).lux_grid()
    assert room.replace(lux_spacing=1).irradiance.shape == (21 * 21, 1)


def test_a_lamp_on_a_point_of_the_grid_does_no_harm():
    room = lit([4, 4, 3], [[0, 0, 0.85]], 60, [0, 0, 1], reflections=1, reflectance=0.5)
    assert np.isfinite(room.irradiance).all()
    assert room.irradiance[-1] > 0
