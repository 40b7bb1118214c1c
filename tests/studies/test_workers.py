"""A sweep among processes that die, are killed, or number their leaves alike."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time

import cvxpy as cp
import numpy as np
import pandas as pd
import psutil
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import jtod
from jtod.studies.sweeps import rows, workers

SMALL = jtod.Scenario(gains=[[1, 0.3], [0.2, 0.8]], thermal_variance=0.01, total_power=2)
LOCAL = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
LIMIT = cp.Parameter(value=9.0)


def below_the_limit(x):
    return x.offset[0] <= LIMIT


def test_a_worker_numbers_its_leaves_past_those_it_is_sent(monkeypatch):
    theirs = [cp.Variable(), cp.Parameter()]
    packed = workers._packed(lambda: [leaf.id for leaf in [*theirs, cp.Variable(), cp.Variable()]])
    monkeypatch.setattr(ID_COUNTER, "count", theirs[0].id)  # as in another process
    assert len(set(workers._run(*packed))) == 4


def test_a_dead_worker_costs_its_point_which_a_resumed_sweep_tries_again(tmp_path, monkeypatch):
    def fatal(x):
        if x.scenario.total_power == 3 and os.environ.get("PARENT") == str(os.getppid()):
            os._exit(1)
        return []

    monkeypatch.setenv("PARENT", str(os.getpid()))
    monkeypatch.setattr(LIMIT, "_value", np.array(0.5))  # the file says 9
    rules = {"fatal": fatal, "limit": below_the_limit}
    call = {"vary": {"total_power": [2, 3, 4]}, "constraints": rules, "starts": 1}
    table = jtod.sweep(SMALL, **call, workers=2, out=tmp_path / "t.csv")
    assert list(table.status) == ["converged", "failed", "converged"]
    assert "worker died" in table.error[1]
    resumed = jtod.sweep(SMALL, **call, workers=1, out=tmp_path / "t.csv")
    pd.testing.assert_frame_equal(resumed, jtod.sweep(SMALL, **call, workers=1))


def test_every_point_starts_from_the_users_values(monkeypatch):
    own, blank, seen = cp.Variable(2, value=[1, 2]), cp.Variable(), []

    def overwriting(scenario, method, **_):
        seen.append((own.value.tolist(), blank.value))
        own.value, blank.value = own.value + scenario.total_power, 7
        return jtod.solve(scenario, "zf")

    monkeypatch.setattr(rows, "solve", overwriting)
    terms = {"constraints": {"c": lambda x: [x.offset >= own]}, "penalty": lambda x: blank**2}
    metrics = {"own": lambda d: own.value[0]}
    table = jtod.sweep(SMALL, {"total_power": [2, 3]}, metrics=metrics, workers=1, **terms)
    assert [*seen, (own.value.tolist(), blank.value)] == [([1, 2], None)] * 3
    assert list(table.own) == [3, 4]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGINT", 130), ("SIGKILL", -9)])
def test_a_signal_ends_the_workers_and_keeps_the_finished_points(tmp_path, name, status):
    grid = ["--vary", "dimming=lin:0.1:1:9999", "--methods", "zf", "--symbols", "1e5"]
    out, journal = tmp_path / "t.csv", tmp_path / "t.csv.journal"
    command = [sys.executable, "-m", "jtod", "sweep", "case5", *grid, "--workers=2", "--out", out]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 2000):
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(getattr(signal, name))
        errors = process.communicate(timeout=60)[1]  # the pipe is open while any worker lives
    assert (process.returncode, len(children) >= 2) == (status, True)
    if name != "SIGKILL":
        assert len(errors.splitlines()) <= 1
        assert len(pd.read_csv(out)) == journal.read_text().count("\n") - 1 > 0


def test_a_lost_scheduler_is_one_error_and_the_table_is_kept(tmp_path, monkeypatch, caplog):
    from distributed import LocalCluster

    def close_after_a_point():
        while not (journal.exists() and journal.read_text().count("\n") > 1):
            time.sleep(0.01)
        cluster.close()

    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 2)
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [caplog.handler])
    journal, vary = tmp_path / "t.csv.journal", {"dimming": np.linspace(0.1, 1, 100)}
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster:
        where = {"scheduler": cluster.scheduler_address, "out": tmp_path / "t.csv"}
        (closer := threading.Thread(target=close_after_a_point, daemon=True)).start()
        with pytest.raises(jtod.InputError, match="lost the Dask scheduler"):
            jtod.sweep(SMALL, vary, "zf", symbols=10**6, **where)
        assert not [r for r in caplog.records if r.name == "distributed.client" and r.exc_info]
        closer.join()
    assert set(pd.read_csv(tmp_path / "t.csv").status) == {"closed_form"}


@pytest.mark.parametrize("values", [range(10**10), range(10**30), iter(int, 1)])
def test_too_many_points_are_refused_before_they_are_listed(values):
    with pytest.raises(jtod.InputError, match="number of points"):
        jtod.sweep(SMALL, {"total_power": values})


def test_an_objective_with_the_users_own_variable_gives_one_table_on_any_workers(tmp_path):
    least = cp.Variable(value=0.5)

    def call(weight, **where):
        return jtod.sweep(
            SMALL,
            {"total_power": [2, 3, 4]},
            objective=lambda x: cp.Maximize(weight * least),
            constraints={"least": lambda x: least <= x.stream_rate},
            metrics={"least": lambda d: least.value},
            starts=1,
            **where,
        )

    one = call(2, workers=1, out=tmp_path / "t.csv")
    pd.testing.assert_frame_equal(one, call(2, workers=2), check_exact=True)
    np.testing.assert_allclose([one.least, one.objective / 2], [one.min_rate] * 2, rtol=1e-4)
    pd.testing.assert_frame_equal(one, call(2, workers=1, out=tmp_path / "t.csv"))
    with pytest.raises(jtod.InputError, match=r"different settings \(objective\)"):
        call(3, workers=1, out=tmp_path / "t.csv")
    assert least.value == 0.5
