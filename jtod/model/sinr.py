"""The SINR and the rate of each stream.

Every function also takes a stack of designs, along leading axes.
"""

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import lighting, mse
from jtod.model.scenario import Scenario


def sinr(scenario: Scenario, P: Array, b: Array, G: Array) -> Array:
    """SINR_k = r A_kk² / (r Σ_{j≠k} A_kj² + Σ_i G_ki² n_i), with A = G H P, for any equalizer."""
    A = G @ (scenario.channel @ P)
    noise = ((G * G) @ mse.noise_variance(scenario, b)[..., None])[..., 0]
    # Without noise it is infinite, which JSON cannot hold and rounding cannot show.
    least_noise = mse.negligible(scenario) * A.diagonal(0, -2, -1) ** 2 + 1e-300
    return sinr_of_response(scenario.symbol_variance, A, noise + least_noise)


def sinr_of_response(r: float, A: Array, noise: Array) -> Array:
    """SINR_k = r A_kk² / (r Σ_{j≠k} A_kj² + noise_k), for outputs A s plus noise of that variance.

    With neither interference nor noise it is infinite, or 0 if there is no signal either.
    """
    signal = r * A.diagonal(0, -2, -1) ** 2
    off_diagonal = A * (1 - np.eye(A.shape[-1]))
    unwanted = r * np.vecdot(off_diagonal, off_diagonal) + noise
    return np.divide(signal, unwanted, out=np.where(signal > 0, np.inf, 0), where=unwanted != 0)


def typical_sinr(scenario: Scenario) -> Array:
    """The order of magnitude of each downlink user's SINR, for scaling. It needs noise.

    The user's strongest emitter sends at its mean offset, and the streams share that power.
    """
    signal = (scenario.mean_offset * scenario.channel.max(1)) ** 2 / scenario.stream_count
    return signal / mse.noise_variance(scenario, lighting.even_offset(scenario))


def snr_ceiling(scenario: Scenario) -> Array:
    """Each user's SINR if it had all the light and only thermal noise: no design gives it more.

    Without noise it is 1 for a user who can be reached, and 0 for one who cannot.
    """
    s = scenario
    H = s.channel * (lighting.even_offset(s) > 0)
    gain = H.max(1) if s.link == "downlink" else np.linalg.norm(H, axis=0)
    signal = s.symbol_variance * (gain * lighting.full_power(s) / s.symbol_peak) ** 2
    return signal / s.thermal_variance if s.thermal_variance else 1.0 * (signal > 0)
