"""The sum rate of many users under NOMA or rate splitting, searched on shortlists of the users.

The best design gives most users no stream. A new stream costs swing in proportion to its amplitude,
and gains only in proportion to its power, so a local optimum of a `Shortlist` is one of the whole
link, with the same prices. For the same reason, no derivative shows which users to add.

- Under NOMA, users join the shortlist who do best when they take over a stream or a part of the
  swing, for as long as that leads to a better design.
- Under rate splitting, the shortlist is the users of the best linear design. If a common stream
  is of use to them, other users may be better, so the whole link is searched too.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.decoding import links
from jtod.model.design import Design
from jtod.model.report.better_order import ON_THE_OFFSET
from jtod.model.scenario import Scenario
from jtod.model.task import Point, Task
from jtod.run import Run
from jtod.search import tuning
from jtod.search.shortlist import Shortlist

Search = Callable[[Task, list[Point], int | None], Design]  # takes given starts and a start count


def applies(task: Task) -> bool:
    """Whether the task is a sum rate of many users, and nothing else reads the streams."""
    s = task.scenario
    if task.constraints or task.objective or task.penalty:
        return False
    if not ON_THE_OFFSET.issuperset(s.constraints or ()):
        return False
    if s.goal != "sum_rate" or s.robust or s.noise_streams or not s.thermal_variance:
        return False
    if lighting.has_color_cone(s) or s.user_count < tuning.CROWD:
        return False
    return s.access == "noma" or (s.access == "rate-splitting" and s.user_count > s.emitter_count)


def design(task: Task, run: Run, search: Search) -> Design:
    """The best design that `search` finds on the shortlists, with the history of all of them."""
    rounds = _noma if task.scenario.access == "noma" else _rate_splitting
    designs = []
    with run.stoppable():
        for found in rounds(task, search):
            designs.append(found)
            if run.stopped:
                break
    if not designs:  # a time limit always leaves the first start
        raise KeyboardInterrupt
    best = max(designs, key=lambda one: one.objective)
    if run.stopped:
        best = dataclasses.replace(best, status=run.stopped, prices={})
    return dataclasses.replace(
        best,
        history=np.maximum.accumulate(np.concatenate([one.history for one in designs])),
        history_seconds=np.concatenate([one.history_seconds for one in designs]),
    )


def best_user_alone(scenario: Scenario, b: Array, support: np.ndarray) -> Point:
    """The best point at which one user's first stream has all the swing that `b` allows."""
    points = [_alone(scenario, user, b, support) for user in range(scenario.user_count)]
    values = [Shortlist(scenario, [user]).value(P, b) for user, P in enumerate(points)]
    return Point(points[int(np.argmax(values))], b, {})


def _alone(scenario: Scenario, user: int, b: Array, support: np.ndarray | bool = True) -> Array:
    P = np.zeros((scenario.emitter_count, scenario.stream_count))
    swing = np.maximum(lighting.headroom(scenario, b), 0)
    P[:, scenario.layout.private[user].argmax()] = swing / scenario.symbol_peak
    return P * support


def _noma(task: Task, search: Search) -> Iterator[Design]:
    s = task.scenario
    point = Point(np.zeros((s.emitter_count, s.stream_count)), lighting.even_offset(s), {})
    # Nobody else decodes the last user's streams, so they can be steered away from the others.
    last = links.pinned_users(s)["decoding_order"][-1] - 1
    value = -np.inf
    served: set[int] = set()
    tried: list[set[int]] = []
    for _ in range(tuning.MAX_ROUNDS):
        users = served | _newcomers(s, point, served) | {last}
        if any(users <= earlier for earlier in tried):
            return
        tried.append(users)
        shortlist = Shortlist(s, users)
        found = search(Task(shortlist.scenario), [], None)
        found = _on_whole_link(s, found, shortlist.whole_point(found))
        yield found
        if found.objective <= value * (1 + tuning.IMPROVEMENT):
            return
        point, served, value = Point.of(found), _served_users(found), found.objective


def _newcomers(scenario: Scenario, point: Point, served: set[int]) -> set[int]:
    """The users who do best when they are given a stream at `point`."""

    def promise(user: int) -> float:
        shortlist = Shortlist(scenario, served | {user})
        return max(shortlist.value(P, point.offset) for P in _moves(scenario, point, served, user))

    others = sorted(set(range(scenario.user_count)) - served, key=promise, reverse=True)
    return set(others[: tuning.NEWCOMERS])


def _moves(scenario: Scenario, point: Point, served: set[int], user: int) -> Iterator[Array]:
    """Precoders in which `user` has all the swing, a share of it, or another user's streams."""
    alone = _alone(scenario, user, point.offset)
    yield alone
    if served:
        yield from ((1 - t) * point.precoder + t * alone for t in tuning.NEWCOMER_SHARES)
    owners = scenario.layout.owners
    for other in served:
        P = point.precoder.copy()
        for new, old in zip(*(np.flatnonzero(owners == k) for k in (user, other)), strict=False):
            P[:, [new, old]] = P[:, [old, new]]
        yield P


def _rate_splitting(task: Task, search: Search) -> Iterator[Design]:
    s = task.scenario
    linear = search(task.at(access="linear"), [], None)
    P = np.insert(linear.precoder, s.layout.private_count, 0, axis=1)
    yield _on_whole_link(s, linear, Point(P, linear.offset, {}))

    # The common rate goes to the user with the largest weight.
    heaviest = 0 if s.weights is None else int(np.argmax(s.weights))
    shortlist = Shortlist(s, _served_users(linear) | {heaviest})
    start = Point(P[:, shortlist.columns], linear.offset, {})
    found = search(Task(shortlist.scenario), [start], tuning.COMMON_STREAM_STARTS)
    yield _on_whole_link(s, found, shortlist.whole_point(found))
    if _has_signal(found)[found.scenario.layout.common]:
        yield search(task, [], None)


def _has_signal(design: Design) -> np.ndarray:
    """Whether each stream's signal is usable."""
    return design.sinr > tuning.SERVED_SINR * min(design.sinr.max(), 1)


def _served_users(design: Design) -> set[int]:
    return set(np.flatnonzero(design.scenario.layout.private @ _has_signal(design)).tolist())


def _on_whole_link(scenario: Scenario, found: Design, point: Point) -> Design:
    """`found`, scored on the whole link. The swings are the same, so its checks and prices hold."""
    return dataclasses.replace(
        found,
        scenario=scenario,
        precoder=point.precoder,
        equalizer=point.design(scenario).equalizer,
        variables={},
    )
