"""How often a default `solve` gives the same value, to 0.1 %, from two seeds."""

import argparse

import numpy as np

import jtod
from benchmarks import cases
from benchmarks.model import NEAR
from benchmarks.timing import figure, one_thread, print_header, print_row


def disagreement(scenario):
    """What is wrong with the two seeds' designs, if anything."""
    try:
        low, high = np.sort([jtod.solve(scenario, seed=seed).objective for seed in (0, 1)])
    except jtod.JtodError as error:
        return f"{type(error).__name__}: {error}"
    return None if high - low <= NEAR * low else f"{figure(100 * (1 - low / high))} % apart"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="of `cases.random_scenario(number)`")
    parser.add_argument("--first", type=int, default=0, help="the first number")
    options = parser.parse_args(argv)
    faults = {}
    print_header("scenario", "link", "emitters x streams", "goal", "light", "the seeds")
    with one_thread():
        for number in range(options.first, options.first + options.count):
            if fault := disagreement(s := cases.random_scenario(number)):
                faults[number], size = fault, f"{s.emitter_count} x {s.stream_count}"
                light = [key for key in ("offset", "led_peak") if getattr(s, key) is not None]
                print_row(str(number), s.link, size, s.goal, ", ".join(light) or "stock", fault)
    print(f"\nTwo seeds agree to 0.1 % on {options.count - len(faults)} of {options.count}.")
    return faults


if __name__ == "__main__":
    main()
