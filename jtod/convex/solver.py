"""The one place where a convex problem meets a solver."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jtod.convex.clarabel_call import call_clarabel
from jtod.convex.conic_form import ConicForm
from jtod.convex.internals import has_solution, solver_cache
from jtod.convex.interrupts import interruptible
from jtod.errors import InputError
from jtod.formulas.expressions import refusing_deep_formulas
from jtod.inputs import checks

# Left alone, most solvers stop near 1e-5, and a design must be feasible to 1e-8.
_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {
        "tol_feas": 1e-10,
        "tol_gap_abs": 1e-9,
        "tol_gap_rel": 1e-9,
        "equilibrate_enable": False,  # our data is scaled already, and this breaks some SDPs
        "max_threads": 1,  # as quick, and the same result on any machine
    },
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 5000},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 10_000, "polishing": True},
    "PIQP": {"eps_abs": 1e-10, "eps_rel": 1e-10},
    "HIGHS": {"time_limit": 10.0},  # its active-set QP method can cycle
    "SCIP": {"limits/time": 10.0, "misc/catchctrlc": False},  # it branches on a convex QP
}
_TIME_OPTIONS = {
    "CLARABEL": "time_limit",
    "SCS": "time_limit_secs",
    "OSQP": "time_limit",
    "HIGHS": "time_limit",
    "SCIP": "limits/time",
}
_LEAST_SECONDS = 1e-3  # some solvers read a limit of zero as none
_STAND_INS: list[tuple[str, dict[str, Any]]] = [
    ("CLARABEL", {}),
    ("CLARABEL", {"equilibrate_enable": True}),
    ("SCS", {}),
]
_MOST_PARAMETERS = 20_000  # past this, compiling with constants each time is quicker and smaller
# Compiling with parameters takes about 40 ns for each pair of a variable's and a parameter's entry,
# and cannot be interrupted. At this many pairs it costs as much as ten compilations with constants.
_MOST_PAIRS = 5_000_000
_MOST_FOR_QDLDL = 30_000  # entries; up to here it factors up to twice as fast as the default


class Outcome(NamedTuple):
    """`status` is "solved", "infeasible", "unbounded" or "failed". Only "solved" sets variables."""

    status: str
    solver: str
    compile_seconds: float
    solve_seconds: float
    value: float = np.nan
    iterations: int = 0
    accurate: bool = False


class UnsuitableSolver(InputError):
    """The solver does not support the problem's cones."""


def installed(name: object) -> str:
    """CVXPY's spelling of an installed solver."""
    return checks.choice("or uninstalled solver", str(name).upper(), cp.installed_solvers())


def attempt(problem: cp.Problem, solver: str, seconds: float = math.inf, **extra: Any) -> Outcome:
    """Solve with this solver alone. The point may still be inaccurate: the caller checks it."""
    options, began = {**_OPTIONS.get(solver, {}), **extra}, time.perf_counter()
    with warnings.catch_warnings(), refusing_deep_formulas():
        warnings.simplefilter("ignore")  # the outcome carries what they say
        data, chain, unpack = _compile(problem, solver, options)
        compiled = time.perf_counter()
        if solver == "CLARABEL" and not data["dims"].psd and data["A"].nnz < _MOST_FOR_QDLDL:
            options["direct_solve_method"] = "qdldl"
        if seconds < math.inf and (key := _TIME_OPTIONS.get(solver)):
            left = max(seconds - (compiled - began), _LEAST_SECONDS)
            options[key] = min(left, options.get(key, math.inf))
        try:
            unpack(_call(solver, problem, data, chain, options))
            status = _status(problem)
        except BaseException as error:
            # Clarabel reports a numerical breakdown as a Rust panic, which is no Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            status = "failed"  # the problem's own status and values are the last solve's
    outcome = Outcome(status, solver, compiled - began, time.perf_counter() - compiled)
    if status != "solved":
        return outcome
    iterations, accurate = problem.solver_stats.num_iters or 0, problem.status == cp.OPTIMAL
    return outcome._replace(value=problem.value, iterations=iterations, accurate=accurate)


def solve(
    problem: cp.Problem,
    solver: str,
    log: list[Outcome],
    *,
    confirm: bool = False,
    clock: Callable[[], float] = lambda: math.inf,
) -> Outcome:
    """Solve, with others standing in if `solver` fails. Each attempt is added to `log`.

    With `confirm`, a verdict of "unbounded" needs a second opinion. `clock` gives the seconds that
    are left, and raises when there are none.
    """
    log.append(attempt(problem, solver, clock()))
    for name, extra in _STAND_INS:
        last = log[-1]
        # Clarabel's inaccurate points are near the optimum; a first-order solver's may be anywhere.
        rough = last.status == "solved" and not last.accurate and last.solver != "CLARABEL"
        # A badly scaled problem can pass for an unbounded one.
        doubtful = confirm and last.status == "unbounded" and name == "CLARABEL"
        if (last.status == "failed" or rough or doubtful) and (name != solver or extra):
            # A problem caches one solver's compilation, so another solver gets a copy.
            own = problem if name == solver else cp.Problem(problem.objective, problem.constraints)
            log.append(attempt(own, name, clock(), **extra))
    if not log[-1].accurate:
        clock()  # a solve that ran out of time must not pass for a failure or for a solution
    return log[-1]


def _compile(
    problem: cp.Problem, solver: str, options: dict[str, Any]
) -> tuple[Any, Any, Callable[[Any], None]]:
    """The solver's data, CVXPY's chain, and a function that gives the problem the solver's result.

    The first call compiles; later ones only put in the parameters.
    """
    if solver == "CLARABEL" and (form := solver_cache(problem).get("conic form")):
        form.refresh()
        return form.data, form.chain, form.unpack
    parameters = sum(parameter.size for parameter in problem.parameters())
    pairs = parameters * sum(variable.size for variable in problem.variables())
    reusable = parameters <= _MOST_PARAMETERS and pairs <= _MOST_PAIRS and problem.is_dpp()
    try:
        data, chain, inverse = problem.get_problem_data(
            solver, enforce_dpp=reusable, ignore_dpp=not reusable, solver_opts=options
        )
    except cp.SolverError as error:
        reason = f"solver {solver} cannot take this kind of problem; use CLARABEL or SCS"
        raise UnsuitableSolver(reason) from error
    if solver == "CLARABEL" and reusable and parameters and pairs:
        solver_cache(problem)["conic form"] = ConicForm(problem, (data, chain, inverse))
    return data, chain, partial(problem.unpack_results, chain=chain, inverse_data=inverse)


def _call(solver: str, problem: cp.Problem, data: Any, chain: Any, options: dict[str, Any]) -> Any:
    """The solver's own result."""
    if solver == "CLARABEL":
        return call_clarabel(data, options, solver_cache(problem))
    # Never warm: OSQP can keep old data.
    call = partial(chain.solve_via_data, problem, data, warm_start=False, solver_opts=options)
    return interruptible(solver, call)


def _status(problem: cp.Problem) -> str:
    if not has_solution(problem):
        return {cp.INFEASIBLE: "infeasible", cp.UNBOUNDED: "unbounded"}.get(
            problem.status, "failed"
        )
    finite = all(np.isfinite(variable.value).all() for variable in problem.variables())
    return "solved" if finite else "failed"
