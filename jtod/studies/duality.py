"""The map from an uplink design to the downlink on the same channel."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.studies.receiver import as_design


@dataclass(frozen=True)
class DualDownlink:
    """The dual design, each user's MSE on both links, and the dual's lighting residuals."""

    downlink: Design
    uplink_mse: Array
    downlink_mse: Array
    residuals: Mapping[str, float]


def dual_downlink(uplink: Design) -> DualDownlink:
    """Swap precoder and equalizer: p_k = α_k g̃_k and g_k = p̃_k / α_k.

    Without shot noise every user keeps its MSE. The map keeps electrical power and not optical, so
    the dual may break `nonnegative`. Its offsets share the uplink's light in proportion to swing.
    """
    s = as_design(uplink).scenario
    if s.link != "uplink":
        raise InputError(f"duality starts from an uplink design, not {s.link}")
    if not s.thermal_variance:
        raise InputError("duality needs thermal_variance above 0, or its scaling is undetermined")
    p, length = uplink.precoder.diagonal(), np.linalg.norm(uplink.equalizer, axis=1)
    beams = uplink.equalizer / np.where(length > 0, length, 1)[:, None]
    # C α² = σ² p̃², solved for w = (α ‖g̃‖ / p̃)², which stays well scaled as a user fades.
    coupling = (
        s.symbol_variance * (beams @ s.channel) ** 2 * (1 - np.eye(len(p))) / s.thermal_variance
    )
    system = np.diag(coupling @ p**2 + 1) - coupling.T * p**2
    root = np.sqrt(np.linalg.solve(system, np.ones(len(p))))
    P, G = beams.T * (root * p), np.diag(length / root)

    scenario = _reversed(s).replace(dimming=min(uplink.dimming, 1))
    even = lighting.by_color(scenario, lighting.even_offset(scenario))
    swing = lighting.by_color(scenario, lighting.swing(scenario, P)) + 1e-300
    downlink = Design(scenario, P, (even * (swing / swing.mean(1, keepdims=True))).ravel(), G)
    return DualDownlink(downlink, uplink.stream_mse, downlink.stream_mse, downlink.residuals)


def _reversed(s: Scenario) -> Scenario:
    if s.color is not None:
        mixing = s.color.crosstalk
        if mixing.shape[0] != mixing.shape[1]:
            raise InputError("duality needs as many filters as colours")
        s = s.replace(crosstalk=mixing, color_ratio=s.color_shares if s.offset is None else None)
    return s.replace(
        link="downlink",
        gains=np.asarray(s.gains).T,
        crosstalk=None if s.crosstalk is None else np.asarray(s.crosstalk).T,
        led_peak=s.led_peak if isinstance(s.led_peak, float) else None,  # the LEDs are others now
        minimize="sum_mse",
        weights=None,
        mse_target=None,
    )
