"""Every link with every goal and every shipped constraint, each checked here in NumPy."""

import numpy as np
import pytest
import truth

import jtod
from jtod import InputError
from jtod import constraints as c

# Two emitters and two detectors keep the robust SDPs small.
ROOM = {
    "size": [2, 2, 2],
    "efficacy": 300,
    "leds": {"positions": [[0.5, 1, 2], [1.5, 1, 2]], "semi_angle": 30},
    "detectors": {"positions": [[0.5, 1, 0.85], [1.4, 1, 0.85]], "area": 1e-4},
}
WHITE = jtod.Scenario(room=ROOM, thermal_variance=2e-10, shot_factor=1e3, total_power=10)
COLORED = truth.random_scenario(0, shape=(1, 1), crosstalk=[[1, 0.1], [0.2, 0.6]], total_power=10)
LINKS = {link: {"link": link} for link in truth.LINKS}
LINKS["robust"] = {"link": "downlink", "uncertainty": 0.02}
GOALS = {goal: {"minimize": goal} for goal in ("max_mse", "geometric_mse", "determinant")}
GOALS |= {"sum": {}, "weighted": {"weights": [1, 3]}}
GOALS["dimming"] = {"minimize": "dimming", "mse_target": 1.0}


def lux(d):
    return jtod.rooms.illuminance(d).lux


# By name: the constraint, and its excess, which must not be positive.
CONSTRAINTS = {
    "peak": (c.peak([8, 9]), lambda d: d.offset + d.swing - [8, 9]),
    "bounds": (c.offset_bounds([0, 5.5], [3, 9]), lambda d: [d.offset[0] - 3, 5.5 - d.offset[1]]),
    "power": (c.power_ceiling(), lambda d: d.offset.sum() - 10),
    "color": (c.color_tolerance(0.02), lambda d: abs(d.offset[0] / d.offset.sum() - 0.5) - 0.02),
    "budget": (
        c.electrical_power(65),
        lambda d: (5 * (d.precoder**2).sum() + d.offset @ d.offset) / 65 - 1,
    ),
    "mask": (c.stream_mask([[1, 0], [1, 1]]), lambda d: abs(d.precoder[0, 1])),
    "ceiling": (c.mse_ceiling([0.3, 0.6]), lambda d: d.worst_stream_mse - [0.3, 0.6]),
    "lux": (c.min_illuminance(60), lambda d: 1 - lux(d) / 60),
    "uniform": (c.uniformity(0.15), lambda d: 0.15 - lux(d) / lux(d).mean()),
}


def check(scenario, name, method):
    constraint, excess = CONSTRAINTS[name]
    d = jtod.solve(scenario, method, starts=1, max_iterations=25, constraints={name: constraint})
    assert np.max(excess(d)) <= 1e-8
    assert (d.swing <= d.offset + 1e-8).all()
    assert max(d.residuals.values()) <= 1e-8
    if scenario.minimize == "dimming":
        assert d.worst_case_mse <= 1
    elif name != "power":
        assert d.offset.sum() == pytest.approx(10, rel=1e-8)
    assert d.mse < 5.5


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("link", LINKS)
def test_each_combination_is_feasible_or_refused_with_a_reason(link, goal, name):
    base, changes = COLORED if name == "color" else WHITE, LINKS[link] | GOALS[goal]
    if goal == "determinant" and changes["link"] == "downlink":
        with pytest.raises(InputError, match="needs a full equalizer"):
            base.replace(**changes)
    else:
        check(base.replace(**changes), name, "auto")


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize(
    "method", ["alternating-joint", "alternating-blocks", "gradient-projection", "paper-sdp"]
)
def test_each_method_takes_each_constraint(method, name):
    base = COLORED if name == "color" else WHITE
    check(base.replace(**LINKS["robust" if method == "paper-sdp" else "downlink"]), name, method)
