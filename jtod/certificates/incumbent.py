"""The incumbent of the branch and bound: the best feasible design found so far.

It sets the cutoff of the search. No bound depends on how it was found.
"""

import dataclasses
import warnings
from contextlib import suppress

import numpy as np

from jtod.convex.region import Region
from jtod.errors import DesignWarning, JtodError, SolverError
from jtod.formulas import scoring
from jtod.formulas.own_variables import set_own_values
from jtod.model.design import Design
from jtod.model.task import Constraints, Point, Task, unused_name
from jtod.optimize import solve, versions
from jtod.run import Run

_ROUNDING = 1e-9  # a relative difference in the objective or the MSE below this does not count
# A signal below this fraction of its full size is within the solver's tolerance of zero.
_NEGLIGIBLE_SIGNAL = 1e-7
# The shares of the remaining time that a local search may take. The rest is kept for the bound.
_FEASIBILITY_TIME_SHARE = 0.5
_IMPROVEMENT_TIME_SHARE = 0.2
_LEAST_SECONDS = 1e-3  # `solve` refuses a time limit that is not positive


class Incumbent:
    """The best feasible design so far, and the local searches that improve it.

    Args:
        given: The design to certify.
        task: The problem, with all the constraints that apply.
        constraints: The user's constraints as they were given, to pass to `solve`.
        run: The time limit and the solver.

    Attributes:
        design: The incumbent.
        variable_names: The names of the user's own CVXPY variables.
    """

    def __init__(
        self, given: Design, task: Task, constraints: Constraints | None, run: Run
    ) -> None:
        self._given = given
        self._constraints = constraints
        self._run = run
        self._region = Region(task, run.solver, run.solves)
        self.variable_names = list(self._region.terms.own)
        self.design = given

    def ensure_feasible(self) -> None:
        """If the given design is not feasible, warn and replace it by one from `solve`."""
        if not self._is_feasible(self._given):
            self.design = self._solve(None, _FEASIBILITY_TIME_SHARE)
            warnings.warn(
                f"the design given breaks {self._most_violated()}, so another has taken its place",
                DesignWarning,
                stacklevel=3,
            )
            if not self._is_feasible(self.design):
                raise SolverError("no design was found that passes the check of the constraints")

    def search_locally(self, start: Point | None = None) -> None:
        """Try to improve the incumbent by `solve`: from `start`, or from its default starts."""
        with suppress(JtodError):
            self._keep_if_better(self._solve(start, _IMPROVEMENT_TIME_SHARE))

    def try_point(self, point: Point) -> bool:
        """Repair a node's point, and keep it if it is feasible and better. Return whether it is."""
        scenario = self._given.scenario
        region = self._region
        # The constraints may force a signal to zero, and the solver leaves a trace of it.
        full_signal = scenario.channel.max(1) * scenario.mean_offset / scenario.symbol_peak
        signal = np.abs(np.vecdot(scenario.channel, point.precoder.T))
        has_signal = signal > _NEGLIGIBLE_SIGNAL * full_signal
        point = point._replace(precoder=np.where(has_signal, point.precoder, 0.0))
        with suppress(JtodError):
            is_feasible = scoring.evaluate(region.terms, point.design(scenario)).feasible
            repaired = region.repair(point) if is_feasible else None
            if repaired:
                settings = {"changed_constraints": list(self._constraints or ())}
                found = dataclasses.replace(
                    scoring.described(region.terms, repaired.design(scenario)),
                    method="branch-and-bound",
                    solver=self._run.solver,
                    status="feasible",
                    settings=settings,
                    versions=dict(versions()),
                )
                return self._keep_if_better(found)
        return False

    def assign_user_variables(self) -> None:
        """Give the user's own CVXPY variables the values that belong to the design."""
        set_own_values(self._region.terms.own, self.design.variables)

    def _keep_if_better(self, found: Design) -> bool:
        improvement = (self.design.objective - found.objective) * (-1 if found.maximizes else 1)
        is_better = improvement > _ROUNDING * self.design.objective and self._is_feasible(found)
        if is_better:
            self.design = found
        return is_better

    def _solve(self, start: Point | None, time_share: float) -> Design:
        """Call `solve`, for at most this share of the remaining time."""
        scenario = self._given.scenario
        run = self._run
        limit = None
        if run.time_limit is not None:
            seconds_left = run.time_limit - run.seconds()
            limit = max(time_share * seconds_left, _LEAST_SECONDS)
        with warnings.catch_warnings(action="ignore", category=DesignWarning):
            first = None if start is None else start.design(scenario)
            found = solve(scenario, start=first, constraints=self._constraints, time_limit=limit)
        if found.status == "interrupted":
            run.stopped = found.status
        return found

    def _is_feasible(self, design: Design) -> bool:
        meets_target = design.mse <= (design.scenario.mse_target or np.inf) * (1 + _ROUNDING)
        return meets_target and self._region.is_feasible(self._with_variables(design))

    def _with_variables(self, design: Design) -> Design:
        """The design, with a value for each of the user's own variables."""
        point = self._region.terms.completed(Point.of(design))
        return dataclasses.replace(design, variables=point.variables)

    def _most_violated(self) -> str:
        """The quoted name of the constraint that the given design violates most."""
        given = self._with_variables(self._given)
        residuals, _ = scoring.residuals_and_slacks(self._region.terms, given)
        target = given.scenario.mse_target
        if target:
            residuals[unused_name("mse_target", residuals)] = self._given.mse / target - 1
        return repr(max(residuals, key=residuals.__getitem__))
