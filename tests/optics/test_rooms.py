import numpy as np
import pytest

import jtod
from jtod import InputError, Room, rooms

BARRY = {
    "size": [5, 5, 3],
    "reflectance": {"walls": 0.8, "ceiling": 0.8, "floor": 0.3},
    "leds": {"positions": [[2.5, 2.5, 3]], "semi_angle": 60},
    "detectors": {"positions": [[0.5, 1, 0]], "area": 1e-4, "field_of_view": 85},
}


def test_barry_et_al_1993():
    assert Room(**BARRY).gains.item() == pytest.approx(1.232e-6, rel=1e-3)
    assert Room(**BARRY, reflections=3).gains.item() == pytest.approx(2.44e-6, rel=0.02)


def test_fath_and_haas_2013():
    size = [4, 4, 3]
    leds = rooms.Leds(positions=rooms.grid(size, 2, 2, height=2.5, pitch=0.2), semi_angle=15)
    at = rooms.grid(size, 2, 2, height=0.75, pitch=0.1)
    detectors = rooms.Detectors(positions=at, area=1e-4, field_of_view=15)
    gains = Room(size=size, leds=leds, detectors=detectors).gains
    np.testing.assert_allclose(gains[0] * 1e4, [1.0708, 0.9937, 0.9937, 0.9226], atol=1e-4)


def test_directions_view_and_optical_gains():
    ray = np.array([2, 1.5, 3])
    optics = {"area": 1e-4, "filter_gain": 0.5, "concentrator_gain": 3, "field_of_view": 30}
    detectors = {"positions": [[0.5, 1, 0]] * 2, "directions": [ray, [0, 0, 1]], **optics}
    room = Room(**{**BARRY, "detectors": detectors, "leds": {**BARRY["leds"], "directions": -ray}})
    np.testing.assert_allclose(room.gains.ravel(), [1.5e-4 / np.pi / (ray @ ray), 0], atol=1e-20)


def test_one_reflection_agrees_with_ray_tracing(rng):
    leds = {"positions": [[1, 2, 2.5]], "semi_angle": 60, "directions": [0, 0, 1]}
    room = Room(**{**BARRY, "leds": leds, "reflections": 1})
    # Lambertian rays going up: a point on the unit disc, lifted to the sphere.
    radius, angle = np.sqrt(rng.random(200_000)), rng.uniform(0, 2 * np.pi, 200_000)
    rays = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.sqrt(1 - radius**2)])
    lengths = (np.where(rays > 0, [5, 5, 3], 0) - [1, 2, 2.5]) / rays
    seen = [1, 2, 2.5] + rays * lengths.min(1, keepdims=True) - [0.5, 1, 0]
    across = np.abs(seen[np.arange(len(seen)), lengths.argmin(1)])
    traced = 0.8 * 1e-4 * across * seen[:, 2] / np.pi / (seen**2).sum(1) ** 2
    assert room.gains.item() == pytest.approx(traced.mean(), rel=0.01)


def test_lux_under_one_led_has_a_closed_form():
    room = Room(**BARRY, efficacy=300, work_plane=1)
    x, y, lux = rooms.illuminance(
        jtod.solve(jtod.Scenario(room=room, thermal_variance=1e-13, total_power=20))
    )
    squared = (x - 2.5) ** 2 + (y[:, None] - 2.5) ** 2 + 4
    np.testing.assert_allclose(lux, 300 * 20 / np.pi * 4 / squared**2)


def test_lighting_limits_bind_in_the_office():
    office = jtod.load("office")
    free = rooms.illuminance(jtod.solve(office, starts=1)).lux
    floor, ratio = 1.2 * free.min(), 1.2 * free.min() / free.mean()
    for constraint, measure, limit in (
        (jtod.constraints.min_illuminance(floor), np.min, floor),
        (jtod.constraints.uniformity(ratio), lambda lux: lux.min() / lux.mean(), ratio),
    ):
        d = jtod.solve(office, starts=1, constraints={"light": constraint})
        assert measure(rooms.illuminance(d).lux) == pytest.approx(limit, rel=1e-6)


def test_receiver_noise_is_2qb_times_the_current():
    noise = rooms.receiver_noise(1e8, background_current=5e-3, amplifier_noise=5e-12)
    variance = noise["thermal_variance"] * (1 + noise["shot_factor"] * 1e-3)
    assert variance == pytest.approx(2 * 1.602e-19 * 1e8 * 6e-3 + 25e-24 * 1e8, rel=1e-3, abs=0)


def test_random_users_are_seeded_and_inside():
    a, b, c = (rooms.random_users([5, 2, 3], 50, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)
    assert ((a >= 0) & (a <= [5, 2, 0.85])).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": [5, 5]}, "length, width, height"),
        ({"size": [2, 2, 3]}, "outside the room"),
        ({"reflections": 1, "reflectance": None}, "need a reflectance"),
        ({"reflectance": {"wall": 0.5}}, "did you mean 'walls'"),
        ({"reflectance": 1.2}, "at most 1"),
        ({"leds": {"positions": [[1, 1, 3]]}}, "semi_angle is required"),
        ({"detectors": {"positions": [[1, 1, 0]], "area": 1, "field_of_view": 120}}, "at most 90"),
    ],
)
def test_a_bad_room_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        Room(**{**BARRY, **changes})
