"""Objectives of one's own, at default settings, against the best of 120 SLSQP starts."""

import argparse
import time
import warnings
from fnmatch import fnmatch

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import jtod

GAP = np.pi * np.e / 2
APART = [[81, 20, 28, 11], [25, 67, 15, 32], [11, 12, 48, 57]]
CLOSE = [[60, 45, 28, 20], [52, 55, 25, 24], [45, 50, 36, 30]]
CHANNELS = {"apart, 25": (APART, 25), "apart, 0.01": (APART, 0.01), "close, 4": (CLOSE, 4)}


def bits(ratio):
    return cp.log1p(ratio) / np.log(4)


def powers(x):
    """What each user receives of its own stream, and of the others."""
    received = cp.square(x.scenario.channel @ x.precoder)
    others = 1 - np.eye(x.scenario.stream_count)
    return cp.diag(received), cp.sum(cp.multiply(others, received), axis=1)


def entropy_power(scenario):
    def objective(x):
        (own, others), noise = powers(x), scenario.thermal_variance
        rates = bits((own + others) / (GAP * noise)) - bits(others / (3 * noise))
        return cp.Maximize(cp.sum(rates))

    return scenario, {"objective": objective}


def energy_efficiency(scenario):
    def objective(x):
        spent = 2 + cp.sum_squares(x.precoder / scenario.offset)
        return cp.Maximize(cp.sum(x.stream_rate) / spent)

    return scenario, {"objective": objective}


def secrecy(scenario):
    def objective(x):
        overheard = cp.square(scenario.channel[-1] @ x.precoder) / (3 * scenario.thermal_variance)
        return cp.Maximize(cp.sum(x.stream_rate - bits(overheard)))

    return scenario.replace(gains=scenario.gains[:-1]), {"objective": objective}


def rate_splitting(scenario):
    common = cp.Variable(4, value=np.full(4, 0.5 * scenario.offset))
    shares = cp.Variable(3, nonneg=True)

    def decodable(x):
        rest = sum(powers(x)) + scenario.thermal_variance
        return cp.sum(shares) <= bits(cp.square(scenario.channel @ common) / (GAP * rest))

    constraints = {"nonnegative": lambda x: x.swing + cp.abs(common) <= x.offset, "all": decodable}
    return scenario, {
        "objective": lambda x: cp.Maximize(cp.min(shares + x.stream_rate)),
        "constraints": constraints,
    }


BEST = {
    entropy_power: (6.72209, 23.4285, 4.77537),
    energy_efficiency: (1.87198, 8.60487, 1.53497),
    secrecy: (5.37463, 16.6087, 2.94593),
    rate_splitting: (2.07773, 7.66250, 1.73777),
}


def downlink(channel, gain=1.0, offset=1.0):
    """The same link in any units: `gain` multiplies the gains."""
    gains, variance = CHANNELS[channel]
    noise = variance * (gain * offset) ** 2
    keys = {"link": "downlink", "pam_order": 2, "snr_gap": GAP, "offset": offset}
    return jtod.Scenario(gains=gain * np.array(gains), thermal_variance=noise, **keys)


def measure(formula, scenario, best):
    scenario, options = formula(scenario)
    began = time.process_time()
    design = jtod.solve(scenario, convexify=True, **options)
    note = "" if design.status == "converged" else f", {design.status}"
    return f"{design.objective / best:.5f} in {time.process_time() - began:.1f} s{note}"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="*", help="such as 'secrecy, close*'")
    pattern, rows = parser.parse_args(argv).pattern, []
    print("| formula, channel, σ² | best known | share of it reached | the same, gains near 1e-6 |")
    print("| --- | ---: | ---: | ---: |")
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", jtod.DesignWarning)
        for formula, values in BEST.items():
            for channel, best in zip(CHANNELS, values, strict=True):
                if fnmatch(name := f"{formula.__name__.replace('_', ' ')}, {channel}", pattern):
                    both = downlink(channel), downlink(channel, 2e-8, 5.0)
                    rows.append([measure(formula, scenario, best) for scenario in both])
                    print(f"| {name} | {best} | {' | '.join(rows[-1])} |", flush=True)
    return rows


if __name__ == "__main__":
    main()
