"""A task's constraints, penalty and objective, built on one set of variables and checked."""

from collections.abc import Callable, Container, Mapping
from functools import cached_property, lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.errors import InputError
from jtod.formulas.constraints_in_force import in_force
from jtod.formulas.expressions import listed, refusing_deep_formulas
from jtod.formulas.formula import Excess, Formula, excesses
from jtod.formulas.hints import explained
from jtod.formulas.own_start import starting_values
from jtod.formulas.own_variables import own_variables
from jtod.formulas.sizes import Sizer, Sizes
from jtod.formulas.survey import FormulaSizes
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.decoding import shares
from jtod.model.design import Design, user_fractions
from jtod.model.metrics import mse
from jtod.model.task import Point, Task, unused_name

_LEAST_RATE = 1e-9  # bits: the size of a rate goal whose value is zero
_ROUNDING = 1e-9  # relative


class Terms:
    """Every formula of a task, but for the constraints that are named in `without`.

    Attributes:
        x: The variables that they share.
        own: The user's own variables, by name.
        constraints: The formulas of each named constraint.
        names: The names of all the constraints in their order, with those that were left out.
        penalty: The user's penalty, if there is one.
        objective: The user's objective, negated if it `maximizes`.
    """

    def __init__(
        self, task: Task, support: np.ndarray | None = None, without: Container[str] = ()
    ) -> None:
        self.task = task
        self.x = SolverVariables(task.scenario, support)
        functions = in_force(task)
        self.constraints = {
            name: self._constraint(f"constraint {name!r}", function)
            for name, function in functions.items()
            if name not in without
        }
        self.maximizes = task.goal.maximized
        self.objective = None if task.objective is None else self._objective(task.objective)
        self.penalty = None if task.penalty is None else self._penalty(task.penalty)
        self.own = own_variables([*self.limits, *self.costs])
        for name, variable in self.own.items():
            if variable.domain:
                key = unused_name(f"range of {name}", self.constraints)
                self.constraints[key] = self._formulas(name, variable.domain)
        self.names = list(dict.fromkeys([*functions, *self.constraints]))
        self.sizes = lru_cache(maxsize=2)(self._sizes)

    @cached_property
    def domains(self) -> dict[str, list[Formula]]:
        """The convex constraints that the formulas' domains add, by the constraints' names."""
        groups = self.constraints | {
            unused_name("the objective's domain", self.constraints): self.costs
        }
        return {
            name: [edge for formula in group for edge in formula.domain if edge.is_exact]
            for name, group in groups.items()
        }

    @cached_property
    def _sizer(self) -> Sizer:
        edges = [edge for group in self.domains.values() for edge in group]
        return Sizer(self.x, self.limits + edges, self.objective, self.penalty)

    @property
    def costs(self) -> list[Formula]:
        """The objective and the penalty, where they are given."""
        return [formula for formula in (self.objective, self.penalty) if formula is not None]

    @property
    def limits(self) -> list[Formula]:
        """The formulas of all the constraints."""
        return [formula for group in self.constraints.values() for formula in group]

    @property
    def uses_metrics(self) -> bool:
        """Whether any formula reads the MSE, the SINR or the rates."""
        return any(formula.uses_metrics for formula in self.limits + self.costs)

    @property
    def chooses_shares(self) -> bool:
        """Whether a formula reads the users' shares, which are then variables."""
        return any(
            self.x.shares.id in formula.graph.variables[-1] for formula in self.limits + self.costs
        )

    def missing(self, values: Mapping[str, Array]) -> list[cp.Variable]:
        """The user's variables for which `values` has nothing of the right shape."""
        shapes = {name: np.shape(value) for name, value in values.items()}
        return [
            variable for name, variable in self.own.items() if shapes.get(name) != variable.shape
        ]

    def leaves(self, at: Point | Design) -> dict[int, Any]:
        """The value of each variable at a point, by id; at a design, of the metrics too."""
        own = {v.id: at.variables[name] for name, v in self.own.items() if name in at.variables}
        return self.x.values_at(at) | own

    def ignores_signs(self, design: Design, signs: Array) -> bool:
        """Whether every formula keeps its value at `design`, if P's columns take these signs."""
        formulas = [f for f in self.limits + self.costs if self.x.p.id in f.graph.variables[-1]]
        if (signs > 0).all() or not formulas:
            return True
        leaves = self.leaves(design)  # the MSE, the SINR and the rates ignore the signs
        mirrored = leaves | self.leaves(Point.of(design)._replace(precoder=signs * design.precoder))
        for formula in formulas:
            old, new = formula.graph.value(leaves), formula.graph.value(mirrored)
            if formula.relation == "=":
                old, new = np.abs(old), np.abs(new)
            if not (np.abs(new - old) <= _ROUNDING * np.abs(old)).all():
                return False
        return True

    def completed(self, point: Point, rng: np.random.Generator | None = None) -> Point:
        """`point` with a value for each of the user's variables.

        Without `rng` it is the first start, for which the variables' own values count.
        """
        missing = self.missing(point.variables)
        found = {}
        if missing:
            leaves = self.leaves(point.design(self.task.scenario))
            is_first = rng is None
            rng = rng or np.random.default_rng(0)
            found = starting_values(
                missing, self.limits, self._sizer, leaves, rng, use_values=is_first
            )
        values = {
            name: found[variable.id] if variable.id in found else np.asarray(point.variables[name])
            for name, variable in self.own.items()
        }
        if self.chooses_shares:
            values[shares.key(self.task.scenario)] = user_fractions(
                point.design(self.task.scenario)
            )
        return point._replace(variables=values)

    def typical_design(
        self, variables: Mapping[str, Array] | None = None, rng: np.random.Generator | None = None
    ) -> Design:
        """A design without zeros or cancellations, to scale by when there is no other."""
        s = self.task.scenario
        leak = 0 if s.layout.has_separate_senders else 0.5
        P, b = lighting.scale_to_power(s, np.eye(s.emitter_count, s.stream_count) + leak)
        return self.completed(Point(P, b, variables or {}), rng).design(s)

    def fixed_sizes(self, formula: Formula) -> FormulaSizes | None:
        """The sizes of a constraint, if they are known and hold at every design."""
        return self._sizer.fixed.get(formula)

    def _sizes(self, design: Design, coarse: bool = False) -> Sizes:
        """The sizes at `design`, which has a value for each of the user's variables."""
        goal_size = 1.0
        if self.objective is None:
            least = _LEAST_RATE if self.maximizes else mse.negligible(self.task.scenario)
            goal_size = max(abs(self.task.cost(design)), least)
        return self._sizer.measure(self.leaves(design), goal_size, coarse)

    def _constraint(self, what: str, function: Callable[[Any], Any]) -> list[Formula]:
        return self._formulas(what, listed(self._call(what, function)))

    def _formulas(self, what: str, constraints: list[Any]) -> list[Formula]:
        with refusing_deep_formulas(what):
            return [self._formula(what, one) for c in constraints for one in excesses(what, c)]

    def _objective(self, function: Callable[[Any], Any]) -> Formula:
        objective = self._call("the objective", function)
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise InputError("the objective must return cp.Minimize(...) or cp.Maximize(...)")
        self.maximizes = isinstance(objective, cp.Maximize)
        return self._cost("the objective", -objective.expr if self.maximizes else objective.expr)

    def _penalty(self, function: Callable[[Any], Any]) -> Formula:
        penalty = self._call("the penalty", function)
        if not isinstance(penalty, cp.Expression) or penalty.size != 1 or penalty.is_complex():
            raise InputError("the penalty must return a real, scalar CVXPY expression")
        return self._cost("the penalty", penalty)

    def _cost(self, what: str, cost: cp.Expression) -> Formula:
        with refusing_deep_formulas(what):
            return self._formula(what, Excess(cp.sum(cost) if cost.shape else cost))

    def _call(self, what: str, function: Callable[[Any], Any]) -> Any:
        """What a user's function returns."""
        if not callable(function):
            raise InputError(f"{what} must be a function of x")
        try:
            with refusing_deep_formulas("it"):
                return function(self.x)
        except Exception as error:
            raise InputError(f"{what} could not be built: {explained(error)}") from error

    def _formula(self, what: str, excess: Excess) -> Formula:
        formula = Formula(what, excess, self.x)
        if what == "the penalty" and formula.uses_metrics:
            raise InputError(
                "the penalty cannot use the MSE, the SINR or the rates; set the scenario's"
                " weights instead, or give an objective"
            )
        if formula.is_convex:
            return formula
        if not self.task.convexify:
            wanted = "concave" if what == "the objective" and self.maximizes else "convex"
            raise InputError(
                f"{what} is not {wanted} by CVXPY's rules (DCP);"
                " pass convexify=True to solve it by convex models"
            )
        if any(node.is_complex() for node in formula.graph.nodes):
            raise InputError(f"{what} is complex and not convex; write it in real numbers")
        return formula
