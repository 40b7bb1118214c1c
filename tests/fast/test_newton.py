"""The block elimination, against a dense solve of the KKT system that `fast.newton` states."""

import numpy as np
import pytest
import scipy.linalg
import truth

from jtod import constraints
from jtod.fast import newton, secant, tuning
from jtod.fast.cost import LogCost
from jtod.fast.interior import initial_iterates
from jtod.fast.space import SearchSpace
from jtod.formulas.linear_constraints import linear_constraints
from jtod.model.task import Point, Task


def random_model(goal, rules, K, N, rng):
    task = Task(truth.random_scenario(0, "downlink", (K, N), minimize=goal, led_peak=9), rules)
    space = SearchSpace(task.scenario, linear_constraints(task))
    start = Point(rng.standard_normal((N, K)), np.full(N, task.scenario.mean_offset), {})
    cost = LogCost(task, space)
    return cost, initial_iterates(cost, [start], 0.3)


def column_blocks(model):
    diagonal, factor, dense = (part[0] for part in model.columns)
    blocks = factor.mT @ factor + (dense if dense.size else 0)
    return scipy.linalg.block_diag(*blocks) + np.diag(diagonal.ravel())


@pytest.mark.parametrize("goal", ["sum_mse", "max_mse"])
@pytest.mark.parametrize("rules", [None, {"zf": constraints.zero_forcing()}])
@pytest.mark.parametrize("N", [4, 8], ids=["dense", "low-rank"])
@pytest.mark.parametrize("is_corrected", [False, True])
def test_the_step_solves_the_kkt_system(goal, rules, N, is_corrected, rng):
    K = 3
    cost, state = random_model(goal, rules, K, N, rng)
    space, model = cost.space, state.model
    d, c = rng.uniform(0.5, 2, (2, *state.x.shape))
    correction = None
    if is_corrected:
        last = secant.Secant(*rng.standard_normal((2, 1, K * N + N)))
        correction = secant.correction(space, model, last)
    step = newton.NewtonSolver(space, cost.columns, cost.row_count).solve(model, d, c, correction)

    # Linear maps from the unknowns (Δp⁺, Δp⁻, Δy).
    unknowns = np.eye(2 * K * N + space.polytope.y_size)
    plus, minus, dy = np.split(unknowns, [K * N, 2 * K * N])
    dp = plus - minus
    du = (plus + minus).reshape(K, N, -1).sum(0)
    dx = np.vstack([plus, minus, -space.polytope.matrix @ np.vstack([du, dy])])
    change = np.vstack([dp, space.basis @ dy])
    gradient, _, *rows = model.lines[0] @ change

    rho = tuning.REGULARIZATION / N * model.snr_sensitivity[0]
    hessian = dx.T / d @ dx + dp.T @ column_blocks(model) @ dp + rho * (dp.T @ dp + dy.T @ dy)
    hessian += sum(np.outer(row, row) for row in rows)
    if is_corrected:
        added, subtracted = correction[0] @ change
        hessian += np.outer(added, added) - np.outer(subtracted, subtracted)
    right = c[0] @ dx - gradient
    E = scipy.linalg.block_diag(*space.subspaces.normals) @ dp
    system = np.block([[hessian, E.T], [E, np.zeros((len(E), len(E)))]])
    expected = np.linalg.solve(system, np.append(right, np.zeros(len(E))))[: len(unknowns)]

    np.testing.assert_allclose(step.dx[0], dx @ expected, atol=1e-8)
    np.testing.assert_allclose(step.dy[0], dy @ expected, atol=1e-8)
    np.testing.assert_allclose(step.change[0], change @ expected, atol=1e-8)
    assert step.first_order_decrease[0] == pytest.approx(expected @ hessian @ expected, rel=1e-7)


@pytest.mark.parametrize("N", [4, 8], ids=["dense", "low-rank"])
@pytest.mark.parametrize("measured", [3, 0.5, 0.01, -2])
def test_the_corrected_hessian_has_the_measured_curvature_and_stays_convex(N, measured, rng):
    cost, state = random_model("sum_mse", None, 3, N, rng)
    B = scipy.linalg.block_diag(column_blocks(state.model), np.zeros((N, N)))
    s, across = rng.standard_normal((2, len(B)))
    y = measured * B @ s + across - s * (s @ across) / (s @ s)
    added, subtracted = secant.correction(cost.space, state.model, secant.Secant(s[None], y[None]))[
        0
    ]
    corrected = B + np.outer(added, added) - np.outer(subtracted, subtracted)
    assert np.linalg.eigvalsh(corrected).min() > -1e-12 * np.abs(B).max()
    assert s @ corrected @ s == pytest.approx(max(measured, 0.2) * s @ B @ s)
    if measured > 0.2:
        np.testing.assert_allclose(corrected @ s, y, atol=1e-10 * np.abs(y).max())


def test_a_step_of_zero_gives_no_correction(rng):
    cost, state = random_model("sum_mse", None, 3, 4, rng)
    last = secant.Secant(np.zeros((1, 16)), rng.standard_normal((1, 16)))
    assert not secant.correction(cost.space, state.model, last).any()
