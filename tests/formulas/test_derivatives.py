"""Each atom's sparse slopes, against differences of CVXPY's own values in every entry."""

import cvxpy as cp
import numpy as np
import pytest

from jtod.formulas.derivatives import Derivative

Q = np.arange(9.0).reshape(3, 3) % 4
Q = Q @ Q.T
# Atoms of positive matrices A (4 x 3) and B (3 x 2), and of positive vectors u and v (3).
EXACT = {
    "product": lambda A, B, u, v: cp.multiply(A, u),
    "quotient": lambda A, B, u, v: A / cp.reshape(u, (1, 3), order="C"),
    "square": lambda A, B, u, v: cp.square(A - 1),
    "power": lambda A, B, u, v: cp.power(A, -1.5, approx=False),
    "root": lambda A, B, u, v: cp.sqrt(u),
    "exp": lambda A, B, u, v: cp.exp(A),
    "log": lambda A, B, u, v: cp.log(A),
    "log1p": lambda A, B, u, v: cp.log1p(A),
    "entr": lambda A, B, u, v: cp.entr(A),
    "logistic": lambda A, B, u, v: cp.logistic(A),
    "abs": lambda A, B, u, v: cp.abs(A - 1),
    "maximum": lambda A, B, u, v: cp.maximum(u, v, 1),
    "minimum": lambda A, B, u, v: cp.minimum(A, v[0]),
    "matrices": lambda A, B, u, v: A @ B,
    "matrix by vector": lambda A, B, u, v: A @ u,
    "vector by matrix": lambda A, B, u, v: u @ B,
    "inner product": lambda A, B, u, v: u @ v,
    "quad_over_lin": lambda A, B, u, v: cp.quad_over_lin(A, u[0]),
    "sum_squares": lambda A, B, u, v: cp.sum_squares(A, axis=0, keepdims=True),
    "quad_form": lambda A, B, u, v: cp.quad_form(u, Q),
    "norm1": lambda A, B, u, v: cp.norm(A - 1, 1, axis=1),
    "norm2": lambda A, B, u, v: cp.norm(A - 1, 2, axis=0),
    "norm3": lambda A, B, u, v: cp.pnorm(A - 1, 3),
    "concave norm": lambda A, B, u, v: cp.pnorm(u, -1),
    "norm_inf": lambda A, B, u, v: cp.norm(A - 1, "inf", axis=1),
    "max": lambda A, B, u, v: cp.max(A, axis=0),
    "min": lambda A, B, u, v: cp.min(A),
    "sum_largest": lambda A, B, u, v: cp.sum_largest(A, 2.5, axis=0),
    "log_sum_exp": lambda A, B, u, v: cp.log_sum_exp(A, axis=1),
    "prod": lambda A, B, u, v: cp.prod(A, axis=1),
    "geo_mean": lambda A, B, u, v: cp.geo_mean(u),
}
BY_DIFFERENCES = {
    "weighted geo_mean": lambda A, B, u, v: cp.geo_mean(u, [1, 0, 2]),
    "kl_div": lambda A, B, u, v: cp.kl_div(u, v),
    "huber": lambda A, B, u, v: cp.huber(A),
    "cummax": lambda A, B, u, v: cp.cummax(A),
    "sigma_max": lambda A, B, u, v: cp.sigma_max(A),
    "kron": lambda A, B, u, v: cp.kron(Q, B),
}


def jacobian(derivative, values, columns):
    matrix = np.zeros((len(derivative.sources), columns))
    np.put_along_axis(matrix, derivative.sources, derivative.slopes(values), axis=1)
    return matrix


@pytest.mark.parametrize("name", EXACT | BY_DIFFERENCES)
def test_the_slopes_are_the_whole_jacobian(name, rng, monkeypatch):
    if name in EXACT:
        monkeypatch.delattr(Derivative, "_differences")
    leaves = [cp.Variable(s, value=rng.uniform(0.5, 2, s)) for s in [(4, 3), (3, 2), 3, 3]]
    atom = (EXACT | BY_DIFFERENCES)[name](*leaves)
    values = [np.asarray(arg.value, float) for arg in atom.args]

    def at(position, change):
        moved = [value + change if i == position else value for i, value in enumerate(values)]
        return np.ravel(atom.numeric(moved))

    varying = [i for i, arg in enumerate(atom.args) if not arg.is_constant()]
    assert varying
    for i in varying:
        size = rng.uniform(0.5, 2, values[i].shape)
        changes = (1e-6 * size * one.reshape(size.shape) for one in np.eye(size.size))
        true = np.transpose([(at(i, change) - at(i, -change)) / 2e-6 for change in changes])
        found = jacobian(Derivative(atom, i, size), values, size.size)
        np.testing.assert_allclose(found, true, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("atom", "at", "slopes"),
    [
        (cp.max, [2, 2, 2, 1], [1 / 3, 1 / 3, 1 / 3, 0]),
        (lambda x: cp.sum_largest(x, 2), [3, 2, 2, 1], [1, 0.5, 0.5, 0]),
        (cp.norm2, [0, 0, 0, 0], [0, 0, 0, 0]),
        (cp.prod, [0, 2, 3, 1], [6, 0, 0, 0]),
    ],
)
def test_a_kink_or_a_zero_has_a_subgradient(atom, at, slopes):
    derivative = Derivative(atom(cp.Variable(4)), 0, np.ones(4))
    np.testing.assert_allclose(derivative.slopes([np.array(at, float)]), [slopes], atol=1e-9)


def test_an_infinite_slope_becomes_a_steep_one():
    slopes = Derivative(cp.sqrt(cp.Variable(2)), 0, np.ones(2)).slopes([np.array([0, 4.0])])
    assert 1e6 < slopes[0, 0] < np.inf
    assert slopes[1, 0] == 0.25


def test_the_slopes_of_many_rows_grow_only_with_the_rows():
    X = cp.Variable((3000, 4))
    for atom in (cp.sum_squares(X, axis=1), cp.norm(X, axis=1), X @ cp.Variable(4)):
        assert Derivative(atom, 0, np.ones(X.shape)).sources.shape == (3000, 4)
