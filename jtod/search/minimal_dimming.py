"""The lowest dimming level that meets an MSE target: a bracketed search with warm starts."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

from jtod.errors import InfeasibleError, SolverError, UnboundedError
from jtod.model import mse
from jtod.model.design import Design
from jtod.model.task import Point, Task, unused_name
from jtod.run import Run
from jtod.search import fixed_dimming, routes

_PRECISION, _SDP_PRECISION, _ROUGH_PRECISION = 1e-7, 1e-5, 1e-3  # of the level
_DARKEST = 1e-20
_NO_DESIGN = 10.0  # the log of MSE over target that stands for a level with no feasible design


def least_dimming(task: Task, method: Any, run: Run, given: list[Point]) -> Design:
    """The design with the least light whose sum MSE, or its worst case, meets the target."""
    scenario, search = task.scenario, _Search(task, method, run, given)
    with run.stoppable():
        if search.best.method == routes.FAST_ROBUST:
            # SDPs are dear, so find the level without them, and then correct it.
            search.method = routes.GUESS
            search.descend(_ROUGH_PRECISION)
            search.method, search.restarts = method, False
            search.polish()
        search.descend(_SDP_PRECISION if scenario.robust else _PRECISION)
    best, (seconds, history) = search.best, np.array(search.history).T
    target_name = unused_name("mse_target", best.residuals)
    return dataclasses.replace(
        best,
        scenario=scenario,
        status=run.stopped or best.status,
        history=history,
        history_seconds=seconds,
        residuals={**best.residuals, target_name: 0.0},
        slacks={**best.slacks, target_name: np.asarray(search.target - best.worst_case_mse)},
    )


class _Search:
    def __init__(self, task: Task, method: Any, run: Run, given: list[Point]) -> None:
        scenario, self.method = task.scenario, method
        assert scenario.mse_target is not None
        self.target, self.run, self.restarts = scenario.mse_target, run, run.starts or not given
        self.task = task.at(minimize="sum_mse", mse_target=None)
        limited = scenario.led_peak is not None or task.changes_constraints
        if limited and not fixed_dimming.is_baseline(method):
            from jtod.convex.constraints_in_force import (
                with_power_ceiling,
            )  # CVXPY is slow to import

            self.task = with_power_ceiling(self.task)
        self.best = fixed_dimming.design(self.task, method, run, given, run.starts)
        self.history = [(run.seconds(), self.best.dimming)]
        if self.best.worst_case_mse > self.target:
            noun = "worst-case MSE" if scenario.robust else "MSE"
            raise InfeasibleError(
                f"no dimming level meets mse_target = {self.target:.6g}: the best {noun} found"
                f" is {self.best.worst_case_mse:.6g}" + (" so far" if run.stopped else "")
            )

    def descend(self, precision: float) -> None:
        """Lower the level until the target is just met, and again if fresh starts do better."""
        self._lower(precision)
        while self._restart():
            self._lower(precision)

    def polish(self) -> None:
        """Continue from the best design, at its level."""
        self._try(self.best.scenario.dimming, warm=True)

    def _lower(self, precision: float) -> None:
        """Find the level at which the best design so far, carried along, just meets the target."""
        high = math.log(self.best.scenario.dimming)
        known = {high: self._excess(self.best)}

        def excess(x: float) -> float:
            if x not in known:
                known[x] = self._try(math.exp(x), warm=True)
            return known[x]

        low = high
        while excess(low) < 0:
            # The MSE grows as 1 / β under shot noise and 1 / β² under thermal: expect the first.
            high, low = low, low + max(min(excess(low), -0.1), -5)
            if low < math.log(_DARKEST):
                raise UnboundedError("the target is met at any dimming level, so none is lowest")
        if low < high:
            brentq(excess, low, high, xtol=precision)

    def _restart(self) -> bool:
        """Whether fresh starts at the current level beat the target with room to spare."""
        enough = self._excess(self.best) - 1e-4
        return bool(self.restarts) and self._try(self.best.scenario.dimming, warm=False) < enough

    def _try(self, level: float, warm: bool) -> float:
        """Design at `level`, keep the result if it is the best, and return log(MSE / target)."""
        self.run.tick()
        task, best = self.task.at(dimming=level), self.best
        ratio = level / best.scenario.dimming
        given = [Point(ratio * best.precoder, ratio * best.offset, best.variables)] if warm else []
        try:
            design = fixed_dimming.design(
                task, self.method, self.run, given, None if warm else self.run.starts
            )
        except (InfeasibleError, SolverError):  # the second, within rounding of the first
            return _NO_DESIGN
        as_good = design.worst_case_mse <= (1 + 1e-9) * best.worst_case_mse
        if (ratio < 1 or (ratio == 1 and as_good)) and design.worst_case_mse <= self.target:
            self.best = design
        self.history.append((self.run.seconds(), min(self.best.dimming, self.history[-1][1])))
        return self._excess(design)

    def _excess(self, design: Design) -> float:
        return math.log((design.worst_case_mse + mse.negligible(design.scenario)) / self.target)
