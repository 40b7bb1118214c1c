"""The scenarios that the benchmarks run on."""

import math
from pathlib import Path

import numpy as np

import jtod
from jtod import Scenario, rooms

PAPER_SIZES = (2, 3, 4, 6, 8, 10, 15, 20, 25)


def rgb_array(leds):
    """The paper's noise and power per LED, on a row of LEDs whose light falls off with distance.

    The paper times these sizes but gives no channel for them.
    """
    rng = np.random.default_rng(leds)
    distance = np.abs(np.arange(leds)[:, None] - np.arange(leds))
    gains = 0.3**distance * rng.uniform(0.6, 1.4, distance.shape)
    return jtod.load("case5").replace(gains=gains, total_power=15 * leds)


def office(leds, users, link="downlink", variance=1e-13, seed=0, **values):
    """A square grid of LEDs 1.25 m apart, over users at random desks, in physical units."""
    side = math.isqrt(leds)
    size = [1.25 * side, 1.25 * side, 3]
    room = jtod.Room(
        size=size,
        leds={"positions": rooms.grid(size, side, side), "semi_angle": 30},
        detectors={"positions": rooms.random_users(size, users, seed=seed), "area": 1e-4},
        reflections=1,
        reflectance=0.6,
    )
    noise = {"thermal_variance": variance, "shot_factor": 3.2e-11 / variance}
    power = {"responsivity": 0.53, "total_power": 5 * leds}
    return Scenario(gains=room.gains, link=link, **noise, **power, **values)


def standard():
    """The cases of the race against the peers, by name."""
    case5 = jtod.load("case5")
    cases = {name: jtod.load(name) for name in ("case1", "case2", "case3", "case4", "case5")}
    cases["case5-quiet"] = case5.replace(thermal_variance=1e-4)
    for snr, variance in (("low", 1e-10), ("high", 1e-14)):
        cases[f"room-p2p-{snr}-snr"] = office(9, 6, "p2p", variance)
        cases[f"room-downlink-{snr}-snr"] = office(9, 6, "downlink", variance)
    cases |= {f"rgb-{leds}": rgb_array(leds) for leds in (*PAPER_SIZES, 100)}
    cases |= {"uplink-4x4": jtod.load("uplink"), "downlink-4x4": jtod.load("downlink")}
    cases |= {f"downlink-{n}x{k}": office(n, k) for n, k in ((16, 8), (36, 12), (64, 16))}
    cases["robust-4x4"] = jtod.load("robust")
    cases |= {f"robust-{n}x{k}": office(n, k, uncertainty=0.02) for n, k in ((9, 4), (16, 8))}
    return cases


def from_folder(folder):
    """Every problem file in `folder`, by name."""
    return {path.stem: jtod.load(path) for path in sorted(Path(folder).glob("*.toml"))}
