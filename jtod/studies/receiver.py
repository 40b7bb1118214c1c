"""What the error rates check and need of a design: its receivers, and the streams that count."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import DesignWarning, InputError
from jtod.inputs import checks
from jtod.model.decoding.data_streams import from_one, streams_in_use
from jtod.model.decoding.receiver import Receiver
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_NO_SWING = 1e-3  # of the largest stream's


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


def receivers_on(design: Design, channel: ArrayLike | Scenario | None) -> list[Receiver]:
    """The receiver on the true `channel`, or by default one for each of the design's channels."""
    own = Receiver.of(as_design(design))
    if channel is None:
        if design.scenario.samples is None:
            return [own]
        samples = zip(own.channel, own.unbiased_equalizer, strict=True)
        return [Receiver(design, H, H, G) for H, G in samples]
    refuse_samples(design.scenario, "the argument channel")
    if isinstance(channel, Scenario):
        channel = channel.channel
    # A channel on the edge of an error ball may have negative entries.
    H = checks.matrix("channel", channel, -np.inf)
    if H.shape != own.channel.shape:
        raise InputError(
            f"channel must be {own.channel.shape}, like scenario.channel, not {H.shape}"
        )
    return [replace(own, channel=H)]


def counted_streams(design: Design) -> np.ndarray:
    """`streams_in_use`, with a warning where a stream that is left out may carry data after all.

    A design that was given, as by `design.on(gains)`, may have been made for another channel.
    """
    in_use = streams_in_use(design)
    swing = abs(design.precoder).sum(0)[: len(in_use)]
    doubtful = np.flatnonzero(~in_use & (swing > _NO_SWING * swing.max()))
    if design.status == "given" and doubtful.size:
        message = (
            "the total error rate leaves out streams that are sent, but dead on this channel (no."
            f" {from_one(doubtful)}); if the design is for another channel, score it with"
            " design.on([gains]), which counts the streams that it uses there"
        )
        warnings.warn(message, DesignWarning, stacklevel=3)
    return in_use
