"""Design functions, the outage and the warnings in a sweep's table, plots and journal."""

import json
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jtod
from jtod.cli import main

LINK = jtod.Scenario(
    gains=[[0.4], [1]],
    link="downlink",
    access="noma",
    pam_order=2,
    thermal_variance=0.001,
    offset=1,
    maximize="min_rate",
)


def run(scenario, vary, schemes, **options):
    return jtod.sweep(scenario, vary, schemes, **{"workers": 1, "ser": False} | options)


def row_of(function, scenario=LINK, **options):
    return run(scenario, {}, {"own": {"design": function}}, **options).iloc[0]


def fixed(scenario):
    return jtod.Design(scenario, [[0.8, 0.2]], [1])


def bits(sinr):
    return np.log2(1 + sinr) / 2


RATES = np.array([bits(0.32**2 / (0.08**2 + 0.001)), bits(0.04 / 0.001)])  # of `fixed` on LINK


def test_a_function_chooses_the_access_but_not_the_goal():
    row = row_of(
        lambda s: fixed(s.replace(access="noma", maximize="sum_rate")),
        LINK.replace(access="linear"),
    )
    assert (row.status, row.warnings) == ("given", "")
    assert [row.rate, row.objective] == pytest.approx([RATES.sum(), RATES.min()])


def test_a_function_keeps_its_shares_of_the_common_rate():
    def design(scenario):
        greedy = scenario.replace(maximize="sum_rate", weights=[2, 1])
        return jtod.Design(greedy, [[0, 0, 1]], [1])  # all of the common rate goes to user 1

    row = row_of(design, LINK.replace(access="rate-splitting"))
    assert [row.rate, row.min_rate] == pytest.approx([bits(0.16 / 0.001), 0])


@pytest.mark.parametrize("change", [{"thermal_variance": 1e-9}, {"gains": [[4], [10]]}])
def test_a_design_for_another_link_is_scored_on_the_points_own(change):
    row = row_of(lambda s: fixed(s.replace(**change)))
    assert [row.rate, row.mse] == pytest.approx([RATES.sum(), (4.0**-RATES).sum()])
    assert f"it changed {next(iter(change))}" in row.warnings


@pytest.mark.parametrize(
    ("keys", "constraints", "name"),
    [
        ({"led_peak": 1.9}, None, "peak"),
        ({"offset": 2}, None, "offset"),
        ({"constraints": {"min_rate": 2.5}}, None, "min_rate"),
        ({}, {"mine": lambda x: x.swing <= 0.9}, "mine"),
        ({}, {"domain": lambda x: cp.inv_pos(x.precoder[0, 1] - 0.5) <= 1}, "domain"),
        ({"total_power": 2, "minimize": "dimming", "mse_target": 0.01}, None, "mse_target"),
    ],
)
def test_every_constraint_in_force_is_checked(keys, constraints, name):
    row = row_of(lambda _: fixed(LINK), LINK.replace(**keys), constraints=constraints)
    assert row.status == "infeasible"
    assert f"violates {name!r}" in row.warnings
    assert row.rate == pytest.approx(RATES.sum())


def test_removed_constraints_and_a_penalty_apply():
    options = {"constraints": {"peak": None}, "penalty": lambda x: cp.sum(x.offset)}
    row = row_of(fixed, LINK.replace(led_peak=1.9), **options)
    assert (row.status, row.objective) == ("given", pytest.approx(RATES.min() - 1))


@pytest.mark.parametrize("name", ["office", "robust", "dimming", "rgba"])
def test_solve_as_a_function_gives_the_row_of_solve(name):
    schemes = {"own": {"design": lambda s: jtod.solve(s, starts=1)}, "auto": "auto"}
    own, auto = run(jtod.load(name), {}, schemes, starts=1).drop(columns="method").to_numpy()
    assert list(own) == pytest.approx(list(auto))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda s: None, "must return a jtod.Design, not NoneType"),
        (lambda s: 1 / 0, "ZeroDivisionError"),
        (lambda s: jtod.solve(jtod.load("downlink"), "zf"), "does not fit the scenario"),
    ],
)
def test_a_faulty_function_is_a_failed_row(function, reason):
    row = row_of(function)
    assert (row.status, row.warnings) == ("failed", "")
    assert reason in row.error


def test_what_cannot_apply_to_a_function_is_refused():
    for key, value in {"starts": 2, "method": "zf"}.items():
        with pytest.raises(jtod.InputError, match=f"takes no {key}"):
            run(LINK, {}, {"own": {"design": fixed, key: value}})
    with pytest.raises(jtod.InputError, match="starts has no effect"):
        row_of(fixed, starts=2)
    with pytest.raises(jtod.InputError, match="must be a function"):
        row_of(fixed(LINK))


def test_resuming_compares_the_function_and_the_outage_rate(tmp_path):
    options = {"out": tmp_path / "t.csv", "outage_rate": 2.5}
    scenario = LINK.replace(led_peak=1.9)
    first = row_of(fixed, scenario, **options)
    assert first.outage == np.mean(RATES < 2.5) == 0.5
    with pytest.warns(jtod.DesignWarning, match="'own': infeasible in 1 of 1"):
        assert row_of(fixed, scenario, **options).equals(first)
    with pytest.raises(jtod.InputError, match=r"\(schemes\)"):
        row_of(lambda s: jtod.Design(s, [[0.7, 0.2]], [1]), scenario, **options)
    with pytest.raises(jtod.InputError, match=r"\(outage_rate\)"):
        row_of(fixed, scenario, **options | {"outage_rate": 2})


def test_no_plot_shows_an_infeasible_design(tmp_path):
    vary = {"led_peak": [1.9, 2, 3]}
    run(LINK, vary, {"own": {"design": fixed}}, out=tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv")
    ax = jtod.plots.sweep(table, ax=Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx([np.nan, *[RATES.min()] * 2], nan_ok=True)
    assert "1 of 3 points infeasible" in ax.get_title("right")
    ax = jtod.plots.distribution(table, ax=Figure().subplots(), over="led_peak")
    assert ax.lines[0].get_label() == "own (1 of 3 infeasible)"
    ax = jtod.plots.outage(table, "method", ax=Figure().subplots(), below=1, over="led_peak")
    assert ax.lines[0].get_ydata() == pytest.approx([1 / 3])


def test_an_infeasible_design_has_a_bound_but_no_gap():
    scenario = LINK.replace(gains=[[1]], access="linear")
    schemes = {
        "half": {"design": lambda s: jtod.Design(s, [[0.5]], [1])},
        "double": {"design": lambda s: jtod.Design(s, [[2]], [1])},
    }
    table = run(scenario, {}, schemes, certify=True)
    assert list(table.bound) == pytest.approx([bits(1000)] * 2, rel=2e-3)
    assert list(table.gap.isna()) == [False, True]
    ax = jtod.plots.sweep(table, ax=Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx([bits(250), np.nan], nan_ok=True)


def test_every_scheme_has_its_outage_on_the_given_samples():
    gains = np.array([1, 0.5, 0.01, 0.9])
    scenario = LINK.replace(gains=[[1]], access="linear", samples=gains[:, None, None])
    own = {"design": lambda s: jtod.Design(s, [[1]], [1]), "samples": None}
    schemes = {"sampled": "auto", "nominal": {"samples": None}, "own": own}
    table = run(scenario, {}, schemes, outage_rate=4.5)
    assert list(table.outage) == [np.mean(bits(gains**2 / 0.001) < 4.5)] * 3 == [0.5] * 3


def test_the_interval_of_the_outage_is_over_placements(tmp_path):
    scenario = jtod.load("tilts").replace(samples={"count": 5, "tilt_spread": 15})
    schemes = {"nominal": {"method": "zf", "samples": None}}
    metrics = {"share": lambda d: np.mean(d.fresh.sample_rates < 0.3)}
    out = tmp_path / "t.csv"
    table = run(scenario, {}, schemes, placements=6, outage_rate=0.3, metrics=metrics, out=out)
    assert list(table.outage) == list(table.share)
    ax = jtod.plots.sweep(pd.read_csv(out), ax=Figure().subplots())
    ends = stats.t.interval(0.95, 5, table.share.mean(), stats.sem(table.share))
    assert ax.collections[0].get_segments()[0][:, 1] == pytest.approx(np.clip(ends, 0, 1))
    assert ax.get_ylabel().endswith("user-sample pairs\nwith a rate below 0.3 bit/symbol")


def test_warnings_are_kept_and_summed_up_once():
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = run(LINK, {"maximize": ["sum_rate", "min_rate"]}, "auto")
    assert list(table.warnings) == [*jtod.solve(LINK.replace(maximize="sum_rate")).warnings, ""]
    (summary,) = caught
    assert str(summary.message).endswith("'auto': abandoned users in 1 of 2")


def test_metrics_keep_their_names_and_stored_rows_have_unknown_warnings(tmp_path):
    options = {"metrics": {"warnings": lambda d: 7, "outage": lambda d: 8}}
    options |= {"out": tmp_path / "t.csv"}
    row = row_of(fixed, **options)
    assert (row.warnings, row.outage, row.design_warnings) == (7, 8, "")
    journal = tmp_path / "t.csv.journal"
    head, line = map(json.loads, journal.read_text().splitlines())
    del line["row"]["design.warnings"]
    journal.write_text(f"{json.dumps(head)}\n{json.dumps(line)}\n")
    with pytest.warns(jtod.DesignWarning, match="not recorded in 1 of 1"):
        row = row_of(fixed, **options)
    assert row.warnings == 7
    assert row.design_warnings.startswith("unknown")


def test_the_printed_means_leave_out_an_infeasible_design(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = "import jtod\ndef loud(s): return jtod.Design(s, [[9, 0, 0]] * 4, [5] * 4)\n"
    Path("rule.py").write_text(source)
    flags = "--methods zf --scheme loud design=rule.py:loud --outage-rate 1 --no-ser --workers 1"
    assert main(f"sweep tilts --set samples=none --placements 2 {flags}".split()) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[-1].split() == ["loud", "0", "2", "1"]  # failed, infeasible, the rate
    assert "infeasible in 2 of 2" in err
