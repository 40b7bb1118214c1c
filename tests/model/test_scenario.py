import dataclasses
import pickle

import numpy as np
import pytest

import jtod
from jtod import Design, InputError, Scenario

BASE = {"gains": [[1, 0.5], [0.25, 1]], "thermal_variance": 0.01, "total_power": 30}
FIXED = {"total_power": None, "offset": 5}


def test_rgb_channel_is_ordered_colour_by_colour():
    H = Scenario(**BASE, crosstalk=0.1, responsivity=2).channel
    np.testing.assert_allclose(H[0], [1.8, 0.9, 0.2, 0.1, 0, 0])
    np.testing.assert_allclose(H[3], [0.05, 0.2, 0.4, 1.6, 0.05, 0.2])


@pytest.mark.parametrize("order", [2, 3, 4, 16])
def test_pam_figures_are_those_of_its_levels(order):
    s, levels = Scenario(**BASE, pam_order=order), np.arange(1 - order, order, 2)
    assert (s.symbol_peak, s.symbol_variance) == pytest.approx((levels.max(), levels.var()))


def test_a_scenario_never_changes():
    gains = np.eye(2)
    s = Scenario(**{**BASE, "gains": gains})
    gains[0, 0] = 9
    assert s.channel[0, 0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        s.total_power = 1
    for copy in (s, pickle.loads(pickle.dumps(s))):
        with pytest.raises(ValueError, match="read-only"):
            copy.gains[0, 0] = 2


def test_replace_changes_one_value_and_what_follows_from_it(case5):
    wider = case5.replace(gains=np.ones((3, 4)))
    assert (wider.stream_count, case5.stream_count, wider.crosstalk) == (9, 6, 0.05)
    assert wider != case5 == case5.replace()
    assert hash(case5) == hash(case5.replace())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"thermal_varience": 1}, "did you mean 'thermal_variance'"),
        ({"gains": [[1, -0.5]]}, r"gains must be at least 0, not -0.5 \(row 1, column 2\)"),
        ({"gains": [[1, np.nan]]}, "gains must be finite"),
        ({"gains": [[1, 2], [3]]}, "gains is ragged: row 2"),
        ({"gains": [[1, True]]}, "real numbers"),
        ({"gains": [[1j]]}, "real numbers"),
        ({"gains": [1, 2]}, "must be a matrix"),
        ({"gains": [[0, 0]]}, "all zero"),
        ({"gains": None}, "gains is required"),
        ({"gains": "h.csv"}, "read_channel"),
        ({"thermal_variance": -1}, "thermal_variance must be at least 0"),
        ({"total_power": 0}, "total_power must be above 0"),
        ({"total_power": "30"}, "total_power must be a number"),
        ({"dimming": 1.5}, "dimming must be above 0 and at most 1"),
        ({"pam_order": 2.5}, "pam_order must be a whole number"),
        ({"crosstalk": 0.6}, "crosstalk must be"),
        ({"crosstalk": [[1, 0]]}, "square"),
        ({"streams": 3}, "streams must be at least 1 and at most 2"),
        ({"link": "down"}, "unknown link"),
        ({"color_ratio": [1, 1, 1]}, "needs coloured LEDs"),
        ({"crosstalk": 0, "color_ratio": [1, 1]}, "color_ratio must be 3 numbers"),
        ({"led_peak": [1, 2, 3]}, "led_peak must be one number or one per LED"),
        ({"link": "downlink", "streams": 1}, "streams is for p2p"),
        ({"link": "uplink", "uncertainty": 0.1}, "uncertainty is for the downlink"),
        ({"link": "downlink", "uncertainty": [0.1] * 3}, "one per user"),
        ({"link": "downlink", "minimize": "determinant"}, "needs a full equalizer"),
        ({"mse_target": 1}, "mse_target is for minimize = 'dimming'"),
        ({"minimize": "dimming"}, "needs mse_target"),
        ({"minimize": "dimming", "mse_target": 1, "dimming": 0.5}, "dimming cannot be set"),
        ({"minimize": "geometric_mse", "weights": [1, 2]}, "weights are for"),
        ({"snr_gap": 0.5}, "snr_gap must be at least 1"),
        ({"snr_gap": "3 dB"}, "snr_gap must be a number"),
        ({"offset": 5}, "offset fixes the light, so total_power cannot"),
        ({**FIXED, "dimming": 0.5}, "so dimming cannot"),
        ({**FIXED, "crosstalk": 0, "color_ratio": [1, 1, 1]}, "so color_ratio cannot"),
        ({**FIXED, "offset": [0, 0]}, "offset is zero for every LED"),
        ({**FIXED, "offset": [1, -1]}, "offset must be at least 0"),
        ({**FIXED, "offset": [1, 2, 3]}, "offset must be one number or one per LED"),
        ({**FIXED, "minimize": "dimming", "mse_target": 1}, "offset cannot be set"),
        ({"led_floor": -1}, "led_floor must be at least 0"),
        ({"led_floor": [1, 2, 3]}, "led_floor must be one number or one per LED"),
        ({"led_floor": [1, 5], "led_peak": 4}, "led_floor must not be above led_peak"),
        ({"maximize": "sum_rate", "minimize": "sum_mse"}, "not both"),
        ({"maximize": "sum_mse"}, "write minimize = 'sum_mse'"),
        ({"minimize": "sum_rate"}, "write maximize = 'sum_rate'"),
        ({"maximize": "sumrate"}, "did you mean 'sum_rate'"),
        ({"maximize": "min_rate", "mse_target": 1}, "not for maximize = 'min_rate'"),
        ({"constraints": ["zero_forcing"]}, "constraints must be a table"),
        ({"constraints": {"zero_force": True}}, "did you mean 'zero_forcing'"),
        ({"constraints": {"zero_forcing": 1}}, "takes after_combining, true or false"),
        ({"constraints": {"min_rate": True}}, "'min_rate' takes bits"),
        ({"constraints": {"min_rate": -1}}, "least rate must be at least 0"),
        ({"constraints": {"offset_bounds": {"low": 1}}}, "takes lower, upper"),
        ({"constraints": {"mine": lambda x: []}}, "give it to solve"),
    ],
)
def test_bad_values_are_refused_by_name(values, message):
    with pytest.raises(InputError, match=message):
        Scenario(**{**BASE, **values})


def test_replace_drops_what_a_key_stands_in_for():
    s = Scenario(**BASE, crosstalk=0, color_ratio=[1, 2, 3], dimming=0.5)
    fixed = s.replace(offset=[1, 3])
    assert (fixed.total_power, fixed.dimming, fixed.color_ratio) == (None, 1, None)
    assert (fixed.mean_offset, fixed.replace(total_power=6).offset) == (2, None)
    rate = Scenario(**BASE, minimize="dimming", mse_target=1).replace(maximize="sum_rate")
    assert (rate.goal, rate.minimize, rate.mse_target) == ("sum_rate", None, None)
    assert rate.replace(minimize="max_mse").maximize is None


def test_a_missing_key_is_our_own_error():
    with pytest.raises(InputError, match="total_power is required"):
        Scenario(gains=[[1]], thermal_variance=1)


def test_a_design_scores_the_users_own_matrices():
    s = Scenario(gains=[[2]], thermal_variance=1, shot_factor=0.5, total_power=3)
    assert Design(s, [[1]], [3], [[0.25]]).mse == pytest.approx(5 * 0.25 + 4 / 16)
    assert Design(s, [[2]], [3]).residuals == {"nonnegative": 1, "power": 0}
    with pytest.raises(InputError, match=r"precoder must have shape \(1, 1\)"):
        Design(s, [[1, 1]], [3])
    with pytest.raises(InputError, match="must be diagonal"):
        Design(Scenario(**BASE, link="uplink"), np.ones((2, 2)), [15, 15])


def test_designs_pickle_without_their_problems_or_lambdas(case5):
    design = jtod.solve(case5, starts=1, constraints={"first": lambda x: x.offset[0] <= 4})
    data = pickle.dumps(design)
    copy = pickle.loads(data)
    assert b"cvxpy." not in data
    assert (copy.scenario, copy.mse, str(copy)) == (case5, design.mse, str(design))


def test_jupyter_tables_are_compact():
    large = Scenario(**{**BASE, "gains": np.eye(30)})
    design = jtod.solve(large, "zf")
    assert "30 x 30 values" in large._repr_html_()
    assert f"{design.mse:.6g}" in design._repr_html_()
    assert max(len(large._repr_html_()), len(design._repr_html_())) < 2000
