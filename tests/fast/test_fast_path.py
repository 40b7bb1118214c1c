import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod import constraints as c
from jtod.fast import columns
from jtod.formulas.linear_constraints import linear_constraints
from jtod.formulas.scoring import residuals_and_slacks
from jtod.formulas.terms import Terms
from jtod.model.metrics.goals import GOALS
from jtod.model.task import Task

LIGHTING = [{}, {"led_peak": 8.5}, {"offset": [4, 5, 6]}, {"led_floor": 1, "led_peak": 11}]
RULES = [
    {},
    {"bounds": c.offset_bounds(3, [5.5, 9, 9])},
    {"mask": c.stream_mask([[1, 0, 1], [1, 1, 0], [0, 1, 1]])},
    {"own": lambda x: x.swing[0] + 2 * x.swing[2] - x.offset[1] <= 6},
    {"own": lambda x: [cp.max(x.swing) <= 3.7, cp.abs(x.offset[0] - x.offset[1]) <= 1]},
    {"zf": c.zero_forcing()},
]


@pytest.mark.parametrize("seed", range(42))
def test_the_driver_finds_nothing_to_add_and_agrees_on_slacks(seed):
    rng = np.random.default_rng(seed)
    link, goal = truth.LINKS[seed % 3], [g for g in GOALS if g != "dimming"][seed % 7]
    goal = "sum_mse" if (link, goal) == ("downlink", "determinant") else goal
    keys = {"maximize" if GOALS[goal].maximized else "minimize": goal, **rng.choice(LIGHTING)}
    s = truth.random_scenario(seed, link, thermal_variance=10 ** rng.uniform(-7, -1)).replace(
        **keys
    )
    rules = rng.choice(RULES[: 5 if link == "uplink" else 6])
    fast = jtod.solve(s, constraints=rules)
    assert (fast.method, fast.status, fast.convex_solves) == ("fast-path", "converged", 0)
    after = jtod.solve(s, "alternating", constraints=rules, start=fast)
    assert after.history[0] == pytest.approx(fast.objective, rel=1e-8)  # it was feasible there too
    near = 2e-4 if GOALS[goal].worst else 2e-5
    assert after.objective == pytest.approx(fast.objective, rel=near)
    slacks = residuals_and_slacks(Terms(Task(s, rules)), fast)[1]
    for name, slack in slacks.items():
        np.testing.assert_allclose(fast.slacks[name], slack, atol=1e-12, strict=True)
    alone = jtod.solve(s, "alternating", constraints=rules, starts=1)
    assert GOALS[goal].sign * (fast.objective - alone.objective) <= near * alone.objective


@pytest.mark.parametrize("goal", [{}, {"maximize": "sum_rate"}, {"minimize": "max_mse"}])
@pytest.mark.parametrize("rules", RULES)
def test_prices_are_those_of_cvxpy(rules, goal):
    s = truth.in_units(truth.random_scenario(5, "downlink", led_peak=9.5, **goal), 1e-6, 1e3)
    if rules.keys() & {"bounds", "own"}:
        s = truth.in_units(s, 1e6, 1e-3)
    fast = jtod.solve(s, constraints=rules)
    driver = jtod.solve(s, "alternating", constraints=rules, start=fast)
    for name, price in driver.prices.items():
        size = max(np.abs(price).max(), fast.objective / s.total_power / 10)
        if name != "mask":  # an entry that is zero anyway leaves its price open
            np.testing.assert_allclose(fast.prices[name], price, atol=5e-3 * size, strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": lambda x: 0.01 * cp.normNuc(x.precoder)},
        {"objective": lambda x: cp.Minimize(cp.sum_largest(x.stream_mse, 1))},
        {"constraints": {"c": c.electrical_power(200)}, "solver": "SCS"},
        {"constraints": {"c": lambda x: cp.norm(x.swing, 3) <= 4}},
        {"constraints": {"c": lambda x: x.precoder[0, 0] == 1}},
        {"constraints": {"c": lambda x: x.precoder[0, 1] == x.precoder[1, 0]}},
        {"constraints": {"c": lambda x: x.offset[0] == cp.Variable()}},
        {"constraints": {"c": lambda x: x.swing[0] == 1}, "convexify": True},
    ],
)
def test_it_steps_aside_for_whatever_it_is_not_sure_of(options):
    s = truth.random_scenario(0, shape=(2, 2))
    assert jtod.solve(s, starts=1, **options).method == "alternating"


@pytest.mark.parametrize(
    "rule", [c.offset_bounds([4, 0, 0], [4, 9, 9]), c.peak([9, 9, 1e-300]), c.floor([6, 5, 0])]
)
def test_a_set_without_an_interior_is_reduced_to_its_face(rule):
    s = truth.random_scenario(1, "downlink", (2, 3))
    fast, driver = (
        jtod.solve(s, method, constraints={"c": rule}) for method in ("auto", "alternating")
    )
    assert (fast.method, fast.mse) == ("fast-path", pytest.approx(driver.mse, rel=1e-5))
    assert fast.prices["power"] == pytest.approx(driver.prices["power"], rel=1e-2)


@pytest.mark.parametrize("goal", [{}, {"maximize": "sum_rate"}])
def test_the_diagonal_curvature_of_large_links_reaches_the_same_design(case5, goal, monkeypatch):
    s = case5.replace(led_peak=9.5, **goal)
    whole = jtod.solve(s)
    monkeypatch.setattr(columns, "_diagonal_suffices", lambda _: False)
    assert jtod.solve(s).objective == pytest.approx(whole.objective, rel=1e-6)


@pytest.mark.parametrize("goal", ["sum_mse", "max_mse"])
@pytest.mark.parametrize("power", [1e-5, 1e5])
def test_the_scale_comes_from_the_constraints_in_force(power, goal):
    s = truth.random_scenario(1, "downlink", (2, 3), minimize=goal)
    rules = {"power": None, "peak": c.peak(9), "far": lambda x: x.offset[0] <= 1e12}
    d, usual = (jtod.solve(one, constraints=rules) for one in (s.replace(total_power=power), s))
    assert (d.method, d.objective) == ("fast-path", pytest.approx(usual.objective, rel=1e-6))
    np.testing.assert_allclose(d.prices["peak"], usual.prices["peak"], rtol=1e-2, atol=1e-8)


def test_a_thin_row_is_not_taken_for_an_equality():
    s, rule = truth.random_scenario(1), {"c": lambda x: 1e8 * x.offset[0] + x.offset[1] <= 9}
    same = jtod.solve(s, constraints={"c": c.offset_bounds(upper=[0, 9, 99])})
    assert jtod.solve(s, constraints=rule).mse == pytest.approx(same.mse, rel=1e-5)


@pytest.mark.parametrize("seed", [28, 39])
def test_zero_forcing_stays_exact_for_users_who_stand_close(seed):
    s = jtod.load("office").replace(maximize="sum_rate", constraints={"zero_forcing": True})
    users = jtod.rooms.random_users(s.room.size, 4, seed=seed)
    s = s.replace(room=s.room.replace(detectors=s.room.detectors.replace(positions=users)))
    d = jtod.solve(s)
    truth.check(d)
    assert np.abs((s.channel @ d.precoder)[~np.eye(4, dtype=bool)]).max() < 1e-12 * s.channel.max()


def close_users(spacing, **keys):
    leds = [[x, y, 3] for x in (1, 4) for y in (1, 2.5, 4)]
    users = [[2, 2.5 + spacing * k, 0.85] for k in (-1.5, -0.5, 0.5, 1.5)]
    detectors = {"positions": users, "area": 1e-4, "field_of_view": 60, "lens_index": 1.5}
    room = jtod.Room(
        size=[5, 5, 3], leds={"positions": leds, "semi_angle": 60}, detectors=detectors
    )
    return jtod.Scenario(room=room, pam_order=2, offset=10, thermal_variance=1e-18, **keys)


@pytest.mark.parametrize("spacing", [0.2, 0.1])
@pytest.mark.parametrize("link", ["downlink", "p2p"])
@pytest.mark.parametrize("name", ["min_rate", "geometric_rate", "max_mse", "sum_mse"])
def test_the_best_zero_forcing_never_loses_to_the_plain_one(name, link, spacing):
    goal = GOALS[name]
    s = close_users(spacing, link=link, **{"maximize" if goal.maximized else "minimize": name})
    plain, best = jtod.solve(s, "zf"), jtod.solve(s, constraints={"zf": c.zero_forcing()})
    assert best.status == "converged"
    # These channels are so ill conditioned that the goal itself has only about seven digits.
    assert goal.sign * (best.objective - plain.objective) <= 1e-6 * plain.objective
    assert best.history[-1] == pytest.approx(best.objective, rel=5e-6)  # no step left the subspace


def test_a_start_leaves_its_own_variables_behind():
    s, rate = truth.random_scenario(0, "downlink", maximize="min_rate"), cp.Variable(name="rate")
    rules = {"least": lambda x: rate <= x.stream_rate}
    first = jtod.solve(s, objective=lambda x: cp.Maximize(rate), constraints=rules, starts=1)
    best = jtod.solve(s, start=first)
    optimum = jtod.Design(s, best.precoder, best.offset, variables=first.variables)
    again = jtod.solve(s, start=optimum, max_iterations=1)  # no descent beats this start
    assert (again.method, dict(again.variables)) == ("fast-path", {})
    assert again.objective == pytest.approx(best.objective, rel=1e-9)


@pytest.mark.parametrize("goal", [{"maximize": "sum_rate"}, {}, {"minimize": "max_mse"}])
@pytest.mark.parametrize("factor", [1, 0.7])
def test_the_price_at_an_led_that_is_off_is_what_loosening_gains(factor, goal):
    gains = 1e-6 * np.array([[5, 1, 0.4, 0.1], [1, 4, 0.2, 0.6]])
    s = jtod.Scenario(gains=gains, link="downlink", thermal_variance=1e-11, total_power=20, **goal)

    def solved(extra, **options):
        rules = {"nonnegative": lambda x: x.swing <= factor * x.offset + extra}
        return jtod.solve(s, constraints=rules, **options)

    design, step = solved(np.zeros(4)), 4e-3  # far above the objective's error of 3e-7
    assert (design.method, (design.offset < 1e-5).sum()) == ("fast-path", 2)
    changes = [
        solved(extra, start=design).objective - design.objective for extra in step * np.eye(4)
    ]
    assert design.prices["nonnegative"] == pytest.approx(np.abs(changes) / step, 0.02, 3e-4)
    driver = solved(np.zeros(4), method="alternating", start=design).prices["nonnegative"]
    assert driver == pytest.approx(design.prices["nonnegative"], 0.02, 1e-3)
    if factor == 1:
        stock = jtod.solve(s).prices["nonnegative"]
        np.testing.assert_allclose(stock, design.prices["nonnegative"], rtol=1e-3)


@pytest.mark.parametrize("link", ["downlink", "uplink"])
def test_the_matrix_of_equalities_on_single_columns_gives_their_values(link, rng):
    s = truth.random_scenario(0, link, (3, 3))
    A, P = rng.standard_normal((2, 3)), rng.standard_normal((3, 3)) * s.layout.support(3)
    rules = {
        "nulls": lambda x: cp.cumsum(1e-6 * A @ x.precoder, axis=0) == 0,
        "across columns": lambda x: x.precoder[0, 0] + 1e-9 * x.precoder[1, 1] == 0,
    }
    found = linear_constraints(Task(s, rules))
    assert "across columns" not in found
    expected = np.cumsum(1e-6 * A @ P, axis=0).ravel()
    np.testing.assert_allclose(found["nulls"][0].matrix @ P.ravel(), expected, rtol=1e-12)
