"""The race's cases with other tuning numbers, or in another checkout, against this code.

Each side runs in a process of its own, and they take turns, so a drift in the machine's speed
affects both alike.
"""

import argparse
import ast
import sys
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatch
from functools import cache
from importlib import import_module
from multiprocessing import get_context

import numpy as np
from scipy.stats import gmean

# jtod is imported only inside functions, so that a worker can first choose its checkout.


def _prepare(checkout, settings):
    if checkout:
        sys.path.insert(0, checkout)
        import_module("jtod")
        sys.path.pop(0)
    for setting in settings:
        key, value = setting.split("=")
        package, name = key.split(".")
        module = import_module(f"jtod.{package}.tuning")
        getattr(module, name)  # a misspelt name must not pass for a change without effect
        setattr(module, name, ast.literal_eval(value))


@cache
def _case(group, placements, name):
    from benchmarks.groups import GROUPS

    return GROUPS[group].cases(placements)[name]()


def _solve(group, placements, name, seed):
    """The processor seconds, and the cost as the benchmarks' own model finds it."""
    from benchmarks.timing import one_thread, time_solve

    case = _case(group, placements, name)
    with one_thread():
        seconds, design = time_solve(
            case.scenario, 3, case.variables, seed=seed, **case.options or {}
        )
    problem = case.problem()
    return seconds, problem.judge(*problem.point(design))


def main(argv=None):
    from benchmarks.groups import GROUPS
    from benchmarks.timing import figure, print_header, print_row

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*", default=["*"], help="which cases, such as '9x4*'")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="as in fast.PRUNING_SAFETY=3")
    add("--against", metavar="DIR", help="a checkout of another version")
    add("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    add("--placements", type=int, nargs="+", default=[0], help="which sets of placements")
    add("--seeds", type=int, default=2, help="how many seeds of the search")
    options = parser.parse_args(argv)

    def worker(*variant):
        return ProcessPoolExecutor(1, get_context("spawn"), _prepare, variant)

    ratios = {}
    print_header("group", "variant's time / ours", "least", "variant's cost - ours, %")
    with worker(None, []) as ours, worker(options.against, options.set) as variant:
        for group in options.groups:
            cases = {
                name: placements
                for placements in options.placements
                for name in GROUPS[group].cases(placements)
                if any(fnmatch(name, pattern) for pattern in options.patterns)
            }
            times, changes = {}, []
            for name, placements in cases.items():
                runs = [
                    side.submit(_solve, group, placements, name, seed).result()
                    for seed in range(options.seeds)
                    for side in (ours, variant)
                ]
                seconds, costs = np.reshape(runs, (-1, 2, 2)).T
                times[name] = gmean(seconds[1] / seconds[0])
                changes += list(100 * (costs[1] - costs[0]) / np.abs(costs[0]))
            if times:
                ratios[group], least = gmean(list(times.values())), min(times, key=times.get)
                spread = f"{min(changes):.3f} to {max(changes):.3f}"
                print_row(group, figure(ratios[group], 3), f"{times[least]:.2f} ({least})", spread)
    return ratios


if __name__ == "__main__":
    main()
