"""Designs for samples of the channel, against a plain restatement and the nominal design."""

import cvxpy as cp
import numpy as np
import pytest
import truth
from scipy.optimize import linprog, minimize_scalar

import jtod
from jtod import constraints as c
from jtod.fast.cost import LogCost
from jtod.fast.space import SearchSpace
from jtod.model import lighting
from jtod.model.task import Point, Task

LINKS = {
    "p2p": {"link": "p2p", "streams": 2},
    "uplink": {"link": "uplink"},
    "downlink": {"link": "downlink"},
    "faces": {"link": "downlink", "detectors_per_user": [1, 3], "streams_per_user": [1, 2]},
    "colors": {"link": "downlink", "detectors_per_user": 2, "crosstalk": 0.1},
    "noma": {"link": "downlink", "access": "noma", "detectors_per_user": 2},
    "splitting": {"link": "downlink", "access": "rate-splitting"},
}


def moving(seed=0, count=12, **keys):
    """Four detectors under three LEDs, in physical units."""
    rng = np.random.default_rng(seed)
    gains = 1e-6 * (rng.uniform(0.1, 1, (4, 3)) + 3 * np.eye(4, 3))
    samples = gains * rng.uniform(0.7, 1.3, (count, 4, 3))
    noise = {"thermal_variance": 1e-13, "shot_factor": 3e5, "responsivity": 0.5}
    return jtod.Scenario(gains=gains, samples=samples, **{"total_power": 15, **noise, **keys})


def sinr_on(s, gains, P, b):
    """Each stream's SINR on one channel, by the textbook formula."""
    H = s.replace(gains=gains, samples=None).channel
    A = H @ P / np.sqrt(s.thermal_variance * (1 + s.shot_factor * H @ b))[:, None]
    sinr = np.full(s.layout.decoded_count, np.inf)
    for user, stream, heard in s.decodings:
        rows = list(s.layout.receivers[user])
        wanted, others = A[rows, stream], A[np.ix_(rows, [k for k in heard if k != stream])]
        unwanted = np.eye(len(rows)) / s.symbol_variance + others @ others.T
        sinr[stream] = min(sinr[stream], wanted @ np.linalg.solve(unwanted, wanted))
    return sinr


def lowest_mean(values, tail):
    """The conditional value at risk of each column, as a linear programme."""
    count = len(values)
    bounds = (0, 1 / (tail * count))
    scale = np.abs(values).max(0)
    best = [linprog(v, A_eq=[[1] * count], b_eq=[1], bounds=bounds).fun for v in (values / scale).T]
    return scale * best


@pytest.mark.parametrize("tail", [1, 0.25, 0.3, 0.01])
@pytest.mark.parametrize("name", LINKS)
def test_every_metric_is_the_mean_of_its_own_worst_samples(name, tail, rng):
    s = moving(tail=tail, **LINKS[name])
    P = rng.uniform(-1, 1, (s.emitter_count, s.stream_count)) * s.layout.support(s.emitter_count)
    b = rng.uniform(1, 5, s.emitter_count)
    d = jtod.Design(s, P, b)
    sinr = np.array([sinr_on(s, gains, P, b) for gains in s.samples])
    rates = np.log2(1 + sinr) / 2
    by_user = rates @ s.layout.private.T
    if name == "splitting":
        by_user += rates[:, -1:] * d.common_shares / d.stream_rate[-1]
    np.testing.assert_allclose(d.sample_rates, by_user, rtol=1e-8)
    np.testing.assert_allclose(d.user_rate, lowest_mean(by_user, tail), rtol=1e-6)
    np.testing.assert_allclose(d.sinr, lowest_mean(sinr, tail), rtol=1e-6)
    np.testing.assert_allclose(d.stream_rate, lowest_mean(rates, tail), rtol=1e-6)
    mse = s.symbol_variance / (1 + sinr)
    np.testing.assert_allclose(d.stream_mse, -lowest_mean(-mse, tail), rtol=1e-6)


def goal(name):
    return {"maximize" if name.endswith("rate") else "minimize": name}


CASES = [
    ("p2p", "determinant", 1),
    ("p2p", "sum_mse", 0.3),
    ("uplink", "geometric_rate", 0.25),
    ("uplink", "determinant", 1),
    ("uplink", "max_mse", 1),
    ("downlink", "sum_rate", 1),
    ("downlink", "min_rate", 0.1),
    ("faces", "min_rate", 0.3),
    ("colors", "geometric_mse", 1),
    ("noma", "min_rate", 1),
    ("noma", "geometric_rate", 0.5),
    ("splitting", "min_rate", 1),
]


@pytest.mark.parametrize(("name", "goal_name", "tail"), CASES)
def test_the_driver_finds_nothing_to_add_to_the_fast_path(name, goal_name, tail):
    s = moving(1, tail=tail, **LINKS[name], **goal(goal_name))
    fast = jtod.solve(s, starts=4)
    assert (fast.method, fast.status) == ("fast-path", "converged")
    assert (fast.swing <= fast.offset + 1e-9).all()
    after = jtod.solve(s, "alternating", start=fast)
    assert after.status == "converged"
    assert after.objective == pytest.approx(fast.objective, rel=2e-4)
    assert after.prices["power"] == pytest.approx(fast.prices["power"], rel=0.03)
    # From a disturbed start, the convex steps alone come back to the same value.
    disturbed = (0.8 * fast.precoder * np.linspace(0.9, 1.1, s.stream_count), fast.offset)
    again = jtod.solve(s, "alternating", start=disturbed)
    assert again.objective == pytest.approx(fast.objective, rel=1e-3)


@pytest.mark.parametrize(("name", "goal_name", "tail"), CASES)
def test_the_fast_paths_gradient_is_the_finite_difference(name, goal_name, tail, rng):
    s = moving(2, tail=tail, **LINKS[name], **goal(goal_name))
    linear = {key: [part] for key, part in lighting.stock_constraints(s).items()}
    space = SearchSpace(s, linear, has_fractions=name == "splitting")
    cost = LogCost(Task(s), space)
    N = s.emitter_count
    start = Point(rng.uniform(0.1, 1, (N, s.stream_count)), np.full(N, s.mean_offset), {})
    x, y = space.interior_points([start], 0.3)
    dx, dy = 1e-5 * rng.standard_normal(x.shape), 1e-5 * rng.standard_normal(y.shape)
    space.fractions(dx)[:] = (dy @ space.basis.T)[:, N:]

    def at(t):
        terms = cost.terms(x + t * dx, y + t * dy)
        return cost.model(terms, cost.smoothed(terms, np.array([0.1])), None)

    plus, minus = space.halves(dx)[0]
    model = at(0)
    change = model.lines[0, 0] @ np.append(plus - minus, space.basis @ dy[0])
    assert change == pytest.approx((at(1).cost - at(-1).cost)[0] / 2, rel=2e-3)


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("name", ["p2p", "uplink", "noma"])
def test_samples_that_equal_the_gains_give_the_nominal_design(name, copies, method):
    s = moving(maximize="min_rate", **LINKS[name]).replace(samples=None)
    nominal = jtod.solve(s)
    same = s.replace(samples=[s.gains] * copies, tail=0.5)
    sampled = jtod.solve(same, method, starts=3 if method == "alternating" else None)
    assert sampled.objective == pytest.approx(nominal.objective, rel=1e-4)


@pytest.mark.parametrize("tail", [1, 0.4])
def test_two_users_under_one_led_agree_with_a_line_search(tail, rng):
    samples = rng.uniform(0.2, 1, (10, 2, 1))
    keys = {"link": "downlink", "pam_order": 2, "thermal_variance": 0.01, "offset": 1}
    s = jtod.Scenario(
        gains=samples.mean(0), samples=samples, tail=tail, maximize="min_rate", **keys
    )

    def least_rate(share):
        power = (samples[:, :, 0] * [share, 1 - share]) ** 2
        other = (samples[:, :, 0] * [1 - share, share]) ** 2
        return np.sort(np.log2(1 + power / (other + 0.01)) / 2, 0)[: round(10 * tail)].mean(0).min()

    best = minimize_scalar(lambda t: -least_rate(t), bounds=(0, 1), options={"xatol": 1e-9})
    assert jtod.solve(s).objective == pytest.approx(-best.fun, rel=1e-5)


FORMULAS = {
    "floor": {"constraints": {"c": c.min_rate([0, 0.5])}},
    "sinr": {"constraints": {"c": c.min_sinr(1.5)}},
    "power": {
        "objective": lambda x: cp.Minimize(cp.sum_squares(x.precoder)),
        "constraints": {"c": c.mse_ceiling(4), "d": lambda x: x.stream_rate[0] >= 0.3},
    },
}


@pytest.mark.parametrize("tail", [1, 0.25])
@pytest.mark.parametrize("name", FORMULAS)
def test_formulas_see_the_mean_or_the_tail(name, tail):
    s = moving(
        tail=tail, link="downlink", detectors_per_user=2, maximize="sum_rate", weights=[9, 1]
    )
    fast = jtod.solve(s, starts=4, **FORMULAS[name])
    driver = jtod.solve(
        s, "alternating", start=(0.8 * fast.precoder, fast.offset), **FORMULAS[name]
    )
    assert fast.method == "fast-path"
    assert driver.objective == pytest.approx(fast.objective, rel=1e-3)
    for d in fast, driver:
        slack = {"floor": d.user_rate - [0, 0.5], "sinr": d.sinr - 1.5, "power": 4 - d.stream_mse}
        np.testing.assert_allclose(d.slacks["c"], slack[name], atol=1e-12)
        assert d.slacks["c"].min() >= 0


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_a_formula_with_a_kink_matches_the_goal(method):
    s = moving(tail=0.25, link="downlink", detectors_per_user=2, maximize="min_rate")
    own = jtod.solve(s, method, objective=lambda x: cp.Maximize(cp.min(x.user_rate)), starts=3)
    assert own.method == method.replace("auto", "fast-path")
    assert own.objective == pytest.approx(jtod.solve(s).objective, rel=1e-4)


@pytest.mark.parametrize("method", ["alternating-joint", "alternating-blocks"])
def test_the_steps_with_a_held_equalizer_descend(method):
    s = moving(link="downlink", detectors_per_user=2, thermal_variance=1e-11)
    best = jtod.solve(s)
    again = jtod.solve(s, method, start=(0.5 * best.precoder, best.offset))
    assert again.mse == pytest.approx(best.mse, rel=1e-3)


def test_minimal_dimming_meets_its_target_in_the_tail():
    d = jtod.solve(moving(streams=2, tail=0.25, minimize="dimming", mse_target=2))
    assert d.mse == pytest.approx(2, rel=1e-5)
    assert d.on(d.scenario.samples, tail=1).mse < 1.95


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize(("tail", "served"), [(1, True), (0.5, True), (0.25, False)])
def test_a_sample_without_light_is_a_rate_of_zero(tail, served, method):
    s = moving(link="downlink", detectors_per_user=2, maximize="min_rate")
    samples = s.samples.copy()
    samples[:3, :2] = 0
    d = jtod.solve(s.replace(samples=samples, tail=tail), method, starts=2)
    assert not d.sample_rates[:3, 0].any()
    assert (d.user_rate[0] > 0.1) == served
    assert d.user_rate[1] > 0.1


def test_on_keeps_the_matrices_the_users_and_their_order():
    s = moving(link="downlink", access="noma", detectors_per_user=2).replace(samples=None)
    d = jtod.solve(s.replace(maximize="min_rate"))
    swapped = np.roll(s.gains, 2, 0)
    expected = np.log2(1 + sinr_on(s, swapped, d.precoder, d.offset)) / 2
    for scored in d.on(swapped), d.on([swapped]):
        assert scored.scenario.decodings == s.decodings
        np.testing.assert_array_equal(scored.precoder, d.precoder)
        np.testing.assert_allclose(scored.user_rate, expected, rtol=1e-9)
    assert not d.on(0 * swapped).user_rate.any()


def test_on_gives_a_robust_design_the_wiener_filter():
    s = truth.random_scenario(0, "downlink", (2, 3), uncertainty=0.1)
    d = jtod.solve(s, "zf")
    np.testing.assert_allclose(d.on(s.gains).sinr, sinr_on(s, s.gains, d.precoder, d.offset))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": np.ones((4, 3, 12))}, "moveaxis"),
        ({"samples": np.ones((4, 3))}, r"\[gains\]"),
        ({"samples": np.ones((0, 4, 3))}, "shape"),
        ({"samples": -np.ones((2, 4, 3))}, "samples must be"),
        ({"samples": np.broadcast_to(1.0, (10**9, 4, 3))}, "limit"),
        ({"samples": None, "tail": 0.5}, "tail needs samples"),
        ({"tail": 0}, "tail"),
        ({"link": "downlink", "uncertainty": 0.1}, "samples or uncertainty"),
        ({"minimize": "determinant", "tail": 0.5}, "determinant"),
        ({"gains": np.ones((4, 3))}, "belong to the old gains"),
    ],
)
def test_bad_keys_are_refused_by_name(changes, message):
    with pytest.raises(jtod.InputError, match=message):
        moving().replace(**changes)


def test_what_is_not_offered_is_refused_by_name():
    with pytest.raises(jtod.InputError, match="rate-splitting"):
        jtod.solve(moving(tail=0.5, **LINKS["splitting"]))
    with pytest.raises(jtod.InputError, match="samples"):
        jtod.solve(moving(), "gradient-projection")
    with pytest.raises(jtod.InputError, match="samples"):
        jtod.formulations.Step(moving()).minimize_goal(lambda step, T: step.offset)


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_any_tail_below_one_sample_is_the_worst_sample(method):
    s = moving(link="downlink", detectors_per_user=2, maximize="min_rate", tail=1 / 12)
    d = jtod.solve(s.replace(tail=1e-12), method, starts=2)
    assert d.objective == d.sample_rates.min()
    assert d.objective == pytest.approx(jtod.solve(s).objective, rel=1e-4)


def test_on_checks_the_tail_for_one_channel_too():
    s = moving()
    with pytest.raises(jtod.InputError, match="tail"):
        jtod.Design(s, np.eye(3), np.full(3, 5)).on(s.gains, tail=5)
