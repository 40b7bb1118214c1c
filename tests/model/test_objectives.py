import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod import InputError


def determinant(s, P, b):
    A, n = s.channel @ P, s.thermal_variance * (1 + s.shot_factor * s.channel @ b)
    return np.linalg.det(np.eye(2) / 5 + A.T / n @ A) ** -0.5


@pytest.mark.parametrize(
    ("link", "changes", "goal"),
    [
        ("p2p", {"weights": [1, 5]}, lambda *at: truth.stream_mse(*at) @ [1, 5]),
        ("downlink", {"weights": [1, 5]}, lambda *at: truth.stream_mse(*at) @ [1, 5]),
        ("p2p", {"minimize": "geometric_mse"}, lambda *at: truth.stream_mse(*at).prod() ** 0.5),
        ("p2p", {"minimize": "determinant"}, determinant),
        ("downlink", {"minimize": "max_mse"}, lambda *at: truth.stream_mse(*at).max()),
    ],
)
def test_each_goal_agrees_with_an_independent_optimiser(link, changes, goal):
    s = truth.random_scenario(3, link, (2, 2), **changes)
    d = jtod.solve(s, starts=4)
    assert d.objective == pytest.approx(goal(s, d.precoder, d.offset))
    best = truth.local_minimum(s, lambda P, b: goal(s, P, b))
    assert d.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("goal", ["max_mse", "geometric_mse", "determinant"])
@pytest.mark.parametrize("link", ["p2p", "uplink"])
def test_the_accelerated_step_serves_each_goal_at_any_snr(case5, link, goal):
    per_noise = []
    for variance in (1e-6, 1e-12):
        s = case5.replace(link=link, minimize=goal, thermal_variance=variance)
        d = jtod.solve(s, "alternating", starts=1)
        assert d.status == "converged"
        assert d.convex_solves <= 30
        per_noise.append(d.objective / variance)
    assert per_noise[0] == pytest.approx(per_noise[1], rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "gradient-projection"])
def test_a_penalty_is_traded_against_the_mse(method):
    s = truth.random_scenario(3, shape=(2, 2), thermal_variance=0.1)
    d = jtod.solve(s, method, starts=2, penalty=lambda x: 0.2 * cp.sum_squares(x.precoder))
    assert d.penalty == pytest.approx(0.2 * (d.precoder**2).sum())
    best = truth.local_minimum(s, lambda P, b: truth.stream_mse(s, P, b).sum() + 0.2 * (P**2).sum())
    assert d.objective == pytest.approx(d.mse + d.penalty) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda x: -cp.sum_squares(x.precoder), "not convex"),
        (lambda x: x.offset, "scalar"),
        (lambda x: cp.sum(x.stream_mse), "weights instead"),
        (3, "function of x"),
    ],
)
def test_a_bad_penalty_is_refused(case5, penalty, message):
    with pytest.raises(InputError, match=message):
        jtod.solve(case5, penalty=penalty)
