"""The best feasible design so far. It steers the search, but no bound rests on how it was found."""

import dataclasses
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from jtod.convex import scoring
from jtod.convex.own_variables import set_own_values
from jtod.convex.region import Region
from jtod.errors import DesignWarning, JtodError, SolverError
from jtod.model.design import Design
from jtod.model.task import Constraints, Point, Task, unused_name
from jtod.optimize import solve, versions
from jtod.run import Run

_ROUNDING = 1e-9  # a design that gains less than this is no better


class Incumbent:
    """`task` has the constraints in force, which are `constraints` as `solve` understands them."""

    def __init__(
        self, given: Design, task: Task, constraints: Constraints | None, run: Run
    ) -> None:
        self._given, self._constraints, self._run = given, constraints, run
        self._region = Region(task, run.solver, run.solves)
        self.names = list(self._region.terms.own)
        self.design = given

    def begin(self) -> None:
        """Put the best design that a search finds in the place of one that is not feasible."""
        if not self._is_feasible(self._given):
            self.design = self._solve(None, 0.5)
            warnings.warn(
                f"the design given breaks {self._broken()}, so another has taken its place",
                DesignWarning,
                stacklevel=3,
            )
            if not self._is_feasible(self.design):
                raise SolverError("no design was found that passes the check of the constraints")

    def search(self, start: Point | None = None) -> None:
        """Search locally: from `start`, or as `solve` does by default."""
        with suppress(JtodError):
            self._offer(self._solve(start, 0.2))

    def take(self, point: Point) -> bool:
        """Keep a node's point, mended, if it is feasible and the best so far."""
        s, region = self._given.scenario, self._region
        # A signal as faint as the solver's rounding may be one that the constraints forbid.
        full = s.channel.max(1) * s.mean_offset / s.symbol_peak
        heard = np.abs(np.vecdot(s.channel, point.precoder.T)) > 1e-7 * full
        point = point._replace(precoder=point.precoder * heard + 0.0)
        with suppress(JtodError):
            is_feasible = scoring.evaluate(region.terms, point.design(s)).feasible
            if is_feasible and (mended := region.repair(point)):
                settings = {"changed_constraints": list(self._constraints or ())}
                found = dataclasses.replace(
                    scoring.described(region.terms, mended.design(s)),
                    method="branch-and-bound",
                    solver=self._run.solver,
                    status="feasible",
                    settings=settings,
                    versions=dict(versions()),
                )
                return self._offer(found)
        return False

    def hand_back(self) -> None:
        """Give the user's own CVXPY variables the values that belong to the design."""
        set_own_values(self._region.terms.own, self.design.variables)

    def _offer(self, found: Design) -> bool:
        gain = (self.design.objective - found.objective) * (-1 if found.maximizes else 1)
        if better := gain > _ROUNDING * self.design.objective and self._is_feasible(found):
            self.design = found
        return better

    def _solve(self, start: Point | None, share: float) -> Design:
        """It may take only a `share` of the time left, so that there is some for a bound."""
        s, run = self._given.scenario, self._run
        left: Any = run.time_limit and max(share * (run.time_limit - run.seconds()), 1e-3)
        with warnings.catch_warnings(action="ignore", category=DesignWarning):
            first = start and start.design(s)
            found = solve(s, start=first, constraints=self._constraints, time_limit=left)
        if found.status == "interrupted":
            run.stopped = found.status
        return found

    def _is_feasible(self, design: Design) -> bool:
        meets = design.mse <= (design.scenario.mse_target or np.inf) * (1 + _ROUNDING)
        return meets and self._region.is_feasible(self._completed(design))

    def _completed(self, design: Design) -> Design:
        point = self._region.terms.completed(Point.of(design))
        return dataclasses.replace(design, variables=point.variables)

    def _broken(self) -> str:
        residuals = scoring.residuals_and_slacks(self._region.terms, self._completed(self._given))[
            0
        ]
        if target := self._given.scenario.mse_target:
            residuals[unused_name("mse_target", residuals)] = self._given.mse / target - 1
        return repr(max(residuals, key=residuals.__getitem__))
