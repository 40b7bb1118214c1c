"""jtod's time for an added constraint, minimal dimming, uncertainty, and long formulas."""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.stats import gmean

import jtod
from benchmarks import cases, groups
from benchmarks.model import Problem
from benchmarks.timing import figure, one_thread, print_header, print_row, time_solve

# The dimming level at which the rate floor is the best least rate, and so the expected answer.
DIMMING = 0.3
# The other checkout has a package `benchmarks` too, so it is on the path only to import jtod.
_WITH_OTHER_JTOD = """import sys
sys.path.insert(0, sys.argv[1])
import jtod
del sys.path[0]
from benchmarks.experiments import main
main(sys.argv[2:])"""


def judged(scenario, design):
    """The goal's value by the benchmark's own model, or NaN if the design is infeasible."""
    problem = Problem(scenario)
    cost = problem.judge(*problem.point(design))
    return abs(cost) if np.isfinite(cost) else np.nan


def constraints(options):
    """The race's rate floors and power budgets, and each of these problems without them."""
    for leds, users in options.rooms:
        for seed in groups.seeds(options.placements):
            scenarios = {"none": groups.experiment_link(leds, users, seed)[0]}
            for kind in ("floors", "budget"):
                scenarios[kind] = groups.experiment(kind, leds, users, seed).scenario
            for kind, scenario in scenarios.items():
                seconds, design = time_solve(scenario, options.repeats)
                yield f"{leds}x{users}-{seed}, {kind}", seconds, judged(scenario, design)


def dimming(options):
    """The least light that gives each user a rate. The MSE target is looser, so the rate binds."""
    leds, users = options.dimming
    link = groups.experiment_link(leds, users, groups.seeds(options.placements)[0])[0]
    link = link.replace(offset=None, total_power=groups.BIAS * leds / DIMMING, maximize="min_rate")
    bits = round(float(groups.least_rate(link.replace(dimming=DIMMING))), 3)
    floor = {"constraints": {"min_rate": bits}}
    mse_at_floor = link.symbol_variance / (1 + link.snr_gap * (4**bits - 1))
    scenario = link.replace(minimize="dimming", mse_target=2 * users * mse_at_floor, **floor)
    seconds, design = time_solve(scenario, options.repeats)
    level = design.offset.sum() / link.total_power
    is_feasible = np.isfinite(judged(link.replace(dimming=level, **floor), design))
    yield f"{leds}x{users}, with a rate floor", seconds, level if is_feasible else np.nan


def robust(options):
    leds, users = options.robust
    scenario = cases.office(leds, users, uncertainty=0.02, seed=options.placements)
    seconds, design = time_solve(scenario, options.repeats)
    yield f"{leds}x{users}", seconds, judged(scenario, design)


def _leaked_rate(received, module):
    """The mean rate at the listeners. It is not convex, so it needs `convexify`."""
    return module.mean(module.log1p(module.sum(module.square(received), axis=1))) / np.log(4)


def _leaked_amplitude(received, module):
    """The mean amplitude at the listeners, over a tenfold noise. It is convex."""
    norm = cp.norm if module is cp else np.linalg.norm
    return module.mean(norm(received, 2, axis=1)) / 10


def _rate_less(leak, listeners, x):
    return cp.Maximize(cp.sum(x.stream_rate) - leak(listeners @ x.precoder, cp))


def formulas(options):
    """The sum rate less what leaks to many listeners, from one start. Each listener is a row."""
    link = groups.experiment_link(9, 4, groups.seeds(options.placements)[0])[0]
    for name, leak in {"convexified": _leaked_rate, "convex": _leaked_amplitude}.items():
        for rows in sorted(options.rows):
            places = np.random.default_rng(options.placements).uniform(0, groups.ROOM, (rows, 3))
            places[:, 2] = 0.85
            gains = groups.many_gains(9, places)
            listeners = link.responsivity * gains / np.sqrt(link.thermal_variance)
            settings = {"starts": 1, "convexify": leak is _leaked_rate, "time_limit": options.limit}
            objective = partial(_rate_less, leak, listeners)
            seconds, design = time_solve(link, options.repeats, objective=objective, **settings)
            if design.status == "time_limit":  # more rows would only take longer
                yield f"{name}, {rows} rows", np.inf, np.nan
                break
            value = judged(link, design) - leak(listeners @ design.precoder, np)
            yield f"{name}, {rows} rows", seconds, value


PARTS = {"constraints": constraints, "dimming": dimming, "robust": robust, "formulas": formulas}


def measure(options):
    """A table of the seconds and the value of each case. Unfinished, it has infinite seconds."""
    with one_thread():
        jtod.solve(jtod.load("robust"), starts=1, max_iterations=2)  # no timing pays for an import
        rows = [(part, *row) for part in options.only for row in PARTS[part](options)]
    table = pd.DataFrame(rows, columns=["part", "case", "seconds", "value"])
    return table.set_index(["part", "case"])


def measure_other(folder, argv):
    """The same table for the jtod in another checkout, from a process of its own."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "table.csv")
        command = [sys.executable, "-c", _WITH_OTHER_JTOD, str(folder.resolve()), *argv]
        command += ["--against", "", "--out", str(path)]
        root = Path(__file__).parents[1]
        subprocess.run(command, cwd=root, check=True, stdout=subprocess.DEVNULL)
        return pd.read_csv(path, index_col=["part", "case"])


def _seconds(value):
    return figure(value) if np.isfinite(value) else "unfinished"


def _value(row):
    if not np.isfinite(row.seconds):
        return ""
    return figure(row.value, 6) if np.isfinite(row.value) else "**infeasible**"


def _print_table(table, before):
    more = () if before is None else ("seconds before", "value before", "before / now")
    print_header("case", "processor seconds", "value", *more)
    for name, row in table.iterrows():
        cells = [_seconds(row.seconds), _value(row)]
        if before is not None:
            old = before.reindex(table.index).loc[name]
            ratio = float(old.seconds) / float(row.seconds)
            cells += [_seconds(old.seconds), _value(old), ratio if 0 < ratio < np.inf else ""]
        print_row(": ".join(name), *cells)


def _print_ratios(seconds):
    """The cost of each constraint, and the growth of each formula's time with its rows."""
    print()
    if "constraints" in seconds:
        by_kind = seconds["constraints"].rename(lambda case: case.split(", ")[1])
        for kind in ("floors", "budget"):
            ratios = by_kind[kind].to_numpy() / by_kind["none"].to_numpy()
            mean, most = figure(gmean(ratios)), figure(ratios.max())
            print(f"{kind} / none: {mean} in the geometric mean, and at most {most}.")
    if "formulas" in seconds:
        for name, times in seconds["formulas"].groupby(lambda case: case.split(",")[0]):
            if len(times) > 1 and np.isfinite(times).all():
                first, last = (case.split(", ")[1] for case in times.index[[0, -1]])
                print(f"{name}, {last} / {first}: {figure(times.iloc[-1] / times.iloc[0])}.")


def _size(text):
    leds, users = text.split("x")
    return int(leds), int(users)


def main(argv=None):
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(description=__doc__)
    add, size = parser.add_argument, {"type": _size, "metavar": "NxK"}
    add("--only", nargs="+", choices=PARTS, default=PARTS)
    add("--placements", type=int, default=0, help="which set of placements of the users, from 0")
    add("--rooms", nargs="+", default=groups.EXPERIMENT_ROOMS, help="for the constraints", **size)
    add("--dimming", default=(4, 3), help="LEDs x users", **size)
    add("--robust", default=(16, 8), help="LEDs x users", **size)
    add("--rows", nargs="+", type=int, default=[30, 300, 3000], help="of the formulas")
    add("--limit", type=float, default=30, help="seconds for each formula")
    add("--repeats", type=int, default=3, help="of a run that takes under 1 s")
    add("--against", help="a checkout of another version to measure too, or a file from --out")
    add("--out", help="write the figures to this CSV file")
    options = parser.parse_args(argv)
    before = None
    if options.against:
        other = Path(options.against)
        if other.is_file():
            before = pd.read_csv(other, index_col=["part", "case"])
        elif (other / "jtod" / "__init__.py").is_file():
            before = measure_other(other, argv)
        else:
            parser.error(f"--against {other} is neither a file nor a folder with the package jtod")
    table = measure(options)
    if options.out:
        table.to_csv(options.out)
    _print_table(table, before)
    _print_ratios(table.seconds)
    return table, before


if __name__ == "__main__":
    main()
