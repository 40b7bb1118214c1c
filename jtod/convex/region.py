"""A task's formulas in NumPy: score a design, check it, repair it, or say why none is feasible."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from jtod.convex import solver as solvers
from jtod.convex.convexify import AFFINE
from jtod.convex.distance import squared_distance
from jtod.convex.formulas import Formula
from jtod.convex.terms import MARGIN, Terms
from jtod.errors import InfeasibleError, UnboundedError
from jtod.inputs.checks import Array
from jtod.inputs.display import brief
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.linear import joined
from jtod.model.task import Point, Task

_INSIDE = 0.01  # how far within its domain a repair tries to put a formula


class Score(NamedTuple):
    """`cost` is minimised and includes `penalty`. `breach` is of the limits that steps model."""

    cost: float
    penalty: float = 0.0
    breach: float = 0.0
    feasible: bool = True


class Region:
    """The constraints, the penalty and the objective. `log` collects the solves that it needs."""

    def __init__(self, task: Task, solver: str, log: list[solvers.Outcome]) -> None:
        self.task, self._solver, self._log = task, solver, log
        self.terms = terms = Terms(task)
        self._x = terms.x
        self._centres = {leaf.id: cp.Parameter(leaf.shape) for leaf in self._x.chosen}
        self._zoom = cp.Parameter(nonneg=True)
        self._hard = [term for term in terms.limits if not term.soft]
        self._soft = [term for term in terms.limits if term.soft]
        self.has_soft_limits = bool(self._soft)
        groups = terms.constraints | {"the objective's domain": terms.costs}
        self._edges = {name: self._convex_edges(group) for name, group in groups.items()}

    def contains(self, point: Point | Design) -> bool:
        """Whether the point is in every domain, and meets every limit that a step holds exactly."""
        self._x.assign(point)
        edges = (edge for group in self._edges.values() for edge in group)
        known = (term for term in self.terms.costs if not term.soft)
        return (
            all(term.holds() for term in self._hard)
            and all((edge.value <= 0).all() for edge in edges)
            and all(np.isfinite(term.value()) for term in known)
        )

    def score(self, design: Design) -> Score:
        """The design's true cost, and how it fares on the limits that a step only models."""
        terms = self.terms
        self._x.assign_design(design)
        penalty = 0.0 if terms.penalty is None else float(terms.penalty.value())
        cost = self.task.cost(design) if terms.objective is None else float(terms.objective.value())
        breach, feasible = 0.0, True
        for term in self._soft:
            excess = np.abs(term.value()) if term.need == AFFINE else term.value()
            margin = 0 if term.need == AFFINE else MARGIN
            breach += float(np.maximum(excess / term.size + margin, 0).sum())
            feasible &= term.holds() if term.need == AFFINE else bool((excess <= 0).all())
        return Score(cost + penalty, penalty, breach, feasible)

    def unit(self, design: Design) -> float:
        """The size against which a change of the cost at `design` is judged."""
        self._x.assign_design(design)
        return self.terms.unit(design)

    def completed(self, point: Point, rng: np.random.Generator | None = None) -> Point:
        """`point` with a value for each of the user's variables: a random one, given `rng`."""
        own = {}
        for name, one in self._x.own.items():
            value = point.variables.get(name)
            fits = value is not None and np.shape(value) == one.leaf.shape
            own[name] = np.asarray(value) if fits else one.start if rng is None else one.draw(rng)
        return point._replace(variables=own)

    def repair(self, point: Point, inside: Point | None = None) -> Point | None:
        """A feasible point near `point`, or None if the solvers find none.

        A step's answer misses only by rounding, so it may also fall back towards `inside`.
        """
        for zoom in (1.0, 1e6, None):
            options = [*self._trimmed(point), point]
            options += [point.towards(inside, t) for t in (1e-6, 1e-3)] if inside else []
            if (found := next(filter(self.contains, options), None)) or zoom is None:
                return found
            # A short distance, squared, is lost in the solver's tolerance unless it is magnified.
            self._x.assign(point)
            worst = max((_residual(term) for term in self._hard), default=0)
            near = 0 < worst < 1e-4
            if not self._project(point, 1e6 if near else zoom, self._solver if zoom == 1 else None):
                self.check_feasible()
                break
            point = self._x.point()
        return None

    def report(self, design: Design) -> tuple[dict[str, float], dict[str, Array]]:
        """Each constraint's relative violation, and its slack in the user's units."""
        self._x.assign_design(design)
        groups = self.terms.constraints.items()
        residuals = {name: max(map(_residual, terms), default=0.0) for name, terms in groups}
        return residuals, {name: joined([-t.value() for t in terms]) for name, terms in groups}

    def described(self, design: Design) -> Design:
        """`design` with the true value of each formula."""
        score, (residuals, slacks) = self.score(design), self.report(design)
        own = {}
        if self.terms.objective is not None:
            value = float(self.terms.objective.value())
            own = {"maximize": -value} if self.terms.maximizes else {"minimize": value}
        return dataclasses.replace(
            design, penalty=score.penalty, own_objective=own, residuals=residuals, slacks=slacks
        )

    def shortfall(self, design: Design) -> str:
        """What to tell a user whose limits were not met, with `design` the nearest found."""
        residuals, slacks = self.report(design)
        name = max(residuals, key=residuals.__getitem__)
        miss = f"{abs(slacks[name].min()):.4g}"
        return (
            f"no design was found that meets {name!r} along with the other constraints; the nearest"
            f" misses it by {miss}, or {residuals[name]:.3g} of the limit,"
            f" with the rates {brief(design.stream_rate)}, the SINRs {brief(design.sinr)} and the"
            f" MSEs {brief(design.worst_stream_mse)}"
        )

    def reach(self, design: Design) -> float:
        """The largest of the design's variables, as a multiple of its usual size."""
        self._x.assign(design)
        return max(float(np.abs(leaf.value).max()) for leaf in self._x.chosen)

    @cached_property
    def is_open(self) -> bool:
        """Whether the limits that a step holds exactly let some variable grow without end."""
        return not self._is_bounded(self._x.chosen, [])

    def check_feasible(self) -> None:
        """If the set is empty, name constraints that conflict, none of which can be spared."""

        def empty(names: list[str]) -> bool:
            problem = self._problem(cp.sum(self._x.b), names)
            return solvers.solve(problem, "CLARABEL", self._log).status == "infeasible"

        conflict = list(self._edges)
        if not empty(conflict):
            return
        for name in list(conflict):
            if empty(rest := [other for other in conflict if other != name]):
                conflict = rest
        names = ", ".join(map(repr, conflict))
        if len(conflict) == 1:
            raise InfeasibleError(f"no design meets the constraint {names}")
        raise InfeasibleError(f"no design meets the constraints: {names} conflict")

    def check_bounded(self) -> None:
        """Refuse a shipped goal that nothing stops from improving as the precoder grows."""
        if self._is_bounded([self._x.p], self._affordable()):
            return
        self.check_feasible()  # an empty set can have such a direction too
        names = ", ".join(map(repr, self.terms.constraints)) or "none"
        raise UnboundedError(
            f"the problem is unbounded: the constraints in force ({names}) do not limit"
            " the precoder, and the MSE falls as it grows"
        )

    def _is_bounded(self, leaves: list[cp.Variable], more: list[cp.Constraint]) -> bool:
        """An unbounded set is unbounded along almost any line, in one direction or the other."""
        rng = np.random.default_rng(0)
        height = sum(cp.sum(cp.multiply(rng.standard_normal(v.shape), v)) for v in leaves)
        problems = (self._problem(sign * height, list(self._edges), more) for sign in (1, -1))
        return all(solvers.solve(p, "CLARABEL", self._log).status != "unbounded" for p in problems)

    def _trimmed(self, point: Point) -> Iterator[Point]:
        """The stock repairs that move it little. Only a check shows whether they apply."""
        s, (P, b, own) = self.task.scenario, point
        for precoder, offset in (lighting.trim(s, P, b), (lighting.within(s, P, b), b)):
            moved = lighting.swing(s, precoder - P) + np.abs(offset - b)
            if moved.max() < 1e-6 * s.mean_offset:
                yield Point(precoder, offset, own)

    def _affordable(self) -> list[cp.Constraint]:
        """A best design pays no more penalty than some multiple of what a typical one does."""
        penalty = self.terms.penalty
        if penalty is None:
            return []
        if penalty.soft:  # its growth cannot be read off, so the driver watches for a runaway
            return [cp.abs(self._x.p) <= 1]
        sizes = [abs(float(penalty.value() / penalty.size)) for _ in self._x.samples()]
        return [penalty.scaled <= 100 * max(filter(np.isfinite, sizes), default=1) + 1]

    def _convex_edges(self, group: list[Formula]) -> list[cp.Expression]:
        edges = (edge for term in group for edge in term.domain)
        return [edge for edge in edges if edge.is_convex() and not self._x.uses_mse(edge)]

    def _problem(
        self,
        objective: cp.Expression,
        names: list[str],
        more: list | None = None,
        depth: object = 0,
    ) -> cp.Problem:
        terms = [t for name in names for t in self.terms.constraints.get(name, []) if not t.soft]
        held = [t.scaled == 0 if t.need == AFFINE else t.scaled <= 0 for t in terms]
        held += [edge + depth <= 0 for name in names for edge in self._edges[name]]
        return cp.Problem(cp.Minimize(objective), held + (more or []))

    def _project(self, point: Point, zoom: float, solver: str | None) -> bool:
        """Whether the variables now hold a feasible point near `point`."""
        self._x.assign(point)
        self._zoom.value = zoom
        for leaf in self._x.chosen:
            self._centres[leaf.id].value = leaf.value
        return solvers.solve(self._projection, solver or "CLARABEL", self._log).status == "solved"

    @cached_property
    def _projection(self) -> cp.Problem:
        """Moves b first, then shrinks P, and bends P last. The nearest point can kill streams."""
        x, shrink = self._x, cp.Variable()

        def centre(leaf: cp.Variable) -> cp.Expression:
            return cp.multiply(self._centres[leaf.id], 1 if leaf is x.b else 1 - shrink)

        distance, moves = squared_distance(x, centre, precoder_weight=100)
        cost = self._zoom * (cp.square(shrink) + 0.09 / x.b.size * distance)
        if not any(self._edges.values()):
            return self._problem(cost, list(self._edges), moves)
        depth = cp.Variable(bounds=[0, _INSIDE])  # on its edge a formula may be infinite
        return self._problem(cost - 10 * depth, list(self._edges), moves, depth)


def _residual(term: Formula) -> float:
    return float((term.violation() / term.natural).max(initial=0))
