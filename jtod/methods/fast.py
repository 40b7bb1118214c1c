"""The NumPy fast path: the stock problem, with many starts as one stack of arrays."""

import dataclasses
import math
from functools import partial

from jtod import limits
from jtod.errors import SolverError
from jtod.inputs.checks import Array
from jtod.methods import simplex
from jtod.methods.interior import interior, newton_entries
from jtod.methods.run import Record
from jtod.methods.spectral import Descent, spectral
from jtod.model import mse
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_ROUGH, _FINE = 1e-4, 1e-7  # how far the logarithm of the MSE may yet fall
_SPECTRAL_TRIAL = 40  # iterations before a slow start passes to the interior-point method
_ITERATIONS = 3000
_MANY_STREAMS = 40  # from here random starts are dear, and seldom beat the structured ones
_FIRST_WAVE, _LARGEST_WAVE = 150, 2_000_000  # in array entries


def applies(scenario: Scenario) -> bool:
    """Whether the goal is the plain sum MSE."""
    return scenario.minimize == "sum_mse" and scenario.weights is None


class FastPath:
    """Spectral steps where they are quick, and interior-point steps where they crawl."""

    default_starts = 24
    patience = 4

    def __init__(self, scenario: Scenario, record: Record) -> None:
        self.scenario, self.record = scenario, record
        self.space = simplex.Simplices(scenario)
        N, K = scenario.emitter_count, scenario.stream_count
        if scenario.link == "p2p" and K >= _MANY_STREAMS:
            self.default_starts, self.patience = 8, 1
        entries = newton_entries(scenario)
        affordable = scenario.link == "downlink" or entries < _LARGEST_WAVE
        self._newton = affordable and scenario.link != "uplink"
        if self._newton:
            limits.check_memory("this downlink", 40 * entries, "serve fewer users")
        self._entries = K * N
        self._wave = max(1, _FIRST_WAVE // self._entries)
        self._floor = math.log(mse.perfect(scenario))
        self._limit = record.run.max_iterations or _ITERATIONS
        self._best = math.inf
        self._age = 0  # the iterations behind the best point

    def explore(self, P: Array, b: Array) -> None:
        """Descend in growing waves, so that early results can cut later starts short."""
        while len(P) and self._best > self._floor:
            z = self.space.pack(P[: self._wave], b[: self._wave])
            self._descend(z, _ROUGH, 0, blend=0.3)
            self.record.run.tick(len(z))
            P, b = P[len(z) :], b[len(z) :]
            self._wave = max(1, min(4 * self._wave, _LARGEST_WAVE // (4 * self._entries)))

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        best = self.record.best()
        assert best is not None
        z = self.space.pack(best.precoder[None], best.offset[None])
        return "converged" if self._descend(z, _FINE, self._age, 1e-5) else "iteration_limit"

    def accepts(self, design: Design, other: Design) -> bool:
        """The stock problem cares for neither the order nor the sign of its streams."""
        return True

    def report(self, design: Design) -> Design:
        """`design`, checked against the stock constraints, with their prices."""
        if max(design.residuals.values()) > 1e-9 or not math.isfinite(design.mse):
            raise SolverError("the fast path lost feasibility; try method 'alternating'")
        if design.status != "converged":
            return design
        prices = simplex.prices(self.scenario, design.precoder, design.offset)
        return dataclasses.replace(design, prices={name: prices[name] for name in design.slacks})

    def _descend(self, z: Array, tolerance: float, age: int, blend: float) -> bool:
        """Whether every point was settled within the limit on iterations."""
        trial = 0 if self.scenario.link == "downlink" else _SPECTRAL_TRIAL
        limit = min(age + trial, self._limit) if self._newton else self._limit
        z, age = self._race(spectral(self.space, z), tolerance, age, limit)
        if not self._newton or age >= self._limit:
            return not len(z)
        size, settled = max(1, _LARGEST_WAVE // newton_entries(self.scenario)), True
        for first in range(0, len(z), size):
            descent = interior(self.space, z[first : first + size], blend)
            settled &= not len(self._race(descent, tolerance, age, self._limit)[0])
        return settled

    def _race(self, descent: Descent, tolerance: float, age: int, limit: int) -> tuple[Array, int]:
        """Run until each point is settled or cannot catch the best. Returns those still going."""
        keep, first = None, age
        while True:
            z, value, gap = descent.send(keep)
            leader = int(value.argmin())
            if value[leader] <= self._best:
                self._best, self._age = value[leader], age
            self.record.offer(math.exp(value[leader]), partial(self.space.design, z[leader]))
            going = (gap > tolerance) & (value > self._floor)
            if age > first + 5:
                going &= value - 10 * gap < self._best
            if age >= limit or not going.any():
                return z[going], age
            keep, age = None if going.all() else going, age + 1
