"""The relaxation lies under the truth."""

import cvxpy as cp
import numpy as np
import pytest

import jtod
from jtod.formulations import node_problem
from jtod.formulations.relaxation.box import Box
from jtod.formulations.relaxation.envelopes import envelope
from jtod.formulations.relaxation.rank_bound import overloaded_groups
from jtod.formulations.relaxation.scores import cost_of, cost_of_goal
from jtod.model.design import goal_parameters
from jtod.model.metrics import goals

DOWNLINK = jtod.load("downlink").replace(snr_gap=1.423)
R = DOWNLINK.symbol_variance
PARAMETERS = goal_parameters(DOWNLINK)
COSTS = {
    "mse": cost_of(goals.mse, PARAMETERS),
    "sinr": cost_of(goals.sinr, PARAMETERS),
    "rate": cost_of(goals.rate, PARAMETERS),
    "log_mse": cost_of_goal(goals.GOALS["geometric_mse"], PARAMETERS),
    "log_rate": cost_of_goal(goals.GOALS["geometric_rate"], PARAMETERS),
}
TRUTH = {
    "mse": lambda x: R / (1 + x),
    "sinr": lambda x: -x,
    "rate": lambda x: -np.log1p(x / 1.423) / np.log(4),
    "log_mse": lambda x: np.log(R / (1 + x)),
    "log_rate": lambda x: -np.log(np.maximum(np.log1p(x / 1.423) / np.log(4), 1e-30)),
}


def planes_at(planes, alpha, beta):
    heights = planes.signal_slope * alpha[..., None] + planes.unwanted_slope * beta[..., None]
    return planes.best + planes.spread * (heights + planes.intercept).max(-1)


@pytest.mark.parametrize("name", TRUTH)
def test_planes_lie_under_the_score_in_any_box(name, rng):
    count = 600
    t1, y0 = 10 ** rng.uniform(-9, -2, count), 10 ** rng.uniform(-14, -10, count)
    t0 = t1 * rng.choice([0, 0.01, 0.5, 0.999, 1], count)
    y1 = y0 * rng.choice([1, 1.001, 2, 1e3, 1e9], count)
    floor = R * t1**2 / y0 * rng.choice([0, 1e-6, 0.1, 0.9], count)
    box = Box(np.array([t0, y0, y0]), np.array([t1, y1, y1]), floor, np.ones(count)).propagated(R)
    planes = envelope(COSTS[name], box, R)
    alpha, beta = np.clip(rng.uniform(-0.2, 1.2, (2, 300, count)), 0, 1) ** rng.choice(
        [1, 6], count
    )
    t, y = (box.low[i] + part * (box.high - box.low)[i] for i, part in enumerate((alpha, beta)))
    sinr = R * t * t / y
    truth, inside = TRUTH[name](sinr), sinr >= floor
    assert inside.mean() > 0.5
    assert (planes_at(planes, alpha, beta) <= truth)[inside].all()
    assert (truth <= planes.best + planes.spread)[inside].all()
    assert (COSTS[name].least_sinr(truth) <= sinr + 1e-15).all()


@pytest.mark.parametrize("name", TRUTH)
def test_the_slope_of_a_cost_keeps_its_digits_at_any_sinr(name):
    x = np.geomspace(1e-20, 1e20, 41)
    nats = np.log1p(x / 1.423)
    closed_forms = {
        "mse": -R / (1 + x) ** 2,
        "sinr": -np.ones_like(x),
        "rate": -1 / (np.log(4) * (1.423 + x)),
        "log_mse": -1 / (1 + x),
        "log_rate": -1 / (nats * (1.423 + x)),
    }
    np.testing.assert_allclose(COSTS[name].slope(x), closed_forms[name], rtol=1e-14)


@pytest.mark.parametrize("name", TRUTH)
def test_their_error_is_of_second_order(name):
    def error(width):
        box = Box(np.ones((3, 1)), np.full((3, 1), 1 + width), np.zeros(1), np.ones(1))
        middle = np.full(1, 0.5)
        lower = planes_at(envelope(COSTS[name], box, R), middle, middle)
        return (TRUTH[name](R * (1 + width / 2)) - lower).item()

    assert 0 < error(0.01) < error(0.1) / 50


@pytest.mark.parametrize("goal", [{}, {"minimize": "max_mse"}, {"maximize": "geometric_rate"}])
def test_the_node_problem_closes_in_on_a_design(goal):
    s = DOWNLINK.replace(**goal)
    design, node = jtod.solve(s), node_problem(s)
    t = np.diag(s.channel @ design.precoder)
    noise = s.thermal_variance * (1 + s.shot_factor * s.channel @ design.offset)
    place, gaps = np.array([t, R * t**2 / design.sinr, noise]), []
    for factor in (2, 1.01):
        node.update(place / factor, place * factor)
        value = node.objective(node.problem.solve("CLARABEL", enforce_dpp=True))
        gaps.append((design.objective - value) / design.objective * (-1 if s.maximize else 1))
    assert -1e-6 < gaps[1] < 2e-4 < gaps[0]
    assert set(node.constraints) == {"nonnegative", "power"}
    assert node.offset.value.sum() == pytest.approx(30)
    with pytest.raises(jtod.InputError, match="empty"):
        node.update(2 * place, place)


@pytest.mark.parametrize(
    ("constraint", "signed"),
    [
        (jtod.constraints.zero_forcing(), []),
        (jtod.constraints.electrical_power(400), []),
        (jtod.constraints.stream_mask(np.eye(4)), []),
        (lambda x: cp.norm(x.precoder[:, 1] - x.precoder[0, 1]) <= x.offset[0], []),
        (lambda x: x.precoder[0, 1] <= 0, [1]),
        (lambda x: x.precoder[0, 1] == 1e-3, [1]),
        (lambda x: x.precoder[0, 1] == x.precoder[0, 2], [1, 2]),
        (lambda x: cp.abs(x.precoder[0, 0] + 1e-12 * x.precoder[1, 3]) <= 1, [0, 3]),
        (lambda x: cp.abs(x.precoder[0, 2] - x.offset[0]) <= 9, [2]),
        (lambda x: cp.square(x.precoder[0, 2] - 1) <= 9, [2]),
        (lambda x: cp.maximum(x.precoder[0, 3], 1e3) <= 2e3, [3]),
        (lambda x: cp.abs(cp.pos(x.precoder[0, 3])) <= 1, [3]),
        (lambda x: cp.power(x.precoder[0, 0], 3) <= 1, [0]),
        (lambda x: cp.quad_over_lin(x.precoder[:, 0], x.precoder[1, 1]) <= 5, [1]),
    ],
)
def test_a_sign_is_free_only_where_no_constraint_can_notice_it(constraint, signed):
    columns = node_problem(DOWNLINK, {"own": constraint}).lifted.sign_sensitive_columns()
    assert np.flatnonzero(columns).tolist() == signed


def test_no_group_is_said_to_have_less_than_its_rank(rng):
    for _ in range(50):
        H = rng.integers(0, 3, (5, 4)) * (rng.random((5, 4)) < 0.6) * 1e-6
        members, excess = overloaded_groups(H)
        assert members.all(1).any()
        for group, extra in zip(members > 0, excess, strict=True):
            assert 0 < extra <= group.sum() - np.linalg.matrix_rank(H[group])
    assert not len(overloaded_groups(np.array([[1, 1], [1, 1 + 1e-15]]))[1])
    assert overloaded_groups(np.array([[1.0, 2], [1, 2]]))[1].tolist() == [1]
