"""A user's expression is met as written, or refused by name."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod import InfeasibleError, InputError, UnboundedError
from jtod.convex.region import Region
from jtod.model.task import Point, Task

H = np.array([[1, 0.3, 0.1], [0.2, 0.8, 0.3], [0.1, 0.2, 0.5]])
USERS = np.array([[81.0, 20, 28, 11], [25, 67, 15, 32], [11, 12, 48, 57]])


def link(unit=1.0):
    return jtod.Scenario(gains=H / unit, thermal_variance=0.01, total_power=3 * unit)


def downlink(gains=USERS, **keys):
    keys = {"thermal_variance": 1, "total_power": 4, **keys}
    return jtod.Scenario(gains=gains, link="downlink", pam_order=2, **keys)


@pytest.mark.parametrize("u", [1, 1e-6])
@pytest.mark.parametrize(
    ("rule", "least"),
    [
        (lambda b, u: cp.inv_pos(b - u) <= 5 / u, 1.2),
        (lambda b, u: cp.power(b - 1.3 * u, 3) <= u**3, 1.3),
        (lambda b, u: cp.sqrt(b - 1.3 * u) >= 0, 1.3),
        (lambda b, u: cp.quad_over_lin(u, b - u) <= 5 * u, 1.2),
    ],
)
def test_a_constraint_holds_inside_its_domain(rule, least, u):
    d = jtod.solve(link(u), constraints={"c": lambda x: rule(x.offset[0], u)}, starts=2)
    assert d.offset[0] >= least * u * (1 - 1e-9)
    assert d.offset[0] == pytest.approx(least * u, rel=1e-5)


@pytest.mark.parametrize("term", [cp.inv_pos, lambda a: -cp.log(a), lambda a: -cp.sqrt(a)])
def test_a_penalty_is_judged_inside_its_domain(term):
    s = jtod.load("downlink")
    d = jtod.solve(s, penalty=lambda x: cp.sum(term(cp.diag(s.channel @ x.precoder))), starts=5)
    gains = np.diag(s.channel @ d.precoder)
    assert gains.min() > 0
    assert d.penalty == pytest.approx(term(gains).value.sum())


def test_a_domain_that_no_design_reaches_is_named():
    with pytest.raises(InfeasibleError, match=r"'power', \"the objective's domain\" conflict"):
        jtod.solve(link(), penalty=lambda x: -cp.log(x.offset[0] - 4))


def test_a_complex_constraint_is_met():
    rule = {"c": lambda x: np.array([1j, -1j, 0]) @ x.offset == 0}
    d = jtod.solve(link(), constraints=rule, starts=1)
    assert d.offset[0] == pytest.approx(d.offset[1], abs=1e-8)
    tone = np.exp(2j * np.pi * np.arange(3) / 3)
    d = jtod.solve(link(), constraints={"c": lambda x: cp.abs(tone @ x.offset) <= 0.05}, starts=1)
    assert abs(tone @ d.offset) == pytest.approx(0.05, rel=1e-5)


def test_a_norm_may_keep_its_dimensions():
    rule = {"c": lambda x: 3 * cp.norm(x.precoder, 1, axis=1, keepdims=True) <= x.offset[:, None]}
    d = jtod.solve(link(1e-3), constraints=rule, starts=1)
    assert d.slacks["c"].shape == (3, 1)
    assert d.mse == pytest.approx(jtod.solve(link()).mse, rel=1e-4)


def test_a_limit_far_below_the_usual_is_met_closely():
    s, others = downlink(thermal_variance=400), 1 - np.eye(3)
    rule = {"c": lambda x: cp.sum_squares(cp.multiply(others, USERS @ x.precoder)) <= 1e-4}
    d = jtod.solve(s, constraints=rule, starts=2)
    assert ((others * (USERS @ d.precoder)) ** 2).sum() == pytest.approx(1e-4, rel=1e-4)


@pytest.mark.parametrize("price", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("power", [jtod.constraints.power_ceiling(), None])
def test_a_heavy_penalty_is_not_unbounded(price, power):
    options = {"constraints": {"power": power}, "penalty": lambda x: price * cp.sum(x.offset)}
    assert jtod.solve(downlink(), starts=1, **options).objective <= 3.01  # the MSE in the dark


def test_a_solver_without_multipliers_gives_a_design_without_prices():
    pytest.importorskip("pyscipopt")
    s = truth.random_scenario(0, shape=(2, 2))
    d = jtod.solve(s, "alternating", solver="SCIP", starts=1)
    assert (d.prices, d.mse) == ({}, pytest.approx(jtod.solve(s).mse, rel=1e-3))


SHIPPED = {
    **dict.fromkeys(["color", "nonnegative", "power", "power_ceiling", "zero_forcing"], ()),
    **dict.fromkeys(["fixed_offset", "floor", "peak", "offset_bounds", "min_sinr"], (2,)),
    **dict.fromkeys(["electrical_power", "min_rate", "mse_ceiling", "min_illuminance"], (3,)),
    **dict.fromkeys(["color_tolerance", "uniformity"], (0.1,)),
    "stream_mask": (np.eye(9, 12),),
}


@pytest.mark.parametrize("name", jtod.constraints.__all__)
def test_a_shipped_constraint_pickles(name):
    constraint = getattr(jtod.constraints, name)(*SHIPPED[name])
    x = jtod.formulations.Variables(jtod.load("office").replace(crosstalk=0))
    assert str(pickle.loads(pickle.dumps(constraint))(x)).count("(") == str(constraint(x)).count(
        "("
    )


def test_a_shipped_constraint_keeps_the_limit_that_it_was_given():
    limit = np.full(3, 1.5)
    constraint = pickle.loads(pickle.dumps(jtod.constraints.peak(limit)))
    limit[:] = 9
    d = jtod.solve(link(), constraints={"peak": constraint})
    assert (d.offset + d.swing).max() == pytest.approx(1.5, abs=1e-7)


@pytest.mark.parametrize("u", [1, 1e-6, 1e6])
@pytest.mark.parametrize("value", [None, 2.0])
def test_a_variable_of_ones_own_belongs_to_the_design(u, value):
    top = cp.Variable(name="top", value=value and value * u)
    options = {"constraints": {"c": lambda x: x.offset <= top}, "penalty": lambda x: 2 * top / u}
    d = jtod.solve(link(u), starts=2, **options)
    same = jtod.solve(link(), starts=2, penalty=lambda x: 2 * cp.max(x.offset))
    assert d.objective == pytest.approx(same.objective, rel=1e-6)
    assert top.value == d.variables["top"] == pytest.approx(d.offset.max(), rel=1e-6)


def test_a_function_may_make_its_variables_and_they_keep_their_bounds():
    def rule(x):
        spare = cp.Variable(3, bounds=[0.1, 1])
        return x.swing + spare <= x.offset

    d = jtod.solve(link(), constraints={"nonnegative": rule}, starts=2)
    np.testing.assert_allclose(d.variables["variable_1"], 0.1, rtol=1e-5)
    assert d.mse == pytest.approx(jtod.solve(link().replace(led_floor=0.1)).mse, rel=1e-5)


@pytest.mark.parametrize("figure", ["stream_rate", "sinr"])
def test_an_epigraph_is_not_unbounded(figure):
    s, least = downlink(thermal_variance=25), cp.Variable()
    rule = {"c": lambda x: getattr(x, figure) >= least}
    d = jtod.solve(s, objective=lambda x: cp.Maximize(least), constraints=rule, starts=4)
    fair = jtod.solve(s.replace(maximize="min_rate"))
    assert d.objective == pytest.approx(getattr(fair, figure).min(), rel=1e-4)


def test_a_variable_may_be_used_again_in_other_units_or_noise():
    top = cp.Variable()
    rules = {"c": lambda x: cp.sum_squares(x.precoder) <= top, "q": jtod.constraints.min_sinr(10)}
    found = []
    for u, variance in [(1, 25), (1e-6, 25e-12), (1, 25e-4), (1, 25)]:
        s = downlink(total_power=4 * u, thermal_variance=variance)
        d = jtod.solve(s, objective=lambda x: cp.Minimize(top), constraints=rules, starts=2)
        assert top.value == pytest.approx((d.precoder**2).sum(), rel=1e-5, abs=0)
        found.append(top.value / variance)
    np.testing.assert_allclose(found, found[0], rtol=1e-4)


@pytest.mark.parametrize("power", [80, 800])
def test_an_exponential_far_below_its_typical_value_is_met(power):
    s = downlink(total_power=power, thermal_variance=100)
    rules = (
        lambda x: cp.exp(x.offset[0]) - x.offset[1] <= 0,
        lambda x: x.offset[0] <= cp.log(x.offset[1]),
    )
    d, same = (jtod.solve(s, constraints={"c": rule}, starts=2) for rule in rules)
    assert np.exp(d.offset[0]) <= d.offset[1] * (1 + 1e-6)
    assert d.mse == pytest.approx(same.mse, rel=1e-5)


def test_a_steep_constraint_is_judged_where_the_design_is():
    s = downlink(total_power=80)
    region = Region(Task(s, {"c": lambda x: cp.power(x.offset[0], 16) <= x.offset[1]}), "SCS", [])
    for first, inside in [(1.2, True), (1.6, False)]:
        point = Point(np.zeros((4, 3)), np.array([first, 30, 30, 20 - first]), {})
        assert region.contains(point) == inside


def test_a_domain_that_depends_on_the_rates_is_found():
    s, owed = downlink(thermal_variance=25, snr_gap=4.27), np.array([1, 2.2, 1])
    d = jtod.solve(
        s, objective=lambda x: cp.Maximize(cp.sum(cp.log(x.stream_rate - owed))), starts=1
    )
    assert (d.status, d.objective) == (
        "converged",
        pytest.approx(np.log(d.stream_rate - owed).sum()),
    )
    # At the Nash bargain, the weights 1 / surplus make the same design the best sum rate.
    weighted = s.replace(maximize="sum_rate", weights=1 / (d.stream_rate - owed))
    np.testing.assert_allclose(jtod.solve(weighted, start=d).stream_rate, d.stream_rate, rtol=5e-3)


def test_a_failed_solve_leaves_a_variables_value_alone():
    top = cp.Variable(value=2.0)
    with pytest.raises(InfeasibleError):
        jtod.solve(link(), constraints={"c": lambda x: [x.offset <= top, top <= 0.5]})
    assert top.value == 2


@pytest.mark.parametrize("u", [1, 1e-6])
@pytest.mark.parametrize(
    "cone",
    [
        lambda P, t: cp.bmat([[t * np.eye(3), P], [P.T, t * np.eye(3)]]) >> 0,
        lambda P, t: cp.bmat([[t * t * np.eye(3), P], [P.T, np.eye(3)]]) >> 0,
    ],
    ids=["one unit", "mixed units"],
)
def test_a_matrix_inequality_agrees_with_its_atom(cone, u):
    d = jtod.solve(link(u), constraints={"c": lambda x: cone(x.precoder, 0.3 * u)}, starts=1)
    atom = jtod.solve(
        link(), constraints={"c": lambda x: cp.sigma_max(x.precoder) <= 0.3}, starts=1
    )
    assert np.linalg.norm(d.precoder, 2) == pytest.approx(0.3 * u, rel=1e-6)
    assert d.mse == pytest.approx(atom.mse, rel=1e-5)


def test_the_other_cones_agree_with_their_atoms():
    pairs = [
        (
            lambda x: cp.SOC(np.full(3, 0.3), x.precoder, axis=1),
            lambda x: cp.norm(x.precoder, axis=1) <= 0.3,
        ),
        (lambda x: cp.ExpCone(0.1, 1, x.offset[0]), lambda x: x.offset[0] >= np.exp(0.1)),
    ]
    for pair in pairs:
        cone, atom = (jtod.solve(link(), constraints={"c": rule}, starts=1).mse for rule in pair)
        assert cone == pytest.approx(atom, rel=1e-5)
        assert cone > 1.001 * jtod.solve(link()).mse


@pytest.mark.parametrize(
    "objective", [lambda x: cp.Maximize(cp.sum(x.offset)), lambda x: cp.Maximize(x.stream_rate[0])]
)
def test_an_objective_that_nothing_limits_is_unbounded(objective):
    with pytest.raises(UnboundedError):
        jtod.solve(downlink(), constraints={"power": None}, objective=objective, starts=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": lambda x: cp.sum(x.sinr)}, "must return cp.Minimize"),
        ({"objective": 3}, "function of x"),
        (
            {"objective": lambda x: cp.Minimize(cp.sum(x.sinr))},
            "objective is not convex.*convexify",
        ),
        ({"objective": lambda x: cp.Maximize(cp.norm(x.offset))}, "is not concave.*convexify=True"),
        (
            {"constraints": {"c": lambda x: x.offset[0] * x.offset[1] <= 1}},
            "'c' is not convex.*convexify",
        ),
        ({"convexify": "yes"}, "True or False"),
        ({"method": "zf", "objective": lambda x: cp.Minimize(0)}, "takes no objective"),
        ({"method": jtod.formulations.projection_step}, "projection_step cannot be a method"),
        ({"objective": lambda x: cp.Maximize(x.rate)}, r"x has no attribute 'rate'; write cp.sum"),
        ({"penalty": lambda x: x.ofset[0]}, r"did you mean x.offset\?"),
        ({"penalty": lambda x: x.channel @ x.offset}, "write x.scenario.channel"),
        ({"penalty": lambda x: np.sum(x.offset)}, "NumPy's sum .* use cp.sum"),
        ({"penalty": lambda x: np.linalg.norm(x.offset)}, "use cp.norm"),
        ({"penalty": lambda x: np.diag(x.precoder)}, "use cp.diag"),
        ({"penalty": lambda x: np.log2(x.offset[0])}, r"use cp.log\(...\) / np.log\(2\)"),
        ({"penalty": lambda x: np.cos(x.offset[0])}, "NumPy's cos failed.*CVXPY's functions"),
        ({"constraints": {"c": lambda x: np.hstack([x.offset, 1]) <= 1}}, "cp.hstack"),
        ({"penalty": lambda x: np.sum(np.ones(2), axis=3)}, "built: axis 3 is out of bounds"),
        ({"method": lambda s, c, p: None, "convexify": True}, r"must take \*\*options"),
    ],
)
def test_a_bad_objective_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        jtod.solve(link(), **options)
