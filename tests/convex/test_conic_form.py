"""Solving a problem again in NumPy alone gives what CVXPY gives."""

import cvxpy as cp
import numpy as np
import pytest

from jtod.convex import solver
from jtod.formulas import internals

MORE = {
    "cones": lambda x, S: [cp.norm(x) <= 3, cp.exp(x[0]) <= 9, cp.SOC(x[2] + 5, x[:2])],
    "bounds": lambda x, S: [x[0] == cp.Variable(bounds=[0.5, 0.6])],
    "semidefinite": lambda x, S: [cp.diag(x) + S >> 0, cp.Variable((3, 3), PSD=True)[0] == x],
    "complex": lambda x, S: [cp.abs(cp.Variable(3, complex=True) - 1j * x) + x <= 2],
}


@pytest.mark.filterwarnings("ignore:.*inaccurate")
@pytest.mark.parametrize("kind", MORE)
def test_later_solves_have_the_values_and_multipliers_of_cvxpy(kind, rng):
    x, Y = cp.Variable(3, nonneg=True), cp.Variable((2, 3))
    A, centre, weight = cp.Parameter((2, 3)), cp.Parameter(3), cp.Parameter(nonneg=True)
    S = cp.Parameter((3, 3), symmetric=True)
    rows = [A @ x <= 1, Y >= A, cp.sum(x) == 2, *MORE[kind](x, S)]
    objective = cp.Minimize(weight * cp.sum_squares(Y) + cp.sum_squares(x - centre) + weight)
    problem = cp.Problem(objective, rows)
    for scale in (0, 0.5, 0.3):  # the first values are zeros, which must not fix the sparsity
        A.value, centre.value = scale * rng.uniform(-1, 1, (2, 3)), scale * rng.normal(size=3)
        weight.value, S.value = 1 + scale, scale * np.ones((3, 3))
        outcome = solver.attempt(problem, "CLARABEL")
        found = [outcome.value, x.value, Y.value, *(row.dual_value for row in rows[:3])]
        value = cp.Problem(objective, rows).solve("CLARABEL", **solver._OPTIONS["CLARABEL"])
        true = [value, x.value, Y.value, *(row.dual_value for row in rows[:3])]
        assert outcome.iterations > 0
        for ours, theirs in zip(found, true, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_a_later_solve_may_be_infeasible_or_by_another_solver():
    x, top = cp.Variable(nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(-x), [x <= top])
    for name, top.value in [("CLARABEL", 1), ("CLARABEL", 2), ("SCS", 3), ("CLARABEL", 4)]:
        assert solver.attempt(problem, name).value == pytest.approx(-top.value)
    top.value = -1
    assert (solver.attempt(problem, "CLARABEL").status, x.value) == ("infeasible", None)


@pytest.mark.parametrize("value", [[1.0], [1.0, -1.0], [1j, 1]])
def test_a_parameter_still_refuses_a_wrong_value(value):
    with pytest.raises(ValueError, match=r"dimensions|must be"):
        internals.set_parameter(cp.Parameter(2, nonneg=True), np.array(value))
