"""Compare methods and solvers, on single convex steps and on whole designs."""

import os
import platform
import time
from collections.abc import Mapping, Sequence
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
from jtod.convex import solver as checked
from jtod.convex.region import Region
from jtod.convex.scoring import described
from jtod.errors import InputError
from jtod.files import disk
from jtod.files.tables import write_csv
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
_SOLVER_PACKAGES = ("osqp", "highspy", "piqp", "mosek")


@dataclass(frozen=True)
class Comparison:
    """The `table`, the design behind each of its whole-design rows, and where it was run."""

    table: pd.DataFrame
    designs: Mapping[int, Design]
    environment: Mapping[str, str]

    def save(self, path: disk.PathLike) -> None:
        """Write the table as CSV, with the versions and the hardware as further columns."""
        write_csv(self.table.assign(**self.environment), disk.check_writable(path, [".csv"]))

    def __str__(self) -> str:
        formats = dict.fromkeys(_COLUMNS[7:10], "{:.3g}".format)
        formats |= {"objective": "{:.7g}".format, "residual": "{:.0e}".format}
        formats |= dict.fromkeys(("convex_solves", "iterations"), "{:.0f}".format)
        table = self.table.drop(columns=[] if self.table.error.any() else ["error"])
        about = ", ".join(f"{name} {value}" for name, value in self.environment.items())
        return f"{table.to_string(index=False, formatters=formats, na_rep='')}\n\n{about}"

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, na_rep="")


def compare(
    scenarios: Scenario | Mapping[str, Scenario],
    methods: Sequence[Any] | None = None,
    solvers: Sequence[str] | None = None,
    *,
    starts: int = 1,
    time_limit: float = 10.0,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Run every method with every solver, on one thread, and check each answer in NumPy.

    A "step" row is one cold solve of a method's convex problem at the first start, with no repair
    and no stand-in solver. A "design" row is a whole `solve`. A failure is a row with its `error`.

    Args:
        scenarios: One scenario, or several by name.
        methods: By default, every method that applies.
        solvers: By default, every installed solver that can take the problem.
        starts: As for `solve`.
        time_limit: For each whole design.
        progress: Show a bar during a long run, if standard error is a terminal.
        **options: Passed to `solve`.
    """
    named = scenarios if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if isinstance(methods, str) or isinstance(solvers, str):
        raise InputError("methods and solvers must be lists")
    options |= {"starts": starts, "time_limit": time_limit}
    names = [checked.installed(name) for name in solvers or cp.installed_solvers()]
    pairs = [(name, method) for name in named for method in methods or ("auto", *STEPS, *BASELINES)]
    for name, method in pairs:
        request(named[name], method, **options)
    rows: list[dict[str, Any]] = []
    with threadpool_limits(1):
        _warm_up(names)
        for name, method in progress_bar(progress, iterable=pairs, unit="method"):
            scenario = named[name]
            size = {
                "problem": name,
                "variables": scenario.emitter_count * (scenario.stream_count + 1),
            }
            for row in _method_rows(scenario, method, names, options):
                # What the user did not ask for by name, and cannot apply, is no failure.
                refusal = row.get("refusal")
                asked = solvers if isinstance(refusal, checked.UnsuitableSolver) else methods
                if not isinstance(refusal, InputError) or asked or method == "auto":
                    rows.append(size | row)
    designs = {i: row["design"] for i, row in enumerate(rows) if "design" in row}
    blank = {"error": "", "solvers_used": ""}
    table = pd.DataFrame([blank | row for row in rows], columns=list(_COLUMNS))
    return Comparison(table, designs, environment())


def environment() -> dict[str, str]:
    """The hardware, and the versions of the packages that a timing depends on."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t: ")
        )
    found = {"cpu": processor, "cores": str(os.cpu_count()), "system": platform.system()}
    found |= {"python": platform.python_version(), **versions()}
    for package in _SOLVER_PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _warm_up(solvers: list[str]) -> None:
    """A solver's first call pays for its imports, which no row should."""
    for solver in solvers:
        with suppress(InputError):
            checked.attempt(cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2) - 1))), solver)


def _method_rows(
    scenario: Scenario, method: Any, solvers: list[str], options: dict[str, Any]
) -> list[dict[str, Any]]:
    if isinstance(method, str):
        factories = [getattr(formulations, name) for name in STEPS.get(method, [])]
    else:
        factories = list(method) if isinstance(method, list | tuple) else [method]
    if not factories:  # `auto` and the baselines need no row for each solver
        return [_row(_design, "design", scenario, method, "CLARABEL", options)]
    rows = [
        _row(_step, "step", scenario, f, solver, options) for f in factories for solver in solvers
    ]
    return rows + [_row(_design, "design", scenario, method, s, options) for s in solvers]


def _row(
    measure: Any, level: str, scenario: Scenario, method: Any, solver: str, options: dict[str, Any]
) -> dict[str, Any]:
    row = {"level": level, "method": method_name(method), "solver": solver}
    try:
        return row | measure(scenario, method, solver, options)
    except Exception as error:
        return row | {"status": "failed", "error": reason(error), "refusal": error}


def _design(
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


def _step(scenario: Scenario, factory: Any, solver: str, options: dict[str, Any]) -> dict[str, Any]:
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
    outcome = checked.attempt(step.problem, solver)
    row = {
        "solvers_used": solver,
        "seconds": time.perf_counter() - began,
        "compile_seconds": built + outcome.compile_seconds,
        "solve_seconds": outcome.solve_seconds,
        "convex_solves": 1,
        "iterations": outcome.iterations,
    }
    if outcome.status != "solved":
        return row | {"status": "failed", "error": f"the solver's verdict: {outcome.status}"}
    design = described(region.terms, step.solution().design(scenario))
    return row | {
        "status": "solved" if outcome.accurate else "inaccurate",
        "objective": design.objective,
        "residual": max(design.residuals.values(), default=0),
    }
