"""Who decodes what: a link as data.

Each column of the precoder P is a stream. A receiver is a group of rows of the channel H. A
decoding is a receiver, a stream that it must recover, and the streams that it still hears at that
moment. Every link is a list of decodings, together with the entries of P that may be non-zero.

Decodings that share their receiver and what it hears form a stage, which has one Wiener filter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array

COMMON, NOISE = -1, -2  # the owners of a stream that every user decodes, and of one that none does


class Decoding(NamedTuple):
    """One receiver's recovery of one stream. All indices count from 0.

    Attributes:
        user: The receiver. A point-to-point link and an uplink have only one.
        stream: The column of P that it recovers.
        heard: The streams that it has not cancelled by then, with `stream` among them.

    Example:
        >>> import jtod
        >>> jtod.load("downlink").decodings[1]
        Decoding(user=1, stream=1, heard=(0, 1, 2, 3))
    """

    user: int
    stream: int
    heard: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """The decodings of a link, and the same facts as index arrays.

    Below, K counts the streams, M those that are decoded, D the decodings and U the users.

    Attributes:
        receivers: The rows of H of each receiver.
        owners: For each stream, the user whose data it carries, `COMMON` or `NOISE`. Noise streams
            come last. Where one receiver decodes all streams, each stream counts as a user.
        decodings: Decoding j, for j < M, is of stream j. Any further ones follow.
        has_separate_receivers: Whether each user has a receiver of its own, as on a downlink.
        has_separate_senders: Whether each stream has an emitter of its own, so that P is diagonal.
        has_time_slots: Whether each user's streams are sent alone, in a slot of their own.
        residual: The share of a cancelled stream's power that is still heard.
    """

    receivers: Sequence[Sequence[int]]
    owners: np.ndarray
    decodings: Sequence[Decoding]
    has_separate_receivers: bool = False
    has_separate_senders: bool = False
    has_time_slots: bool = False
    residual: float = 0.0

    def support(self, emitter_count: int) -> np.ndarray:
        """Which entries of P may be non-zero."""
        shape = emitter_count, len(self.owners)
        return np.eye(*shape, dtype=bool) if self.has_separate_senders else np.ones(shape, bool)

    def combiners(self, H: Array) -> Array:
        """A downlink's combinations of detectors, one for each of the users' own streams.

        A user with fewer streams than detectors takes the strongest left singular vectors of its
        rows of `H`.
        """
        combiners = np.zeros((self.private_count, len(H)))
        for user, rows in enumerate(self.receivers):
            streams = np.flatnonzero(self.owners == user)
            directions = np.eye(len(rows))
            if len(streams) < len(rows):
                directions = np.linalg.svd(H[rows])[0].T[: len(streams)]
                directions *= np.where(directions.sum(1, keepdims=True) < 0, -1, 1)
            combiners[np.ix_(streams, np.array(rows))] = directions
        return combiners

    @property
    def is_point_to_point(self) -> bool:
        """Whether both ends cooperate, so that any stream can take the place of another."""
        return not (self.has_separate_receivers or self.has_separate_senders)

    @cached_property
    def is_paper_downlink(self) -> bool:
        """Whether each user has one row of H and one stream, and hears all streams."""
        is_square = self.is_linear and len(self.owners) == len(self.receivers)
        return self.has_separate_receivers and is_square and self.most_rows == 1

    @cached_property
    def is_paper_link(self) -> bool:
        """Whether it is one of the paper's three links: a decoding and a user for each stream."""
        return self.is_paper_downlink or not self.has_separate_receivers

    @cached_property
    def decoded_count(self) -> int:
        """M, the number of streams that somebody decodes."""
        return int((self.owners != NOISE).sum())

    @cached_property
    def private_count(self) -> int:
        """The number of streams that carry one user's data. They come first."""
        return int((self.owners >= 0).sum())

    @property
    def is_linear(self) -> bool:
        """Whether there are only the users' own streams, sent together and each decoded once."""
        is_plain = len(self.decodings) == self.private_count == len(self.owners)
        return is_plain and not self.has_time_slots

    @cached_property
    def cancels(self) -> bool:
        """Whether some receiver cancels a stream that it has decoded."""
        hears_all = all(len(heard) == len(self.owners) for _, heard in self._stages)
        return not (hears_all or self.has_time_slots)

    @property
    def has_shares(self) -> bool:
        """Whether the users share the time, or the rate of a common stream."""
        return self.has_time_slots or self.common is not None

    @cached_property
    def slots(self) -> Array:
        """Time slots x K: 1 for the streams that are sent together."""
        return self.private if self.has_time_slots else np.ones((1, len(self.owners)))

    @cached_property
    def is_one_stream_per_user(self) -> bool:
        """Whether each user's rate is that of the stream with its number."""
        return self.decoded_count == self.user_count

    @cached_property
    def user_count(self) -> int:
        """U, the number of users."""
        return int(self.owners.max()) + 1

    @cached_property
    def private(self) -> Array:
        """U x M: 1 where a stream carries the data of that user alone."""
        return 1.0 * (self.owners[: self.decoded_count] == np.arange(self.user_count)[:, None])

    @cached_property
    def common(self) -> int | None:
        """The stream that all users decode and share, if there is one."""
        return int(np.argmax(self.owners == COMMON)) if COMMON in self.owners else None

    @cached_property
    def has_repeated_decodings(self) -> bool:
        """Whether some stream is decoded more than once, so that its MSE is a maximum."""
        return len(self.decodings) > self.decoded_count

    @cached_property
    def stream(self) -> np.ndarray:
        """The stream of each decoding."""
        return np.array([decoding.stream for decoding in self.decodings])

    @cached_property
    def wanted(self) -> Array:
        """D x K: the response that each decoding aims for, which is 1 for its own stream."""
        return np.eye(len(self.owners))[self.stream]

    @cached_property
    def heard(self) -> Array:
        """D x K: the amplitude with which a decoding hears each stream; see `stage_heard`."""
        return self.stage_heard[self.stage]

    @cached_property
    def detectors(self) -> Array:
        """D x rows of H: 1 for each detector that a decoding may use."""
        mask = np.zeros((len(self.receivers), sum(map(len, self.receivers))))
        for receiver, rows in enumerate(self.receivers):
            mask[receiver, list(rows)] = 1
        return mask[[decoding.user for decoding in self.decodings]]

    @cached_property
    def places(self) -> np.ndarray:
        """For each row of H, its place among the rows of its receiver."""
        places = np.zeros(sum(map(len, self.receivers)), int)
        for rows in self.receivers:
            places[list(rows)] = range(len(rows))
        return places

    @cached_property
    def of_stream(self) -> np.ndarray:
        """M x the most decodings of a stream: the decodings of each, padded with its first."""
        groups = [np.flatnonzero(self.stream == j) for j in range(self.decoded_count)]
        return _padded(groups)

    def worst(self, by_decoding: Array, sign: int = 1) -> Array:
        """For each stream, the largest value over its decodings; with sign -1, the least."""
        if not self.has_repeated_decodings:
            return by_decoding
        by_stream = by_decoding.take(self.of_stream, -1)
        return by_stream.max(-1) if sign == 1 else by_stream.min(-1)

    @cached_property
    def most_rows(self) -> int:
        """The number of rows of the largest receiver."""
        return max(map(len, self.receivers))

    @cached_property
    def stage(self) -> np.ndarray:
        """The stage of each decoding."""
        return np.array([self._stages[user, heard] for user, _, heard in self.decodings])

    @cached_property
    def stage_heard(self) -> Array:
        """Stages x K: 1 for each stream that a stage hears, and √residual for the others."""
        mask = np.full((len(self._stages), len(self.owners)), self.residual**0.5)
        for (_, heard), stage in self._stages.items():
            mask[stage, list(heard)] = 1
        return mask

    @cached_property
    def stage_rows(self) -> np.ndarray:
        """Stages x `most_rows`: the rows of H of each stage, padded with its first."""
        return _padded([self.receivers[user] for user, _ in self._stages])

    @cached_property
    def stage_mask(self) -> Array:
        """Stages x `most_rows` x K: `stage_heard` for each row that is no padding."""
        counts = np.array([len(self.receivers[user]) for user, _ in self._stages])
        is_real = np.arange(self.most_rows) < counts[:, None]
        return is_real[:, :, None] * self.stage_heard[:, None, :]

    @cached_property
    def _stages(self) -> dict[tuple[int, tuple[int, ...]], int]:
        distinct = dict.fromkeys((user, heard) for user, _, heard in self.decodings)
        return {key: stage for stage, key in enumerate(distinct)}


@lru_cache(maxsize=16)  # the points of a sweep share a layout, and so its index arrays
def one_receiver(row_count: int, stream_count: int, has_separate_senders: bool) -> Layout:
    """A point-to-point link or an uplink: one receiver decodes every stream, hearing them all."""
    streams = tuple(range(stream_count))
    decodings = [Decoding(0, stream, streams) for stream in streams]
    return Layout([range(row_count)], np.array(streams), decodings, False, has_separate_senders)


def _padded(groups: Sequence[Sequence[int] | np.ndarray]) -> np.ndarray:
    width = max(map(len, groups))
    return np.array([[*group, *[group[0]] * (width - len(group))] for group in groups])
