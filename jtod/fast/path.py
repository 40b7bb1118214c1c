"""The fast path as a local method: it races stacks of starts, and reports on the winner."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jtod import limits
from jtod.fast.cost import Cost
from jtod.fast.interior import Iterate, advance, begin
from jtod.fast.newton import Newton
from jtod.fast.polytope import Unsuitable
from jtod.inputs.checks import Array
from jtod.model import lighting, linear, mse
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import BestSoFar

_BLEND = 0.3  # how far a start first moves towards the centre
_GIVEN_BLEND = 0.01  # a feasible start may be nearly the best already
_ROUGH, _FINE = 1e-4, 1e-8  # how far the logarithm of the goal may yet fall
_DROP = 10  # times what a point may yet gain, by which it is too far behind
_CRAWL, _FLAT = 40, 1e-6  # a descent this long is content with this gap
_ITERATIONS, _RESTARTS = 3000, 10
_LARGEST_WAVE = 1_000_000  # in array entries
_FEASIBLE = 1e-9


class FastPath:
    """Interior-point steps on the goal itself. It raises `Unsuitable` if rounding defeats it."""

    def __init__(self, cost: Cost, best_so_far: BestSoFar) -> None:
        self.cost, self.task, self.space, self.best_so_far = (
            cost,
            cost.task,
            cost.space,
            best_so_far,
        )
        goal = self.task.goal
        self.newton = Newton(self.space, len(cost.counted) if goal.worst else 0)
        limits.check_memory("the Newton step", 40 * self.newton.entries, "use fewer streams")
        self.wave = max(1, _LARGEST_WAVE // self.newton.entries)
        self.limit = best_so_far.run.max_iterations or _ITERATIONS
        self._floor = -math.inf if goal.maximized else math.log(mse.perfect(self.task.scenario))
        self._best = math.inf  # the lowest level so far
        self._leader: tuple[Iterate, int, int] | None = None  # its stack, its place and its age

    def explore(self, starts: Sequence[Point], given: bool = False) -> Array:
        """Descend in waves, so that early results can cut later starts short."""
        blend, costs = _BLEND, list[float]()
        if given:
            feasible = list(filter(self._contains, starts))
            blend = _GIVEN_BLEND if len(feasible) == len(starts) else _BLEND
            for start in feasible:
                self.offer(start)
        elif (factor := self.space.unit / self.task.scenario.mean_offset) != 1:
            starts = [Point(factor * P, factor * b, own) for P, b, own in starts]
        for first in range(0, len(starts), self.wave):
            wave = starts[first : first + self.wave]
            costs += map(self.cost.value, self.descend(wave, blend))
            self.best_so_far.run.tick(len(wave))
        return np.array(costs)

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        best = self.best_so_far.best()
        assert best is not None
        assert self._leader is not None
        stack, i, age = self._leader
        now, before = stack.take([i]), self._best
        if self.cost.value(self._best) > self.best_so_far.value + _ROUGH * abs(
            self.best_so_far.value
        ):
            now = begin(self.cost, [Point.of(best)], _ROUGH)  # a start that no descent matched
        for _ in range(_RESTARTS):
            ((stack, i),), settled = self.race(now, _FINE, age, prune=False)
            # A large gain shows a valley along which the barrier fell too soon.
            if not settled or stack.level[i] > before - 5 * _ROUGH:
                break
            before, end = stack.level[i], self.space.point(stack.x[i], stack.y[i])
            now = begin(self.cost, [end], 10 * _ROUGH)
        self._leader = stack, i, age
        # The barrier leaves traces of the entries that belong at zero.
        clean = self.space.point(stack.x[i], stack.y[i], 1e-7).design(self.task.scenario)
        if (cost := self.task.cost(clean)) <= self.best_so_far.value + 1e-12 * abs(
            self.best_so_far.value
        ):
            self.best_so_far.offer(min(cost, self.best_so_far.value), lambda: clean)
        return "converged" if settled else "iteration_limit"

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""
        old, new = self.task.cost(design), self.task.cost(other)
        return new <= old + 1e-10 * abs(old) and self._contains(Point.of(other))

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints, with their slacks and prices."""
        residuals, slacks = self._report(Point.of(design))
        if max(residuals.values()) > _FEASIBLE:
            raise Unsuitable
        prices = self._prices(design) if design.status == "converged" else {}
        return dataclasses.replace(design, residuals=residuals, slacks=slacks, prices=prices)

    def descend(self, starts: Sequence[Point], blend: float) -> list[float]:
        """The level that each start of one wave reaches."""
        if self._best <= self._floor:
            return [self._best] * len(starts)
        ends = self.race(begin(self.cost, starts, blend), _ROUGH)[0]
        return [stack.level[i] for stack, i in ends]

    def race(
        self, now: Iterate, tolerance: float, age: int = 0, prune: bool = True
    ) -> tuple[list[tuple[Iterate, int]], bool]:
        """Run until each point is settled or, with `prune`, cannot catch the best.

        Returns each one's last stack and place, and whether all ended within the limit.
        """
        ends, running, first = dict[int, tuple[Iterate, int]](), np.arange(len(now.x)), age
        while True:
            level = now.level
            leader = int(level.argmin())
            if not np.isfinite(level).all():
                raise Unsuitable
            self.note(now, leader, age)
            going = (now.gap > tolerance) & (level > self._floor)
            if age > first + 5 and prune:
                going &= level - _DROP * np.maximum(now.gap, now.left) < self._best
            if age > first + _CRAWL:  # along a valley that is all but flat
                going &= now.gap > _FLAT * (age - first) / _CRAWL
            if age >= self.limit or not going.any():
                ends |= {index: (now, i) for i, index in enumerate(running.tolist())}
                return [ends[index] for index in sorted(ends)], not going.any()
            # While others run, polishing the best costs next to nothing.
            going[leader] |= prune and level[leader] <= self._best and now.gap[leader] > _FINE
            if not going.all():
                ends |= {running[i]: (now, i) for i in np.flatnonzero(~going)}
                now, running = now.take(going), running[going]
            try:
                now, age = advance(self.cost, self.newton, now), age + 1
            except np.linalg.LinAlgError:
                raise Unsuitable from None

    def note(self, now: Iterate, i: int, age: int) -> None:
        """Point `i` is the best of its stack."""
        if (level := now.level[i]) <= self._best:
            self._best, self._leader = level, (now, i, age)
        self.best_so_far.offer(self.cost.value(level), partial(self._design, now.x[i], now.y[i]))

    def offer(self, point: Point) -> None:
        """Offer a feasible point as the best so far, at its true cost.

        A start may bring variables of the user's own from another problem. This one has none.
        """
        design = point._replace(variables={}).design(self.task.scenario)
        self.best_so_far.offer(self.task.cost(design), lambda: design)

    def _design(self, x: Array, y: Array) -> Design:
        return self.space.point(x, y).design(self.task.scenario)

    def _report(self, point: Point) -> tuple[dict[str, float], dict[str, Array]]:
        s, (P, b, _) = self.task.scenario, point
        return linear.report(self.space.constraints, P, lighting.swing(s, P), b, self.space.unit)

    def _contains(self, point: Point) -> bool:
        return max(self._report(point)[0].values()) <= _FEASIBLE / 10

    def _prices(self, design: Design) -> dict[str, Array]:
        assert self._leader is not None
        (now, i, _), size = self._leader, abs(self.task.cost(design))
        shares = np.ones(1) if now.leads is None else now.leads.share[i] / now.leads.share[i].sum()
        slopes = np.tensordot(shares, now.at.by_precoder[i], 1), shares @ now.at.by_offset[i]
        prices = self.space.prices(now.x[i], now.dual[i], design.offset, *slopes)
        return {name: np.asarray(size * price) for name, price in prices.items()}
