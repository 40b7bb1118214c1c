"""Which problem a certificate is about, or why there can be none."""

from functools import partial
from typing import Any

from jtod.constraints import power_ceiling
from jtod.convex.constraints_in_force import in_force, with_power_ceiling
from jtod.convex.expressions import listed
from jtod.convex.fingerprint import NamedVariables
from jtod.errors import InputError
from jtod.fingerprints.hashing import Fingerprinter
from jtod.formulations.relaxation.coverage import check_convex, check_covered
from jtod.formulations.relaxation.lifted import View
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
    own = {
        "penalty": design.penalty or settings.get("penalty"),
        "objective": design.own_objective or settings.get("objective"),
    }
    task = covered(design.scenario, constraints, **own)
    if lost := [n for n in settings.get("changed_constraints", ()) if n not in (constraints or {})]:
        raise InputError(
            f"the design was solved with the constraints {', '.join(map(repr, lost))}, of which it"
            " keeps only the names; pass them again, as certify(design, constraints=...)"
        )
    return task


def covered(scenario: Scenario, constraints: Constraints | None = None, **costs: Any) -> Task:
    """The task, with the constraints that `solve` holds it to. `costs` are refused by name."""
    check_covered(scenario)
    for name in (name for name, given in costs.items() if given):
        raise InputError(
            f"a design with your own {name} cannot be certified: only the shipped goals"
        )
    checks.named_functions(constraints)
    task = Task(scenario, constraints)
    if scenario.minimize == "dimming":
        task = with_power_ceiling(task)
    check_convex(task)
    if scenario.minimize == "dimming":
        _check_steady(task)
    return task


def dimmed(task: Task, level: float) -> Task:
    """The dimming task with `level` of the full power, so that its light is of order one."""
    s = task.scenario
    same = {name: partial(_seeing, s, function) for name, function in in_force(task).items()}
    dimmer = s.replace(total_power=level * lighting.full_power(s))
    return with_power_ceiling(Task(dimmer, {**(task.constraints or {}), **same}))


def _check_steady(task: Task) -> None:
    """The dimming search shows a constraint each level in turn, which no one convex set can do."""
    s = task.scenario
    half = s.replace(minimize="sum_mse", mse_target=None, dimming=0.5)
    for name, function in in_force(task).items():
        steady = [_fingerprint(f, s) for f in (partial(_seeing, half, function), power_ceiling())]
        if (own := _fingerprint(function, s)) is None or own not in steady:
            raise InputError(f"constraint {name!r} cannot be certified: it reads the dimming level")


def _fingerprint(function: Function, scenario: Scenario) -> str | None:
    try:
        return Fingerprinter()(listed(function(NamedVariables(scenario))))
    except Exception:  # it has no formula at this dimming level
        return None


def _seeing(scenario: Scenario, function: Function, x: Any) -> Any:
    return function(View(x, scenario=scenario))
