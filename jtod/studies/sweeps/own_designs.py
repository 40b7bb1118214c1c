"""A design from the user's own function, scored and checked on the scenario of a sweep's point."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jtod.errors import DesignWarning, InputError
from jtod.inputs.values import fields, plain
from jtod.model.decoding import links
from jtod.model.design import Design
from jtod.model.report.summary import STOPPED_SHORT
from jtod.model.scenario import Scenario
from jtod.model.task import Task, unused_name

# The function chooses how to transmit. Every other key is taken from the point's scenario.
_CHOSEN_KEYS = ("access", "time_shares", "streams", "streams_per_user", "noise_streams")
_LINK_KEYS = (
    *("gains", "responsivity", "crosstalk", "color", "thermal_variance", "shot_factor"),
    *("link", "detectors_per_user", "pam_order"),
)
_RESIDUAL = "cancellation_residual"
_TOLERANCE = 1e-6  # of a constraint's size; it allows for a precoder in single precision


class Checked(NamedTuple):
    """A design, with the status and the warnings of its row."""

    design: Design
    status: str
    warnings: list[str]


def own_design(
    function: Callable[[Scenario], Design], scenario: Scenario, options: Mapping[str, Any]
) -> Checked:
    """Call `function`, and check its matrices against the formulas in `options` and `scenario`."""
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        given = function(scenario)
    if not isinstance(given, Design):
        kind = type(given).__name__
        raise InputError(f"the design function must return a jtod.Design, not {kind}")
    if given.status == "interrupted":
        raise KeyboardInterrupt
    ours, theirs = fields(scenario), fields(given.scenario)
    changed = [key for key in _LINK_KEYS if plain(ours[key]) != plain(theirs[key])]
    try:
        design = _moved(given, _with_choices(scenario, given.scenario), is_same_link=not changed)
    except InputError as error:
        raise InputError(f"the function's design does not fit the scenario: {error}") from error
    design = _with_formulas(design, options)

    messages = []
    if violations := _violations(design):
        messages.append(f"the design is infeasible: it violates {', '.join(violations)}")
    if changed:
        messages.append(
            f"the function designed for another link (it changed {', '.join(changed)}); the figures"
            " are for the point's own link, with the Wiener filter"
        )
    status = "infeasible" if violations else design.status
    return Checked(design, status, messages + design.warnings)


def _with_choices(scenario: Scenario, chosen: Scenario) -> Scenario:
    """`scenario` with the access, the decoding order and the streams of `chosen`."""
    keys = {key: getattr(chosen, key) for key in _CHOSEN_KEYS}
    keys["decoding_order"] = links.pinned_users(chosen).get("decoding_order")
    residual = chosen.cancellation_residual
    if chosen.access in links.ACCESS_OF_KEY[_RESIDUAL]:  # it cannot make receivers cancel better
        residual = max(residual, scenario.cancellation_residual)
    keys[_RESIDUAL] = residual
    return scenario.replace(**keys)


def _moved(given: Design, scenario: Scenario, is_same_link: bool) -> Design:
    """The matrices of `given` on `scenario`, without any figure that was stored with them."""
    keeps_equalizer = is_same_link and all(
        np.array_equal(getattr(scenario, key), getattr(given.scenario, key))
        for key in ("uncertainty", _RESIDUAL)
    )
    dropped = ["status", "penalty", "own_objective", "residuals", "slacks", "prices", "settings"]
    dropped += [] if keeps_equalizer else ["equalizer"]
    kept = {f.name: getattr(given, f.name) for f in dataclasses.fields(Design) if f.init}
    kept = {name: value for name, value in kept.items() if name not in dropped}
    kept["scenario"] = scenario
    # `on` records the users' shares, which would otherwise be chosen again for the point's goal.
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        kept["variables"] = given.on(given.scenario.sample_gains).variables
    design = Design(**kept)  # this computes the stock residuals
    _check_shares(design)
    is_from_solve = given.status in ("converged", "closed_form", *STOPPED_SHORT)
    return dataclasses.replace(design, status=given.status) if is_from_solve else design


def _check_shares(design: Design) -> None:
    """Refuse shares that would give the users more than the common rate, or than all the time."""
    common = design.scenario.layout.common
    if common is not None:
        shares, total = design.common_shares, design.stream_rate[common]
    elif design.scenario.access == "tdma":
        shares, total = design.time_shares, 1
    else:
        return
    if shares.min() < -_TOLERANCE * total or shares.sum() > (1 + _TOLERANCE) * total:
        raise InputError("the users' fractions must be 0 or more, and sum to 1 at most")


def _with_formulas(design: Design, options: Mapping[str, Any]) -> Design:
    """`design` with its objective, and the residuals of all the constraints in force."""
    s = design.scenario
    constraints, penalty, objective = map(options.get, ("constraints", "penalty", "objective"))
    task = Task(s, constraints, penalty, objective, convexify=True)  # nothing is solved
    if not (task.changes_constraints or penalty or objective or s.minimize == "dimming"):
        return design
    from jtod.formulas import scoring  # CVXPY is slow to import
    from jtod.formulas.terms import Terms

    terms = Terms(task)
    if missing := terms.missing(design.variables):
        names = [name for name, one in terms.own.items() if any(one is v for v in missing)]
        raise InputError(
            f"the formulas have variables of your own, so the design needs their values: give it"
            f" variables = {{name: value}} for {', '.join(map(repr, names))}"
        )
    design = scoring.described(terms, design)
    leaves, residuals = terms.leaves(design), dict(design.residuals)
    for name, edges in terms.domains.items():  # outside its domain, a formula's value is arbitrary
        values = [formula.value(leaves) for formula in terms.constraints.get(name, ())]
        if any(np.isnan(v).any() for v in values) or not all(e.is_met(leaves) for e in edges):
            residuals[name] = math.inf
    settings = {"changed_constraints": list(constraints or ()), "penalty": penalty is not None}
    return dataclasses.replace(design, residuals=residuals, settings=settings)


def _violations(design: Design) -> list[str]:
    """Each constraint that the design violates, with the size of the violation."""
    residuals = dict(design.residuals)
    if target := design.scenario.mse_target:
        residuals[unused_name("mse_target", residuals)] = design.worst_case_mse / target - 1
    return [
        f"{name!r} (relative residual {residual:.2g})"
        for name, residual in residuals.items()
        if not residual <= _TOLERANCE
    ]
