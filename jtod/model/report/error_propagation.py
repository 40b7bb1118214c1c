"""The warning that a cancelled stream cannot carry its PAM order.

A SINR cannot decide this. Interference of a few PAM levels may cause no errors at a low SINR, and
a wrong decision does no harm if its stream is weak. So a short simulation with a fixed seed
compares the real receiver with one that cancels perfectly, on the same symbols and noise.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.decoding.data_streams import from_one, streams_in_use
from jtod.model.decoding.receiver import Receiver

if TYPE_CHECKING:
    from jtod.model.design import Design

_VECTORS = 4096
_ROUNDS = 4  # to limit the memory with many decodings
_LEAST_RISE = 0.005  # of a symbol error rate; 20 errors, so a rise of 0.01 is rarely missed
_LEAST_RELATIVE_RISE = 0.1


def warnings(design: Design) -> list[str]:
    """A message if cancelling with wrong decisions raises the error rate of a stream in use."""
    s, layout = design.scenario, design.scenario.layout
    if not layout.cancels:
        return []
    real, perfect, residue = _short_simulation(Receiver.of(design))
    rise = (real - perfect)[: layout.decoded_count]  # the first decodings are the users' own
    allowed = np.maximum(_LEAST_RISE, _LEAST_RELATIVE_RISE * perfect[: layout.decoded_count])
    harmed = np.flatnonzero((rise > allowed) & streams_in_use(design))
    if not harmed.size:
        return []
    worst = harmed[rise[harmed].argmax()]
    user = layout.decodings[worst].user
    at_user = np.flatnonzero([decoding.user == user for decoding in layout.decodings])
    cause = at_user[residue[worst, at_user].argmax()]
    stream = layout.stream[cause]
    name = "the common stream" if stream == layout.common else f"stream {stream + 1}"
    others = harmed[harmed != worst]
    return [
        f"{name} cannot carry uncoded {s.pam_order}-PAM, yet user {user + 1} cancels it: in a short"
        f" simulation its symbol error rate there is {real[cause]:.2g}, and wrong cancellations"
        f" raise that of stream {worst + 1} from {perfect[worst]:.2g} to {real[worst]:.2g}"
        + (f" (also of no. {from_one(others)})" if others.size else "")
        + "; the SINRs and rates assume perfect cancellation, and jtod.simulate does not"
    ]


def _short_simulation(receiver: Receiver) -> tuple[Array, Array, Array]:
    """Each decoding's symbol error rate with real and with perfect cancellation, and the residue.

    The residue, (streams, decodings), is the power that a decoding's own errors would leave at the
    slicer of a stream that cancels it. Errors that it inherits from earlier stages are left out.
    """
    layout = receiver.layout
    rng = np.random.default_rng(0)
    count = math.ceil(_VECTORS / _ROUNDS / len(receiver.design.scenario.sample_gains))
    gains = receiver.cancelled_response[..., : layout.decoded_count, layout.stream]
    real, perfect, residue = [], [], []
    for _ in range(_ROUNDS):
        sent, output = receiver.transmit(count, rng)
        wanted = sent[..., layout.stream].astype(float)
        error = receiver.decide_with_perfect_cancellation(output, sent) - wanted
        real.append((receiver.decide(output) != wanted).mean(-2))
        perfect.append((error != 0).mean(-2))
        residue.append(gains**2 * (error**2).mean(-2, keepdims=True))
    rounds_and_samples = tuple(range(receiver.channel.ndim - 1))
    return (
        np.mean(real, rounds_and_samples),
        np.mean(perfect, rounds_and_samples),
        np.mean(residue, rounds_and_samples),
    )
