"""One row of a sweep's table: solve the point, and measure its design."""

import math
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from jtod.errors import DesignWarning, InputError, JtodError
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.optimize import solve
from jtod.studies.analytic import analytic_ser, has_analytic_ser
from jtod.studies.simulation import simulate
from jtod.studies.sweeps.bounds import BOUND_COLUMNS, bound_columns
from jtod.studies.sweeps.design_warnings import MESSAGES
from jtod.studies.sweeps.formulas import Fingerprints, Formulas
from jtod.studies.sweeps.fresh_columns import FRESH_COLUMNS, fresh_columns, outage, with_fresh
from jtod.studies.sweeps.grid import GridPoint
from jtod.studies.sweeps.own_designs import Checked, own_design
from jtod.studies.sweeps.schemes import Scheme

Metrics = Mapping[str, Callable[[Design], float]]
ColumnGroups = dict[tuple[str, ...], Callable[[Design], Sequence[Any]]]

_SIMULATED = ("simulated_ser", "simulated_ser_low", "simulated_ser_high", "simulated_ber")


@dataclass(frozen=True)
class ExtraColumns:
    """The optional results: error rates, the user's metrics, a certified bound and the outage."""

    ser: bool
    symbols: int | None
    metrics: Metrics
    certify: dict[str, Any] | None
    outage_rate: float | None


def result_columns(
    ser: bool, simulated: bool, certified: bool, fresh: bool, with_outage: bool
) -> list[str]:
    """The names of the table's numeric results, apart from the user's metrics."""
    groups = list(_column_groups(ser, simulated, 0))
    groups += [FRESH_COLUMNS if fresh else (), BOUND_COLUMNS if certified else ()]
    groups += [("outage", "outage_rate") if with_outage else ()]
    return [name for names in groups for name in names]


def compute_row(
    point: GridPoint,
    scheme: Scheme,
    formulas: Formulas,
    extras: ExtraColumns,
    code: Fingerprints | None,
) -> tuple[dict[str, Any], Fingerprints]:
    """A point's results, and the fingerprints of its formulas. A failure is a row too.

    `code` is for `Formulas.fingerprints`. If it is None, no fingerprints are taken.
    """
    fingerprints: Fingerprints = {}
    try:
        # One thread everywhere, so that rounding does not depend on the number of workers.
        one_thread = _thread_pools(len(sys.modules)).limit(limits=1)
        with one_thread:
            scenario = point.scenario()
            with formulas.at_start_values(designed := scheme.designed_for(scenario)):
                if code is not None:
                    fingerprints = formulas.fingerprints(designed, code)
                return _measure(_design(designed, scheme), scenario, scheme, extras), fingerprints
    except Exception as error:
        return {"status": "failed", "error": reason(error)}, fingerprints


def quiet_solve(scenario: Scenario, method: Any, **options: Any) -> Design:
    """`solve` without warnings, since a table reports them. Ctrl-C ends the whole table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        design = solve(scenario, method, **options)
    if design.status == "interrupted":
        raise KeyboardInterrupt
    return design


def reason(error: Exception) -> str:
    """Why a row failed."""
    return str(error) if isinstance(error, JtodError) else f"{type(error).__name__}: {error}"


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """The loaded libraries' thread pools. Finding them is slow, and only an import adds one."""
    return ThreadpoolController()


def _design(scenario: Scenario, scheme: Scheme) -> Checked:
    if scheme.function is not None:
        return own_design(scheme.function, scenario, scheme.options)
    design = quiet_solve(scenario, scheme.method, **scheme.options)
    return Checked(design, design.status, design.warnings)


def _measure(
    checked: Checked, scenario: Scenario, scheme: Scheme, extras: ExtraColumns
) -> dict[str, Any]:
    design = with_fresh(checked.design, scenario)
    row: dict[str, Any] = {"status": checked.status, MESSAGES: checked.warnings}
    if extras.outage_rate is not None:
        row["outage"] = outage(design, scenario, extras.outage_rate)
    groups = _column_groups(extras.ser, extras.symbols, scheme.options.get("seed", 0))
    for names, measure in groups.items():
        row |= zip(names, measure(design), strict=True)
    metrics = _metric_columns(design, extras.metrics)
    bounds = bound_columns(design, scheme.options, extras.certify) if extras.certify else {}
    if bounds and checked.status == "infeasible":  # the bound holds only for feasible designs
        bounds["gap"] = math.nan
    errors = filter(None, (metrics["error"], bounds.get("error")))
    return row | metrics | bounds | fresh_columns(design) | {"error": "; ".join(errors)}


def _column_groups(ser: bool, symbols: int | None, seed: int) -> ColumnGroups:
    """The standard columns, in groups, each with the function that gives its values."""

    def simulated(design: Design) -> list[Any]:
        rates = simulate(design, symbols or 0, seed=seed)
        return [rates.ser, *rates.ser_interval, rates.ber]

    return {
        ("objective", "mse", "worst_case_mse"): attrgetter("objective", "mse", "worst_case_mse"),
        ("dimming_level",): lambda d: [d.dimming],
        **({("ser",): lambda d: [_analytic_ser(d, seed)]} if ser else {}),
        **({_SIMULATED: simulated} if symbols else {}),
        ("rate", "min_rate"): lambda d: [d.rate, float(d.user_rate.min())],
        ("dead_streams", "convex_solves"): lambda d: [len(d.dead_streams), d.convex_solves],
    }


def _analytic_ser(design: Design, seed: int) -> float:
    """The semi-analytic error rate, or NaN for a kind of link that has none."""
    return analytic_ser(design, seed=seed).ser if has_analytic_ser(design.scenario) else math.nan


def _metric_columns(design: Design, metrics: Metrics) -> dict[str, Any]:
    """The metrics and the `error`. A metric that fails is blank, and the others are kept."""
    row, errors = dict.fromkeys(metrics, math.nan), []
    for name, metric in metrics.items():
        try:
            value = np.asarray(metric(design))
            if value.size != 1 or not isinstance(value.item(), Real):
                raise InputError(f"it must give one real number, not {value.tolist()!r:.60}")
            row[name] = float(value.item())
        except Exception as error:
            errors.append(f"metric {name!r}: {reason(error)}")
    return {**row, "error": "; ".join(errors)}
