"""Which constraints a task has, by name."""

from dataclasses import replace

import numpy as np

from jtod import constraints as shipped
from jtod.inputs import checks
from jtod.model import lighting
from jtod.model.task import Function, Task, unused_name


def in_force(task: Task) -> dict[str, Function]:
    """The stock constraints, changed by name by the scenario's table and then by the user."""
    s = task.scenario
    merged = {"nonnegative": shipped.nonnegative()}
    if s.offset is not None:
        merged["offset"] = shipped.fixed_offset(s.offset)
    else:
        merged["power"] = shipped.power_ceiling() if s.minimize == "dimming" else shipped.power()
        if len(s.color_shares) > 1:
            merged["color"] = shipped.color()
    if np.any(s.led_floor):
        merged["floor"] = shipped.floor(s.led_floor)
    if s.led_peak is not None:
        merged["peak"] = shipped.peak(s.led_peak)
    table = merged | shipped.from_table(s.constraints or {})
    merged = {name: function for name, function in table.items() if function is not None}
    checks.named_functions(task.constraints)
    for name, function in (task.constraints or {}).items():
        if function is None:
            merged.pop(checks.choice("constraint to remove", name, table), None)
        else:
            merged[name] = function
    return merged


def with_power_ceiling(task: Task) -> Task:
    """The task with Σ b ≤ β P_T in place of the stock "power", for minimal dimming.

    Under other constraints more light can raise the MSE, but a higher ceiling never does.
    """
    constraints = {"power": None, **(task.constraints or {})}
    name = unused_name("dimming_level" if "dimming" in constraints else "dimming", constraints)
    return replace(task, constraints={**constraints, name: shipped.power_ceiling()})


def changed(task: Task) -> set[str]:
    """The names of the constraints that are added, replaced or removed, or have no stock rows."""
    s = task.scenario
    cone = ["color"] if lighting.has_color_cone(s) else []
    return {*cone, *shipped.from_table(s.constraints or {}), *(task.constraints or {})}


def may_be_unbounded(task: Task) -> bool:
    """Whether a stock constraint that limits the light was changed."""
    return bool(changed(task) & {"nonnegative", "power", "offset"})
