import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod import InfeasibleError, InputError
from jtod import constraints as c
from jtod.model.metrics import goals

USERS = np.array([[81.0, 20, 28, 11], [25, 67, 15, 32], [11, 12, 48, 57]])
CROWDED = [[60, 45, 28, 20], [52, 55, 25, 24], [20, 26, 36, 30]]


def downlink(gains=USERS, **keys):
    keys = {"thermal_variance": 4, "offset": 1, "snr_gap": 4.27, "link": "downlink", **keys}
    return jtod.Scenario(gains=gains, pam_order=2, **keys)


def rates(s, P, b):
    return np.log2(1 + (s.symbol_variance / truth.stream_mse(s, P, b) - 1) / s.snr_gap) / 2


@pytest.mark.parametrize("method", ["auto", "zf"])
@pytest.mark.parametrize("link", truth.LINKS)
def test_sinr_agrees_with_a_simulation(link, method, rng):
    s = truth.random_scenario(1, link, thermal_variance=0.1, snr_gap=2)
    d = jtod.solve(s, method)
    symbols = rng.choice([-3, -1, 1, 3], (300_000, 3))
    light = (symbols @ d.precoder.T + d.offset) @ s.channel.T
    heard = light + np.sqrt(0.1 * (1 + 0.7 * light)) * rng.standard_normal(light.shape)
    output = (heard - s.channel @ d.offset) @ d.equalizer.T
    wanted = symbols * (output * symbols).mean(0) / (symbols**2).mean(0)
    np.testing.assert_allclose(d.sinr, wanted.var(0) / (output - wanted).var(0), rtol=0.02)
    assert d.rate == pytest.approx(np.log2(1 + d.sinr / 2).sum() / 2)


@pytest.mark.parametrize("name", goals.GOALS)
def test_a_goals_slopes_agree_with_finite_differences(name, rng):
    goal, streams = goals.GOALS[name], goals.GoalParameters(5.0, 3.0, np.array([1.0, 2, 0.5]))
    m, h = rng.uniform(0.1, 4, 3), 1e-6

    def value_and_slope(mse):
        score, score_slope, _ = goal.score(streams, mse)
        value, log_slopes = goal.log_slopes(streams.weights, score)
        return value, log_slopes * score_slope

    slope = value_and_slope(m)[1]
    for k, step in enumerate(h * np.eye(3)):
        up, down = (np.log(value_and_slope(m + t * step)[0]) for t in (1, -1))
        assert goal.sign * np.sum(up - down) / (2 * h) == pytest.approx(slope[k], rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("link", ["p2p", "downlink"])
@pytest.mark.parametrize(
    ("goal", "value"),
    [
        ("sum_rate", lambda rate: rate @ [1, 1.5]),
        ("min_rate", lambda rate: (rate * [1, 1.5]).min()),
        ("geometric_rate", lambda rate: (rate ** [0.4, 0.6]).prod()),
    ],
)
def test_each_rate_goal_agrees_with_an_independent_optimiser(goal, value, link, method):
    s = truth.random_scenario(3, link, (2, 2), maximize=goal, weights=[1, 1.5], snr_gap=2)
    d = jtod.solve(s, method, starts=5)
    truth.check(d)
    assert d.objective == pytest.approx(value(rates(s, d.precoder, d.offset)))
    best = 1 / truth.local_minimum(s, lambda P, b: 1 / (value(rates(s, P, b).clip(0)) + 1e-12))
    assert (1 - 1e-6) * best < d.objective < 1.001 * best


@pytest.mark.parametrize("link", truth.LINKS)
@pytest.mark.parametrize("pair", [("min_rate", "max_mse"), ("sum_rate", "geometric_mse")])
def test_rate_and_mse_goals_that_are_the_same_give_the_same_design(link, pair):
    s = truth.random_scenario(2, link, led_peak=9)
    rate, mse = jtod.solve(s.replace(maximize=pair[0])), jtod.solve(s.replace(minimize=pair[1]))
    np.testing.assert_allclose(rate.precoder, mse.precoder, atol=2e-3)


def test_the_guaranteed_rate_is_reached_on_every_channel_of_the_ball(rng):
    s = truth.random_scenario(4, "downlink", (2, 3), uncertainty=0.05, maximize="sum_rate")
    d = jtod.solve(s, starts=2)
    assert d.objective == d.rate > jtod.Design(s, *start(jtod.solve(s.replace(uncertainty=0)))).rate
    for u in rng.standard_normal((100, 2, 3)):
        error = 0.05 * np.linalg.norm(s.channel, axis=1) / np.linalg.norm(u, axis=1)
        true = s.replace(gains=np.abs(s.channel + error[:, None] * u), uncertainty=0)
        assert (jtod.Design(true, *start(d)).stream_rate >= d.stream_rate).all()


def start(design):
    return design.precoder, design.offset


def test_a_sum_rate_searches_the_sets_of_users_and_names_the_dropped():
    s = downlink(CROWDED, maximize="sum_rate")
    with pytest.warns(jtod.DesignWarning, match=r"abandoned \(no. 2\).*maximize = 'min_rate'"):
        d = jtod.solve(s)
    pairs = [jtod.solve(s.replace(gains=np.delete(CROWDED, k, 0))).rate for k in range(3)]
    assert d.rate == pytest.approx(max(pairs), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_rate_floors_keep_every_user(method):
    s = downlink(CROWDED, maximize="sum_rate", constraints={"min_rate": 1.2})
    d = jtod.solve(s, method, starts=4)
    assert d.stream_rate.min() >= 1.2
    assert d.rate == pytest.approx(4.6554643, rel=1e-5)
    rule = {"min_rate": None, "sinr": c.min_sinr(4.27 * (4**1.2 - 1))}
    assert jtod.solve(s, method, starts=4, constraints=rule).rate == pytest.approx(d.rate, rel=1e-5)
    lower = jtod.solve(s.replace(constraints={"min_rate": 1.19}), method, start=d)
    assert d.prices["min_rate"].sum() == pytest.approx((lower.rate - d.rate) / 0.01, rel=0.05)


def test_floors_that_no_design_meets_state_the_nearest():
    best = jtod.solve(downlink(CROWDED, maximize="min_rate")).objective
    with pytest.raises(InfeasibleError, match=r"'min_rate'.*nearest.*the rates") as error:
        jtod.solve(downlink(CROWDED, constraints={"min_rate": 1.01 * best}), starts=2)
    assert float(str(error.value).split("misses it by ")[1].split(",")[0]) < 0.05 * best


@pytest.mark.parametrize("link", ["p2p", "downlink"])
@pytest.mark.parametrize("gain", [1, 1e-8])
def test_the_best_zero_forcing_is_the_convex_problems_optimum(link, gain):
    s = downlink(USERS * gain, link=link, thermal_variance=4 * gain**2, maximize="min_rate")
    d = jtod.solve(s.replace(constraints={"zero_forcing": True}))
    P, t = cp.Variable((4, 3)), cp.Variable()
    cp.Problem(cp.Maximize(t), [t * np.eye(3) == USERS @ P, cp.norm(P, 1, axis=1) <= 1]).solve()
    assert d.sinr.min() == pytest.approx(t.value**2 / 4, rel=1e-5)
    assert np.abs((USERS @ d.precoder)[~np.eye(3, dtype=bool)]).max() < 1e-9
    assert d.objective > jtod.solve(s, "zf").objective


def test_an_uplink_has_no_zero_forcing_precoder():
    with pytest.raises(InputError, match="method 'zf' does that at the receiver"):
        jtod.solve(downlink(link="uplink", constraints={"zero_forcing": True}))


def test_a_baseline_must_meet_the_scenarios_constraints():
    d = jtod.solve(downlink(constraints={"zero_forcing": True, "min_rate": 0.1}), "zf")
    assert list(d.slacks) == ["nonnegative", "offset", "zero_forcing", "min_rate"]
    with pytest.raises(InfeasibleError, match="misses 'min_rate'"):
        jtod.solve(downlink(constraints={"min_rate": 9}), "zf")


@pytest.mark.parametrize("method", ["auto", "alternating", "zf"])
def test_one_led_swings_over_its_linear_range(method):
    s = jtod.Scenario(gains=[[2]], thermal_variance=1, offset=5, led_floor=2, led_peak=9)
    assert jtod.solve(s, method).sinr[0] == pytest.approx(5 * (2 * 3 / 3) ** 2, rel=1e-6)
    assert jtod.solve(s.replace(led_peak=6.5), method).swing[0] == pytest.approx(1.5, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("goal", [{"minimize": "max_mse"}, {"maximize": "geometric_rate"}])
@pytest.mark.parametrize("cause", ["zero", "tiny", "mask", "uplink"])
def test_a_blocked_user_does_not_spoil_the_others(cause, goal, method):
    gains = USERS * [[1], [{"tiny": 1e-9, "mask": 1}.get(cause, 0)], [1]]
    turn, keys = (np.transpose, {"link": "uplink"}) if cause == "uplink" else (np.array, {})
    mask = {"mask": c.stream_mask(np.tile([1, 0, 1], (4, 1)))} if cause == "mask" else None
    d = jtod.solve(downlink(turn(gains), **goal, **keys), method, constraints=mask, starts=2)
    alone = jtod.solve(downlink(turn(USERS[::2]), **goal, **keys))
    assert d.stream_mse[::2].max() == pytest.approx(alone.stream_mse.max(), rel=1e-3)
    assert d.dead_streams == [1]
    assert not any("set m" in warning for warning in d.warnings)


def test_proportional_fairness_serves_a_very_weak_user():
    gains = [[1, 0.3, 0], [0.2, 1, 0.1], [1e-5, 0, 2e-5]]
    d = jtod.solve(jtod.load("downlink").replace(gains=gains, maximize="geometric_rate"))
    assert d.objective == pytest.approx(jtod.certify(d).bound, rel=2e-3)


@pytest.mark.parametrize("link", truth.LINKS)
def test_an_objective_that_restates_a_goal_gives_its_design(link):
    s = truth.random_scenario(3, link, (2, 2), snr_gap=2)
    for goal, objective in [
        ({"maximize": "min_rate"}, lambda x: cp.Maximize(cp.min(x.stream_rate))),
        ({"maximize": "sum_rate"}, lambda x: cp.Maximize(cp.sum(cp.log1p(x.sinr / 2)) / np.log(4))),
        ({"minimize": "sum_mse"}, lambda x: cp.Minimize(cp.sum(x.stream_mse))),
    ]:
        own = jtod.solve(s, objective=objective, starts=2)
        assert own.objective == pytest.approx(jtod.solve(s.replace(**goal)).objective, rel=1e-5)
        assert own.maximizes == ("maximize" in goal)


@pytest.mark.parametrize("variance", [1e-2, 1e-8])
def test_the_least_light_for_a_rate_has_a_closed_form(variance):
    s = jtod.Scenario(gains=[[1]], thermal_variance=variance, total_power=30, pam_order=2)
    rules = {"power": None, "rate": c.min_rate(3)}
    d = jtod.solve(s, objective=lambda x: cp.Minimize(cp.sum(x.offset)), constraints=rules)
    assert (d.status, d.objective) == ("converged", pytest.approx(np.sqrt(63 * variance), rel=1e-4))
    assert not d.warnings


def test_the_noise_variance_can_be_limited():
    s = truth.random_scenario(3, shape=(2, 2))
    d = jtod.solve(s, constraints={"c": lambda x: x.noise_variance[0] <= 0.08})
    assert 0.02 * (1 + 0.7 * s.channel[0] @ d.offset) == pytest.approx(0.08)


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_zero_forcing_with_few_streams_listens_with_every_detector(streams):
    s = truth.random_scenario(0, shape=(5, 3), streams=streams)
    d = jtod.solve(s, "zf")
    np.testing.assert_allclose(d.equalizer @ s.channel @ d.precoder, np.eye(streams), atol=1e-12)
    A, noise = s.channel @ d.precoder, 0.02 * (1 + 0.7 * s.channel @ d.offset)
    assert d.mse == pytest.approx(np.trace(np.linalg.inv(A.T / noise @ A)))


def test_negative_light_is_warned_of():
    with pytest.warns(jtod.DesignWarning, match=r"emitters below zero \(no. 1, 2, 3, 4\)"):
        jtod.solve(downlink(), constraints={"nonnegative": lambda x: x.swing <= 2 * x.offset})
