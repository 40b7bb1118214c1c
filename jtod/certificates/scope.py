"""The task that a certificate is about, and the checks that it can be certified."""

from functools import partial
from typing import Any

from jtod.constraints import power_ceiling
from jtod.errors import InputError
from jtod.fingerprints.hashing import Fingerprinter
from jtod.formulas.constraints_in_force import in_force, with_power_ceiling
from jtod.formulas.expressions import listed
from jtod.formulas.fingerprint import NamedVariables
from jtod.formulations.relaxation.coverage import check_convex, check_covered
from jtod.formulations.relaxation.lifted import VariablesView
from jtod.inputs import checks
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Function, Task


def task_of(design: Design, constraints: Constraints | None) -> Task:
    """The problem that `design` was made for, given its `constraints` again."""
    if not isinstance(design, Design):
        raise InputError(
            f"certify takes a jtod.Design (see jtod.solve), not {type(design).__name__}"
        )
    settings = design.settings
    task = checked_task(
        design.scenario,
        constraints,
        penalty=design.penalty or settings.get("penalty"),
        objective=design.own_objective or settings.get("objective"),
    )
    solved_with = settings.get("changed_constraints", ())
    missing = ", ".join(repr(name) for name in solved_with if name not in (constraints or {}))
    if missing:
        raise InputError(
            f"the design was solved with the constraints {missing}, of which it"
            " keeps only the names; pass them again, as certify(design, constraints=...)"
        )
    return task


def checked_task(
    scenario: Scenario,
    constraints: Constraints | None = None,
    penalty: object = None,
    objective: object = None,
) -> Task:
    """The task, with the constraints that `solve` applies. It is an error if it is not covered."""
    check_covered(scenario)
    if penalty or objective:
        name = "penalty" if penalty else "objective"
        raise InputError(
            f"a design with your own {name} cannot be certified: only the built-in goals"
        )
    checks.named_functions(constraints)
    task = Task(scenario, constraints)
    if scenario.minimize == "dimming":
        task = with_power_ceiling(task)
    check_convex(task)
    if scenario.minimize == "dimming":
        _check_independent_of_dimming(task)
    return task


def dimmed(task: Task, level: float) -> Task:
    """The dimming task with its full power reduced to the fraction `level`.

    With a level near the optimum, the scaled offsets are of order one. The constraints still see
    the original scenario.
    """
    scenario = task.scenario
    constraints = {
        name: partial(_with_scenario, scenario, function)
        for name, function in in_force(task).items()
    }
    reduced = scenario.replace(total_power=level * lighting.full_power(scenario))
    return with_power_ceiling(Task(reduced, {**(task.constraints or {}), **constraints}))


def _check_independent_of_dimming(task: Task) -> None:
    """Refuse a constraint whose formula changes with the dimming level.

    The dimming search evaluates the constraints anew at each level. The relaxation has one convex
    set for all levels.
    """
    scenario = task.scenario
    at_half = scenario.replace(minimize="sum_mse", mse_target=None, dimming=0.5)
    for name, function in in_force(task).items():
        formula_at_half = _fingerprint(partial(_with_scenario, at_half, function), scenario)
        ceiling = _fingerprint(power_ceiling(), scenario)  # it follows the level by design
        formula = _fingerprint(function, scenario)
        if formula is None or formula not in (formula_at_half, ceiling):
            raise InputError(f"constraint {name!r} cannot be certified: it reads the dimming level")


def _fingerprint(function: Function, scenario: Scenario) -> str | None:
    """An exact hash of the constraint's formula."""
    try:
        return Fingerprinter()(listed(function(NamedVariables(scenario))))
    except Exception:  # it has no formula at this dimming level
        return None


def _with_scenario(scenario: Scenario, function: Function, x: Any) -> Any:
    """Call a constraint with `scenario` in the place of `x.scenario`."""
    return function(VariablesView(x, scenario=scenario))
