"""Figures on fresh samples, and the studies of a design that has samples."""

import json
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr

import jtod
from jtod.cli import main
from jtod.model.samples import fresh

DOWNLINK = jtod.Scenario(
    gains=[[1, 0.4, 0.1], [0.2, 0.5, 1]],
    link="downlink",
    pam_order=2,
    thermal_variance=0.01,
    offset=1,
    maximize="sum_rate",
)
MOVING = DOWNLINK.replace(samples={"count": 30, "gain_error": 0.2})
SCALAR = jtod.Scenario(gains=[[1]], pam_order=2, thermal_variance=1, total_power=2)
SET_SAMPLES = ["--set", "samples.count=20", "--set", "samples.gain_error=0.05"]


def solve(scenario, *method):
    with warnings.catch_warnings(action="ignore", category=jtod.DesignWarning):
        return jtod.solve(scenario, *method, starts=1)


def test_fresh_figures_are_those_of_the_distribution():
    scenario = SCALAR.replace(samples={"count": 3, "gain_error": 0.2})
    design = jtod.Design(scenario, [[2]], [2])
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    rate = weights @ np.log2(1 + 4 * np.maximum(1 + 0.2 * z, 0) ** 2) / 2 / weights.sum()
    assert design.fresh.rate == pytest.approx(rate, abs=0.035)  # 3.5 standard errors
    assert not np.isin(scenario.sample_gains, design.fresh.scenario.sample_gains).any()
    assert design.fresh.fresh is None
    assert "means over 3 samples" in str(design)
    assert f"{design.fresh.rate:.6g}" in design._repr_html_()


def test_only_a_design_fitted_to_few_samples_is_warned_of():
    few = DOWNLINK.replace(samples={"count": 20, "gain_error": 0.3}, tail=0.1)
    with pytest.warns(jtod.DesignWarning, match="on fresh ones"):
        design = jtod.solve(few, starts=1)
    assert "the worst 10 % of 20 samples" in str(design)
    assert not design.on(few.samples).warnings
    assert not jtod.solve(few, "zf").warnings
    for seed in range(3):
        many = DOWNLINK.replace(samples={"count": 200, "gain_error": 0.3, "seed": seed})
        assert not solve(many).warnings


@pytest.mark.parametrize("tail", [1, 0.2])
def test_the_sampling_variance_is_that_between_seeds(tail):
    design = solve(DOWNLINK, "zf")
    recipes = [{"count": 200, "gain_error": 0.2, "seed": seed} for seed in range(100)]
    found = np.array([fresh.rates_and_variances(design.on(one, tail=tail)) for one in recipes])
    assert found[:, 0].std(0) == pytest.approx(np.sqrt(found[:, 1].mean(0)), rel=0.25)


def test_error_rates_are_means_over_the_samples():
    gains = np.array([0, 0.5, 1, 1.5])
    design = jtod.Design(SCALAR, [[2]], [2]).on(gains.reshape(-1, 1, 1), tail=0.5)
    expected = ndtr(-2 * gains).mean()
    assert jtod.analytic_ser(design).ser == pytest.approx(expected)
    for options in ({"symbols": 50_000}, {"symbols": 10**7, "max_errors": 10}):
        low, high = jtod.simulate(design, confidence=0.999, **options).ser_interval
        assert low < expected < high


def test_each_receiver_cancels_with_its_own_sample():
    design = solve(DOWNLINK.replace(access="noma", maximize="min_rate", thermal_variance=0.1))
    stack = MOVING.sample_gains[:3]
    expected = np.mean([jtod.simulate(design.on(one), 30_000).ser for one in stack])
    assert jtod.simulate(design.on(stack), 90_000).ser == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    "study",
    [
        lambda d: jtod.worst_case(d, 0.1),
        jtod.worst_ser,
        jtod.certify,
        lambda d: jtod.formulations.node_problem(d.scenario),
        lambda d: jtod.simulate(d, channel=d.scenario.channel),
        lambda d: jtod.analytic_ser(d, channel=d.scenario.channel),
        lambda d: jtod.dual_downlink(solve(d.scenario.replace(link="uplink"), "zf")),
    ],
)
def test_studies_of_one_channel_refuse_samples(study):
    with pytest.raises(jtod.InputError, match="samples"):
        study(solve(MOVING, "zf"))


def test_every_scheme_is_scored_on_the_same_fresh_samples(tmp_path):
    schemes = {"nominal": {"samples": None}, "robust": {"samples": None, "uncertainty": 0.1}}
    vary = {"samples.gain_error": [0.3], "tail": [0.5]}
    options = {"workers": 1, "starts": 1, "out": tmp_path / "t.csv"}
    table = jtod.sweep(MOVING, vary, schemes | {"sampled": "auto"}, **options)
    sampled = solve(MOVING.replace(samples={"count": 30, "gain_error": 0.3}, tail=0.5))
    designs = [solve(DOWNLINK), solve(DOWNLINK.replace(uncertainty=0.1)), sampled]
    gains = sampled.fresh.scenario.sample_gains
    assert list(table.rate) == pytest.approx([d.rate for d in designs])
    assert list(table.fresh_rate) == pytest.approx([d.on(gains, tail=0.5).rate for d in designs])
    assert table.ser[2] == pytest.approx(jtod.analytic_ser(sampled).ser)
    assert "fresh" in jtod.plots.sweep(table, ax=Figure().subplots()).get_ylabel()
    schemes["robust"]["uncertainty"] = 0.2
    with pytest.raises(jtod.InputError, match="different settings"):
        jtod.sweep(MOVING, vary, schemes | {"sampled": "auto"}, **options)


def test_fresh_columns_are_only_in_sweeps_that_draw_samples():
    def table(scenario, vary):
        return jtod.sweep(scenario, vary, "zf", workers=1, ser=False)

    assert "fresh_rate" not in table(DOWNLINK.replace(samples=MOVING.sample_gains), {})
    mixed = table(DOWNLINK, {"samples": [None, MOVING.samples]})
    assert list(mixed.fresh_rate.isna()) == [True, False]


def test_the_plot_is_each_users_empirical_distribution():
    design = solve(MOVING, "zf")
    ax = jtod.plots.sample_rates({"own": design, "fresh": design.fresh}, Figure().subplots())
    assert len(ax.lines) == 4
    rates, shares = ax.lines[1].get_data()
    assert shares[1:] == pytest.approx([(design.sample_rates[:, 1] <= r).mean() for r in rates[1:]])
    with pytest.raises(jtod.InputError, match="no samples"):
        jtod.plots.sample_rates(solve(DOWNLINK, "zf"))


def test_json_has_the_fresh_figures(capsys):
    assert main(["solve", "downlink", "--method", "zf", "--json", *SET_SAMPLES]) == 0
    design = solve(jtod.load("downlink").replace(samples={"count": 20, "gain_error": 0.05}), "zf")
    assert json.loads(capsys.readouterr().out)["fresh"]["mse"] == pytest.approx(design.fresh.mse)


def test_the_command_goes_on_without_a_robust_design(capsys):
    assert main(["samples", "uplink", "--starts", "1", *SET_SAMPLES]) == 0
    printed = capsys.readouterr()
    assert "the robust design is left out" in printed.err
    assert [line.split()[0] for line in printed.out.splitlines()[-2:]] == ["nominal", "sampled"]
    assert main(["samples", "uplink"]) == 2


def test_a_metric_has_the_same_fresh_samples_and_tail_for_every_scheme():
    scenario, seen = MOVING.replace(tail=0.2), []
    schemes = {"sampled": "auto", "zf": "zf", "nominal": {"samples": None}}
    schemes["robust"] = {"samples": None, "uncertainty": 0.1}
    metrics = {"report": lambda d: seen.append(d) or len(str(d)) + len(d.warnings)}
    table = jtod.sweep(scenario, {}, schemes, metrics=metrics, workers=1, starts=1, ser=False)
    assert not table.error.any()
    gains = solve(scenario, "zf").fresh.scenario.sample_gains
    for design, fresh_rate in zip(seen, table.fresh_rate, strict=True):
        np.testing.assert_array_equal(design.fresh.scenario.sample_gains, gains)
        worst_fifth = np.sort(design.on(gains).sample_rates, 0)[:100]
        assert design.fresh.rate == fresh_rate == pytest.approx(worst_fifth.mean(0).sum())


def test_a_scheme_with_many_decodings_has_as_many_fresh_samples_as_the_others():
    gains = np.linspace(0.1, 1, 16).reshape(8, 2)  # NOMA has 36 decodings
    scenario = DOWNLINK.replace(gains=gains, samples={"count": 2, "gain_error": 0.1})
    schemes = {"linear": {"samples": None}, "NOMA": {"access": "noma"}}
    options = {"workers": 1, "starts": 1, "max_iterations": 1, "ser": False}
    metrics = {"count": lambda d: len(d.fresh.sample_rates)}
    assert list(jtod.sweep(scenario, {}, schemes, metrics=metrics, **options)["count"]) == [500] * 2
