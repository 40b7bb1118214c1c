"""A primal-dual interior-point method on a stack of points. Every iterate is feasible.

It resolves interference at any SNR, and the barrier holds off the choice of which streams to
abandon, which steers most starts to the best minimum.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jtod.fast.cost import Cost, Expansion
from jtod.fast.newton import Leads, newton
from jtod.inputs.checks import Array
from jtod.model.task import Point

_TO_BOUNDARY = 0.99
_LEFT = 0.1
_SHRINK = 0.2  # the barrier's fastest fall per iteration
_HALVINGS = 12
_LEAD_WEIGHT = 0.5  # of a worst-stream goal's levels in the barrier, against all the rest


class Iterate(NamedTuple):
    """A stack of points with their duals. `gap` is how far the cost may yet fall."""

    x: Array
    y: Array
    dual: Array
    gap: Array
    promise: Array
    at: Expansion
    leads: Leads | None

    @property
    def level(self) -> Array:
        """The cost of each point."""
        return self.at.levels.max(1)

    def take(self, which: Any) -> Self:
        """Some of the points."""
        at = Expansion(*(part[which] for part in self.at))
        leads = self.leads and Leads(*(part[which] for part in self.leads))
        x, y, dual, gap, promise = (part[which] for part in self[:5])
        return type(self)(x, y, dual, gap, promise, at, leads)


def begin(cost: Cost, starts: Sequence[Point], blend: Array | float) -> Iterate:
    """Points moved the fraction `blend` towards the centre, with a barrier to match."""
    space = cost.space
    x, y = space.enter(starts, blend)
    at = cost.expand(x, y)
    gap = 2 * blend * np.clip(at.pull, 1e-6, 1)
    dual, leads = gap[:, None] / space.count * space.weights / x, None
    if cost.goal.worst:
        barrier = _lead_barrier(at, gap)
        slack = _slack(at.levels, barrier)
        leads = Leads(slack, barrier / slack)
    return Iterate(x, y, dual, gap, np.full(len(x), np.inf), at, leads)


def advance(cost: Cost, now: Iterate) -> Iterate:
    """One Newton step along the central path, with a line search."""
    space, (x, y, dual, gap, _, at, leads) = cost.space, now
    barrier = gap[:, None] / space.count
    push, lead_barrier = barrier * space.weights / x, _lead_barrier(at, gap)
    if leads is None:
        lead_push, merit = np.ones_like(barrier), at.levels[:, 0]
    else:
        at, lead_push = cost.shared(at, leads.share), lead_barrier / leads.slack
        merit = _merit(at.levels, leads.slack, lead_barrier)
    move, dy, shares = newton(space, at, x / dual, push, leads, lead_push)

    dz = space.halves(move)
    rises = np.vecdot(at.by_precoder, (dz[:, 0] - dz[:, 1])[:, None]).sum(-1)
    rises += np.vecdot(at.by_offset, (dy @ space.polytope.basis.T)[:, None])
    promise = np.vecdot(push, move) - np.vecdot(shares, rises)
    if leads is not None:
        promise += ((shares - lead_push) ** 2 * leads.slack / leads.share).sum(1)
    ratio = move / x
    length = _longest(ratio)
    for _ in range(_HALVINGS):
        new_x, new_y = x + length * move, y + length * dy
        new = cost.expand(new_x, new_y)
        slack = None if leads is None else _slack(new.levels, lead_barrier)
        gain = merit - (
            new.levels[:, 0] if slack is None else _merit(new.levels, slack, lead_barrier)
        )
        gain += barrier[:, 0] * (np.log1p(length * ratio) @ space.weights)
        good = gain >= 1e-2 * length[:, 0] * promise - 1e-13
        if good.all():
            break
        length[~good] /= 3

    dual_ratio = push / dual - 1 - ratio
    dual = dual * (1 + _longest(dual_ratio) * dual_ratio)
    if leads is not None and slack is not None:
        change = shares / leads.share - 1
        share, central = leads.share * (1 + _longest(change) * change), lead_barrier / slack
        leads = Leads(slack, np.clip(share, central / 10, 10 * central))
    # The barrier falls only once the point is near the path, or can move no further.
    left = good * promise * np.maximum(1 - length[:, 0], _LEFT)
    gap = np.minimum(np.maximum(left, _SHRINK * gap), gap)
    return Iterate(new_x, new_y, dual, gap, left, new, leads)


def _longest(ratio: Array) -> Array:
    return _TO_BOUNDARY / np.maximum(-ratio.min(1, keepdims=True), _TO_BOUNDARY)


def _lead_barrier(at: Expansion, gap: Array) -> Array:
    return gap[:, None] * (_LEAD_WEIGHT / at.levels.shape[1])


def _slack(levels: Array, barrier: Array) -> Array:
    """How far each level is below the bound t that minimises t - barrier Σ log(t - level)."""
    slack = levels.max(1, keepdims=True) - levels + barrier
    for _ in range(4):  # Newton's method on 1 / Σ shares, which is nearly linear
        shares = barrier / slack
        total = shares.sum(1, keepdims=True)
        slack = slack + barrier * total * (total - 1) / np.vecdot(shares, shares)[:, None]
    return slack


def _merit(levels: Array, slack: Array, barrier: Array) -> Array:
    return levels.max(1) + slack.min(1) - barrier[:, 0] * np.log(slack).sum(1)
