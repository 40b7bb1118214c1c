"""The processor time of `jtod.solve`, against that of each peer for all its starts."""

import argparse
import time
from contextlib import suppress
from fnmatch import fnmatch
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean

import jtod
from benchmarks import groups
from benchmarks.model import Problem, reaches, supported
from benchmarks.peers import PEERS
from benchmarks.program import SMOOTHINGS, Unsuitable
from benchmarks.starts import starts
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


def run_peer(peer, problem, points, tolerance, limit):
    """Building the model is on the clock. Making the starts and judging the ends are not."""
    began, ends = time.process_time(), []
    descend = peer(problem, tolerance, began + limit)
    for start in points:
        if time.process_time() - began < limit:
            ends.append(descend(*start))
    seconds = time.process_time() - began
    costs = [problem.judge(*end) for end in ends]
    if problem.scenario.robust and seconds < limit:
        began, end = time.process_time() - seconds, ends[np.argmin(costs)]
        for descend.smoothing in SMOOTHINGS[1:]:
            ends.append(end := descend(*end))
        seconds = time.process_time() - began
        costs += [problem.judge(*end) for end in ends[len(costs) :]]
    return Lap(min(seconds, limit), min(costs, default=np.inf), seconds < limit, tolerance)


def run_peers(names, problem, points, best, limit):
    """Each peer's last lap, and the best cost known. None outlasts a peer that reached it."""
    laps, allowed, bar = {}, limit, best
    for name in names:
        with suppress(Unsuitable):
            for tolerance in TOLERANCES:
                lap = laps[name] = run_peer(PEERS[name], problem, points, tolerance, allowed)
                best = min(best, lap.cost)
                if lap.counts(best) or not lap.finished:
                    break
            if allowed < limit and not reaches(bar, best):  # the others were stopped for nothing
                return run_peers(names, problem, points, best, limit)
            if lap.counts(best):
                allowed, bar = lap.seconds, lap.cost
    return laps, best


def _fastest(laps, best):
    counted = {name: lap.seconds for name, lap in laps.items() if lap.counts(best)}
    return min(counted, key=counted.get, default=None)


def race(case, peers, options, saved=None):
    """One case's figures, and the peers' laps. `saved` has the rows of an earlier run for it."""
    problem, best = case.problem(), np.inf
    if saved is not None:
        best = saved.best.min()
        if not np.allclose(saved.checksum, _checksum(problem), rtol=1e-9):
            raise SystemExit(
                f"{options.load} has other data for {saved.case.iloc[0]}; save it anew"
            )
    try:
        seconds, design = time_solve(
            case.scenario, options.repeats, case.variables, **case.options or {}
        )
        ours = problem.judge(*problem.point(design))
    except (jtod.InfeasibleError, jtod.SolverError):
        seconds, ours = options.limit, np.inf
    best = min(best, ours)
    limit = max(options.limit, seconds)  # or a peer could be stopped while it is still ahead
    if options.jtod_only:
        laps = {row.peer: Lap(*row[list(Lap._fields)]) for _, row in saved.iterrows()}
    else:
        points = starts(problem, options.starts)
        laps, best = run_peers(peers, problem, points, best, limit)
        if (fastest := _fastest(laps, best)) and (lap := laps[fastest]).seconds < 1:
            again = PEERS[fastest], problem, points, lap.tolerance, limit
            times = [lap.seconds, *(run_peer(*again).seconds for _ in range(options.repeats - 1))]
            laps[fastest] = lap._replace(seconds=np.median(times))
    return _figures(seconds, ours, laps, best, limit) | {"checksum": _checksum(problem)}, laps


def _figures(seconds, ours, laps, best, limit):
    fastest = _fastest(laps, best)
    stopped = [lap.seconds for lap in laps.values() if not lap.finished]
    theirs = laps[fastest].seconds if fastest else min(stopped, default=limit)
    ipopt = laps["IPOPT"].seconds if "IPOPT" in laps and laps["IPOPT"].counts(best) else np.nan
    row = {"jtod": seconds, "fastest": fastest, "ratio": theirs / seconds, "ipopt": ipopt / seconds}
    short = ours / abs(best) - np.sign(best) if ours < np.inf else np.inf
    return row | {"best": best, "short": short, "reached": reaches(ours, best)}


def _checksum(problem):
    """A number that changes with the channel, floors and terms, to tell if saved results fit."""
    terms = sum(
        np.sum(term) for term in problem.terms or () if term is not None and np.isfinite(term).all()
    )
    return np.log(problem.receivers.H.sum()) + problem.rate_floor.sum() + terms


def _cell(lap, best):
    if lap is None:
        return ""
    if not lap.finished:
        return f"> {figure(1e3 * lap.seconds)}"
    return 1e3 * lap.seconds if lap.counts(best) else "misses"


def _print_case(name, row, laps, peers):
    ours = figure(1e3 * row["jtod"])
    ours += "" if row["reached"] else f", **misses by {figure(100 * row['short'])} %**"
    ratio = row["ratio"] if row["fastest"] else f"({figure(row['ratio'])})"
    print_row(name, ours, *(_cell(laps.get(peer), row["best"]) for peer in peers), ratio)


def _print_summary(table):
    print()
    print_header("peer / jtod", "cases", "geometric mean", "worst case")
    parts = {
        "the fastest peer, all cases": table.ratio,
        "the fastest peer, where one reaches the value": table.ratio[table.fastest.notna()],
        "IPOPT, where it reaches the value": table.ipopt.dropna(),
    }
    for name, ratios in parts.items():
        if len(ratios):
            worst = f"{figure(ratios.min())} ({ratios.idxmin()})"
            print_row(name, str(len(ratios)), gmean(ratios), worst)
    print(f"\njtod misses the best value on: {', '.join(table.index[~table.reached]) or 'none'}.\n")


def _print_legend(options):
    how = f"The peers' times are from {options.load}"
    if not options.jtod_only:
        how = f"Each peer has {options.starts} starts"
    print(
        f"Milliseconds of processor time. {how}. A peer that `misses` ended over 0.1 % from the"
        " best value; `>` is one that was stopped, at the limit or once it was slower than another;"
        " a blank is a problem that it does not take. Where no peer finished with the value, the"
        " peers are charged the time at which they were stopped, or else the limit"
        f" ({options.limit:g} s, or jtod's time if that is longer), and the ratio is in brackets.\n"
    )
    print(", ".join(f"{key} {value}" for key, value in environment().items()))


def _parser():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*", default=["*"], help="which cases, such as '9x4*'")
    add("--groups", nargs="+", choices=groups.GROUPS, default=groups.GROUPS, help="default: all")
    add("--placements", type=int, default=0, help="which set of placements of the users, from 0")
    add("--folder", help="add a group of the problem files in this folder")
    add("--limit", type=float, default=6, help="seconds for each peer")
    add("--starts", type=int, default=STARTS, help="for each peer")
    add("--repeats", type=int, default=3, help="of a run that takes under 1 s")
    add("--out", help="write the figures to this CSV file")
    add("--save", help="write the peers' results and the best values to this CSV file")
    add("--load", help="take the best values known from a file that --save wrote")
    add("--jtod-only", action="store_true", help="take the peers' results from --load too")
    return parser


def _chosen_cases(group, options):
    chosen = {}
    for name, make in group.cases(options.placements).items():
        if any(fnmatch(name, pattern) for pattern in options.patterns):
            if supported((case := make()).scenario):
                chosen[name] = case
            else:
                print(f"{name}: left out, since the peers do not take its goal or constraints\n")
    return chosen


def main(argv=None):
    parser = _parser()
    options = parser.parse_args(argv)
    if options.jtod_only and not options.load:
        parser.error("--jtod-only needs the peers' results; give --load")
    running = {name: groups.GROUPS[name] for name in options.groups}
    if options.folder:
        running["folder"] = groups.from_folder(options.folder)
    chosen = {name: _chosen_cases(group, options) for name, group in running.items()}
    chosen = {name: cases for name, cases in chosen.items() if cases}
    if not chosen:
        parser.error("no case matches")
    saved = dict(list(pd.read_csv(options.load).groupby(["group", "case"]))) if options.load else {}
    missing = [name for group in chosen for name in chosen[group] if (group, name) not in saved]
    if options.jtod_only and missing:
        parser.error(f"{options.load} has no results for {', '.join(missing)}")

    tables, records = [], []
    with one_thread():
        for group, cases in chosen.items():
            peers, rows = running[group].peers, {}
            _warm_up(() if options.jtod_only else peers)
            print_header(group, "jtod", *peers, "fastest peer / jtod")
            for name, case in cases.items():
                row, laps = race(case, peers, options, saved.get((group, name)))
                _print_case(name, row, laps, peers)
                rows[name] = {"group": group} | row
                shared = {"group": group, "case": name} | {k: row[k] for k in ("best", "checksum")}
                records += [shared | {"peer": peer} | lap._asdict() for peer, lap in laps.items()]
                if options.save:  # after each case, so that an interrupted run keeps its results
                    pd.DataFrame(records).to_csv(options.save, index=False)
            tables.append(pd.DataFrame.from_dict(rows, orient="index"))
            _print_summary(tables[-1])
    _print_legend(options)
    table = pd.concat(tables)
    if options.out:
        table.to_csv(options.out, index_label="case")
    return table


def _warm_up(peers):
    """No timing pays for an import."""
    jtod.solve(jtod.load("robust"), starts=1, max_iterations=2)
    problem = Problem(jtod.load("downlink").replace(maximize="sum_rate"))
    for name in peers:
        with suppress(Unsuitable):
            run_peer(PEERS[name], problem, starts(problem, 1), 0.1, 60)


if __name__ == "__main__":
    main()
