"""The warning on abandoned users and dead streams, with the cause where a bound proves one.

A user is abandoned if all its streams are dead, and no common stream serves it. Zero forcing or
the decoding order is named as the cause if two things hold: without it the user could be served
alone, and with it even an upper bound on the user's SNR leaves its streams dead.
"""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from jtod.inputs.checks import Array
from jtod.linalg import independent_rows
from jtod.model import lighting
from jtod.model.decoding import links
from jtod.model.decoding.data_streams import DEAD_MSE, from_one, served_users
from jtod.model.metrics import goals
from jtod.model.metrics.single_stream import RANK_TOLERANCE, full_swing, snr_alone, snr_bound
from jtod.model.samples.averages import tail_mean
from jtod.model.scenario import Scenario

if TYPE_CHECKING:
    from jtod.model.design import Design

_NULL_TOLERANCE = 1e-5  # of the largest gain times the mean offset; the solvers are more exact


def warnings(design: Design) -> list[str]:
    """One message for each cause for which users are abandoned."""
    s = design.scenario
    by_cause = defaultdict(list)
    abandoned = np.flatnonzero(~served_users(design)).tolist()
    if abandoned:
        nulled = _nulled_rows(design)
        remedy = _remedy(design, len(abandoned))
        for user in abandoned:
            by_cause[_proven_cause(design, user, nulled) or remedy].append(user)
    what = "streams are dead" if s.layout.is_point_to_point else "users are abandoned"
    return [
        f"{len(users)} of {s.user_count} {what} (no. {from_one(users)}); {cause}"
        for cause, users in by_cause.items()
    ]


def _proven_cause(design: Design, user: int, nulled: list[Array]) -> str | None:
    """What keeps this user from being served. None if no bound shows it."""
    s, layout = design.scenario, design.scenario.layout
    H = _channel_of(s, user)
    if not H.any():
        return "their gains are all zero"
    if _is_dead(s, snr_bound(design, H)):
        where = "" if s.tail == 1 else " in their worst samples"
        return f"the SNR is too low{where}, even with all the light"
    alone = snr_alone(s, H, *full_swing(s, lighting.even_offset(s)))
    if _is_dead(s, alone):
        return None
    if nulled:
        null_space = scipy.linalg.null_space(nulled[user], RANK_TOLERANCE)
        ceiling = snr_bound(design, H @ null_space @ null_space.T)
        if _is_dead(s, ceiling):
            noun = "stream" if layout.is_point_to_point else "user"
            return (
                "zero_forcing cannot serve them: a signal with a null at every detector of every"
                f" other {noun} barely reaches theirs; remove it, or use more LEDs or fewer {noun}s"
                + ", or set its after_combining = true"
                * (layout.has_separate_receivers and layout.most_rows > 1)
            )
        if goals.GOALS[s.goal].fair and (10 * ceiling < alone).all():  # no other goal would help
            return "zero_forcing leaves them under a tenth of the SNR that each could have alone"
    if s.access == "noma":
        order = links.pinned_users(s)["decoding_order"]
        later = order[order.index(user + 1) :]
        ceilings = [snr_bound(design, _channel_of(s, number - 1)) for number in later]
        if _is_dead(s, np.min(ceilings, axis=0)):
            return (
                f"later users in decoding_order = {order} must decode their streams, and get too"
                " little light for that; put the weak or blocked users first, or set it to 'best'"
            )
    return None


def _remedy(design: Design, count: int) -> str:
    """The advice for `count` abandoned users, where no cause is proven."""
    s, goal = design.scenario, goals.GOALS[design.scenario.goal]
    if s.layout.is_point_to_point:
        alive = s.stream_count - count
        return f"try fewer streams: streams = {alive}" if alive else "the SNR is too low"
    if design.status in ("given", "closed_form"):
        return "they get next to no signal"
    if goal.fair:
        return "the channel and the constraints leave them next to no signal"
    fair_goal = "maximize = 'min_rate'" if goal.maximized else "minimize = 'max_mse'"
    return f"serve fewer users, or set {fair_goal}"


def _channel_of(scenario: Scenario, user: int) -> Array:
    """The gains that can carry this user's streams, (samples, its detectors, emitters)."""
    layout = scenario.layout
    H = scenario.sampled.channel
    if layout.has_separate_receivers:
        return H[:, layout.receivers[user]]
    return H * layout.support(scenario.emitter_count)[:, user]


def _is_dead(scenario: Scenario, snr: Array) -> bool:
    """Whether a stream with this SNR on each sample is dead. Its MSE is r / (1 + SNR)."""
    return bool(tail_mean(1 / (1 + snr[:, None]), scenario.tail)[0] >= DEAD_MSE)


def _nulled_rows(design: Design) -> list[Array]:
    """For each user, the rows of H at which zero forcing nulls its streams. Empty without it.

    `solve` takes the constraint under any name, and a design does not keep the function. So it is
    recognised by its effect: the precoder has the nulls, and one constraint has a slack for each.
    """
    s, layout, H = design.scenario, design.scenario.layout, design.scenario.channel
    names = {"zero_forcing", *design.settings.get("changed_constraints", ())} & set(design.slacks)
    if not names or layout.has_separate_senders or s.access == "noma":
        return []
    rows_of_users = layout.receivers
    if layout.is_point_to_point:
        H = independent_rows(H, s.stream_count) @ H
        rows_of_users = [[stream] for stream in range(s.stream_count)]
    nulled = [np.delete(H, list(rows), axis=0) for rows in rows_of_users]
    P = design.precoder
    leaks = np.concatenate([(Z @ P[:, layout.owners == k]).ravel() for k, Z in enumerate(nulled)])
    tolerance = _NULL_TOLERANCE * H.max() * s.mean_offset
    for name in names:
        slack = np.ravel(design.slacks[name])
        if slack.size == leaks.size > 0 and max(abs(slack).max(), abs(leaks).max()) <= tolerance:
            return nulled
    return []
