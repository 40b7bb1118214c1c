"""Minimal dimming under added constraints, as one problem for the fast path.

The problem is::

    minimise  Σ b   subject to   Σ_k MSE_k ≤ target,   Σ b ≤ P_T,   and the other constraints

A root search over the level would meet levels at which, say, a floor on the rates cannot be met.
Such a level gives no value to interpolate, and it is slow to show that it has no design.
"""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress

import cvxpy as cp
import numpy as np

from jtod import constraints as shipped
from jtod.errors import InfeasibleError, SolverError
from jtod.fast.exceptions import FastPathUnsuitable
from jtod.formulas.constraints_in_force import in_force
from jtod.formulas.fingerprint import NamedVariables
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.task import Function, Point, Task, unused_name
from jtod.run import Run
from jtod.search import fixed_dimming, routes

# The fast path's tolerances suit offsets near the ceiling. So a level far below it is found again,
# under a ceiling that is this factor above that level.
_LEAST_LEVEL, _HEADROOM = 1e-3, 10
_PRICED_LEVEL = 1 + 1e-3  # times the least level


def least_light(task: Task, target: float, run: Run, given: list[Point]) -> Design:
    """The design with the least light, for a `task` at full power under a ceiling on Σ b.

    Raises:
        FastPathUnsuitable: If the task is one for the root search, or no design was found.
    """
    names = in_force(task)
    own = {name: function for name, function in (task.constraints or {}).items() if function}
    *others, ceiling_name = (name for name in own if _may_follow_level(own[name], task))
    if others:
        raise FastPathUnsuitable
    target_name = unused_name("mse_target", names)
    full_power = lighting.full_power(task.scenario)
    joint = dataclasses.replace(
        task,
        objective=lambda x: cp.Minimize(cp.sum(x.offset) / full_power),
        constraints={
            **(task.constraints or {}),
            target_name: lambda x: cp.sum(x.stream_mse) <= target,
        },
    )
    best = fixed_dimming.search(joint, routes.NUMPY_ONLY, run, given, run.starts)
    while best.dimming < _LEAST_LEVEL * joint.scenario.dimming and not run.stopped:
        joint = joint.at(dimming=_HEADROOM * best.dimming)
        best = fixed_dimming.search(joint, routes.NUMPY_ONLY, run, [Point.of(best)], run.starts)

    # As after a root search, the ceiling is at the final level.
    return dataclasses.replace(
        best,
        own_objective={},
        slacks={**best.slacks, ceiling_name: np.asarray(0.0)},
        prices=best.prices and _mse_prices(task, best, ceiling_name, target_name, run),
    )


def _mse_prices(
    task: Task, best: Design, ceiling_name: str, target_name: str, run: Run
) -> Mapping[str, Array]:
    """The prices in units of the MSE at the final level, from those in units of the level."""
    prices = {**best.prices, ceiling_name: np.asarray(1 / lighting.full_power(task.scenario))}
    if mse_price := float(prices.pop(target_name)):
        return {name: price / mse_price for name, price in prices.items()}
    # The target does not bind, so they need a solve of their own. At the least level only one
    # design is feasible, and its multipliers are not unique.
    with suppress(InfeasibleError, SolverError):
        at_level = task.at(dimming=min(_PRICED_LEVEL * best.dimming, 1))
        return fixed_dimming.design(at_level, "auto", run, [Point.of(best)], 1).prices
    return {}


def _may_follow_level(function: Function, task: Task) -> bool:
    """Whether a constraint may depend on the scenario's dimming level, as the ceiling does."""
    if name := shipped.name_of(function):
        return name in ("power", "power_ceiling")
    x = NamedVariables(task.scenario)
    try:
        function(x)
    except Exception:  # the root search names the fault
        return True
    return "scenario" in x.attributes_read
