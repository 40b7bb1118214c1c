import numpy as np
import pytest
import truth

import jtod
from jtod import InputError


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize(
    ("link", "gains"), [("downlink", [[1, 0.4, 0.2]]), ("uplink", [[1], [0.4], [0.2]])]
)
def test_one_user_is_a_point_to_point_link(link, gains, method):
    s = truth.random_scenario(0, link, gains=gains)
    single = jtod.solve(s.replace(link="p2p"))
    assert jtod.solve(s, method, starts=2).mse == pytest.approx(single.mse, rel=1e-6)


def test_one_user_gets_all_the_light_from_its_best_led():
    s = truth.random_scenario(0, "downlink", gains=[[0.5, 2, 1]], total_power=9)
    noise = 0.02 * (1 + 0.7 * 2 * 9)
    assert jtod.solve(s).mse == pytest.approx(5 / (1 + 5 * (2 * 9 / 3) ** 2 / noise), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_with_more_users_than_leds_the_abandoned_are_named(method):
    s = truth.random_scenario(0, "downlink", gains=[[1, 0], [0.1, 0.1], [0, 1]])
    with pytest.warns(jtod.DesignWarning, match=r"1 of 3 users are abandoned \(no. 2\)"):
        d = jtod.solve(s, method, starts=6)
    truth.check(d)
    assert d.dead_streams == [1]


@pytest.mark.parametrize("seed", range(4))
def test_a_downlink_at_120_db_converges_to_the_value_of_the_qp_steps(seed):
    gains = np.random.default_rng(seed).random((2, 4))
    s = truth.random_scenario(0, "downlink", gains=gains, thermal_variance=1e-12)
    d = jtod.solve(s, starts=3)
    assert (d.status, len(d.history) < 1000) == ("converged", True)
    assert d.mse == pytest.approx(jtod.solve(s, "alternating", starts=3).mse, rel=1e-5, abs=0)


def test_downlink_gains_are_positive():
    d = jtod.solve(truth.random_scenario(3, "downlink", (3, 4)))
    again = jtod.solve(d.scenario, start=(-d.precoder, d.offset))
    assert (again.equalizer.diagonal() > 0).all()


def test_svd_is_refused_where_users_cannot_cooperate():
    with pytest.raises(InputError, match="needs a p2p link"):
        jtod.solve(jtod.load("downlink"), "svd")


@pytest.mark.parametrize("shape", [(4, 4), (5, 3), (2, 3)])
@pytest.mark.parametrize("gain", [1, 1e-6])
def test_duality_keeps_each_users_mse_without_shot_noise(shape, gain):
    s = truth.in_units(truth.random_scenario(1, "uplink", shape, shot_factor=0), gain)
    uplink = jtod.solve(s)
    dual = jtod.dual_downlink(uplink)
    d = dual.downlink
    recomputed = truth.stream_mse(d.scenario, d.precoder, d.offset, d.equalizer, s.channel.T)
    np.testing.assert_allclose(recomputed, uplink.stream_mse, rtol=1e-9)
    np.testing.assert_allclose(dual.downlink_mse, dual.uplink_mse, rtol=1e-9)
    assert (d.precoder**2).sum() == pytest.approx((uplink.precoder**2).sum())


def test_duality_fails_with_shot_noise_and_breaks_the_lighting():
    dual = jtod.dual_downlink(jtod.solve(truth.random_scenario(1, "uplink", shot_factor=5)))
    assert np.abs(dual.downlink_mse / dual.uplink_mse - 1).max() > 0.01
    assert dual.residuals["nonnegative"] > 0.1


def test_duality_starts_from_an_uplink(case5):
    with pytest.raises(InputError, match="starts from an uplink"):
        jtod.dual_downlink(jtod.solve(case5))
