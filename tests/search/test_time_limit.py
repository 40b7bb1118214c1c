"""The time limit, on a clock that the tests move."""

import cvxpy as cp
import numpy as np
import pytest
import truth

import jtod
from jtod.convex import solver
from jtod.fast import descents
from jtod.run import Run


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(Run, "seconds", lambda _: now[0])
    return now


@pytest.fixture
def curved():
    return truth.random_scenario(0, "downlink", constraints={"electrical_power": 90})


def test_slow_warm_starts_leave_half_of_the_time(curved, clock, monkeypatch):
    advance = descents.advance

    def slow(*arguments):
        clock[0] += 1
        return advance(*arguments)

    monkeypatch.setattr(descents, "advance", slow)
    design = jtod.solve(curved, time_limit=10, starts=3, solver="SCS")  # so not the fast path
    assert (design.status, design.seconds, design.settings["time_limit"]) == ("converged", 6, 10)
    truth.check(design)


def test_a_solve_that_runs_out_of_time_is_no_failure_and_has_no_fallback_solver(
    curved, clock, monkeypatch
):
    attempt, allowed = solver.attempt, []

    def slow(problem, name, seconds, **options):
        if seconds == np.inf:  # a repair
            return attempt(problem, name, **options)
        allowed.append(seconds)
        clock[0] += 4
        return attempt(problem, name) if seconds > 4 else solver.Outcome("failed", name, 0, 4)

    monkeypatch.setattr(solver, "attempt", slow)
    with pytest.warns(jtod.DesignWarning, match="time limit"):
        design = jtod.solve(curved, "alternating", time_limit=10)
    assert (design.status, allowed) == ("time_limit", [10, 6, 2])
    truth.check(design)


def test_a_limit_that_has_passed_still_gives_a_feasible_design(curved):
    with pytest.warns(jtod.DesignWarning, match="time limit"):
        design = jtod.solve(curved, time_limit=1e-9)
    truth.check(design)
    assert design.slacks["electrical_power"] > -1e-6


@pytest.mark.parametrize("name", ["CLARABEL", "SCS", "OSQP"])
def test_the_solver_stops_when_its_time_is_up(name):
    rng, x = np.random.default_rng(0), cp.Variable(150)
    A = rng.standard_normal((300, 150))
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 1e-3 * cp.sum_squares(x)), [A @ x <= 1])
    assert solver.attempt(problem, name, 60).accurate
    assert not solver.attempt(problem, name, 0).accurate


@pytest.mark.parametrize(("size", "reused"), [(100, True), (4000, False)])
def test_a_large_problem_is_compiled_with_constants(size, reused, monkeypatch):
    x, centre = cp.Variable(size), cp.Parameter(size, value=np.ones(size))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - centre)))
    compile_, asked = problem.get_problem_data, []
    monkeypatch.setattr(
        problem, "get_problem_data", lambda *a, **k: asked.append(k) or compile_(*a, **k)
    )
    assert solver.attempt(problem, "CLARABEL").value == pytest.approx(0, abs=1e-6)
    assert asked[0]["ignore_dpp"] != reused
