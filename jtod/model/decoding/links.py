"""From a scenario's keys to its layout. Only this module tells the links apart by name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.values import plain
from jtod.model.decoding import access
from jtod.model.decoding.layout import Layout, one_receiver

if TYPE_CHECKING:
    from jtod.model.scenario import Scenario

# The keys of a downlink's users, with their defaults.
USER_DEFAULTS = {
    "detectors_per_user": None,
    "streams_per_user": None,
    "access": "linear",
    "decoding_order": None,
    "noise_streams": 0,
    "time_shares": None,
    "cancellation_residual": 0.0,
}
BEST_ORDER = "best"
# The keys that belong to some kinds of access only.
ACCESS_OF_KEY = {
    "decoding_order": ("noma",),
    "time_shares": ("tdma",),
    "cancellation_residual": ("noma", "rate-splitting"),
}


def layout(scenario: Scenario) -> Layout:
    """The layout that the keys describe. It raises an `InputError` where they conflict."""
    s = scenario
    rows, emitters = s.channel.shape
    if s.streams is not None and s.link != "p2p":
        raise InputError(
            f"streams is for p2p links; the {s.link} has one per user, or see streams_per_user"
        )
    if s.link == "downlink":
        return _downlink(s)
    if s.robust:
        raise InputError(f"uncertainty is for the downlink only, not for link {s.link!r}")
    if keys := user_keys(s):
        raise InputError(f"{keys[0]} is for the downlink only, not for link {s.link!r}")
    if s.link == "uplink":
        return one_receiver(rows, emitters, has_separate_senders=True)
    most = min(rows, emitters)
    streams = most if s.streams is None else checks.integer("streams", s.streams, 1, most)
    return one_receiver(rows, streams, has_separate_senders=False)


def user_keys(scenario: Scenario) -> list[str]:
    """The keys of the users that are not at their defaults."""
    return [
        key for key, default in USER_DEFAULTS.items() if plain(getattr(scenario, key)) != default
    ]


def require_paper_downlink(scenario: Scenario, what: str) -> None:
    """Refuse, for the feature `what`, all but a downlink with a detector and a stream per user."""
    found = scenario.layout
    if not found.has_separate_receivers:
        raise InputError(f"{what} is for a downlink, not for link = {scenario.link!r}")
    if not found.is_paper_downlink:
        keys = [f"{key} = {plain(getattr(scenario, key))!r}" for key in user_keys(scenario)]
        raise InputError(
            f"{what} needs one detector and one stream for each user, and linear access;"
            f" it cannot take {', '.join(keys) or 'receivers with several faces'}"
        )


def check_sampled_design(scenario: Scenario) -> None:
    """Refuse samples that a design can be scored on, but not made for."""
    if scenario.samples is not None and scenario.tail != 1 and scenario.layout.common is not None:
        raise InputError(
            f"a design for a tail is not offered with access = {scenario.access!r}: use tail = 1,"
            " and score the design with design.on(samples, tail=...)"
        )


def require_fixed_order(scenario: Scenario, what: str) -> None:
    """Refuse `decoding_order = "best"` for `what`, which cannot search."""
    if scenario.decoding_order == BEST_ORDER:
        raise InputError(
            f"{what} needs a fixed order, and only solve can search for decoding_order = 'best':"
            " list the users, or use the scenario of the design that solve returns"
        )


def pinned_users(scenario: Scenario) -> dict[str, Any]:
    """The keys that keep the users and their decoding order, for other gains and without a room."""
    s, found = scenario, scenario.layout
    keys: dict[str, Any] = {}
    if found.has_separate_receivers and s.detectors_per_user is None and s.room is not None:
        keys["detectors_per_user"] = s.room.detectors.faces
    if s.access == "noma":
        keys["decoding_order"] = [user + 1 for user in _decoding_order(s, _receivers(s))]
    return keys


def _downlink(s: Scenario) -> Layout:
    receivers = _receivers(s)
    _check_access(s, len(receivers))
    has_colors_joined = len(receivers) < len(s.channel) and len(s.channel) > len(
        np.asarray(s.gains)
    )
    default = len(s.color_shares) if has_colors_joined else 1
    rows = np.array([len(receiver) for receiver in receivers])
    most = np.minimum(rows, s.emitter_count)
    given = np.minimum(default, most) if s.streams_per_user is None else s.streams_per_user
    counts = checks.each("streams_per_user", np.asarray(given), len(receivers), "user").astype(int)
    if (counts > most).any():
        user = int(np.argmax(counts > most))
        raise InputError(
            f"streams_per_user is {counts[user]} for user {user + 1}, who can separate at most"
            f" {most[user]}: it has {rows[user]} rows of the channel (see detectors_per_user), and"
            f" there are {s.emitter_count} emitters"
        )
    limits.check_shape("the precoder", (s.emitter_count, int(counts.sum()) + s.noise_streams))
    if s.access == "noma":
        decodings = int(counts.sum()) * (len(receivers) + 1) // 2
        limits.check_shape("NOMA's equalizer", (decodings, len(s.channel)))
    order = tuple(_decoding_order(s, receivers))
    rows_of_users = tuple(map(tuple, receivers))
    streams = tuple(counts.tolist())
    return access.downlink(
        rows_of_users, streams, s.access, order, s.noise_streams, s.cancellation_residual
    )


def _check_access(s: Scenario, user_count: int) -> None:
    for key in ACCESS_OF_KEY.keys() & user_keys(s):
        if s.access not in ACCESS_OF_KEY[key]:
            kinds = " or ".join(map(repr, ACCESS_OF_KEY[key]))
            raise InputError(f"{key} is for access = {kinds}, not for {s.access!r}")
    if s.access == "tdma" and s.noise_streams:
        raise InputError("noise_streams are not offered with access = 'tdma'")
    if s.time_shares is not None and np.shape(s.time_shares) != (user_count,):
        raise InputError(f"time_shares must be one number for each of the {user_count} users")


def _receivers(s: Scenario) -> list[list[int]]:
    """Each user's rows of H, which runs colour by colour."""
    counts = s.detectors_per_user
    if counts is None and s.room is not None:
        counts = s.room.detectors.faces
    if counts is None:
        return [[row] for row in range(len(s.channel))]
    detectors = len(np.asarray(s.gains))
    if isinstance(counts, int) and detectors % counts == 0:
        counts = [counts] * (detectors // counts)
    if isinstance(counts, int) or sum(counts) != detectors:
        raise InputError(
            f"detectors_per_user = {plain(counts)} does not add up to the {detectors} detectors"
        )
    groups = np.split(np.arange(len(s.channel)).reshape(-1, detectors), np.cumsum(counts)[:-1], 1)
    return [group.ravel().tolist() for group in groups]


def _decoding_order(s: Scenario, receivers: list[list[int]]) -> list[int]:
    """The users from 0, the first decoded first. By default by rising ‖H_k‖, then by index."""
    if s.access != "noma":
        return list(range(len(receivers)))
    if s.decoding_order is None or isinstance(s.decoding_order, str):
        power = np.array([np.sum(s.channel[rows] ** 2) for rows in receivers])
        # Users in symmetric places differ only by rounding, which must not decide their order.
        is_weaker = power < (1 - 1e-12) * power[:, None]
        return np.argsort(is_weaker.sum(1), kind="stable").tolist()
    if sorted(s.decoding_order) != list(range(1, len(receivers) + 1)):
        raise InputError(
            f"decoding_order must list the users 1 to {len(receivers)} once each,"
            f" not {list(s.decoding_order)}"
        )
    return [user - 1 for user in s.decoding_order]
