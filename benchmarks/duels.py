"""The CVXPY methods against one peer each, where the fast path does not or may not run."""

import argparse
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jtod
from benchmarks import cases
from benchmarks.peers import PEERS
from benchmarks.timing import run_jtod, run_peer, shared_starts


def against_textbook(variance, limit):
    """`alternating` on Case 5, from jtod's first start and from zero forcing."""
    scenario = jtod.load("case5").replace(thermal_variance=variance)
    zf, best = jtod.solve(scenario, "zf"), jtod.solve(scenario).mse
    starts = {
        "first start": shared_starts(scenario, 1)[0],
        "zero forcing": (zf.precoder, zf.offset),
    }
    for name, start in starts.items():
        ours = [run_jtod(scenario, "alternating", start=start).time_to(best) for _ in range(5)]
        theirs = run_peer(PEERS["textbook"], scenario, [start], best, limit)
        yield f"textbook loop, from {name}", np.median(ours), theirs.time_to(best)


def against_ipopt(leds, limit):
    """`auto` with a user's ceiling on every offset, which binds, from one start at a time."""
    scenario = cases.rgb_array(leds)
    ceiling = (jtod.solve(scenario).offset.max() + scenario.mean_offset) / 2
    constraints = {"ceiling": lambda x: x.offset <= ceiling}
    starts = shared_starts(scenario, 5)
    for name, start in {"first start": starts[0], "a random start": starts[-1]}.items():
        ours = run_jtod(scenario, start=start, constraints=constraints, time_limit=limit)
        theirs = run_peer(PEERS["ipopt-lbfgs"], scenario, [start], ours.best, limit, ceiling)
        best = min(ours.best, theirs.best)
        yield f"IPOPT, {leds} RGB LEDs, from {name}", ours.time_to(best), theirs.time_to(best)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variance", type=float, default=1e-4, help="for the textbook loop")
    parser.add_argument("--leds", type=int, default=25, help="for IPOPT")
    parser.add_argument("--limit", type=float, default=90, help="seconds for each contestant")
    options = parser.parse_args(argv)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        list(against_ipopt(2, 1))  # no timing pays for an import
        rows = [
            *against_textbook(options.variance, options.limit),
            *against_ipopt(options.leds, options.limit),
        ]
    table = pd.DataFrame(rows, columns=["against", "jtod", "peer"]).set_index("against")
    table["failed"] = [" ".join(row.index[row > options.limit]) for _, row in table.iterrows()]
    table[["jtod", "peer"]] = table[["jtod", "peer"]].clip(upper=options.limit)
    table["speedup"] = table.peer / table.jtod
    print(table.to_string(float_format="{:.3g}".format))
    return table


if __name__ == "__main__":
    main()
