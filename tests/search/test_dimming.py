import numpy as np
import pytest
import truth

import jtod
from jtod import InfeasibleError, UnboundedError, formulations


def dimmed(s, target):
    return s.replace(minimize="dimming", mse_target=target)


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("variance", [1e-2, 1e-10])
def test_one_led_has_a_closed_form(method, variance):
    s = jtod.Scenario(gains=[[1]], thermal_variance=variance, shot_factor=2, total_power=30)
    snr = 5 / 0.05 - 1  # = r (b / d)² / σ²(1 + ς² b)
    offset = np.roots([5 / 9, -2 * snr * variance, -snr * variance]).max()
    d = jtod.solve(dimmed(s, 0.05), method, starts=1)
    assert d.dimming == pytest.approx(offset / 30, rel=1e-5, abs=0)
    assert d.mse <= 0.05


@pytest.mark.parametrize(
    ("link", "changes"),
    [
        *((link, {}) for link in truth.LINKS),
        ("p2p", {"thermal_variance": 1e-9}),
        ("downlink", {"uncertainty": 0.02}),
        ("downlink", {"led_peak": 4.5}),
    ],
)
def test_the_target_is_met_and_less_light_misses_it(link, changes):
    s = truth.random_scenario(2, link, (2, 2), **changes)
    d = jtod.solve(dimmed(s, 0.6), starts=2)
    truth.check(d)
    assert (d.objective, d.status) == (d.dimming, "converged")
    assert d.worst_case_mse <= 0.6
    assert jtod.solve(s.replace(dimming=0.999 * d.dimming), starts=2).worst_case_mse > 0.6


def test_the_papers_convex_problem_lowers_the_level_and_meets_the_target():
    s = jtod.load("dimming")
    bright = jtod.solve(s.replace(minimize="sum_mse", mse_target=None))
    step = formulations.dimming_step(s)
    step.update(bright)
    level = step.problem.solve("CLARABEL")
    P, b = step.precoder.value, step.offset.value
    assert 0.34683171 < level == pytest.approx(b.sum() / 30)
    assert level < 0.95
    assert truth.stream_mse(s, P, b, bright.equalizer).sum() == pytest.approx(1, rel=1e-5)


def test_an_unreachable_target_states_the_best_mse(case5):
    with pytest.raises(InfeasibleError, match=r"best MSE found is 0\.28828"):
        jtod.solve(dimmed(case5, 0.1))


def test_without_noise_no_level_is_lowest(case5):
    with pytest.raises(UnboundedError, match="any dimming level"):
        jtod.solve(dimmed(case5.replace(thermal_variance=0), 0.1))


def test_a_constraint_may_be_named_dimming():
    s = dimmed(truth.random_scenario(2, shape=(2, 2)), 2)
    assert jtod.solve(s, constraints={"dimming": lambda x: x.offset[0] <= 1}).offset[0] <= 1


def test_a_floor_on_the_rate_decides_the_level():
    s = jtod.Scenario(gains=[[1]], thermal_variance=1, total_power=30, pam_order=2)
    d = jtod.solve(dimmed(s.replace(constraints={"min_rate": 2}), 0.5), starts=1)
    assert (d.status, d.offset[0]) == ("converged", pytest.approx(np.sqrt(15), rel=1e-4))


def test_a_floor_on_the_light_decides_the_level():
    s = dimmed(truth.random_scenario(2, shape=(2, 2)), 2)
    d = jtod.solve(s, starts=2, constraints={"floor": jtod.constraints.offset_bounds(lower=4)})
    assert d.dimming == pytest.approx(0.8, rel=1e-5)
