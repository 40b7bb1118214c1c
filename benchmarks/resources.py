"""Peak memory and scaling: a long simulation, a large design, and a sweep on two workers."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import jtod
from benchmarks import cases


def simulation(symbols):
    jtod.simulate(jtod.solve(jtod.load("case5")), symbols)


def design(leds):
    jtod.solve(cases.rgb_array(leds))


def measured(work, size):
    jtod.solve(jtod.load("case1"))  # no timing pays for an import
    with threadpool_limits(1):
        began = time.perf_counter()
        work(size)
        seconds = time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def alone(work, size):
    """The seconds and the peak megabytes of `work`, in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, work, size).result()


def sweep_seconds(points, workers):
    """The whole call, with the start of its workers."""
    vary, began = {"thermal_variance": np.geomspace(1e-3, 0.1, points)}, time.perf_counter()
    jtod.sweep(jtod.load("case5"), vary, symbols=10**6, workers=workers, progress=False)
    return time.perf_counter() - began


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--symbols", type=float, default=1e8)
    parser.add_argument("--leds", type=int, nargs=2, default=[25, 100], metavar=("FEW", "MANY"))
    parser.add_argument("--points", type=int, default=200)
    options = parser.parse_args(argv)
    figures = {"simulation, peak MB": alone(simulation, options.symbols)[1]}
    (short, _), (long, peak) = (alone(design, leds) for leds in options.leds)
    figures |= {"few LEDs, seconds": short, "many LEDs, seconds": long}
    figures |= {"many LEDs, time over few": long / short, "many LEDs, peak MB": peak}
    one, two = (sweep_seconds(options.points, workers) for workers in (1, 2))
    figures |= {"sweep on one worker, seconds": one, "sweep on two workers, speed-up": one / two}
    for name, value in figures.items():
        print(f"{name:32}{value:.3g}")
    return figures


if __name__ == "__main__":
    main()
