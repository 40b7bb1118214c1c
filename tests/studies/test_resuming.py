"""A resumed sweep keeps a row only if the request for it is exactly the same."""

import functools
import json
import os
import subprocess
import sys
import threading

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import jtod

S = jtod.Scenario(gains=[[1, 0.5], [0.2, 0.4]], thermal_variance=0.05, total_power=10)


@pytest.fixture
def run(tmp_path):
    def sweep(scenario=S, **options):
        return jtod.sweep(scenario, out=tmp_path / "t.csv", workers=1, starts=1, **options)

    return sweep


def stored_points(folder):
    lines = map(json.loads, (folder / "t.csv.journal").read_text().splitlines())
    return [line["point"] for line in lines if "point" in line]


@pytest.mark.parametrize("ser", [True, False])
def test_rows_with_and_without_error_rates_are_not_mixed(run, tmp_path, ser):
    table = run(ser=ser)
    assert ("ser" in table) == ser
    with pytest.raises(jtod.InputError, match=r"different settings \(ser\)"):
        run(ser=not ser)
    pd.testing.assert_frame_equal(run(ser=ser), table)
    assert stored_points(tmp_path) == [0]


def limit_at_a_later_point(k):
    rule = {"c": lambda x: x.offset[0] <= {1: 4, 0.5: k}[x.scenario.dimming]}
    return {"vary": {"dimming": [1, 0.5]}, "constraints": rule}


def limit_at_a_level_of_the_search(k):
    rule = {"c": lambda x: x.offset[0] <= (9 if x.scenario.dimming == 1 else 4 * k)}
    return {"scenario": S.replace(minimize="dimming", mse_target=4), "constraints": rule}


def gains_in_a_table(k):
    return {"vary": {"gains": {"lab": pd.DataFrame(np.eye(2) + k * 1e-9)}}}


def helper_of_a_factory(k):
    inner = [jtod.formulations.offset_step, jtod.formulations.joint_step][k - 1]
    return {"methods": [lambda *given: inner(*given)], "max_iterations": 2}


def variable_of_a_metric(k):
    own = cp.Variable(), cp.Variable()
    read = own[k - 1]
    return {
        "constraints": {"c": lambda x: [x.offset[0] == own[0], x.offset[1] == own[1]]},
        "metrics": {"m": lambda d: read.value},
        "max_iterations": 2,
    }


def variables_of_a_start(k):
    return {"start": jtod.Design(S, np.eye(2), [5, 5], variables={"t": np.array(k)})}


@pytest.mark.parametrize(
    ("call", "setting"),
    [
        (limit_at_a_later_point, "constraints"),
        (limit_at_a_level_of_the_search, "constraints"),
        (gains_in_a_table, "vary"),
        (helper_of_a_factory, "methods"),
        (variable_of_a_metric, "metrics"),
        (variables_of_a_start, "start"),
    ],
)
def test_the_same_call_resumes_and_a_changed_one_is_refused(run, tmp_path, call, setting):
    table = run(**call(1))
    assert not table.error.any()
    pd.testing.assert_frame_equal(run(**call(1)), table)
    assert stored_points(tmp_path) == list(range(len(table)))
    with pytest.raises(jtod.InputError, match=rf"different settings \({setting}\)"):
        run(**call(2))


def test_a_metric_that_cannot_be_compared_is_computed_again(run):
    def call(weight):
        lock = threading.Lock()
        return run(methods="zf", metrics={"m": lambda d: weight + lock.locked()})

    call(1)
    with pytest.warns(jtod.DesignWarning, match="metrics cannot be compared"):
        assert call(2).m[0] == 2


def test_a_formula_with_random_constants_is_computed_again(run):
    rng = np.random.default_rng(0)
    call = {"penalty": lambda x: 1e-9 * rng.uniform() * x.offset[0], "max_iterations": 2}
    run(**call)
    with pytest.warns(jtod.DesignWarning, match="penalty cannot be compared"):
        run(**call)


def test_a_point_is_tried_again_once_its_formula_no_longer_raises(run):
    limits = {1: 4}
    call = {"vary": {"dimming": [1, 0.5]}}
    call["constraints"] = {"c": lambda x: x.offset[0] <= limits[x.scenario.dimming]}
    assert list(run(**call).status) == ["converged", "failed"]
    limits[0.5] = 2
    assert list(run(**call).status) == ["converged", "converged"]


def test_a_metrics_own_cache_and_an_unrelated_global_change_nothing(run, tmp_path):
    notebook = {"__name__": "__main__"}
    source = "seen = {}; metrics = {'m': lambda d: seen.setdefault(d.mse, d.rate)}"
    for rerun in (True, False, False, True):
        if rerun:
            exec(source, notebook)
        notebook["rate"] = run(methods="zf", metrics=notebook["metrics"]).rate
    assert stored_points(tmp_path) == [0]


SCRIPT = """
import sys, warnings, cvxpy as cp, pandas as pd, jtod
from scipy.stats import norm

warnings.filterwarnings("ignore", "some designs have warnings")  # two iterations are too few
workers = int(sys.argv[1])
unrelated = [cp.Variable() for _ in range(workers)]
S = jtod.Scenario(gains=[[1, 0.5], [0.2, 0.4]], thermal_variance=0.05, total_power=10)
top, limit = cp.Variable(value=1.0), cp.Parameter(value=9.0)
baseline, weights = jtod.solve(S, "zf"), pd.DataFrame({"w": [1, 2]}, index=["a", "b"])

class Metric:
    def __call__(self, d):
        return norm.sf(d.mse / baseline.mse) + sum(weights.w[k] for k in {"a", "b"}) + top.value

table = jtod.sweep(
    S, {"dimming": [1, 0.5]}, metrics={"m": Metric()}, penalty=lambda x: 0.01 * top,
    constraints={"c": lambda x: [x.swing <= top, top <= limit]},
    starts=1, max_iterations=2, workers=workers, out="t.csv",
)
assert not table.error.any()
"""


def test_a_new_process_resumes_what_workers_began(tmp_path):
    def script(workers):
        command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, workers]
        subprocess.run(
            command, cwd=tmp_path, check=True, env=os.environ | {"PYTHONHASHSEED": workers}
        )

    script("2")
    journal = tmp_path / "t.csv.journal"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:2]))
    script("1")
    assert sorted(stored_points(tmp_path)) == [0, 1]


def test_a_baselines_formula_is_compared_on_the_scenario_that_it_solves(run, tmp_path):
    def call(margin):
        rule = {"c": lambda x: x.offset[0] <= 4 - margin * (x.scenario.samples is None)}
        scenario = S.replace(samples={"count": 5, "gain_error": 0.05})
        return run(scenario, methods={"nominal": {"samples": None}}, constraints=rule)

    pd.testing.assert_frame_equal(call(1), call(1))
    assert stored_points(tmp_path) == [0]
    with pytest.raises(jtod.InputError, match=r"different settings \(schemes\)"):
        call(2)


def test_a_function_that_wraps_a_shipped_one_is_compared_by_its_own_code(run, tmp_path):
    def call(limit):
        notebook = {"__name__": "__main__", "step": jtod.formulations.joint_step, "limit": limit}
        source = "lambda s, _, penalty: step(s, {'c': lambda x: x.offset[0] <= limit}, penalty)"
        factory = functools.wraps(notebook["step"])(eval(source, notebook))
        return run(methods=[factory], max_iterations=2)

    pd.testing.assert_frame_equal(call(4), call(4))
    assert stored_points(tmp_path) == [0]
    with pytest.raises(jtod.InputError, match=r"different settings \(wrapped functions\)"):
        call(3)


@pytest.mark.filterwarnings("error::jtod.DesignWarning")
def test_calling_a_vectorized_function_changes_nothing(run, tmp_path):
    doubled = np.vectorize(lambda a: 2 * a, otypes=[float])
    call = {"methods": "zf", "metrics": {"m": lambda d: doubled(3)}}
    assert [run(**call).m[0], run(**call).m[0], stored_points(tmp_path)] == [6, 6, [0]]


def test_a_metric_that_makes_a_part_that_cannot_be_compared_is_computed_again(run):
    state = {}
    metrics = {"m": lambda d: next(state.setdefault("sixes", (6 for _ in range(9))))}
    run(methods="zf", metrics=metrics)
    with pytest.warns(jtod.DesignWarning, match="metrics cannot be compared"):
        assert run(methods="zf", metrics=metrics).m[0] == 6


def test_a_tail_without_samples_does_not_keep_a_sweep_from_resuming(tmp_path):
    nominal = jtod.load("tilts").replace(tail=0.1).replace(samples=None)
    options = {"methods": "zf", "out": tmp_path / "t.csv", "workers": 1}
    first = jtod.sweep(nominal.replace(tail=1), **options)
    journal = (tmp_path / "t.csv.journal").read_text()
    assert jtod.sweep(nominal, **options).rate[0] == first.rate[0]
    assert (tmp_path / "t.csv.journal").read_text() == journal
