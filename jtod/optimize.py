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
from jtod.methods.dimming import least_dimming
from jtod.methods.plan import METHODS, Plan
from jtod.methods.run import Run
from jtod.model.design import Design
from jtod.model.scenario import Scenario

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
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Design:
    """Choose the precoder, offset and equalizer that minimise the scenario's goal.

    Args:
        scenario: The link to design.
        method: "auto", "alternating", "alternating-joint", "alternating-blocks",
            "gradient-projection", "paper-sdp", "zf" or "svd"; or a factory of your own, or a list
            of factories to run in turn.
        solver: The CVXPY solver for the convex steps.
        starts: How many starting points to try. With more than one, neighbours of the best are
            tried too. The default depends on the method, or is just those in `start`.
        seed: Fixes the random starts. The same seed gives the same design.
        start: A `Design` or a (precoder, offset) pair to start from, or a list of them.
        constraints: Functions of the variables `x`, by name, merged over the stock ones.
            None removes one.
        penalty: A function of `x` that gives a convex term to add to the goal.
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
    plan, run = request(
        scenario,
        method,
        solver=solver,
        starts=starts,
        seed=seed,
        constraints=constraints,
        penalty=penalty,
        max_iterations=max_iterations,
        time_limit=time_limit,
    )
    given = _starts(scenario, start)
    _check_combination(plan, scenario, given)
    with run.progress(progress):
        if scenario.minimize == "dimming":
            design = least_dimming(plan, scenario, run, given)
        else:
            design = plan.design(scenario, run, given, run.starts)
    settings = {
        "method": method if isinstance(method, str) else "custom",
        **{key: getattr(run, key) for key in _SETTINGS},
        "given_starts": len(given),
        "changed_constraints": list(constraints or ()),
        "penalty": penalty is not None,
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
    for message in design.warnings:
        warnings.warn(message, DesignWarning, stacklevel=2)
    return design


def request(scenario: Scenario, method: Any, **options: Any) -> tuple[Plan, Run]:
    """Check `solve`'s arguments one by one, and sort them into what to run and how."""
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
    return Plan(_method(method), given["constraints"], given["penalty"]), Run(**settings)


@cache
def versions() -> dict[str, str]:
    """The versions of the packages that a design depends on."""
    others = ("numpy", "scipy", "cvxpy", "clarabel", "scs")
    return {"jtod": __version__} | {name: metadata.version(name) for name in others}


def _method(method: Any) -> Any:
    factories = list(method) if isinstance(method, list | tuple) else [method]
    if factories and all(map(callable, factories)):
        return factories
    return checks.choice("method", method, METHODS)


def _solver(solver: object) -> str:
    if isinstance(solver, str) and solver.upper() in ("CLARABEL", "SCS"):
        return solver.upper()  # always installed, so CVXPY need not be imported to ask
    from jtod.convex.solver import installed

    return installed(solver)


def _starts(scenario: Scenario, start: Any) -> list[Design]:
    designs = []
    for one in [] if start is None else start if isinstance(start, list) else [start]:
        pair = (one.precoder, one.offset) if isinstance(one, Design) else one
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError("start must be a Design, a (precoder, offset) tuple or a list of them")
        designs.append(Design(scenario, *pair))
    return designs


def _check_combination(plan: Plan, scenario: Scenario, given: list[Design]) -> None:
    if plan.penalty is not None and scenario.minimize == "dimming":
        raise InputError("a penalty cannot be added to minimize = 'dimming'; use a constraint")
    unused = {"constraints": plan.constraints, "penalty": plan.penalty, "start": given}
    for name, value in unused.items():
        if plan.is_baseline and value:
            raise InputError(f"method {plan.method!r} is a fixed formula, so it takes no {name}")
