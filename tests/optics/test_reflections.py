import numpy as np
import pytest
import tracing

import jtod
from jtod import Room, rooms
from jtod.optics import light, rays
from jtod.optics.devices import led_beams
from jtod.optics.radiosity import Surfaces, form_factors


def link(led, axis, semi_angle, user, facing=(0, 0, 1), view=60, **room):
    return Room(
        **{"size": [5, 5, 3], "reflections": 1, "reflectance": 0.8, **room},
        leds={"positions": [led], "directions": axis, "semi_angle": semi_angle},
        detectors={"positions": [user], "directions": facing, "area": 1e-4, "field_of_view": view},
    )


def random_link(seed):
    """Either end is often on a surface or in a corner, or close to one, and faces any way."""
    rng = np.random.default_rng(seed)
    size = rng.uniform([2, 2, 2.4], [10, 10, 4])
    gaps = rng.choice([0, 0.02, 0.2], (2, 3))
    beside = np.where(rng.random((2, 3)) < 0.5, gaps, size - gaps)
    led, user = np.where(rng.random((2, 3)) < 0.3, beside, rng.uniform(0, size, (2, 3)))
    axis, facing = rng.normal(size=(2, 3))
    semi_angle, view = rng.choice([0.5, 5, 15, 30, 60, 85]), rng.choice([3, 15, 45, 70, 90])
    surfaces = {"walls": 0.8, "floor": 0.3, "ceiling": 0.6}
    return link(led, axis, semi_angle, user, facing, view, size=size, reflectance=surfaces)


def last_bounce(room):
    return (room.gains - room.replace(reflections=room.reflections - 1).gains).item()


@pytest.mark.parametrize(
    "path",
    [
        ([1.5, 1.5, 3], [0.5, 0, -0.866], 60, [2.2, 2, 0.85]),
        ([2, 2, 3], [0.5, 0, -0.866], 60, [2.2, 2, 0.85]),
        ([2.5, 2.5, 1], [0, 0, 1], 0.5, [1.5, 2, 0.85]),
        ([1.25, 1.25, 3], [0, 0, -1], 70, [0.05, 1.5, 0.85]),
        ([1.25, 1.25, 3], [0, 0, -1], 70, [0.05, 0.05, 0.85]),
    ],
    ids=["tilted on the ceiling", "moved", "a narrow beam", "beside a wall", "in a corner"],
)
def test_one_bounce_agrees_with_rays_from_the_led(path):
    room = link(*path)
    assert last_bounce(room) == pytest.approx(tracing.bounces(room, 2**18)[0], rel=0.02)


def test_one_bounce_agrees_with_a_ray_trace_in_random_rooms():
    links = [random_link(seed) for seed in range(50)]
    traced = np.array([tracing.one_bounce(room, 2**15) for room in links])
    assert (traced > 1e-10).sum() >= 20
    np.testing.assert_allclose([last_bounce(room) for room in links], traced, rtol=0.03, atol=1e-13)


@pytest.mark.parametrize("resolution", [light.FINE, light.COARSE])
def test_the_light_of_an_led_lands_on_the_right_faces(resolution):
    u, turn = tracing.qmc.Sobol(2, seed=0).random(2**14).T
    for room in map(random_link, range(30)):
        size, leds = room.size, room.leds
        cos = u ** (1 / (tracing.order(leds.semi_angle) + 1))
        _, inward = tracing.launch(
            size, tracing.just_inside(size, leds), leds.directions, cos, turn
        )
        cast = rays.cast(size, rays.inside(size, led_beams(leds)), resolution)
        patches = Surfaces(tuple(size), 0.5)
        landed = patches.collect(cast, 1) @ (patches.centres()[1] @ rays.NORMALS.T == -1)
        traced = (inward @ rays.NORMALS.T == -1).mean(0)
        np.testing.assert_allclose(
            landed[0], traced, atol=0.005 if resolution == light.FINE else 0.03
        )


def test_a_narrow_beam_on_the_ceiling_is_a_lambertian_lamp_there():
    room = link([2.5, 2.5, 1], [0, 0, 1], 0.1, [1.5, 2, 0.85])
    lamp = link([2.5, 2.5, 3], [0, 0, -1], 60, [1.5, 2, 0.85], reflections=0)
    assert room.gains.item() == pytest.approx(0.8 * lamp.gains.item(), rel=1e-3)


def test_form_factors_are_exact():
    factors = form_factors((2.0, 2.0, 1.0), 2.0, ())
    # From the floor's centre to the ceiling: four unit squares, each a unit above a corner.
    assert factors[4, 5] == pytest.approx(4 / np.pi / 2**0.5 * np.arctan(2**-0.5))
    np.testing.assert_allclose(form_factors((4.0, 3.0, 2.5), 0.6, ()).sum(1), 1)


@pytest.mark.parametrize("bounce", [2, 3])
def test_later_bounces_agree_with_a_ray_trace(bounce):
    room = link([1, 3, 3], [0.5, 0, -0.8], 30, [3, 1.5, 0.85], [0.3, 0.2, 1], reflections=bounce)
    assert last_bounce(room) == pytest.approx(tracing.bounces(room, 2**17)[-1], rel=0.02)


def test_a_symmetric_room_has_symmetric_gains():
    size = [4, 4, 3]
    gains = Room(
        size=size,
        reflections=2,
        reflectance=0.7,
        leds={"positions": rooms.grid(size, 2, 2), "semi_angle": 50},
        detectors={"positions": rooms.grid(size, 2, 2, height=1, pitch=1.3), "area": 1e-4},
    ).gains
    np.testing.assert_allclose(gains.diagonal(), gains[0, 0], rtol=1e-9)


def test_a_link_does_not_depend_on_the_other_devices():
    size = [6, 5, 3]
    leds = rooms.Leds(positions=rooms.grid(size, 11, 6), semi_angle=np.linspace(20, 70, 66))
    users = rooms.Detectors(positions=rooms.random_users(size, 9, seed=0), area=1e-4)
    room = Room(size=size, leds=leds, detectors=users, reflections=2, reflectance=0.7)
    alone = room.replace(
        leds=leds.replace(positions=leds.positions[-1:], semi_angle=70),
        detectors=users.replace(positions=users.positions[-1:]),
    )
    assert room.gains[-1, -1] == pytest.approx(alone.gains.item(), rel=1e-9)


def test_new_users_reuse_the_light_of_the_lamps(monkeypatch):
    office = jtod.load("office").room
    irradiance, cast, counts = office.irradiance, rays.cast, []
    monkeypatch.setattr(rays, "cast", lambda *a: counts.append(len(a[1].axes)) or cast(*a))
    moved = office.replace(detectors=office.detectors.replace(positions=[[1, 2, 0.85]]))
    assert moved.gains.shape == (1, 9)
    assert moved.irradiance is irradiance
    assert counts == [1]
