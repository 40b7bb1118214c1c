"""The fast path as a local method: it races stacks of starts, and reports on the winner."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jtod import limits
from jtod.errors import SolverError
from jtod.fast.cost import Cost
from jtod.fast.interior import Iterate, advance, begin
from jtod.fast.newton import newton_entries
from jtod.fast.smoothed import SmoothedCost
from jtod.fast.space import Space
from jtod.inputs.checks import Array
from jtod.model import lighting, linear, mse
from jtod.model.design import Design
from jtod.model.task import Point, Task
from jtod.run import LocalMethod, Record

_ROUGH, _FINE = 1e-4, 1e-8  # how far the logarithm of the goal may yet fall
_DROP = 10  # times what a point may yet gain, by which it is too far behind
_CRAWL, _FLAT = 40, 1e-6  # a descent this long is content with this gap
_BLEND = 0.3
_ITERATIONS = 3000
_LARGEST_WAVE = 1_000_000  # in array entries
_FEASIBLE = 1e-9


class FastPath:
    """Interior-point steps on the goal itself."""

    def __init__(self, task: Task, space: Space, record: Record) -> None:
        self.task, self.space, self.record = task, space, record
        s = task.scenario
        self.cost = (SmoothedCost if s.robust else Cost)(task, space)
        entries = newton_entries(s, s.stream_count if task.goal.worst else 1)
        limits.check_memory("the Newton step", 40 * entries, "use fewer streams or users")
        self._wave = max(1, _LARGEST_WAVE // entries)
        self._floor = -math.inf if task.goal.maximized else math.log(mse.perfect(s))
        self._limit = record.run.max_iterations or _ITERATIONS
        self._best = math.inf  # the lowest level so far
        self._leader: tuple[Iterate, int] | None = None  # its point, and the iterations behind it

    def explore(self, starts: Sequence[Point]) -> Array:
        """Descend in waves, so that early results can cut later starts short."""
        if len(starts) == 1 and self._contains(starts[0]):
            self._offer(starts[0])
        costs: list[float] = []
        for first in range(0, len(starts), self._wave):
            wave = starts[first : first + self._wave]
            costs += map(self.cost.value, self._descend(wave))
            self.record.run.tick(len(wave))
        return np.array(costs)

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        best = self.record.best()
        assert best is not None
        assert self._leader is not None
        now, age = self._leader
        if self.cost.value(self._best) > self.record.value + _ROUGH * abs(self.record.value):
            now = begin(self.cost, [Point.of(best)], _ROUGH)  # a start that no descent matched
        ends, settled = self._race(now, _FINE, age, alone=True)
        self._leader = ends[0], age
        # The barrier leaves traces of the entries that belong at zero.
        clean = self.space.point(ends[0].x[0], ends[0].y[0], 1e-7).design(self.task.scenario)
        if self.task.cost(clean) <= self.record.value + 1e-12 * abs(self.record.value):
            self.record.offer(min(self.task.cost(clean), self.record.value), lambda: clean)
        return "converged" if settled else "iteration_limit"

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""
        old, new = self.task.cost(design), self.task.cost(other)
        plain = not self.space.subspaces.normals.size and bool(self.space.live.all())
        return new <= old + 1e-10 * abs(old) and (plain or self._contains(Point.of(other)))

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints, with their slacks and prices."""
        residuals, slacks = self._report(Point.of(design))
        if max(residuals.values()) > _FEASIBLE or not math.isfinite(design.mse):
            raise SolverError("the fast path lost feasibility; try method 'alternating'")
        prices = self._prices(design) if design.status == "converged" else {}
        return dataclasses.replace(design, residuals=residuals, slacks=slacks, prices=prices)

    def _descend(self, starts: Sequence[Point]) -> list[float]:
        if self._best <= self._floor:
            return [self._best] * len(starts)
        return [end.level[0] for end in self._race(begin(self.cost, starts, _BLEND), _ROUGH)[0]]

    def _race(
        self, now: Iterate, tolerance: float, age: int = 0, alone: bool = False
    ) -> tuple[list[Iterate], bool]:
        """Run until each point is settled or cannot catch the best.

        Returns where each ended, and whether that was within the limit on iterations.
        """
        ends, running, first = dict[int, Iterate](), np.arange(len(now.x)), age
        while True:
            level = now.level
            self._note(now, int(level.argmin()), age)
            going = (now.gap > tolerance * np.minimum(now.at.pull, 1).clip(0.1)) & (
                level > self._floor
            )
            if age > first + 5 and not alone:
                going &= level - _DROP * np.maximum(now.gap, now.left) < self._best
            if age > first + _CRAWL:  # along a valley that is all but flat
                going &= now.gap > _FLAT * (age - first) / _CRAWL
            late = age >= self._limit
            for i in np.flatnonzero(~going | late):
                ends[running[i]] = now.take(slice(i, i + 1))
            if late or not going.any():
                return [ends[i] for i in sorted(ends)], not going.any()
            if not going.all():
                now, running = now.take(going), running[going]
            now, age = advance(self.cost, now), age + 1

    def _note(self, now: Iterate, i: int, age: int) -> None:
        """Point `i` is the best of its stack."""
        if (level := now.level[i]) <= self._best:
            self._best, self._leader = level, (now.take(slice(i, i + 1)), age)
        self.record.offer(self.cost.value(level), partial(self._design, now.x[i], now.y[i]))

    def _offer(self, point: Point) -> None:
        design = point.design(self.task.scenario)
        self.record.offer(self.task.cost(design), lambda: design)

    def _design(self, x: Array, y: Array) -> Design:
        return self.space.point(x, y).design(self.task.scenario)

    def _report(self, point: Point) -> tuple[dict[str, float], dict[str, Array]]:
        s, (P, b, _) = self.task.scenario, point
        return linear.report(self.space.constraints, P, lighting.swing(s, P), b, s.mean_offset)

    def _contains(self, point: Point) -> bool:
        return max(self._report(point)[0].values()) <= _FEASIBLE / 10

    def _prices(self, design: Design) -> dict[str, Array]:
        assert self._leader is not None
        x, _, dual, _, _, _, at, leads = self._leader[0]
        shares = np.ones(1) if leads is None else leads.share[0] / leads.share.sum()
        slopes = np.tensordot(shares, at.by_precoder[0], 1), shares @ at.by_offset[0]
        size = abs(self.task.cost(design))
        return {
            k: np.asarray(size * v) for k, v in self.space.prices(x[0], dual[0], *slopes).items()
        }


# The smoothing, how far to move towards the centre first, and how many points may enter.
_STAGES = ((0.1, _BLEND, 12), (0.01, 3e-3, 4), (1e-3, 3e-4, 1))
_STAGE_ITERATIONS = 80


class FastRobust(FastPath):
    """Interior-point steps on the smoothed worst case. `exact` polishes and checks the best."""

    cost: SmoothedCost

    def __init__(self, task: Task, space: Space, record: Record, exact: LocalMethod | None) -> None:
        super().__init__(task, space, record)
        self._exact, self._leaders = exact, np.full(len(_STAGES), np.inf)
        self._wave, self._limit = (
            min(self._wave, _STAGES[0][2]),
            min(self._limit, _STAGE_ITERATIONS),
        )

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        return self._exact.polish() if self._exact else "stalled"

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints, with their slacks and prices."""
        return self._exact.report(design) if self._exact else design

    def _descend(self, starts: Sequence[Point]) -> list[float]:
        """Descend with less and less smoothing, keeping only the points that may yet win."""
        for stage, (smoothing, blend, places) in enumerate(_STAGES):
            self.cost.smoothing = smoothing
            ends = self._race(begin(self.cost, starts[:places], blend), smoothing / 30, alone=True)[
                0
            ]
            levels = np.array([end.level[0] for end in ends])
            self._leaders[stage] = min(self._leaders[stage], levels.min())
            order = levels.argsort()
            starts = [self.space.point(ends[i].x[0], ends[i].y[0]) for i in order]
            self._offer(starts[0])
            if not stage:
                behind = levels - self._leaders[0]
            starts = starts[: (levels <= self._leaders[stage] + smoothing / 4).sum()]
            if not starts or self._limit < _STAGE_ITERATIONS:
                break
        # Starts that agree at the first smoothing count as agreeing.
        best = self.task.goal.sign * math.log(max(abs(self.record.value), 1e-300))
        return list(best + np.where(behind < _STAGES[0][0] / 30, 0, behind))

    def _note(self, now: Iterate, i: int, age: int) -> None:
        if self.record.best() is None:  # a smoothed value is no design's true one
            self._offer(self.space.point(now.x[i], now.y[i]))
        self.record.run.tick()
