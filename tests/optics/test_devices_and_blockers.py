import pickle

import numpy as np
import pytest
import tracing

import jtod
from jtod import InputError, Room, rooms
from jtod.optics.blockers import clear, solids

LAMP = {"size": [6, 5, 3], "leds": {"positions": [[1, 2, 3]], "semi_angle": 60}}
BOX = {"positions": [[3, 2]], "size": [0.4, 1, 1.5]}


def room(positions, blockers=None, **optics):
    detectors = {"positions": positions, "area": 1e-4, **optics}
    return Room(**LAMP, **blockers or {}, detectors=detectors)


def shaded(positions, **blockers):
    gains, bare = room(positions, blockers).gains.ravel(), room(positions).gains.ravel()
    assert ((gains == bare) | (gains == 0)).all()
    return (gains == 0).tolist()


def test_a_lens_gains_n_squared_over_sine_squared_within_its_view():
    lens = room([[1, 2, 1], [2, 2, 1], [4, 2, 1]], lens_index=1.5, field_of_view=[60, 30, 30])
    expected = [2.25 / 0.75 / 4, 2.25 / 0.25 * 4 / 25, 0]
    np.testing.assert_allclose(lens.gains.ravel(), 1e-4 / np.pi * np.array(expected))


def test_a_lens_gathers_reflections_too():
    optics = {"lens_index": 1.5}, {"concentrator_gain": 3}
    walls = {"reflections": 2, "reflectance": 0.8}
    a, b = (room([[5, 1, 1]], walls, field_of_view=60, **one).gains.item() for one in optics)
    assert a == pytest.approx(b)
    assert a > 0


def test_tilt_and_azimuth(rng):
    tilt, azimuth = rng.uniform(0, 180, 40), rng.uniform(-180, 180, 40)
    gains = room([[4, 1, 1]] * 40, tilt=tilt, azimuth=azimuth).gains.ravel()
    # The spherical law of cosines, with the LED at (-3, 1, 2) from the detector.
    zenith, bearing, t = np.arccos(2 / 14**0.5), np.arctan2(1, -3), np.radians(tilt)
    turn = np.cos(np.radians(azimuth) - bearing)
    cos = np.cos(t) * np.cos(zenith) + np.sin(t) * np.sin(zenith) * turn
    np.testing.assert_allclose(gains, 1e-4 / np.pi / 14 * np.cos(zenith) * cos.clip(0))
    leaning = room([[0, 2, 2]], tilt=45)  # towards +x, straight at the LED
    assert leaning.gains.item() == pytest.approx(1e-4 / np.pi / 2 / 2**0.5)


def test_the_shadow_of_a_person_has_a_closed_form():
    person, e = {"positions": [[3, 2]], "radius": 0.2, "height": 1.5}, 1e-6
    # Similar triangles put its tip at 1 + 2.2 * 3 / 1.5, and the tangents bound its sides.
    side = 2 + 2.5 * np.tan(np.arcsin(0.2 / 2))
    inside = [[5.4 - e, 2, 0], [2.8 + e, 2, 0], [3.5, side - e, 0], [3, 2, 1.5 - e]]
    outside = [[5.4 + e, 2, 0], [2.8 - e, 2, 0], [3.5, side + e, 0], [3, 2, 1.5]]
    assert shaded(inside + outside, people=person) == [True] * 4 + [False] * 4


def test_the_shadow_of_a_box_has_a_closed_form():
    side, e = 2 + 0.5 * 2.5 / 1.8, 1e-6
    inside = [[5.4 - e, 2, 0], [3.5, side - e, 0], [3, 2, 1], [3.2, 2, 1]]
    outside = [[5.4 + e, 2, 0], [3.5, side + e, 0], [3, 2, 1.5], [2.8, 2, 1]]
    assert shaded(inside + outside, furniture=BOX) == [True] * 4 + [False] * 4


def test_light_passes_under_a_table_and_straight_down_past_a_person():
    table = {"positions": [[3, 2]], "size": [1, 1, 0.1], "elevation": 0.9}
    assert shaded([[3, 2, 0], [4, 2, 0]], furniture=table) == [False, True]
    assert shaded([[1, 2, 0]], people={"positions": [[1.2, 2]]}) == [False]
    assert shaded([[1, 2, 0]], people={"positions": [[4, 4], [1.1, 2]]}) == [True]


def test_paths_are_blocked_where_points_along_them_are(rng):
    people = rooms.People(positions=[[1, 1], [2, 3]], radius=[0.3, 0.5], height=[1.2, 2])
    shelf = rooms.Furniture(positions=[[3, 1]], size=[1, 0.6, 0.5], elevation=1)
    start, end = rng.uniform(0, [4, 4, 3], (2, 300, 3))
    at = start + np.linspace(0, 1, 3000)[:, None, None] * (end - start)
    near = np.linalg.norm(at[..., None, :2] - people.positions, axis=-1) < people.radius
    within = (near & (at[..., 2:] < people.height)).any(-1)
    within |= (abs(at - [3, 1, 1.25]) < [0.5, 0.3, 0.25]).all(-1)
    assert 30 < within.any(0).sum() < 270
    np.testing.assert_array_equal(clear(solids(people) + solids(shelf), start, end), ~within.any(0))


def test_blockers_shade_every_leg_of_a_reflection():
    blockers = {"furniture": BOX | {"size": [0.4, 3, 2.2]}, "people": {"positions": [[4.6, 3]]}}
    rooms_ = [
        room([[4.5, 2, 0.85]], blockers | {"reflections": k, "reflectance": 0.8}) for k in range(4)
    ]
    shapes = solids(rooms_[0].people) + solids(rooms_[0].furniture)
    traced = tracing.bounces(rooms_[-1], 2**17, lambda a, b: clear(shapes, a, b))
    assert (traced < 0.8 * tracing.bounces(rooms_[-1], 2**14)).all()
    np.testing.assert_allclose(np.diff([r.gains.item() for r in rooms_]), traced, rtol=0.03)


def test_a_partition_lets_nothing_through():
    wall = {"furniture": BOX | {"positions": [[3, 2.5]], "size": [0.5, 5, 3]}}
    at = [[4, 2, 1], [4, 0, 0], [2, 2, 1]]
    gains = room(at, wall | {"reflections": 3, "reflectance": 0.9, "patch_size": 0.25}).gains
    assert (gains > 0).ravel().tolist() == [False, False, True]


def test_a_user_inside_a_blocker_is_dark_and_the_illuminance_is_unshaded():
    office = jtod.load("office")
    crowded = office.room.replace(people={"positions": [[1.2, 1]]})
    assert not crowded.gains[0].any()
    np.testing.assert_array_equal(crowded.irradiance, office.room.irradiance)
    design = jtod.solve(office.replace(room=crowded), starts=1)
    assert design.stream_mse[0] == pytest.approx(office.symbol_variance)
    assert design.stream_mse[1:].max() < 0.1


def test_every_key_survives_replacing_and_storing(tmp_path):
    blockers = {"people": {"positions": [[2, 4]]}, "furniture": BOX, "lux_margin": 0.5}
    first = room([[2, 2, 1]], blockers, tilt=20, azimuth=180, lens_index=1.5, field_of_view=70)
    assert Room(**first.to_dict()) == pickle.loads(pickle.dumps(first)) == first
    changed = first.detectors.replace(tilt=40, field_of_view=50).replace(positions=[[2, 1, 1]] * 2)
    fresh = room([[2, 1, 1]] * 2, blockers, tilt=40, azimuth=180, lens_index=1.5, field_of_view=50)
    np.testing.assert_array_equal(first.replace(detectors=changed).gains, fresh.gains)
    scenario = jtod.Scenario(room=first, thermal_variance=1e-13, total_power=1)
    jtod.solve(scenario).save(tmp_path / "d.json")
    assert jtod.load_design(tmp_path / "d.json").scenario.room == first


@pytest.mark.parametrize(
    ("changes", "optics", "message"),
    [
        ({"leds": {"positions": [[-1, 1, 3]], "semi_angle": 60}}, {}, "not from the room's centre"),
        ({"leds": {"positions": [[1, 1, -1]], "semi_angle": 60}}, {}, "height above the floor"),
        ({}, {"positions": [[1, -1, 0]]}, r"detector is at \[1.0, -1.0, 0.0\].*room's centre"),
        ({"people": {"positions": [[-1, 1]]}}, {}, "room's centre"),
        ({"people": {"positions": [[1, 1, 0]]}}, {}, r"list of \[x, y\], one per person"),
        ({"people": {"positions": [[7, 1]]}}, {}, "people: position .* is outside"),
        ({"people": {"positions": [[1, 1]], "height": 170}}, {}, "lengths are in metres"),
        ({"furniture": BOX | {"size": [1, 1]}}, {}, "size must be one"),
        ({"furniture": BOX | {"elevation": 3}}, {}, "below the ceiling"),
        ({}, {"tilt": 10, "directions": [1, 0, 1]}, "or directions, not both"),
        ({}, {"tilt": [10, 20]}, "one per detector"),
        ({}, {"lens_index": 1.5, "concentrator_gain": 3}, "or concentrator_gain, not both"),
        ({}, {"lens_index": 0.5}, "at least 1"),
    ],
)
def test_bad_keys_are_refused_by_name(changes, optics, message):
    with pytest.raises(InputError, match=message):
        Room(**LAMP | changes, detectors={"positions": [[1, 1, 0]], "area": 1e-4} | optics)
