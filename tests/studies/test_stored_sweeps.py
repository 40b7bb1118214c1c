"""Unfinished sweeps that a release wrote keep their rows, and resume."""

import json
import shutil
from pathlib import Path

import cvxpy as cp
import pytest

import jtod
from jtod import constraints as c

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def resume(tmp_path):
    def run(name, *arguments, **options):
        journal = shutil.copy(STORED / f"{name}.csv.journal", tmp_path)
        old = [json.loads(line) for line in Path(journal).read_text().splitlines()[1:]]
        table = jtod.sweep(*arguments, out=tmp_path / f"{name}.csv", workers=1, starts=1, **options)
        assert 0 < len(old) < len(table)
        for entry in old:
            assert table.loc[entry["point"]].dropna().to_dict().items() >= entry["row"].items()
        known = table[["rate", "min_rate"]].notna().all(axis=1)
        assert not known[: len(old)].any()
        assert known.iloc[-1]
        return table

    return run


def unchecked(names):
    return pytest.warns(jtod.DesignWarning, match=f"its {names} cannot be checked")


def terms(**more):
    return {
        "constraints": {"peak": c.peak(12), "first": lambda x: x.offset[0] <= 4, **more},
        "penalty": lambda x: 1e-3 * cp.sum_squares(x.offset),
    }


def test_shipped_constraints_a_lambda_and_a_penalty(resume, case5):
    shipped = {
        "bounds": c.offset_bounds(1, 8),
        "power": c.power_ceiling(),
        "budget": c.electrical_power(400),
        "mse": c.mse_ceiling(4),
        "color": c.color_tolerance(0.05),
        "nonnegative": c.nonnegative(),
    }
    call = "sweep-1-terms", case5, {"thermal_variance": [0.1, 0.01]}
    with unchecked("constraints and penalty"):
        table = resume(*call, symbols=1000, seed=3, **terms(**shipped))
    assert table.objective[1] == pytest.approx(0.448616, rel=1e-3)
    with pytest.raises(jtod.InputError, match=r"different settings \(seed\)"):
        resume(*call, symbols=1000, seed=4, **terms(**shipped))


def test_a_penalty_that_is_one_atom(resume, case5):
    call = "sweep-1-penalty", case5, {"thermal_variance": [0.1, 0.01]}
    with unchecked("penalty"):
        table = resume(*call, penalty=lambda x: cp.norm1(0.01 * x.precoder))
    assert list(table.error) == ["", ""]
    with pytest.raises(jtod.InputError, match=r"different settings \(penalty\)"):
        resume(*call)


def test_a_room_with_a_floor_on_its_illuminance(resume):
    call = "sweep-1-room", jtod.load("office"), {"total_power": [30, 45]}
    old_light = pytest.warns(jtod.DesignWarning, match="earlier model of the room's light")
    with old_light, unchecked("constraints and penalty"):
        table = resume(*call, **terms(lux=c.min_illuminance(100)))
    assert table.objective[1] == pytest.approx(0.241811, rel=0.01)


def test_varied_rooms_and_failed_points(resume):
    office = jtod.load("office")
    rooms = {"bare": office.room.replace(reflections=0), "whole": office.room}
    table = resume("sweep-1-rooms", office, {"room": rooms, "led_peak": [4, 14]}, ["zf", "auto"])
    assert list(table.status) == ["failed", "failed", "closed_form", "converged"] * 2


def study(out):
    office = jtod.load("office").replace(offset=5, maximize="sum_rate")
    top = cp.Variable(value=5.0)
    own = {
        "objective": lambda x: cp.Maximize(cp.min(x.stream_rate) - 0.1 * top),
        "constraints": {"top": lambda x: x.swing <= top},
    }
    schemes = {"own": own, "best ZF": {"constraints.zero_forcing": True}}
    vary = {"room.leds.semi_angle": [50]}
    return jtod.sweep(office, vary, schemes, placements=2, out=out, workers=1, starts=1)


def test_format_2_with_placements_schemes_and_an_objective(tmp_path):
    journal = shutil.copy(STORED / "sweep-2.csv.journal", tmp_path)
    old = [json.loads(line) for line in Path(journal).read_text().splitlines()[1:]]
    with unchecked("schemes"):
        table = study(tmp_path / "sweep-2.csv")
    assert (len(old), list(table.status)) == (3, ["converged"] * 4)
    for entry in old:
        assert table.loc[entry["point"]].to_dict().items() >= entry["row"].items()


def formulas_of_format_3(out, weight=0.01):
    """It reads each attribute that `x` had in that release."""
    scenario = jtod.load("downlink").replace(shot_factor=1)
    top, limit = cp.Variable(nonneg=True, value=5.0), cp.Parameter(value=1e3)

    def loose(x):
        return [x.sinr + 1 >= 0, x.noise_variance <= limit, cp.norm(x.precoder, axis=0) <= limit]

    def objective(x):
        return cp.Maximize(cp.min(x.stream_rate) - weight * (top + cp.sum(x.stream_mse)))

    rules = {"top": lambda x: x.offset + x.swing <= top, "loose": loose, "rate": c.min_rate(0.1)}
    options = {"constraints": rules, "objective": objective, "starts": 1, "max_iterations": 10}
    return jtod.sweep(scenario, {"dimming": [1, 0.8, 0.6]}, out=out, workers=1, **options)


def test_format_3_keeps_its_rows(tmp_path):
    journal = Path(shutil.copy(STORED / "sweep-3.csv.journal", tmp_path))
    old = journal.read_text().splitlines()
    table = formulas_of_format_3(tmp_path / "sweep-3.csv")
    new = journal.read_text().splitlines()[len(old) :]
    assert [json.loads(line)["point"] for line in new] == [2]
    assert table.loc[1].to_dict().items() >= json.loads(old[2])["row"].items()
    assert list(table.warnings.str.startswith("unknown")) == [True, True, False]


def test_under_other_versions_a_differing_row_is_computed_again(tmp_path):
    head, *lines = map(json.loads, (STORED / "sweep-3.csv.journal").read_text().splitlines())
    head["versions"]["cvxpy"] = "1.0.0"
    text = "".join(json.dumps(line) + "\n" for line in [head, *lines])
    (tmp_path / "t.csv.journal").write_text(text)
    with pytest.warns(jtod.DesignWarning, match="objective cannot be compared"):
        table = formulas_of_format_3(tmp_path / "t.csv", weight=0.1)
    assert table.objective[0] < lines[0]["row"]["objective"]
