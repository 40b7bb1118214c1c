import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

import jtod
from jtod import InputError, InputWarning, rooms
from jtod.model.samples import sampling
from jtod.optics import motion

SIZE = [5, 5, 3]
CEILING = {"positions": rooms.grid(SIZE, 2, 2), "semi_angle": 60}
WALLS = {"reflections": 2, "reflectance": 0.7, "patch_size": 1}


def scenario(samples, detectors=(), room=(), **keys):
    detectors = {"positions": [[2, 3, 0.85], [4, 1, 1]], "area": 1e-4, **dict(detectors)}
    room = {"size": SIZE, "leds": CEILING, "detectors": detectors, **dict(room)}
    keys = {"link": "downlink", "thermal_variance": 1e-13, "offset": 5, **keys}
    return jtod.Scenario(room=room, samples=samples, **keys)


def poses(s):
    return sampling.random_poses(s.samples, sampling._devices(s), False)


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).pvalue > 1e-3


def normals(s):
    """Each detector's normal, from its gains alone. They are linear in it while all LEDs show."""
    paths = s.room.leds.positions - s.room.detectors.positions[0]
    upright = s.room.replace(detectors={"positions": s.room.detectors.positions[:1], "area": 1e-4})
    per_axis = upright.gains.T * paths / paths[:, 2:]
    return s.sample_gains @ np.linalg.pinv(per_axis).T


NARROW = {"leds": {"positions": rooms.grid(SIZE, 2, 2, pitch=0.5), "semi_angle": 60}}
CENTRE = {"positions": [[2.5, 2.5, 0.5]]}


@pytest.mark.parametrize("mean", [None, 10])
@pytest.mark.parametrize("kind", ["laplace", "gaussian"])
def test_tilts_have_the_distribution_asked_for(kind, mean):
    recipe = {"count": 10_000, "tilt": mean, "tilt_spread": 6, "tilt_distribution": kind}
    x, y, z = normals(scenario(recipe, CENTRE | {"tilt": 5, "azimuth": 90}, NARROW))[:, 0].T
    laplace, gaussian = stats.laplace(mean or 5, 6 / 2**0.5), stats.norm(mean or 5, 6)
    tilts = np.degrees(np.arctan2(y, z))
    assert (follows(tilts, laplace), follows(tilts, gaussian)) == (
        kind == "laplace",
        kind != "laplace",
    )
    assert np.abs(x).max() < 1e-12  # it keeps its own azimuth


@pytest.mark.parametrize(
    ("own", "spread", "distribution"),
    [
        ({}, None, stats.uniform(-180, 360)),
        ({"tilt": 5, "azimuth": 40}, "uniform", stats.uniform(-180, 360)),
        ({"tilt": 5, "azimuth": 40}, 20, stats.norm(40, 20)),
    ],
)
def test_azimuths_have_the_distribution_asked_for(own, spread, distribution):
    recipe = {"count": 2000, "tilt": 25, "azimuth_spread": spread}
    x, y, z = normals(scenario(recipe, CENTRE | own, NARROW))[:, 0].T
    assert follows(np.degrees(np.arctan2(y, x)), distribution)
    np.testing.assert_allclose(z, np.cos(np.radians(25)))


@pytest.mark.parametrize(("room", "tolerance"), [({}, 1e-12), (WALLS, 5e-3)])
def test_gains_equal_those_of_a_room_tilted_by_hand(room, tolerance):
    recipe = {"count": 3, "tilt_spread": 30, "azimuth_spread": 50, "position_spread": 0.2}
    receivers = {"faces": 3, "face_tilt": 30, "tilt": [0, 20], "azimuth": 70, "field_of_view": 60}
    s = scenario(recipe, receivers, room | {"people": {"positions": [[3, 2]], "radius": 0.3}})
    own = Rotation.from_euler("yz", [[0, 70], [20, 70]], degrees=True).as_matrix()
    for gains, turns, positions in zip(s.sample_gains, *poses(s), strict=True):
        frames = turns @ own
        tilt = np.degrees(np.arctan2(-frames[:, 2, 0], frames[:, 2, 2]))
        azimuth = np.degrees(np.arctan2(-frames[:, 0, 1], frames[:, 1, 1]))
        by_hand = s.room.detectors.replace(positions=positions, tilt=tilt, azimuth=azimuth)
        expected = s.room.replace(detectors=by_hand).gains
        np.testing.assert_allclose(gains, expected, atol=tolerance * expected.max(), rtol=0)


@pytest.mark.parametrize(("room", "tolerance"), [({}, 1e-12), (WALLS, 5e-3)])
def test_on_an_uplink_the_leds_move(room, tolerance):
    leds = {"positions": [[2, 3, 1], [4, 1, 1]], "directions": [0, 0, 1], "semi_angle": [20, 60]}
    above = {"positions": CEILING["positions"], "tilt": 180, "field_of_view": [40, 60, 70, 90]}
    recipe = {"count": 3, "tilt_spread": 20, "position_spread": 0.2}
    s = scenario(recipe, above, room | {"leds": leds}, link="uplink")
    for gains, turns, positions in zip(s.sample_gains, *poses(s), strict=True):
        by_hand = s.room.leds.replace(positions=positions, directions=turns[..., 2])
        expected = s.room.replace(leds=by_hand).gains
        np.testing.assert_allclose(gains, expected, atol=tolerance * expected.max(), rtol=0)


@pytest.mark.parametrize("keys", [{"link": "p2p"}, {"detectors_per_user": 2}])
def test_a_device_with_several_detectors_moves_as_one_and_stays_on_its_desk(keys):
    pair = {"positions": [[2, 2, 0.85], [2.1, 2, 0.85]], "tilt": [20, -20]}
    desk = {"furniture": {"positions": [[2, 2]], "size": [2, 2, 0.85]}}
    s = scenario({"count": 200, "tilt_spread": 20, "position_spread": 0.1}, pair, desk, **keys)
    turns, positions = poses(s)
    np.testing.assert_allclose(
        positions[:, 1] - positions[:, 0], 0.1 * turns[:, 0, :, 0], atol=1e-14
    )
    np.testing.assert_allclose(positions[..., 2].min(1), 0.85)
    barely = s.replace(samples={"count": 20, "tilt_spread": 1e-6})
    assert np.abs(barely.sample_gains / s.gains - 1).max() < 1e-6


def test_positions_are_gaussian_within_the_walls_and_outside_blockers():
    cupboard = {"furniture": {"positions": [[1, 2.5]], "size": [0.6, 5, 0.9]}}
    near_wall = {"positions": [[0.2, 2.5, 0.85]]}
    s = scenario({"count": 3000, "position_spread": 0.15}, near_wall, cupboard)
    x, y, z = poses(s)[1][:, 0].T
    assert follows(x, stats.truncnorm(-0.2 / 0.15, 0.5 / 0.15, 0.2, 0.15))
    assert follows(y, stats.norm(2.5, 0.15))
    assert (z == 0.85).all()
    x = poses(s.replace(samples={"count": 500, "position_spread": 0.6}))[1][:, 0, 0]
    assert (x > 1.3).any()
    assert not (np.abs(x - 1) < 0.3).any()


def test_seeds_repeat_and_gain_errors_come_on_top():
    s = jtod.load("tilts")
    sampling._room_samples.cache_clear()
    first = s.sample_gains
    sampling._room_samples.cache_clear()
    assert len(pickle.dumps(s)) < first.nbytes / 2
    assert (pickle.loads(pickle.dumps(s)).sample_gains == first).all()
    others = sampling.draw(s.samples, s, fresh=True), sampling.draw(s.samples.replace(seed=1), s)
    assert not any(np.isin(other[other > 0], first).any() for other in others)
    noisy = s.replace(samples=s.samples.replace(gain_error=0.05)).sample_gains
    assert follows(noisy[first > 0] / first[first > 0], stats.norm(1, 0.05))


def test_maps_are_for_the_room_at_rest():
    design = jtod.Design(scenario(None), np.eye(4, 2), [5] * 4)
    moving = design.on(np.ones((2, 2, 4)), tail=0.5)
    assert (rooms.snr(moving, spacing=2).values == rooms.snr(design, spacing=2).values).all()


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({}, "would all be the same"),
        ({"tilt": [1, 2, 3]}, r"one per device \(2\)"),
        ({"position_spread": 50}, "lengths are in metres"),
        ({"tilt_spread": 5, "tilt_distribution": "gauss"}, "did you mean 'gaussian'"),
        ({"tilt_spread": 5, "count": 10**9}, "at most 100000"),
    ],
)
def test_a_wrong_recipe_is_refused(recipe, message):
    with pytest.raises(InputError, match=message):
        scenario({"count": 5} | recipe)


def test_tilts_need_a_room():
    with pytest.raises(InputError, match=r"samples\.tilt_spread needs a scenario with a room"):
        jtod.load("tilts").replace(gains=np.ones((3, 4)))


strict = pytest.mark.filterwarnings("error::jtod.InputWarning")
PHONE = {"positions": [[2, 2, 1]] * 4, "tilt": [0, 90, 90, 90], "azimuth": [0, 90, 180, 270]}
SQUARE = (5 * np.eye(4) + 3 * np.triu(np.ones((4, 4)), 1) + 0.1) * 1e-6
STACK = SQUARE * np.random.default_rng(0).uniform(0.9, 1.1, (20, 4, 4))


@strict
@pytest.mark.parametrize("tilt", [0, 30])
def test_a_phone_tilts_about_the_axis_that_it_is_given(tilt, tmp_path):
    lamp = {"leds": {"positions": [[2, 2, 3]], "semi_angle": 60}}
    s = scenario({"count": 3, "tilt": tilt}, PHONE | {"axis": [0, 0, 2]}, lamp, link="p2p")
    on_the_screen = 1e-4 / (np.pi * 2**2) * np.cos(np.radians(tilt))
    np.testing.assert_allclose(s.sample_gains[:, 0, 0], on_the_screen)
    jtod.Design(s, [[1]], [5]).save(tmp_path / "design.json")
    assert jtod.load_design(tmp_path / "design.json").scenario == s


@strict
def test_a_guessed_axis_is_reported_where_it_matters():
    spinning = scenario({"count": 3, "azimuth_spread": 20}, PHONE, detectors_per_user=4)
    with pytest.warns(InputWarning, match=r"45° from straight up: set room.detectors.axis"):
        tilting = spinning.replace(samples={"count": 3, "tilt_spread": 5})
    tilting.replace(offset=2)
    scenario(tilting.samples, PHONE | {"tilt": 30}, detectors_per_user=4)  # an upright pyramid
    with pytest.raises(InputError, match="axis must be the same for all the detectors of device 1"):
        scenario(tilting.samples, PHONE | {"axis": np.eye(4, 3) + 1}, detectors_per_user=4)


@strict
def test_the_axis_turns_with_a_placed_device():
    s = scenario(None, PHONE | {"axis": [0, 0, 1]}, detectors_per_user=4)
    turn = Rotation.from_euler("yz", [[25, 70]], degrees=True).as_matrix()
    turned = motion.turned_part(sampling._devices(s), turn)
    np.testing.assert_allclose(turned.axis, np.tile(turned.directions[0], (4, 1)))


@strict
@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (STACK.swapaxes(1, 2), "set samples_transpose = true"),
        (np.moveaxis(STACK[:4], 0, -1), 'set samples_axis = "last" in .*moveaxis'),
        (STACK[:, :, [0, 2, 3, 1]], "LEDs are in another order"),
        (STACK[:, [1, 0, 2, 3]], "detectors are in another order"),
        (STACK * 1e6, r"about 1.1e\+06 times the gains"),
        (STACK / 10, "about 0.11 times the gains"),
        (-10 * np.log10(STACK), "losses in decibels"),
        (-20 * np.log10(STACK), "or in decibels"),
    ],
)
def test_samples_that_contradict_the_gains_are_reported_once(samples, message):
    nominal = jtod.Scenario(gains=SQUARE, thermal_variance=1e-13, offset=5)
    with pytest.warns(InputWarning, match=message):
        scored = jtod.Design(nominal, np.eye(4), [5] * 4).on(samples)
    assert (pickle.loads(pickle.dumps(scored.scenario)).replace(tail=0.5).samples == samples).all()


def test_samples_that_cannot_be_gains_are_refused_with_the_cause():
    wide = jtod.Scenario(gains=SQUARE[:3], thermal_variance=1e-13, offset=5)
    with pytest.raises(InputError, match="seem to be in decibels"):
        wide.replace(samples=10 * np.log10(STACK[:, :3]))
    with pytest.raises(InputError, match="set samples_transpose = true"):
        wide.replace(samples=STACK[:, :3].swapaxes(1, 2))


@strict
@pytest.mark.parametrize("seed", range(10))
def test_strong_tilts_and_blockage_are_ordinary(seed):
    users = {"positions": rooms.random_users(SIZE, 4, seed=seed), "field_of_view": 60}
    s = scenario({"count": 30, "tilt": 50, "tilt_spread": 30, "position_spread": 0.3}, users)
    blocked = s.sample_gains * np.random.default_rng(seed).integers(2, size=(30, 4, 4))
    peak = s.gains.max()
    assert s.replace(gains=s.gains / peak, samples=blocked / peak).samples.shape == (30, 4, 4)


def test_a_design_for_the_nominal_gains_keeps_the_tail_for_scoring(tmp_path):
    keys = {"gains": [[1]], "pam_order": 2, "thermal_variance": 1, "total_power": 1}
    samples = [[[1]], [[3**0.5]]]  # the rates are half a bit and one bit
    nominal = jtod.Scenario(**keys, samples=samples, tail=0.5).replace(samples=None)
    jtod.solve(nominal.replace(maximize="sum_rate")).save(tmp_path / "design.npz")
    design = jtod.load_design(tmp_path / "design.npz")
    assert (design.rate, design.on(samples).rate) == pytest.approx((0.5, 0.5), rel=1e-4)
    assert jtod.Scenario(**nominal.to_dict()) == nominal
    with pytest.raises(InputError, match="tail needs samples"):
        jtod.Scenario(**keys, tail=0.5)
