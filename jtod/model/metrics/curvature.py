"""The Gauss-Newton curvature of a decoding's MSE in the precoder, with the equalizer following.

With D = G H ΔP, the second-order term of the MSE m_j is Σ_k c_kj D_jk². It is convex, and couples
no two columns of P. Its coefficients are::

    c_jj = (4 - 1/γ_j) m_j     γ_j = (G H P)_jj = 1 - m_j / r is the gain of the wanted stream
    c_kj = r                   for a single detector, which cannot cancel stream k
    c_kj = the MSE with which the same detectors could estimate stream k, since they cancel the rest
    c_kj = that, times the residual, for a stream that has been decoded and cancelled

For a function f of the MSE, 2 m_j² f″ / f′ is added to c_jj, which is then kept positive.
"""

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.scenario import Scenario

# The lower limit on c_jj / m_j. The true value is negative at low SNR, where the model
# must still be convex.
_MIN_OWN_CURVATURE = 0.3
# The lower limit on γ_j, which keeps 1 / γ_j finite for a stream with no signal.
_MIN_OWN_GAIN = 1e-12


def own_gain(scenario: Scenario, m: Array) -> Array:
    """γ, for the MSEs `m` of the Wiener filter."""
    return np.maximum(1 - m / scenario.symbol_variance, _MIN_OWN_GAIN)


def coefficients(
    scenario: Scenario, m: Array, stage_mse: Array | float, relative_curvature: Array
) -> Array:
    """c_kj, (..., decodings j, columns k). `relative_curvature` is m f″ / f′."""
    layout = scenario.layout
    own = 4 - 1 / own_gain(scenario, m) + 2 * relative_curvature
    own = np.maximum(own, _MIN_OWN_CURVATURE) * m
    return own[..., None] * layout.wanted + stage_mse * (layout.heard**2 - layout.wanted)


def principal_axis_coefficients(scenario: Scenario, m: Array, stage_mse: Array | float) -> Array:
    """c_kj where j is a principal axis of the error covariance, and `m` has the MSEs along them.

    No axis has a column of its own, so c_kj is the MSE of stream k for every j. But an uplink's
    log det is -log(1 + a p²) in each amplitude p, with a curvature near 2 / p². Taking c_kj = m_j
    gives that, even if there are more users than detectors.
    """
    each = m[..., None] if scenario.layout.has_separate_senders else stage_mse
    return np.broadcast_to(each, (*m.shape, scenario.stream_count))
