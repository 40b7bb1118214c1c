"""Design a grid of scenarios with several methods, in parallel, and resumably."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from numbers import Real
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jtod import limits
from jtod.errors import DesignWarning, InputError, JtodError
from jtod.files import disk
from jtod.files.journal import Journal
from jtod.files.tables import write_csv
from jtod.inputs import checks
from jtod.inputs.values import plain
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.optimize import request, solve, versions
from jtod.studies import fingerprint
from jtod.studies.analytic import analytic_ser
from jtod.studies.simulation import simulate
from jtod.studies.workers import as_finished

_FIGURES = ["objective", "mse", "worst_case_mse", "dimming_level", "ser"]
_SIMULATED = ["simulated_ser", "simulated_ser_low", "simulated_ser_high", "simulated_ber"]
_COUNTS = ["dead_streams", "convex_solves"]


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Any],
    methods: Any = "auto",
    *,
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
        vary: For any scenario keys, `gains` and `room` included, a list of values, or a dict of
            them by label. In the table, a value that is no single number or word is its index.
        methods: One method or a list, as for `solve`.
        out: A CSV file for the table. Finished points go to a journal beside it, and the same
            call resumes from there.
        symbols: Also simulate this many symbol vectors at each point.
        workers: How many processes to use; by default one per core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        progress: Show a bar on standard error during a long run.
        **options: Passed to `solve`.
    """
    methods = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not methods:
        raise InputError("methods is empty")
    for method in methods:
        request(scenario, method, **options)  # refuse now what would fail at every point
    symbols = None if symbols is None else checks.integer("symbols", symbols, 1)
    workers = None if workers is None else checks.integer("workers", workers, 1)
    if workers and scheduler:
        raise InputError("give workers or a scheduler, not both")
    axes = _axes(vary)
    count = len(methods) * math.prod(map(len, axes.values()))
    checks.integer("the number of points", count, 1, limits.SWEEP_POINTS)
    grid = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    changes = [{key: value for key, (_, value) in point.items()} for point in grid]
    labels = [
        {**{key: label for key, (label, _) in point.items()}, "method": method_name(method)}
        for point, method in itertools.product(grid, methods)
    ]
    path = None if out is None else disk.check_writable(out, [".csv"])
    journal = None
    if path is not None:
        settings = {"scenario": scenario, "vary": list(axes.items()), "methods": methods}
        settings |= {"symbols": symbols, **_comparable(options, scenario, changes)}
        digests = {key: fingerprint.digest(v) for key, v in settings.items() if v is not None}
        journal = Journal(path, digests, versions())
    rows = dict(journal.rows) if journal else {}
    jobs = [
        partial(_point, index, scenario, change, method, symbols, options)
        for index, (change, method) in enumerate(itertools.product(changes, methods))
        if index not in rows
    ]
    bar = tqdm(total=len(labels), initial=len(rows), unit="point", delay=1, disable=not progress)
    try:
        with bar, closing(as_finished(jobs, workers, scheduler)) as results:
            for index, row in results:
                if journal:
                    journal.add(index, row)
                rows[index] = row
                bar.update()
    finally:
        columns = ["status", *figures(bool(symbols)), "error"]
        records = [labels[index] | rows[index] for index in sorted(rows)]
        table = pd.DataFrame(records, columns=[*labels[0], *columns])
        if path is not None:
            write_csv(table, path)
    return table


def figures(simulated: bool) -> list[str]:
    """The names of the table's numeric results."""
    return [*_FIGURES, *(_SIMULATED if simulated else []), *_COUNTS]


def method_name(method: Any) -> str:
    """A method's name, or its factories'."""
    if isinstance(method, list | tuple):
        return "+".join(map(method_name, method))
    return method if isinstance(method, str) else getattr(method, "__name__", "custom")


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


def _point(
    index: int,
    scenario: Scenario,
    changes: dict[str, Any],
    method: Any,
    symbols: int | None,
    options: dict[str, Any],
) -> tuple[int, dict[str, Any]]:
    seed = options.get("seed", 0)
    try:
        # One thread everywhere, so that rounding does not depend on the number of workers.
        with threadpool_limits(1):
            d = quiet_solve(scenario.replace(**changes), method, **options)
            row: dict[str, Any] = {
                "objective": d.objective,
                "mse": d.mse,
                "worst_case_mse": d.worst_case_mse,
                "dimming_level": d.dimming,
                "ser": analytic_ser(d, seed=seed).ser,
                "dead_streams": len(d.dead_streams),
                "convex_solves": d.convex_solves,
            }
            if symbols:
                rates = simulate(d, symbols, seed=seed)
                row |= zip(_SIMULATED, [rates.ser, *rates.ser_interval, rates.ber], strict=True)
    except Exception as error:
        return index, {"status": "failed", "error": reason(error)}
    return index, {"status": d.status, **row, "error": ""}


def _axes(vary: Mapping[str, Any]) -> dict[str, list[tuple[Any, Any]]]:
    """For each key, its (label, value) pairs."""
    if not isinstance(vary, Mapping):
        raise InputError("vary must be a dict of scenario keys and lists of values")
    axes = {}
    for key, values in vary.items():
        checks.choice("scenario key", key, Scenario.__dataclass_fields__)
        if isinstance(values, Mapping):
            axes[key] = [(plain(label), value) for label, value in values.items()]
        elif isinstance(values, Sequence | Iterator) or getattr(values, "shape", None):
            items = [] if isinstance(values, str) else list(values)
            simple = all(isinstance(value, Real | str | None) for value in items)
            axes[key] = [(plain(v) if simple else i, v) for i, v in enumerate(items)]
        if not axes.get(key):
            raise InputError(f"vary[{key!r}] must be a list of values, with at least one")
    return axes


def _comparable(
    options: dict[str, Any], scenario: Scenario, changes: list[dict[str, Any]]
) -> dict[str, Any]:
    """The options that differ from the defaults, with functions replaced by what they say."""

    def scenarios() -> Iterator[Scenario]:
        for change in changes:
            with suppress(InputError):
                yield scenario.replace(**change)

    def said(function: Any) -> Any:
        if function is None:
            return None
        from jtod.convex.behaviour import behaviour  # CVXPY is slow to import

        return behaviour(function, scenarios())

    defaults = solve.__kwdefaults__ or {}
    result = {key: value for key, value in options.items() if value != defaults[key]}
    if "constraints" in result:
        result["constraints"] = {name: said(f) for name, f in result["constraints"].items()}
    return result | {"penalty": said(result.get("penalty"))}
