"""Design a grid of scenarios with several methods, in parallel, and resumably."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from jtod.errors import DesignWarning, InputError, JtodError
from jtod.files import disk
from jtod.files.tables import write_csv
from jtod.inputs import checks
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.optimize import solve
from jtod.progress import progress_bar
from jtod.studies.analytic import analytic_ser
from jtod.studies.bounds import COLUMNS, bound_columns, bound_settings
from jtod.studies.grid import Grid, Point
from jtod.studies.leaves import Leaves
from jtod.studies.resuming import open_journal
from jtod.studies.schemes import Scheme, method_name, schemes_of
from jtod.studies.simulation import simulate
from jtod.studies.workers import as_finished, exiting_on_sigterm

__all__ = ["figures", "method_name", "quiet_solve", "reason", "sweep"]

Metrics = Mapping[str, Callable[[Design], float]]
Measures = dict[tuple[str, ...], Callable[[Design], Sequence[Any]]]

_SIMULATED = ("simulated_ser", "simulated_ser_low", "simulated_ser_high", "simulated_ber")
_DIED = {"status": "failed", "error": "the worker died, perhaps for lack of memory"}


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Any] | None = None,
    methods: Any = "auto",
    *,
    placements: int | None = None,
    users: int | None = None,
    metrics: Metrics | None = None,
    certify: bool | Mapping[str, Any] = False,
    out: disk.PathLike | None = None,
    symbols: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """A row for every combination of the values in `vary` with every method.

    A point that fails is a row with status "failed" and its `error`.

    Args:
        scenario: The values that do not vary.
        vary: For any scenario keys, nested ones such as "room.leds.semi_angle" included, a list of
            values, or a dict of them by label. In the table, a value that is no single number or
            word is its index.
        methods: One method or a list, as for `solve`; or schemes by name. A scheme is a method, or
            a dict of "method", scenario keys and options of `solve`.
        placements: Repeat everything for this many random placements of the room's users, which
            `seed` fixes. They are its detectors, or on an uplink its LEDs.
        users: How many users to place; by default as many as the room has. It can be varied.
        metrics: Further columns by name, each a function from a `Design` to a number.
        certify: Add the `bound` that `jtod.certify` proves at each point, and the `gap` of the
            row's design. It may be a dict of that function's `gap` and `time_limit`.
        out: A CSV file for the table. Finished points go to a journal beside it, and the same
            call resumes from there.
        symbols: Also simulate this many symbol vectors at each point.
        workers: How many processes to use; by default one per core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        progress: Show a bar during a long run, if standard error is a terminal.
        **options: Passed to `solve`.
    """
    schemes = schemes_of(scenario, methods, options)
    symbols = None if symbols is None else checks.integer("symbols", symbols, 1)
    workers = None if workers is None else checks.integer("workers", workers, 1)
    if workers and scheduler:
        raise InputError("give workers or a scheduler, not both")
    grid = Grid(scenario, vary, schemes, placements, users, int(options.get("seed", 0)))
    proving = bound_settings(certify, grid)
    columns = [*grid.columns, "status", *figures(bool(symbols), bool(proving))]
    metrics = _checked_metrics(metrics, [*columns, "placement", "error"])
    path = None if out is None else disk.check_writable(out, [".csv"])
    leaves = [Leaves(scheme.options, grid.scenarios(i)) for i, scheme in enumerate(schemes)]
    named, extras = isinstance(methods, Mapping), {"symbols": symbols, "certify": proving}
    journal = path and open_journal(path, grid, named, metrics, extras)
    rows = {n: row for n, row in journal.rows.items() if n < len(grid)} if journal else {}

    def job(number: int) -> Callable[[], dict[str, Any]]:
        which = number % len(schemes)
        wanted = symbols, metrics, proving
        return partial(_row, grid.point(number), schemes[which], leaves[which], *wanted)

    jobs = ((number, job(number)) for number in range(len(grid)) if number not in rows)
    bar = progress_bar(progress, total=len(grid), initial=len(rows), unit="point", leave=True)
    with exiting_on_sigterm():
        try:
            with bar, closing(as_finished(jobs, workers, scheduler)) as results:
                for number, row in results:
                    rows[number] = row or _DIED
                    if journal and row:  # a death may be the machine's fault, so it is tried again
                        journal.add(number, row)
                    bar.update()
        finally:
            records = [grid.labels(number) | rows[number] for number in sorted(rows)]
            table = pd.DataFrame(records, columns=[*columns, *metrics, "error"])
            if path is not None:
                write_csv(table, path)
    return table


def figures(simulated: bool, certified: bool = False) -> list[str]:
    """The names of the table's numeric results."""
    return [name for names in (*_measures(simulated, 0), COLUMNS * certified) for name in names]


def quiet_solve(scenario: Scenario, method: Any, **options: Any) -> Design:
    """`solve` for one row of a table, which holds its warnings. Ctrl-C ends the whole table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        design = solve(scenario, method, **options)
    if design.status == "interrupted":
        raise KeyboardInterrupt
    return design


def reason(error: Exception) -> str:
    """Why a row failed."""
    return str(error) if isinstance(error, JtodError) else f"{type(error).__name__}: {error}"


def _measures(symbols: int | None, seed: int) -> Measures:
    """The table's columns, in groups, each with the function that gives its values."""

    def simulated(design: Design) -> list[Any]:
        rates = simulate(design, symbols or 0, seed=seed)
        return [rates.ser, *rates.ser_interval, rates.ber]

    return {
        ("objective", "mse", "worst_case_mse"): attrgetter("objective", "mse", "worst_case_mse"),
        ("dimming_level", "ser"): lambda d: [d.dimming, analytic_ser(d, seed=seed).ser],
        **({_SIMULATED: simulated} if symbols else {}),
        ("rate", "min_rate"): lambda d: [d.rate, float(d.stream_rate.min())],
        ("dead_streams", "convex_solves"): lambda d: [len(d.dead_streams), d.convex_solves],
    }


def _row(
    point: Point,
    scheme: Scheme,
    leaves: Leaves,
    symbols: int | None,
    metrics: Metrics,
    proving: dict[str, Any] | None,
) -> dict[str, Any]:
    try:
        # One thread everywhere, so that rounding does not depend on the number of workers.
        with threadpool_limits(1), leaves.reset(scenario := point.scenario()):
            design = quiet_solve(scenario, scheme.method, **scheme.options)
            row = {"status": design.status}
            for names, measure in _measures(symbols, scheme.options.get("seed", 0)).items():
                row |= zip(names, measure(design), strict=True)
            own = _own_columns(design, metrics)
            bounds = bound_columns(design, scheme.options, proving) if proving else {"error": ""}
            errors = "; ".join(filter(None, (own["error"], bounds["error"])))
            return row | own | bounds | {"error": errors}
    except Exception as error:
        return {"status": "failed", "error": reason(error)}


def _own_columns(design: Design, metrics: Metrics) -> dict[str, Any]:
    """The metrics and the `error`. One that fails is blank, and costs the row nothing else."""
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


def _checked_metrics(metrics: Any, taken: list[str]) -> Metrics:
    if not isinstance(metrics, Mapping | None):
        raise InputError("metrics must be a dict of names and functions: {name: lambda d: ...}")
    for name, metric in (metrics or {}).items():
        if not isinstance(name, str) or not callable(metric):
            raise InputError(f"metric {name!r} must have a text name and be a function of a design")
        if name in taken:
            raise InputError(f"the table has a column {name!r} already; rename the metric")
    return dict(metrics or {})
