"""Regenerate every experiment in the simulation section of Gao, Gong and Xu (2016)."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jtod
from benchmarks import cases
from benchmarks.model import reaches
from benchmarks.pictures import panels, save
from benchmarks.timing import one_thread
from jtod import plots
from jtod.model.lighting import scale_to_power

NAMES = {"auto": "JTOD", "zf": "ZF", "svd": "SVD"}
LABELS = {
    "thermal_variance": "thermal variance σ²",
    "shot_factor": "shot factor ς²",
    "total_power": "optical power $P_T$",
}


def five_cases(_):
    figure, axes = panels(3, 5, size=(2.8, 2.4))
    rows = []
    for number, column in enumerate(axes.T, 1):
        design = jtod.solve(jtod.load(f"case{number}"))
        plots.precoder(design, column[0]).set_title(f"Case {number}: precoder")
        plots.offsets(design, column[1]).get_legend().remove()
        plots.equalizer(design, column[2])
        row = {"case": number, "mse": design.mse, "offset": design.offset.round(3).tolist()}
        for method, name in NAMES.items():
            row[f"{name} ser"] = jtod.analytic_ser(jtod.solve(design.scenario, method)).ser
        rows.append(row)
    return figure, pd.DataFrame(rows)


def curves(experiments, methods):
    figure, axes = panels(1, len(experiments), size=(3.6, 3.3), sharey=True)
    tables = []
    for (scenario, key, values), ax in zip(experiments, axes, strict=True):
        table = jtod.sweep(scenario, {key: values}, methods, workers=1, progress=False)
        table["method"] = table.method.map(NAMES)
        plots.sweep(table, ax=ax).set(xlabel=LABELS[key], ylim=(1e-9, 1))
        ax.label_outer()
        tables.append(table.rename(columns={key: "value"}).assign(varied=key))
    return figure, pd.concat(tables)[["varied", "value", "method", "mse", "ser"]]


def point_to_point(name, points):
    s = jtod.load(name)
    experiments = [
        (s, "thermal_variance", np.geomspace(2e-3, 0.2, points)),
        (s, "shot_factor", np.geomspace(0.2, 20, points)),
        (s, "total_power", np.linspace(5, 65, points)),
    ]
    return curves(experiments, list(NAMES))


def downlink(points):
    s = jtod.load("downlink")
    experiments = [
        (s, "thermal_variance", np.geomspace(5e-3, 0.5, points)),
        (s.replace(total_power=20), "shot_factor", np.geomspace(0.2, 10, points)),
        (s, "total_power", np.linspace(4, 40, points)),
    ]
    return curves(experiments, ["auto", "zf"])


def convergence(points):
    s = jtod.load("case5")
    drawn = scale_to_power(
        s, np.random.default_rng(0).standard_normal((s.emitter_count, s.stream_count))
    )
    starts = {"a random start": drawn, "zero forcing": jtod.solve(s, "zf")}
    methods = ["gradient-projection", "alternating", "alternating-joint", "alternating-blocks"]
    figure, axes = panels(1, 2, size=(5, 3.5))
    rows, best = [], jtod.solve(s).mse
    for (name, start), ax in zip(starts.items(), axes, strict=True):
        for method in methods:
            design = jtod.solve(s, method, start=start, max_iterations=80 * points)
            plots.convergence(design, ax)
            near = np.flatnonzero(reaches(design.history, best))
            needed = near[0] if near.size else None
            rows.append({"start": name, "method": method, "to 0.1 %": needed, "mse": design.mse})
        ax.set_xscale("symlog", linthresh=1)
        ax.set(title=f"Case 5, from {name}", ylabel="sum MSE", xlim=(0, None), yscale="linear")
    return figure, pd.DataFrame(rows)


def robust(points):
    figure, axes = panels(2, 2, size=(5, 3.2), sharex=True)
    rows = []
    for variance in (1e-3, 0):
        known = jtod.load("robust").replace(thermal_variance=variance, uncertainty=0)
        # Without noise any scaled inverse is optimal, so take the limit of the noisy designs.
        limit = jtod.solve(known.replace(thermal_variance=variance or 1e-10))
        regular = jtod.Design(known, limit.precoder, limit.offset)
        for size in np.linspace(0.07, 0.25, points):
            s = known.replace(uncertainty=size)
            designs = {"regular": regular, "robust": jtod.solve(s, starts=points)}
            designs["the paper's SDP"] = jtod.solve(s, "paper-sdp", start=regular)
            for name, d in designs.items():
                worst = {"ser": jtod.worst_ser(d, size).ser, "mse": jtod.worst_case(d, size).mse}
                rows.append({"variance": variance, "uncertainty": size, "method": name, **worst})
    table = pd.DataFrame(rows)
    for (variance, part), column in zip(table.groupby("variance", sort=False), axes.T, strict=True):
        part = part.drop(columns="variance")
        part["gain"] = 100 - 100 * part.mse / part.groupby("uncertainty").mse.transform("first")
        top = {"title": f"σ² = {variance:g}", "xlabel": "", "ylim": (1e-6, 1)}
        plots.sweep(part, ax=column[0]).set(ylabel="worst symbol error rate", **top)
        bottom = {"ylabel": "worst MSE, % below regular", "yscale": "linear"}
        plots.sweep(part, y="gain", ax=column[1]).set(**bottom)
    return figure, table


def timing(points):
    rows = []
    for leds in cases.PAPER_SIZES[:points]:
        s = cases.rgb_array(leds)
        step = jtod.solve(s, "gradient-projection", starts=1, max_iterations=points)
        seconds = {"Algorithm 1, per iteration": step.seconds / step.convex_solves}
        seconds["auto, the whole design"] = jtod.solve(s).seconds
        rows += [{"leds": leds, "method": name, "seconds": t} for name, t in seconds.items()]
    figure, ax = panels(1, 1, size=(5.5, 3.5))
    plots.sweep(table := pd.DataFrame(rows), y="seconds", ax=ax).set(
        xlabel="RGB LEDs", yscale="log"
    )
    return figure, table


EXPERIMENTS = {
    "five-cases": five_cases,
    "case1": partial(point_to_point, "case1"),
    "case5": partial(point_to_point, "case5"),
    "convergence": convergence,
    "downlink": downlink,
    "robust": robust,
    "timing": timing,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder")
    parser.add_argument("--points", type=int, default=13, help="on each curve")
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    tables = {}
    with one_thread():
        for name, experiment in EXPERIMENTS.items():
            figure, tables[name] = experiment(options.points)
            tables[name].to_csv(options.out / f"{name}.csv", index=False)
            save(figure, options.out / f"{name}.png")
    return tables


if __name__ == "__main__":
    main()
