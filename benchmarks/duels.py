"""`alternating` against the textbook loop on Case 5: seconds to within 0.1 %, from one start."""

import argparse
import time

import numpy as np

import jtod
from benchmarks.cvxpy_peers import Wmmse
from benchmarks.model import Problem, reaches
from benchmarks.starts import starts
from benchmarks.timing import figure, one_thread, print_header, print_row


def alternating(problem, start, best):
    design = jtod.solve(problem.scenario, "alternating", start=problem.physical(*start))
    return design.history_seconds[reaches(design.history, best)].min(initial=np.inf)


def textbook(problem, start, best, limit):
    began = time.perf_counter()
    for point in Wmmse(problem, 1e-9, time.process_time() + limit).iterates(*start):
        if reaches(problem.judge(*point), best):
            return time.perf_counter() - began
    return np.inf


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variance", type=float, default=1e-4, help="σ²")
    parser.add_argument("--limit", type=float, default=90, help="seconds for the textbook loop")
    options = parser.parse_args(argv)
    scenario = jtod.load("case5").replace(thermal_variance=options.variance)
    problem, best, rows = Problem(scenario), jtod.solve(scenario).mse, {}
    points = {
        "an LED for each stream": starts(problem, 1)[0],
        "zero forcing": problem.point(jtod.solve(scenario, "zf")),
    }
    print_header("seconds to within 0.1 %, from", "`alternating`", "textbook loop", "ratio")
    with one_thread():
        for name, start in points.items():
            ours = np.median([alternating(problem, start, best) for _ in range(5)])
            rows[name] = ours, (theirs := textbook(problem, start, best, options.limit))
            cells = (figure(x) if np.isfinite(x) else "failed" for x in rows[name])
            print_row(name, *cells, theirs / ours if np.isfinite(ours + theirs) else "")
    return rows


if __name__ == "__main__":
    main()
