"""The lowest dimming level β at which the sum MSE meets a target.

The least MSE at each level comes from `fixed_dimming`, warm started from the best design so far,
scaled to that level. The root of::

    excess(log β) = log(MSE(β) / target)

is bracketed by stepping down from the scenario's level, and then found by Brent's method. Warm
starts follow one local minimum, so a full search is run at the root. If it finds a better minimum,
the root search continues from there. Under uncertainty, the MSE is the worst case throughout.

Under added constraints, `joint_dimming` is tried first.
"""

import dataclasses
import math
from contextlib import suppress

import numpy as np
from scipy.optimize import brentq

from jtod.errors import InfeasibleError, SolverError, UnboundedError
from jtod.fast.exceptions import FastPathUnsuitable
from jtod.model.design import Design
from jtod.model.metrics import mse
from jtod.model.task import Point, Task, unused_name
from jtod.run import Run
from jtod.search import fixed_dimming, routes
from jtod.search.routes import Method

# Tolerances on log β. Each is a little above the accuracy of the MSE that it is computed from.
_TOLERANCE = 1e-7
_SDP_TOLERANCE = 1e-5  # for the exact robust steps
_SMOOTHED_TOLERANCE = 1e-3  # for the smoothed worst case

# The steps down in log β, while the root is being bracketed.
_MIN_STEP = 0.1  # so that a level close to the root is passed in one step
_MAX_STEP = 5  # a factor of about 150, so that the scaled design is still a useful start
_LOWEST_LEVEL = 1e-20  # no physical link works here, so a target met below it is met at any level

_INFEASIBLE_EXCESS = 10.0  # for a level with no design: large, but finite for Brent's method
_RESTART_GAIN = 1e-4  # a smaller fall of the excess is the same local minimum, found again
_UNUSED_LIGHT = 1e-3  # of the level: far more than a barrier or a solver leaves below a ceiling
_SAME_MSE_TOLERANCE = 1e-9  # relative: rounding between two designs at the same level


def least_dimming(task: Task, method: Method, run: Run, given: list[Point]) -> Design:
    """The design with the least light whose sum MSE, or its worst case, meets the target.

    Raises:
        InfeasibleError: If the target is missed at the scenario's own dimming level.
        UnboundedError: If the target is met at every level.
    """
    s = task.scenario
    assert s.mse_target is not None
    if method == "auto" and task.changes_constraints:
        from jtod.search.joint_dimming import least_light  # CVXPY is slow to import

        with suppress(FastPathUnsuitable):
            best = least_light(_task_at_one_level(task, method), s.mse_target, run, given)
            return dataclasses.replace(best, scenario=s)
    search = _DimmingSearch(task, method, run, given)
    with run.stoppable():
        if search.best.method == routes.FAST_ROBUST:
            search.approach_without_sdps()
        search.minimize_level(_SDP_TOLERANCE if task.scenario.robust else _TOLERANCE)
        search.use_whole_level(task.at(minimize="sum_mse", mse_target=None))
    best = search.best
    seconds, levels = np.array(search.history).T
    target_name = unused_name("mse_target", best.residuals)
    return dataclasses.replace(
        best,
        scenario=task.scenario,
        status=run.stopped or best.status,
        history=np.maximum(levels, best.dimming),
        history_seconds=seconds,
        residuals={**best.residuals, target_name: 0.0},
        slacks={**best.slacks, target_name: np.asarray(search.target - best.worst_case_mse)},
    )


class _DimmingSearch:
    """The state of the search. It begins with a design at the scenario's own level.

    Attributes:
        target: The largest MSE that is allowed.
        best: The design that meets the target at the lowest level so far.
        history: The seconds elapsed and the lowest level so far, after each design.
    """

    def __init__(self, task: Task, method: Method, run: Run, given: list[Point]) -> None:
        assert task.scenario.mse_target is not None
        self.target = task.scenario.mse_target
        self._task = _task_at_one_level(task, method)
        self._method = method
        self._run = run
        self._may_restart = bool(run.starts) or not given

        self.best = fixed_dimming.design(self._task, method, run, given, run.starts)
        self.history = [(run.seconds(), self.best.dimming)]
        if self.best.worst_case_mse > self.target:
            noun = "worst-case MSE" if task.scenario.robust else "MSE"
            raise InfeasibleError(
                f"no dimming level meets mse_target = {self.target:.6g}: the best {noun} found"
                f" is {self.best.worst_case_mse:.6g}" + (" so far" if run.stopped else "")
            )

    def minimize_level(self, tolerance: float) -> None:
        """Lower the level until the target is just met, and again while a full search gains."""
        self._find_root(tolerance)
        while self._may_restart and self._restart_improves():
            self._find_root(tolerance)

    def approach_without_sdps(self) -> None:
        """Find the level roughly with the smoothed worst case, since the exact SDPs are slow.

        The design there is then polished by the exact method, and no more restarts are made.
        """
        exact_method = self._method
        self._method = routes.NUMPY_ONLY
        self.minimize_level(_SMOOTHED_TOLERANCE)
        self._method = exact_method
        self._may_restart = False
        self._design_at(self.best.scenario.dimming, warm_start=True)

    def use_whole_level(self, without_ceiling: Task) -> None:
        """Raise the offsets to the final level, if they stay below it and the target allows.

        That happens if a constraint reads the level, and so holds at no lower one. The design's own
        dimming would then claim a level that it does not meet.
        """
        level = self.best.scenario.dimming
        if self.best.dimming < (1 - _UNUSED_LIGHT) * level:
            task, given = without_ceiling.at(dimming=level), [Point.of(self.best)]
            with suppress(InfeasibleError, SolverError, UnboundedError):
                design = fixed_dimming.design(task, self._method, self._run, given, None)
                is_at_level = abs(design.dimming / level - 1) < _UNUSED_LIGHT
                if is_at_level and design.worst_case_mse <= self.target:
                    self.best = design

    def _find_root(self, tolerance: float) -> None:
        """Move `best` to the level at which its local minimum just meets the target."""
        high = math.log(self.best.scenario.dimming)
        known = {high: self._excess(self.best)}

        def excess(log_level: float) -> float:
            if log_level not in known:
                known[log_level] = self._design_at(math.exp(log_level), warm_start=True)
            return known[log_level]

        low = high
        while excess(low) < 0:
            # The MSE grows as 1 / β under shot noise, and as 1 / β² under thermal noise. The step
            # assumes the first, so that it reaches the root or passes it.
            high = low
            low -= min(max(-excess(low), _MIN_STEP), _MAX_STEP)
            if low < math.log(_LOWEST_LEVEL):
                raise UnboundedError("the target is met at any dimming level, so none is lowest")
        if low < high:
            brentq(excess, low, high, xtol=tolerance)  # its evaluations update `best`

    def _restart_improves(self) -> bool:
        """Whether a full search at the best level finds a clearly lower MSE."""
        required = self._excess(self.best) - _RESTART_GAIN
        return self._design_at(self.best.scenario.dimming, warm_start=False) < required

    def _design_at(self, level: float, warm_start: bool) -> float:
        """Design at `level`, keep the result if it is the best, and return its excess."""
        self._run.tick()
        best = self.best
        task = self._task.at(dimming=level)
        ratio = level / best.scenario.dimming
        if warm_start:
            given = [Point(ratio * best.precoder, ratio * best.offset, best.variables)]
            start_count = None
        else:
            given = []
            start_count = self._run.starts
        try:
            design = fixed_dimming.design(task, self._method, self._run, given, start_count)
        except (InfeasibleError, SolverError):  # solvers fail at levels that are barely feasible
            return _INFEASIBLE_EXCESS
        is_as_good = design.worst_case_mse <= (1 + _SAME_MSE_TOLERANCE) * best.worst_case_mse
        is_better = ratio < 1 or (ratio == 1 and is_as_good)
        if is_better and design.worst_case_mse <= self.target:
            self.best = design
        lowest_level = min(self.best.dimming, self.history[-1][1])
        self.history.append((self._run.seconds(), lowest_level))
        return self._excess(design)

    def _excess(self, design: Design) -> float:
        """The logarithm of the MSE over the target. It is negative if the target is met."""
        return math.log((design.worst_case_mse + mse.negligible(design.scenario)) / self.target)


def _task_at_one_level(task: Task, method: Method) -> Task:
    """The task of minimising the sum MSE, whose optimum must not rise with the dimming level."""
    one_level = task.at(minimize="sum_mse", mse_target=None)
    # Under further constraints more light can raise the MSE, so the level becomes an upper limit.
    has_more_constraints = task.scenario.led_peak is not None or task.changes_constraints
    if not has_more_constraints or fixed_dimming.is_baseline(method):
        return one_level
    from jtod.formulas.constraints_in_force import with_power_ceiling  # CVXPY is slow to import

    return with_power_ceiling(one_level)
