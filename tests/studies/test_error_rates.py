import itertools

import numpy as np
import pytest
import truth
from scipy.stats import norm

import jtod
from jtod import InputError
from jtod.studies import analytic


def pam_error_rate(variance, shot=1, gain=1):
    """Case 1: offset 5 and step 5/3. Outer levels err on one side, inner ones on both."""
    levels = np.array([-3, -1, 1, 3])
    deviation = np.sqrt(variance * (1 + shot * gain * (5 + 5 / 3 * levels))) / (5 / 3)
    drift = (gain - 1) * levels
    return (norm.sf((1 - drift) / deviation)[:3] + norm.sf((1 + drift) / deviation)[1:]).sum() / 4


def within(interval, value):
    return interval[0] <= value <= interval[1]


@pytest.mark.parametrize("variance", [0.2, 0.05, 0.004])
def test_case1_matches_the_closed_form(variance):
    d = jtod.solve(jtod.load("case1").replace(thermal_variance=variance))
    exact = pam_error_rate(variance)
    assert jtod.analytic_ser(d).ser == pytest.approx(exact, rel=1e-4, abs=0)
    assert within(jtod.simulate(d, 100_000, confidence=0.999).ser_interval, exact)


@pytest.mark.parametrize(("method", "rate"), [("auto", 5e-5), ("zf", 4.6e-3), ("svd", 3.6e-2)])
def test_case5_rates(case5, method, rate):
    d = jtod.solve(case5, method)
    simulated, exact = jtod.simulate(d, 500_000, confidence=0.99), jtod.analytic_ser(d)
    assert exact.ser == pytest.approx(rate, rel=0.15 if method == "auto" else 0.02)
    assert within(simulated.ser_interval, exact.ser)
    assert all(map(within, simulated.stream_ser_interval, exact.stream_ser))


@pytest.mark.parametrize("link", truth.LINKS)
@pytest.mark.parametrize("order", [2, 3, 8])
def test_simulated_and_semi_analytic_rates_agree(link, order):
    d = jtod.solve(truth.random_scenario(1, link, pam_order=order, thermal_variance=4 / order**2))
    rates = jtod.simulate(d, 50_000, confidence=0.999)
    assert rates.errors > 100
    assert within(rates.ser_interval, jtod.analytic_ser(d).ser)
    assert (rates.ber is None) == (order == 3)
    np.testing.assert_allclose(rates.sinr, d.scenario.symbol_variance / d.stream_mse - 1, atol=1e-9)


def test_gray_coding_costs_one_bit_for_a_near_miss():
    d = jtod.solve(jtod.load("case1").replace(thermal_variance=0.04))
    rates = jtod.simulate(d, 20_000)
    assert rates.errors > 50
    assert rates.ber == rates.ser / 2


def test_intervals_cover_the_truth_even_when_streams_err_together():
    s = truth.random_scenario(0, gains=[[1, 0.95], [0.95, 1]], thermal_variance=0.002)
    d = jtod.Design(s, 2.5 * np.eye(2), [7.5, 7.5])
    exact = jtod.analytic_ser(d).ser
    hits = [within(jtod.simulate(d, 2000, seed=i).ser_interval, exact) for i in range(300)]
    assert 0.92 < np.mean(hits) < 0.99


def test_zero_errors_give_an_upper_bound(case5):
    rates = jtod.simulate(jtod.solve(case5.replace(thermal_variance=0)), 1000)
    assert (rates.ser, rates.errors) == (0, 0)
    assert rates.ser_interval == (0, pytest.approx(1 - 0.025**0.001))


def test_a_run_is_seeded_and_can_stop_at_an_error_count(case5):
    d = jtod.solve(case5, "svd")
    a, b, c = (jtod.simulate(d, 10**12, seed=seed, max_errors=1000) for seed in (1, 1, 2))
    assert a.errors == b.errors != c.errors
    assert 1000 <= a.errors < 2500


def test_a_true_channel_keeps_the_designers_equalizer_and_loses_its_offset():
    d = jtod.solve(jtod.load("case1").replace(thermal_variance=0.03))
    true, exact = 0.85 * np.eye(6), pam_error_rate(0.03, gain=0.85)
    assert jtod.analytic_ser(d, channel=true).ser == pytest.approx(exact, rel=1e-4)
    assert within(jtod.simulate(d, 100_000, channel=true, confidence=0.999).ser_interval, exact)
    with pytest.raises(InputError, match="channel must be"):
        jtod.simulate(d, channel=np.eye(2))


@pytest.mark.parametrize("variance", [0.05, 4e-4])
def test_sampled_vectors_give_the_full_sum_even_for_rare_errors(variance, monkeypatch):
    s = truth.random_scenario(0, "downlink", gains=0.96 * np.eye(7) + 0.04)
    d = jtod.Design(s.replace(thermal_variance=variance), np.eye(7), np.full(7, 3))
    full = jtod.analytic_ser(d)
    monkeypatch.setattr(analytic, "_MOST_VECTORS", 1)
    sampled = jtod.analytic_ser(d)
    assert (full.exact, sampled.exact) == (True, False)
    assert sampled.ser == pytest.approx(full.ser, rel=0.05, abs=0)
    assert full.ser < 1e-12 or variance > 0.01


@pytest.mark.parametrize("variance", [0.3, 1e-2, 1e-4])
@pytest.mark.parametrize(("offset", "leak"), [(4, 0.03), (2.8, 0.03), (4, -0.2)])
def test_enumeration_gives_the_plain_sum_over_all_vectors(variance, offset, leak):
    """Also where light is clipped, and where a negative gain makes the received light negative."""
    s = jtod.Scenario(gains=np.eye(3), thermal_variance=variance, shot_factor=5, total_power=1)
    H = np.eye(3) + leak * np.tri(3, k=-1)
    symbols = np.array(list(itertools.product([-3, -1, 1, 3], repeat=3)))
    light = np.maximum(symbols + offset, 0) @ H.T
    output = light - offset * H.sum(1)
    deviation = np.sqrt(variance * (1 + 5 * np.maximum(light, 0)))
    up = (symbols < 3) * norm.sf(symbols + 1, output, deviation)
    down = (symbols > -3) * norm.cdf(symbols - 1, output, deviation)
    rates = jtod.analytic_ser(jtod.Design(s, np.eye(3), np.full(3, offset)), channel=H)
    np.testing.assert_allclose(rates.stream_ser, (up + down).mean(0), rtol=1e-10)


def test_the_worst_ser_is_in_the_ball_and_above_random_channels(rng):
    d = jtod.solve(jtod.load("downlink"))
    worst, H = jtod.worst_ser(d, 0.1), d.scenario.channel
    radii = 0.1 * np.linalg.norm(H, axis=1, keepdims=True)
    assert (np.linalg.norm(worst.channel - H, axis=1, keepdims=True) <= radii * (1 + 1e-9)).all()
    for u in rng.standard_normal((200, 4, 4)):
        other = H + radii * u / np.linalg.norm(u, axis=1, keepdims=True)
        assert (jtod.analytic_ser(d, channel=other).stream_ser <= worst.stream_ser * 1.001).all()


def overdriven(users, depth, variance):
    """Zero forcing whose swing is `depth` times its offset."""
    H = np.eye(users) + 0.3 * np.random.default_rng(1).random((users, users))
    s = jtod.Scenario(gains=H, link="downlink", thermal_variance=variance, total_power=1)
    P = np.linalg.inv(H)
    return jtod.Design(s, P, 3 * abs(P).sum(1) / depth)


def test_light_is_clipped_at_zero():
    s = jtod.Scenario(gains=[[2]], thermal_variance=0.2, shot_factor=1, total_power=1)
    d = jtod.Design(s, [[1]], [2.2])
    light = np.array([0, 1.2, 3.2, 5.2])  # the lowest level asks for -0.8
    heard, deviation = light - 2.2, np.sqrt(0.2 * (1 + 2 * light)) / 2
    up, down = (
        norm.sf([-2, 0, 2], heard[:3], deviation[:3]),
        norm.cdf([-2, 0, 2], heard[1:], deviation[1:]),
    )
    exact = (up.sum() + down.sum()) / 4
    assert jtod.analytic_ser(d).ser == pytest.approx(exact)
    assert within(jtod.simulate(d, 100_000, confidence=0.999).ser_interval, exact)


@pytest.mark.parametrize(("depth", "variance"), [(2, 0.05), (1.3, 0.01), (1.2, 1e-3)])
def test_sampled_vectors_find_the_errors_that_clipping_causes(depth, variance, monkeypatch):
    d = overdriven(7, depth, variance)
    full = jtod.analytic_ser(d).ser
    assert full > 100 * jtod.analytic_ser(jtod.Design(d.scenario, d.precoder, 9 * d.offset)).ser
    monkeypatch.setattr(analytic, "_MOST_VECTORS", 1)
    assert jtod.analytic_ser(d).ser == pytest.approx(full, rel=0.1, abs=0)


def test_the_worst_ser_of_a_clipped_design_is_above_random_channels(rng):
    d = overdriven(3, 1.3, 0.02)
    worst, H = jtod.worst_ser(d, 0.05), d.scenario.channel
    radii = 0.05 * np.linalg.norm(H, axis=1, keepdims=True)
    for u in rng.standard_normal((200, 3, 3)):
        other = H + radii * u / np.linalg.norm(u, axis=1, keepdims=True)
        assert (jtod.analytic_ser(d, channel=other).stream_ser <= worst.stream_ser * 1.001).all()
