"""The driver of every CVXPY method: it runs `Alternating` from each start, and checks the best."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from jtod.convex.region import Region
from jtod.convex.step import BaseStep
from jtod.errors import DesignWarning, InfeasibleError, SolverError, UnboundedError
from jtod.formulas import scoring
from jtod.formulas.constraints_in_force import may_be_unbounded
from jtod.formulas.scoring import Evaluation
from jtod.formulations.projection import gradient_step
from jtod.formulations.robust import check_sdp_size
from jtod.formulations.steps import accelerated_step
from jtod.inputs.checks import Array
from jtod.methods import tuning
from jtod.methods.alternating import UNBOUNDED, Alternating, SolvedStep
from jtod.methods.screening import Screening
from jtod.methods.step_cache import Factory
from jtod.model.design import Design
from jtod.model.task import Point, Task
from jtod.run import BestSoFar, OutsideDomain

_SAME_PRECODER = 0.01  # of its largest entry
_OFF = 1e-5  # of the mean offset: what an interior-point solver leaves of an LED that is off
_LOOSENING = 1e-6  # well above the solver's tolerance, and too little to move a price
_RESOLVED_SHARE = 3e-8  # of the cost: the prices of a smaller part are off by more than 3 %
_EQUAL_COST = 1e-10  # of the cost's unit

# Past these, a design is taken to grow without end, unless the constraints bound it.
_RUNAWAY_LIGHT = 1e6  # times the mean offset
_RUNAWAY_VARIABLE = 1e60  # for a variable of the user's: past any power that a scenario may have


class Driver:
    """A `LocalMethod` that runs the steps of `factories`.

    `large` says that the accelerated step is too slow to build just for the last check.
    """

    def __init__(
        self, task: Task, best_so_far: BestSoFar, factories: Sequence[Factory], large: bool
    ) -> None:
        if task.scenario.robust:  # now, and not after the search for warm starts
            check_sdp_size(task.scenario)
        self.task = task
        self.best_so_far = best_so_far
        self._run = run = best_so_far.run
        self._region = Region(task, run.solver, run.solves)
        self._terms = self._region.terms
        run.own_variables |= self._terms.own
        if task.objective is None and may_be_unbounded(task):
            self._region.check_bounded()
        self._alternating = Alternating(self._region, factories, best_so_far, self._visit)
        # Slower steps, and SDPs, creep along flat valleys, so their first steps say too little.
        is_quick = list(factories) == [accelerated_step] and not task.scenario.robust
        self._screening = Screening(self._terms, best_so_far) if is_quick else None
        self._checks_by_gradient = large and gradient_step in factories
        self._rough, self._fine = (
            (tuning.ROUGH_SDP, tuning.FINE_SDP)
            if task.scenario.robust
            else (tuning.ROUGH, tuning.FINE)
        )
        self._iteration_limit = run.max_iterations or tuning.ITERATIONS
        self._best_iteration = 0  # the iterations that led to the best point
        self._least_violated: Evaluation | None = None  # among the infeasible iterates
        self._least_violation = np.inf
        self._left_domain = False  # whether a start left a formula without a finite value
        self._rng: np.random.Generator | None = None  # draws own variables, after the first start

    def explore(self, starts: Sequence[Point], given: bool = False) -> Array:
        """Descend from each start far enough to rank them. Returns the cost that each reached.

        It makes no difference here whether the starts were `given` by the caller.
        """
        costs = np.full(len(starts), np.inf)
        for i, start in enumerate(starts):
            best = self.best_so_far.best()
            if best is not None and self.task.is_perfect(best):
                break
            costs[i] = self._explore_one(start)
            self._run.tick(1)
        return costs

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""
        descend, limit = self._alternating.descend, self._iteration_limit
        best = self.best_so_far.best()
        if best is not None:
            first = self._alternating.with_wiener_filter(Point.of(best))
            is_from_fast_path = self.task.scenario.robust and not self._alternating.last_solved
            if is_from_fast_path and self._passes_check(first):
                return "converged"
            return descend(first, self._fine, self._best_iteration, limit)[1]
        if self._least_violated is None:
            if self._left_domain:
                raise OutsideDomain
            raise SolverError("the convex solvers found no point that meets the constraints")
        status = descend(self._least_violated, self._fine, 0, limit)[1]
        if self.best_so_far.best() is None:
            raise InfeasibleError(scoring.shortfall(self._terms, self._least_violated.design))
        return status

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""
        old = scoring.evaluate(self._terms, design)
        new = scoring.evaluate(self._terms, other)
        is_as_good = new.cost <= old.cost + _EQUAL_COST * self._terms.sizes(design).unit
        return new.feasible and is_as_good and self._region.contains(other)

    def report(self, design: Design) -> Design:
        """`design` with its slacks. One more step tests its convergence, and gives its prices."""
        described = scoring.described(self._terms, design)
        if design.status != "converged" or self.task.is_perfect(design):
            return described
        current = scoring.evaluate(self._terms, design)
        step, _, predicted = self._final_step(current)
        if predicted is None:
            return dataclasses.replace(described, status="solver_failure")
        # A step tightens the penalised constraints by a small margin, which a design on the edge
        # of feasibility cannot meet. So the decrease that comes from the penalty does not count.
        less_violation = max(step.true_violation(current) - step.violation(), 0)
        if predicted - step.penalty_weight * less_violation > tuning.STATIONARY:
            return dataclasses.replace(described, status="stalled")
        signal_part = scoring.signal_part(self._terms, design) if self._terms.costs else np.inf
        if 0 < signal_part < _RESOLVED_SHARE * abs(current.cost):
            warnings.warn(
                f"only about {signal_part:.1g} of the objective's {abs(current.cost):.6g} depends"
                " on the precoder, which is too little for the solver to resolve, so the design has"
                " no prices; leave out the constant terms, such as those of a fixed offset",
                DesignWarning,
                stacklevel=2,
            )
            return described
        return dataclasses.replace(described, prices=self._prices(step, current))

    def _explore_one(self, start: Point) -> float:
        point = self._region.repair(self._terms.completed(start, self._rng))
        self._rng = self._rng or np.random.default_rng(self._run.seed)
        if point is None:
            return np.inf
        first = self._alternating.with_wiener_filter(point)
        if not first.is_finite:
            self._left_domain = True
            return np.inf
        limit = min(self._iteration_limit, tuning.ROUGH_ITERATIONS)
        ends_early = self._screening.ends if self._screening else None
        last, status = self._alternating.descend(first, self._rough, 0, limit, ends_early)
        if self._screening:
            last = self._screening.finish(last, has_converged=status == "converged")
        return last.cost if last.feasible else np.inf

    def _passes_check(self, current: Evaluation) -> bool:
        """Whether one SDP shows that `current` is stationary. `report` then reuses that solve."""
        step = self._alternating.steps.get(accelerated_step, current.design, self._fine.most_drift)
        step.loosening = self._loosening(current.design)
        solved = SolvedStep(step, current.design, self._alternating.solve_step(step, current))
        if _confirms(solved, current):
            return True
        step.loosening = 0.0
        return False

    def _final_step(self, current: Evaluation) -> SolvedStep:
        """Solve the step in which the equalizer adapts (`accelerated_step`), as a last check.

        Its curvature is near the true one, so its decrease estimates the distance to a minimum.
        """
        factory = gradient_step if self._checks_by_gradient else accelerated_step
        step = self._alternating.steps.get(factory, current.design, self._fine.most_drift)
        last = self._alternating.last_solved
        if self.task.scenario.robust and last and last.step is step and _confirms(last, current):
            return last  # reuse the last SDP's result, since it was solved near this design
        step.loosening = 0.0
        if factory is accelerated_step:
            # Linearised formulas have no curvature, so a larger damping of the descent stays.
            least = step.damping if self.task.convexify else 0
            step.damping = max(tuning.TRUE_DAMPING, least)
        return SolvedStep(step, current.design, self._alternating.solve_step(step, current))

    def _prices(self, step: BaseStep, current: Evaluation) -> dict[str, Array]:
        """The solved step's multipliers. It is solved again if it still has to be loosened."""
        prices, loosening = step.prices(), self._loosening(current.design)
        if step.loosening or not loosening:
            return prices
        step.loosening = loosening
        is_solved = self._alternating.solve_step(step, current) is not None
        step.loosening = 0.0
        return step.prices() if is_solved else prices

    def _loosening(self, design: Design) -> float:
        """How far to loosen the constraints for the prices at `design`.

        The multipliers are not unique where an LED is off, or where an equality holds an entry of P
        at the kink of its absolute value. A little loosening then selects the least ones, which
        are the gains from loosening.
        """
        offset = design.offset
        holds_entries = any(f.relation == "=" and f.reads_signal for f in self._terms.limits)
        if offset.min() > _OFF * offset.mean() and not holds_entries:
            return 0.0
        return _LOOSENING * offset.mean() / self.task.scenario.mean_offset

    def _visit(self, point: Evaluation, iteration: int) -> None:
        """Keep an iterate if it is the best feasible one, or the nearest to feasible."""
        if not point.feasible:
            violation = self._alternating.violation(point)
            if self._least_violated is None or violation < self._least_violation:
                self._least_violated, self._least_violation = point, violation
            self._run.tick()
            return
        if self._runs_away(point.design) and not self._region.is_bounded:
            raise UnboundedError(UNBOUNDED)
        if point.cost <= self.best_so_far.value:
            self._best_iteration = iteration
        self.best_so_far.offer(point.cost, lambda: point.design)

    def _runs_away(self, design: Design) -> bool:
        light = max(design.swing.max(), design.offset.max()) / self.task.scenario.mean_offset
        variable = max((np.abs(value).max() for value in design.variables.values()), default=0)
        return light > _RUNAWAY_LIGHT or variable > _RUNAWAY_VARIABLE


def _confirms(solved: SolvedStep, current: Evaluation) -> bool:
    """Whether an earlier solve shows with room to spare that `current` is stationary."""
    P = current.design.precoder
    is_near = np.abs(solved.design.precoder - P).max() < _SAME_PRECODER * np.abs(P).max()
    decrease = solved.predicted_decrease
    return bool(is_near) and decrease is not None and decrease < tuning.STATIONARY / 10
