"""The smoothed maxima, the step's length and the model's correction."""

import numpy as np
import pytest
import scipy.optimize
import truth

import jtod
from benchmarks import groups
from jtod.fast import line_search
from jtod.fast.cost import LogCost
from jtod.fast.interior import advance, central_duals, initial_iterates
from jtod.fast.newton import NewtonSolver
from jtod.fast.smooth_max import Maxima
from jtod.fast.space import SearchSpace
from jtod.fast.tuning import GAP_SHARE
from jtod.model import lighting
from jtod.model.task import Point, Task


def epigraph_barrier(pieces, mu):
    """min over t of t - μ mean(log((t - f) / μ)) - μ, and the multipliers there."""
    top = pieces.max()
    t = scipy.optimize.brentq(
        lambda t: np.mean(mu / (t - pieces)) - 1, top + 1e-3 * mu, top + 2 * mu
    )
    return t - mu * np.log((t - pieces) / mu).mean() - mu, mu / (t - pieces) / len(pieces)


@pytest.mark.parametrize("gap", [1, 1e-2, 1e-6])
def test_each_maximum_is_the_minimum_of_its_own_epigraph_barrier(gap, rng):
    sizes = [3, 2, 5]
    pieces = gap * rng.standard_normal((20, sum(sizes))) * 10 ** rng.uniform(-1, 1, (20, 1))
    smoothed = Maxima(sizes).smooth(pieces, np.full(20, gap))
    for row, value, central in zip(pieces, smoothed.value, smoothed.central, strict=True):
        each = [epigraph_barrier(part, GAP_SHARE * gap) for part in np.split(row, [3, 5])]
        np.testing.assert_allclose(value, [one for one, _ in each], atol=1e-5 * gap, rtol=0)
        np.testing.assert_allclose(central, np.concatenate([one for _, one in each]), atol=2e-3)


def descent(scenario, iterations):
    stock = {name: [part] for name, part in lighting.stock_constraints(scenario).items()}
    space = SearchSpace(scenario, stock)
    cost = LogCost(Task(scenario), space)
    newton = NewtonSolver(space, cost.columns, cost.row_count)
    P, b = lighting.scale_to_power(scenario, np.linalg.pinv(scenario.channel))
    state = initial_iterates(cost, [Point(P, b, {})], 0.4)
    for _ in range(iterations):
        state = advance(cost, newton, state)
    return cost, newton, state


def step_at(cost, newton, state):
    central = central_duals(cost.space, state.x, state.gap)
    return newton.solve(state.model, state.x / state.dual, central)


def test_a_fall_of_the_barrier_is_not_taken_for_an_error_of_the_model():
    # One LED's optimum is at a vertex, so the barrier has nearly all of the curvature.
    s = jtod.Scenario(gains=[[1]], thermal_variance=0.01, total_power=3)
    cost, newton, state = descent(s, 6)
    step = step_at(cost, newton, state)
    length = line_search.boundary_length(step.dx / state.x)
    trial = line_search.backtrack(cost, state, step, length, correction=None)
    assert (trial.x / state.x).min() < 0.5
    assert trial.curvature_ratio[0] == pytest.approx(1, abs=0.01)


def test_a_step_stops_where_another_stream_would_become_the_worst():
    s = truth.random_scenario(1, "downlink", (3, 4), minimize="max_mse")
    cost, newton, state = descent(s, 0)
    state = state._replace(gap=np.array([1e-7]))
    terms = cost.terms(state.x, state.y)
    model = cost.model(terms, cost.smoothed(terms, state.gap), None)
    step = step_at(cost, newton, state._replace(model=model))

    def levels(length):
        return np.log(cost.terms(state.x + length * step.dx, state.y + length * step.dy).inputs.mse)

    below = (levels(0).max() - levels(0))[0]
    slopes = (levels(1e-6) - levels(-1e-6))[0] / 2e-6
    gains = slopes - slopes[below.argmin()]
    crossing = (below[gains > 0] / gains[gains > 0]).min()
    assert crossing < 1
    length = line_search.kink_length(model, step, model.central)
    assert length[0] == pytest.approx(0.99 * crossing, rel=1e-3)


def test_users_with_two_streams_reach_the_best_value_of_150_ipopt_starts():
    scenario = groups.users(16)["two-streams-16"]().scenario
    assert jtod.solve(scenario).objective == pytest.approx(8.793717, rel=1e-4)
