"""Nested keys, placements, schemes and metrics, each against designs made one by one."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import jtod
from jtod import InputError
from jtod.studies.sweeps import rows


@pytest.fixture(scope="module")
def office():
    office = jtod.load("office")
    return office.replace(room=office.room.replace(reflections=0), led_peak=None)


def run(*arguments, **options):
    return jtod.sweep(*arguments, workers=1, progress=False, **options)


def test_each_row_is_the_design_for_its_draw_and_its_scheme(office):
    vary = {"room.leds.semi_angle": [30, 60], "users": [2, 3]}
    schemes = {"zf": {}, "dim": {"method": "zf", "lighting.dimming": 0.5}}
    table = run(
        office, vary, schemes, placements=2, seed=5, metrics={"top": lambda d: d.swing.max()}
    )
    assert list(table.columns[:4]) == [*vary, "placement", "method"]
    assert len(table.drop_duplicates(list(table.columns[:4]))) == 16
    for _, row in table.iterrows():
        at = jtod.rooms.random_users([5, 5, 3], row.users, seed=5 * 2**32 + row.placement)
        leds = office.room.leds.replace(semi_angle=row["room.leds.semi_angle"])
        room = office.room.replace(leds=leds, detectors=office.room.detectors.replace(positions=at))
        d = jtod.solve(office.replace(room=room, dimming=0.5 if row.method == "dim" else 1), "zf")
        expected = [d.rate, d.stream_rate.min(), d.swing.max()]
        np.testing.assert_allclose([row.rate, row.min_rate, row.top], expected)


def test_no_user_is_placed_inside_the_furniture(office):
    cupboard = {"positions": [[1.5, 2.5]], "size": [3, 5, 2]}
    schemes = {"zf": {}, "cupboard": {"method": "zf", "room.furniture": cupboard}}
    first = {"x": lambda d: d.scenario.room.detectors.positions[0, 0]}
    x = run(office, None, schemes, placements=12, metrics=first).x.to_numpy()
    empty, furnished = x[::2], x[1::2]
    assert empty.min() < 3 <= furnished.min()
    np.testing.assert_array_equal(furnished[empty > 3], empty[empty > 3])


def test_users_are_placed_in_the_room_as_changed(office):
    small = {"room.size": [1, 1, 3], "room.leds.positions": [[0.5, 0.5, 3]], "method": "zf"}
    reach = {"x": lambda d: d.scenario.room.detectors.positions[0, 0]}
    table = run(office, None, {"zf": {}, "small": small}, placements=3, users=1, metrics=reach)
    np.testing.assert_allclose(table.x[::2], 5 * table.x[1::2])


def test_an_uplinks_users_are_its_leds(office):
    leds = {"positions": [[1, 1, 1]], "directions": [0, 0, 1], "semi_angle": 60}
    detectors = {"positions": [[1, 1, 3], [4, 4, 3]], "directions": [0, 0, -1], "area": 1e-4}
    uplink = office.replace(link="uplink", room=office.room.replace(leds=leds, detectors=detectors))
    seen = {"x": lambda d: d.scenario.room.leds.positions[1, 0]}
    table = run(uplink, methods="zf", placements=1, users=2, metrics=seen)
    assert table.x[0] == jtod.rooms.random_users([5, 5, 3], 2, seed=0)[1, 0]


def test_a_constraints_argument_is_varied_and_its_others_stay(case5):
    bounded = case5.replace(constraints={"offset_bounds": {"lower": 1}})
    read = {
        side: lambda d, k=side: d.scenario.constraints["offset_bounds"][k]
        for side in ("lower", "upper")
    }
    table = run(bounded, {"constraints.offset_bounds.upper": [6, 9]}, metrics=read, starts=1)
    assert table[["lower", "upper"]].to_numpy().tolist() == [[1, 6], [1, 9]]


def test_a_schemes_constraints_join_or_drop_the_sweeps(case5):
    schemes = {
        "more": {"constraints": {"b": lambda x: x.offset[2] <= 2}},
        "zf": {"constraints": None},
    }
    shared = {"constraints": {"a": lambda x: x.offset[0] <= 1}, "starts": 1}
    table = run(case5, {}, schemes, metrics={"b": lambda d: d.offset[[0, 2]].sum()}, **shared)
    assert table.b[0] <= 3 + 1e-6
    assert table.b[1] == pytest.approx(10)


def test_more_placements_extend_a_stored_sweep(office, tmp_path, monkeypatch):
    whole, solve, calls = run(office, None, "zf", placements=5), rows.quiet_solve, []
    monkeypatch.setattr(rows, "quiet_solve", lambda *given: calls.append(1) or solve(*given))
    for count in (3, 5, 2):
        table = run(office, None, "zf", placements=count, out=tmp_path / "t.csv")
        pd.testing.assert_frame_equal(table, whole[:count])
    assert len(calls) == 5


def study(limit=4, weight=1, floor=3, dimming=1):
    least = cp.Parameter(value=floor)

    def served(rates):
        return [rate > least.value for rate in rates]

    joint = {
        "penalty": lambda x: weight * x.offset[0],
        "constraints": {"c": lambda x: x.offset[1] <= limit},
    }
    return {
        "methods": {"joint": {**joint, "starts": 1}, "zf": {"dimming": dimming}},
        "metrics": {"served": lambda d: sum(served(d.stream_rate))},
        "placements": 1,
    }


def test_changed_schemes_metrics_and_draws_are_noticed(office, tmp_path):
    first = run(office, **study(), out=tmp_path / "t.csv")
    pd.testing.assert_frame_equal(run(office, **study(), out=tmp_path / "t.csv"), first)
    for key, call in [
        ("schemes", study(limit=5)),
        ("schemes", study(weight=2)),
        ("schemes", study(dimming=0.5)),
        ("metrics", study(floor=4)),
        ("users", study() | {"users": 2}),
        ("placements", study() | {"seed": 1}),
    ]:
        with pytest.raises(InputError, match=f"different settings .*{key}"):
            run(office, **call, out=tmp_path / "t.csv")


def test_a_metric_that_fails_costs_only_its_cell(case5):
    metrics = {"many": lambda d: d.offset, "typo": lambda d: d.rat, "good": lambda d: d.mse > 0}
    row = run(case5, {}, "zf", metrics=metrics).loc[0]
    assert (row.status, row.good, np.isnan([row.many, row.typo]).all()) == ("closed_form", 1, True)
    assert "'many': it must give one real number" in row.error
    assert "'typo': AttributeError" in row.error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"vary": {"room.leds.semiangle": [1]}}, "did you mean 'semi_angle'"),
        ({"vary": {"constraints.min_rat": [1]}}, "did you mean 'min_rate'"),
        ({"vary": {"dimming.low": [1]}}, "dimming is not a table"),
        ({"vary": {"dimming": [1], "lighting.dimming": [1]}}, "varied twice"),
        ({"vary": {"dimming": [1]}, "methods": {"a": {"dimming": 0.5}}}, "cannot set it"),
        ({"vary": {"gains": [[[1]]]}, "placements": 2}, "gains cannot be given"),
        ({"methods": {"a": {"strats": 1}}}, "did you mean 'starts'"),
        ({"methods": {"joint": {}, "ZF": {}}}, "are the same"),
        ({"users": 2}, "needs placements"),
        ({"placements": 0}, "placements must be at least 1"),
        ({"placements": 10**10}, "number of points"),
        ({"metrics": {"mse": len}}, "column 'mse' already"),
        ({"scenario": jtod.load("case5"), "placements": 2}, "with a room"),
    ],
)
def test_a_bad_study_is_refused_before_any_point(office, call, message):
    with pytest.raises(InputError, match=message):
        run(**{"scenario": office, **call})
