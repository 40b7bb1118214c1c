"""Kinks, variables of one's own and targets for the rates, on the fast path."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import truth
from scipy.optimize import minimize

import jtod
from jtod import constraints as c

pytestmark = pytest.mark.filterwarnings("ignore::jtod.DesignWarning")

NOISE, BIAS = 1e-13, 5
TARGETS = np.array([1, 2, 1.5])
LISTENERS = 1e-6 * np.array([[0.3, 0.5, 0.2, 0.4], [0.6, 0.1, 0.5, 0.2]])


def room(seed=0, **keys):
    gains = 1e-6 * (np.random.default_rng(seed).uniform(0.1, 1, (3, 4)) + 2 * np.eye(3, 4))
    usual = {"link": "downlink", "pam_order": 2, "offset": BIAS, "maximize": "sum_rate"}
    return jtod.Scenario(gains=gains, thermal_variance=NOISE, **usual | keys)


def drive(x):
    return cp.sum_squares(x.precoder / BIAS) / 4


def heard(x):
    return LISTENERS @ x.precoder / np.sqrt(NOISE)


def maximize(value, **limits):
    return {"objective": lambda x: cp.Maximize(value(x)), "constraints": limits}


def level(loosening):
    t = cp.Variable(name="t")
    return maximize(lambda x: t - drive(x), c=lambda x: t <= x.user_rate + loosening)


def soft_floor(loosening):
    short = cp.Variable(3, nonneg=True)
    return maximize(
        lambda x: -cp.sum(short) - drive(x), c=lambda x: x.user_rate + short >= 3 - loosening
    )


def leak_budget(loosening):
    bound = cp.Variable((2, 3))
    return maximize(
        lambda x: cp.sum(x.user_rate),
        sides=lambda x: [heard(x) <= bound, -bound <= heard(x)],
        c=lambda _: cp.sum(bound) <= 5 + loosening,
    )


def slack_sinr(loosening):
    sinr, unwanted = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)

    def power(x):
        return cp.square(x.scenario.channel @ x.precoder) / NOISE

    return maximize(
        lambda _: cp.sum(cp.log1p(sinr)),
        ratio=lambda x: sinr <= cp.diag(power(x)) / unwanted,
        c=lambda x: unwanted >= 1 - loosening + cp.sum(cp.multiply(1 - np.eye(3), power(x)), 1),
    )


def limited(left, limit):
    return lambda loosening: {"constraints": {"c": lambda x: left(x) <= limit + loosening}}


LIMITED = {
    "level": level,
    "soft floor": soft_floor,
    "leak budget": leak_budget,
    "slack SINR": slack_sinr,
    "abs": limited(lambda x: cp.abs(heard(x)), 1),
    "norm": limited(lambda x: cp.norm(x.precoder, 2, axis=1), 2),
    "norm1": limited(lambda x: cp.norm1(x.precoder), 6),
    "nested": limited(lambda x: cp.max(cp.abs(heard(x)) + cp.square(x.precoder[:2])), 3),
    "spread": limited(lambda x: cp.max(x.user_rate) - cp.min(x.user_rate), 0.01),
    "cap": limited(lambda x: cp.sum(x.user_rate), 3),
}
COSTS = {
    "min": maximize(lambda x: cp.min(x.user_rate) - drive(x)),
    "log of min": maximize(lambda x: cp.log(cp.min(x.sinr)) - drive(x)),
    "capped rates": maximize(lambda x: cp.sum(cp.minimum(x.user_rate, 2)) - drive(x)),
    "cut off at zero": maximize(lambda x: cp.sum(cp.pos(x.user_rate - 1))),
    "lasso": {"penalty": lambda x: 0.1 * cp.norm1(x.precoder)},
    "swing": {"penalty": lambda x: 0.1 * cp.sum(x.swing) + 0.1 * cp.max(x.swing)},
    "group lasso": {"penalty": lambda x: 0.2 * cp.sum(cp.norm(x.precoder, 2, axis=1))},
    "leak": {"penalty": lambda x: 0.05 * cp.sum(cp.abs(heard(x)))},
    "norm of misses": maximize(lambda x: -cp.norm(x.user_rate - TARGETS / 2) - drive(x)),
}
LINKS = {
    "linear": {},
    "noma": {"access": "noma"},
    "shot noise": {"offset": None, "total_power": 4 * BIAS, "shot_factor": 1e5},
}


def solved(s, options):
    design = jtod.solve(s, convexify=True, **options)
    assert (design.method, design.status, design.convex_solves) == ("fast-path", "converged", 0)
    if s.access == "linear":
        truth.check(design)
    return design


# Under NOMA the kink of a norm of misses lies on those of the decodings, and the driver may run.
PAIRS = [pair for pair in product(COSTS, LINKS) if pair != ("norm of misses", "noma")]


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_the_driver_finds_nothing_to_add_to_a_cost_with_kinks(name, link):
    s = room(**LINKS[link])
    fast = solved(s, COSTS[name])
    after = jtod.solve(s, "alternating", convexify=True, start=fast, starts=1, **COSTS[name])
    assert after.objective == pytest.approx(fast.objective, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", LIMITED)
def test_a_limit_is_met_and_its_price_is_the_finite_difference(name):
    s, step = room(1), 2e-3
    fast, tighter, looser = (solved(s, LIMITED[name](t * step)) for t in (0, -1, 1))
    assert np.min(fast.slacks["c"]) >= 0
    assert np.shape(fast.prices["c"]) == np.shape(fast.slacks["c"])
    slope = (looser.objective - tighter.objective) / (2 * step)
    assert np.sum(fast.prices["c"]) == pytest.approx(slope, rel=0.02)
    after = jtod.solve(s, "alternating", convexify=True, start=fast, starts=1, **LIMITED[name](0))
    assert after.objective == pytest.approx(fast.objective, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_every_spelling_of_the_lowest_rate_gives_the_built_in_goal(seed):
    s, t = room(seed), cp.Variable(name="t")
    best = jtod.solve(s.replace(maximize="min_rate")).objective
    with_kink = solved(s, maximize(lambda x: cp.min(x.user_rate)))
    with_variable = solved(s, maximize(lambda _: t, c=lambda x: t <= x.user_rate))
    assert [with_kink.objective, with_variable.objective] == pytest.approx([best] * 2, rel=1e-6)
    assert t.value == with_variable.variables["t"] == pytest.approx(with_variable.user_rate.min())


def test_slack_variables_give_the_sum_rate():
    s = room()
    assert solved(s, slack_sinr(0)).objective == pytest.approx(np.log(4) * jtod.solve(s).rate)


def test_a_price_on_the_magnitude_has_its_closed_form_and_lowers_the_price_of_a_mask():
    """One user has the rate log₄(1 + (h · p)² / σ²). The price is its slope at a SINR of 9."""
    h, sigma = np.array([3e-6, 2e-6, 6e-6]), np.sqrt(NOISE)
    s = jtod.Scenario(
        gains=[h], link="downlink", thermal_variance=NOISE, pam_order=2, offset=BIAS
    ).replace(maximize="sum_rate")
    price = 2 * 3 / 10 * h[0] / sigma / np.log(4)
    mask = {"mask": lambda x: x.precoder[2] == 0}
    d = solved(s, {"penalty": lambda x: price * cp.norm1(x.precoder), "constraints": mask})
    np.testing.assert_allclose(d.precoder[:, 0], [3 * sigma / h[0], 0, 0], rtol=1e-4, atol=1e-6)
    assert np.abs(d.prices["mask"]) == pytest.approx(price * (h[2] / h[0] - 1), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_very_tight_limit_on_a_leak_does_as_well_as_a_null(seed):
    s = room(seed)
    null = jtod.solve(s, constraints={"c": lambda x: LISTENERS[:1] @ x.precoder == 0})
    tight = solved(s, {"constraints": {"c": lambda x: cp.abs(heard(x)[0]) <= 1e-3}})
    assert tight.objective == pytest.approx(null.objective, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("weight", [1e-1, 1e-3, 1e-5])
def test_rates_track_their_targets_as_well_as_by_bfgs(weight, method):
    s = room(2)

    def cost(p):
        power = (s.channel @ p.reshape(4, 3)) ** 2
        sinr = power.diagonal() / (power.sum(1) - power.diagonal() + NOISE)
        return ((np.log2(1 + sinr) / 2 - TARGETS) ** 2).sum() / weight + p @ p

    zero_forcing = np.linalg.pinv(s.channel) * np.sqrt(NOISE * (4**TARGETS - 1))
    best = minimize(cost, zero_forcing.ravel(), method="BFGS").fun

    def miss(x):
        squares = cp.sum_squares(x.user_rate - TARGETS)
        return cp.Minimize(squares / weight + cp.sum_squares(x.precoder))

    d = jtod.solve(s, method, objective=miss, convexify=True, starts=1, max_iterations=100)
    assert (d.method, d.status) == (method.replace("auto", "fast-path"), "converged")
    assert best * (1 - 1e-2) <= d.objective <= best * (1 + 1e-4)


def test_a_start_at_the_kink_of_a_norm_leaves_it():
    s = room(1).replace(thermal_variance=30 * NOISE)

    def interference(x):
        return cp.norm(cp.multiply(1 - np.eye(3), s.channel @ x.precoder), "fro") <= 1e-6

    options, null = {"constraints": {"c": interference}}, jtod.solve(s, "zf")
    from_null = solved(s, options | {"start": null, "starts": 1})
    assert from_null.objective == pytest.approx(solved(s, options).objective, rel=1e-6)
    assert from_null.objective > 1.005 * null.objective


def not_monotone():
    t = cp.Variable()
    return maximize(lambda x: -cp.square(t - 1) - drive(x), c=lambda x: t <= x.user_rate)


def shared_bound():
    t = cp.Variable(2, nonneg=True)
    return maximize(lambda _: cp.sum(cp.sqrt(t)), c=lambda x: cp.sum(t) <= cp.sum(x.user_rate))


def two_in_one_bound():
    t, u = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    return maximize(lambda _: cp.sqrt(t) + cp.sqrt(u), c=lambda x: t + u <= x.user_rate)


def bounded_on_both_sides():
    t = cp.Variable()
    limits = {"a": lambda x: t <= x.user_rate[0], "b": lambda x: x.user_rate[1] >= cp.square(t)}
    return maximize(lambda _: t, **limits, c=c.min_rate(0.1))


@pytest.mark.parametrize(
    "options", [not_monotone, shared_bound, two_in_one_bound, bounded_on_both_sides]
)
def test_a_variable_that_need_not_be_at_a_linear_bound_goes_to_the_driver(options):
    assert jtod.solve(room(), starts=1, max_iterations=3, **options()).method == "alternating"
