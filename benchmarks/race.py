"""The seconds until `jtod.solve` returns, against those until each peer has finished its starts."""

import argparse
import time
from contextlib import suppress
from fnmatch import fnmatch
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean

import jtod
from benchmarks import cases
from benchmarks.model import Problem, reaches, supported
from benchmarks.peers import PEERS, SMOOTHINGS, Unsuitable
from benchmarks.timing import figure, one_thread, print_header, print_row, time_solve
from jtod.studies.comparison import environment

STARTS = 20
# A peer is timed at the loosest of these with which it reaches the value.
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-7)


class Lap(NamedTuple):
    """A peer's run through its starts. One that is not `finished` was stopped at `seconds`."""

    seconds: float
    cost: float
    finished: bool
    tolerance: float

    def counts(self, best):
        return self.finished and reaches(self.cost, best)


def run_peer(peer, problem, starts, tolerance, limit):
    """Building the model is on the clock. Making the starts and judging the ends are not."""
    began, ends = time.perf_counter(), []
    descend = peer(problem, tolerance, began + limit)
    for start in starts:
        if time.perf_counter() - began < limit:
            ends.append(descend(*start))
    seconds = time.perf_counter() - began
    costs = [problem.judge(*end) for end in ends]
    if problem.scenario.robust and seconds < limit:
        began, end = time.perf_counter() - seconds, ends[np.argmin(costs)]
        for descend.smoothing in SMOOTHINGS[1:]:
            ends.append(end := descend(*end))
        seconds = time.perf_counter() - began
        costs += [problem.judge(*end) for end in ends[len(costs) :]]
    return Lap(min(seconds, limit), min(costs, default=np.inf), seconds < limit, tolerance)


def run_peers(problem, starts, best, limit):
    """Each peer's last lap, and the best cost known. None outlasts a peer that reached it."""
    laps, allowed, bar = {}, limit, best
    for name, peer in PEERS.items():
        with suppress(Unsuitable):
            for tolerance in TOLERANCES:
                lap = laps[name] = run_peer(peer, problem, starts, tolerance, allowed)
                best = min(best, lap.cost)
                if lap.counts(best) or not lap.finished:
                    break
            if allowed < limit and not reaches(bar, best):  # the others were stopped for nothing
                return run_peers(problem, starts, best, limit)
            if lap.counts(best):
                allowed, bar = lap.seconds, lap.cost
    return laps, best


def race(scenario, limit, repeats, count=STARTS):
    """One case's figures, and the peers' laps."""
    problem = Problem(scenario)
    seconds, design = time_solve(scenario, repeats)
    ours, starts = problem.judge(*problem.point(design)), problem.starts(count)
    limit = max(limit, seconds)  # or a peer could be stopped while it is still ahead
    laps, best = run_peers(problem, starts, ours, limit)
    counted = {name: lap.seconds for name, lap in laps.items() if lap.counts(best)}
    fastest = min(counted, key=counted.get, default=None)
    if fastest and (lap := laps[fastest]).seconds < 1:
        again = PEERS[fastest], problem, starts, lap.tolerance, limit
        times = [lap.seconds, *(run_peer(*again).seconds for _ in range(repeats - 1))]
        laps[fastest] = lap._replace(seconds=np.median(times))
    ratio = (laps[fastest].seconds if fastest else limit) / seconds
    row = {"jtod": seconds, "fastest": fastest, "ratio": ratio, "best": best}
    return row | {"short": ours / abs(best) - np.sign(best), "reached": reaches(ours, best)}, laps


def _cell(lap, best):
    if lap is None:
        return ""
    if not lap.finished:
        return f"> {figure(1e3 * lap.seconds)}"
    return 1e3 * lap.seconds if lap.counts(best) else "misses"


def _print_case(name, row, laps):
    ours = figure(1e3 * row["jtod"])
    ours += "" if row["reached"] else f", **misses by {figure(100 * row['short'])} %**"
    ratio = row["ratio"] if row["fastest"] else f"({figure(row['ratio'])})"
    print_row(name, ours, *(_cell(laps.get(peer), row["best"]) for peer in PEERS), ratio)


def _print_summary(table, limit, count):
    print(
        f"\nMilliseconds, with {count} starts for each peer. A peer that `misses` ended over 0.1 %"
        " from the best value; `>` is one that was stopped, at the limit or once it was slower than"
        " another; a blank is a problem that it does not take. Where no peer finished with the"
        f" value, the peers are charged the limit ({limit:g} s, or jtod's time if that is longer),"
        " and the ratio is in brackets.\n"
    )
    print_header("fastest peer / jtod", "cases", "geometric mean", "worst case")
    parts = {"all cases": table, "those that a peer solves": table[table.fastest.notna()]}
    for name, part in parts.items():
        if len(part):
            worst = f"{figure(part.ratio.min())} ({part.ratio.idxmin()})"
            print_row(name, str(len(part)), gmean(part.ratio), worst)
    print(f"\njtod misses the best value on: {', '.join(table.index[~table.reached]) or 'none'}.")
    print(", ".join(f"{key} {value}" for key, value in environment().items()))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="which cases, such as '9x4*'")
    parser.add_argument("--folder", help="add the problem files in this folder")
    parser.add_argument("--limit", type=float, default=6, help="seconds for each peer")
    parser.add_argument("--starts", type=int, default=STARTS, help="for each peer")
    parser.add_argument("--repeats", type=int, default=3, help="of a run that takes under 1 s")
    parser.add_argument("--out", help="write the figures to this CSV file")
    options = parser.parse_args(argv)
    named = {}
    for name, make in (cases.standard() | cases.from_folder(options.folder)).items():
        if any(fnmatch(name, pattern) for pattern in options.patterns):
            if supported(scenario := make()):
                named[name] = scenario
            else:
                print(f"{name}: left out, since the peers do not take its goal or constraints\n")
    if not named:
        parser.error("no case matches")
    rows = {}
    with one_thread():
        _warm_up()
        print_header("case", "jtod", *PEERS, "fastest peer / jtod")
        for name, scenario in named.items():
            rows[name], laps = race(scenario, options.limit, options.repeats, options.starts)
            _print_case(name, rows[name], laps)
    table = pd.DataFrame.from_dict(rows, orient="index")
    _print_summary(table, options.limit, options.starts)
    if options.out:
        table.to_csv(options.out, index_label="case")
    return table


def _warm_up():
    """No timing pays for an import."""
    jtod.solve(jtod.load("robust"), starts=1, max_iterations=2)
    problem = Problem(jtod.load("uplink").replace(maximize="sum_rate"))
    for peer in PEERS.values():
        run_peer(peer, problem, problem.starts(1), 0.1, 60)


if __name__ == "__main__":
    main()
