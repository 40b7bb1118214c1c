"""What a receiver gets as it is moved over a room's floor plan, with the design fixed."""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property

import numpy as np

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.metrics import mse
from jtod.model.metrics.sinr import sinr
from jtod.optics import moved_receiver
from jtod.optics.room import Room

_ENTRIES_PER_BATCH = 1_000_000  # of the channels of a batch of points, to bound the memory
_SHADOW = 0.5  # in a shadow, blockers leave less than this share of the light or of the signal
_NULL = 0.1  # in a null, the signal has at most this share of a matched precoder's amplitude


class Cause(IntEnum):
    """Why a point of a map would be dark. Where several causes apply, the first counts."""

    OUTSIDE = 0
    BLOCKED = 1
    NO_LIGHT = 2
    NULL = 3
    WEAK = 4


def room_of(what: str, design: Design) -> Room:
    """The design's room, which the function named `what` needs."""
    if not isinstance(design, Design):
        raise InputError(f"{what} needs a jtod.Design, not {type(design).__name__}")
    if design.scenario.room is None:
        raise InputError(f"{what} needs a room, and this scenario has only gains")
    return design.scenario.room


class ReceiverMap:
    """One metric of a user's whole receiver, or without a `user` of one detector, over a grid.

    Attributes:
        metric: "received_power", "snr" or "sinr".
        detectors: The rows of the gains that move.
        rows: The rows of the channel that count.
        streams: The columns of the precoder that count as signal.
    """

    def __init__(
        self,
        metric: str,
        design: Design,
        spacing: float | None,
        *,
        user: int | None,
        detector: int = 0,
        stream: int | None = None,
    ) -> None:
        self.metric, self.design, self.room = metric, design, room_of(metric, design)
        s, count = design.scenario, len(self.room.gains)
        if metric == "snr" and not s.thermal_variance:
            raise InputError("snr needs a thermal_variance above zero")
        if stream is not None and metric != "sinr":
            raise InputError(f"stream is for the metric 'sinr', not for {metric!r}")
        self.streams = list(range(s.stream_count))
        if user is None and metric != "sinr":
            first = checks.integer("detector", detector, 0, count - 1)
            self.rows = list(range(first, len(s.channel), count))
        elif detector != 0:
            raise InputError("give user or detector, not both")
        else:
            name = "user" if s.layout.has_separate_receivers else "user (there is one receiver)"
            user = checks.integer(name, user, 0, len(s.layout.receivers) - 1)
            self.rows = list(s.layout.receivers[user])
            if metric == "sinr":
                self.streams = self._wanted_streams(user, stream)
        self.user = user
        self.detectors = sorted({row % count for row in self.rows})
        self.x, self.y = moved_receiver.grid(
            self.room, self.detectors, spacing, through_receiver=user is not None
        )
        self._gains = moved_receiver.gains(self.room, self.detectors, self.x, self.y)
        self._is_outside = np.isnan(self._gains).any((1, 2))
        self._gains[self._is_outside] = 0

    @cached_property
    def values(self) -> Array:
        """The metric, of shape (ny, nx). It is NaN where the receiver would cross a wall."""
        if self.metric == "received_power":
            watts = self.design.offset.reshape(-1, self._gains.shape[2]).sum(0)
            values = self._gains.sum(1) @ watts
        else:
            ratio = self._sinr if self.metric == "sinr" else self._snr
            values = self._at_points(ratio, self._gains)
        return np.where(self._is_outside, np.nan, values).reshape(len(self.y), len(self.x))

    def causes(self) -> np.ndarray:
        """For each point, the `Cause` to give if its value is too low to show."""
        unblocked = self._gains
        if self.room.people is not None or self.room.furniture is not None:
            empty = moved_receiver.gains(self.room, self.detectors, self.x, self.y, furnished=False)
            unblocked = np.nan_to_num(empty)
        light = self._gains.sum((1, 2))
        is_blocked = light < _SHADOW * unblocked.sum((1, 2))
        is_null = np.zeros(len(light), bool)
        if self.metric != "received_power":
            signal = self._at_points(self._signal, self._gains)
            # A blocker may hide the one LED that sends the signal, and leave most of the light.
            is_blocked |= signal < _SHADOW * self._at_points(self._signal, unblocked)
            is_null = signal <= _NULL * self._at_points(self._matched_signal, self._gains)
        conditions = {
            Cause.OUTSIDE: self._is_outside,
            Cause.BLOCKED: is_blocked,
            Cause.NO_LIGHT: light == 0,
            Cause.NULL: is_null,
        }
        causes = np.select(list(conditions.values()), list(conditions), Cause.WEAK)
        return causes.reshape(len(self.y), len(self.x))

    def _wanted_streams(self, user: int, stream: int | None) -> list[int]:
        layout = self.design.scenario.layout
        decoded = sorted(one.stream for one in layout.decodings if one.user == user)
        if stream is None:
            is_downlink = layout.has_separate_receivers
            return np.flatnonzero(layout.owners == user).tolist() if is_downlink else decoded
        if checks.integer("stream", stream) not in decoded:
            raise InputError(f"user {user} decodes the streams {decoded}, not stream {stream}")
        return [int(stream)]

    def _at_points(self, function: Callable[[mse.Link], Array], gains: Array) -> Array:
        """A function of the link, for the receiver's gains at each point."""
        s = self.design.scenario
        entries = max(len(s.channel), len(s.layout.decodings)) * max(s.channel.shape)
        step = max(1, _ENTRIES_PER_BATCH // entries)
        batches = np.split(gains, range(step, len(gains), step))
        return np.concatenate([function(self._link(batch)) for batch in batches])

    def _link(self, gains: Array) -> mse.Link:
        """The link with a channel for each point. The other detectors stay where they are."""
        s, own = self.design.scenario, self.room.gains
        stack = np.repeat(own[None], len(gains), axis=0)
        stack[:, self.detectors] = gains
        # H is a colour matrix ⊗ the gains, so any gain above zero gives that matrix.
        row, column = np.unravel_index(own.argmax(), own.shape)
        colors = s.channel[row :: own.shape[0], column :: own.shape[1]] / own.max()
        H = np.kron(colors[None], stack)
        return s.nominal._replace(channel=H, light=H)

    def _snr(self, link: mse.Link) -> Array:
        signal = link.symbol_variance * np.square(link.channel @ self.design.precoder).sum(-1)
        return (signal / mse.noise_variance(link, self.design.offset))[:, self.rows].sum(1)

    def _sinr(self, link: mse.Link) -> Array:
        P, b, gap = self.design.precoder, self.design.offset, self.design.scenario.snr_gap
        by_decoding = sinr(link, P, b, mse.wiener(link, P, b).equalizer)
        by_stream = link.layout.worst(by_decoding, -1)[:, self.streams]
        return gap * np.expm1(np.log1p(by_stream / gap).mean(1))

    def _signal(self, link: mse.Link) -> Array:
        """The amplitude ‖H P‖ of the wanted streams at the receiver."""
        received = link.channel[:, self.rows] @ self.design.precoder[:, self.streams]
        return np.linalg.norm(received, axis=(1, 2))

    def _matched_signal(self, link: mse.Link) -> Array:
        """The largest `_signal` that a precoder of the same norm could give."""
        largest_gain = np.linalg.norm(link.channel[:, self.rows], 2, axis=(1, 2))
        return largest_gain * np.linalg.norm(self.design.precoder[:, self.streams])
