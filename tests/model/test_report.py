"""The causes that the warnings name, and the rate that the summary says it shows."""

import json
import re

import numpy as np
import pytest
from scipy.stats import norm

import jtod

GOALS = [
    {"maximize": "sum_rate"},
    {"maximize": "sum_rate", "weights": [1, 2, 1.5]},
    {"maximize": "min_rate"},
    {"maximize": "geometric_rate"},
    {"minimize": "sum_mse"},
    {"minimize": "max_mse"},
]


def downlink(gains, **keys):
    defaults = {"pam_order": 2, "thermal_variance": 1e-4, "offset": 1}
    return jtod.Scenario(link="downlink", gains=gains, **defaults | keys)


def naming(key, design):
    return [text for text in design.warnings if key in text]


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("is_in_scenario", [True, False])
def test_zero_forcing_is_named_where_the_nulls_use_up_the_leds(goal, is_in_scenario, rng):
    s = downlink(rng.random((6, 4)), detectors_per_user=2, **goal)  # four nulls for each stream
    if is_in_scenario:
        design = jtod.solve(s.replace(constraints={"zero_forcing": True}), starts=1)
    else:
        design = jtod.solve(s, constraints={"mine": jtod.constraints.zero_forcing()}, starts=1)
    [message] = design.warnings
    assert message.startswith("3 of 3 users are abandoned (no. 1, 2, 3); zero_forcing")


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("difference", [0, 1e-4])
def test_each_abandoned_user_gets_its_own_cause(difference, method):
    gains = [[1, 0.5, 0], [1, 0.5 + difference, 0], [0, 0.2, 1], [0, 0, 0]]
    s = downlink(gains, maximize="sum_rate", constraints={"zero_forcing": True})
    nulled, dark = jtod.solve(s, method, starts=1).warnings
    assert "(no. 1, 2); zero_forcing" in nulled
    assert dark.endswith("(no. 4); their gains are all zero")


def test_zero_forcing_is_named_where_it_leaves_too_little_for_two_users_together():
    s = downlink([[1, 1], [1, 1.004]], maximize="min_rate")
    assert not jtod.solve(s).warnings
    design = jtod.solve(s.replace(constraints={"zero_forcing": True}))
    assert naming("(no. 1, 2); zero_forcing leaves them under a tenth", design)


def test_zero_forcing_is_named_on_a_point_to_point_link():
    s = jtod.Scenario(gains=np.ones((2, 2)), thermal_variance=1e-4, offset=1)
    design = jtod.solve(s, constraints={"zf": jtod.constraints.zero_forcing()}, starts=1)
    assert naming("2 of 2 streams are dead (no. 1, 2); zero_forcing", design)


def test_zero_forcing_is_not_named_for_another_cause():
    weak = downlink([[1, 0], [0, 1e-4]], constraints={"zero_forcing": True})
    assert jtod.solve(weak).warnings == [
        "1 of 2 users are abandoned (no. 2); the SNR is too low, even with all the light"
    ]
    crowded = downlink([[1], [0.5]], maximize="sum_rate", constraints={"zero_forcing": True})
    design = jtod.solve(crowded, constraints={"zero_forcing": None})
    assert naming("abandoned", design)
    assert not naming("zero_forcing", design)


@pytest.mark.parametrize("goal", GOALS)
def test_a_blocked_user_who_is_last_in_the_order_is_the_cause(goal):
    gains = np.array([[1], [0.7], [0.4]])
    samples = np.repeat([gains], 10, 0)
    samples[:2, 0] = 0
    s = downlink(gains, access="noma", samples=samples, tail=0.2, **goal)
    design = jtod.solve(s, starts=1)
    assert naming("(no. 2, 3); later users in decoding_order = [3, 2, 1]", design)
    assert naming("(no. 1); the SNR is too low in their worst samples", design)
    assert not naming("serve fewer users", design)
    mended = jtod.solve(s.replace(decoding_order=[1, 3, 2]), starts=1)
    assert not naming("later users", mended)


@pytest.mark.parametrize(
    ("first_user", "light", "amplitude", "better"),
    [
        (1, {"offset": 1}, 1.8, [1, 2]),  # all four LEDs serve user 2
        (0.6, {"offset": None, "total_power": 4}, 2.4, [2, 1]),  # one LED serves user 1
    ],
)
def test_an_order_that_loses_to_one_user_alone_is_named(first_user, light, amplitude, better):
    gains = [[first_user, 0, 0, 0], [0.45] * 4]
    s = downlink(gains, thermal_variance=0.01, access="noma", maximize="sum_rate", **light)
    alone = np.log2(1 + amplitude**2 / 0.01) / 2
    assert naming(f"decoding_order = {better} reaches {alone:.4g}", jtod.solve(s))
    mended = jtod.solve(s.replace(decoding_order=better))
    assert mended.rate >= 0.9999 * alone
    assert not naming("decoding_order", mended)


@pytest.mark.parametrize("goal", GOALS)
def test_the_order_that_a_warning_advises_does_as_well_as_it_says(goal):
    s = downlink([[0.1], [0.5], [1]], access="noma", **goal)
    assert not naming("decoding_order", jtod.solve(s))
    [message] = naming("decoding_order", jtod.solve(s.replace(decoding_order=[3, 2, 1])))
    order, promised = re.search(r"with decoding_order = (.*) reaches (\S+),", message).groups()
    design = jtod.solve(s.replace(decoding_order=json.loads(order)))
    assert (design.objective / float(promised) - 1) * (1 if design.maximizes else -1) > -1e-3


@pytest.mark.parametrize("order", [2, 4, 16])
@pytest.mark.parametrize("deviation", [0.01, 0.3, 2])
def test_the_snr_gap_that_the_summary_advises_gives_an_achievable_rate(order, deviation):
    s = jtod.Scenario(gains=[[1]], pam_order=order, thermal_variance=deviation**2, offset=1)
    gaussian = jtod.Design(s, [[1 / (order - 1)]], [1])
    assert "may not reach" in gaussian._repr_html_()
    gap = float(re.search(r"snr_gap = (\S+) makes it achievable", str(gaussian))[1])
    bound = jtod.Design(s.replace(snr_gap=gap), gaussian.precoder, [1])
    assert "a lower bound, achievable" in str(bound)

    # The mutual information of an input that is uniform on [-1, 1].
    y, step = np.linspace(-1 - 6 * deviation, 1 + 6 * deviation, 20_001, retstep=True)
    density = (norm.cdf(1 - abs(y), 0, deviation) - norm.cdf(-1 - abs(y), 0, deviation)) / 2
    uniform = -step * density @ np.log2(density) - norm.entropy(0, deviation) / np.log(2)
    assert uniform - 0.3 < bound.rate <= uniform < gaussian.rate
