"""Sweeps over who decodes what, and over the places of users with several detectors."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jtod
from jtod import InputError
from jtod.cli import main
from jtod.studies.sweeps.formulas import Formulas
from jtod.studies.sweeps.grid import Grid
from jtod.studies.sweeps.schemes import Scheme

ACCESS = ["linear", "noma", "rate-splitting"]
PAIRS = [[1, 1, 0.8], [2, 1.5, 1], [3, 3, 0.8], [4, 3.5, 1]]  # two users of one shape


@pytest.fixture(scope="module")
def two_users():
    return jtod.load("two-users")


def run(*arguments, **options):
    return jtod.sweep(*arguments, workers=1, progress=False, **options)


def with_detectors(scenario, **keys):
    room = scenario.room
    return scenario.replace(room=room.replace(detectors=room.detectors.replace(**keys)))


def scenarios(scenario, vary=None, placements=None, users=None, **changes):
    grid = Grid(scenario, vary, [Scheme("auto", "auto", {}, changes)], placements, users, 0)
    return [grid.point(number).scenario() for number in range(len(grid))]


def positions(*arguments, **options):
    return np.array([s.room.detectors.positions for s in scenarios(*arguments, **options)])


def test_rows_report_the_users_of_each_design(two_users, tmp_path):
    scenario = with_detectors(two_users, faces=3, face_tilt=30)
    schemes = {"one": {}, "two": {"users.streams_per_user": 2}, "noise": {"noise_streams": 1}}
    call = {"out": tmp_path / "t.csv", "starts": 1, "symbols": 200}
    table = run(scenario, {"users.access": ACCESS}, schemes, **call)
    assert list(table.error) == [""] * 9
    assert table.simulated_ser.between(0, 1).all()
    np.testing.assert_allclose(table.min_rate, table.objective)
    for row in table.itertuples():
        keys = {key.removeprefix("users."): value for key, value in schemes[row.method].items()}
        design = jtod.solve(scenario.replace(access=row.access, **keys), starts=1)
        np.testing.assert_allclose([row.rate, row.min_rate], [design.rate, min(design.user_rate)])
        if row.access == "linear":
            assert row.ser == pytest.approx(jtod.analytic_ser(design).ser)
    pd.testing.assert_frame_equal(run(scenario, {"access": ACCESS}, schemes, **call), table)
    with pytest.raises(InputError, match=r"different settings \(scenario\)"):
        run(with_detectors(scenario, face_tilt=31), {"access": ACCESS}, schemes, **call)


def test_the_shipped_comparison_has_its_closed_forms_where_the_users_meet(two_users, tmp_path):
    vary = f"--vary separation=0,0.4,2 --vary access={','.join(ACCESS)}"
    assert main([*f"sweep two-users {vary} --workers 1 --out".split(), f"{tmp_path}/t.csv"]) == 0
    linear, noma, splitting = pd.read_csv(tmp_path / "t.csv").min_rate.to_numpy().reshape(3, 3).T
    assert (splitting >= np.maximum(linear, noma) * (1 - 1e-6)).all()
    met = with_detectors(two_users, positions=[[2.2, 2, 0.85]] * 2)
    peak = 2 * met.channel[0].sum()
    snr = peak**2 / (met.thermal_variance * (1 + met.shot_factor * peak))
    # Linear precoding gives each user half of the swing. Rate splitting sends one stream to both.
    assert linear[0] == pytest.approx(np.log2(1 + snr / (snr + 4)) / 2, rel=1e-5)
    assert splitting[0] == pytest.approx(np.log2(1 + snr) / 4, rel=1e-5)


def test_the_default_plot_leaves_no_design_out(two_users):
    scenario = two_users.replace(minimize="sum_mse")
    table = run(scenario, {"offset": [1, 2], "access": ACCESS}, starts=1, symbols=100)
    assert table.ser.isna().tolist() == [False, True, True] * 2
    ax = jtod.plots.sweep(table, ax=Figure().subplots())
    assert ax.get_ylabel() == "simulated symbol error rate"
    ax = jtod.plots.sweep(table.drop(columns="simulated_ser"), ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), table.rate[1::3])
    with pytest.raises(InputError, match="plot simulated_ser"):
        jtod.plots.distribution(table, "ser", over="offset")


def test_a_limit_is_labelled_with_the_schemes_that_it_bounds(two_users):
    schemes = {name: {"access": name} for name in ACCESS[:2]}
    table = run(two_users, {"offset": [2]}, schemes, starts=1, certify={"gap": 0.5})
    assert table.bound.notna().tolist() == [True, False]
    assert "access = 'noma'" in table.error[1]
    legend = jtod.plots.sweep(table, ax=Figure().subplots()).get_legend()
    assert legend.get_texts()[-1].get_text() == "proved limit of linear"


def test_a_scheme_that_is_only_named_after_an_access_is_pointed_out(two_users):
    with pytest.warns(jtod.DesignWarning, match="give it the key access = 'noma'"):
        run(two_users, None, {"noma": {}}, starts=1)


def test_a_receiver_with_faces_is_placed_like_one_detector(two_users):
    (scenario,) = scenarios(with_detectors(two_users, faces=4, face_tilt=30), None, 1, 3)
    expected = jtod.rooms.random_users([5, 5, 3], 3, seed=0)
    np.testing.assert_array_equal(scenario.room.detectors.positions, expected)
    assert (scenario.user_count, len(scenario.gains)) == (3, 12)


def test_faces_written_out_are_placed_like_a_receiver_with_faces(two_users):
    short = with_detectors(two_users, faces=2, face_tilt=30)
    places = np.repeat(two_users.room.detectors.positions, 2, axis=0)
    long = with_detectors(two_users, positions=places, tilt=[30, -30] * 2)
    vary = {"users": [1, 2, 3]}
    found = scenarios(long, vary, 2, detectors_per_user=2)
    for one, other in zip(scenarios(short, vary, 2), found, strict=True):
        np.testing.assert_allclose(one.gains, other.gains)
        assert one.decodings == other.decodings


def test_the_detectors_of_a_user_keep_their_distances_and_avoid_furniture(two_users):
    pairs = with_detectors(two_users, positions=PAIRS).replace(detectors_per_user=[2, 2])
    cupboard = {"positions": [[2.5, 2.5]], "size": [0.5, 5, 2]}
    at = positions(pairs, None, 60, **{"room.furniture": cupboard})
    np.testing.assert_allclose(at[:, 1::2] - at[:, ::2], np.broadcast_to([1, 0.5, 0.2], (60, 2, 3)))
    assert (np.abs(at[..., 0] - 2.5) >= 0.25).all()
    assert at[..., :2].min() < 0.2
    assert 4.8 < at[..., :2].max() <= 5


def test_users_who_share_a_receiver_move_together(two_users):
    three = with_detectors(two_users, positions=PAIRS[:3], faces=2, face_tilt=30)
    (at,) = positions(three, None, 1, detectors_per_user=[3, 1, 2])
    np.testing.assert_allclose(at[1] - at[0], [1, 0.5, 0.2])
    np.testing.assert_allclose(at[2], jtod.rooms.random_users([5, 5, 3], 2, seed=0, height=0.8)[1])


def test_separation_moves_whole_users_about_their_centre(two_users):
    pairs = with_detectors(two_users, positions=PAIRS).replace(detectors_per_user=2)
    met, apart = positions(pairs, {"separation": [0, 2**0.5]})
    np.testing.assert_allclose(met, [[2, 2, 0.8], [3, 2.5, 1]] * 2)
    np.testing.assert_allclose(apart - met, np.outer([-1, -1, 1, 1], [0.5, 0.5, 0]))
    table = run(two_users, {"separation": [1, 4.5]}, starts=1)
    assert list(table.error) == ["", "a separation of 4.5 m puts a user outside the room"]


@pytest.mark.parametrize(
    ("detectors", "call", "message"),
    [
        ({}, {"vary": {"separation": [1]}, "placements": 2}, "separation cannot be given"),
        ({}, {"vary": {"separation": [-1]}}, "separation must be at least 0"),
        ({}, {"vary": {"separation": [1]}, "gains": [[1]]}, "gains cannot be given"),
        ({"positions": PAIRS[:1]}, {"vary": {"separation": [1]}}, "at least two users"),
        ({"positions": PAIRS[:1] * 2}, {"vary": {"separation": [1]}}, "different places"),
        ({}, {"placements": 1, "detectors_per_user": 3}, "does not add up to the 2"),
        ({"tilt": [0, 10]}, {"placements": 1, "users": 3}, "the same tilt"),
        ({"positions": PAIRS}, {"placements": 1, "users": 3}, "one height"),
        (
            {"positions": PAIRS},
            {"placements": 1, "users": 3, "detectors_per_user": [1, 3]},
            "as many detectors",
        ),
    ],
)
def test_users_who_cannot_be_moved_are_refused(two_users, detectors, call, message):
    with pytest.raises(InputError, match=message):
        scenarios(with_detectors(two_users, **detectors), **call)


def test_a_rate_floor_inside_a_formula_keeps_its_stored_fingerprint(two_users):
    def fingerprint(scenario, function):
        return Formulas({"constraints": {"a": function}}, [scenario]).fingerprints(scenario, {})

    floor = jtod.constraints.min_rate(0.1)
    stored = {"constraints": "72ffb3dd500f500f"}  # from when the floor read `x.stream_rate`
    assert fingerprint(jtod.load("downlink"), lambda x: floor(x)) == stored
    splitting = two_users.replace(access="rate-splitting")
    by_user = fingerprint(splitting, lambda x: x.user_rate[0] >= 1)
    assert by_user != fingerprint(splitting, lambda x: x.stream_rate[0] >= 1)
