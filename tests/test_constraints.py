import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod import InfeasibleError, InputError, UnboundedError
from jtod import constraints as c
from jtod.formulas.scoring import residuals_and_slacks
from jtod.formulas.terms import Terms
from jtod.model.task import Task

UNITS = [(1, 1), (1e-6, 1e3), (1e2, 1e-6)]


@pytest.fixture
def small():
    return truth.random_scenario(1, shape=(2, 3))


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("link", truth.LINKS)
def test_stock_constraints_as_lambdas_give_the_same_mse(case5, link, units):
    s = truth.in_units(case5.replace(link=link), *units)
    own = {
        "nonnegative": lambda x: 3 * cp.norm(x.precoder, 1, axis=1) <= x.offset,
        "power": lambda x: cp.sum(x.offset) == s.total_power,
        "color": lambda x: [cp.sum(x.offset[i : i + 2]) == s.total_power / 3 for i in (0, 2, 4)],
    }
    d = jtod.solve(s, "alternating", constraints=own, starts=2)
    truth.check(d)
    assert d.mse == pytest.approx(jtod.solve(s).mse, rel=1e-5)


@pytest.mark.parametrize("units", UNITS)
def test_quadratic_limits_do_not_depend_on_units(small, units):
    def design(s, power):
        budget = {"budget": c.electrical_power(5 * power**2, include_offset=False)}
        return jtod.solve(s, constraints=budget, starts=2)

    d = design(truth.in_units(small, *units), units[1])
    assert 5 * ((d.precoder / units[1]) ** 2).sum() == pytest.approx(5, rel=1e-7)
    assert d.mse == pytest.approx(design(small, 1).mse, rel=1e-5)


def test_a_replaced_constraint_is_gone_from_the_repair_too(small):
    d = jtod.solve(small, starts=2, constraints={"nonnegative": lambda x: x.swing <= 2 * x.offset})
    np.testing.assert_allclose(d.swing, 2 * d.offset, atol=1e-6)
    d = jtod.solve(small, starts=2, constraints={"power": lambda x: cp.sum(x.offset) == 40})
    assert d.offset.sum() == pytest.approx(40)


def test_removing_the_colour_frees_the_shares(case5):
    s = case5.replace(color_ratio=[4, 1, 1])
    d = jtod.solve(s, starts=2, constraints={"color": None})
    assert list(d.residuals) == ["nonnegative", "power"]
    assert d.mse < 0.28828412


def test_a_start_far_outside_the_constraints_keeps_its_streams():
    s = truth.random_scenario(2, "downlink", (2, 2), led_peak=4.5)
    d = jtod.solve(s, "alternating", starts=1, constraints={"power": c.power_ceiling()})
    assert d.dead_streams == []
    assert d.mse < 0.6


def test_any_number_of_colours():
    mixing = np.eye(4) * 0.8 + 0.05
    s = truth.random_scenario(0, shape=(1, 1), crosstalk=mixing, color_ratio=[1, 2, 3, 4])
    for method in ("auto", "alternating"):
        d = jtod.solve(s, method, starts=2)
        np.testing.assert_allclose(d.offset, [0.5, 1, 1.5, 2])


def test_a_peak_per_led_covers_all_its_colours(case5):
    d = jtod.solve(case5.replace(led_peak=[9, 7]), starts=2)
    np.testing.assert_allclose(d.offset + d.swing, [9, 7] * 3, rtol=1e-6)


@pytest.mark.parametrize("units", UNITS[:2])
@pytest.mark.parametrize(
    ("name", "limit", "make"),
    [
        ("first", 3, lambda v: lambda x: x.offset[0] <= v),
        ("peak", 11, c.peak),
        ("power", 15, lambda v: lambda x: cp.sum(x.offset) == v),
        ("norm", 2, lambda v: lambda x: cp.norm(x.precoder, "fro") <= v),
    ],
)
def test_a_price_is_the_slope_of_the_optimum(small, name, limit, make, units):
    s, limit = truth.in_units(small, *units), limit * units[1]
    low, d, high = (
        jtod.solve(s, starts=2, constraints={name: make(limit * t)}) for t in (0.998, 1, 1.002)
    )
    assert d.prices[name].sum() == pytest.approx((low.mse - high.mse) / (0.004 * limit), rel=0.01)
    assert d.prices[name].sum() > 0


def test_the_price_of_an_mse_ceiling(small):
    limit = 0.8 * jtod.solve(small).stream_mse[0]
    low, d, high = (
        jtod.solve(small, starts=1, constraints={"qos": c.mse_ceiling([limit * t, 5])})
        for t in (0.99, 1, 1.01)
    )
    assert d.stream_mse[0] <= limit
    assert d.prices["qos"][0] == pytest.approx((low.mse - high.mse) / (0.02 * limit), rel=0.02)


def test_the_fast_paths_prices_are_those_of_cvxpy(case5):
    s = case5.replace(color_ratio=[3, 2, 1])
    fast, d = jtod.solve(s), jtod.solve(s, "alternating", starts=2)
    assert list(fast.prices) == list(d.prices) == ["nonnegative", "power", "color"]
    for name, price in fast.prices.items():
        np.testing.assert_allclose(price, d.prices[name], rtol=1e-3)


def test_a_loose_limit_has_slack_in_the_users_units_and_no_price(small):
    d = jtod.solve(small, starts=1, constraints={"far": lambda x: 1e3 * x.offset[0] <= 5e4})
    assert d.slacks["far"] == pytest.approx(5e4 - 1e3 * d.offset[0])
    assert abs(d.prices["far"]) < 1e-12


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"far": lambda x: cp.norm(x.precoder, "fro") >= 1}, "'far' is not convex"),
        ({"floor": lambda x: x.stream_mse >= 1}, "'floor' is not convex"),
        ({"colour": None}, "constraint to remove 'colour'; did you mean 'color'"),
        ({"peak": None}, "constraint to remove 'peak'"),
        ({"typo": lambda x: x.ofset <= 1}, "'typo' could not be built"),
        ({"truth": lambda x: True}, "'truth' must compare"),
        ({"own": lambda x: x.offset <= cp.Variable(integer=True)}, "variable that is integer"),
        ({"nan": lambda x: x.offset <= np.inf}, "not finite"),
        ({"number": 3}, "be a function of x"),
        ({"mask": c.stream_mask(np.eye(3))}, "allowed must have shape"),
        ({"lux": c.min_illuminance(300)}, "needs a room"),
        ([lambda x: x.offset <= 1], "must be a dict"),
    ],
)
def test_bad_constraints_are_refused_before_any_solve(case5, constraints, message, monkeypatch):
    monkeypatch.delattr("jtod.convex.solver.attempt")
    with pytest.raises(InputError, match=message):
        jtod.solve(case5, constraints=constraints)


def test_an_empty_set_names_only_the_constraints_that_conflict(case5):
    bounds = {"idle": lambda x: x.offset[0] <= 99, "low": c.offset_bounds(upper=4)}
    with pytest.raises(InfeasibleError, match=r"constraints: 'power', 'low' conflict$"):
        jtod.solve(case5, constraints=bounds)
    with pytest.raises(InfeasibleError, match="'power', 'peak' conflict"):
        jtod.solve(case5.replace(led_peak=4))


def test_an_unreachable_ceiling_is_named(small):
    with pytest.raises(InfeasibleError, match="meets 'qos'"):
        jtod.solve(small, starts=1, constraints={"qos": c.mse_ceiling(1e-4)})


@pytest.mark.parametrize("link", truth.LINKS)
@pytest.mark.parametrize("name", ["power", "nonnegative"])
def test_an_unbounded_set_says_so(case5, link, name):
    with pytest.raises(UnboundedError, match="unbounded"):
        jtod.solve(case5.replace(link=link), constraints={name: None})


def test_a_penalty_or_a_peak_can_bound_what_the_power_did(small):
    d = jtod.solve(small, constraints={"power": None}, penalty=lambda x: 0.01 * cp.sum(x.offset))
    fixed = jtod.solve(small.replace(total_power=d.offset.sum()))
    assert fixed.prices["power"] == pytest.approx(0.01, rel=0.01)
    d = jtod.solve(small.replace(led_peak=4), starts=2, constraints={"power": None})
    assert (d.offset + d.swing).max() == pytest.approx(4)


@pytest.mark.parametrize("keys", [{}, {"led_floor": 0.1, "led_peak": 9}, {"offset": 2}])
def test_the_stock_constraints_are_the_same_in_numpy_and_in_cvxpy(keys, rng):
    power = {} if "offset" in keys else {"total_power": 12}
    s = jtod.Scenario(gains=np.eye(2), crosstalk=0.1, thermal_variance=1, **power, **keys)
    design = jtod.Design(s, rng.standard_normal((6, 6)), rng.uniform(1, 3, 6))
    _, slacks = residuals_and_slacks(Terms(Task(s)), design)
    assert list(slacks) == list(design.slacks)
    for name, slack in slacks.items():
        np.testing.assert_allclose(slack, design.slacks[name], atol=1e-12)
