"""The feasible set of the constraints in force: check a design, repair it, or say why not."""

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from jtod.convex import solver as solvers
from jtod.convex.scaling import evaluate
from jtod.convex.step import Step
from jtod.convex.terms import MSE_MARGIN, Constraints, Penalty
from jtod.errors import InfeasibleError, UnboundedError
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_FEASIBLE = 1e-9  # relative to each constraint's size


class Score(NamedTuple):
    """A design's penalty, and how far it is from the limits on its MSE."""

    penalty: float = 0.0
    breach: float = 0.0
    feasible: bool = True


class Region:
    """The constraints and the penalty, evaluated in NumPy. `log` collects the solves it needs."""

    def __init__(
        self,
        scenario: Scenario,
        constraints: Constraints | None,
        penalty: Penalty | None,
        solver: str,
        log: list[solvers.Outcome],
    ) -> None:
        self.scenario, self._solver, self._log = scenario, solver, log
        self._step = step = Step(scenario, constraints, penalty)
        terms = [term for group in step._terms.values() for term in group]
        self._hard = [term for term in terms if not term.soft]
        self._soft = [term for term in terms if term.soft]
        self.limits_mse = bool(self._soft)
        self._named = {
            name: [c for c, term in zip(group, step._terms[name], strict=True) if not term.soft]
            for name, group in step.constraints.items()
        }
        if {"nonnegative", "power"} & set(constraints or ()):
            self._check_bounded()

    def contains(self, P: Array, b: Array) -> bool:
        """Whether (P, b) meets every constraint that does not depend on the MSE."""
        self._step._x._assign(P, b)
        return all(term.violation().max(initial=0) <= _FEASIBLE for term in self._hard)

    def score(self, design: Design) -> Score:
        """What the penalty and the limits on the MSE make of `design`."""
        step = self._step
        if step._penalty is None and not self._soft:
            return Score()
        step._x._assign_design(design)
        penalty = 0.0 if step._penalty is None else float(evaluate(step._penalty))
        excess = np.concatenate([[-1.0], *(evaluate(term.excess).ravel() for term in self._soft)])
        breach = float(np.maximum(excess + MSE_MARGIN, 0).sum())
        return Score(np.inf if np.isnan(penalty) else penalty, breach, bool(excess.max() <= 0))

    def repair(self, P: Array, b: Array) -> tuple[Array, Array] | None:
        """A feasible point near (P, b), or None if the solvers find none."""
        for zoom in (1.0, 1e6, None):
            # The stock repair is exact and free, but only a check shows that it applies.
            trimmed = lighting.trim(self.scenario, P, b)
            moved = lighting.swing(self.scenario, trimmed[0] - P) + np.abs(trimmed[1] - b)
            near = moved.max() < 1e-6 * self.scenario.mean_offset
            for point in [trimmed, (P, b)] if near else [(P, b)]:
                if self.contains(*point):
                    return point
            if zoom is None:
                break
            # A short distance, squared, is lost in the solver's tolerance unless it is magnified.
            worst = max(term.violation().max(initial=0) for term in self._hard)
            self._step.damping = 1e6 if worst < 1e-4 else zoom
            problem = self._projection
            self._step.update(Design(self.scenario, P, b))
            outcome = solvers.solve(problem, self._solver if zoom == 1 else "CLARABEL", self._log)
            if outcome.status != "solved":
                self._check_feasible()
                break
            P, b = self._step._solution()
        return None

    def report(self, design: Design) -> tuple[dict[str, float], dict[str, Array]]:
        """Each constraint's relative violation, and its slack in the user's units."""
        self._step._x._assign_design(design)
        groups = self._step._terms.items()
        residuals = {
            name: float(max((t.violation().max(initial=0) for t in terms), default=0))
            for name, terms in groups
        }
        slacks = {name: joined([-evaluate(t.excess) * t.size for t in ts]) for name, ts in groups}
        return residuals, slacks

    @cached_property
    def _projection(self) -> cp.Problem:
        """Moves b first, then shrinks P, and bends P last. The nearest point can kill streams."""
        step, s = self._step, self.scenario
        P = step.parameter("precoder", step.precoder.shape, lambda at: at.precoder)
        b = step.parameter("offset", step.offset.shape, lambda at: at.offset)
        damping = step.parameter("damping", (), lambda _: step.damping, nonneg=True)
        shrink = cp.Variable()
        bend = step._define((step.precoder - (1 - shrink) * P) * s.symbol_peak / s.mean_offset)
        shift = step._define((step.offset - b) / s.mean_offset)
        cost = cp.square(shrink) + cp.sum_squares(3 * bend) / b.size
        cost += cp.sum_squares(0.3 * shift) / b.size
        return self._problem(damping * cost, list(self._named), step._definitions)

    def _problem(self, objective: cp.Expression, names: list[str], more: list) -> cp.Problem:
        named = [constraint for name in names for constraint in self._named[name]]
        return cp.Problem(cp.Minimize(objective), named + more)

    def _check_feasible(self) -> None:
        """If the set is empty, name constraints that conflict, none of which can be spared."""

        def empty(names: list[str]) -> bool:
            problem = self._problem(cp.sum(self._step._x._b), names, [])
            return solvers.solve(problem, "CLARABEL", self._log).status == "infeasible"

        conflict = list(self._named)
        if not empty(conflict):
            return
        for name in list(conflict):
            if empty(rest := [other for other in conflict if other != name]):
                conflict = rest
        names = ", ".join(map(repr, conflict))
        if len(conflict) == 1:
            raise InfeasibleError(f"no design meets the constraint {names}")
        raise InfeasibleError(f"no design meets the constraints: {names} conflict")

    def _check_bounded(self) -> None:
        """An unbounded set is unbounded along almost any line, in one direction or the other."""
        p, penalty = self._step._x._p, self._step._penalty
        direction = np.random.default_rng(0).standard_normal(p.shape)
        more = []
        if penalty is not None:
            # No MSE exceeds that of guessing zero, so no best design pays far more than that.
            typical = max(abs(float(evaluate(penalty))) for _ in self._step._x._samples(4))
            dark = self.scenario.stream_count * self.scenario.symbol_variance
            if typical > 0 and np.isfinite(typical):
                more.append(penalty / typical <= 10 + min(dark / typical, 100))
        for sign in (1, -1):
            problem = self._problem(sign * direction @ p, list(self._named), more)
            if solvers.solve(problem, "CLARABEL", self._log).status == "unbounded":
                self._check_feasible()  # an empty set can have such a direction too
                names = ", ".join(map(repr, self._named)) or "none"
                raise UnboundedError(
                    f"the problem is unbounded: the constraints in force ({names}) do not limit"
                    " the precoder, and the MSE falls as it grows"
                )


def joined(parts: list[Array]) -> Array:
    """One constraint's rows as they are, or those of a list of constraints end to end."""
    if len(parts) == 1:
        return np.asarray(parts[0], dtype=float)
    return np.concatenate([np.empty(0), *map(np.ravel, parts)])
