"""The model again, in the plainest NumPy and sharing no code with jtod, to test jtod against."""

import numpy as np
from scipy.optimize import minimize

from jtod import Scenario

LINKS = ["p2p", "downlink", "uplink"]


def best_equalizer(s, P, b):
    A, r = s.channel @ P, (s.pam_order**2 - 1) / 3
    n = s.thermal_variance * (1 + s.shot_factor * s.channel @ b)
    if s.link == "downlink":
        return np.diag(r * np.diag(A) / (r * (A**2).sum(1) + n))
    return r * A.T @ np.linalg.pinv(r * A @ A.T + np.diag(n))


def stream_mse(s, P, b, G=None, H=None):
    G, H = best_equalizer(s, P, b) if G is None else G, s.channel if H is None else H
    n = s.thermal_variance * (1 + s.shot_factor * H @ b)
    return (s.pam_order**2 - 1) / 3 * ((G @ H @ P - np.eye(len(G))) ** 2).sum(1) + G**2 @ n


def per_emitter(values, count):
    """From one value, one per LED or one per emitter. Emitters go colour by colour."""
    return np.resize(values, count)


def check(design):
    """The stock constraints hold to 1e-8, and the figures follow from the matrices."""
    s, P, b, G = design.scenario, design.precoder, design.offset, design.equalizer
    tolerance, swing = 1e-8 * b.mean(), (s.pam_order - 1) * np.abs(P).sum(1)
    assert np.isfinite(P).all()
    assert np.isfinite(G).all()
    assert (swing <= b + tolerance).all()
    assert (b - swing >= per_emitter(s.led_floor, len(b)) - tolerance).all()
    if s.offset is not None:
        assert np.abs(b - per_emitter(s.offset, len(b))).max() <= tolerance
    elif s.minimize == "dimming":
        assert b.sum() <= s.total_power + tolerance
    else:
        assert abs(b.sum() - s.dimming * s.total_power) <= tolerance
    shares = s.color_shares
    assert np.abs(b.reshape(len(shares), -1).sum(1) - shares * b.sum()).max() <= tolerance
    if s.led_peak is not None:
        assert (b + swing <= per_emitter(s.led_peak, len(b)) + tolerance).all()
    np.testing.assert_allclose(design.stream_mse, stream_mse(s, P, b, G), rtol=1e-7, atol=1e-18)


def random_scenario(seed, link="p2p", shape=(3, 3), **values):
    gains = np.random.default_rng(seed).uniform(0, 0.4, shape) + np.eye(*shape)
    noise = {"thermal_variance": 0.02, "shot_factor": 0.7, "total_power": 5 * shape[1]}
    return Scenario(**{"gains": gains, "link": link, **noise, **values})


def in_units(s, gain=1.0, power=1.0):
    """The same link, with its gains and its power counted in other units."""
    return s.replace(
        gains=s.gains * gain,
        total_power=s.total_power * power,
        led_peak=None if s.led_peak is None else s.led_peak * power,
        thermal_variance=s.thermal_variance * (gain * power) ** 2,
        shot_factor=s.shot_factor / (gain * power),
    )


def local_minimum(s, goal, starts=6):
    """The least `goal(P, b)` that SLSQP finds for white LEDs, with P split by sign."""
    N, K, rng = s.emitter_count, s.stream_count, np.random.default_rng(0)

    def value(z):
        plus, minus = z.reshape(2, N, K) * s.total_power / (s.pam_order - 1)
        return np.log(goal(plus - minus, (s.pam_order - 1) * (plus + minus).sum(1)))

    options = {
        "method": "SLSQP",
        "bounds": [(0, 1)] * (2 * N * K),
        "constraints": {"type": "eq", "fun": lambda z: z.sum() - 1},
        "options": {"ftol": 1e-12, "maxiter": 300},
    }
    guesses = rng.dirichlet(np.ones(2 * N * K), starts)
    return np.exp(min(minimize(value, z, **options).fun for z in guesses))
