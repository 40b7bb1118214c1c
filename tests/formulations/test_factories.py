import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod import Design, InputError
from jtod import formulations as f

STEPS = [f.precoder_step, f.offset_step, f.joint_step, f.accelerated_step, f.gradient_step]


def solved(step, design, solver="CLARABEL"):
    step.update(design)
    step.problem.solve(solver, enforce_dpp=True)
    assert step.problem.status == "optimal"
    return step.precoder.value, np.maximum(step.offset.value, 0)


def start(s):
    zf = jtod.solve(s, "zf")
    return Design(s, zf.precoder, zf.offset)


@pytest.mark.parametrize("link", truth.LINKS)
def test_joint_step_is_the_qp_as_one_would_write_it(link):
    s = truth.random_scenario(1, link)
    G, H = start(s).equalizer, s.channel
    P, b = cp.diag(cp.Variable(3)) if link == "uplink" else cp.Variable((3, 3)), cp.Variable(3)
    noise = (G**2).sum(0) @ (s.thermal_variance * (1 + s.shot_factor * H @ b))
    plain = cp.Problem(
        cp.Minimize(5 * cp.sum_squares(G @ H @ P - np.eye(3)) + noise),
        [3 * cp.norm(P, 1, axis=1) <= b, cp.sum(b) == 15],
    )
    step = f.joint_step(s)
    solution = solved(step, start(s))
    assert step.problem.value * step.unit == pytest.approx(plain.solve("CLARABEL"), rel=1e-6)
    assert truth.stream_mse(s, *solution, G).sum() == pytest.approx(plain.value, rel=1e-6)


def test_accelerated_step_equals_the_qp_with_a_variable_change_of_equalizer():
    s = truth.random_scenario(2)
    d, H = start(s), s.channel
    P, b, change = cp.Variable((3, 3)), cp.Variable(3), cp.Variable((3, 3))
    G, n = d.equalizer, s.thermal_variance * (1 + s.shot_factor * H @ d.offset)
    shot = s.thermal_variance * s.shot_factor * (G**2).sum(0) @ H @ (b - d.offset)
    leak = G @ H @ P + change @ H @ d.precoder - np.eye(3)
    plain = cp.Problem(
        cp.Minimize(5 * cp.sum_squares(leak) + cp.sum(cp.square(G + change) @ n) + shot),
        [3 * cp.norm(P, 1, axis=1) <= b, cp.sum(b) == 15],
    )
    step = f.accelerated_step(s)
    solved(step, d)
    assert step.problem.value * step.unit == pytest.approx(plain.solve("CLARABEL"), rel=1e-6)


def test_precoder_step_holds_the_offset_and_offset_step_scales_rows(case5):
    d = start(case5)
    np.testing.assert_allclose(solved(f.precoder_step(case5), d)[1], d.offset, atol=1e-7)
    P, b = solved(f.offset_step(case5), d)
    assert np.abs(b - d.offset).max() > 1e-3
    np.testing.assert_allclose(P / b[:, None], d.precoder / d.offset[:, None], atol=1e-7)


def test_projection_of_one_led_has_a_closed_form():
    s = jtod.Scenario(gains=[[1]], thermal_variance=1, total_power=6)
    step = f.projection_step(s)
    np.testing.assert_allclose(np.ravel(solved(step, Design(s, [[-9]], [1]))[0]), [-2], atol=1e-6)
    np.testing.assert_allclose(np.ravel(solved(step, Design(s, [[1]], [1]))[0]), [1], atol=1e-4)


@pytest.mark.parametrize("factory", STEPS)
def test_a_factory_gives_a_real_problem_that_two_solvers_agree_on(case5, factory):
    values = []
    for solver in ("CLARABEL", "SCS"):
        step = factory(truth.in_units(case5, gain=1e-6))
        solved(step, start(step.scenario), solver)
        values.append(step.problem.value)
    assert isinstance(step.problem, cp.Problem)
    assert list(step.constraints) == ["nonnegative", "power", "color"]
    assert {p.id for p in step.parameters.values()} == {p.id for p in step.problem.parameters()}
    assert values[0] == pytest.approx(values[1], abs=1e-3)
    assert values[0] < 1


def test_a_run_compiles_each_problem_once(case5, monkeypatch):
    compiled, original = [], cp.Problem._construct_chain

    def counting(problem, *args, **options):
        compiled.append(id(problem))
        return original(problem, *args, **options)

    monkeypatch.setattr(cp.Problem, "_construct_chain", counting)
    assert jtod.solve(case5, "alternating", starts=4).convex_solves > 10
    assert len(compiled) == len(set(compiled)) == 1


def test_the_driver_runs_a_factory_of_ones_own():
    def textbook(s, constraints, penalty):
        step = f.Step(s, constraints, penalty)
        T = step.parameter("T", (2, 2), lambda d: d.equalizer @ s.channel)
        shot = step.parameter("shot", 2, lambda d: (d.equalizer**2).sum(0) @ s.channel)
        noise = s.thermal_variance * s.shot_factor * shot @ step.offset
        return step.minimize(5 * cp.sum_squares(T @ step.precoder - np.eye(2)) + noise)

    s = truth.random_scenario(3, shape=(2, 2), thermal_variance=0.5, led_peak=9.5)
    d = jtod.solve(s, textbook, starts=2)
    truth.check(d)
    assert d.method == "custom"
    assert d.mse == pytest.approx(jtod.solve(s, starts=2).mse, rel=1e-4)


def test_a_faulty_factory_is_refused(case5):
    def concave(*arguments):
        step = f.Step(*arguments)
        return step.minimize(-cp.sum_squares(step.precoder))

    with pytest.raises(InputError, match="not convex"):
        jtod.solve(case5, concave)
    with pytest.raises(InputError, match="must return a Step"):
        jtod.solve(case5, f.Step)
