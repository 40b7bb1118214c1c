"""Angle-diversity receivers, against rooms whose faces are written out one by one."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

import jtod
from jtod import InputError, rooms
from jtod.optics.devices import face_normals

SIZE = [5, 4, 3]
PLACES = [[1, 1, 0.85], [3, 2, 1.2]]
LINK = {"link": "downlink", "thermal_variance": 1e-13, "total_power": 10}


def room(positions=PLACES, **detectors):
    leds = {"positions": rooms.grid(SIZE, 2, 2), "semi_angle": 60}
    detectors = {"positions": positions, "area": 1e-4} | detectors
    return jtod.Room(size=SIZE, leds=leds, detectors=detectors)


@pytest.mark.parametrize("reflections", [0, 1])
def test_faces_are_consecutive_rows_with_their_receivers_optics(reflections):
    short = room(faces=3, face_tilt=[30, 45], azimuth=[0, 20], field_of_view=[80, 60])
    written_out = room(
        np.repeat(PLACES, 3, axis=0),
        tilt=[30, 30, 30, 45, 45, 45],
        azimuth=[0, 120, 240, 20, 140, 260],
        field_of_view=[80, 80, 80, 60, 60, 60],
    )
    walls = {"reflections": reflections, "reflectance": 0.6}
    gains, expected = (one.replace(**walls).gains for one in (short, written_out))
    np.testing.assert_allclose(gains, expected, rtol=1e-6)


@pytest.mark.parametrize("turn", [{"tilt": 90, "azimuth": 90}, {"directions": [0, 2, 0]}])
def test_a_tilted_receiver_turns_as_one(turn):
    # It looks along +y, so the first face, which leant the way that it was tilted, looks down.
    normals = [[0, 1, -1], [-1, 1, 0], [0, 1, 1], [1, 1, 0]]
    expected = room([PLACES[0]] * 4, directions=normals).gains
    np.testing.assert_allclose(room(PLACES[:1], faces=4, face_tilt=45, **turn).gains, expected)


def test_many_receivers_agree_with_scipys_rotations():
    tilt, azimuth = np.random.default_rng(0).uniform(-180, 180, (2, 20, 3))
    normals = face_normals(tilt, azimuth, 5, 25)
    turns = Rotation.from_euler("yz", np.c_[tilt.ravel(), azimuth.ravel()], degrees=True)
    assert normals.shape == (20, 3, 5, 3)
    for face in range(5):
        upright = Rotation.from_euler("yz", [25, 72 * face], degrees=True).apply([0, 0, 1])
        found = normals[:, :, face].reshape(-1, 3)
        np.testing.assert_allclose(found, turns.apply(upright), atol=1e-14)


def test_one_face_is_a_plain_detector():
    np.testing.assert_array_equal(room(faces=1, face_tilt=30, tilt=10).gains, room(tilt=10).gains)


def test_a_receiver_is_a_user_of_a_downlink(tmp_path):
    scenario = jtod.Scenario(room=room(faces=3, face_tilt=30), **LINK)
    design = jtod.solve(scenario, starts=1)
    grouped = scenario.replace(gains=scenario.gains, detectors_per_user=3)
    np.testing.assert_allclose(design.user_rate, jtod.solve(grouped, starts=1).user_rate)
    assert scenario.user_count == scenario.replace(crosstalk=0.1).user_count == 2
    assert scenario.replace(detectors_per_user=1).user_count == 6
    assert scenario.replace(link="p2p").stream_count == 4
    design.save(tmp_path / "design.json")
    assert jtod.load_design(tmp_path / "design.json").scenario == scenario


def test_the_plan_and_the_maps_number_the_rows_of_the_gains():
    users = {"access": "noma", "decoding_order": [2, 1], "noise_streams": 1, "streams_per_user": 1}
    scenario = jtod.Scenario(room=room(faces=3, face_tilt=30), **LINK, **users)
    P, b = np.random.default_rng(1).uniform(-0.2, 0.2, (4, 3)), np.full(4, 2.5)
    design = jtod.Design(scenario, P, b)
    ax = jtod.plots.floor_plan(design, Figure().subplots())
    assert [text.get_text() for text in ax.texts] == ["1-3", "4-6"]
    h = scenario.gains[4]
    power = rooms.received_power(design, detector=4, spacing=1).values[2, 3]
    ratio = rooms.snr(design, detector=4, spacing=1).values[2, 3]
    np.testing.assert_allclose([power, ratio], [h @ b, 5 * np.sum((h @ P) ** 2) / 1e-13])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"faces": 3}, "faces needs face_tilt"),
        ({"face_tilt": 30}, "face_tilt needs faces"),
        ({"faces": 0, "face_tilt": 30}, "faces must be at least 1"),
        ({"faces": [3, 4], "face_tilt": 30}, "faces must be a whole number"),
        ({"faces": 3, "face_tilt": [10, 20, 30]}, "face_tilt must be one number or one per"),
        ({"faces": 2000, "face_tilt": 30}, "the list of faces"),
    ],
)
def test_bad_faces_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        room(**keys)
