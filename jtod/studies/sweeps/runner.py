"""`sweep`: check the request, run the points that are not finished, and build the table."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jtod.errors import DesignWarning, InputError
from jtod.files import disk
from jtod.files.tables import write_csv
from jtod.inputs import checks
from jtod.model.scenario import Scenario
from jtod.progress import progress_bar
from jtod.studies.sweeps import design_warnings
from jtod.studies.sweeps.bounds import bound_settings
from jtod.studies.sweeps.formulas import Formulas
from jtod.studies.sweeps.fresh_columns import draws_samples
from jtod.studies.sweeps.grid import Grid
from jtod.studies.sweeps.resuming import Checkpoint
from jtod.studies.sweeps.rows import ExtraColumns, Metrics, compute_row, result_columns
from jtod.studies.sweeps.schemes import schemes_of
from jtod.studies.sweeps.settings import settings_of
from jtod.studies.sweeps.workers import as_finished, can_use_workers, exiting_on_sigterm

_WORKER_DIED = {"status": "failed", "error": "the worker died, perhaps for lack of memory"}


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Any] | None = None,
    methods: str | Callable[..., Any] | Sequence[Any] | Mapping[str, Any] = "auto",
    *,
    placements: int | None = None,
    users: int | None = None,
    orientations: Mapping[str, Any] | None = None,
    metrics: Metrics | None = None,
    outage_rate: float | None = None,
    certify: bool | Mapping[str, Any] = False,
    out: disk.PathLike | None = None,
    ser: bool = True,
    symbols: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Design every combination of the values in `vary` with every method, and tabulate them.

    Args:
        scenario: The values that do not vary.
        vary: For any scenario keys, nested ones such as "room.leds.semi_angle" included, a list of
            values in the key's own units, or a dict of them by label. In the table, a list of
            arrays or tables appears by index; beside a number, a word or None, they appear as text.
            In a room, "separation" moves the users towards their centre or away from it, until the
            closest two are that many metres apart.
        methods: One method or a list, as for `solve`; or schemes by name. A scheme is a method, or
            a dict of "method", scenario keys and options of `solve`. One that sets `samples` to
            None is designed for the nominal gains, or for its `uncertainty`, and its `Design.fresh`
            is on the point's fresh samples, with the point's `tail`. In place of "method", "design"
            gives a function of your own from a scenario to a `Design`.
        placements: Repeat everything for this many random placements of the room's users, which
            `seed` fixes. They are its detectors, or on an uplink its LEDs. The faces of a receiver,
            and the `detectors_per_user` of a user, move as one.
        users: How many users to place; by default as many as the room has. It can be varied.
        orientations: Give the placed users random orientations too. It is a dict with any of the
            keys `tilt`, `tilt_spread`, `tilt_distribution` and `azimuth_spread` of `jtod.Sampling`.
            Here the azimuth is uniform by default.
        metrics: Further columns by name, each a function from a `Design` to a number.
        outage_rate: A rate in bits per symbol. It adds the column `outage`, the share of pairs of a
            user and a sample whose rate is below it, and itself as the column `outage_rate`.
        certify: Add the `bound` that `jtod.certify` proves at each point, and the `gap` of the
            row's design. It may be a dict of that function's `gap` and `time_limit` (seconds).
        out: A CSV file for the table. Finished points go to a journal beside it, and the same
            call resumes from there.
        ser: False leaves out the column `ser`, and saves the time of `jtod.analytic_ser`.
        symbols: Also simulate this many symbol vectors at each point.
        workers: How many processes to use; by default one per core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        progress: Show a bar during a long run. A bar needs a terminal on standard error.
        **options: Further arguments of `solve`: `solver`, `starts`, `seed`, `start`, `constraints`,
            `penalty`, `objective`, `convexify`, `max_iterations` and `time_limit`.

    Returns:
        A row for each point and method. Its columns are the varied keys, `placement` if there are
        any, `method`, `status`, `objective`, `mse`, `worst_case_mse`, `dimming_level`, `ser`,
        `rate` and `min_rate` (bits per symbol), `dead_streams`, `convex_solves`, those that
        `symbols`, `certify`, `outage_rate` and `metrics` add, `error` and `warnings`. A point that
        cannot be designed has the status "failed", and the reason in `error`. `warnings` joins the
        design's warnings with " | "; if a metric has that name, it is called `design_warnings`.
        `min_rate` is that of the worst user.
        `ser` is blank where `jtod.analytic_ser` does not apply; `symbols` gives a simulated one.
        If jtod draws samples of the channel, `fresh_objective`, `fresh_mse`, `fresh_rate` and
        `fresh_min_rate` give the metrics on fresh ones, like `Design.fresh`.

    Raises:
        InputError: For a bad argument, a scheduler that does not answer, or an `out` that holds
            another file or a sweep with other settings.

    Warns:
        DesignWarning: Once at the end, with counts by scheme and kind, if designs have warnings.
            Also if stored rows cannot be compared exactly with the request. They are then
            computed again, or kept if an earlier release wrote them. Also if your functions cannot
            be copied exactly to a worker, and so all points run in this process.

    Notes:
        **Placements.** Placement `i` is `rooms.random_users(size, users, seed=seed * 2**32 + i)`,
        at the users' own height. A user who lands inside a person or a piece of furniture is drawn
        again. A user with several detectors is drawn over the places where all of it is in the
        room. `users` can differ from the room's own number only if they are all alike. "separation"
        is for a room without placements. It scales the users' distances from their centre in the
        floor plan by one factor, and a point fails if a user would leave the room.

        **Samples.** Samples that jtod draws are drawn anew for each placement, about its positions
        and orientations. An array of samples belongs to one channel, so it is refused with
        placements, and with a varied "gains", "room" or "separation". "fresh_objective" is blank
        with your own objective or penalty.

        **Schemes and columns.** A scheme's method is by default its name if that is a method, and
        otherwise "auto". A key that a scheme sets cannot be varied as well. Its options override
        the sweep's, except that a dict of `constraints` is merged into the sweep's by name, and
        None removes them. If a metric raises an exception or a bound is not available, the cell is
        blank and `error` says why. `symbols` adds the columns `simulated_ser`, `simulated_ser_low`,
        `simulated_ser_high` and `simulated_ber`.

        **Design functions.** The function gets the point's scenario, with the scheme's keys. Its
        design chooses the matrices, `access`, `decoding_order`, `time_shares` and the numbers of
        streams. Every figure is computed again with the point's other keys. If it was made for
        other gains or noise, the row has a warning and uses the Wiener filter. A design that
        violates a constraint in force by over 1e-6 of its size keeps its figures, but has the
        status "infeasible", and the plots treat it like a failed point. `constraints`, `penalty`
        and `objective` score the design. The options that steer a search, such as `starts`, are
        refused in such a scheme, and the sweep's own apply only to the other schemes.

        **Outage.** It is counted on the point's fresh samples if jtod draws them, or else on the
        given samples, also for a scheme that sets `samples` to None. Without samples it is the
        share of users whose `user_rate` is too low, which under `uncertainty` is the worst case.

        **Workers.** Every point starts from the values that your CVXPY variables had at the call. A
        worker gets your functions, classes and modules as they are at the call, with assignments
        such as `study.LIMIT = 2`. Installed packages are imported afresh, without your assignments.

        **Resuming.** On resuming, data are compared by every number, and keys and options at their
        defaults do not count. A constraint, a penalty or an objective is compared by its CVXPY
        expression tree on the row's scenario, with the parameters' values and your variables'
        attributes and start values. Under minimal dimming its code counts too, if it reads
        `x.scenario`. A built-in constraint is compared by its name and arguments. A metric, a
        factory or a design function is compared by its code, and the closures, globals, functions,
        classes and objects that it uses. A change that the sweep itself makes to them, such as
        filling a cache, does not count.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(gains=[[1]], thermal_variance=1, total_power=3)
        >>> table = jtod.sweep(scenario, {"thermal_variance": [1, 5]}, workers=1)
        >>> table[["thermal_variance", "method", "mse"]].round(3)  # P = 1, so 5 σ² / (5 + σ²)
           thermal_variance method    mse
        0                 1   auto  0.833
        1                 5   auto  2.500
    """
    schemes = schemes_of(scenario, methods, options)
    if not isinstance(ser, bool | np.bool_):
        raise InputError(f"ser must be True or False, not {ser!r:.60}")
    symbols = None if symbols is None else checks.integer("symbols", symbols, 1)
    workers = None if workers is None else checks.integer("workers", workers, 1)
    outage_rate = None if outage_rate is None else checks.positive("outage_rate", outage_rate)
    if workers and scheduler:
        raise InputError("give workers or a scheduler, not both")
    grid = Grid(
        scenario, vary, schemes, placements, users, int(options.get("seed", 0)), orientations
    )
    for scheme in schemes:
        if "uncertainty" in grid.axes.keys() & scheme.design_changes.keys():
            raise InputError(f"uncertainty is varied, so scheme {scheme.name!r} cannot set it")
    certify_options = bound_settings(certify, grid)
    fresh = draws_samples(scenario, grid.changes())
    results = result_columns(ser, bool(symbols), bool(certify_options), fresh, bool(outage_rate))
    columns = [*grid.columns, "status", *results]
    metrics = _checked_metrics(metrics, [*columns, "placement", "error", design_warnings.MESSAGES])
    warnings_column = design_warnings.column_name(metrics)
    extras = ExtraColumns(ser, symbols, metrics, certify_options, outage_rate)
    path = None if out is None else disk.check_writable(out, [".csv"])
    formulas = [
        Formulas(scheme.options, grid.designed_scenarios(i), scheme.is_baseline)
        for i, scheme in enumerate(schemes)
    ]

    checkpoint = None
    rows = {}
    if path is not None:
        others: dict[str, Any] = {"symbols": symbols, "certify": certify_options}
        others |= {"metrics": metrics or None, "outage_rate": outage_rate}
        others["ser"] = None if ser else False  # a setting at its default is not stored
        settings = settings_of(grid, isinstance(methods, Mapping), others)
        checkpoint = Checkpoint(path, grid, formulas, settings)
        rows = checkpoint.finished_rows(progress)

    def job(number: int) -> Callable[[], Any]:
        i = grid.scheme_number(number)
        code = checkpoint.code(i) if checkpoint else None
        return partial(compute_row, grid.point(number), schemes[i], formulas[i], extras, code)

    if len(rows) == len(grid) or not can_use_workers((grid, formulas, extras), workers, scheduler):
        workers, scheduler = 1, None
    jobs = ((number, job(number)) for number in range(len(grid)) if number not in rows)
    bar = progress_bar(progress, total=len(grid), initial=len(rows), unit="point", leave=True)
    with exiting_on_sigterm():
        try:
            with bar, closing(as_finished(jobs, workers, scheduler)) as finished:
                for number, result in finished:
                    rows[number] = result[0] if result else _WORKER_DIED
                    # A death may be the machine's fault, so resuming tries that point again.
                    if checkpoint and result:
                        checkpoint.add(number, *result)
                    bar.update()
        finally:
            records = [grid.labels(number) | rows[number] for number in sorted(rows)]
            table = pd.DataFrame(records, columns=[*columns, *metrics, "error"])
            table[warnings_column] = list(map(design_warnings.cell, records))
            if outage_rate:  # a column, so that a table read from its file can be labelled
                table["outage_rate"] = outage_rate
            table.attrs = grid.description()
            if path and checkpoint:
                write_csv(table, path)
                checkpoint.note_side_effects()
    if message := design_warnings.summary(records, warnings_column):
        warnings.warn(message, DesignWarning, stacklevel=2)
    return table


def _checked_metrics(metrics: Any, taken: list[str]) -> Metrics:
    if not isinstance(metrics, Mapping | None):
        raise InputError("metrics must be a dict of names and functions: {name: lambda d: ...}")
    for name, metric in (metrics or {}).items():
        if not isinstance(name, str) or not callable(metric):
            raise InputError(f"metric {name!r} must have a text name and be a function of a design")
        if name in taken:
            raise InputError(f"the table has a column {name!r} already; rename the metric")
    return dict(metrics or {})
