"""Time the proofs of optimality, beside SCIP on the smallest; or try to catch a false bound."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jtod
from benchmarks import cases, soundness
from benchmarks.scip import scip_proof
from jtod.studies.sweeps import quiet_solve

GAP = 1e-3
RATE = {"maximize": "sum_rate", "snr_gap": 1.423}


def small():
    """The paper's downlink and its first users: the cases that SCIP is given too."""
    paper = jtod.load("downlink")
    links = {k: paper.replace(gains=paper.gains[:k, :k], total_power=7.5 * k) for k in (2, 3, 4)}
    goals = {"mse": {}, "rate": RATE}
    return {f"paper-{k}-{g}": links[k].replace(**v) for g, v in goals.items() for k in links}


def offices():
    """Rooms named LEDs x users, up to the sizes at which the gap stays open."""
    sizes = [(4, 6), (9, 4), (9, 6), (16, 8), (36, 8), (36, 12), (64, 16)]
    rooms = {f"office-{n}x{k}-mse": cases.office(n, k) for n, k in sizes}
    rooms["office-4x6-noisy-mse"] = cases.office(4, 6, variance=1e-11)
    rooms |= {f"office-{n}x{k}-rate": cases.office(n, k, **RATE) for n, k in sizes[:4]}
    return rooms | {"office-64x16-worst": cases.office(64, 16, minimize="max_mse")}


def measure(scenario, limit, peer):
    design, began = quiet_solve(scenario, "auto"), time.process_time()
    proof = jtod.certify(design, GAP, limit, progress=False)
    row = {"gap %": 100 * proof.gap, "solves": proof.convex_solves}
    row["seconds"] = time.process_time() - began
    if peer:
        bound, seconds = scip_proof(design, GAP, limit)
        row |= {"SCIP gap %": 100 * abs(bound / design.objective - 1), "SCIP seconds": seconds}
        row["ratio"] = seconds / row["seconds"]
    return row


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--folder", type=Path, help="problem files, in place of the usual cases")
    parser.add_argument("--limit", type=float, default=20, help="seconds for each proof")
    parser.add_argument("--soundness", type=int, metavar="N", help="check N random scenarios")
    options = parser.parse_args(argv)
    if options.soundness:
        return soundness.run(range(options.soundness), limit=options.limit)
    duels = {} if options.folder else small()
    files = cases.from_folder(options.folder) if options.folder else {}
    scenarios = {name: load() for name, load in files.items()} if files else duels | offices()
    covered = [name for name, s in scenarios.items() if s.link == "downlink" and not s.robust]
    measure(small()["paper-2-mse"], options.limit, False)  # imports are not on the clock
    rows = {n: measure(scenarios[n], options.limit, n in duels) for n in options.names or covered}
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.replace(np.inf, np.nan).to_string(float_format="{:.3g}".format, na_rep=""))
    return table


if __name__ == "__main__":
    main()
