"""`solve`: check the request, run the method, and return a verified design."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from importlib import metadata
from typing import TYPE_CHECKING, Any

from jtod import __version__, limits
from jtod.errors import DesignWarning, InputError
from jtod.inputs import checks
from jtod.model.decoding import links
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.task import Point, Task
from jtod.run import Run
from jtod.search import fixed_dimming, routes
from jtod.search.decoding_order import best_order
from jtod.search.minimal_dimming import least_dimming
from jtod.search.routes import Method

if TYPE_CHECKING:  # CVXPY is slow to import, and the fast path does without it
    import cvxpy as cp
    from numpy.typing import ArrayLike

    from jtod.formulas.variables import Variables

# The arguments of `solve` that become fields of a `Run`, each with the function that checks it.
_RUN_SETTINGS: dict[str, Callable[[str, Any], Any]] = {
    "solver": lambda _, name: _checked_solver(name),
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
    start: Design
    | tuple[ArrayLike, ArrayLike]
    | list[Design | tuple[ArrayLike, ArrayLike]]
    | None = None,
    constraints: Mapping[str, Callable[[Variables], cp.Constraint | Sequence[cp.Constraint]] | None]
    | None = None,
    penalty: Callable[[Variables], cp.Expression] | None = None,
    objective: Callable[[Variables], cp.Minimize | cp.Maximize] | None = None,
    convexify: bool = False,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Design:
    """Design the precoder P, the offset b and the equalizer G for the scenario's goal.

    For the default goal and lighting, with the channel H, the problem is::

        minimise    Σ_k MSE_k,  where  MSE_k = r ‖(G H P - I)_k‖² + σ² Σ_i G_ki² (1 + ς² H b)_i
        subject to  d Σ_k |P_ik| ≤ b_i  for each emitter i
                    Σ_i b_i = β P_T

    Here r and d are the symbols' variance and peak, σ² is the thermal variance, ς² the shot factor,
    β the dimming level and P_T the total power. The scenario's keys choose other goals, and add
    limits on the colour and the LEDs' range.

    The problem is not convex. So a local method runs from several starts, and the result is the
    best local optimum found; `jtod.certify` can bound a downlink's distance from the global one.
    The design is checked against the constraints in NumPy, and its metrics are computed from its
    matrices.

    Args:
        scenario: The link to design.
        method: One of these names, a factory of your own that returns a convex step, or a list of
            factories whose steps are solved in turn.

            - "auto": the quickest method that applies, which `design.method` then names. If the
              constraints, the penalty and the objective are linear or smooth, that is usually the
              fast path, an interior-point method in NumPy. Otherwise it is like "alternating".
            - "alternating": successive convex approximation with CVXPY. It alternates the Wiener
              filter for G with a convex step in P and b that anticipates the change of G.
            - "alternating-joint": the same, with G fixed during the step.
            - "alternating-blocks": the same, with one step in P and another in b.
            - "gradient-projection": projected gradient descent. It is not for "max_mse",
              "min_rate", NOMA, rate splitting, an `objective`, uncertainty or samples.
            - "paper-sdp": the paper's semidefinite program for a robust downlink.
            - "zf", "svd": the closed-form baselines, zero forcing and (point to point only) SVD.
              They take no `constraints`, `penalty`, `objective` or `start`.
        solver: The name of an installed CVXPY solver, for the convex steps. The fast path has no
            such steps, so choose the method "alternating" to be sure that the solver is used.
        starts: The number of starting points, from 1 to 10,000, with those in `start`. With more
            than one, neighbours of the best design are tried too. By default the starts are those
            in `start`, or if there are none, as many as it takes for their results to agree.
        seed: The seed of the random starts. The same seed gives the same design, unless a time
            limit cuts the run short.
        start: A `Design` to start from, a tuple (precoder, offset), or a list of either. The shapes
            are (emitters, streams) and (emitters,), in the unit of the scenario's `total_power` or
            `offset`. A start need not be feasible.
        constraints: Constraints by name. Each is a function of the `Variables` `x`, in your units,
            that returns a CVXPY constraint or a list of them. The name of a constraint that the
            scenario already has, such as "nonnegative", "power" or "color", replaces it, and the
            value None removes it.
        penalty: A function of `x` that returns a convex scalar expression, in the goal's units. It
            is added to a goal that is minimised, and subtracted from one that is maximised.
        objective: A function of `x` that returns `cp.Minimize` or `cp.Maximize`, in place of the
            scenario's goal. Like a constraint, it may use CVXPY variables of your own. A `value`
            that such a variable has is its first start, and afterwards it holds the design's value.
        convexify: Whether to accept formulas that are not convex by CVXPY's rules. The fast path
            takes smooth ones as they are, and a convex step approximates them at its design.
        max_iterations: The most iterations for each start. The default is 1000, or 3000 for the
            fast path. If it is set, no neighbours of the best design are tried.
        time_limit: The seconds after which the run ends with its best design so far. It is checked
            between iterations, so the run can end somewhat later. Ctrl-C ends a run likewise.
        progress: Whether to show a progress bar on standard error, once the run has taken a second.
            The bar needs a terminal: none is drawn in a notebook, a pipe or a log file.

    Returns:
        The best design found. It has the matrices `precoder`, `offset` and `equalizer`, metrics
        such as `objective`, `mse` and `rate`, the constraints' `slacks` and `prices`, and in
        `status` the reason why the run ended.

    Raises:
        InputError: For a bad value, a combination of arguments that makes no sense, a formula that
            is not convex without `convexify`, or a problem too large for the memory limit.
        InfeasibleError: If no design is found that meets the constraints or the MSE target, or none
            is found within the time limit.
        UnboundedError: If the constraints allow ever better designs.
        SolverError: If no solver gives a usable point.

    Warns:
        DesignWarning: For each of the design's `warnings`, such as a stream that carries no signal
            or a run that ended before it converged.

    Notes:
        **Form of the result.** Designs are returned in a canonical form, unless your constraints or
        weights distinguish the streams. The largest entry of each column of P is positive; on a
        downlink, each user's gain is positive instead. Point-to-point streams are sorted by the
        emitter of that entry.

        **Without noise.** A sum MSE below 1e-18 r counts as zero and ends the search. Without
        noise, many designs reach that, and any of them may be returned. Set a tiny variance to get
        the one that is best as the noise vanishes. One error-free stream also makes `geometric_mse`
        and `determinant` zero, so those two goals need some noise. The reported SINR is capped at
        1e22.

        **Baselines.** The baselines raise `InfeasibleError` if they violate the scenario's table of
        constraints. With fewer streams than detectors, "zf" uses every detector, and inverts at the
        transmitter or at the receiver, whichever is better. A downlink user with spare detectors
        combines them along its strongest singular vectors. So a "zf" design need not meet the
        constraint `zero_forcing`, and nor does it on a rank-deficient channel. Where singular
        values repeat, as in the paper's Cases 3 and 4, "svd" depends on the basis that LAPACK
        returns.

        **Time limit.** These operations cannot be interrupted, so a run can exceed `time_limit` by
        one of them: importing CVXPY, building and compiling a problem, an iteration of the fast
        path, the solves that check the constraints or project onto them, and a solver's set-up and
        current iteration. For Clarabel on 128 emitters and 64 users, the last takes about 2 s of
        processor time. Clarabel, SCS, OSQP, HiGHS and SCIP get the remaining time as their own
        limit.

        **Blocked users.** Under "max_mse", "min_rate" and "geometric_rate", blocked users are left
        out of the design, with a warning. A user counts as blocked if the constraints leave it no
        signal. It also does if, given all the light, its SINR would be below 1e-4 and below 1e-4
        times the best user's. A weak user does not dominate `geometric_rate`, so for that goal both
        thresholds are 1e-11.

        **Variables of your own.** At each start, a slack variable of your own such as `y` in
        `interference <= y` is set so that its constraint is tight. Any other variable of yours is
        drawn at random. The first start uses a `value` that you have set, unless it is so far from
        the tight value that it must be left over from another problem. A design given as `start`
        supplies its own values.

        **Slacks and prices.** In `slacks` and `prices`, the rows of a list of constraints are
        concatenated. The slack of `>>` is the least eigenvalue. If the matrix's diagonal spans more
        than a factor of 1,000, it is first scaled to a diagonal of order one. `color` has no row
        for the last colour, which follows from the others. Where the optimum has a kink in a limit,
        the price lies between the slopes on its two sides. For prices, the driver needs a solver
        that returns multipliers, which SCIP does not, and warns if under 3e-8 of your objective
        depends on the precoder. For minimal dimming, prices are in units of MSE at the final
        dimming level. If another constraint sets that level, and not the MSE target, they are taken
        0.1 % above it.

        **Minimal dimming.** The result may report the bound on the total offset as the constraint
        "dimming". If you have a constraint of that name, the bound is called "dimming_level", and a
        further clash of names adds a number.

    Example:
        One LED with 4-PAM has d = 3 and r = 5. An offset of 3 allows P = 1, so the MSE is
        r / (1 + r):

        >>> import jtod
        >>> scenario = jtod.Scenario(gains=[[1]], thermal_variance=1, total_power=3)
        >>> design = jtod.solve(scenario)
        >>> round(design.mse, 6), design.status
        (0.833333, 'converged')

        A constraint of your own halves the swing:

        >>> limited = jtod.solve(scenario, constraints={"swing": lambda x: x.swing <= 1.5})
        >>> limited.precoder.round(4).tolist()
        [[0.5]]
    """
    task, checked_method, run = request(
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
    given = _checked_starts(scenario, start)
    _check_combination(task, checked_method, given)

    def solve_task(task: Task) -> Design:
        if scenario.minimize == "dimming":
            return least_dimming(task, checked_method, run, given)
        return fixed_dimming.design(task, checked_method, run, given, run.starts)

    searched = {}
    with run.progress(progress):
        if scenario.decoding_order == links.BEST_ORDER:
            design, searched["order_search"] = best_order(task, run, solve_task)
            if run.stopped:  # a later order may have been cut short, or left out
                design = dataclasses.replace(design, status=run.stopped, prices={})
        else:
            design = solve_task(task)
    settings = {
        "method": method if isinstance(method, str) else "custom",
        **{key: getattr(run, key) for key in _RUN_SETTINGS},
        "given_starts": len(given),
        "changed_constraints": list(constraints or ()),
        "penalty": penalty is not None,
        "objective": objective is not None,
        "convexify": convexify,
        **searched,
    }
    design = _with_run_record(design, run, settings)
    if run.own_variables:
        from jtod.formulas.own_variables import set_own_values  # CVXPY is slow to import

        set_own_values(run.own_variables, design.variables)
    for message in design.warnings:
        warnings.warn(message, DesignWarning, stacklevel=2)
    return design


def request(scenario: Scenario, method: Any, **options: Any) -> tuple[Task, Method, Run]:
    """Check the arguments of `solve` one by one, and sort them into a task, a method and a run.

    `options` are any of its keyword arguments, and the others take their defaults.
    """
    if not isinstance(scenario, Scenario):
        kind = type(scenario).__name__
        raise InputError(f"scenario must be a jtod.Scenario (see jtod.load), not {kind}")
    defaults = solve.__kwdefaults__ or {}
    arguments = dict(defaults)
    for key, value in options.items():
        arguments[checks.choice("option", key, defaults)] = value
    checks.named_functions(arguments["constraints"])
    settings: dict[str, Any] = {}
    for key, check in _RUN_SETTINGS.items():
        is_unset = arguments[key] is None and defaults[key] is None
        settings[key] = None if is_unset else check(key, arguments[key])
    convexify = arguments["convexify"]
    if not isinstance(convexify, bool):
        raise InputError(f"convexify must be True or False, not {convexify!r:.60}")
    task = Task(
        scenario, arguments["constraints"], arguments["penalty"], arguments["objective"], convexify
    )
    return task, _checked_method(method), Run(**settings)


@cache
def versions() -> dict[str, str]:
    """The versions of the packages that a design depends on."""
    others = ("numpy", "scipy", "cvxpy", "clarabel", "scs")
    return {"jtod": __version__} | {name: metadata.version(name) for name in others}


def _with_run_record(design: Design, run: Run, settings: dict[str, Any]) -> Design:
    """`design`, with the run's solvers, counts and times, and what is needed to repeat it."""
    solvers_used = dict.fromkeys(outcome.solver for outcome in run.solves)
    return dataclasses.replace(
        design,
        solver="+".join(solvers_used) or None,
        convex_solves=len(run.solves),
        solver_iterations=sum(outcome.iterations for outcome in run.solves),
        seconds=run.seconds(),
        compile_seconds=math.fsum(outcome.compile_seconds for outcome in run.solves),
        solver_seconds=math.fsum(outcome.solve_seconds for outcome in run.solves),
        settings=settings,
        versions=dict(versions()),
    )


def _checked_method(method: Any) -> Method:
    """A method's name, or a list of the user's factories."""
    factories = list(method) if isinstance(method, list | tuple) else [method]
    if factories and all(map(callable, factories)):
        return factories
    return checks.choice("method", method, routes.method_names())


def _checked_solver(solver: object) -> str:
    """The name of an installed solver, as CVXPY spells it."""
    if isinstance(solver, str) and solver.upper() in ("CLARABEL", "SCS"):
        return solver.upper()  # always installed, so CVXPY need not be imported to ask
    from jtod.convex.solver import installed

    return installed(solver)


def _checked_starts(scenario: Scenario, start: Any) -> list[Point]:
    """The argument `start` as a list of points whose shapes fit the scenario."""
    if start is None:
        return []
    if scenario.decoding_order == links.BEST_ORDER:  # the shapes are the same in any order
        scenario = scenario.replace(decoding_order=None)
    points = []
    for entry in start if isinstance(start, list) else [start]:
        if isinstance(entry, Design):
            design = Design(scenario, entry.precoder, entry.offset, variables=entry.variables)
        elif isinstance(entry, tuple) and len(entry) == 2:
            design = Design(scenario, *entry)
        else:
            raise InputError("start must be a Design, a (precoder, offset) tuple or a list of them")
        points.append(Point.of(design))
    return points


def _check_combination(task: Task, method: Method, given: list[Point]) -> None:
    """Refuse arguments that are valid one by one, but not together."""
    s = task.scenario
    is_baseline = fixed_dimming.is_baseline(method)
    optimizes_goal = task.objective is None and not is_baseline
    if optimizes_goal and s.maximize and not s.thermal_variance and not s.robust:
        raise InputError(
            f"without noise {s.maximize} has no limit; give a thermal_variance above 0"
        )
    if not is_baseline:
        links.check_sampled_design(s)
    costs: dict[str, Any] = {"penalty": task.penalty, "objective": task.objective}
    for name, value in costs.items():
        if value is not None and s.minimize == "dimming":
            raise InputError(f"minimize = 'dimming' takes no {name}; use a constraint")
    for name, value in {"constraints": task.constraints, **costs, "start": given}.items():
        if is_baseline and value:
            raise InputError(f"method {method!r} is a fixed formula, so it takes no {name}")
