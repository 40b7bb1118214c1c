"""The signal at the input of the slicer, for the simulated and the semi-analytic error rates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.sinr import sinr_of_response

_LEAST_GAIN = 1e-100  # a stream with less gain is dead, and dividing by its gain could overflow
_ROUNDING = 1e-9  # a swing may exceed its offset by this fraction without counting as clipped


def as_design(design: object) -> Design:
    """Return `design`, or raise an `InputError` if it is not a `Design`."""
    if not isinstance(design, Design):
        raise InputError(f"expected a jtod.Design (see jtod.solve), not {type(design).__name__}")
    return design


@dataclass(frozen=True)
class Receiver:
    """A design on a true channel, which may differ from the estimate that it was designed for.

    An emitter that is driven below zero is clipped: it sends x = max(P s + b, 0). The receiver
    removes the true offset, as AC coupling does, but equalizes with the estimate Ĥ.

    Attributes:
        design: The precoder P, the offset b and the equalizer G.
        channel: The true H.
        unbiased_equalizer: G with row k divided by (G Ĥ P)_kk, which removes the Wiener bias.
    """

    design: Design
    channel: Array
    unbiased_equalizer: Array

    @classmethod
    def of(cls, design: Design, channel: ArrayLike | Scenario | None = None) -> Self:
        """The receiver on `channel`: the true H, or a scenario that has it, or else Ĥ."""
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
        divisor = np.where(abs(gain) > _LEAST_GAIN, gain, 1)
        return cls(design, H, design.equalizer / divisor[:, None])

    @property
    def levels(self) -> Array:
        """The PAM levels, in ascending order. They are 2 apart."""
        peak = self.design.scenario.symbol_peak
        return np.arange(-peak, peak + 1, 2)

    @cached_property
    def response(self) -> Array:
        """The matrix from the symbols to the slicer's inputs, without noise or clipping."""
        return self.unbiased_equalizer @ self.channel @ self.design.precoder

    @cached_property
    def clipped_emitters(self) -> np.ndarray:
        """The emitters that some symbols drive below zero, by more than rounding."""
        return np.flatnonzero(self.design.swing > self.design.offset * (1 + _ROUNDING))

    def signals(self, symbols: Array) -> Array:
        """The emitted signals x - b, for each row of `symbols`."""
        return np.maximum(symbols @ self.design.precoder.T, -self.design.offset)

    def output(self, symbols: Array) -> Array:
        """The slicer's inputs without noise, for each row of `symbols`."""
        if not self.clipped_emitters.size:
            return symbols @ self.response.T
        return self.signals(symbols) @ self.channel.T @ self.unbiased_equalizer.T

    def detector_variance(self, symbols: Array) -> Array:
        """The noise variances σ²(1 + ς² H x), for each row of `symbols`."""
        scenario = self.design.scenario
        light = (self.signals(symbols) + self.design.offset) @ self.channel.T
        return scenario.thermal_variance * (1 + scenario.shot_factor * np.maximum(light, 0))

    def sinr(self) -> Array:
        """Each stream's signal power over its interference and mean noise."""
        scenario = self.design.scenario
        mean_variance = self.detector_variance(np.zeros(scenario.stream_count))
        noise = self.unbiased_equalizer**2 @ mean_variance
        return sinr_of_response(
            scenario.symbol_variance, self.response, scenario.layout.wanted, noise
        )
