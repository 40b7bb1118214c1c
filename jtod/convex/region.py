"""The feasible region of a task: repair a point, or say why the task has no best design."""

from collections.abc import Iterator
from functools import cached_property, partial

from jtod.convex import solver as solvers
from jtod.convex.convex_set import ConvexSet
from jtod.errors import InfeasibleError, UnboundedError
from jtod.formulas import scoring
from jtod.formulas.terms import Terms
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.task import Point, Task

_PROJECTIONS = 4  # each is scaled at the last one's result, and so gains more digits
_ROUNDING = 1e-6  # of the mean offset: the largest move that a closed-form repair may make
_RETREATS = (1e-6, 1e-3)  # fractions of the way back to a feasible point
# The square of a short distance is lost in the solver's tolerance unless it is magnified.
_SHORT, _ZOOM = 1e-4, 1e6
_DRIFT = 100  # the change of a size at which the projection is scaled and compiled anew


class Region:
    """The points that meet a task's exact constraints. `log` collects the solves that it needs."""

    def __init__(self, task: Task, solver: str, log: list[solvers.Outcome]) -> None:
        self.task = task
        self.terms = Terms(task)
        self._solver = solver
        self._solve = partial(solvers.solve, log=log)
        self._latest: ConvexSet | None = None

    def contains(self, point: Point | Design) -> bool:
        """Whether the point is in every domain, and meets every constraint that is exact."""
        point = Point.of(point) if isinstance(point, Design) else point
        return not scoring.exact_violation(self.terms, point)

    def is_feasible(self, design: Design) -> bool:
        """Whether the design meets every constraint."""
        return self.contains(design) and scoring.evaluate(self.terms, design).feasible

    def repair(self, point: Point, inside: Point | None = None) -> Point | None:
        """A point of the region near `point`, or None if the solvers find none.

        A step's answer misses only by rounding, so it may also retreat towards `inside`.
        """
        for attempt in range(_PROJECTIONS + 1):
            options = [*self._trimmed(point), point]
            options += [point.towards(inside, t) for t in _RETREATS] if inside else []
            found = next(filter(self.contains, options), None)
            if found or attempt == _PROJECTIONS:
                return found
            zoom = _ZOOM if attempt or scoring.exact_violation(self.terms, point) < _SHORT else 1.0
            solver = "CLARABEL" if attempt else self._solver
            projected = self._scaled_at(point).project(point, zoom, solver)
            # Fine sizes can hide from the solver a set that is far from the point.
            projected = projected or self._whole.project(point, 1.0, "CLARABEL")
            if projected is None:
                self.check_feasible()
                break
            point = projected
        return None

    @cached_property
    def is_bounded(self) -> bool:
        """Whether the exact constraints stop every variable from growing without end."""
        return self._whole.is_bounded()

    def check_feasible(self) -> None:
        """If the region is empty, name constraints that conflict."""
        conflict = self._whole.conflict()
        names = ", ".join(map(repr, conflict))
        if len(conflict) == 1:
            raise InfeasibleError(f"no design meets the constraint {names}")
        if conflict:
            raise InfeasibleError(f"no design meets the constraints: {names} conflict")

    def check_bounded(self) -> None:
        """Refuse a shipped goal that nothing stops from improving as the precoder grows."""
        if self._whole.bounds_precoder():
            return
        self.check_feasible()  # an empty set can have such a direction too
        names = ", ".join(map(repr, self.terms.constraints)) or "none"
        raise UnboundedError(
            f"the problem is unbounded: the constraints in force ({names}) do not limit"
            " the precoder, and the MSE falls as it grows"
        )

    @cached_property
    def _whole(self) -> ConvexSet:
        """The set in coarse sizes, in which the solver's verdicts can be trusted."""
        return ConvexSet(self.terms, self.terms.typical_design(), self._solve, coarse=True)

    def _scaled_at(self, point: Point) -> ConvexSet:
        design = point.design(self.task.scenario)
        if self._latest is None or self._latest.sizes.drift(self.terms.sizes(design)) > _DRIFT:
            self._latest = ConvexSet(self.terms, design, self._solve)
        return self._latest

    def _trimmed(self, point: Point) -> Iterator[Point]:
        """The closed-form repairs of the stock constraints that move the point little."""
        s, (P, b, own) = self.task.scenario, point
        for precoder, offset in (lighting.repair(s, P, b), (lighting.limit_swing(s, P, b), b)):
            moved = lighting.swing(s, precoder - P) + abs(offset - b)
            if moved.max() < _ROUNDING * s.mean_offset:
                yield Point(precoder, offset, own)
