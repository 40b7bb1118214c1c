"""Peak memory and scaling: a long simulation, large designs, many samples, and a parallel sweep."""

import argparse
import multiprocessing
import resource
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jtod
from benchmarks import cases
from benchmarks.timing import figure, one_thread, print_header, print_row, time_solve, timed


def simulation(symbols):
    jtod.simulate(jtod.solve(jtod.load("case5")), symbols)


def design(leds, kind):
    jtod.solve(cases.ordinary(cases.rgb_array(leds), kind))


def measured(work, *arguments):
    jtod.solve(jtod.load("case1"))  # no timing pays for an import
    with one_thread():
        seconds, _ = timed(work, *arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def alone(work, *arguments):
    """The seconds and the peak megabytes of `work`, in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, work, *arguments).result()


def sweep(points, workers):
    vary = {"thermal_variance": np.geomspace(1e-3, 0.1, points)}
    jtod.sweep(jtod.load("case5"), vary, symbols=10**6, workers=workers, progress=False)


def simulation_figures(options):
    yield "a long simulation, peak MB", alone(simulation, options.symbols)[1]


def design_figures(options):
    few, many = options.leds
    yield f"{few} RGB LEDs, seconds", (short := alone(design, few, "stock")[0])
    for name, kind, base in (("", "stock", f"{few} LEDs"), (" with a peak", "peak", "stock")):
        seconds, megabytes = alone(design, many, kind)
        yield f"{many} RGB LEDs{name}, seconds", seconds
        yield f"{many} RGB LEDs{name}, time over {base}", seconds / short
        yield f"{many} RGB LEDs{name}, peak MB", megabytes
        short = seconds


def allocated(scenario):
    """The peak megabytes that `solve` allocates in Python and NumPy.

    The process's own peak would hide the growth, since most of it is the imports.
    """
    tracemalloc.start()
    try:
        jtod.solve(scenario)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def sampled_design(kind, count, repeats):
    """The processor seconds, the allocated megabytes and the rate of a design for samples."""
    # These import CVXPY, which must not count in the peak memory of the other parts.
    from benchmarks import groups
    from benchmarks.model import Problem

    scenario = groups.sampled_case(kind, 0, leds=9, users=3, count=count).scenario
    with one_thread():
        seconds, design = time_solve(scenario, repeats)
        megabytes = allocated(scenario)  # in a run of its own, because tracing is slow
    problem = Problem(scenario)
    return {"seconds": seconds, "MB": megabytes, "bits": -problem.judge(*problem.point(design))}


def sample_figures(options):
    few, many = options.samples
    jtod.solve(jtod.load("downlink"))  # no timing pays for an import
    for kind in ("mean", "tail"):
        results = {count: sampled_design(kind, count, options.repeats) for count in (few, many)}
        for count, result in results.items():
            for unit, value in result.items():
                yield f"the {kind} of {count} samples, {unit}", value
        for name, unit in {"time": "seconds", "memory": "MB"}.items():
            growth = results[many][unit] / results[few][unit]
            yield f"the {kind} of {many} samples, {name} over {few}", growth


def sweep_figures(options):
    """Each is the whole call, with the start of its workers."""
    one, two = (timed(sweep, options.points, workers)[0] for workers in (1, 2))
    yield "a sweep on one worker, seconds", one
    yield "a sweep on two workers, speed-up", one / two


PARTS = {
    "simulation": simulation_figures,
    "designs": design_figures,
    "samples": sample_figures,
    "sweep": sweep_figures,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--symbols", type=float, default=1e8)
    two_sizes = {"type": int, "nargs": 2, "metavar": ("FEW", "MANY")}
    parser.add_argument("--leds", default=[25, 100], **two_sizes)
    parser.add_argument("--samples", default=[200, 2000], **two_sizes)
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=3, help="of a design for samples, under 1 s")
    options = parser.parse_args(argv)
    figures = {}
    print_header("measure", "result")
    for part in options.only:
        for name, value in PARTS[part](options):
            figures[name] = value
            print_row(name, figure(value, 3))
    return figures


if __name__ == "__main__":
    main()
