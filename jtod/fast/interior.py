"""A primal-dual interior-point method on a stack of points. Every iterate is feasible.

It resolves interference at any SNR, and the barrier holds off the choice of which streams to
abandon, which steers most starts to the best minimum.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtod.fast.cost import Cost, Expansion
from jtod.fast.newton import Leads, Newton
from jtod.inputs.checks import Array
from jtod.model.task import Point

_TO_BOUNDARY = 0.99
_HALVINGS = 12
_SHRINK, _LATE_SHRINK = 0.3, 0.05  # the barrier's fastest fall per iteration
_LATE = 1e-4  # the gap from which the minimum is decided
_LEAD_WEIGHT = 0.5  # of a worst-stream goal's levels in the barrier, against all the rest


class Iterate(NamedTuple):
    """A stack of points with their duals.

    Attributes:
        gap: What the barrier adds to the cost, once the point is on the central path.
        left: A guess at how far the cost must yet fall to reach that path.
        damping: A factor on the curvature, which is too stiff along some valleys.
    """

    x: Array
    y: Array
    dual: Array
    gap: Array
    left: Array
    damping: Array
    at: Expansion
    leads: Leads | None

    @property
    def level(self) -> Array:
        """The cost of each point."""
        return self.at.levels.max(1)

    def take(self, which: Any) -> "Iterate":
        """Some of the points."""
        x, y, dual, gap, left, damping = (part[which] for part in self[:6])
        at = Expansion(*(part[which] for part in self.at))
        leads = self.leads and Leads(*(part[which] for part in self.leads))
        return Iterate(x, y, dual, gap, left, damping, at, leads)


def begin(cost: Cost, starts: Sequence[Point], blend: float) -> Iterate:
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
    return Iterate(x, y, dual, gap, np.full(len(x), np.inf), np.ones(len(x)), at, leads)


def advance(cost: Cost, newton: Newton, now: Iterate) -> Iterate:
    """One Newton step along the central path, with a line search."""
    space, (x, y, dual, gap, _, damping, at, leads) = cost.space, now
    barrier, lead_barrier = gap / space.count, _lead_barrier(at, gap)
    push = barrier[:, None] * space.weights / x
    model = cost.weighted(at, damping[:, None] * (1 if leads is None else leads.share))
    move, dy, shares, promise = newton(model, x / dual, push, leads, lead_barrier)

    ratio, merit = move / x, _merit(at, leads and leads.slack, lead_barrier)
    length = longest = _longest(ratio)
    for _ in range(_HALVINGS):
        t = length[:, None]
        new_x, new_y = x + t * move, y + t * dy
        new = cost.expand(new_x, new_y)
        slack = None if leads is None else _slack(new.levels, lead_barrier)
        gain = merit - _merit(new, slack, lead_barrier)
        gain += barrier * (np.log1p(t * ratio) @ space.weights)
        good = gain >= 1e-2 * length * promise - 1e-13
        if good.all():
            break
        length = np.where(good, length, length / 3)

    dual = _towards(dual, push / dual - 1 - ratio)
    if leads is not None and slack is not None:
        share, central = _towards(leads.share, shares / leads.share - 1), lead_barrier / slack
        leads = Leads(slack, np.minimum(np.maximum(share, central / 10), 10 * central))
    # On a parabola this is the true curvature over the model's.
    kept = gain / np.maximum(length * promise, 1e-100)
    excess = np.minimum(np.maximum(2 * (1 - kept) / length, 0), 2)
    factor = np.where((excess > 1.4) | (length < longest), 3, np.where(excess < 0.6, 0.5, 1))
    damping = np.minimum(np.maximum(damping * factor, 1e-3), 1)
    # The barrier falls only once the point is near the path, or can move no further.
    left = good * promise * np.maximum(np.maximum(1 - length, 3 * (excess - 1) ** 2), _LATE_SHRINK)
    least = np.where(gap > _LATE, _SHRINK, _LATE_SHRINK) * gap
    gap = np.minimum(np.maximum(left, least), gap)
    return Iterate(new_x, new_y, dual, gap, left, damping, new, leads)


def _longest(ratio: Array) -> Array:
    """The share of a relative change that keeps every entry positive."""
    return _TO_BOUNDARY / np.maximum(-ratio.min(1), _TO_BOUNDARY)


def _towards(values: Array, ratio: Array) -> Array:
    return values * (1 + _longest(ratio)[:, None] * ratio)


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


def _merit(at: Expansion, slack: Array | None, barrier: Array) -> Array:
    if slack is None:
        return at.levels[:, 0]
    return at.levels.max(1) + slack.min(1) - barrier[:, 0] * np.log(slack).sum(1)
