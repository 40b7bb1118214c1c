"""The sum rate over many placements of the users: a default `solve` against WMMSE from one start.

WMMSE starts from regularised zero forcing with equal light for each user, and is compiled once for
all placements. At high SNR it crawls, so its stopping rule decides its time.
"""

import argparse

import numpy as np

import jtod
from benchmarks import cases
from benchmarks.cvxpy_peers import Wmmse
from benchmarks.model import Problem, reaches
from benchmarks.starts import starts
from benchmarks.timing import figure, one_thread, print_header, print_row, timed


def compare(scenarios, tolerance, iterations):
    """The seconds and the rates: a row for jtod, one for WMMSE, and a column per placement."""
    seconds, rates = np.zeros((2, 2, len(scenarios)))
    seconds[1, 0], wmmse = timed(Wmmse, Problem(scenarios[0]), tolerance, np.inf, iterations)
    for i, scenario in enumerate(scenarios):  # in turns, so that a drift in speed affects both
        problem = wmmse.problem = Problem(scenario)
        ours, design = timed(jtod.solve, scenario)
        theirs, end = timed(wmmse, *starts(problem, 1)[0])
        seconds[:, i] += ours, theirs
        rates[:, i] = -problem.judge(*problem.point(design)), -problem.judge(*end)
    return seconds, rates


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--placements", type=int, default=1000)
    parser.add_argument("--leds", type=int, default=9, help="a square number")
    parser.add_argument("--users", type=int, default=4)
    parser.add_argument("--tolerance", type=float, default=1e-4, help="WMMSE's least relative gain")
    parser.add_argument("--iterations", type=int, default=100, help="the most for WMMSE")
    options = parser.parse_args(argv)
    scenarios = [
        cases.office(options.leds, options.users, seed=seed, maximize="sum_rate")
        for seed in range(options.placements)
    ]
    with one_thread():
        compare(scenarios[:1], 0.1, 1)  # no timing pays for an import
        seconds, rates = compare(scenarios, options.tolerance, options.iterations)
    total, behind = seconds.sum(1), (~reaches(-rates, -rates.max(0))).sum(1)
    print_header(f"{len(scenarios):,} placements", "seconds", "mean rate", "over 0.1 % behind")
    for i, name in enumerate(("jtod", "WMMSE")):
        print_row(name, figure(total[i], 3), f"{rates[i].mean():.4f}", str(behind[i]))
    print(
        f"\nWMMSE takes {figure(total[1] / total[0])} times as long as jtod. It stops at a relative"
        f" gain of {options.tolerance:g}, or after {options.iterations} iterations."
    )
    return seconds, rates


if __name__ == "__main__":
    main()
