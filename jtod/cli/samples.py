"""The `samples` command: the nominal, the robust and the sampled design on fresh samples."""

import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jtod
from jtod.cli import key_values, plotting
from jtod.cli.library_calls import search_options, warn
from jtod.errors import InputError, JtodError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.display import brief
from jtod.model.decoding import links
from jtod.model.report.summary import over_samples

_ROW_HEIGHT = 2.3  # inches
_MOST_PANELS = 24  # eight rows are already taller than a page


def samples(arguments: Namespace) -> None:
    """Make the three designs, score them on the same fresh samples, and print and plot them."""
    from jtod.studies.sweeps import quiet_solve  # it loads pandas, which is slow

    plot_path = plotting.checked_path(arguments.plot)
    scenario = key_values.scenario(arguments.problem, arguments.set)
    if not isinstance(scenario.samples, jtod.Sampling):
        raise InputError(
            "fresh samples need a problem whose samples jtod draws; for example, add"
            " --set samples.count=200 --set samples.gain_error=0.05"
        )
    radius = arguments.uncertainty
    if radius is not None and not 0 < checks.number("uncertainty", radius) < 1:
        raise InputError(f"uncertainty must be above 0 and below 1, not {radius:g}")
    options = search_options(arguments, "solver")
    sampled = quiet_solve(scenario, "auto", **options)
    designs = {}
    for name in ("nominal", "robust"):
        try:
            uncertainty = 0 if name == "nominal" else _radius(scenario, radius)
            unsampled = scenario.replace(samples=None, uncertainty=uncertainty)
            designs[name] = quiet_solve(unsampled, "auto", **options)
        except JtodError as error:
            warn(f"the {name} design is left out: {error}")
    designs["sampled"] = sampled
    for name, design in designs.items():
        for message in design.warnings:
            warn(f"{name} design: {message}")
    assert sampled.fresh is not None
    gains = sampled.fresh.scenario.sample_gains
    fresh = {name: design.on(gains, tail=scenario.tail) for name, design in designs.items()}
    _print_table(designs, fresh)
    if plot_path:
        _plot(plot_path, fresh, scenario.user_count)


def _radius(scenario: jtod.Scenario, given: float | None) -> Array | float:
    """Unless it is given, each user's median of ‖h - ĥ‖ / ‖ĥ‖: its ball holds half its samples."""
    links.require_paper_downlink(scenario, "uncertainty")
    if given is not None:
        return given
    errors = np.median(np.linalg.norm(scenario.sampled.channel - scenario.channel, axis=2), axis=0)
    norms = np.linalg.norm(scenario.channel, axis=1)
    return errors / np.where(norms > 0, norms, np.inf)


def _print_table(designs: dict[str, jtod.Design], fresh: dict[str, jtod.Design]) -> None:
    import pandas as pd

    s = designs["sampled"].scenario
    is_dimming = s.minimize == "dimming"  # the dimming level does not depend on the samples
    goal = "sum_mse" if is_dimming else s.goal
    noun = "stream" if s.layout.is_point_to_point else "user"
    rows: list[dict[str, Any]] = []
    for name, design in designs.items():
        scored = fresh[name]
        rows.append(
            {
                "design": name,
                **({"dimming": design.dimming} if is_dimming else {}),
                "promised": design.worst_case_mse if is_dimming else design.objective,
                "fresh": scored.mse if is_dimming else scored.objective,
                f"fresh rate per {noun}": brief(scored.user_rate),
            }
        )
    print(f"promised: each design's {goal} on the channel model that it was made for")
    print(f"fresh: the same on fresh samples ({over_samples(fresh['sampled'].scenario)})")
    if "robust" in designs:
        print(f"uncertainty of the robust design: {brief(designs['robust'].scenario.uncertainty)}")
    print(f"\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.4g}'.format)}")


def _plot(path: Path, fresh: dict[str, jtod.Design], user_count: int) -> None:
    """A panel for each user."""
    if user_count > _MOST_PANELS:
        warn(f"the plot shows the first {_MOST_PANELS} of {user_count} users")
    users = range(1, min(user_count, _MOST_PANELS) + 1)
    panels: list[Any] = [partial(jtod.plots.sample_rates, fresh, user=user) for user in users]
    columns = 2 if user_count == 4 else 3  # four panels fill two rows of two
    height = _ROW_HEIGHT * math.ceil(len(panels) / columns)
    plotting.save(path, panels, plotting.PAGE_WIDTH, height, columns)
