"""The certified `bound` and `gap` columns. The functions import CVXPY late, since it is slow."""

import math
import warnings
from collections.abc import Mapping
from itertools import islice
from typing import Any

from jtod.errors import DesignWarning, InputError, JtodError
from jtod.inputs import checks
from jtod.model.design import Design
from jtod.studies.sweeps.grid import Grid

BOUND_COLUMNS = ("bound", "gap")
_POINTS_TRIED = 20  # of each scheme; checking all would delay the start of a large sweep


def bound_settings(certify: Any, grid: Grid) -> dict[str, Any] | None:
    """The arguments of `jtod.certify`. It is an error if no point tried can be certified."""
    if certify is False or certify is None:
        return None
    if not isinstance(certify, bool | Mapping):
        raise InputError(f"certify must be True, or a dict of gap and time_limit, not {certify!r}")
    from jtod.certificates import proof, scope

    given = dict(certify) if isinstance(certify, Mapping) else {}
    for key in given:
        checks.choice("key of certify", key, ("gap", "time_limit"))
    settings = {"gap": 1e-3} | given
    proof.checked_options(settings["gap"], settings.get("time_limit"))
    refusals = []
    for i, scheme in enumerate(grid.schemes):
        formulas = {key: scheme.options.get(key) for key in ("constraints", "penalty", "objective")}
        for scenario in islice(grid.scenarios(i), _POINTS_TRIED):
            try:
                scope.checked_task(scheme.designed_for(scenario), **formulas)
                return settings
            except InputError as error:
                refusals.append(error)
    if refusals:
        raise refusals[0]
    return settings


def bound_columns(design: Design, options: Mapping[str, Any], settings: dict) -> dict[str, Any]:
    """The bound on the row's problem, the gap of the row's design, and any `error`."""
    from jtod.certificates.proof import certify, gap_of

    limit = {"time_limit": options["time_limit"]} if options.get("time_limit") else {}
    given: dict[str, Any] = {"constraints": options.get("constraints"), "progress": False}
    try:
        with warnings.catch_warnings(action="ignore", category=DesignWarning):
            proof = certify(design, **limit | settings | given)
    except JtodError as error:
        return dict.fromkeys(BOUND_COLUMNS, math.nan) | {"error": f"bound: {error}"}
    if proof.status == "interrupted":
        raise KeyboardInterrupt
    known = math.isfinite(proof.bound)
    values = (proof.bound, gap_of(design, proof.bound)) if known else (math.nan, math.nan)
    why = "" if known else "bound: the time limit passed before there was one"
    return dict(zip(BOUND_COLUMNS, values, strict=True), error=why)
