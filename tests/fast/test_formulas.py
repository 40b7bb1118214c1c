"""Smooth formulas on the fast path: the tape's derivatives, closed forms, and the CVXPY driver."""

import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod import constraints as c
from jtod.fast.cost import LogCost
from jtod.fast.space import SearchSpace
from jtod.formulas.linear_constraints import linear_constraints
from jtod.formulas.operations import Weighting
from jtod.formulas.smooth_formulas import SmoothFormulas
from jtod.formulas.tracing import Recorder
from jtod.formulas.variables import SolverVariables
from jtod.model.task import Point, Task

A = np.random.default_rng(0).uniform(0.5, 1, (5, 4))
EXPRESSIONS = [
    lambda P, b: cp.sum_squares(A @ P, axis=1, keepdims=True) / (1 + b[0]),
    lambda P, b: cp.log1p(cp.square(A[0] @ P)) - cp.log(b[:3]) + cp.exp(P[1] / 4),
    lambda P, b: cp.diag(P[:3] @ P[1:].T) * 2 + cp.diag(b)[2, 1:],
    lambda P, b: cp.vstack([cp.sqrt(b), cp.inv_pos(b + 1), cp.power(b, 3)]).T[[3, 0, 0]],
    lambda P, b: cp.hstack([cp.vec(P, "F"), cp.multiply(P, b[:, None])[::-1, 0]]),
    lambda P, b: cp.quad_form(P[:, 0], A.T @ A) / cp.geo_mean(b, [1, 2, 3, 4]) + cp.mean(P),
    lambda P, b: cp.sum(cp.reshape(cp.square(P), (2, 2, 3), "C"), axis=(0, 2)),
    lambda P, b: cp.mean(cp.square(np.tile(A, (900, 1)) @ P), axis=0),  # a sparse map
    lambda P, b: cp.max(P, axis=1) - cp.min(A @ P) + cp.norm(P, 2, axis=1) * cp.norm1(b),
    lambda P, b: cp.maximum(P[:, 0], b - 2, 0.1) + cp.minimum(cp.abs(P[:, 1]), 0.5),
    lambda P, b: cp.norm_inf(P, axis=0) + cp.pos(P[0]) + cp.norm(P[:1], 2, axis=0),
]


@pytest.mark.parametrize("make", EXPRESSIONS)
def test_the_tape_has_cvxpys_values_and_their_finite_differences(make, rng):
    x = SolverVariables(truth.random_scenario(0, "downlink", (3, 4)))
    recorder = Recorder(x)
    expression = make(x.precoder, x.offset)
    tape = recorder.tape(recorder.form(expression))
    P, b = rng.standard_normal((4, 3)), rng.uniform(1, 2, 4)
    dP, db = 1e-6 * rng.standard_normal((4, 3)), 1e-6 * rng.standard_normal(4)

    def value(t):
        return np.ravel(make(cp.Constant(P + t * dP), cp.Constant(b + t * db)).value)

    at = tape.evaluate({"precoder": P.T.reshape(1, -1), "offset": b[None]})
    np.testing.assert_allclose(at.outputs[:, 0], value(0), rtol=1e-12)
    identity = np.eye(expression.size)[..., None]
    slopes = tape.differentiate(at, identity, 0 * identity[0], Weighting(0)).seeds
    change = slopes["precoder"][0] @ dP.T.ravel() + slopes["offset"][0] @ db
    np.testing.assert_allclose(change, (value(1) - value(-1)) / 2, rtol=1e-5, atol=1e-13)


def drive(x):
    return cp.sum_squares(x.precoder / x.scenario.mean_offset)


def secrecy(x):
    overheard = cp.square(x.scenario.channel.mean(0) @ x.precoder) / x.scenario.thermal_variance
    return cp.Maximize(cp.sum(x.user_rate) - cp.sum(cp.log1p(overheard / 100)))


TASKS = {
    "floor": {"constraints": {"c": c.min_rate([3, 0.5, 0])}},
    "sinr": {"constraints": {"c": c.min_sinr([1, 100, 1])}},
    "mse": {"constraints": {"c": c.mse_ceiling([4, 4, 0.03])}},
    "budget": {"constraints": {"c": lambda x: drive(x) <= 0.05}},
    "price": {"penalty": lambda x: 3 * drive(x)},
    "least": {"objective": lambda x: cp.Minimize(drive(x)), "constraints": {"c": c.min_rate(0.4)}},
    "ratio": {"objective": lambda x: cp.Maximize(cp.sum(x.user_rate) / (0.1 + drive(x)))},
    "secrecy": {"objective": secrecy},
}
LINKS = [
    {"link": "downlink", "maximize": "sum_rate"},
    {"link": "p2p", "minimize": "max_mse", "led_peak": 9},
    {"link": "uplink", "maximize": "geometric_rate"},
]


@pytest.mark.parametrize("keys", LINKS, ids=lambda keys: keys["link"])
@pytest.mark.parametrize("name", TASKS)
def test_the_driver_finds_nothing_to_add_and_agrees_on_prices(name, keys):
    s = truth.random_scenario(3, thermal_variance=1e-3).replace(**keys)
    s = truth.in_units(s, 1e-6, 1e3)
    fast = jtod.solve(s, convexify=True, **TASKS[name])
    assert (fast.method, fast.status, fast.convex_solves) == ("fast-path", "converged", 0)
    truth.check(fast)
    after = jtod.solve(s, "alternating", convexify=True, start=fast, **TASKS[name])
    assert after.objective == pytest.approx(fast.objective, rel=1e-4)
    if "c" in fast.prices:
        assert fast.slacks["c"].min() >= 0
        scale = np.abs(after.prices["c"]).max() + 1e-5
        np.testing.assert_allclose(fast.prices["c"], after.prices["c"], atol=0.02 * scale)


@pytest.mark.parametrize("access", ["linear", "noma", "rate-splitting"])
@pytest.mark.parametrize("name", ["floor", "price", "least", "secrecy"])
def test_the_gradient_through_all_layers_is_the_finite_difference(name, access, rng):
    s = truth.random_scenario(1, "downlink", (3, 4), access=access, maximize="min_rate")
    task = Task(s, convexify=True, **TASKS[name])
    linear = linear_constraints(task)
    space = SearchSpace(s, linear, has_fractions=access == "rate-splitting")
    cost = LogCost(task, space, SmoothFormulas(task, linear))
    start = Point(rng.uniform(0.1, 1, (4, s.stream_count)), np.full(4, s.mean_offset), {})
    x, y = space.interior_points([start], 0.3)
    dx, dy = 1e-6 * rng.standard_normal(x.shape), 1e-6 * rng.standard_normal(y.shape)
    space.fractions(dx)[:] = (dy @ space.basis.T)[:, 4:]
    gap = np.array([0.1])

    def at(t):
        terms = cost.terms(x + t * dx, y + t * dy)
        return cost.model(terms, cost.smoothed(terms, gap), None)

    plus, minus = space.halves(dx)[0]
    model = at(0)
    change = model.lines[0, 0] @ np.append(plus - minus, space.basis @ dy[0])
    assert change == pytest.approx((at(1).cost - at(-1).cost)[0] / 2, rel=2e-3)


@pytest.mark.parametrize("noise", [1e-12, 1e-16, 1e-21])
def test_the_least_power_for_one_user_is_that_of_the_matched_filter(noise):
    h = np.array([3e-6, 1e-6, 2e-6])
    s = jtod.Scenario(gains=[h], link="downlink", pam_order=2, thermal_variance=noise, offset=5)
    d = jtod.solve(
        s,
        objective=lambda x: cp.Minimize(cp.sum_squares(x.precoder)),
        constraints={"c": c.min_sinr(10)},
    )
    assert d.objective == pytest.approx(10 * noise / (h @ h), rel=1e-6)
    assert d.prices["c"] == pytest.approx(noise / (h @ h), rel=1e-3)


def test_a_floor_that_cannot_be_met_is_reported_by_name():
    s = truth.random_scenario(0, "downlink", (2, 2), constraints={"min_rate": 20})
    with pytest.raises(jtod.InfeasibleError, match="min_rate"):
        jtod.solve(s, starts=2)


@pytest.mark.parametrize(("sinr", "binds"), [(2, False), (99, True)])
@pytest.mark.parametrize("power", [1e2, 1e7])
def test_minimal_dimming_with_a_floor_has_its_closed_form(sinr, binds, power):
    """One LED with 2-PAM has SINR = b² and MSE = 1 / (1 + b²), so the target alone needs b = 3."""
    keys = {"minimize": "dimming", "mse_target": 0.1, "constraints": {"min_sinr": sinr}}
    s = jtod.Scenario(gains=[[1]], pam_order=2, thermal_variance=1, total_power=power, **keys)
    d = jtod.solve(s)
    b = np.sqrt(sinr) if binds else 3
    assert (d.status, d.scenario, d.own_objective) == ("converged", s, {})
    assert d.objective == pytest.approx(b / power, rel=1e-6)
    assert d.slacks["mse_target"] == pytest.approx(0.1 - 1 / (1 + b * b), abs=1e-6)
    assert d.prices["dimming"] == pytest.approx(2 * b / (1 + b * b) ** 2, rel=1e-2)


def test_a_constraint_that_follows_the_dimming_level_still_does():
    keys = {"pam_order": 2, "thermal_variance": 1, "total_power": 100, "mse_target": 0.1}
    s = jtod.Scenario(gains=[[1]], minimize="dimming", **keys)
    rule = {"c": lambda x: cp.sum_squares(x.precoder) <= x.scenario.mean_offset**2 / 4}
    d = jtod.solve(s, constraints=rule)
    assert abs(d.precoder[0, 0]) == pytest.approx(3, rel=1e-4)
    assert d.history[-1] == pytest.approx(d.dimming)
    assert d.dimming == pytest.approx(0.06, rel=1e-4)  # P = 3 needs a mean offset of 6


@pytest.mark.parametrize("seed", range(4))
def test_prices_follow_the_streams_when_they_are_reordered(seed):
    """The weak one of two parallel channels is held at its floor, and the strong one is not."""
    s = jtod.Scenario(gains=np.diag([1, 9]), thermal_variance=1, total_power=12, minimize="sum_mse")
    options = {"objective": lambda x: cp.Maximize(cp.sum(x.sinr)), "seed": seed}
    d = jtod.solve(s, constraints={"c": c.min_sinr(2)}, **options)
    assert d.method == "fast-path"
    assert (d.prices["c"] > 0).tolist() == (d.slacks["c"] < 1e-4).tolist() == [True, False]


def three_users():
    gains = 1e-6 * (np.random.default_rng(5).uniform(0.1, 1, (3, 4)) + 2 * np.eye(3, 4))
    return jtod.Scenario(gains=gains / 2, link="downlink", thermal_variance=1e-14, total_power=20)


@pytest.mark.parametrize(
    "options",
    [
        {"objective": lambda x: cp.Minimize(cp.sum(x.stream_mse) + 1e4)},
        {"penalty": lambda x: 1e3 * cp.sum(x.offset)},  # the total power is fixed
        {"penalty": lambda x: cp.sum(cp.power(x.offset, 0))},
    ],
)
def test_a_constant_cost_does_not_change_the_design(options):
    s = three_users()
    assert jtod.solve(s, starts=2, **options).mse == pytest.approx(jtod.solve(s).mse, rel=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_start_with_an_infinite_cost_is_left_quietly():
    s = three_users()
    options = {"objective": lambda x: cp.Minimize(cp.sum(cp.inv_pos(x.sinr)))}
    d = jtod.solve(s, start=(np.eye(4, 3) * [1, 1, 0], np.full(4, 5.0)), **options)
    assert d.objective == pytest.approx(jtod.solve(s, **options).objective, rel=1e-6)


def test_a_descent_that_is_stuck_goes_to_the_driver():
    d = jtod.solve(
        three_users(),
        objective=lambda x: cp.Minimize(cp.sum_squares(x.sinr - 100)),
        convexify=True,
    )
    assert len(d.history) < 1000
    np.testing.assert_allclose(d.sinr, 100, rtol=1e-6)
