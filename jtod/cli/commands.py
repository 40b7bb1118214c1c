"""One function for each command: call the library and print."""

import dataclasses
import io
import json
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jtod
from jtod.cli import grids
from jtod.cli.channel import channel
from jtod.errors import DesignWarning, InfeasibleError, InputError
from jtod.files import designs, disk
from jtod.files.problem import shipped
from jtod.inputs import checks
from jtod.inputs.values import plain

__all__ = ["channel", "compare", "problems", "ser", "solve", "sweep"]

_PICTURES = (".png", ".pdf", ".svg")


def solve(arguments: Namespace) -> None:
    """Design a link, print it and save it."""
    out = arguments.out and disk.check_writable(arguments.out, designs.SUFFIXES)
    if out and out.exists() and out.stat().st_size:
        try:
            jtod.load_design(out)
        except InputError:  # it may well be the user's channel
            raise InputError(
                f"{out} exists and is not a saved design; choose another name"
            ) from None
    design = _design(arguments)
    try:
        if out:
            design.save(out)
    finally:
        print(json.dumps(designs.document(design)) if arguments.json else design)


def ser(arguments: Namespace) -> None:
    """Design a link and print its error rates."""
    checks.integer("symbols", arguments.symbols, 1)
    design = _design(arguments)
    if design.status == "interrupted":
        raise KeyboardInterrupt
    options = {key: getattr(arguments, key) for key in ("seed", "max_errors", "progress")}
    rates = jtod.simulate(design, arguments.symbols, **options)
    analytic = jtod.analytic_ser(design, seed=arguments.seed).ser
    if arguments.json:
        sinr = [value if math.isfinite(value) else None for value in rates.sinr]  # JSON has no inf
        extra = {"sinr": sinr, "analytic_ser": analytic, "mse": design.mse, "method": design.method}
        print(json.dumps(plain(dataclasses.asdict(rates) | extra)))
        return
    print(f"{design.method}: {rates.errors} symbol errors in {rates.symbols} vectors")
    print(f"SER  {_rate(rates.ser, rates.ser_interval)}; semi-analytic {analytic:.3g}")
    if rates.ber is not None:
        print(f"BER  {_rate(rates.ber, rates.ber_interval)}")
    print(f"\nstream  SINR (dB)  SER ({rates.confidence:.0%} interval)")
    with np.errstate(divide="ignore"):
        for k, decibels in enumerate(10 * np.log10(rates.sinr)):
            text = _rate(rates.stream_ser[k], rates.stream_ser_interval[k])
            print(f"{k + 1:6}  {decibels:9.2f}  {text}")


def sweep(arguments: Namespace) -> None:
    """Run a sweep and print its table."""
    from jtod.studies.sweeps import figures

    picture = arguments.plot and disk.check_writable(arguments.plot, _PICTURES)
    scenario, vary = jtod.load(arguments.problem), grids.parse(arguments.vary, arguments.problem)
    checks.choice("column", arguments.y, figures(bool(arguments.symbols)))
    if arguments.average is not None:
        checks.choice("varied key", arguments.average, vary)
    keys = ("solver", "out", "symbols", "workers", "scheduler")
    table = jtod.sweep(scenario, vary, arguments.methods, **_options(arguments, *keys))
    shown = table.drop(columns=[] if table.error.any() else ["error"])
    print(shown.to_string(index=False, float_format="{:.6g}".format, na_rep=""))
    if (failed := table.status == "failed").all():
        raise InfeasibleError(f"every point failed; the first with: {table.error[0]}")
    if failed.any():
        _warn(f"{failed.sum()} of {len(table)} points failed")
    if picture:
        y, average = arguments.y, arguments.average
        _save_plot(picture, lambda ax: jtod.plots.sweep(table, None, y, ax, average=average))


def compare(arguments: Namespace) -> None:
    """Compare methods and solvers, and print the table."""
    picture = arguments.plot and disk.check_writable(arguments.plot, _PICTURES)
    out = arguments.out and disk.check_writable(arguments.out, [".csv"])
    scenarios = {name: jtod.load(name) for name in arguments.problem}
    result = jtod.compare(scenarios, arguments.methods, arguments.solvers, **_options(arguments))
    print(result)
    if out:
        result.save(out)
    if picture:
        several = len(scenarios) > 1
        draw = jtod.plots.time_against_size if several else jtod.plots.objective_against_time
        _save_plot(picture, lambda ax: draw(result, ax))


def problems(arguments: Namespace) -> None:
    """List the shipped problems, or print one."""
    texts = {name: path.read_text("utf-8") for name, path in shipped().items()}
    if arguments.problem is not None:
        print(texts[checks.choice("problem", arguments.problem, texts)], end="")
        return
    for name, text in texts.items():
        print(f"{name:10}{text.splitlines()[0].removeprefix('# ')}")


def _options(arguments: Namespace, *more: str) -> dict[str, Any]:
    keys = ("starts", "seed", "max_iterations", "time_limit", "progress", *more)
    return {key: value for key in keys if (value := getattr(arguments, key)) is not None}


def _design(arguments: Namespace) -> jtod.Design:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)  # printed below, without a source line
        design = jtod.solve(jtod.load(arguments.problem), **_options(arguments, "method", "solver"))
    for message in design.warnings:
        _warn(message)
    return design


def _warn(message: str) -> None:
    print(f"jtod: warning: {message}", file=sys.stderr)


def _rate(rate: float, interval: Any) -> str:
    low, high = interval
    return f"{rate:.3g} ({low:.3g} to {high:.3g})" if rate else f"below {high:.3g} (no errors)"


def _save_plot(path: Path, draw: Callable[[Any], object]) -> None:
    from matplotlib.figure import Figure

    figure, data = Figure((7.5, 4.8), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(data, format=path.suffix[1:].lower(), dpi=200)
    disk.write_bytes(path, data.getvalue())
