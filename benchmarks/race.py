"""Time `auto` against the peers: the seconds to come within 0.1 % of the best that anyone found."""

import argparse
import warnings
from fnmatch import fnmatch
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jtod
from benchmarks import cases
from benchmarks.peers import PEERS
from benchmarks.timing import run_jtod, run_peer, shared_starts
from jtod.methods import fast
from jtod.studies.comparison import environment

STARTS = 24


def race(scenario, limit, repeats):
    """One row: each contestant's median seconds. A failure is charged the limit, and named."""
    starts = shared_starts(scenario, STARTS)
    ours = partial(run_jtod, scenario, starts=STARTS, time_limit=limit)
    traces = {"auto": repeated(ours, repeats)}
    for name, peer in PEERS.items():
        goal = min(runs[0].best for runs in traces.values())
        if runs := repeated(partial(run_peer, peer, scenario, starts, goal, limit), repeats):
            traces[name] = runs
    best = min(runs[0].best for runs in traces.values())
    row = {name: np.median([run.time_to(best) for run in runs]) for name, runs in traces.items()}
    failed = [name for name, seconds in row.items() if seconds > limit]
    row = {name: min(seconds, limit) for name, seconds in row.items()}
    fastest = min((row[name] for name in PEERS if name in row), default=limit)
    return row | {"speedup": fastest / row["auto"], "best": best, "failed": " ".join(failed)}


def repeated(run, count):
    """Repeat only what is quick, since that is where the timing is noisy."""
    if (first := run()) is None:
        return []
    return [first] + [run() for _ in range(count - 1 if first.seconds.max(initial=9) < 1 else 0)]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="which cases, such as 'rgb-*'")
    parser.add_argument("--folder", help="add the problem files in this folder")
    parser.add_argument("--limit", type=float, default=10, help="seconds for each contestant")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--out", help="write the table to this CSV file")
    options = parser.parse_args(argv)
    named = cases.standard() | (cases.from_folder(options.folder) if options.folder else {})
    rows = {}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in ("downlink", "robust"):  # no timing pays for an import
            race(jtod.load(name), 0.2, 1)
        for name, scenario in named.items():
            if not any(fnmatch(name, pattern) for pattern in options.patterns):
                continue
            if fast.applies(scenario) and scenario.led_peak is None:
                rows[name] = race(scenario, options.limit, options.repeats)
            else:
                print(f"{name}: left out, since the peers solve only the stock sum MSE")
    if not rows:
        parser.error("no case matches")
    columns = ["auto", *PEERS, "speedup", "best", "failed"]
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    print(table.to_string(float_format="{:.3g}".format, na_rep="-"))
    print(f"\ngeometric mean speed-up {np.exp(np.log(table.speedup).mean()):.3g}")
    print(f"least speed-up {table.speedup.min():.3g} ({table.speedup.idxmin()})")
    print(environment())
    if options.out:
        table.to_csv(options.out, index_label="case")
    return table


if __name__ == "__main__":
    main()
