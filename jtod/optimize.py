"""`solve`: check the request, run the method, and return a verified design."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from importlib import metadata
from typing import Any

from jtod import __version__, limits
from jtod.errors import DesignWarning, InputError
from jtod.inputs import checks
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.task import Point, Task
from jtod.run import Run
from jtod.search import fixed_dimming, routes
from jtod.search.minimal_dimming import least_dimming

_SETTINGS: dict[str, Callable[[str, Any], Any]] = {
    "solver": lambda _, name: _solver(name),
    "starts": partial(checks.integer, low=1, high=limits.STARTS),
    "seed": checks.integer,
    "max_iterations": partial(checks.integer, low=1),
    "time_limit": checks.positive,
}


def solve(
    scenario: Scenario,
    method: str | Callable[..., Any] | Sequence[Callable[..., Any]] = "auto",
    *,
    solver: str = "CLARABEL",
    starts: int | None = None,
    seed: int = 0,
    start: Any = None,
    constraints: Mapping[str, Callable[[Any], Any] | None] | None = None,
    penalty: Callable[[Any], Any] | None = None,
    objective: Callable[[Any], Any] | None = None,
    convexify: bool = False,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Design:
    """Choose the precoder, offset and equalizer that are best for the scenario's goal.

    Args:
        scenario: The link to design.
        method: "auto", "alternating", "alternating-joint", "alternating-blocks",
            "gradient-projection", "paper-sdp", "zf" or "svd"; or a factory of your own, or a list
            of factories to run in turn.
        solver: The CVXPY solver for the convex steps.
        starts: How many starting points to try. With more than one, neighbours of the best are
            tried too. By default they are those in `start`, or as many as it takes to agree.
        seed: Fixes the random starts. The same seed gives the same design.
        start: A `Design` or a (precoder, offset) pair to start from, or a list of them.
        constraints: Functions of the variables `x`, by name, merged over the stock ones.
            None removes one.
        penalty: A function of `x` that gives a convex term to charge against the goal.
        objective: A function of `x` that gives `cp.Minimize` or `cp.Maximize`, in place of the
            scenario's goal. Like a constraint, it may hold CVXPY variables of your own: each one's
            `value` is its first start, and afterwards belongs to the design.
        convexify: Accept formulas that are not convex by CVXPY's rules, and solve them by models.
        max_iterations: The most iterations for each start.
        time_limit: The seconds after which the run ends with its best design so far.
            Ctrl-C does the same.
        progress: Show a bar on standard error during a long run.

    Raises:
        InputError: For a bad value, or a combination that makes no sense.
        InfeasibleError: If no design meets the constraints or the target.
        UnboundedError: If the constraints allow ever better designs.

    >>> scenario = Scenario(gains=[[1]], thermal_variance=1, total_power=3)
    >>> round(solve(scenario).mse, 6)  # P = 1, so r / (1 + r)
    0.833333
    """
    task, chosen, run = request(
        scenario,
        method,
        solver=solver,
        starts=starts,
        seed=seed,
        constraints=constraints,
        penalty=penalty,
        objective=objective,
        convexify=convexify,
        max_iterations=max_iterations,
        time_limit=time_limit,
    )
    given = _starts(scenario, start)
    _check_combination(task, chosen, given)
    with run.progress(progress):
        if scenario.minimize == "dimming":
            design = least_dimming(task, chosen, run, given)
        else:
            design = fixed_dimming.design(task, chosen, run, given, run.starts)
    settings = {
        "method": method if isinstance(method, str) else "custom",
        **{key: getattr(run, key) for key in _SETTINGS},
        "given_starts": len(given),
        "changed_constraints": list(constraints or ()),
        "penalty": penalty is not None,
        "objective": objective is not None,
        "convexify": convexify,
    }
    design = dataclasses.replace(
        design,
        solver="+".join(dict.fromkeys(outcome.solver for outcome in run.solves)) or None,
        convex_solves=len(run.solves),
        solver_iterations=sum(outcome.iterations for outcome in run.solves),
        seconds=run.seconds(),
        compile_seconds=math.fsum(outcome.compile_seconds for outcome in run.solves),
        solver_seconds=math.fsum(outcome.solve_seconds for outcome in run.solves),
        settings=settings,
        versions=dict(versions()),
    )
    if run.own_variables:
        from jtod.convex.own_variables import set_own_values  # CVXPY is slow to import

        set_own_values(run.own_variables, design.variables)
    for message in design.warnings:
        warnings.warn(message, DesignWarning, stacklevel=2)
    return design


def request(scenario: Scenario, method: Any, **options: Any) -> tuple[Task, Any, Run]:
    """Check `solve`'s arguments one by one, and sort them into the task, the method and the run."""
    if not isinstance(scenario, Scenario):
        kind = type(scenario).__name__
        raise InputError(f"scenario must be a jtod.Scenario (see jtod.load), not {kind}")
    defaults = solve.__kwdefaults__ or {}
    given = defaults | {checks.choice("option", key, defaults): v for key, v in options.items()}
    checks.named_functions(given["constraints"])
    settings: dict[str, Any] = {
        key: None if given[key] is None and defaults[key] is None else check(key, given[key])
        for key, check in _SETTINGS.items()
    }
    if not isinstance(given["convexify"], bool):
        raise InputError(f"convexify must be True or False, not {given['convexify']!r:.60}")
    terms = (given[key] for key in ("constraints", "penalty", "objective", "convexify"))
    return Task(scenario, *terms), _method(method), Run(**settings)


@cache
def versions() -> dict[str, str]:
    """The versions of the packages that a design depends on."""
    others = ("numpy", "scipy", "cvxpy", "clarabel", "scs")
    return {"jtod": __version__} | {name: metadata.version(name) for name in others}


def _method(method: Any) -> Any:
    factories = list(method) if isinstance(method, list | tuple) else [method]
    if factories and all(map(callable, factories)):
        return factories
    return checks.choice("method", method, routes.METHODS)


def _solver(solver: object) -> str:
    if isinstance(solver, str) and solver.upper() in ("CLARABEL", "SCS"):
        return solver.upper()  # always installed, so CVXPY need not be imported to ask
    from jtod.convex.solver import installed

    return installed(solver)


def _starts(scenario: Scenario, start: Any) -> list[Point]:
    points = []
    for one in [] if start is None else start if isinstance(start, list) else [start]:
        pair, own = (
            ((one.precoder, one.offset), one.variables) if isinstance(one, Design) else (one, {})
        )
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError("start must be a Design, a (precoder, offset) tuple or a list of them")
        points.append(Point.of(Design(scenario, *pair, variables=own)))
    return points


def _check_combination(task: Task, method: Any, given: list[Point]) -> None:
    s = task.scenario
    searched = task.objective is None and not fixed_dimming.is_baseline(method)
    if searched and s.maximize and not s.thermal_variance and not s.robust:
        raise InputError(
            f"without noise {s.maximize} has no limit; give a thermal_variance above 0"
        )
    costs: dict[str, Any] = {"penalty": task.penalty, "objective": task.objective}
    for name, value in costs.items():
        if value is not None and task.scenario.minimize == "dimming":
            raise InputError(f"minimize = 'dimming' takes no {name}; use a constraint")
    for name, value in {"constraints": task.constraints, **costs, "start": given}.items():
        if fixed_dimming.is_baseline(method) and value:
            raise InputError(f"method {method!r} is a fixed formula, so it takes no {name}")
