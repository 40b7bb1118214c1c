"""Ways in which CVXPY and its solvers can mislead, and that none reaches a design."""

import cvxpy as cp
import numpy as np
import pytest
import truth
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import jtod
from jtod import formulations
from jtod.convex import solver as checked
from jtod.formulations import robust


@pytest.fixture
def intercept(monkeypatch):
    """Call `hook(solver, problem, options)` before each real solve."""
    original = checked._call

    def install(hook):
        def patched(solver, problem, data, chain, options):
            hook(solver, problem, options)
            return original(solver, problem, data, chain, options)

        monkeypatch.setattr(checked, "_call", patched)

    return install


def fail(*_):
    raise cp.SolverError("broken")


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "OSQP"])
def test_tiny_data_is_scaled_before_any_solver_sees_it(case5, solver):
    d = jtod.solve(truth.in_units(case5, 1e-8, 1e-6), "alternating", solver=solver, starts=1)
    truth.check(d)
    assert d.mse == pytest.approx(0.28828412, rel=1e-6)


def test_a_failure_does_not_return_the_previous_answer(intercept):
    problem = cp.Problem(cp.Minimize(cp.square(cp.Variable() - 1) + 2))
    assert checked.attempt(problem, "CLARABEL").value == pytest.approx(2)
    intercept(fail)
    outcome = checked.attempt(problem, "CLARABEL")
    assert (problem.status, outcome.status) == ("optimal", "failed")
    assert np.isnan(outcome.value)


def test_the_other_solver_stands_in_on_a_problem_of_its_own(case5, intercept):
    seen = {"CLARABEL": [], "SCS": []}

    def hook(solver, problem, _):
        seen[solver].append(problem)
        if solver == "CLARABEL":
            fail()

    intercept(hook)
    d = jtod.solve(case5, "alternating", starts=1)
    assert (d.solver, d.mse) == ("CLARABEL+SCS", pytest.approx(0.28828412))
    assert not set(map(id, seen["CLARABEL"])) & set(map(id, seen["SCS"]))


def test_when_every_solver_fails_the_last_good_iterate_is_kept(case5, intercept):
    calls = []
    intercept(lambda *_: calls.append(1) or (len(calls) > 1 and fail()))
    with pytest.warns(jtod.DesignWarning, match="solvers failed"):
        d = jtod.solve(case5, "alternating", starts=1)
    truth.check(d)
    assert d.status == "solver_failure"
    assert d.mse < d.history[0]


@pytest.mark.parametrize("changes", [{}, {"led_peak": 9.5}])
def test_a_point_cut_short_by_the_solver_is_repaired(case5, changes, monkeypatch):
    monkeypatch.setitem(checked._OPTIONS, "SCS", {"max_iters": 20})
    monkeypatch.setattr(checked, "_STAND_INS", [])
    d = jtod.solve(case5.replace(**changes), "alternating", solver="SCS", starts=1)
    truth.check(d)
    assert (np.diff(d.history) <= 0).all()


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
def test_every_solve_is_cold_named_and_tight(case5, solver, intercept, monkeypatch):
    seen, through_cvxpy = [], SolvingChain.solve_via_data

    def cold(*arguments, **options):
        assert options["warm_start"] is False
        return through_cvxpy(*arguments, **options)

    monkeypatch.setattr(SolvingChain, "solve_via_data", cold)
    intercept(lambda name, _, options: seen.append((name, options)))
    assert jtod.solve(case5, "alternating", solver=solver, starts=1).solver.startswith(solver)
    assert seen[0][0] == solver
    for _, options in seen:
        assert max(options.get(key, 0) for key in ("tol_feas", "eps_abs")) <= 1e-9


def test_clarabel_keeps_no_option_and_no_point_of_the_last_solve():
    x, centre = cp.Variable(2), cp.Parameter(2, value=[1, 2])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - centre)), [cp.exp(x) <= 2])
    first = checked.attempt(problem, "CLARABEL")
    assert not checked.attempt(problem, "CLARABEL", max_iter=1).accurate
    assert not checked.attempt(problem, "CLARABEL", 0, time_limit=0.0).accurate
    centre.value = [-3, 0]
    assert checked.attempt(problem, "CLARABEL").value == pytest.approx(0, abs=1e-7)
    centre.value = [1, 2]
    again = checked.attempt(problem, "CLARABEL")
    assert (again.value, again.iterations) == (first.value, first.iterations)


@pytest.mark.parametrize("most_parameters", [0, 100])
def test_clarabel_follows_a_change_of_sparsity(most_parameters, monkeypatch):
    monkeypatch.setattr(checked, "_MOST_PARAMETERS", most_parameters)
    x, row = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(x @ [1, 2]), [row @ x <= 1, x <= 3])
    for row.value, best in [([1, 0], 7), ([0, 1], 5), ([0, 2], 4)]:
        assert checked.attempt(problem, "CLARABEL").value == pytest.approx(best)


def test_an_lmi_is_built_from_one_triangle(rng):
    corner, edge = rng.random((1, 1)), rng.random((1, 2))
    M = robust.symmetric([[corner, edge], [np.eye(2)]]).value
    np.testing.assert_array_equal(M, np.block([[corner, edge], [edge.T, np.eye(2)]]))


def test_large_parameters_leave_dpp_with_the_same_answer(case5, monkeypatch):
    reused = jtod.solve(case5, "alternating", starts=1)
    monkeypatch.setattr(checked, "_MOST_PARAMETERS", 0)
    assert jtod.solve(case5, "alternating", starts=1).mse == pytest.approx(reused.mse, rel=1e-9)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_the_order_of_entries_is_stated():
    s = truth.random_scenario(0, "downlink", (2, 3), uncertainty=0.1)
    step = formulations.accelerated_step(s, {"one": lambda x: x.precoder[2, 0] == 0.25})
    step.problem.solve("CLARABEL")
    assert step.precoder.value[2, 0] == pytest.approx(0.25)
    assert (3 * np.abs(step.precoder.value).sum(1) <= step.offset.value + 1e-6).all()


def test_a_solver_without_the_cones_is_refused_by_name():
    with pytest.raises(jtod.InputError, match="solver OSQP cannot take"):
        jtod.solve(jtod.load("robust"), solver="OSQP", starts=1)


def test_a_second_try_with_clarabel_compiles_nothing(intercept):
    x, centre = cp.Variable(2), cp.Parameter(2, value=[1.0, -2.0])
    problem, tried = cp.Problem(cp.Minimize(cp.sum_squares(x - centre)), [x >= 0]), []

    def fail_first(solver, one, options):
        tried.append(one)
        if len(tried) == 1:
            raise cp.SolverError

    intercept(fail_first)
    outcome = checked.solve(problem, "CLARABEL", [])
    assert [one is problem for one in tried] == [True, True]
    assert outcome.value == pytest.approx(4)
