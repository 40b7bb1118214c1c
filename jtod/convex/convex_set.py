"""The convex set of a task: its exact constraints and their domains, as problems for the solver.

It projects a point onto the set, and finds out whether the set is empty or unbounded.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from jtod.convex import solver as solvers
from jtod.convex.convexify import Convexifier
from jtod.convex.coordinates import Coordinates
from jtod.convex.distance import squared_distance
from jtod.formulas.terms import Terms
from jtod.model.design import Design
from jtod.model.task import Point

_DEPTH = 0.01  # how far within its domain a projection tries to put a formula, in its size
_DEPTH_REWARD = 10  # per unit of that depth, which outweighs the distance that it costs
# A projection moves b first, then shrinks P as a whole, and turns P last: the nearest point in the
# plain sense can switch streams off.
_MOVE_WEIGHT, _TURN_WEIGHT = 0.09, 100
_AFFORDABLE = 100  # times the penalty of a typical design: no best design pays more


class ConvexSet:
    """The set, scaled at the design `around`. `solve(problem, solver)` runs the solver."""

    def __init__(
        self,
        terms: Terms,
        around: Design,
        solve: Callable[[cp.Problem, str], solvers.Outcome],
        coarse: bool = False,
    ) -> None:
        self.sizes = terms.sizes(around, coarse)
        self._terms = terms
        self._names = list(terms.domains)
        self._solve = solve
        self._coordinates = Coordinates(terms.x, terms.own, Point.of(around), self.sizes)
        self._models = Convexifier(self.sizes, self._coordinates.stand_ins)
        self._centres = [cp.Parameter(leaf.shape) for leaf in self._coordinates.leaves]
        self._zoom = cp.Parameter(nonneg=True)

    def project(self, point: Point, zoom: float, solver: str) -> Point | None:
        """A point of the set near `point`, or None. `zoom` multiplies the squared distance."""
        self._coordinates.assign(point)
        self._zoom.value = zoom
        for centre, leaf in zip(self._centres, self._coordinates.leaves, strict=True):
            centre.value = leaf.value
        solved = self._solve(self._projection, solver).status == "solved"
        return self._coordinates.point() if solved else None

    def conflict(self) -> list[str]:
        """If the set is empty, constraints that conflict and of which none can be spared."""

        def is_empty(names: list[str]) -> bool:
            problem = self._problem(cp.sum(self._terms.x.b), names)
            return self._solve(problem, "CLARABEL").status == "infeasible"

        conflict = self._names
        if not is_empty(conflict):
            return []
        for name in self._names:
            if is_empty(rest := [other for other in conflict if other != name]):
                conflict = rest
        return conflict

    def is_bounded(self) -> bool:
        """Whether no variable can grow without end."""
        return self._bounds(self._coordinates.leaves, [])

    def bounds_precoder(self) -> bool:
        """Whether the constraints, or else the penalty, stop P from growing without end."""
        penalty, p = self._terms.penalty, self._terms.x.p
        if penalty is None:
            return self._bounds([p], [])
        if not penalty.is_exact:  # its growth cannot be read off, so the driver watches for it
            return True
        sizes = self.sizes.formulas[penalty]
        typical = np.nan_to_num(abs(sizes.values[-1] / sizes.divisor), posinf=0)
        return self._bounds([p], [self._models.model(penalty) <= _AFFORDABLE * (1 + typical)])

    def _bounds(self, leaves: list[cp.Variable], more: list[cp.Constraint]) -> bool:
        """An unbounded set is unbounded along almost any line, in one direction or the other."""
        rng = np.random.default_rng(0)
        height = sum(cp.sum(cp.multiply(rng.standard_normal(v.shape), v)) for v in leaves)
        problems = (self._problem(sign * height, self._names, more) for sign in (1, -1))
        return all(self._solve(problem, "CLARABEL").status != "unbounded" for problem in problems)

    def _problem(
        self,
        objective: cp.Expression,
        names: list[str],
        more: Sequence[cp.Constraint] = (),
        depth: cp.Expression | float = 0.0,
    ) -> cp.Problem:
        constraints: list[cp.Constraint] = []
        for name in names:
            exact = [one for one in self._terms.constraints.get(name, []) if one.is_exact]
            constraints += map(self._models.constraint, exact)
            for edge in self._terms.domains[name]:
                model = self._models.model(edge)
                constraints.append(model == 0 if edge.relation == "=" else model + depth <= 0)
        return cp.Problem(cp.Minimize(objective), [*constraints, *more])

    @cached_property
    def _projection(self) -> cp.Problem:
        x, shrink = self._terms.x, cp.Variable()
        pairs = zip(self._coordinates.leaves, self._centres, strict=True)
        moves = [leaf - cp.multiply(at, 1 if leaf is x.b else 1 - shrink) for leaf, at in pairs]
        distance, definitions = squared_distance(moves, _TURN_WEIGHT)
        cost = self._zoom * (cp.square(shrink) + _MOVE_WEIGHT / x.b.size * distance)
        if not any(self._terms.domains.values()):
            return self._problem(cost, self._names, definitions)
        depth = cp.Variable(bounds=[0, _DEPTH])  # on its edge a formula may be infinite
        return self._problem(cost - _DEPTH_REWARD * depth, self._names, definitions, depth)
