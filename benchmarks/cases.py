"""The scenarios that the benchmarks run on."""

import math
from functools import partial
from pathlib import Path

import numpy as np

import jtod
from jtod import Scenario, rooms

PAPER_SIZES = (2, 3, 4, 6, 8, 10, 15, 20, 25)
ROOMS = ((4, 3), (9, 4), (16, 8))
KINDS = ("stock", "peak", "offset", "lux", "max_mse", "sum_rate", "min_rate")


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
        efficacy=300,
        lux_spacing=0.5,
        lux_margin=0.25,
    )
    noise = {"thermal_variance": variance, "shot_factor": 3.2e-11 / variance}
    power = {"responsivity": 0.53, "total_power": 5 * leds}
    return Scenario(room=room, link=link, **noise, **power, **values)


def ordinary(stock, kind):
    """The stock problem with one change. Even offsets meet the peak and the lux floor."""
    if kind == "lux":
        darkest = stock.mean_offset * stock.lux_per_watt().sum(1).min()
        return stock.replace(constraints={"min_illuminance": 0.95 * darkest})
    changes = {
        "stock": {},
        "peak": {"led_peak": 2.2 * stock.mean_offset},
        "offset": {"offset": stock.mean_offset},
        "max_mse": {"minimize": kind},
        "sum_rate": {"maximize": kind},
        "min_rate": {"maximize": kind},
    }
    return stock.replace(**changes[kind])


def random_scenario(number):
    """Any link, goal and lighting, from 0 to 50 dB: half in rooms, half on made-up gains."""
    from jtod.model.metrics.goals import GOALS  # not at the top: other versions have it elsewhere

    rng = np.random.default_rng(number)
    link = str(rng.choice(["p2p", "downlink", "downlink", "uplink"]))
    users, values = int(rng.integers(2, 9)), {}
    if rng.random() < 0.5:
        s = office(int(rng.choice([4, 9, 16])), users, seed=number)
        gains = np.array(s.gains)
    else:
        leds = int(rng.integers(2, 9))
        if rng.random() < 0.2:
            users, leds = rng.integers(1, 4, 2)
            values = {"crosstalk": rng.uniform(0, 0.15), "color_ratio": rng.uniform(1, 3, 3)}
        gains = rng.random((users, leds)) ** rng.uniform(1, 4)
        s = Scenario(gains=gains, thermal_variance=1, shot_factor=rng.random(), total_power=30)
    if rng.random() < 0.2:  # two users at one desk, or nearly
        gains[-1] = gains[0] * (1 + rng.choice([0, 0.02]) * rng.standard_normal(gains.shape[1]))
    s = s.replace(gains=gains.T if link == "uplink" else gains, link=link, **values)
    received = s.mean_offset * np.linalg.norm(s.channel, axis=1).mean()
    s = s.replace(
        thermal_variance=received**2 / 10 ** rng.uniform(0, 5),
        shot_factor=rng.choice([0, 0.1, 3]) / received,
        pam_order=int(rng.choice([2, 4, 8])),
    )

    # Dimming is left out: it needs a target that can be met, and only repeats the sum MSE's search.
    goals = [k for k in GOALS if k != "dimming" and (k, link) != ("determinant", "downlink")]
    goal = GOALS[name := str(rng.choice(goals))]
    changes = {"maximize" if goal.maximized else "minimize": name}
    if goal.maximized:
        changes["snr_gap"] = rng.choice([1, 1.423])
    if goal.weighted and rng.random() < 0.2:
        changes["weights"] = rng.uniform(0.5, 2, s.stream_count)
    brightest = s.mean_offset * len(s.color_shares) * s.color_shares.max()
    peak, offset = {"led_peak": rng.uniform(1.3, 2.6) * brightest}, {"offset": brightest}
    return s.replace(**changes | [{}, {}, peak, peak, offset, peak | offset][rng.integers(6)])


def standard():
    """A function that makes each case of the race's group `paper`, by name."""

    def room(leds, users, kind="stock", **values):
        return lambda: ordinary(office(leds, users, **values), kind)

    shipped = ("case1", "case2", "case3", "case4", "case5", "downlink", "uplink", "robust")
    cases = {name: partial(jtod.load, name) for name in shipped}
    cases["case5-quiet"] = lambda: jtod.load("case5").replace(thermal_variance=1e-4)
    cases |= {f"{n}x{k}-{kind}": room(n, k, kind) for n, k in ROOMS for kind in KINDS}
    cases["9x6-p2p"] = room(9, 6, link="p2p")
    cases |= {f"{n}x{k}-robust": room(n, k, uncertainty=0.02) for n, k in ROOMS}
    cases |= {f"36x12-{kind}": room(36, 12, kind) for kind in ("stock", "peak")}
    return cases | {f"rgb-{leds}": partial(rgb_array, leds) for leds in (4, 10, 25)}


def from_folder(folder):
    """The same for every problem file in `folder`."""
    paths = sorted(Path(folder).glob("*.toml"))
    return {path.stem: partial(jtod.load, path) for path in paths}
