"""The matrices printed by Gao, Gong and Xu (2016), and the best values known for their cases."""

import numpy as np
import pytest
import truth

import jtod

CROSSTALK_EQUALIZER = np.kron([[0.63, -0.03, 0], [-0.03, 0.67, -0.03], [0, -0.03, 0.63]], np.eye(2))
CASE5_EQUALIZER = [  # with the two green streams in the order of their LEDs
    [0.66, -0.33, -0.04, 0.02, 0, 0],
    [-0.19, 0.77, 0.01, -0.04, 0, 0],  # printed as -0.01, unlike its blue twin
    [-0.04, 0.02, 0.70, -0.35, -0.04, 0.02],
    [0.01, -0.04, -0.20, 0.82, 0.01, -0.04],
    [0, 0, -0.04, 0.02, 0.66, -0.33],
    [0, 0, 0.01, -0.04, -0.19, 0.77],
]


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize(
    ("name", "precoder", "offset", "equalizer"),
    [
        ("case1", [1.67, 1.67], [5, 5], 0.59 * np.eye(6)),
        ("case4", [1.67, 1.67], [5, 5], CROSSTALK_EQUALIZER),
        ("case5", [1.80, 1.54], [5.41, 4.59], CASE5_EQUALIZER),
    ],
)
def test_printed_matrices(name, precoder, offset, equalizer, method):
    d = jtod.solve(jtod.load(name), method, starts=3)
    np.testing.assert_allclose(d.precoder, np.diag(precoder * 3), atol=0.012)
    np.testing.assert_allclose(d.offset, offset * 3, atol=0.012)
    np.testing.assert_allclose(d.equalizer, equalizer, atol=0.012)


def test_case2_gives_the_blocked_led_nothing_and_warns():
    with pytest.warns(jtod.DesignWarning, match="3 of 6 streams are dead.*streams = 3"):
        d = jtod.solve(jtod.load("case2"))
    lit = np.eye(6)[:, [0, 2, 4, 1, 3, 5]] * [1, 1, 1, 0, 0, 0]
    np.testing.assert_allclose(d.precoder, 10 / 3 * lit, atol=0.01)
    np.testing.assert_allclose(d.offset, [10, 0] * 3, atol=0.01)
    np.testing.assert_allclose(d.equalizer, 0.29 * lit.T, atol=0.01)


def test_case3_as_printed_is_a_little_short_of_converged():
    s = jtod.load("case3")
    printed = jtod.Design(s, np.diag([5.33, 4.67] * 3) / 3, [5.33, 4.67] * 3)
    np.testing.assert_allclose(printed.precoder.diagonal(), [1.77, 1.56] * 3, atol=0.01)
    np.testing.assert_allclose(
        printed.equalizer, np.kron(np.eye(3), [[0.64, -0.32], [-0.18, 0.73]]), atol=0.01
    )
    assert printed.mse == pytest.approx(0.248355, abs=2e-6)
    d = jtod.solve(s)
    np.testing.assert_allclose(d.offset, [5.413, 4.587] * 3, atol=0.002)
    np.testing.assert_allclose(d.precoder, printed.precoder, atol=0.03)
    np.testing.assert_allclose(d.equalizer, printed.equalizer, atol=0.015)


def test_strong_crosstalk_moves_the_offsets(case5):
    offset = jtod.solve(case5.replace(crosstalk=0.2)).offset
    np.testing.assert_allclose(offset[::2], [5.441, 5.383, 5.441], atol=0.002)


@pytest.mark.parametrize(
    ("name", "changes", "best"),
    [
        ("case1", {}, 0.12904254),
        ("case2", {}, 15.029641),
        ("case3", {}, 0.24819393),
        ("case4", {}, 0.15009018),
        ("case5", {}, 0.28828412),
        ("case5", {"thermal_variance": 3}, 19.80456),
        ("case5", {"thermal_variance": 1e-6}, 2.9230701e-05),
        ("case5", {"crosstalk": 0.2, "dimming": 0.6, "color_ratio": [10, 7, 3]}, 1.6798341),
        ("case5", {"led_peak": 8.5}, 0.58749775),
        ("case5", {"minimize": "max_mse"}, 0.051708634),
        ("downlink", {}, 0.10413816),
        ("downlink", {"thermal_variance": 1e-7}, 1.0639306e-06),
        ("uplink", {}, 0.053871301),
        ("dimming", {}, 0.34683171),
        ("robust", {}, 0.15975256),
        ("robust", {"uncertainty": 0.3}, 5.2109707),
        ("robust", {"uncertainty": 0.1, "thermal_variance": 0}, 0.59578512),
    ],
)
def test_best_known_values(name, changes, best):
    d = jtod.solve(jtod.load(name).replace(**changes))
    truth.check(d)
    assert d.status == "converged"
    assert d.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("method", "value"), [("zf", 0.76280), ("svd", 1.52812)])
def test_baselines_on_case5(case5, method, value):
    d = jtod.solve(case5, method)
    truth.check(d)
    assert d.mse == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(d.equalizer @ case5.channel @ d.precoder, np.eye(6), atol=1e-12)
