"""Which streams count in the total error rates, and the warning on error propagation."""

import json
import warnings

import numpy as np
import pytest
from scipy.stats import norm

import jtod
from jtod.cli import main

PAIRS = {"detectors_per_user": 2, "streams_per_user": 2}
ALIKE = [[1, 0.2], [0.9, 0.3], [0.2, 1], [0.3, 0.9]]


def downlink(gains, **keys):
    defaults = {"pam_order": 2, "thermal_variance": 1e-4, "offset": 1, "maximize": "min_rate"}
    return jtod.Scenario(link="downlink", gains=gains, **defaults | keys)


@pytest.mark.parametrize("order", [2, 4])
def test_a_spare_stream_is_left_out_of_every_total(order):
    s = downlink(np.eye(4), pam_order=order, thermal_variance=0.25, offset=order - 1, **PAIRS)
    design = jtod.Design(s, np.diag([1, 0, 1, 1]), [order - 1] * 4)
    exact = 2 * (1 - 1 / order) * norm.sf(2)
    analytic, simulated = jtod.analytic_ser(design), jtod.simulate(design, 50_000)
    assert analytic.in_use.tolist() == simulated.in_use.tolist() == [True, False, True, True]
    assert analytic.ser == pytest.approx(exact)
    assert simulated.ser == pytest.approx(exact, rel=0.06)
    assert "no. 2, left out of the total error rates" in str(design)


def test_the_streams_of_an_abandoned_user_count():
    design = jtod.Design(downlink(np.eye(4), **PAIRS), np.diag([0, 0, 1, 0]), np.ones(4))
    assert jtod.analytic_ser(design).ser == pytest.approx(2 * 0.5 / 3)


def test_a_sweep_and_the_command_line_leave_out_spare_streams(capsys):
    s = downlink(ALIKE, **PAIRS)
    table = jtod.sweep(s, {"thermal_variance": [1e-4]}, symbols=1000, workers=1)
    assert table.dead_streams[0] == 2
    assert table.ser[0] < 1e-12
    assert table.simulated_ser[0] == 0
    settings = ["--set", "access=rate-splitting", "--set", "maximize=sum_rate"]
    assert main(["ser", "two-users", *settings, "--symbols", "1000", "--json"]) == 0
    rates = json.loads(capsys.readouterr().out)
    assert rates["ser"] == pytest.approx(np.mean(rates["stream_ser"], where=rates["in_use"]))


@pytest.mark.parametrize("tail", [1, 0.1])
@pytest.mark.parametrize("blocked", [1, 10])
def test_a_blocked_stream_counts_whatever_the_tail(blocked, tail):
    design = jtod.Design(downlink(np.eye(4), **PAIRS), np.eye(4), np.ones(4))
    samples = np.repeat([np.eye(4)], 10, 0)
    samples[:blocked, 1] = 0
    rates = jtod.analytic_ser(design.on(samples, tail=tail))
    assert rates.ser == pytest.approx(blocked / 10 * 0.5 / 4)


def test_a_stream_that_is_sent_is_not_left_out_in_silence():
    design = jtod.Design(downlink(np.eye(4), **PAIRS), np.eye(4), np.ones(4))
    with pytest.warns(jtod.DesignWarning, match=r"dead on this channel \(no. 2\)"):
        jtod.analytic_ser(design.on(np.diag([1, 0, 1, 1])))


def test_the_error_rate_of_rate_splitting_does_not_depend_on_the_tail():
    s = downlink([[1], [0.6]], access="rate-splitting")
    design = jtod.Design(s, [[0.1, 0, 0.9]], [1])
    samples = np.repeat([s.gains], 10, 0)
    samples[0, 1] = 0
    # User 2 guesses its share of the common symbols on one sample, and two streams are in use.
    exact = design.common_shares[1] / design.common_shares.sum() * 0.1 * 0.5 / 2
    assert jtod.simulate(design.on(samples, tail=0.1), 50_000).ser == pytest.approx(exact, rel=0.1)
    given = [
        jtod.Design(s.replace(samples=samples, tail=t), [[0.1, 0, 0.9]], [1]) for t in (1, 0.1)
    ]
    assert jtod.simulate(given[0], 5000).errors == jtod.simulate(given[1], 5000).errors > 0


def test_solve_warns_of_a_common_stream_that_ruins_a_private_one():
    with pytest.warns(jtod.DesignWarning, match="the common stream cannot carry uncoded 2-PAM"):
        design = jtod.solve(downlink([[1, 0.1], [0.2, 0.6]], access="rate-splitting"))
    assert design.sinr[:2].min() > 1000
    assert jtod.simulate(design, 5000).stream_ser[:2].max() > 0.1


@pytest.mark.parametrize("has_samples", [False, True])
@pytest.mark.parametrize("order", [2, 3, 4, 8])
@pytest.mark.parametrize(("margin", "is_harmful"), [(1.05, False), (0.95, True)])
def test_noma_warns_exactly_where_the_levels_overlap(order, margin, is_harmful, has_samples):
    # Without noise, the first stream is decided rightly if its step exceeds the second one's peak.
    s = downlink([[0.5], [1]], access="noma", pam_order=order, thermal_variance=1e-8, offset=99)
    design = jtod.Design(s, [[margin * (order - 1), 1]], [99])
    if has_samples:
        design = design.on([s.gains, 0.7 * s.gains, 0.4 * s.gains])
    expected = f"stream 1 cannot carry uncoded {order}-PAM, yet user 2 cancels it"
    assert [text.startswith(expected) for text in design.warnings] == [True] * is_harmful
    assert (jtod.simulate(design, 2000).stream_ser[1] > 0) == is_harmful


def test_wrong_decisions_on_a_stream_without_power_do_no_harm():
    s = downlink(np.eye(2), access="rate-splitting")
    design = jtod.Design(s, [[0.9, 0, 1e-5], [0, 0.9, 1e-5]], [1, 1])
    with warnings.catch_warnings(action="error"):
        assert (design.warnings, jtod.simulate(design, 2000).ser) == ([], 0)
