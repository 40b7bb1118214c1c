"""Compare the installed solvers on each formulation, and against the size of the problem."""

import argparse
from pathlib import Path

import jtod
from benchmarks import cases
from benchmarks.pictures import panels, save


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder")
    parser.add_argument("--leds", type=int, nargs="+", default=[2, 3, 4, 6, 8, 10])
    parser.add_argument("--limit", type=float, default=5, help="seconds for each whole design")
    parser.add_argument("--solvers", nargs="+", help="default: all installed")
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)

    def compare(name, scenarios, methods):
        result = jtod.compare(scenarios, methods, options.solvers, time_limit=options.limit)
        result.save(options.out / f"solvers-{name}.csv")
        print(result, end="\n\n")
        return result

    kinds = {
        name: jtod.load(name) for name in ("downlink", "uplink", "robust", "dimming", "office")
    }
    kinds["max_mse"] = jtod.load("case5").replace(minimize="max_mse")
    compare("formulations", kinds, ["alternating"])
    methods = compare("methods", {"case5": jtod.load("case5")}, None)
    sizes = compare("sizes", {n: cases.rgb_array(n) for n in options.leds}, ["alternating"])

    figure, (top, bottom) = panels(2, 1, size=(8, 4.2))
    jtod.plots.objective_against_time(methods, top).set_title("Case 5, from one start")
    jtod.plots.time_against_size(sizes, bottom, level="step").set_title("One step, with compiling")
    save(figure, options.out / "solvers.png")
    return sizes.table


if __name__ == "__main__":
    main()
