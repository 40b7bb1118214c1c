"""The block elimination, against a dense solve of the KKT system that `fast.newton` states."""

import numpy as np
import pytest
import scipy.linalg
import truth

from jtod import constraints
from jtod.convex.linear_constraints import linear_constraints
from jtod.fast import newton
from jtod.fast.cost import LogCost
from jtod.fast.interior import initial_iterates
from jtod.fast.space import SearchSpace
from jtod.model.task import Point, Task


@pytest.mark.parametrize("goal", ["sum_mse", "max_mse"])
@pytest.mark.parametrize("rules", [None, {"zf": constraints.zero_forcing()}])
def test_the_step_solves_the_kkt_system(goal, rules, rng):
    K, N = 3, 4
    task = Task(truth.random_scenario(0, "downlink", (K, N), minimize=goal, led_peak=9), rules)
    space = SearchSpace(task.scenario, linear_constraints(task))
    start = Point(rng.standard_normal((N, K)), np.full(N, task.scenario.mean_offset), {})
    cost = LogCost(task, space)
    state = initial_iterates(cost, [start], 0.3)
    model = state.model
    d, c = rng.uniform(0.5, 2, (2, *state.x.shape))
    step = newton.NewtonSolver(space, cost.chain_rule.row_count).solve(model, d, c)

    # Linear maps from the unknowns (Δp⁺, Δp⁻, Δy).
    unknowns = np.eye(2 * K * N + space.polytope.y_size)
    plus, minus, dy = np.split(unknowns, [K * N, 2 * K * N])
    dp = plus - minus
    du = (plus + minus).reshape(K, N, -1).sum(0)
    dx = np.vstack([plus, minus, -space.polytope.matrix @ np.vstack([du, dy])])
    changes = model.by_precoder[0].reshape(-1, K * N) @ dp
    changes += model.by_others[0] @ space.polytope.basis @ dy

    rho = newton._REGULARIZATION / N * model.snr_sensitivity[0]
    response = model.response[0]
    B = scipy.linalg.block_diag(*(response.T * row @ response for row in model.curvature[0]))
    hessian = dx.T / d @ dx + dp.T @ B @ dp + rho * (dp.T @ dp + dy.T @ dy)
    hessian += changes[1:].T @ changes[1:]
    right = c[0] @ dx - changes[0]
    E = scipy.linalg.block_diag(*space.subspaces.normals) @ dp
    system = np.block([[hessian, E.T], [E, np.zeros((len(E), len(E)))]])
    expected = np.linalg.solve(system, np.append(right, np.zeros(len(E))))[: len(unknowns)]

    np.testing.assert_allclose(step.dx[0], dx @ expected, atol=1e-8)
    np.testing.assert_allclose(step.dy[0], dy @ expected, atol=1e-8)
    assert step.first_order_decrease[0] == pytest.approx(expected @ hessian @ expected, rel=1e-7)
