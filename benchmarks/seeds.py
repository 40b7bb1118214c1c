"""How often the default search comes within 0.1 % of one with 200 starts from another seed."""

import argparse

import numpy as np

import jtod
from benchmarks import cases
from benchmarks.model import NEAR
from benchmarks.timing import figure, one_thread, print_header, print_row
from jtod.model.metrics.goals import GOALS

MANY_STARTS = 200


def in_a_room(rng, link, leds, detectors, weighted):
    """Wide beams in a 5 x 5 x 3 m room, in physical units, with any goal and lighting."""
    size = [5, 5, 3]
    lamps = np.c_[rng.uniform(0.5, 4.5, (leds, 2)), np.full(leds, 3)]
    desks = np.c_[rng.uniform(0.3, 4.7, (detectors, 2)), np.full(detectors, 0.85)]
    room = jtod.Room(
        size=size,
        leds={"positions": lamps, "semi_angle": rng.choice([45, 60])},
        detectors={"positions": desks, "area": 1e-4},
    )
    total = {"total_power": 5 * leds}
    light = [{"offset": 5}, total, total | {"led_peak": 11}][rng.integers(3)]
    noise = 10 ** rng.uniform(-15, -12)
    s = jtod.Scenario(gains=room.gains, link=link, thermal_variance=noise, **light)
    name = str(rng.choice([k for k, g in GOALS.items() if g.weighted or not weighted]))
    name = "sum_mse" if name == "dimming" else name
    weights = rng.uniform(1, 4, s.stream_count) if weighted else None
    return s.replace(weights=weights, **{"maximize" if GOALS[name].maximized else "minimize": name})


def weighted_p2p(number):
    rng = np.random.default_rng([1, number])
    return in_a_room(rng, "p2p", rng.integers(3, 10), rng.integers(3, 7), weighted=True)


def weighted_downlink(number):
    rng = np.random.default_rng([2, number])
    return in_a_room(rng, "downlink", rng.integers(3, 10), rng.integers(3, 7), weighted=True)


def crowded_uplink(number):
    """One to four more users than detectors. Half have weights."""
    rng = np.random.default_rng([3, number])
    detectors = rng.integers(2, 7)
    return in_a_room(rng, "uplink", detectors + rng.integers(1, 5), detectors, number % 2 == 1)


def masked(number):
    """Each of 9 or 16 users stands near an LED, and is served by the one to three nearest."""
    rng = np.random.default_rng([4, number])
    size, side = [5, 5, 3], rng.choice([3, 4, 4])
    lamps = jtod.rooms.grid(size, side, side)
    desks = np.c_[lamps[:, :2] + rng.uniform(-0.6, 0.6, (side**2, 2)), np.full(side**2, 0.85)]
    room = jtod.Room(
        size=size,
        leds={"positions": lamps, "semi_angle": rng.choice([45, 60])},
        detectors={"positions": desks, "area": 1e-4, "field_of_view": rng.choice([45, 60, 90])},
    )
    gains = room.gains if number % 3 else 5e-6 * rng.rayleigh(0.7, room.gains.shape)
    nearness = np.argsort(np.argsort(np.linalg.norm(lamps[:, None] - desks, axis=2), 0), 0)
    return jtod.Scenario(
        gains=gains,
        link="downlink",
        pam_order=2,
        thermal_variance=10 ** rng.uniform(-14, -11),
        offset=5,
        maximize="sum_rate",
        constraints={"stream_mask": nearness < rng.choice([1, 1, 2, 3])},
    )


def several_detectors(number):
    """Two to four users of two or three faces, with weights, a rate goal and any access."""
    rng = np.random.default_rng([5, number])
    size, users = [5, 5, 3], rng.integers(2, 5)
    room = jtod.Room(
        size=size,
        leds={"positions": jtod.rooms.grid(size, 2, rng.integers(2, 4)), "semi_angle": 60},
        detectors={
            "positions": np.c_[rng.uniform(0.3, 4.7, (users, 2)), np.full(users, 0.85)],
            "area": 1e-4,
            "faces": int(rng.integers(2, 4)),
            "face_tilt": 30,
        },
    )
    return jtod.Scenario(
        room=room,
        link="downlink",
        access=str(rng.choice(["linear", "linear", "noma", "rate-splitting"])),
        thermal_variance=10 ** rng.uniform(-14, -11),
        offset=5,
        maximize=str(rng.choice(["sum_rate", "min_rate", "geometric_rate"])),
        weights=rng.uniform(1, 2, users),
    )


FAMILIES = {
    "mixed": cases.random_scenario,
    "weighted-p2p": weighted_p2p,
    "weighted-downlink": weighted_downlink,
    "crowded-uplink": crowded_uplink,
    "masked": masked,
    "several-detectors": several_detectors,
}


def shortfall(scenario):
    """The fraction by which the default design is worse than that of many starts."""
    default = jtod.solve(scenario).objective
    thorough = jtod.solve(scenario, starts=MANY_STARTS, seed=1).objective
    return GOALS[scenario.goal].sign * (default - thorough) / thorough


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--count", type=int, default=100, help="of scenarios in each family")
    parser.add_argument("--first", type=int, default=2000, help="the first scenario's number")
    options = parser.parse_args(argv)
    numbers, misses = range(options.first, options.first + options.count), {}
    print_header("family", "within 0.1 %", "worst shortfall, %", "scenarios that fall short")
    with one_thread():
        for name in options.families:
            gaps = {number: shortfall(FAMILIES[name](number)) for number in numbers}
            misses[name] = {number: gap for number, gap in gaps.items() if gap > NEAR}
            reached = f"{options.count - len(misses[name])} of {options.count}"
            worst = figure(round(100 * max(0, *gaps.values()), 3))
            print_row(name, reached, worst, ", ".join(map(str, misses[name])))
    return misses


if __name__ == "__main__":
    main()
