"""What the slicer sees, shared by the simulated and the semi-analytic error rates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.scenario import Scenario


def as_design(design: object) -> Design:
    """`design`, if it is one."""
    if not isinstance(design, Design):
        raise InputError(f"expected a jtod.Design (see jtod.solve), not {type(design).__name__}")
    return design


@dataclass(frozen=True)
class Receiver:
    """A design on a true channel. The unbiased output is `output(s) + unbiased noise`.

    An emitter that is driven below zero stays dark: it sends x = max(P s + b, 0).
    The receiver removes the true offset, as AC coupling does, but knows only the estimate: its
    equalizer and the gain that it divides by are the designer's.
    """

    design: Design
    channel: Array
    unbiased: Array

    @classmethod
    def of(cls, design: Design, channel: Any = None) -> Self:
        """`channel` is the true H, or a scenario that has it. By default the estimate is true."""
        estimate = as_design(design).scenario.channel
        if isinstance(channel, Scenario):
            channel = channel.channel
        # A channel on the edge of an error ball may have negative entries.
        H = estimate if channel is None else checks.matrix("channel", channel, -np.inf)
        if H.shape != estimate.shape:
            raise InputError(
                f"channel must be {estimate.shape}, like scenario.channel, not {H.shape}"
            )
        gain = np.diag(design.equalizer @ estimate @ design.precoder)
        return cls(design, H, design.equalizer / np.where(abs(gain) > 1e-100, gain, 1)[:, None])

    @property
    def levels(self) -> Array:
        """The PAM levels, rising."""
        peak = self.design.scenario.symbol_peak
        return np.arange(-peak, peak + 1, 2)

    @cached_property
    def response(self) -> Array:
        """From symbols to the slicer's inputs, without noise or clipping."""
        return self.unbiased @ self.channel @ self.design.precoder

    @cached_property
    def clipping(self) -> np.ndarray:
        """The emitters that some symbols drive below zero, by more than rounding."""
        return np.flatnonzero(self.design.swing > self.design.offset * (1 + 1e-9))

    def signals(self, symbols: Array) -> Array:
        """x - b, for each row of `symbols`."""
        return np.maximum(symbols @ self.design.precoder.T, -self.design.offset)

    def output(self, symbols: Array) -> Array:
        """The slicer's inputs without noise, for each row of `symbols`."""
        if not self.clipping.size:
            return symbols @ self.response.T
        return self.signals(symbols) @ self.channel.T @ self.unbiased.T

    def detector_variance(self, symbols: Array) -> Array:
        """σ²(1 + ς² H x), for each row of `symbols`."""
        s, H = self.design.scenario, self.channel
        light = (self.signals(symbols) + self.design.offset) @ H.T
        return s.thermal_variance * (1 + s.shot_factor * np.maximum(light, 0))

    def sinr(self) -> Array:
        """Each stream's signal power over its interference and mean noise."""
        power = self.design.scenario.symbol_variance * self.response**2
        signal = power.diagonal()
        noise = self.unbiased**2 @ self.detector_variance(np.zeros(len(signal)))
        rest = (power - np.diag(signal)).sum(1) + noise
        return np.divide(signal, rest, out=np.where(signal > 0, np.inf, 0), where=rest > 0)
