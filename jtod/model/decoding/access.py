"""The downlink's schemes of multiple access. A new scheme is one function, listed in `SCHEMES`.

A scheme is given each user's own streams, and an order of the users from the weakest. It returns
the decodings. A stream after the users' own is a common stream. Noise streams are added here.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from jtod.model.decoding.layout import COMMON, NOISE, Decoding, Layout

Streams = Sequence[tuple[int, ...]]  # each user's own streams


def linear(own: Streams, order: Sequence[int]) -> list[Decoding]:
    """Each user decodes its own streams, and hears all."""
    private = _joined(own)
    return [Decoding(user, j, private) for user, streams in enumerate(own) for j in streams]


def noma(own: Streams, order: Sequence[int]) -> list[Decoding]:
    """Each user decodes and cancels the streams of the weaker ones, in order, before its own."""
    decodings = []
    for place, owner in enumerate(order):
        heard = _joined([own[user] for user in order[place:]])
        decodings += [Decoding(user, j, heard) for user in order[place:] for j in own[owner]]
    return decodings


def rate_splitting(own: Streams, order: Sequence[int]) -> list[Decoding]:
    """Each user decodes a common stream and cancels it, and then decodes its own."""
    private = _joined(own)
    common = len(private)
    first = [Decoding(user, common, (*private, common)) for user in range(len(own))]
    return linear(own, order) + first


def tdma(own: Streams, order: Sequence[int]) -> list[Decoding]:
    """Each user is alone in its time slot, and hears only its own streams."""
    return [Decoding(user, j, streams) for user, streams in enumerate(own) for j in streams]


SCHEMES: dict[str, Callable[[Streams, Sequence[int]], list[Decoding]]] = {
    "linear": linear,
    "noma": noma,
    "rate-splitting": rate_splitting,
    "tdma": tdma,
}


@lru_cache(maxsize=16)  # the points of a sweep share a layout, and so its index arrays
def downlink(
    receivers: tuple[tuple[int, ...], ...],
    stream_counts: tuple[int, ...],
    scheme: str,
    order: tuple[int, ...],
    noise_count: int,
    residual: float,
) -> Layout:
    """The layout of users with these rows of H and these numbers of streams."""
    owners = np.repeat(np.arange(len(receivers)), stream_counts)
    ends = np.cumsum(stream_counts).tolist()
    own = [tuple(range(end - count, end)) for end, count in zip(ends, stream_counts, strict=True)]
    decodings = SCHEMES[scheme](own, order)
    decoded_count = 1 + max(decoding.stream for decoding in decodings)
    if noise_count:
        noise = tuple(range(decoded_count, decoded_count + noise_count))
        decodings = [Decoding(user, j, heard + noise) for user, j, heard in decodings]
    first: dict[int, Decoding] = {}
    further = [one for one in decodings if first.setdefault(one.stream, one) is not one]
    others = [COMMON] * (decoded_count - len(owners)) + [NOISE] * noise_count
    return Layout(
        [list(rows) for rows in receivers],
        np.array([*owners, *others]),
        [first[j] for j in range(decoded_count)] + further,
        has_separate_receivers=True,
        has_time_slots=scheme == "tdma",
        residual=residual,
    )


def _joined(groups: Streams) -> tuple[int, ...]:
    return tuple(sorted(stream for group in groups for stream in group))
