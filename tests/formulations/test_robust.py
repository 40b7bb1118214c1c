import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import jtod
from jtod import Design, InputError, formulations
from jtod.fast.robust_hessian import log_cost_hessian
from jtod.fast.smoothed import SmoothedLogCost
from jtod.fast.space import SearchSpace
from jtod.model import lighting
from jtod.model.task import Point, Task
from jtod.run import Run
from jtod.search import fixed_dimming, routes


@pytest.fixture(scope="module")
def robust():
    return jtod.load("robust")


@pytest.fixture(scope="module")
def nominal(robust):
    return jtod.solve(robust.replace(uncertainty=0))


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 3), st.sampled_from([0, 0.02, 3]))
def test_no_channel_in_the_ball_beats_the_worst_and_one_attains_it(seed, users, leds, variance):
    rng = np.random.default_rng(seed)
    s = truth.random_scenario(seed, "downlink", (users, leds), thermal_variance=variance)
    P, b, G = rng.standard_normal((leds, users)), rng.uniform(0, 9, leds), rng.normal(size=users)
    uncertainty = rng.uniform(0, 0.4, users)
    worst = jtod.worst_case(Design(s, P, b, np.diag(G)), uncertainty)
    radii = uncertainty * np.linalg.norm(s.channel, axis=1)
    assert (np.linalg.norm(worst.channel - s.channel, axis=1) <= radii * (1 + 1e-9)).all()
    attained = truth.stream_mse(s, P, b, np.diag(G), worst.channel)
    np.testing.assert_allclose(attained, worst.stream_mse, rtol=1e-9)
    for u in rng.standard_normal((300, users, leds)):
        H = s.channel + radii[:, None] * u / np.linalg.norm(u, axis=1, keepdims=True)
        assert (truth.stream_mse(s, P, b, np.diag(G), H) <= attained * (1 + 1e-9)).all()


def test_the_worst_case_is_found_where_the_error_has_no_slope():
    s = truth.random_scenario(0, "downlink", gains=np.eye(2), thermal_variance=0)
    design = Design(s, np.diag([1, 2]), [3, 6], np.diag([1, 0.5]))
    np.testing.assert_allclose(jtod.worst_case(design, 0.1).stream_mse, [0.2, 0.05])


@pytest.mark.parametrize("variance", [0, 1e-3, 0.1])
def test_the_robust_equalizer_agrees_with_a_scalar_search(robust, nominal, variance):
    s, P, b = robust.replace(thermal_variance=variance), nominal.precoder, nominal.offset
    for k, value in enumerate(Design(s, P, b).worst_stream_mse[:2]):
        search = minimize_scalar(
            lambda g, k=k: Design(s, P, b, g * np.eye(4)).worst_stream_mse[k],
            bounds=(0, 2),
            options={"xatol": 1e-10},
        )
        assert value == pytest.approx(search.fun, rel=1e-6)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("variance", [0, 1e-3, 0.1])
def test_exact_sdp_is_the_worst_case_and_the_papers_is_above_it(robust, nominal, solver, variance):
    s = robust.replace(thermal_variance=variance)
    at, found = Design(s, nominal.precoder, nominal.offset), {}
    options = {"eps": 1e-8} if solver == "SCS" else {}
    for factory in (formulations.joint_step, formulations.paper_sdp_step):
        step = factory(s)
        step.update(at)
        value = step.problem.solve(solver, **options) * step.unit
        design = Design(s, step.precoder.value, step.offset.value, at.equalizer)
        found[factory] = value, design.worst_case_mse
    (exact, its_worst), (paper, papers_worst) = found.values()
    assert exact == pytest.approx(its_worst, rel=1e-5)
    assert paper >= max(papers_worst, exact) * (1 - 1e-5)
    assert (paper > exact * 1.001) == (variance > 0)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("method", ["alternating", "paper-sdp"])
@pytest.mark.parametrize("variance", [0, 1e-3])
def test_the_robust_design_is_never_worse_than_the_regular(robust, method, solver, variance):
    s = robust.replace(thermal_variance=variance)
    regular = jtod.worst_case(jtod.solve(s.replace(uncertainty=0)), 0.05).mse
    d = jtod.solve(s, method, solver=solver, starts=1, max_iterations=8)
    truth.check(d)
    assert d.solver.startswith(solver)
    assert d.worst_case_mse == pytest.approx(d.history.min())
    assert d.worst_case_mse <= regular * (1 + 1e-12)


@pytest.mark.parametrize("uncertainty", [0.02, [0.2, 0, 0.05]])
def test_the_numpy_search_agrees_with_the_sdp(uncertainty):
    s = truth.random_scenario(4, "downlink", (3, 4), uncertainty=uncertainty)
    alone = fixed_dimming.design(Task(s), routes.NUMPY_ONLY, Run("CLARABEL", None, 0), [], 6)
    sdp, d = jtod.solve(s, "alternating", starts=2), jtod.solve(s, starts=6)
    assert alone.worst_case_mse == pytest.approx(sdp.worst_case_mse, rel=1e-3)
    assert d.worst_case_mse == pytest.approx(sdp.worst_case_mse, rel=1e-4)
    assert (d.method, d.convex_solves > 0) == ("fast-path+alternating", True)
    assert jtod.solve(s.replace(minimize="max_mse"), starts=1).method == "alternating"


def test_the_smoothed_worst_case_is_a_close_bound_with_the_right_gradient(rng):
    s = truth.random_scenario(4, "downlink", (3, 4), uncertainty=[0.2, 0, 0.05])
    space = SearchSpace(s, {name: [rows] for name, rows in lighting.stock_constraints(s).items()})
    precoders = np.linalg.pinv(s.channel) + 0.1 * rng.random((5, 4, 3))
    x, y = space.interior_points([Point(P, np.full(4, 5.0), {}) for P in precoders], 0.01)
    cost = SmoothedLogCost(Task(s), space)
    cost.smoothing = 0.01

    def model_at(x, y):
        terms = cost.terms(x, y)
        return cost.model(terms, cost.smoothed(terms, np.ones(len(x))), None)

    model = model_at(x, y)
    dx, dy = (1e-6 * rng.standard_normal(a.shape) for a in (x, y))
    worst = [space.point(*pair).design(s).worst_case_mse for pair in zip(x, y, strict=True)]
    excess = model.cost - np.log(worst)
    assert ((excess > 0) & (excess < 0.02)).all()
    difference = (model_at(x + dx, y + dy).cost - model_at(x - dx, y - dy).cost) / 2
    plus, minus = space.halves(dx).swapaxes(0, 1)
    slope = np.vecdot(model.lines[:, 0], space.join(plus - minus, dy @ space.basis.T))
    np.testing.assert_allclose(slope, difference, rtol=1e-4)


@pytest.mark.parametrize("goal", [{}, {"maximize": "sum_rate"}])
@pytest.mark.parametrize("uncertainty", [0.02, [0.2, 0, 0.05], [0.9, 0.1, 0.1]])
def test_the_exact_hessian_agrees_with_differences_of_the_gradient(rng, goal, uncertainty):
    s = truth.random_scenario(4, "downlink", (3, 4), uncertainty=uncertainty, **goal)
    space = SearchSpace(s, {name: [rows] for name, rows in lighting.stock_constraints(s).items()})
    precoder = np.linalg.pinv(s.channel) + 0.1 * rng.random((4, 3))
    x, y = space.interior_points([Point(precoder, np.full(4, 5.0), {})], 0.01)
    cost = SmoothedLogCost(Task(s), space)
    cost.smoothing = 1e-3

    def design_and_gradient(x, y):
        P, b = space.matrices(x, y)
        terms = cost.terms(x, y)
        model = cost.model(terms, cost.smoothed(terms, np.ones(1)), None)
        by_precoder, by_offset = space.split(model.lines[0, 0])
        gradients = by_precoder / space.precoder_unit, by_offset / space.offset_unit
        return np.array([np.append(P.mT, b), np.append(*gradients)])

    dx, dy = (1e-7 * rng.standard_normal(a.shape) for a in (x, y))
    change, expected = design_and_gradient(x + dx, y + dy) - design_and_gradient(x - dx, y - dy)
    found = log_cost_hessian(cost, cost.terms(x, y)) @ change
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("unused_led", [False, True])
def test_one_sdp_and_newtons_method_give_the_same_prices(unused_led, monkeypatch):
    s = truth.random_scenario(2, "downlink", (3, 3), uncertainty=0.05)
    if unused_led:  # the multipliers are then not unique
        s = s.replace(gains=np.c_[s.gains, np.full(3, 1e-3)])
    d = jtod.solve(s)
    assert (d.status, d.convex_solves) == ("converged", 1)
    assert (d.offset.min() < 1e-5 * s.mean_offset) == unused_led
    brighter = jtod.solve(s.replace(total_power=1.001 * s.total_power))
    gain = (d.objective - brighter.objective) / (0.001 * s.total_power)
    assert d.prices["power"].item() == pytest.approx(gain, rel=0.02)

    monkeypatch.setattr("jtod.fast.tuning.MAX_ENTRIES_ALWAYS_SDP", 0)
    alone = jtod.solve(s)
    truth.check(alone)
    assert (alone.status, alone.convex_solves) == ("converged", 0)
    for name, price in d.prices.items():
        np.testing.assert_allclose(alone.prices[name], price, atol=0.02 * gain)


def test_the_sdp_continues_a_design_that_fails_its_check(robust, monkeypatch):
    best = jtod.solve(robust)
    monkeypatch.setattr("jtod.fast.tuning.MAX_EXACT_ITERATIONS", 0)
    monkeypatch.setattr("jtod.fast.tuning.MAX_ENTRIES_ALWAYS_SDP", 0)
    d = jtod.solve(robust)
    assert (d.status, d.convex_solves > 1) == ("converged", True)
    assert d.objective == pytest.approx(best.objective, rel=1e-4)
    np.testing.assert_allclose(d.prices["power"], best.prices["power"], rtol=0.02)


def test_the_regular_design_has_its_known_worst_case(nominal):
    assert jtod.worst_case(nominal, 0.05).mse == pytest.approx(0.1680, abs=1e-4)


def test_the_robust_optimum_tends_to_the_nominal_one(robust, nominal):
    sizes = (1e-3, 1e-4, 1e-5)
    worst = [jtod.solve(robust.replace(uncertainty=u), starts=1).worst_case_mse for u in sizes]
    assert worst[0] > worst[1] > worst[2] > nominal.mse
    assert worst[2] == pytest.approx(nominal.mse, rel=1e-3)


def test_uncertainty_per_user_and_in_physical_units(robust):
    s = robust.replace(uncertainty=[0.1, 0, 0.02, 0])
    d = jtod.solve(s, starts=1)
    assert list(d.worst_stream_mse > d.stream_mse * (1 + 1e-9)) == [True, False, True, False]
    scaled = jtod.solve(truth.in_units(s, 1e-6, 1e3), starts=1)
    assert scaled.worst_case_mse == pytest.approx(d.worst_case_mse, rel=1e-5)


def test_robust_max_mse_levels_the_users(robust):
    d = jtod.solve(robust.replace(minimize="max_mse", thermal_variance=0.1), starts=1)
    assert d.status == "converged"
    np.testing.assert_allclose(d.worst_stream_mse, 0.302509, rtol=1e-4)


def test_what_has_no_worst_case_or_no_gradient_is_refused(robust, case5):
    with pytest.raises(InputError, match="worst_case is for a downlink"):
        jtod.worst_case(jtod.solve(case5), 0.1)
    with pytest.raises(InputError, match="needs a gradient"):
        jtod.solve(robust, "gradient-projection")
