"""Compare methods and solvers, on single convex steps and on whole designs."""

import os
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from jtod import formulations
from jtod.convex import solver as convex_solver
from jtod.convex.region import Region
from jtod.errors import InputError
from jtod.files import disk
from jtod.files.tables import write_csv
from jtod.formulas.scoring import described
from jtod.methods.baselines import BASELINES
from jtod.methods.step_cache import build
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.task import Point
from jtod.optimize import request, versions
from jtod.progress import progress_bar
from jtod.search import starts
from jtod.search.routes import STEPS
from jtod.studies.sweeps import method_name, quiet_solve, reason

_COLUMNS = (
    *("problem", "variables", "level", "method", "solver", "solvers_used", "status", "seconds"),
    *("compile_seconds", "solve_seconds", "convex_solves", "iterations", "objective", "residual"),
    "error",
)
_TIME_COLUMNS = ("seconds", "compile_seconds", "solve_seconds")
# The package of each solver, where it does not have the solver's name.
_SOLVER_PACKAGES = {
    "CBC": "cylp",
    "COPT": "coptpy",
    "COSMO": "cosmopy",
    "ECOS_BB": "ecos",
    "GLOP": "ortools",
    "GLPK": "cvxopt",
    "GLPK_MI": "cvxopt",
    "GUROBI": "gurobipy",
    "HIGHS": "highspy",
    "IPOPT": "cyipopt",
    "NAG": "naginterfaces",
    "PDLP": "ortools",
    "PROXQP": "proxsuite",
    "SCIP": "pyscipopt",
    "SDPA": "sdpa-python",
    "UNO": "unopy",
}


@dataclass(frozen=True)
class Comparison:
    """Timings and results of methods and solvers, as `jtod.compare` returns them.

    Attributes:
        table: A pandas table. A row is named by its `problem` (with that problem's number of
            `variables`), `level`, `method` and `solver`. Its results are `solvers_used`, which
            shows any fallback, `status`, `seconds`, `compile_seconds`, `solve_seconds`,
            `convex_solves`, the solver's `iterations`, `objective`, the greatest constraint
            `residual`, and the `error` of a failure.
        designs: The design of each successful row of the level "design", by the row's index.
        environment: The hardware, and the versions of Python, the packages and every solver.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], thermal_variance=1, total_power=3
        ... )
        >>> comparison = jtod.compare(scenario, methods=["zf"], solvers=["CLARABEL"])
        >>> comparison.designs[0].method
        'zf'
    """

    table: pd.DataFrame
    designs: Mapping[int, Design]
    environment: Mapping[str, str]

    def save(self, path: disk.PathLike) -> None:
        """Write the table as CSV, with the versions and the hardware as further columns.

        Args:
            path: The file, whose name must end in ".csv". An existing one is replaced.

        Raises:
            InputError: If the name has another ending, or the file cannot be written.

        Example:
            >>> import jtod, pathlib, tempfile
            >>> comparison = jtod.compare(jtod.load("case1"), ["zf"], ["CLARABEL"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "comparison.csv")
            ...     comparison.save(path)
            ...     path.read_text("utf-8-sig").split(",")[:3]
            ['problem', 'variables', 'level']
        """
        write_csv(self.table.assign(**self.environment), disk.check_writable(path, [".csv"]))

    def __str__(self) -> str:
        formats = dict.fromkeys(_TIME_COLUMNS, "{:.3g}".format)
        formats |= {"objective": "{:.7g}".format, "residual": "{:.0e}".format}
        formats |= dict.fromkeys(("convex_solves", "iterations"), "{:.0f}".format)
        table = self.table.drop(columns=[] if self.table.error.any() else ["error"])
        about = ", ".join(f"{name} {value}" for name, value in self.environment.items())
        return f"{table.to_string(index=False, formatters=formats, na_rep='')}\n\n{about}"

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, na_rep="")


def compare(
    scenarios: Scenario | Mapping[str, Scenario],
    methods: Sequence[str | Callable[..., Any] | Sequence[Callable[..., Any]]] | None = None,
    solvers: Sequence[str] | None = None,
    *,
    starts: int = 1,
    time_limit: float = 10.0,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Run every method with every solver, on one thread, and check each answer in NumPy.

    The table has two levels. A "step" row is one cold solve of a method's convex problem at the
    first start, with no repair and no fallback solver. For minimal dimming, that is the MSE step at
    full brightness. A "design" row is a whole `solve`. A failure is a row with its `error`.

    Args:
        scenarios: One scenario, or several by name.
        methods: A list of methods, each as for `solve`. By default, every method that applies.
        solvers: A list of CVXPY solvers' names. By default, every installed solver that can take
            the problem.
        starts: How many starting points each design has.
        time_limit: The seconds allowed for each design.
        progress: Show a bar during a long run. A bar needs a terminal on standard error.
        **options: Further arguments of `solve`: `seed`, `start`, `constraints`, `penalty`,
            `objective`, `convexify` and `max_iterations`.

    Returns:
        The `Comparison`, with the `table` and the `designs`.

    Raises:
        InputError: For an unknown method or option, or a solver that is not installed.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], thermal_variance=1, total_power=3
        ... )
        >>> table = jtod.compare(scenario, methods=["auto", "zf"], solvers=["CLARABEL"]).table
        >>> table[["level", "method", "objective"]].round(3)
            level method  objective
        0  design   auto      0.833
        1  design     zf      1.000
    """
    named = scenarios if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if isinstance(methods, str) or isinstance(solvers, str):
        raise InputError("methods and solvers must be lists")
    options |= {"starts": starts, "time_limit": time_limit}
    solver_names = [convex_solver.installed(name) for name in solvers or cp.installed_solvers()]
    pairs = [(name, method) for name in named for method in methods or ("auto", *STEPS, *BASELINES)]
    for name, method in pairs:
        request(named[name], method, **options)  # bad arguments are refused before any run
    rows: list[dict[str, Any]] = []
    with threadpool_limits(1):
        _warm_up(solver_names)
        for name, method in progress_bar(progress, iterable=pairs, unit="method"):
            scenario = named[name]
            size = {
                "problem": name,
                "variables": scenario.emitter_count * (scenario.stream_count + 1),
            }
            for row in _method_rows(scenario, method, solver_names, options):
                # A method or solver that does not apply is listed only if it was asked for by name.
                exception = row.get("exception")
                does_not_apply = isinstance(exception, InputError) and method != "auto"
                is_about_solver = isinstance(exception, convex_solver.UnsuitableSolver)
                asked_for = solvers if is_about_solver else methods
                if asked_for or not does_not_apply:
                    rows.append(size | row)
    designs = {i: row["design"] for i, row in enumerate(rows) if "design" in row}
    blank = {"error": "", "solvers_used": ""}
    table = pd.DataFrame([blank | row for row in rows], columns=list(_COLUMNS))
    return Comparison(table, designs, environment())


def environment() -> dict[str, str]:
    """The hardware, and the versions of the packages that a timing depends on."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        after_label = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = after_label.split("\n")[0].strip("\t: ")
    found = {"cpu": processor, "cores": str(os.cpu_count()), "system": platform.system()}
    found |= {"python": platform.python_version(), **versions()}
    for solver in cp.installed_solvers():
        package = _SOLVER_PACKAGES.get(solver, solver.lower())
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def _warm_up(solvers: list[str]) -> None:
    """Call each solver once, so that no row includes the time of its imports."""
    for solver in solvers:
        with suppress(InputError):
            convex_solver.attempt(
                cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2) - 1))), solver
            )


def _method_rows(
    scenario: Scenario, method: Any, solvers: list[str], options: dict[str, Any]
) -> list[dict[str, Any]]:
    """A method's rows: one for each of its steps on each solver, then one design per solver."""
    if isinstance(method, str):
        factories = [getattr(formulations, name) for name in STEPS.get(method, [])]
    else:
        factories = list(method) if isinstance(method, list | tuple) else [method]
    if not factories:  # `auto` and the baselines need no row for each solver
        return [_row(_measure_design, "design", scenario, method, "CLARABEL", options)]
    rows = [
        _row(_measure_step, "step", scenario, f, solver, options)
        for f in factories
        for solver in solvers
    ]
    return rows + [_row(_measure_design, "design", scenario, method, s, options) for s in solvers]


def _row(
    measure: Any, level: str, scenario: Scenario, method: Any, solver: str, options: dict[str, Any]
) -> dict[str, Any]:
    """The row that `measure` gives, or a failed row with the exception."""
    row = {"level": level, "method": method_name(method), "solver": solver}
    try:
        return row | measure(scenario, method, solver, options)
    except Exception as error:
        return row | {"status": "failed", "error": reason(error), "exception": error}


def _measure_design(
    scenario: Scenario, method: Any, solver: str, options: dict[str, Any]
) -> dict[str, Any]:
    design = quiet_solve(scenario, method, solver=solver, **options)
    return {
        "design": design,
        "solver": solver if design.solver else "",
        "solvers_used": design.solver or "",
        "status": design.status,
        "seconds": design.seconds,
        "compile_seconds": design.compile_seconds,
        "solve_seconds": design.solver_seconds,
        "convex_solves": design.convex_solves,
        "iterations": design.solver_iterations,
        "objective": design.objective,
        "residual": max(design.residuals.values(), default=0),
    }


def _measure_step(
    scenario: Scenario, factory: Any, solver: str, options: dict[str, Any]
) -> dict[str, Any]:
    task = request(scenario, factory, **options)[0]
    region = Region(task, "CLARABEL", [])
    P, b = lighting.scale_to_power(
        scenario, starts.initial(scenario, 1, np.random.default_rng(0))[0]
    )
    guess = region.terms.completed(Point(P, b, {}))
    start = (region.repair(guess) or guess).design(scenario)
    began = time.perf_counter()
    step = build(factory, task)
    step.update(start)
    built = time.perf_counter() - began
    outcome = convex_solver.attempt(step.problem, solver)
    row = {
        "solvers_used": solver,
        "seconds": time.perf_counter() - began,
        "compile_seconds": built + outcome.compile_seconds,
        "solve_seconds": outcome.solve_seconds,
        "convex_solves": 1,
        "iterations": outcome.iterations,
    }
    if outcome.status != "solved":
        return row | {"status": "failed", "error": f"the solver's status: {outcome.status}"}
    design = described(region.terms, step.solution().design(scenario))
    return row | {
        "status": "solved" if outcome.accurate else "inaccurate",
        "objective": design.objective,
        "residual": max(design.residuals.values(), default=0),
    }
