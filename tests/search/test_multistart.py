import itertools

import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod.fast.path import FastPath
from jtod.model.metrics.goals import GOALS
from jtod.search import routes, starts


@pytest.fixture
def explored(monkeypatch):
    """How many starts each round had."""
    rounds, real = [], FastPath.explore
    monkeypatch.setattr(FastPath, "explore", lambda *a: rounds.append(len(a[1])) or real(*a))
    return rounds


def test_the_search_stops_when_the_starts_agree_and_goes_on_when_they_do_not(explored):
    jtod.solve(jtod.load("uplink"))
    assert len(explored) == 1
    jtod.solve(truth.random_scenario(0, "downlink", (7, 3)))
    assert len(explored) > 2


@pytest.mark.parametrize("count", [1, 3, 40])
def test_a_given_number_of_starts_all_run(count, explored):
    jtod.solve(jtod.load("uplink"), starts=count)
    assert explored[0] == count
    assert count > 1 or len(explored) == 1


def test_two_users_in_one_place_do_not_depend_on_the_seed():
    twin = [0.287, 0.241, 0.345, 0.096, 0.28, 1.0]
    others = [[0.21, 0.319, 0.039, 0.01, 0.059, 0.073], [0.267, 0.052, 0.087, 0.083, 0.465, 0.107]]
    noise = {"thermal_variance": 0.0061, "shot_factor": 33}
    s = jtod.Scenario(gains=[twin, *others, twin], link="downlink", total_power=1, **noise)
    assert max(jtod.solve(s, seed=seed).mse for seed in range(6)) <= 1.001 * 15.95533


@pytest.mark.parametrize("variance", [6.5e-11, 1e-6, 1e-3])
def test_an_uplink_with_more_users_than_detectors_converges(variance):
    gains = [
        [0.113, 0.317, 0.336, 0.919, 0.165],
        [0.332, 0.282, 0.216, 0.104, 0.092],
        [0.949, 0.18, 1.0, 0.408, 0.165],
        [0.343, 0.09, 0.183, 0.256, 0.316],
    ]
    s = jtod.Scenario(gains=gains, link="uplink", thermal_variance=variance, total_power=1)
    first, second = (jtod.solve(s, seed=seed) for seed in (0, 1))
    assert (first.status, first.mse) == ("converged", pytest.approx(second.mse, rel=1e-4))
    assert first.mse >= 5  # the stream that four detectors cannot resolve


def test_proportional_fairness_among_more_users_than_leds_does_not_depend_on_the_seed():
    leds = np.array([(x, y) for x in (1.25, 3.75) for y in (1.25, 3.75)])
    squared = ((5 * np.random.default_rng(31).random((6, 1, 2)) - leds) ** 2).sum(2) + 2.15**2
    keys = {"link": "downlink", "offset": 1, "pam_order": 2, "maximize": "geometric_rate"}
    s = jtod.Scenario(gains=1e-4 / np.pi * 2.15**2 / squared**2, thermal_variance=2.6e-16, **keys)
    assert min(jtod.solve(s, seed=seed).objective for seed in range(4)) > 1.0044


def test_weighted_streams_get_the_right_columns():
    gains = [
        [1.43, 6.65, 1.00, 3.28, 0.38, 0.73],
        [0.26, 0.84, 0.48, 3.28, 0.54, 4.48],
        [1.42, 2.12, 2.79, 5.06, 1.51, 2.29],
        [0.65, 5.48, 0.43, 1.92, 0.19, 0.46],
    ]
    keys = {"offset": 5, "weights": [3, 2, 3, 3], "maximize": "geometric_rate"}
    s = jtod.Scenario(gains=1e-6 * np.array(gains), thermal_variance=1e-13, **keys)
    for seed in range(3):
        assert jtod.solve(s, seed=seed).objective == pytest.approx(4.718508, rel=1e-4)


@pytest.mark.parametrize("name", [name for name, goal in GOALS.items() if goal.weighted])
def test_best_order_is_the_best_of_all_orders(name):
    goal, rng = GOALS[name], np.random.default_rng(0)
    keys = {"maximize" if goal.maximized else "minimize": name, "weights": [2, 4, 1, 3]}
    s = truth.random_scenario(0, "p2p", (4, 4), **keys)
    P, b = 0.2 * rng.standard_normal((4, 4)), np.full(4, s.mean_offset)
    orders = itertools.permutations(range(4))
    costs = [goal.sign * jtod.Design(s, P[:, list(order)], b).objective for order in orders]
    ordered = jtod.Design(s, starts.best_order(jtod.Design(s, P, b)), b)
    assert goal.sign * ordered.objective == pytest.approx(min(costs), rel=1e-9)


@pytest.fixture
def overloaded_uplink():
    gains = [
        [0.57, 1.16, 5.79, 1.57, 2.35, 1.53],
        [2.68, 0.42, 1.58, 5.02, 2.55, 6.38],
        [0.71, 6.69, 2.04, 0.37, 2.36, 0.72],
        [4.56, 0.99, 0.86, 0.60, 2.55, 1.69],
    ]
    return jtod.Scenario(
        gains=1e-6 * np.array(gains), link="uplink", thermal_variance=1e-13, offset=5
    )


def test_an_overloaded_uplink_finds_which_users_should_be_strong(overloaded_uplink):
    s = overloaded_uplink.replace(maximize="geometric_rate")
    for seed in range(3):
        assert jtod.solve(s, seed=seed).objective == pytest.approx(1.061105, rel=1e-4)


@pytest.mark.parametrize("variance", [1e-13, 1e-15, 1e-17])
def test_the_determinant_of_an_overloaded_uplink_wants_every_user_at_full_swing(
    overloaded_uplink, variance
):
    """det(I + H P² Hᵀ r / σ²) rises with every amplitude."""
    s = overloaded_uplink.replace(minimize="determinant", thermal_variance=variance)
    swings = s.symbol_peak * np.abs(jtod.solve(s, starts=1).precoder.diagonal())
    np.testing.assert_allclose(swings, 5, rtol=1e-4)


def test_too_many_starts_are_refused_before_they_are_made():
    with pytest.raises(jtod.InputError, match=r"starts = 10000 would need about .* GB"):
        jtod.solve(truth.random_scenario(0, gains=np.eye(300)), starts=10_000)


def test_the_docs_mirror_the_table_of_routes(request):
    text = (request.config.rootpath / "docs" / "methods.md").read_text("utf-8")
    table = text.split("## What `auto` runs")[1].split("\n\n|")[1].split("\n\n")[0]
    listed = [row.split("`")[1] for row in table.splitlines()[2:]]
    assert listed == [route.name for route in routes.ROUTES]


def best_on_off_rate(amplitudes, noise):
    """By enumeration: LED k sends to user k alone, at its full swing or not at all."""
    is_on = np.array(list(itertools.product([0, 1], repeat=len(amplitudes))))
    signal = is_on * np.diag(amplitudes) ** 2
    interference = is_on @ amplitudes.T**2 - signal
    return np.log2(1 + signal / (noise + interference)).sum(1).max() / 2


@pytest.mark.parametrize("seed", range(4, 10))
def test_a_masked_sum_rate_is_at_least_that_of_on_off_switching(seed):
    gains = np.random.default_rng(seed).rayleigh(0.7, (16, 16)).round(2)
    keys = {"link": "downlink", "pam_order": 2, "offset": 1, "maximize": "sum_rate"}
    s = jtod.Scenario(gains=gains, thermal_variance=0.01, **keys)
    if seed % 2:
        d = jtod.solve(s.replace(constraints={"stream_mask": np.eye(16, dtype=bool)}))
    else:
        d = jtod.solve(
            s, constraints={"own": lambda x: cp.multiply(1 - np.eye(16), x.precoder) == 0}
        )
    assert d.rate >= (1 - 1e-6) * best_on_off_rate(gains, 0.01)


def test_users_with_several_detectors_exchange_their_columns():
    gains = [[0.73, 0.93, 0.11], [0.01, 0.08, 0.37], [0.1, 0.96, 0.93]]
    gains += [[0.83, 0.6, 0.66], [0.8, 0.45, 0.03], [0.72, 0.38, 0.66]]
    keys = {"link": "downlink", "pam_order": 2, "offset": 1, "maximize": "min_rate"}
    s = jtod.Scenario(
        gains=gains, detectors_per_user=2, thermal_variance=0.1, weights=[1.7, 1.7, 1.9], **keys
    )
    known = jtod.Design(s, [[0.174, 0.826, 0], [0.5419, -0.4581, 0], [0, -0.0479, 0.9521]], [1] * 3)
    assert jtod.solve(s).objective >= 0.999 * known.objective
