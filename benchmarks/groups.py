"""The groups of cases in the race, each with its peers."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import jtod
from benchmarks import cases
from benchmarks.model import Problem, Terms
from benchmarks.peers import Slsqp
from benchmarks.starts import starts
from jtod import rooms

ROOM = [5, 5, 3]
BIAS = 5.0
EXPERIMENT_ROOMS = ((4, 3), (9, 4), (16, 6))  # LEDs, users
EXPERIMENTS = ("floors", "budget", "price", "least_power", "efficiency", "secrecy")
KINKS = ("min", "level", "abs", "norm", "leak", "max", "slack", "targets")
_SWING_PRICE = 4  # bits, for the full swing of all the LEDs
_TARGETS = (0.5, 1.5)  # bits, for the first user and the last; the others' are evenly between
PLACEMENTS = 2  # of each experiment, in a run
# Where a rate floor lies between the least rate of the best sum and the best least rate. Anywhere
# between them it binds, and can be met.
_FLOOR_POSITION = 0.75
_TILT_SPREAD = 8  # degrees: the standard deviation of a device's Laplace tilt, about upright
_GAIN_ERROR = 0.05  # the standard deviation of a gain's relative Gaussian error
_TAIL = 0.1  # the case `tail` is for the worst tenth of the samples
SAMPLED = {  # LEDs, users, samples, the keys
    "mean": (4, 3, 100, {"maximize": "sum_rate", "offset": BIAS}),
    "fair": (9, 4, 200, {"maximize": "geometric_rate", "led_peak": 12}),
    "mse": (9, 4, 100, {}),
    "tail": (9, 3, 100, {"maximize": "min_rate", "offset": BIAS}),
}


class Case(NamedTuple):
    """A problem twice over: the arguments of `jtod.solve`, and those of the benchmark's model."""

    scenario: jtod.Scenario
    options: dict | None = None
    formula: Callable | None = None
    listener: np.ndarray | None = None
    terms: Terms | None = None
    variables: tuple = ()  # the CVXPY variables in the options

    def problem(self):
        return Problem(self.scenario, self.formula, self.listener, self.terms)


class Group(NamedTuple):
    """`cases` takes the number of the placements, and gives a function for each case by name."""

    cases: Callable
    peers: tuple


def gains(leds, positions, faces=1, **angles):
    """The direct gains from a square grid of LEDs. Several faces tilt by 30° to different sides."""
    detectors = {"positions": np.repeat(positions, faces, axis=0), "area": 1e-4} | angles
    if faces > 1:
        azimuths = np.tile(np.arange(faces) * 360 / faces, len(positions))
        detectors |= {"tilt": 30, "azimuth": azimuths}
    side = math.isqrt(leds)
    lamps = {"positions": rooms.grid(ROOM, side, side), "semi_angle": 60}
    room = jtod.Room(size=ROOM, leds=lamps, detectors=detectors, reflections=0)
    return np.array(jtod.Scenario(room=room, thermal_variance=1, offset=1).gains)


def many_gains(leds, positions, **angles):
    """The same for more detectors than one room can hold. Each angle has one entry for each."""
    parts = np.array_split(np.arange(len(positions)), math.ceil(len(positions) / 1000))
    return np.vstack(
        [gains(leds, positions[i], **{key: angles[key][i] for key in angles}) for i in parts]
    )


def users_case(leds, users, seed, faces=1, spread=1.0, **keys):
    """A downlink with shot noise. `spread` shrinks the users' positions towards the first one."""
    positions = rooms.random_users(ROOM, users, seed=seed)
    positions = positions[0] + spread * (positions - positions[0])
    keys = {"link": "downlink", "responsivity": 0.53, "pam_order": 4, "snr_gap": 1.423} | keys
    keys |= {"thermal_variance": 1e-13, "shot_factor": 320, "detectors_per_user": faces}
    return Case(jtod.Scenario(gains=gains(leds, positions, faces), **keys))


def users(placements):
    fair, total = {"maximize": "min_rate"}, {"maximize": "sum_rate", "offset": BIAS}
    noma, splitting = {"access": "noma"}, {"access": "rate-splitting"}
    two_streams = {"streams_per_user": 2}
    nulls, floors = {"constraints": {"zero_forcing": True}}, {"constraints": {"min_rate": 0.5}}
    table = {  # LEDs, users, other keys
        "three-faces": (9, 3, total | {"faces": 3}),
        "two-streams": (9, 2, fair | two_streams | {"faces": 3, "total_power": 45, "led_peak": 12}),
        "two-faces-mse": (4, 4, {"faces": 2, "total_power": 20}),
        "block-diagonal": (9, 3, total | two_streams | nulls | {"faces": 2}),
        "noma-fair": (4, 3, noma | fair | {"spread": 0.15, "offset": BIAS}),
        "noma-one-led": (1, 3, noma | total | floors | {"offset": 40}),
        "splitting-crowded": (4, 5, splitting | fair | {"total_power": 20, "led_peak": 9}),
        "splitting-close": (9, 4, splitting | fair | {"spread": 0.15, "offset": BIAS}),
    }
    return {
        f"{name}-{placements}": partial(users_case, leds, count, placements, **keys)
        for name, (leds, count, keys) in table.items()
    }


def experiment_link(leds, users, seed):
    """A sum-rate downlink with 2-PAM and a fixed bias, and the channel of one further detector."""
    H = gains(leds, rooms.random_users(ROOM, users + 1, seed=seed))
    keys = {"link": "downlink", "pam_order": 2, "snr_gap": np.pi * np.e / 2, "offset": BIAS}
    keys |= {"responsivity": 0.53, "thermal_variance": 1e-12, "maximize": "sum_rate"}
    scenario = jtod.Scenario(gains=H[:-1], **keys)
    return scenario, scenario.responsivity * H[-1]


def least_rate(scenario):
    """The least rate in SLSQP's design. A case is made without jtod's solver, which may change."""
    problem = Problem(scenario)
    descend = Slsqp(problem, 1e-7, np.inf)
    best = min((descend(*start) for start in starts(problem, 3)), key=lambda x: problem.judge(*x))
    return problem.rates(problem.errors(*best)[0])[0].min()


@cache
def binding_floor(leds, users, seed):
    scenario = experiment_link(leds, users, seed)[0]
    low, high = least_rate(scenario), least_rate(scenario.replace(maximize="min_rate"))
    return round(float(low + _FLOOR_POSITION * (high - low)), 3)


def experiment(kind, leds, users, seed):
    """One of the `EXPERIMENTS`. Its power is u = ‖P / B‖², for the bias B."""
    link, listener = experiment_link(leds, users, seed)

    def rate(x):
        return cp.sum(x.user_rate)

    def power(x):
        return cp.sum_squares(x.precoder / BIAS)

    def secrecy_rate(x):
        snr = cp.square(listener @ x.precoder) / link.thermal_variance
        return cp.Maximize(cp.sum(x.user_rate - cp.log1p(snr / link.snr_gap) / np.log(4)))

    if kind in ("floors", "least_power"):
        link = link.replace(constraints={"min_rate": binding_floor(leds, users, seed)})
    match kind:
        case "floors":
            return Case(link)
        case "budget":
            budget = {"budget": 0.2 * leds * BIAS**2, "include_offset": False}
            return Case(link.replace(constraints={"electrical_power": budget}))
        case "price":
            options = {"objective": lambda x: cp.Maximize(rate(x) - 8 * power(x) / leds)}
            return Case(link, options, lambda rate, u: 8 * u / leds - rate)
        case "least_power":
            return Case(link, {"objective": lambda x: cp.Minimize(power(x))}, lambda _, u: u)
        case "efficiency":
            options = {"objective": lambda x: cp.Maximize(rate(x) / (leds / 4 + power(x)))}
            return Case(link, options | {"convexify": True}, lambda rate, u: -rate / (leds / 4 + u))
        case "secrecy":
            return Case(link, {"objective": secrecy_rate, "convexify": True}, listener=listener)
    raise ValueError(f"no experiment is called {kind!r}")


def seeds(placements):
    """The seeds of one set of placements. No two sets share one."""
    return range(PLACEMENTS * placements, PLACEMENTS * (placements + 1))


def experiments(placements):
    return {
        f"{leds}x{users}-{kind}-{seed}": partial(experiment, kind, leds, users, seed)
        for leds, users in EXPERIMENT_ROOMS
        for kind in EXPERIMENTS
        for seed in seeds(placements)
    }


def kink(kind, leds, users, seed):
    """One of the `KINKS`, as a user would write it, with two listeners and u = ‖P / B‖² / N.

    `min` and `level` are one problem, spelt in two ways. `slack` is the plain sum rate, and
    `targets` is smooth, but has curvature in the rates.
    """
    link = experiment_link(leds, users, seed)[0]
    listeners = link.responsivity * gains(leds, rooms.random_users(ROOM, users + 2, seed=seed))[-2:]
    noise = link.thermal_variance

    def u(x):
        return cp.sum_squares(x.precoder / BIAS) / leds

    def bits(sinr):
        return cp.log1p(sinr / link.snr_gap) / np.log(4)

    def secrecy_rate(x):
        overheard = cp.sum(bits(cp.square(listeners @ x.precoder) / noise), axis=1)
        return cp.Maximize(cp.sum(x.user_rate) - cp.max(overheard))

    def sinr(x):
        received = link.channel @ x.precoder
        interference = cp.sum(cp.square(cp.multiply(1 - np.eye(users), received)), axis=1)
        return cp.square(cp.diag(received)) / (interference + noise)

    fair = partial(
        Case, link.replace(maximize="min_rate"), formula=lambda rate, power: power / leds - rate
    )
    match kind:
        case "min":
            return fair({"objective": lambda x: cp.Maximize(cp.min(x.user_rate) - u(x))})
        case "level":
            t = cp.Variable(name="t")
            options = {"objective": lambda x: cp.Maximize(t - u(x))}
            options["constraints"] = {"level": lambda x: t <= x.user_rate}
            return fair(options, variables=(t,))
        case "abs":
            price = _SWING_PRICE / leds
            options = {"penalty": lambda x: price * cp.sum(cp.abs(x.precoder)) / BIAS}
            return Case(link, options, terms=Terms(swing_price=price))
        case "norm":
            limits = {"norm": lambda x: cp.norm(x.precoder, 2, axis=1) <= BIAS / 2}
            return Case(link, {"constraints": limits}, terms=Terms(led_budget=1 / 4))
        case "leak":
            limits = {"leak": lambda x: cp.abs(listeners @ x.precoder) <= np.sqrt(noise)}
            return Case(link, {"constraints": limits}, terms=Terms(leaks=listeners))
        case "max":
            return Case(link, {"objective": secrecy_rate, "convexify": True}, listener=listeners)
        case "slack":
            g = cp.Variable(users, nonneg=True, name="g")
            options = {"objective": lambda _: cp.Maximize(cp.sum(bits(g))), "convexify": True}
            options["constraints"] = {"sinr": lambda x: g <= sinr(x)}
            return Case(link, options, variables=(g,))
        case "targets":
            targets = np.linspace(*_TARGETS, users)

            def miss(x):
                return cp.Minimize(cp.sum_squares(x.user_rate - targets) + u(x) / 10)

            options, terms = {"objective": miss, "convexify": True}, Terms(targets=targets)
            return Case(link, options, lambda rate, power: power / leds / 10 - rate, terms=terms)
    raise ValueError(f"no kink is called {kind!r}")


def kinks(placements):
    """Each room has the first of the experiments' placements."""
    seed = seeds(placements)[0]
    return {
        f"{leds}x{users}-{kind}-{seed}": partial(kink, kind, leds, users, seed)
        for leds, users in EXPERIMENT_ROOMS
        for kind in KINKS
    }


def tilted_gains(leds, positions, count, rng):
    """Samples of the gains, (count, users, LEDs). Each device tilts to a random side."""
    size = count * len(positions)
    tilts = np.abs(rng.laplace(scale=_TILT_SPREAD / np.sqrt(2), size=size))
    angles = {"tilt": np.minimum(tilts, 90), "azimuth": rng.uniform(0, 360, size)}
    return many_gains(leds, np.tile(positions, (count, 1)), **angles).reshape(count, -1, leds)


def sampled_case(kind, seed, leds=None, users=None, count=None):
    """One of `SAMPLED`, by default at its size there. `mse` has gain errors, the others tilts."""
    *usual, keys = SAMPLED[kind]
    leds, users, count = leds or usual[0], users or usual[1], count or usual[2]
    light = {} if "offset" in keys else {"total_power": BIAS * leds}
    nominal = users_case(leds, users, seed, **light, **keys).scenario
    rng = np.random.default_rng([1, seed])  # apart from the stream that places the users
    if kind == "mse":
        errors = _GAIN_ERROR * rng.standard_normal((count, users, leds))
        stack = np.asarray(nominal.gains) * (1 + errors)
    else:
        stack = tilted_gains(leds, rooms.random_users(ROOM, users, seed=seed), count, rng)
    return Case(nominal.replace(samples=stack, tail=_TAIL if kind == "tail" else 1))


def samples(placements):
    return {
        f"{kind}-{seed}": partial(sampled_case, kind, seed)
        for kind in SAMPLED
        for seed in seeds(placements)
    }


def as_cases(scenarios):
    return {name: lambda make=make: Case(make()) for name, make in scenarios.items()}


# A peer is stopped once it is slower than an earlier one, so the first always has its full time.
_PAPER_PEERS = ("IPOPT", "L-BFGS-B", "SLSQP", "IPOPT, L-BFGS", "WMMSE")
_EPIGRAPH_PEERS = ("IPOPT, epigraph", "SLSQP, epigraph")
GROUPS = {
    "paper": Group(lambda _: as_cases(cases.standard()), _PAPER_PEERS),
    "users": Group(users, ("IPOPT", "SLSQP", "SCA")),
    "experiments": Group(experiments, ("IPOPT", "SLSQP", "Uno")),
    "kinks": Group(kinks, ("IPOPT", "SLSQP", "Uno")),
    "samples": Group(samples, ("L-BFGS-B", "SLSQP", "IPOPT, L-BFGS", "IPOPT", *_EPIGRAPH_PEERS)),
}


def from_folder(folder):
    """The group of the problem files in a folder."""
    peers = (*_PAPER_PEERS, "SCA", *_EPIGRAPH_PEERS)
    return Group(lambda _: as_cases(cases.from_folder(folder)), peers)
