"""The `sweep` command."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jtod
from jtod.cli import certification, key_values, plotting
from jtod.cli.library_calls import printed_warnings, search_options, warn
from jtod.errors import InfeasibleError, InputError
from jtod.inputs import checks

_WIDTH_RANGE = (1, 50)  # inches; a number outside this is probably in another unit


def sweep(arguments: Namespace) -> None:
    """Run a sweep, print its table or its means over the placements, and plot it."""
    from jtod.plots.tables import default_column
    from jtod.studies.sweeps import design_warnings, result_columns
    from jtod.studies.sweeps.fresh_columns import draws_samples

    problem = arguments.problem
    plot_path = plotting.checked_path(arguments.plot)
    if not (arguments.vary or arguments.placements is not None or arguments.scheme):
        raise InputError("a sweep needs --vary, --placements or --scheme (see jtod sweep --help)")
    scenario = key_values.scenario(problem, arguments.set)
    vary = key_values.vary(arguments.vary, problem)
    methods = key_values.methods(arguments.methods, arguments.scheme, problem)
    _load_design_functions(methods)
    metrics = key_values.metrics(arguments.metric)
    fresh = draws_samples(scenario, _changes(vary, methods))
    y = arguments.y or default_column(scenario.maximize, arguments.certify, fresh)
    with_outage = arguments.outage_rate is not None
    if with_outage and not arguments.y and arguments.below is None and arguments.above is None:
        y = "outage"
    if y == "ser" and not arguments.ser and not arguments.y:
        y = "simulated_ser" if arguments.symbols else "rate"
    if y == "sum_rate" and y not in metrics:
        y = "rate"  # the table's name for it
    results = result_columns(
        arguments.ser, bool(arguments.symbols), arguments.certify, fresh, with_outage
    )
    checks.choice("column", y, [*results, *metrics])
    draw = _plot_function(arguments, list(vary), y)
    keys = ("solver", "placements", "users", "out", "ser", "symbols", "workers", "scheduler")
    options: dict[str, Any] = {
        "orientations": key_values.orientations(arguments.orientations, problem),
        "metrics": metrics,
        "outage_rate": arguments.outage_rate,
        "certify": certification.certify_options(arguments),
    }
    with printed_warnings():
        table = jtod.sweep(scenario, vary, methods, **options, **search_options(arguments, *keys))
    shown = table.drop(columns=design_warnings.column_name(metrics))  # they were summed up above
    if arguments.placements:
        print(f"Means over {arguments.placements} placements; blank where any has no value")
        shown = _means(shown, [*vary, "method"])
    elif not table.error.any():
        shown = shown.drop(columns="error")
    print(shown.to_string(index=False, float_format="{:.6g}".format, na_rep=""))
    _report_failures(table, arguments.certify)
    if plot_path:
        plotting.save(plot_path, [lambda ax: draw(table, ax)], arguments.width)


def _load_design_functions(methods: Any) -> None:
    """Replace each scheme's `design=FILE.py:FUNCTION` by that function."""
    for scheme in methods.values() if isinstance(methods, dict) else ():
        if isinstance(scheme, dict) and "design" in scheme:
            spec = str(scheme["design"])
            if not spec.rpartition(":")[0]:
                raise InputError(f"a scheme's design needs FILE.py:FUNCTION, not {spec!r}")
            (scheme["design"],) = key_values.metrics([spec]).values()


def _changes(vary: dict[str, Any], methods: Any) -> Iterator[tuple[str, Any]]:
    """Each key and value of `--vary` and `--scheme`."""
    for key, values in vary.items():
        for value in values.values() if isinstance(values, dict) else values:
            yield key, value
    for scheme in methods.values() if isinstance(methods, dict) else ():
        yield from scheme.items() if isinstance(scheme, dict) else ()


def _report_failures(table: Any, certified: bool) -> None:
    """Warn of points that failed or are incomplete. It is an error if none is feasible."""
    failed = table.status == "failed"
    if failed.all():
        raise InfeasibleError(f"every point failed; the first with: {table.error[0]}")
    if (failed | (table.status == "infeasible")).all():
        raise InfeasibleError("no point has a feasible design")
    incomplete = ~failed & (table.error != "")
    lacking = "lack a metric or a bound" if certified else "lack a metric"
    for rows, what in ((failed, "failed"), (incomplete, lacking)):
        if rows.any():
            first = table.error[rows].iloc[0]
            warn(f"{rows.sum()} of {len(table)} points {what}; the first with: {first}")


def _means(table: Any, keys: list[str]) -> Any:
    """Each column's mean over the placements, and how many of them failed or are infeasible."""
    from jtod.plots.tables import without_infeasible

    numbers = list(table.drop(columns=[*keys, "placement", "status", "error"]).columns)
    counts = {"failed": table.status == "failed"}
    if (is_infeasible := table.status == "infeasible").any():
        counts["infeasible"] = is_infeasible
    groups = without_infeasible(table).assign(**counts).groupby(keys, sort=False, dropna=False)
    means = dict.fromkeys(numbers, lambda column: np.mean(column.to_numpy(float)))
    return groups.agg(dict.fromkeys(counts, "sum") | means).reset_index()


def _plot_function(arguments: Namespace, varied: list[str], y: str) -> Callable[[Any, Any], object]:
    """The plot that the flags ask for. They are checked now, before the long run."""
    over = arguments.average
    below = arguments.below
    above = arguments.above
    checks.number("width", arguments.width, *_WIDTH_RANGE)
    if over is not None:
        keys = [*varied, "placement"] if arguments.placements else varied
        checks.choice("varied key", over, keys)
    thresholds = [
        checks.number("the threshold", v, -np.inf) for v in (below, above) if v is not None
    ]
    if (arguments.cdf or thresholds) and not (arguments.placements or over):
        raise InputError("--cdf, --below and --above need --placements or --average")
    cdf = arguments.cdf or (arguments.placements and not varied)

    def draw(table: Any, ax: Any) -> object:
        plots = jtod.plots
        if thresholds:
            return plots.outage(table, None, y, ax, below=below, above=above, over=over)
        if cdf:
            return plots.distribution(table, y, ax, over=over, higher_is_better=arguments.higher)
        limit = arguments.certify and y == "objective"
        column = y if arguments.y else None  # the plot's own default allows for a blank `ser`
        return plots.sweep(table, None, column, ax, average=over, limit=limit)

    return draw
