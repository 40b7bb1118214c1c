"""Units change no answer, whatever the atom. A new atom of CVXPY's fails until it is listed."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom

import jtod
from jtod.convex.convexify import Convexifier
from jtod.formulas.graph import Graph
from jtod.formulas.terms import Terms
from jtod.model.task import Point, Task

H = np.array([[1, 0.3, 0.1], [0.2, 0.8, 0.3], [0.1, 0.2, 0.5]])
W = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1.0]])
TILT = np.array([3.0, 2, 1])


def gram(b):
    """A symmetric matrix that is affine in the offsets."""
    return cp.diag(b) + 0.1 * b[0] * np.ones((3, 3))


# A convex function of P and b, in the unit u, and the power of u that its value carries.
CONVEX = {
    "abs": (lambda P, b, u: cp.sum(cp.abs(b - 1.5 * u * np.eye(3)[0])), 1),
    "cummax": (lambda P, b, u: cp.sum(cp.cummax(b[::-1])), 1),
    "dotsort": (lambda P, b, u: cp.dotsort(b, TILT), 1),
    "entr": (lambda P, b, u: -cp.sum(cp.entr(b)) - cp.sum(b) * np.log(u), 1),
    "exp": (lambda P, b, u: cp.sum(cp.exp(b / u)), 0),
    "GeoMean": (lambda P, b, u: -cp.geo_mean(b, approx=False), 1),
    "GeoMeanApprox": (lambda P, b, u: -cp.geo_mean(b), 1),
    "huber": (lambda P, b, u: cp.sum(cp.huber(b - u, 0.05 * u)), 2),
    "kl_div": (lambda P, b, u: cp.sum(cp.kl_div(b, u * TILT / 2)), 1),
    "lambda_max": (lambda P, b, u: cp.lambda_max(gram(b)), 1),
    "lambda_sum_largest": (lambda P, b, u: cp.lambda_sum_largest(gram(b), 2), 1),
    "log": (lambda P, b, u: 3 * np.log(u) - cp.sum(cp.log(b)), 0),
    "log1p": (lambda P, b, u: -cp.sum(cp.log1p(1e6 * b / u)), 0),
    "log_det": (lambda P, b, u: 3 * np.log(u) - cp.log_det(gram(b)), 0),
    "log_sum_exp": (lambda P, b, u: cp.log_sum_exp(b / u), 0),
    "logistic": (lambda P, b, u: cp.sum(cp.logistic(b / u)), 0),
    "MatrixFrac": (lambda P, b, u: cp.matrix_frac(P[:, 0], gram(b)), 1),
    "max": (lambda P, b, u: cp.max(b), 1),
    "maximum": (lambda P, b, u: cp.sum(cp.maximum(b, 1.05 * u)), 1),
    "min": (lambda P, b, u: -cp.min(b), 1),
    "minimum": (lambda P, b, u: -cp.sum(cp.minimum(b, 0.95 * u)), 1),
    "norm1": (lambda P, b, u: cp.sum(cp.norm(P, 1, axis=1, keepdims=True).T @ TILT), 1),
    "norm_inf": (lambda P, b, u: cp.sum(cp.norm(P, "inf", axis=0, keepdims=True) @ TILT), 1),
    "normNuc": (lambda P, b, u: cp.normNuc(P), 1),
    "Pnorm": (lambda P, b, u: cp.pnorm(b, 3, approx=False), 1),
    "PnormApprox": (lambda P, b, u: cp.pnorm(b, 3), 1),
    "Power": (lambda P, b, u: cp.sum(cp.power(b, -1.5, approx=False)), -1.5),
    "PowerApprox": (lambda P, b, u: cp.sum(cp.inv_pos(b)), -1),
    "quad_over_lin": (lambda P, b, u: cp.quad_over_lin(P[2], b[2]), 1),
    "QuadForm": (lambda P, b, u: cp.quad_form(b, W), 2),
    "rel_entr": (lambda P, b, u: cp.sum(cp.rel_entr(b, u * TILT / 2)), 1),
    "sigma_max": (lambda P, b, u: cp.sigma_max(P), 1),
    "sum_largest": (lambda P, b, u: cp.sum_largest(b, 2), 1),
    "tr_inv": (lambda P, b, u: cp.tr_inv(gram(b)), -1),
    "von_neumann_entr": (
        lambda P, b, u: -cp.von_neumann_entr(gram(b)) - cp.trace(gram(b)) * np.log(u),
        1,
    ),
    "quantum_rel_entr": (lambda P, b, u: cp.quantum_rel_entr(cp.diag(b[:2]), u * np.eye(2)), 1),
    "xexp": (lambda P, b, u: cp.sum(cp.xexp(b / u)), 0),
}
# Neither convex nor concave, so no solver sees them: at most their tangents do.
NOT_DCP = {
    *("Prod", "ceil", "condition_number", "cumprod", "dist_ratio", "eye_minus_inv", "floor"),
    *("gen_lambda_max", "gmatmul", "length", "one_minus_pos", "pf_eigenvalue", "sign"),
}
REFUSED = {"perspective"}


def link(unit):
    return jtod.Scenario(gains=H / unit, thermal_variance=0.01, total_power=3 * unit)


def test_every_atom_of_cvxpy_is_accounted_for():
    classes = inspect.getmembers(cp.atoms, inspect.isclass)
    names = {name for name, kind in classes if issubclass(kind, Atom)}
    affine = {name for name, kind in classes if issubclass(kind, AffAtom)}
    assert names - affine - set(CONVEX) - NOT_DCP - REFUSED == set()


@pytest.mark.parametrize("name", CONVEX)
def test_a_rewrite_keeps_the_shape_and_the_value_and_has_arguments_of_order_one(name):
    s, rng = link(1e-6), np.random.default_rng(0)
    terms = Terms(Task(s, penalty=lambda x: CONVEX[name][0](x.precoder, x.offset, 1e-6)))
    assert name in {kind.__name__ for kind in terms.penalty.expression.atoms()}
    sizes = terms.sizes(terms.typical_design())
    model = Convexifier(sizes, {}).model(terms.penalty)
    assert (model.shape, model.is_convex()) == ((), True)
    for _ in range(6):
        P, b = 1e-7 * rng.standard_normal((3, 3)), 1e-6 * rng.uniform(0.25, 1.75, 3)
        leaves = terms.leaves(Point(P, b, {}))
        written = CONVEX[name][0](cp.Constant(P), cp.Constant(b), 1e-6).value
        value = Graph(model).value(leaves) * sizes.formulas[terms.penalty].rows
        assert value == pytest.approx(written, rel=1e-8, abs=0)
        arguments = (Graph(arg).value(leaves) for arg in curved_arguments(model))
        assert all(1e-3 < np.abs(argument).max() < 1e3 for argument in arguments)


def curved_arguments(node):
    for arg in node.args:
        if not arg.is_constant():
            yield from curved_arguments(arg)
            yield from [] if isinstance(node, AffAtom) else [arg]


@pytest.mark.parametrize("name", CONVEX)
def test_units_change_no_answer(name):
    function, power = CONVEX[name]

    def solve(u, **options):
        return jtod.solve(link(u), "alternating", starts=1, **options)

    def value(design):
        return float(function(cp.Constant(design.precoder), cp.Constant(design.offset), 1).value)

    free, charged = solve(1), solve(1, penalty=lambda x: 3 * function(x.precoder, x.offset, 1))
    limit = (value(free) + value(charged)) / 2
    assert limit < value(free) - 1e-4
    designs = [
        solve(
            u,
            constraints={"c": lambda x, u=u: function(x.precoder, x.offset, u) <= limit * u**power},
        )
        for u in (1, 1e-6, 1e6)
    ]
    assert value(designs[0]) == pytest.approx(limit, abs=1e-6)
    for d in designs:
        assert (d.status, d.mse) == ("converged", pytest.approx(designs[0].mse, rel=1e-4))
    for u in (1e-6, 1e6):
        d = solve(u, penalty=lambda x, u=u: 3 * function(x.precoder, x.offset, u) / u**power)
        assert (d.status, d.objective) == ("converged", pytest.approx(charged.objective, rel=1e-5))


def test_an_atom_that_cannot_be_checked_is_refused_by_name():
    def rule(x):
        return cp.perspective(cp.sum_squares(x.precoder), cp.Variable(nonneg=True)) <= 1

    with pytest.raises(jtod.InputError, match="'c' uses perspective"):
        jtod.solve(link(1), constraints={"c": rule})


@pytest.mark.parametrize(
    "atom",
    [
        cp.lambda_max,
        lambda P: cp.lambda_sum_largest(P, 2),
        lambda P: cp.matrix_frac(TILT, P + 9 * np.eye(3)),
    ],
)
def test_an_atom_of_symmetric_matrices_makes_its_argument_symmetric(atom):
    design = jtod.solve(link(1), constraints={"c": lambda x: 2 * atom(x.precoder) <= 9}, starts=1)
    rule = {"c": lambda x: x.precoder == x.precoder.T}
    assert design.mse == pytest.approx(jtod.solve(link(1), constraints=rule, starts=1).mse, 1e-4)
    np.testing.assert_allclose(design.precoder, design.precoder.T, atol=1e-8)


@pytest.mark.parametrize(
    ("atom", "best"),
    [(cp.tr_inv, 8 / 3), (lambda A: -cp.log_det(A), np.log(4 / 3)), (cp.lambda_max, 1.5)],
)
def test_a_tangent_has_slopes_off_the_diagonal(atom, best):
    def objective(x):  # the eigenvalues are 1 ± b₃ / 6, and b₃ is at most 3
        return cp.Maximize(atom(np.eye(2) + (1 - np.eye(2)) * x.offset[2] / 6))

    design = jtod.solve(link(1), objective=objective, convexify=True, starts=1)
    assert design.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("k", [1, 1.5, 2, 3])
@pytest.mark.parametrize(
    "mean", [lambda b, k: cp.sum_largest(b, k) / k, lambda b, k: cp.cvar(b, 1 - k / 3)]
)
def test_the_mean_of_the_largest_offsets_takes_any_count(mean, k):
    design = jtod.solve(link(1), constraints={"c": lambda x: mean(x.offset, k) <= 1.01}, starts=1)
    shares = np.clip(k - np.arange(3), 0, 1) / k
    assert np.sort(design.offset)[::-1] @ shares == pytest.approx(1.01 if k < 3 else 1, rel=1e-6)


@pytest.mark.parametrize("depth", [40, 130, 200, 3000])
def test_a_deep_formula_is_solved_or_refused_with_its_cause(depth):
    def running_maximum(x):
        top = x.offset[0]
        for i in range(depth):
            top = cp.maximum(top, x.offset[i % 3])
        return top <= 1.01

    try:
        found = jtod.solve(link(1), constraints={"c": running_maximum}, starts=1).offset.max()
    except jtod.InputError as error:
        found = str(error)
    assert found == pytest.approx(1.01) or (depth > 40 and "nested too deeply" in found)
