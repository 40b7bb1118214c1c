"""The signal at the input of the slicer, for the simulated and the semi-analytic error rates."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model import mse
from jtod.model.decodings import Layout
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


def refuse_samples(scenario: Scenario, what: str) -> None:
    """Refuse samples for the feature `what`, which needs one channel and its equalizer."""
    if scenario.samples is not None:
        raise InputError(
            f"{what} needs a design for one channel, and this one has samples; choose the channel"
            " with design.on(gains)"
        )


class Cancellation(NamedTuple):
    """What one stage of a receiver subtracts before it decides.

    Attributes:
        decodings: The decodings of the stage.
        earlier: The same receiver's decodings of the streams that the stage no longer hears.
        gains: Earlier x decodings: the estimated gain of each such stream at each slicer.
    """

    decodings: np.ndarray
    earlier: np.ndarray
    gains: Array


@dataclass(frozen=True)
class Receiver:
    """A design on a true channel, which may differ from the estimate that it was designed for.

    An emitter that is driven below zero is clipped: it sends x = max(P s + b, 0). The receiver
    removes the true offset, as AC coupling does, but equalizes and cancels with the estimate Ĥ.
    There is a slicer for each decoding.

    Attributes:
        design: The precoder P and the offset b.
        channel: The true H.
        estimate: Ĥ, the channel that the equalizer G is for.
        unbiased_equalizer: G with each row divided by its gain in G Ĥ P for its own stream, which
            removes the Wiener bias.
    """

    design: Design
    channel: Array
    estimate: Array
    unbiased_equalizer: Array

    @classmethod
    def of(cls, design: Design, channel: ArrayLike | Scenario | None = None) -> Self:
        """The receiver on `channel`: the true H, or a scenario that has it, or else Ĥ."""
        refuse_samples(as_design(design).scenario, "the argument channel")
        estimate = design.scenario.channel
        if isinstance(channel, Scenario):
            channel = channel.channel
        # A channel on the edge of an error ball may have negative entries.
        H = estimate if channel is None else checks.matrix("channel", channel, -np.inf)
        if H.shape != estimate.shape:
            raise InputError(
                f"channel must be {estimate.shape}, like scenario.channel, not {H.shape}"
            )
        return cls(design, H, estimate, _unbiased(design, estimate, design.equalizer))

    @classmethod
    def each(cls, design: Design, channel: ArrayLike | Scenario | None = None) -> list[Self]:
        """For each sample of the channel, a receiver that knows it; without samples, just `of`."""
        s = as_design(design).scenario
        if s.samples is None or channel is not None:
            return [cls.of(design, channel)]
        channels = s.sampled.channel
        filters = mse.wiener(s.sampled, design.precoder, design.offset).equalizer
        unbiased = _unbiased(design, channels, filters)
        return [cls(design, H, H, G) for H, G in zip(channels, unbiased, strict=True)]

    @property
    def layout(self) -> Layout:
        """Who decodes what."""
        return self.design.scenario.layout

    @property
    def levels(self) -> Array:
        """The PAM levels, in ascending order. They are 2 apart."""
        peak = self.design.scenario.symbol_peak
        return np.arange(-peak, peak + 1, 2)

    @cached_property
    def response(self) -> Array:
        """The matrix from the symbols to the slicers, without noise, clipping or cancellation."""
        return self.unbiased_equalizer @ self.channel @ self.design.precoder

    @cached_property
    def cancelled_response(self) -> Array:
        """The estimate of `response` for the streams that each decoding cancels; else zero."""
        estimate = self.unbiased_equalizer @ self.estimate @ self.design.precoder
        return estimate * (1 - self.layout.heard)

    @cached_property
    def cancellations(self) -> list[Cancellation]:
        """The stages that cancel. Those that hear more come first, so each can use the earlier."""
        layout = self.layout
        index = {(user, stream): d for d, (user, stream, _) in enumerate(layout.decodings)}
        found = []
        for stage in np.argsort(-layout.stage_heard.sum(1), kind="stable"):
            streams = np.flatnonzero(layout.stage_heard[stage] == 0)
            if streams.size:
                decodings = np.flatnonzero(layout.stage == stage)
                user = layout.decodings[decodings[0]].user
                earlier = np.array([index[user, stream] for stream in streams.tolist()])
                gains = self.cancelled_response[np.ix_(decodings, streams)].T
                found.append(Cancellation(decodings, earlier, gains))
        return found

    @cached_property
    def clipped_emitters(self) -> np.ndarray:
        """The emitters that some symbols drive below zero, by more than rounding."""
        return np.flatnonzero(self.design.swing > self.design.offset * (1 + _ROUNDING))

    def signals(self, symbols: Array) -> Array:
        """The emitted signals x - b, for each row of `symbols`."""
        return np.maximum(symbols @ self.design.precoder.T, -self.design.offset)

    def output(self, symbols: Array) -> Array:
        """The slicers' inputs without noise or cancellation, for each row of `symbols`."""
        if not self.clipped_emitters.size:
            return symbols @ self.response.T
        return self.signals(symbols) @ self.channel.T @ self.unbiased_equalizer.T

    def detector_variance(self, symbols: Array) -> Array:
        """The noise variances σ²(1 + ς² H x), for each row of `symbols`."""
        scenario = self.design.scenario
        light = (self.signals(symbols) + self.design.offset) @ self.channel.T
        return scenario.thermal_variance * (1 + scenario.shot_factor * np.maximum(light, 0))

    def decide(self, output: Array) -> np.ndarray:
        """The index of the level that each decoding decides for, from each row of a noisy `output`.

        A stage cancels with its own receiver's earlier decisions, whether they are right or wrong.
        """
        levels = self.levels
        decided = self._nearest_level(output)
        for decodings, earlier, gains in self.cancellations:
            remainder = output[:, decodings] - levels[decided[:, earlier]] @ gains
            decided[:, decodings] = self._nearest_level(remainder)
        return decided

    def decoding_sinr(self) -> Array:
        """Each decoding's SINR with the mean noise, if it cancels with the true symbols."""
        scenario = self.design.scenario
        mean_variance = self.detector_variance(np.zeros(scenario.stream_count))
        noise = self.unbiased_equalizer**2 @ mean_variance
        remaining = self.response - self.cancelled_response
        return sinr_of_response(scenario.symbol_variance, remaining, self.layout.wanted, noise)

    def _nearest_level(self, values: Array) -> np.ndarray:
        order = self.design.scenario.pam_order
        return np.clip((values + order) / 2, 0, order - 1).astype(np.uint16)


def _unbiased(design: Design, H: Array, G: Array) -> Array:
    """G with each row divided by its gain in G H P. Both H and G may be stacks."""
    gain = np.vecdot(G @ H @ design.precoder, design.scenario.layout.wanted)
    return G / np.where(abs(gain) > _LEAST_GAIN, gain, 1)[..., None]
