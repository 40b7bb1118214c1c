"""Placements with random orientations, and with samples."""

import numpy as np
import pytest
from scipy import stats

import jtod
from jtod import InputError
from jtod.cli import main
from jtod.optics.devices import detector_beams, orientations
from jtod.studies.sweeps.grid import Grid
from jtod.studies.sweeps.schemes import schemes_of

TILTS = jtod.load("tilts")
AT_REST = TILTS.replace(samples=None)
PHONES = {"tilt": 30, "tilt_spread": 3}


def scenarios(scenario, placements, users=None, turns=None):
    schemes = schemes_of(scenario, "zf", {})
    return list(Grid(scenario, None, schemes, placements, users, 0, turns).scenarios(0))


def with_detectors(**keys):
    room = AT_REST.room
    return AT_REST.replace(room=room.replace(detectors=room.detectors.replace(**keys)))


def test_orientations_have_their_distribution_and_leave_the_places_alone():
    [many], [few] = (scenarios(AT_REST, 1, users, PHONES) for users in (1000, 2))
    tilt, azimuth = orientations(many.room.detectors)
    assert stats.kstest(tilt, stats.laplace(30, 3 / 2**0.5).cdf).pvalue > 1e-3
    assert stats.kstest(azimuth, stats.uniform(-180, 360).cdf).pvalue > 1e-3
    np.testing.assert_allclose(few.gains, many.gains[:2])
    [upright] = scenarios(AT_REST, 1, 2)
    assert (upright.room.detectors.positions == few.room.detectors.positions).all()


@pytest.mark.parametrize(
    "keys", [{"tilt": [0, 30, 30], "azimuth": [0, 0, 90]}, {"faces": 3, "face_tilt": 25}]
)
def test_a_user_turns_as_one_body(keys):
    s = with_detectors(positions=[[1, 1, 1], [1.1, 1, 1], [1, 1.2, 1.1]], **keys)
    s = s.replace(detectors_per_user=len(s.gains))

    def vectors(scenario):
        beams = detector_beams(scenario.room.detectors)
        return np.vstack([beams.axes, beams.positions - beams.positions[0]])

    before, after = vectors(s), vectors(scenarios(s, 1, turns=PHONES)[0])
    np.testing.assert_allclose(after @ after.T, before @ before.T, atol=1e-12)
    assert np.abs(after - before).max() > 0.1


def test_each_placement_draws_its_own_samples():
    s = TILTS.replace(samples={"count": 5, "gain_error": 0.1})
    first, second, again = (
        one.sample_gains.sum((1, 2)) / one.gains.sum() for one in scenarios(s, 2) + scenarios(s, 1)
    )
    assert (first == again).all()
    assert len({one.samples.seed for one in scenarios(s, 3)} | {0}) == 4
    assert (first != second).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"placements": 2}, "cannot go with placements"),
        ({"vary": {"gains": [TILTS.gains]}}, "cannot go with a varied gains"),
        ({"vary": {"room.leds.semi_angle": [50]}}, r"a varied room\.leds\.semi_angle"),
        ({"orientations": PHONES}, "they need placements"),
        ({"placements": 2, "orientations": {"count": 2}}, "unknown orientations key 'count'"),
    ],
)
def test_wrong_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        jtod.sweep(TILTS.replace(samples=TILTS.sample_gains), **options)


def test_resuming_notices_other_samples_and_orientations(tmp_path):
    def run(samples, name, **options):
        s = TILTS.replace(samples=samples)
        return jtod.sweep(s, None, "zf", out=tmp_path / name, ser=False, workers=1, **options)

    stack = TILTS.sample_gains[:4].copy()
    assert run(stack, "a.csv").equals(run(stack, "a.csv"))
    stack[2, 1, 1] += 1e-15
    with pytest.raises(InputError, match=r"different settings \(scenario\)"):
        run(stack, "a.csv")
    run(TILTS.samples, "b.csv", placements=1, orientations=PHONES)
    with pytest.raises(InputError, match=r"different settings \(orientations, scenario\)"):
        run(TILTS.samples.replace(seed=1), "b.csv", placements=1, orientations={"tilt": 30})


def test_the_flag_gives_the_same_table(capsys):
    flags = "--placements 1 --orientations tilt=30 tilt_spread=3 --methods zf --workers 1"
    assert main(["sweep", "two-users", *flags.split()]) == 0
    table = jtod.sweep(
        jtod.load("two-users"), None, "zf", placements=1, orientations=PHONES, workers=1
    )
    assert f"{table.rate[0]:.6g}" in capsys.readouterr().out


def test_on_an_uplink_the_leds_turn():
    leds = {"positions": [[1, 1, 1], [3, 3, 1]], "directions": [0, 0, 1], "semi_angle": 60}
    above = {"positions": TILTS.room.leds.positions, "tilt": 180, "area": 1e-4}
    s = AT_REST.replace(link="uplink", room=TILTS.room.replace(leds=leds, detectors=above))
    [turned] = scenarios(s, 1, turns={"tilt": 30})
    np.testing.assert_allclose(orientations(turned.room.leds)[0], 30)
    assert turned.room.detectors == s.room.detectors
