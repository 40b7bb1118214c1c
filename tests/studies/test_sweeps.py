import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtod
from jtod import InputError
from jtod.studies.sweeps import rows

NOISE = {"thermal_variance": [0.1, 0.01]}


def capped(limit):
    return {"starts": 1, "constraints": {"first": lambda x: x.offset[0] <= limit}}


def test_a_row_for_each_point_and_method(case5):
    table = jtod.sweep(case5, {**NOISE, "streams": [3, 6]}, ["auto", "zf"], workers=1, symbols=100)
    assert list(table.columns[:3]) == ["thermal_variance", "streams", "method"]
    assert len(table) == 8
    np.testing.assert_allclose(table.mse[-2:], [0.288284, 0.762801], rtol=1e-5)
    assert (table.simulated_ser_high >= table.simulated_ser).all()


def test_channels_and_rooms_can_vary():
    office = jtod.load("office").replace(led_peak=None)
    users = [jtod.rooms.random_users(office.room.size, 2, seed=seed) for seed in range(2)]
    rooms = [office.room.replace(detectors={"positions": at, "area": 1e-4}) for at in users]
    by_room = jtod.sweep(office, {"room": rooms}, workers=1)
    by_gains = jtod.sweep(office, {"gains": {"a": rooms[0].gains, "b": rooms[1].gains}}, workers=1)
    assert (list(by_room.room), list(by_gains.gains)) == ([0, 1], ["a", "b"])
    assert by_room.mse[0] == by_gains.mse[0] != by_gains.mse[1] == by_room.mse[1]


def test_a_failed_point_is_a_row_with_its_reason(case5):
    table = jtod.sweep(case5, {"led_peak": [-1, 2, None]}, workers=1)
    assert list(table.status) == ["failed", "failed", "converged"]
    assert "led_peak must be above 0" in table.error[0]
    assert "conflict" in table.error[1]


def test_workers_change_nothing_and_receive_lambdas(case5):
    one, two = (jtod.sweep(case5, NOISE, workers=n, symbols=999, **capped(4)) for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert one.mse[1] == pytest.approx(jtod.solve(case5, **capped(4)).mse)


def test_a_dask_cluster_gives_the_same_table(case5):
    from distributed import LocalCluster

    local = jtod.sweep(case5, NOISE, workers=1, **capped(4))
    where = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster:
        remote = jtod.sweep(case5, NOISE, scheduler=cluster.scheduler_address, **capped(4))
    pd.testing.assert_frame_equal(local, remote, check_exact=True)


def test_a_killed_sweep_resumes_to_the_uninterrupted_table(tmp_path):
    def command(name):
        vary = ["--vary", "thermal_variance=log:1:1e-3:16", "--symbols", "1e5", "--workers", "2"]
        return [sys.executable, "-m", "jtod", "sweep", "case5", *vary, "--out", tmp_path / name]

    def finished():
        return journal.read_text().count("\n") - 1 if journal.exists() else 0

    journal = tmp_path / "killed.csv.journal"
    with subprocess.Popen(command("killed.csv"), start_new_session=True) as process:
        while finished() < 4 and process.poll() is None:
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGKILL)
    assert 4 <= finished() < 16
    with journal.open("a") as file:
        file.write('{"point": 15, "ro')
    for name in ("killed.csv", "whole.csv"):
        subprocess.run(command(name), check=True, capture_output=True)
    assert finished() == 16
    assert (tmp_path / "killed.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_ctrl_c_leaves_a_table_of_the_finished_points(case5, tmp_path, monkeypatch):
    def interrupt_the_second(design, seed):
        if design.scenario.thermal_variance < 0.1:
            raise KeyboardInterrupt
        return jtod.analytic_ser(design)

    monkeypatch.setattr(rows, "analytic_ser", interrupt_the_second)
    with pytest.raises(KeyboardInterrupt):
        jtod.sweep(case5, NOISE, workers=1, out=tmp_path / "t.csv")
    assert list(pd.read_csv(tmp_path / "t.csv").thermal_variance) == [0.1]


def test_resuming_refuses_different_settings(case5, tmp_path):
    call = {"scenario": case5, "vary": NOISE, "out": tmp_path / "t.csv", "workers": 1, **capped(4)}
    first = jtod.sweep(**call)
    pd.testing.assert_frame_equal(jtod.sweep(**call | capped(4) | {"workers": 2}), first)
    for key, value in {
        "scenario": case5.replace(shot_factor=2),
        "vary": {"thermal_variance": [0.1, 0.02]},
        "methods": "alternating",
        "seed": 1,
        "constraints": capped(4.5)["constraints"],
    }.items():
        with pytest.raises(InputError, match=rf"different settings \({key}\)"):
            jtod.sweep(**call | {key: value})


def test_a_file_that_is_not_this_sweeps_is_left_alone(case5, tmp_path):
    (out := tmp_path / "mine.csv").write_text("1,2\n")
    with pytest.raises(InputError, match="no journal"):
        jtod.sweep(case5, NOISE, out=out)
    assert out.read_text() == "1,2\n"


def test_a_journal_of_format_1_resumes(case5, tmp_path, monkeypatch):
    stored = Path(__file__).parents[1] / "stored" / "sweep-1.csv.journal"
    (tmp_path / stored.name).write_bytes(stored.read_bytes())
    monkeypatch.setattr(rows, "quiet_solve", None)  # every point must come from the file
    with pytest.warns(jtod.DesignWarning, match="constraints cannot be checked"):
        table = jtod.sweep(case5, NOISE, out=tmp_path / stored.stem, workers=1, **capped(4))
    assert list(table.status) == ["converged"] * 2
    assert table.mse[1] == pytest.approx(jtod.solve(case5, **capped(4)).mse, rel=1e-5)


def test_the_users_text_stays_text_in_a_spreadsheet(case5, tmp_path):
    labels = ["=1+1", "+x", "@a", "-2", "007", "mar-1", "büro, 2"]
    vary = {"gains": dict.fromkeys(labels, np.eye(2))}
    table = jtod.sweep(case5, vary, "zf", out=tmp_path / "t.csv", workers=1)
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        written = [row["gains"] for row in csv.DictReader(file)]
    assert written == [f"'{label}" for label in labels[:-1]] + ["büro, 2"]
    assert list(table.gains) == labels


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"power": [1]}, {}, "scenario key 'power'"),
        ({"dimming": 0.5}, {}, "list of values"),
        (NOISE, {"methods": ["fz"]}, "unknown method"),
        (NOISE, {"strats": 1}, "did you mean 'starts'"),
        (NOISE, {"out": "missing/t.csv"}, "no folder"),
    ],
)
def test_a_bad_request_is_refused_before_any_point(case5, vary, options, message):
    with pytest.raises(InputError, match=message):
        jtod.sweep(case5, vary, **options)


def test_the_error_rates_can_be_left_out(monkeypatch, tmp_path, capsys):
    from jtod.cli import main

    scenario, vary = jtod.load("case1"), {"thermal_variance": [0.1, 0.2]}
    full = jtod.sweep(scenario, vary, "zf", workers=1)
    monkeypatch.setattr("jtod.studies.sweeps.rows.analytic_ser", None)
    table = jtod.sweep(scenario, vary, "zf", ser=False, workers=1)
    assert table.equals(full.drop(columns="ser"))
    assert "rate" in jtod.plots.sweep(table).get_ylabel()
    with pytest.raises(jtod.InputError, match="ser must be True or False"):
        jtod.sweep(scenario, vary, ser="no")

    command = "sweep case1 --vary dimming=0.5,1 --methods zf --workers 1 --no-ser --plot"
    assert main([*command.split(), str(tmp_path / "t.png")]) == 0
    assert "ser" not in capsys.readouterr().out.split()


@pytest.mark.parametrize(
    ("values", "labels", "peaks"),
    [
        ([1, 2, [2, 1]], [1, 2, "[2, 1]"], [1, 2, 2]),
        ([np.array(1), np.array(2)], [1, 2], [1, 2]),
        ([None, np.array([3, 1])], ["none", "[3, 1]"], [0, 3]),
        ([pd.Series([3, 1]), 1], ["item 0", 1], [3, 1]),
        ([[2, 1], [3, 1]], [0, 1], [2, 3]),
    ],
)
def test_a_scalar_labels_its_own_row_whatever_is_beside_it(values, labels, peaks):
    scenario = jtod.Scenario(gains=np.eye(2), thermal_variance=1, total_power=1)
    metrics = {"peak": lambda d: 0 if d.scenario.led_peak is None else np.max(d.scenario.led_peak)}
    table = jtod.sweep(scenario, {"led_peak": values}, "zf", metrics=metrics, workers=1, ser=False)
    assert (list(table.led_peak.fillna("none")), list(table.peak)) == (labels, peaks)
