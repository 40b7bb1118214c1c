"""The check that other tests rely on fails when it should."""

import numpy as np
import pytest
import truth

import jtod


@pytest.mark.parametrize(
    ("key", "met", "broken"),
    [
        ("led_floor", 2, 2.001),
        ("led_floor", [2, 4], [4, 2]),
        ("offset", [5, 7], [7, 5]),
        ("offset", [5, 7] * 3, 6),
        ("led_peak", [8, 10], [10, 8]),
    ],
)
def test_each_limit_on_an_led_is_checked(key, met, broken):
    s = truth.random_scenario(0, shape=(2, 2), crosstalk=0, total_power=36)
    P, b = np.eye(6), np.array([5.0, 7.0] * 3)  # each emitter swings by 3
    truth.check(jtod.Design(s.replace(**{key: met}), P, b))
    with pytest.raises(AssertionError):
        truth.check(jtod.Design(s.replace(**{key: broken}), P, b))
