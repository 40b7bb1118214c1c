"""One function for each command: call the library and print."""

import dataclasses
import json
import math
from argparse import Namespace
from typing import Any

import numpy as np

import jtod
from jtod.cli import pictures, proofs, values
from jtod.cli.channel import channel
from jtod.cli.running import options, printed_warnings
from jtod.cli.sweep import sweep
from jtod.errors import InputError
from jtod.files import designs, disk
from jtod.files.problem import shipped
from jtod.inputs import checks
from jtod.inputs.values import plain

__all__ = ["channel", "compare", "problems", "ser", "solve", "sweep"]


def solve(arguments: Namespace) -> None:
    """Design a link, print it, save it and draw it."""
    picture = pictures.checked(arguments.plot)
    out = arguments.out and disk.check_writable(arguments.out, designs.SUFFIXES)
    if out and out.exists() and out.stat().st_size:
        try:
            jtod.load_design(out)
        except InputError:  # it may well be the user's channel
            raise InputError(
                f"{out} exists and is not a saved design; choose another name"
            ) from None
    scenario = _scenario(arguments)
    proofs.check(scenario, arguments)
    design, keys, text = proofs.certified(_design(scenario, arguments), arguments)
    try:
        if out:
            design.save(out)
    finally:
        print(json.dumps(designs.document(design) | keys) if arguments.json else f"{design}{text}")
    if picture:
        pictures.save_design(picture, design)


def ser(arguments: Namespace) -> None:
    """Design a link and print its error rates."""
    checks.integer("symbols", arguments.symbols, 1)
    design = _design(_scenario(arguments), arguments)
    if design.status == "interrupted":
        raise KeyboardInterrupt
    given = {key: getattr(arguments, key) for key in ("seed", "max_errors", "progress")}
    rates = jtod.simulate(design, arguments.symbols, **given)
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


def compare(arguments: Namespace) -> None:
    """Compare methods and solvers, and print the table."""
    picture = pictures.checked(arguments.plot)
    out = arguments.out and disk.check_writable(arguments.out, [".csv"])
    scenarios = {name: values.scenario(name, arguments.set) for name in arguments.problem}
    result = jtod.compare(scenarios, arguments.methods, arguments.solvers, **options(arguments))
    print(result)
    if out:
        result.save(out)
    if picture:
        several = len(scenarios) > 1
        draw = jtod.plots.time_against_size if several else jtod.plots.objective_against_time
        pictures.save(picture, [lambda ax: draw(result, ax)], pictures.PAGE)


def problems(arguments: Namespace) -> None:
    """List the shipped problems, or print one."""
    texts = {name: path.read_text("utf-8") for name, path in shipped().items()}
    if arguments.problem is not None:
        print(texts[checks.choice("problem", arguments.problem, texts)], end="")
        return
    for name, text in texts.items():
        print(f"{name:10}{text.splitlines()[0].removeprefix('# ')}")


def _scenario(arguments: Namespace) -> jtod.Scenario:
    with printed_warnings():
        return values.scenario(arguments.problem, arguments.set)


def _design(scenario: jtod.Scenario, arguments: Namespace) -> jtod.Design:
    with printed_warnings():
        return jtod.solve(scenario, **options(arguments, "method", "solver"))


def _rate(rate: float, interval: Any) -> str:
    low, high = interval
    return f"{rate:.3g} ({low:.3g} to {high:.3g})" if rate else f"below {high:.3g} (no errors)"
