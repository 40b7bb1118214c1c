import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from benchmarks import formulas
from jtod.convex.convexify import Convexifier
from jtod.formulas.formula import AFFINE, CONCAVE, CONVEX, has_curvature
from jtod.formulas.terms import Terms
from jtod.model.task import Task

# Each maps vectors of three to one, and is smooth wherever its arguments are.
UNARY = [
    cp.square,
    lambda a: cp.exp(a / 4),
    lambda a: cp.log(1 + cp.square(a)),
    lambda a: cp.sqrt(0.5 + cp.square(a)),
    lambda a: cp.inv_pos(1 + cp.logistic(a)),
    lambda a: cp.entr(cp.logistic(a)),
    lambda a: -a,
    lambda a: np.array([[1, -2, 0], [0.5, 1, 1], [-1, 0, 1]]) @ a / 2,
    lambda a: cp.norm(cp.hstack([a, 1])) * np.array([1, -0.5, 0.2]),
    lambda a: cp.log_sum_exp(a) + a,
    lambda a: cp.prod(a) * np.ones(3),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    cp.multiply,
    lambda a, b: a / (1 + cp.square(b)),
    lambda a, b: (a @ b) * np.ones(3) / 3,
    lambda a, b: cp.quad_over_lin(a, 1 + cp.sum_squares(b)) * np.ones(3),
]


def tree(rng, leaves, depth):
    if not depth:
        return leaves[rng.integers(len(leaves))]
    if rng.random() < 0.5:
        return UNARY[rng.integers(len(UNARY))](tree(rng, leaves, depth - 1))
    return BINARY[rng.integers(len(BINARY))](*(tree(rng, leaves, depth - 1) for _ in range(2)))


@pytest.mark.filterwarnings("ignore:.*(inaccurate|too many subexpressions)")
@pytest.mark.parametrize("seed", range(45))
def test_a_model_follows_the_rules_and_has_the_value_and_gradient(seed):
    rng, need = np.random.default_rng(seed), (CONVEX, CONCAVE, AFFINE)[seed % 3]
    z, at = cp.Variable(6), cp.Parameter(6)
    formula = rng.standard_normal(3) @ tree(rng, [z[:3], z[3:]], 3)

    def true(value):
        z.value = value
        return formula.value

    s = truth.random_scenario(0)
    terms = Terms(Task(s, objective=lambda x: cp.Minimize(formula), convexify=True))

    def sizes(value):
        return terms.sizes(terms.typical_design(dict.fromkeys(terms.own, value)))

    scales = sizes(rng.uniform(-1, 1, 6))
    tangents = Convexifier(scales, {})
    model = tangents.model(terms.objective, need) * scales.formulas[terms.objective].rows
    assert has_curvature(model, need)
    # The model's own variables take their best values, so it is a function of z alone.
    sense, pinned = cp.Maximize if need == CONCAVE else cp.Minimize, z == at
    problem = cp.Problem(sense(model), [pinned, *tangents.definitions])
    assert problem.is_dcp(dpp=True)
    for point in rng.uniform(-1, 1, (2, 6)):
        gradient = [(true(point + h) - true(point - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
        value, at.value = true(point), point
        tangents.update(sizes(point))
        assert problem.solve("CLARABEL") == pytest.approx(value, abs=1e-5)
        slope = pinned.dual_value * (1 if need == CONCAVE else -1)
        np.testing.assert_allclose(slope, gradient, atol=2e-3 * max(1, np.abs(gradient).max()))


@pytest.mark.parametrize("units", [(1, 1), (2e-8, 5)])
@pytest.mark.parametrize("formula", formulas.BEST, ids=lambda formula: formula.__name__)
def test_the_fields_formulas_reach_their_best_known_values(formula, units):
    scenario, options = formula(formulas.downlink("apart, 25", *units))
    d = jtod.solve(scenario, convexify=True, starts=4, **options)
    assert (d.status, d.objective) == (
        "converged",
        pytest.approx(formulas.BEST[formula][0], rel=1e-4),
    )
    assert d.history[-1] == pytest.approx(d.objective)
    assert (np.diff(d.history) >= 0).all()


def test_the_design_reports_the_formulas_true_value_and_its_step_can_be_had():
    s, options = formulas.energy_efficiency(formulas.downlink("close, 4"))
    d = jtod.solve(s, convexify=True, starts=1, **options)
    assert d.objective == pytest.approx(d.rate / (2 + (d.precoder**2).sum()), rel=1e-12)
    step = jtod.formulations.accelerated_step(s, convexify=True, **options)
    step.update(d)
    assert step.problem.is_dcp(dpp=True)
    assert -step.problem.solve("CLARABEL") * step.unit == pytest.approx(d.objective, rel=1e-5)


@pytest.mark.parametrize("link", truth.LINKS)
def test_a_formula_may_gain_from_a_worse_stream(link):
    s = truth.random_scenario(1, link, (2, 2))
    rules = {"c": lambda x: [x.sinr[0] <= 20, x.stream_rate[1] <= 2 * x.stream_rate[0]]}
    d = jtod.solve(s.replace(maximize="sum_rate"), constraints=rules, convexify=True, starts=2)
    assert jtod.formulations.accelerated_step(s, rules, convexify=True).problem.is_dcp(dpp=True)
    assert d.sinr[0] <= 20
    assert d.sinr[0] == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize("u", [1, 1e-6])
def test_a_curved_equality_is_met(u):
    s = truth.in_units(truth.random_scenario(1, shape=(2, 2)), power=u)
    rule = {"c": lambda x: x.offset[0] * x.offset[1] == 16 * u * u}
    d = jtod.solve(s, constraints=rule, convexify=True)
    np.testing.assert_allclose(np.sort(d.offset), [2 * u, 8 * u], rtol=1e-6)
    ends = [jtod.solve(s.replace(offset=b)).mse for b in ([2 * u, 8 * u], [8 * u, 2 * u])]
    assert d.mse == pytest.approx(min(ends), rel=1e-5)
