"""Each recipe has the same optimum in its direct form and with slack variables, at any noise."""

import cvxpy as cp
import numpy as np
import pytest

import jtod

GAP, OTHERS = np.pi * np.e / 2, 1 - np.eye(3)
NOISES = [1e-10, 1e-13, 1e-17, 1e-21]


def room(noise, seed=2):
    """Three users under four Lambertian LEDs, with gains near 1e-6."""
    leds = np.array([[x, y, 3] for x in (1.25, 3.75) for y in (1.25, 3.75)])
    users = np.c_[np.random.default_rng(seed).uniform(0.3, 4.7, (3, 2)), np.full(3, 0.85)]
    distance = np.linalg.norm(users[:, None] - leds, axis=2)
    gains = 1e-4 / (np.pi * distance**2) * (2.15 / distance) ** 2
    keys = {"link": "downlink", "pam_order": 2, "snr_gap": GAP, "offset": 5}
    return jtod.Scenario(gains=gains, thermal_variance=noise, **keys)


def amplitude(x):
    return cp.diag(x.scenario.channel @ x.precoder)


def signal(x):
    return cp.square(amplitude(x))


def interference(x):
    return cp.sum(cp.multiply(OTHERS, cp.square(x.scenario.channel @ x.precoder)), axis=1)


def unwanted(x):
    return interference(x) + x.scenario.thermal_variance


def bits(sinr):
    return cp.log1p(sinr / GAP) / np.log(4)


def slack(**attributes):
    return cp.Variable(3, **attributes)


def solved(scenario, objective, constraints=lambda x: [], starts=2):
    design = jtod.solve(
        scenario, objective=objective, constraints={"c": constraints}, convexify=True, starts=starts
    )
    assert design.status == "converged"
    return design


# Each form gives an expression that equals the users' rates at an optimum, and its constraints.
def direct():
    return lambda x: bits(signal(x) / unwanted(x)), lambda x: []


def sinr_slack():
    g = slack(nonneg=True)
    return lambda x: bits(g), lambda x: g <= signal(x) / unwanted(x)


def product():
    g = slack(nonneg=True)
    return lambda x: bits(g), lambda x: cp.multiply(g, unwanted(x)) <= signal(x)


def exponentials():
    u, v = slack(), slack()
    return (
        lambda x: (u - v) / np.log(4),
        lambda x: [cp.exp(u) <= signal(x) / GAP + unwanted(x), unwanted(x) <= cp.exp(v)],
    )


def interference_slack():
    y = slack()
    return (
        lambda x: bits(signal(x) / (y + x.scenario.thermal_variance)),
        lambda x: interference(x) <= y,
    )


def chain():
    rate, g, t, y = slack(), slack(nonneg=True), slack(nonneg=True), slack(nonneg=True)
    return (
        lambda x: rate,
        lambda x: [rate <= bits(g), g <= cp.square(t) / y, t <= amplitude(x), unwanted(x) <= y],
    )


FORMS = [direct, sinr_slack, product, exponentials, interference_slack, chain]
GOALS = {"sum_rate": cp.sum, "min_rate": cp.min, "geometric_rate": cp.geo_mean}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
def test_every_form_of_the_sum_rate_agrees_with_the_shipped_goal(form, noise):
    s, (rates, constraints) = room(noise), form()
    design = solved(s, lambda x: cp.Maximize(cp.sum(rates(x))), constraints, starts=1)
    assert design.objective == pytest.approx(jtod.solve(s.replace(maximize="sum_rate")).rate, 1e-4)
    assert design.objective <= design.rate * (1 + 1e-6)


@pytest.mark.parametrize("noise", NOISES[::3])
@pytest.mark.parametrize("goal", ["min_rate", "geometric_rate"])
@pytest.mark.parametrize("form", [sinr_slack, exponentials], ids=lambda form: form.__name__)
def test_the_fair_goals_agree_too(form, goal, noise):
    s, (rates, constraints) = room(noise), form()
    design = solved(s, lambda x: cp.Maximize(GOALS[goal](rates(x))), constraints)
    assert design.objective == pytest.approx(jtod.solve(s.replace(maximize=goal)).objective, 1e-4)


@pytest.mark.parametrize("noise", NOISES[1:])
@pytest.mark.parametrize("with_slacks", [False, True])
def test_the_least_power_agrees_with_its_cone_program(with_slacks, noise):
    s, P = room(noise), cp.Variable((4, 3))
    received = 1e6 * s.channel @ P  # with P in units of 1e6 σ
    rest = cp.norm(cp.hstack([cp.multiply(OTHERS, received), np.ones((3, 1))]), axis=1)
    cone = cp.Problem(cp.Minimize(cp.sum_squares(P)), [np.sqrt(10) * rest <= cp.diag(received)])
    top, y = cp.Variable(), slack()
    if with_slacks:
        design = solved(
            s,
            lambda x: cp.Minimize(top),
            lambda x: [cp.sum_squares(x.precoder) <= top, 10 * y <= signal(x), unwanted(x) <= y],
            starts=1,
        )
    else:
        power = lambda x: cp.Minimize(cp.sum_squares(x.precoder))  # noqa: E731
        design = solved(s, power, lambda x: x.sinr >= 10, starts=1)
    assert design.sinr.min() >= 10 * (1 - 1e-6)
    assert design.objective / (1e12 * noise) == pytest.approx(cone.solve("CLARABEL"), rel=1e-4)


def efficiency(noise):
    ratio, spent = cp.Variable(nonneg=True), cp.Variable(nonneg=True)

    def power(x):
        return 2 + cp.sum_squares(x.precoder / 5)

    return (
        lambda x: cp.sum(x.stream_rate) / power(x),
        lambda x: ratio,
        lambda x: [ratio * spent <= cp.sum(x.stream_rate), power(x) <= spent],
    )


def secrecy(noise):
    leak, listener = slack(), 1e-6 * np.array([1.0, 2, 2, 1])

    def overheard(x):
        return cp.square(listener @ x.precoder)

    return (
        lambda x: cp.sum(x.stream_rate - bits(overheard(x) / noise)),
        lambda x: cp.sum(x.stream_rate - bits(leak / noise)),
        lambda x: overheard(x) <= leak,
    )


def entropy_power(noise):
    total, rest = slack(), slack()

    def rate(total, rest):
        return cp.sum(bits(total / noise) - bits(GAP * rest / (3 * noise)))

    return (
        lambda x: rate(signal(x) + interference(x), interference(x)),
        lambda x: rate(total, rest),
        lambda x: [total <= signal(x) + interference(x), interference(x) <= rest],
    )


@pytest.mark.parametrize("noise", NOISES[:2] + NOISES[3:])
@pytest.mark.parametrize("recipe", [efficiency, secrecy, entropy_power], ids=lambda f: f.__name__)
def test_a_recipe_with_slack_variables_agrees_with_its_direct_form(recipe, noise):
    s, (written, with_slacks, constraints) = room(noise), recipe(noise)
    first = solved(s, lambda x: cp.Maximize(written(x)))
    second = solved(s, lambda x: cp.Maximize(with_slacks(x)), constraints)
    assert second.objective == pytest.approx(first.objective, rel=1e-4)


@pytest.mark.parametrize("noise", NOISES)
def test_a_slack_variable_is_not_below_what_it_bounds_whatever_its_old_value(noise):
    s, y = room(noise), slack(nonneg=True, value=np.full(3, 1e-15))
    objective = lambda x: cp.Maximize(cp.sum(bits(signal(x) / y)))  # noqa: E731
    design = solved(s, objective, lambda x: unwanted(x) <= y)
    truth = (OTHERS * (s.channel @ design.precoder) ** 2).sum(1) + noise
    assert (y.value / truth).min() >= 1 - 1e-5
    assert design.objective == pytest.approx(design.rate, rel=1e-5)


@pytest.mark.parametrize("atom", [cp.abs, cp.square])
def test_a_slack_variable_that_reaches_zero_can_leave_it(atom):
    s, bound = room(1e-13).replace(maximize="sum_rate"), cp.Variable((4, 3))
    rules = {"c": lambda x: [atom(x.precoder) <= bound, cp.sum(bound) <= 12]}
    sparse = jtod.Design(s, np.eye(4, 3), np.full(4, 5.0))
    design = jtod.solve(s, constraints=rules, start=sparse)
    same = jtod.solve(s, constraints={"c": lambda x: cp.sum(atom(x.precoder)) <= 12}, start=sparse)
    assert design.rate == pytest.approx(same.rate, rel=1e-4)


@pytest.mark.parametrize("noise", NOISES[1::2])
def test_a_slack_variable_in_a_matrix_inequality(noise):
    s, y = room(noise), slack()

    def schur(x):  # y - noise ≥ ‖leaks‖², by a Schur complement
        leaks = cp.multiply(OTHERS, s.channel @ x.precoder)
        corner = cp.reshape(y - noise, (3, 1), order="C")
        blocks = ([[corner[[k]], leaks[[k]]], [leaks[[k]].T, np.eye(3)]] for k in range(3))
        return [cp.bmat(one) >> 0 for one in blocks]

    design = solved(s, lambda x: cp.Maximize(cp.sum(bits(signal(x) / y))), schur)
    assert design.objective == pytest.approx(jtod.solve(s.replace(maximize="sum_rate")).rate, 1e-4)


def test_a_step_by_hand_is_scaled_around_a_design():
    s, (rates, constraints) = room(1e-21), exponentials()
    best = jtod.solve(s.replace(maximize="sum_rate"))
    options = {"objective": lambda x: cp.Maximize(cp.sum(rates(x))), "convexify": True}
    step = jtod.formulations.accelerated_step(s, {"c": constraints}, around=best, **options)
    assert -step.problem.solve("CLARABEL") * step.unit == pytest.approx(best.rate, rel=1e-4)
    assert step.drift(best) < 1.01 < 1e3 < step.drift(jtod.Design(s, np.eye(4, 3), best.offset))


def test_nobody_is_called_abandoned_under_an_objective_of_ones_own():
    design = solved(room(1e-13), lambda x: cp.Maximize(x.stream_rate[0]))
    assert (design.dead_streams, design.warnings) == ([1, 2], [])


def test_a_constraint_may_have_the_name_of_a_range():
    t = cp.Variable(nonneg=True, name="t")
    rules = {"range of t": lambda x: t <= 2}
    design = jtod.solve(
        room(1e-13), objective=lambda x: cp.Maximize(t), constraints=rules, starts=1
    )
    assert design.objective == pytest.approx(2)


@pytest.mark.parametrize("noise", [1e-14, 1e-18, 1e-20])
def test_the_wmmse_form_ends_at_the_sum_rate_however_steep_it_is_in_the_gains(noise):
    """At the best gains g and weights w, Σ 1 + log w - w MSE is the sum rate."""
    H = np.array([[6.2, 2.0, 1.5, 0.7], [1.1, 5.4, 0.3, 2.2], [0.9, 1.3, 4.8, 3.6]]) * 1e-6
    keys = {"link": "downlink", "pam_order": 2, "offset": 5, "maximize": "sum_rate"}
    scenario = jtod.Scenario(gains=H, thermal_variance=noise, **keys)
    g, w = cp.Variable((3, 1)), cp.Variable(3, pos=True)

    def objective(x):
        residual = cp.multiply(g, H @ x.precoder) - np.eye(3)
        mse = cp.sum(cp.square(residual), axis=1) + noise * cp.square(g[:, 0])
        return cp.Maximize(cp.sum(1 + cp.log(w) - cp.multiply(w, mse)) / np.log(4))

    design = jtod.solve(scenario, objective=objective, convexify=True, starts=1)
    assert design.status == "converged"
    assert design.objective == pytest.approx(jtod.solve(scenario).rate, rel=1e-3)
