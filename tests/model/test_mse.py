import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

from jtod import Design
from jtod.model import lighting
from jtod.model.metrics import mse
from jtod.search import starts


def feasible_point(s, rng):
    return lighting.scale_to_power(s, starts.random(s, 1, rng)[0])


@pytest.mark.parametrize("link", truth.LINKS)
def test_formula_agrees_with_monte_carlo_under_signal_dependent_noise(link, rng):
    s = truth.random_scenario(1, link, (2, 2), crosstalk=0.1, thermal_variance=0.3, shot_factor=3)
    d = Design(s, *feasible_point(s, rng))
    symbols = rng.choice([-3, -1, 1, 3], (400_000, 6))
    light = (symbols @ d.precoder.T + d.offset) @ s.channel.T
    received = light + np.sqrt(0.3 * (1 + 3 * light)) * rng.standard_normal(light.shape)
    errors = (received - s.channel @ d.offset) @ d.equalizer.T - symbols
    np.testing.assert_allclose((errors**2).mean(0), d.stream_mse, rtol=0.01)
    np.testing.assert_allclose(np.cov(errors.T), d.error_covariance, atol=0.03)


@pytest.mark.parametrize("link", truth.LINKS)
@pytest.mark.parametrize("weighted", [False, True])
def test_gradients_agree_with_finite_differences(link, weighted, rng):
    s = truth.random_scenario(2, link, (3, 4))
    P, b = feasible_point(s, rng)
    w = rng.uniform(0.5, 2, s.stream_count) if weighted else np.ones(s.stream_count)
    gradient = mse.gradient(s.nominal, *mse.wiener(s.nominal, P, b)[:2])
    by_precoder, by_offset = np.split(w @ gradient.rows(), [P.size])
    by_precoder = by_precoder.reshape(P.shape)
    summed = np.hstack(gradient.of_sums(w[None]))[0]
    np.testing.assert_allclose(summed, np.append(by_precoder.T, by_offset), atol=1e-12)
    for _ in range(5):
        dP, db = 1e-6 * starts.random(s, 1, rng)[0], 1e-4 * rng.standard_normal(len(b))
        for move, slope in (((dP, 0), (by_precoder * dP).sum()), ((0, db), by_offset @ db)):
            up, down = (w @ truth.stream_mse(s, P + t * move[0], b + t * move[1]) for t in (1, -1))
            assert slope == pytest.approx((up - down) / 2, rel=1e-4)


@given(st.integers(0, 999), st.sampled_from(truth.LINKS), st.integers(1, 5), st.integers(1, 5))
def test_wiener_filter_is_the_textbook_one_for_any_shape(seed, link, detectors, leds):
    s = truth.random_scenario(seed, link, (detectors, leds))
    P, b = feasible_point(s, np.random.default_rng(seed))
    np.testing.assert_allclose(
        mse.wiener(s.nominal, P, b).equalizer, truth.best_equalizer(s, P, b), atol=1e-8
    )


@pytest.mark.parametrize("variance", [1e-6, 1e-12, 1e-18])
def test_mse_keeps_its_digits_at_high_snr(variance):
    s = truth.random_scenario(3, thermal_variance=variance, shot_factor=0)
    limit = variance * (np.linalg.inv(s.channel) ** 2).sum()
    assert Design(s, np.eye(3), [5, 5, 5]).mse == pytest.approx(limit, rel=1e-5, abs=0)


def test_singular_channel_without_noise_loses_exactly_one_stream():
    s = truth.random_scenario(0, gains=[[1, 1], [1, 1]], thermal_variance=0)
    assert Design(s, np.eye(2), [3, 3]).mse == pytest.approx(5)


def test_the_light_that_causes_shot_noise_can_differ_from_the_channel():
    s = truth.random_scenario(0, gains=[[2]], thermal_variance=0.1, shot_factor=3, pam_order=2)
    link, P, b = s.nominal._replace(channel=np.array([[0.5]])), np.array([[4.0]]), np.array([5.0])
    G, R, _, m = mse.wiener(link, P, b)
    noise = 0.1 * (1 + 3 * 2 * 5)
    assert m[0] == pytest.approx(noise / (noise + 2**2))
    by_noise = 2**2 / (noise + 2**2) ** 2
    assert mse.gradient(link, G, R).by_offset.item() == pytest.approx(by_noise * 0.1 * 3 * 2)
