"""A sweep's `bound` and `gap` columns. CVXPY is slow to import, so only these functions load it."""

import math
import warnings
from collections.abc import Mapping
from itertools import islice
from typing import Any

from jtod.errors import DesignWarning, InputError, JtodError
from jtod.inputs import checks
from jtod.model.design import Design
from jtod.studies.grid import Grid

COLUMNS = ("bound", "gap")
_TRIED = 20  # points of each scheme, before a sweep is refused


def bound_settings(certify: Any, grid: Grid) -> dict[str, Any] | None:
    """The arguments of `jtod.certify`. A sweep that seems to have nothing to prove is refused."""
    if certify is False or certify is None:
        return None
    if not isinstance(certify, bool | Mapping):
        raise InputError(f"certify must be True, or a dict of gap and time_limit, not {certify!r}")
    from jtod.certificates import proof, scope

    given = dict(certify) if isinstance(certify, Mapping) else {}
    for key in given:
        checks.choice("key of certify", key, ("gap", "time_limit"))
    settings = {"gap": 1e-3} | given
    proof.checked(settings["gap"], settings.get("time_limit"))
    refusals = []
    for i, scheme in enumerate(grid.schemes):
        own = {key: scheme.options.get(key) for key in ("constraints", "penalty", "objective")}
        for scenario in islice(grid.scenarios(i), _TRIED):
            try:
                scope.covered(scenario, **own)
                return settings
            except InputError as error:
                refusals.append(error)
    if refusals:
        raise refusals[0]
    return settings


def bound_columns(design: Design, options: Mapping[str, Any], settings: dict) -> dict[str, Any]:
    """The bound on the row's problem, and the gap of the row's own design. Or else the `error`."""
    from jtod.certificates.proof import certify, gap_of

    limit = {"time_limit": options["time_limit"]} if options.get("time_limit") else {}
    given: dict[str, Any] = {"constraints": options.get("constraints"), "progress": False}
    try:
        with warnings.catch_warnings(action="ignore", category=DesignWarning):
            proof = certify(design, **limit | settings | given)
    except JtodError as error:
        return dict.fromkeys(COLUMNS, math.nan) | {"error": f"bound: {error}"}
    if proof.status == "interrupted":
        raise KeyboardInterrupt
    known = math.isfinite(proof.bound)
    values = (proof.bound, gap_of(design, proof.bound)) if known else (math.nan, math.nan)
    why = "" if known else "bound: the time limit passed before there was one"
    return dict(zip(COLUMNS, values, strict=True), error=why)
