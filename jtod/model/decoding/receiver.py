"""The signal at the input of each slicer, and the decisions made from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.decoding.layout import Layout
from jtod.model.metrics import mse
from jtod.model.metrics.sinr import sinr_of_response

if TYPE_CHECKING:
    from jtod.model.design import Design

_LEAST_GAIN = 1e-100  # a stream with less gain is dead, and dividing by its gain could overflow
_ROUNDING = 1e-9  # a swing may exceed its offset by this fraction without counting as clipped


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
    There is a slicer for each decoding. The matrices may have a first axis for the samples of the
    channel, and then so have the symbols and the outputs.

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
    def of(cls, design: Design) -> Self:
        """The receiver on the design's own channel; with samples, one that knows each sample."""
        s = design.scenario
        H, G = s.channel, design.equalizer
        if s.samples is not None:
            H = s.sampled.channel
            G = mse.wiener(s.sampled, design.precoder, design.offset).equalizer
        gain = np.vecdot(G @ H @ design.precoder, s.layout.wanted)
        return cls(design, H, H, G / np.where(abs(gain) > _LEAST_GAIN, gain, 1)[..., None])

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
        """The estimate of `response` as far as each decoding cancels it."""
        estimate = self.unbiased_equalizer @ self.estimate @ self.design.precoder
        return estimate * (1 - self.layout.heard)

    @cached_property
    def cancellations(self) -> list[Cancellation]:
        """The stages that cancel. Those that hear more come first, so each can use the earlier."""
        layout = self.layout
        index = {(user, stream): d for d, (user, stream, _) in enumerate(layout.decodings)}
        stages = [np.flatnonzero(layout.stage == stage) for stage in range(len(layout.stage_heard))]
        found = []
        for decodings in sorted(stages, key=lambda d: -len(layout.decodings[d[0]].heard)):
            user, _, heard = layout.decodings[decodings[0]]
            streams = np.setdiff1d(np.arange(len(layout.owners)), heard)
            if streams.size and layout.cancels:
                earlier = np.array([index[user, stream] for stream in streams.tolist()])
                gains = self.cancelled_response[..., decodings[:, None], streams].mT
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
            return symbols @ self.response.mT
        return self.signals(symbols) @ self.channel.mT @ self.unbiased_equalizer.mT

    def detector_variance(self, symbols: Array) -> Array:
        """The noise variances σ²(1 + ς² H x), for each row of `symbols`."""
        scenario = self.design.scenario
        light = (self.signals(symbols) + self.design.offset) @ self.channel.mT
        return scenario.thermal_variance * (1 + scenario.shot_factor * np.maximum(light, 0))

    def transmit(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Array]:
        """Send `count` random vectors. Return the indices of their levels, and the noisy output."""
        shape = (*self.channel.shape[:-2], count, self.design.scenario.stream_count)
        sent = rng.integers(len(self.levels), size=shape, dtype=np.uint16)
        outputs = []
        for slot in self.layout.slots:
            symbols = self.levels[sent] * slot
            deviation = np.sqrt(self.detector_variance(symbols))
            noise = deviation * rng.standard_normal(deviation.shape)
            output = self.output(symbols) + noise @ self.unbiased_equalizer.mT
            outputs.append(output * slot[self.layout.stream])
        return sent, sum(outputs[1:], outputs[0])

    def decide(self, output: Array) -> np.ndarray:
        """The index of the level that each decoding decides for, from each row of a noisy `output`.

        A stage cancels with its own receiver's earlier decisions, whether they are right or wrong.
        """
        levels = self.levels
        decided = self._nearest_level(output)
        for decodings, earlier, gains in self.cancellations:
            remainder = output[..., decodings] - levels[decided[..., earlier]] @ gains
            decided[..., decodings] = self._nearest_level(remainder)
        return decided

    def decide_with_perfect_cancellation(self, output: Array, sent: np.ndarray) -> np.ndarray:
        """Like `decide`, but each stage cancels with the levels that were `sent`."""
        return self._nearest_level(output - self.levels[sent] @ self.cancelled_response.mT)

    def decoding_sinr(self) -> Array:
        """Each decoding's SINR with the mean noise, if it cancels with the true symbols."""
        scenario = self.design.scenario
        mean_variance = self.detector_variance(np.zeros(scenario.stream_count))
        noise = self.unbiased_equalizer**2 @ mean_variance
        remaining = self.response - self.cancelled_response
        if self.layout.has_time_slots:
            remaining = self.response * self.layout.heard
        return sinr_of_response(scenario.symbol_variance, remaining, self.layout.wanted, noise)

    def _nearest_level(self, values: Array) -> np.ndarray:
        order = self.design.scenario.pam_order
        return np.clip((values + order) / 2, 0, order - 1).astype(np.uint16)
