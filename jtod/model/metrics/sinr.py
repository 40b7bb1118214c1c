"""The SINR of each decoding, and how large it can be.

Every function also takes a stack of designs, along leading axes.
"""

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.metrics import mse
from jtod.model.samples.averages import tail_mean
from jtod.model.scenario import Scenario


def sinr(link: mse.Link, P: Array, b: Array, G: Array) -> Array:
    """Each decoding's SINR, for any equalizer."""
    A = mse.response(link, P, G)
    wanted = link.layout.wanted
    noise = ((G * G) @ mse.noise_variance(link, b)[..., None])[..., 0]
    # Without noise it is infinite, which JSON cannot hold and rounding cannot show.
    least_noise = mse.negligible(link) * np.vecdot(A, wanted) ** 2 + 1e-300
    return sinr_of_response(link.symbol_variance, A, wanted, noise + least_noise)


def sinr_of_response(r: float, A: Array, wanted: Array, noise: Array) -> Array:
    """SINR_d = r A_dj² / (r Σ_{k≠j} A_dk² + noise_d), for outputs A s plus noise of that variance.

    `wanted` is 1 at each output's own stream j. With neither interference nor noise the SINR is
    infinite, or 0 if there is no signal either.
    """
    signal = r * np.vecdot(A, wanted) ** 2
    others = A * (1 - wanted)
    unwanted = r * np.vecdot(others, others) + noise
    return np.divide(signal, unwanted, out=np.where(signal > 0, np.inf, 0), where=unwanted != 0)


def typical_sinr(scenario: Scenario) -> Array:
    """The order of magnitude of each downlink user's SINR, for scaling. It needs noise.

    The user's strongest emitter sends at its mean offset, and the streams share that power.
    """
    signal = (scenario.mean_offset * scenario.channel.max(1)) ** 2 / scenario.stream_count
    return signal / mse.noise_variance(scenario.nominal, lighting.even_offset(scenario))


def snr_ceiling(scenario: Scenario) -> Array:
    """Each user's SINR if it had all the light and only thermal noise: no design gives it more.

    Without noise it is 1 for a user who can be reached, and 0 for one who cannot. With samples it
    is the mean or the tail over them.
    """
    s = scenario
    H = s.sampled.channel * (lighting.even_offset(s) > 0)
    if s.layout.has_separate_receivers:  # all the light goes to the user's strongest emitter
        by_user = [np.linalg.norm(H[:, rows], axis=1).max(1) for rows in s.layout.receivers]
        gain = np.stack(by_user, 1)
    elif s.layout.has_separate_senders:
        gain = np.linalg.norm(H, axis=1)
    else:  # any stream can take the strongest emitter
        gain = np.linalg.norm(H, axis=1).max(1, keepdims=True) * np.ones(s.stream_count)
    signal = s.symbol_variance * (gain * lighting.full_power(s) / s.symbol_peak) ** 2
    signal = tail_mean(signal, s.tail, -1)
    return signal / s.thermal_variance if s.thermal_variance else 1.0 * (signal > 0)
