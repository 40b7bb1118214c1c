"""Uplink-downlink MSE duality: from an uplink design to a downlink on the transposed channel."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.studies.receiver import as_design, refuse_samples


@dataclass(frozen=True)
class DualDownlink:
    """The dual of an uplink design, as `jtod.dual_downlink` returns it.

    Attributes:
        downlink: The dual design. Its scenario has the transposed channel and the goal "sum_mse".
        uplink_mse: Each user's MSE on the uplink, of shape (users,).
        downlink_mse: Each user's MSE on the downlink, likewise.
        residuals: By how much the dual design violates each constraint, by name.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1, 0.2], [0.3, 1]], link="uplink", thermal_variance=0.1, total_power=6
        ... )
        >>> dual = jtod.dual_downlink(jtod.solve(scenario, "zf"))
        >>> dual.downlink.scenario.link, dual.downlink_mse.shape
        ('downlink', (2,))
    """

    downlink: Design
    uplink_mse: Array
    downlink_mse: Array
    residuals: Mapping[str, float]


def dual_downlink(uplink: Design) -> DualDownlink:
    """Map an uplink design to the downlink design on the transposed channel with the same MSEs.

    The precoder and the equalizer swap roles. With the uplink's amplitudes p̃_k, its equalizer's
    rows g̃_k and its channel's columns h_k::

        p_k = α_k g̃_k,    g_k = p̃_k / α_k,    where C α² = σ² p̃²,
        C_kk = r Σ_{j≠k} p̃_j² (g̃_kᵀh_j)² + σ² ‖g̃_k‖²,    C_kj = -r p̃_k² (g̃_jᵀh_k)².

    Every user keeps its MSE only if there is no shot noise. The map keeps the electrical power and
    not the optical power, so the dual may violate the constraint `nonnegative`. Its offsets share
    the uplink's optical power in proportion to each emitter's swing.

    Args:
        uplink: A design for an uplink with thermal noise.

    Returns:
        The `DualDownlink`, with the design and the MSEs on both links.

    Raises:
        InputError: If the design is not for an uplink, has samples, has no thermal noise, or has a
            different number of filters than of colours.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1, 0.2], [0.3, 1]], link="uplink", thermal_variance=0.1, total_power=6
        ... )
        >>> dual = jtod.dual_downlink(jtod.solve(scenario, "zf"))
        >>> bool(abs(dual.downlink_mse - dual.uplink_mse).max() < 1e-12)
        True
    """
    scenario = as_design(uplink).scenario
    if not scenario.layout.has_separate_senders:
        raise InputError(f"duality starts from an uplink design, not {scenario.link}")
    refuse_samples(scenario, "dual_downlink")
    if not scenario.thermal_variance:
        raise InputError("duality needs thermal_variance above 0, or its scaling is undetermined")
    K = scenario.stream_count
    p = uplink.precoder.diagonal()
    norms = np.linalg.norm(uplink.equalizer, axis=1)
    beams = uplink.equalizer / np.where(norms > 0, norms, 1)[:, None]
    cross_power = scenario.symbol_variance * (beams @ scenario.channel) ** 2 * (1 - np.eye(K))
    coupling = cross_power / scenario.thermal_variance
    # C α² = σ² p̃² is solved for scale² = (α ‖g̃‖ / p̃)², which stays well scaled as a user fades.
    system = np.diag(coupling @ p**2 + 1) - coupling.T * p**2
    scale = np.sqrt(np.linalg.solve(system, np.ones(K)))
    P = beams.T * (scale * p)
    G = np.diag(norms / scale)

    dual_scenario = _transposed(scenario).replace(dimming=min(uplink.dimming, 1))
    downlink = Design(dual_scenario, P, _proportional_offset(dual_scenario, P), G)
    return DualDownlink(downlink, uplink.stream_mse, downlink.stream_mse, downlink.residuals)


def _proportional_offset(scenario: Scenario, P: Array) -> Array:
    """Offsets that share each colour's optical power in proportion to the emitters' swings."""
    even = lighting.by_color(scenario, lighting.even_offset(scenario))
    swing = lighting.by_color(scenario, lighting.swing(scenario, P)) + 1e-300  # all may be 0
    return (even * (swing / swing.mean(1, keepdims=True))).ravel()


def _transposed(scenario: Scenario) -> Scenario:
    """The downlink in which the uplink's emitters and detectors have changed places."""
    if scenario.color is not None:
        crosstalk = scenario.color.crosstalk
        if crosstalk.shape[0] != crosstalk.shape[1]:
            raise InputError("duality needs as many filters as colours")
        color_ratio = scenario.color_shares if scenario.offset is None else None
        scenario = scenario.replace(crosstalk=crosstalk, color_ratio=color_ratio)
    return scenario.replace(
        link="downlink",
        gains=np.asarray(scenario.gains).T,
        crosstalk=None if scenario.crosstalk is None else np.asarray(scenario.crosstalk).T,
        # A limit for each of the uplink's LEDs says nothing of the downlink's.
        led_peak=scenario.led_peak if isinstance(scenario.led_peak, float) else None,
        minimize="sum_mse",
        weights=None,
        mse_target=None,
    )
