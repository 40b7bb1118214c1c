from importlib import metadata

import pytest

import jtod
from jtod.studies.comparison import environment


def test_every_solver_gets_a_step_row_and_a_design_row(case5):
    result = jtod.compare(case5, ["auto", "alternating"], ["CLARABEL", "SCS", "OSQP"])
    table = result.table
    steps, designs = table[table.level == "step"], table[table.level == "design"]
    assert list(steps.solver) == ["CLARABEL", "SCS", "OSQP"]
    assert list(steps.objective) == pytest.approx([steps.objective.min()] * 3, rel=1e-5)
    assert list(designs.objective) == pytest.approx([0.28828412] * 4)
    assert (steps[["compile_seconds", "solve_seconds", "iterations"]] > 0).all(axis=None)
    assert (designs.residual < 1e-8).all()
    assert list(result.designs) == list(designs.index)
    assert {"cpu", "cvxpy", "clarabel"} <= set(result.environment)


def test_what_cannot_apply_is_a_failed_row_only_if_it_was_asked_for():
    robust = jtod.load("robust")
    asked = jtod.compare(robust, ["alternating", "svd"], ["OSQP"]).table
    assert set(asked.status) == {"failed"}
    assert "OSQP cannot take" in asked.error[0]
    default = jtod.compare(robust, max_iterations=1).table
    assert "failed" not in set(default.status)
    assert "paper-sdp" in set(default.method)
    assert not {"OSQP", "svd", "gradient-projection"} & {*default.method, *default.solver}


def test_a_step_is_judged_by_numpy_and_not_by_its_status(case5, monkeypatch):
    monkeypatch.setitem(jtod.convex.solver._OPTIONS, "SCS", {"eps_abs": 0.1, "eps_rel": 0.1})
    step = jtod.compare(case5, ["alternating"], ["SCS"]).table.iloc[0]
    assert step.status == "solved"
    assert step.residual > 1e-7


def test_a_method_that_cannot_take_the_access_is_a_failed_row():
    scenario = jtod.load("downlink").replace(access="noma")
    table = jtod.compare(scenario, ["alternating", "zf"], ["CLARABEL"], max_iterations=2).table
    assert table.status.tolist() == ["solved", "iteration_limit", "failed"]
    assert "access = 'noma'" in table.error.iloc[-1]


def test_the_version_of_every_solver_is_recorded(monkeypatch):
    monkeypatch.setattr("cvxpy.installed_solvers", lambda: ["SCIP", "HIGHS", "GLPK_MI", "NEW"])
    found = environment()
    assert {"pyscipopt", "cvxopt"} <= set(found)
    assert (found["highspy"], found["new"]) == (metadata.version("highspy"), "unknown")
