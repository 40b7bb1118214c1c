"""Every kind of constraint's shadow prices, against finite differences of the optimum."""

import cvxpy as cp
import numpy as np
import pytest

import jtod
from jtod import constraints as shipped

SIZE = [5, 5, 3]
BIAS = 5.0
GAINS = np.array([3e-6, 1e-6, 2e-6])
LINKS = {
    "downlink": {"link": "downlink", "maximize": "sum_rate"},
    "fair": {"link": "downlink", "maximize": "min_rate", "shot_factor": 3e4},
    "p2p": {"streams": 2, "shot_factor": 3e4},
    "noma": {"link": "downlink", "access": "noma", "maximize": "geometric_rate"},
}


def scenario_for(link, seed):
    room = jtod.Room(
        size=SIZE,
        leds={"positions": jtod.rooms.grid(SIZE, 3, 2), "semi_angle": 60},
        detectors={"positions": jtod.rooms.random_users(SIZE, 3, seed=seed), "area": 1e-4},
        efficacy=300,
    )
    return jtod.Scenario(room=room, thermal_variance=1e-13, total_power=6 * BIAS, **LINKS[link])


# Each kind takes the design without it, and gives a limit that binds, the constraint as a function
# of that limit, and the sign of the change of the limit that relaxes it.


def box(free):
    def both_sides(limit):
        return lambda x: [x.precoder <= limit[0], x.precoder >= -limit[1]]

    return np.full((2, *free.precoder.shape), 0.4 * np.abs(free.precoder).max()), both_sides, 1


def leak(free):
    """A limit on each stream's amplitude at a listener, which a column's sign does not change."""
    g = free.scenario.gains.mean(0)
    limit = np.full(free.scenario.stream_count, 0.3 * np.max((g @ free.precoder) ** 2))
    return limit, lambda limit: lambda x: cp.square(g @ x.precoder) <= limit, 1


def null(free):
    """At a right side of zero it is a linear equality of the fast path."""
    g = 1e6 * free.scenario.gains.mean(0) * np.linspace(0.5, 1.5, 6)
    return np.zeros(free.scenario.stream_count), lambda c: lambda x: g @ x.precoder == c, 1


def entries(free):
    """The largest entry of each column is held at zero."""
    places = np.abs(free.precoder).argmax(0), np.arange(free.scenario.stream_count)
    return np.zeros(len(places[0])), lambda c: lambda x: x.precoder[places] == c, 1


def norms(free):
    limit = np.full(6, 0.6 * np.linalg.norm(free.precoder, axis=1).max())
    return limit, lambda limit: lambda x: cp.norm(x.precoder, 2, axis=1) <= limit, 1


def uneven(values, factor):
    """A limit that asks the worst entry to improve by `factor`, and leaves the others slack."""
    worst = values == (values.min() if factor > 1 else values.max())
    return values * np.where(worst & (worst.cumsum() == 1), factor, factor**-20)


def least_lux(free):
    return np.array(1.05 * (free.scenario.lux_per_watt() @ free.offset).min())


KINDS = {
    "box": box,
    "leak": leak,
    "null": null,
    "entries": entries,
    "norms": norms,
    "swing": lambda d: (np.full(6, 0.7 * d.swing.max()), lambda c: lambda x: x.swing <= c, 1),
    "largest": lambda d: (0.8 * d.offset.max(), lambda c: lambda x: cp.max(x.offset) <= c, 1),
    "one offset": lambda d: (0.7 * d.offset.max(), lambda c: lambda x: x.offset[1] == c, 1),
    "peak": lambda d: (np.full(6, 0.8 * (d.offset + d.swing).max()), shipped.peak, 1),
    "floor": lambda d: (np.full(6, 0.5), shipped.floor, -1),
    "bounds": lambda d: (np.full(6, 0.9 * BIAS), shipped.offset_bounds, -1),
    "budget": lambda d: (
        0.5 * d.scenario.symbol_variance * np.sum(d.precoder**2),
        lambda c: shipped.electrical_power(float(c), include_offset=False),
        1,
    ),
    "mse": lambda d: (uneven(d.stream_mse, 0.95), shipped.mse_ceiling, 1),
    "sinr": lambda d: (uneven(d.sinr, 1.05), shipped.min_sinr, -1),
    "rate": lambda d: (uneven(d.user_rate, 1.02), shipped.min_rate, -1),
    "lux": lambda d: (least_lux(d), lambda c: shipped.min_illuminance(float(c)), -1),
}
EQUALITIES = ("null", "entries", "one offset")
# Point-to-point streams evade a limit on one of them by changing places.
BINDS_ON = {kind: ["downlink", "fair"] for kind in ("null", "entries", "mse", "sinr", "rate")}


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_prices_predict_the_gain_from_relaxing_a_constraint(kind, seed, method):
    links = BINDS_ON.get(kind, list(LINKS))
    scenario = scenario_for(links[seed % len(links)], seed)
    limit, constraint, sign = KINDS[kind](jtod.solve(scenario))
    design = jtod.solve(scenario, method, constraints={"c": constraint(limit)}, starts=2, seed=seed)
    assert design.status == "converged"

    prices = design.prices["c"].reshape(np.shape(limit) or -1)
    step = 1e-3 * (np.abs(limit) if np.any(limit) else np.abs(design.precoder).max())
    step = step * np.random.default_rng(seed).uniform(0.2, 1, np.shape(limit))
    if kind in EQUALITIES:  # the price says which side gains, if any
        step = step * np.sign(prices) * (np.abs(prices) > 0.01 * np.abs(prices).max())
    before, after = (
        jtod.solve(scenario, "alternating", constraints={"c": constraint(c)}, start=design)
        for c in (limit, limit + sign * step)
    )
    gain = (after.objective - before.objective) * (1 if design.maximizes else -1)
    assert gain > 1e-7 * design.objective
    assert np.sum(prices * step) == pytest.approx(gain, rel=0.03)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("link", ["downlink", "p2p"])
def test_prices_follow_the_signs_and_the_order_of_the_returned_columns(link, seed):
    scenario = scenario_for(link, seed)
    free = jtod.solve(scenario)
    for limit, constraint, _ in box(free), null(free):
        options = {"constraints": {"c": constraint(limit)}, "seed": seed}
        fast = jtod.solve(scenario, **options)
        expected = jtod.solve(scenario, "alternating", start=fast, **options).prices["c"]
        assert fast.method == "fast-path"
        np.testing.assert_allclose(fast.prices["c"], expected, atol=0.02 * np.abs(expected).max())


def least_power(light, of_offset, noise):
    """A matched filter needs the power ‖P‖² = SINR σ² / ‖h‖², whatever the offsets."""
    return jtod.solve(
        jtod.Scenario(gains=[GAINS], link="downlink", pam_order=2, thermal_variance=noise, **light),
        objective=lambda x: cp.Minimize(cp.sum_squares(x.precoder) + of_offset(x.offset)),
        constraints={"floor": lambda x: x.sinr >= 10},
        starts=2,
    )


@pytest.mark.parametrize("light", [{"offset": 20}, {"total_power": 60}])
@pytest.mark.parametrize("of_offset", [cp.sum, cp.sum_squares])
def test_a_large_term_in_the_offsets_does_not_hide_the_price_of_a_floor(light, of_offset):
    price = least_power(light, of_offset, 1e-15).prices["floor"][0]
    assert price == pytest.approx(1e-15 / (GAINS @ GAINS), rel=0.02)


def test_a_price_below_the_solvers_accuracy_is_withheld():
    with pytest.warns(jtod.DesignWarning, match="depends on the precoder"):
        assert least_power({"offset": 20}, cp.sum_squares, 1e-18).prices == {}
