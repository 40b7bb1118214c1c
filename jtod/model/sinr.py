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
    own_gain = A.diagonal(0, -2, -1) ** 2
    interference_and_noise = mse.row_mse(scenario, A * (1 - np.eye(A.shape[-1])), b, G)
    # Without noise it is infinite, which JSON cannot hold and rounding cannot show.
    least = mse.negligible(scenario) * own_gain + 1e-300
    return scenario.symbol_variance * own_gain / (interference_and_noise + least)


def snr_ceiling(scenario: Scenario) -> Array:
    """Each user's SINR if it had all the light and only thermal noise: no design gives it more.

    Without noise it is 1 for a user who can be reached, and 0 for one who cannot.
    """
    s = scenario
    H = s.channel * (lighting.even_offset(s) > 0)
    gain = H.max(1) if s.link == "downlink" else np.linalg.norm(H, axis=0)
    signal = s.symbol_variance * (gain * lighting.full_power(s) / s.symbol_peak) ** 2
    return signal / s.thermal_variance if s.thermal_variance else 1.0 * (signal > 0)
