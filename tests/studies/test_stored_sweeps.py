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


def terms(first=4, weight=1e-3, **more):
    return {
        "constraints": {"peak": c.peak(12), "first": lambda x: x.offset[0] <= first, **more},
        "penalty": lambda x: weight * cp.sum_squares(x.offset),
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
    table = resume(*call, symbols=1000, seed=3, **terms(**shipped))
    assert table.objective[1] == pytest.approx(0.448616, rel=1e-3)
    with pytest.raises(jtod.InputError, match=r"different settings \(constraints\)"):
        resume(*call, symbols=1000, seed=3, **terms(first=5, **shipped))


def test_a_penalty_that_is_one_atom(resume, case5):
    call = "sweep-1-penalty", case5, {"thermal_variance": [0.1, 0.01]}
    assert list(resume(*call, penalty=lambda x: cp.norm1(0.01 * x.precoder)).error) == ["", ""]
    with pytest.raises(jtod.InputError, match=r"different settings \(penalty\)"):
        resume(*call, penalty=lambda x: cp.norm1(0.02 * x.precoder))


def test_a_room_with_a_floor_on_its_illuminance(resume):
    call = "sweep-1-room", jtod.load("office"), {"total_power": [30, 45]}
    with pytest.warns(jtod.DesignWarning, match="earlier model of the room's light"):
        table = resume(*call, **terms(lux=c.min_illuminance(100)))
    assert table.objective[1] == pytest.approx(0.241811, rel=0.01)
    with pytest.raises(jtod.InputError, match=r"different settings \(penalty\)"):
        resume(*call, **terms(weight=1, lux=c.min_illuminance(100)))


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
    table = study(tmp_path / "sweep-2.csv")
    assert (len(old), list(table.status)) == (3, ["converged"] * 4)
    for entry in old:
        assert table.loc[entry["point"]].to_dict().items() >= entry["row"].items()
