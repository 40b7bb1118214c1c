"""How the time for the sum rate grows with the users under NOMA, and what rate splitting costs."""

import argparse

from benchmarks import groups
from benchmarks.model import Problem
from benchmarks.timing import figure, one_thread, print_header, print_row, time_solve

FEW_USERS = 4


def best_alone(link):
    """The highest rate of a user who has the full swing of every LED to itself."""
    rates = []
    for row in link.gains:
        problem = Problem(link.replace(gains=[row]))
        rates.append(-problem.judge(problem.headroom(problem.even)[:, None], problem.even))
    return max(rates)


def measure(link, access, repeats):
    """The processor seconds of a default `solve`, and the sum rate by the benchmark's own model."""
    scenario = link.replace(access=access)
    seconds, design = time_solve(scenario, repeats)
    problem = Problem(scenario)
    return seconds, -problem.judge(*problem.point(design))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--users", type=int, default=40, help=f"more than {FEW_USERS}")
    add("--leds", type=int, default=16, help="a square number")
    add("--placements", type=int, default=0, help="which set of placements of the users, from 0")
    add("--repeats", type=int, default=3, help="of a run that takes under 1 s")
    options = parser.parse_args(argv)
    many, seed = options.users, groups.seeds(options.placements)[0]
    if many <= FEW_USERS:
        parser.error(f"--users must be more than {FEW_USERS}")
    links = {n: groups.experiment_link(options.leds, n, seed)[0] for n in (FEW_USERS, many)}
    runs = ("noma", FEW_USERS), ("noma", many), ("linear", many), ("rate-splitting", many)
    seconds, rates = {}, {}
    print_header("access", "users", "processor seconds", "sum rate", "the best user alone")
    with one_thread():
        measure(links[FEW_USERS], "linear", 1)  # no timing pays for an import
        for run in runs:
            access, users = run
            seconds[run], rates[run] = measure(links[users], access, options.repeats)
            alone = best_alone(links[users])
            print_row(access, str(users), seconds[run], f"{rates[run]:.4f}", f"{alone:.4f}")
    growth = seconds["noma", many] / seconds["noma", FEW_USERS]
    splitting = seconds["rate-splitting", many] / seconds["linear", many]
    print(f"\nNOMA, {many} users / {FEW_USERS} users: {figure(growth)} times as long.")
    print(f"Rate splitting / linear precoding, {many} users: {figure(splitting)} times as long.")
    return rates


if __name__ == "__main__":
    main()
