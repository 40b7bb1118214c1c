"""One function for each command: call the library and print."""

import dataclasses
import json
import math
from argparse import Namespace
from typing import Any

import numpy as np

import jtod
from jtod.cli import certification, key_values, plotting
from jtod.cli.channel import channel
from jtod.cli.library_calls import printed_warnings, search_options
from jtod.cli.samples import samples
from jtod.cli.sweep import sweep
from jtod.errors import InputError
from jtod.files import designs, disk
from jtod.files.problem import shipped
from jtod.inputs import checks
from jtod.inputs.values import plain
from jtod.model.report.summary import over_samples
from jtod.model.samples.fresh import fresh_objective

__all__ = ["channel", "compare", "problems", "samples", "ser", "solve", "sweep"]


def solve(arguments: Namespace) -> None:
    """Design a link, print it, save it and draw it."""
    plot_path = plotting.checked_path(arguments.plot)
    out = arguments.out and disk.check_writable(arguments.out, designs.SUFFIXES)
    if out and out.exists() and out.stat().st_size:
        try:
            jtod.load_design(out)
        except InputError:  # it may be the user's channel file, which must not be overwritten
            raise InputError(
                f"{out} exists and is not a saved design; choose another name"
            ) from None
    scenario = _scenario(arguments)
    if out:
        designs.check_samples_fit(scenario, out)
    certification.check(scenario, arguments)
    design = _design(scenario, arguments)
    design, certificate_keys, certificate_text = certification.certified(design, arguments)
    try:
        if out:
            design.save(out)
    finally:  # the result is printed even if it cannot be saved
        if arguments.json:
            print(json.dumps(designs.document(design) | _fresh_keys(design) | certificate_keys))
        else:
            print(f"{design}{certificate_text}")
    if plot_path:
        plotting.save_design(plot_path, design)


def ser(arguments: Namespace) -> None:
    """Design a link and print its error rates."""
    from jtod.studies.analytic import has_analytic_ser  # SciPy is slow to import

    checks.integer("symbols", arguments.symbols, 1)
    design = _design(_scenario(arguments), arguments)
    if design.status == "interrupted":
        raise KeyboardInterrupt
    given = {key: getattr(arguments, key) for key in ("seed", "max_errors", "progress")}
    rates = jtod.simulate(design, arguments.symbols, **given)
    analytic = None
    if has_analytic_ser(design.scenario):
        analytic = jtod.analytic_ser(design, seed=arguments.seed).ser
    if arguments.json:
        sinr = [value if math.isfinite(value) else None for value in rates.sinr]  # JSON has no inf
        extra = {"sinr": sinr, "analytic_ser": analytic, "mse": design.mse, "method": design.method}
        print(json.dumps(plain(dataclasses.asdict(rates) | extra)))
        return
    print(f"{design.method}: {rates.errors} symbol errors in {rates.symbols} vectors")
    if design.scenario.samples is not None:
        count = len(design.scenario.sample_gains)
        print(f"The error rates are means over all {count} samples of the channel.")
        print(f"The SINRs are {over_samples(design.scenario)}.")
    analytic_text = "" if analytic is None else f"; semi-analytic {analytic:.3g}"
    print(f"SER  {_error_rate_text(rates.ser, rates.ser_interval)}{analytic_text}")
    if rates.ber is not None:
        print(f"BER  {_error_rate_text(rates.ber, rates.ber_interval)}")
    print(f"\nstream  SINR (dB)  SER ({rates.confidence:.0%} interval)")
    with np.errstate(divide="ignore"):
        for k, decibels in enumerate(10 * np.log10(rates.sinr)):
            text = _error_rate_text(rates.stream_ser[k], rates.stream_ser_interval[k])
            if not rates.in_use[k]:
                text += "; unused, so not in the total"
            name = "common" if k == design.scenario.layout.common else k + 1
            print(f"{name:>6}  {decibels:9.2f}  {text}")


def compare(arguments: Namespace) -> None:
    """Compare methods and solvers, and print the table."""
    plot_path = plotting.checked_path(arguments.plot)
    out = arguments.out and disk.check_writable(arguments.out, [".csv"])
    scenarios = {name: key_values.scenario(name, arguments.set) for name in arguments.problem}
    result = jtod.compare(
        scenarios, arguments.methods, arguments.solvers, **search_options(arguments)
    )
    print(result)
    if out:
        result.save(out)
    if plot_path:
        several = len(scenarios) > 1
        draw = jtod.plots.time_against_size if several else jtod.plots.objective_against_time
        plotting.save(plot_path, [lambda ax: draw(result, ax)], plotting.PAGE_WIDTH)


def problems(arguments: Namespace) -> None:
    """List the bundled problems, or print one."""
    texts = {name: path.read_text("utf-8") for name, path in shipped().items()}
    if arguments.problem is not None:
        print(texts[checks.choice("problem", arguments.problem, texts)], end="")
        return
    for name, text in texts.items():
        print(f"{name:10}{text.splitlines()[0].removeprefix('# ')}")


def _scenario(arguments: Namespace) -> jtod.Scenario:
    with printed_warnings():
        return key_values.scenario(arguments.problem, arguments.set)


def _design(scenario: jtod.Scenario, arguments: Namespace) -> jtod.Design:
    with printed_warnings():
        return jtod.solve(scenario, **search_options(arguments, "method", "solver"))


def _fresh_keys(design: jtod.Design) -> dict[str, Any]:
    """The key `fresh` of `--json`, if jtod draws the samples."""
    fresh = design.fresh
    if fresh is None:
        return {}
    figures = {"count": len(fresh.sample_rates), "objective": fresh_objective(design, fresh)}
    names = ("rate", "user_rate", "stream_rate", "mse", "stream_mse", "sinr")
    return {"fresh": figures | {name: plain(getattr(fresh, name)) for name in names}}


def _error_rate_text(rate: float, interval: Any) -> str:
    low, high = interval
    return f"{rate:.3g} ({low:.3g} to {high:.3g})" if rate else f"below {high:.3g} (no errors)"
