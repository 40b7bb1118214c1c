"""The robust stock problem's search in NumPy, which leaves the SDP only the last few steps."""

import numpy as np

from jtod.inputs.checks import Array
from jtod.methods.interior import interior, newton_entries
from jtod.methods.run import Record
from jtod.methods.search import LocalMethod
from jtod.methods.smoothed import SmoothedSimplices
from jtod.model.design import Design
from jtod.model.scenario import Scenario

# The smoothing, how far to move towards the centre first, and how many points may enter.
_STAGES = ((0.1, 0.3, 12), (0.01, 3e-3, 4), (1e-3, 3e-4, 1))
_STAGE_ITERATIONS = 80
_LARGEST_WAVE = 1_000_000  # in array entries


class FastRobust:
    """Interior-point steps on the smoothed worst case. `exact` polishes and checks the best."""

    default_starts = 24
    patience = 2

    def __init__(self, scenario: Scenario, record: Record, exact: LocalMethod | None) -> None:
        self.scenario, self.record, self._exact = scenario, record, exact
        self.space = SmoothedSimplices(scenario)
        self._leaders = np.full(len(_STAGES), np.inf)  # the best smoothed value of each stage

    def explore(self, P: Array, b: Array) -> None:
        """Descend with less and less smoothing, keeping only the points that may yet win."""
        size = max(1, min(_STAGES[0][2], _LARGEST_WAVE // newton_entries(self.scenario)))
        for first in range(0, len(P), size):
            z = self.space.pack(P[first : first + size], b[first : first + size])
            self._offer(z[0])
            self._descend(z)
            self.record.run.tick(len(z))

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        return self._exact.polish() if self._exact else "stalled"

    def accepts(self, design: Design, other: Design) -> bool:
        """The stock problem does not care for the signs of its streams."""
        return True

    def report(self, design: Design) -> Design:
        """`design`, checked against the stock constraints, with their prices."""
        return self._exact.report(design) if self._exact else design

    def _descend(self, z: Array) -> None:
        limit = min(self.record.run.max_iterations or np.inf, _STAGE_ITERATIONS)
        for stage, (smoothing, blend, places) in enumerate(_STAGES):
            self.space.smoothing = smoothing
            z, value = self._settle(z[:places], blend, smoothing / 30, limit)
            self._leaders[stage] = min(self._leaders[stage], value.min())
            order = value.argsort()
            z = z[order[value[order] <= self._leaders[stage] + smoothing / 4]]
            if not len(z) or limit < _STAGE_ITERATIONS:
                return

    def _settle(
        self, z: Array, blend: float, tolerance: float, limit: float
    ) -> tuple[Array, Array]:
        descent, keep, age = interior(self.space, z, blend), None, 0
        ends, values, going = z.copy(), np.empty(len(z)), np.arange(len(z))
        while len(going) and age <= limit:
            ends[going], values[going], gap = descent.send(keep)
            keep, age = gap > tolerance, age + 1
            going = going[keep]
            self.record.run.tick()
        self._offer(ends[values.argmin()])
        return ends, values

    def _offer(self, z: Array) -> None:
        design = self.space.design(z)
        self.record.offer(design.worst_case_mse, lambda: design)
