"""A convex problem around a design: what every factory returns and the driver runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, Self

import cvxpy as cp
import numpy as np

from jtod.convex import internals, scoring
from jtod.convex.convexify import Convexifier
from jtod.convex.distance import squared_distance
from jtod.convex.expressions import refusing_deep_formulas
from jtod.convex.formulas import CONCAVE, CONVEX, Formula
from jtod.convex.own_variables import Coordinates, StandIn
from jtod.convex.terms import Terms
from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model import goals, worst_case
from jtod.model.design import Design, counted_mse
from jtod.model.linear import joined
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Function, Point, Task

Rule = Callable[[Design], Any]
# A convex model of diag(T E Tᵀ), for the error covariance E and a rule that gives T.
Model = Callable[[Any, Rule], cp.Expression]

_PROXIMAL = 0.01  # the price of a move of order one, where a tangent may promise too much

_AROUND: ContextVar[Design | None] = ContextVar("around", default=None)


@contextmanager
def scaled_around(design: Design) -> Iterator[None]:
    """Scale the steps made in this block at `design`, also by factories that take no options."""
    token = _AROUND.set(design)
    try:
        yield
    finally:
        _AROUND.reset(token)


class BaseStep:
    """Variables, named constraints and parameters that follow a design.

    A factory makes a step, declares its parameters, and ends with `minimize` or `minimize_goal`.

    Attributes:
        problem: The `cvxpy.Problem`. It minimises, in units of `unit`.
        x: The variables, as a constraint sees them.
        precoder: P as a CVXPY expression in the user's units; after a solve, read its `.value`.
        offset: b, likewise.
        parameters: The CVXPY parameters by name. `update` sets them all.
        constraints: A list of CVXPY constraints for each name, scaled to order one.
        unit: The size of the objective of the design last given to `update`.
        damping: A factor on the step's curvature. The driver raises it after a step overshoots.
        strictness: The price of breaking a limit of which the step has only a model.
        exact: Whether the problem's objective equals the true one at the design.
    """

    problem: cp.Problem
    is_proximal = False

    def __init__(
        self,
        scenario: Scenario,
        constraints: Constraints | None = None,
        penalty: Function | None = None,
        *,
        objective: Function | None = None,
        convexify: bool = False,
        support: np.ndarray | None = None,
        around: Design | None = None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"scenario must be a jtod.Scenario, not {type(scenario).__name__}")
        self.scenario = scenario
        self.task = Task(scenario, constraints, penalty, objective, convexify)
        self._terms = Terms(self.task, support)
        self.x = x = self._terms.x
        self.precoder, self.offset = x.precoder, x.offset
        self.parameters: dict[str, cp.Parameter] = {}
        self.unit, self.damping, self.strictness, self.exact = 1.0, 1.0, 1.0, False
        self._rules: dict[str, Rule] = {}
        self._prefix = ""
        self._required: list[cp.Constraint] = []
        self._violations: list[tuple[cp.Parameter, cp.Variable]] = []
        self.loosening = 0.0  # of each exact inequality, in its size
        self._loosening = self.parameter("loosening", (), lambda _: self.loosening)
        around = around or _AROUND.get()
        self._around = self._terms.typical_design() if around is None else self._adopted(around)
        # The problem is scaled in `_scales`, and `_sizes` are those at the latest design.
        self._scales = self._sizes = self._terms.sizes(self._around, around is None)
        point = Point.of(self._around)
        self._coordinates = Coordinates(x, self._terms.own, point, self._scales)
        stand_ins = self._coordinates.stand_ins
        self._models = Convexifier(self._scales, stand_ins, cache(self._linear_mse))
        self.constraints = {
            name: [self._constraint(term) for term in terms]
            for name, terms in self._terms.constraints.items()
        }
        for formula in self._terms.limits + self._terms.costs:
            # A tangent has no domain of its own, and no model demands symmetry.
            for edge in formula.domain:
                if edge.is_exact and (edge.relation == "=" or not formula.is_convex):
                    self.require(self._models.constraint(edge))

    def parameter(
        self, name: str, shape: int | tuple[int, ...], rule: Rule, *, nonneg: bool = False
    ) -> cp.Parameter:
        """A new CVXPY parameter, which `update(design)` sets to `rule(design)`."""
        if (name := self._prefix + name) in self.parameters:
            raise InputError(f"the step already has a parameter named {name!r}")
        self.parameters[name] = cp.Parameter(shape, name=name, nonneg=nonneg)
        self._rules[name] = rule
        return self.parameters[name]

    def define(self, expression: cp.Expression) -> cp.Variable:
        """A variable equal to `expression`. Unlike that, it may be multiplied by a parameter."""
        variable = cp.Variable(expression.shape)
        self.require(variable == expression)
        return variable

    def require(self, constraint: cp.Constraint) -> None:
        """Add a constraint of the step's own. It gets no check and no price."""
        self._required.append(constraint)

    def distance(self) -> cp.Expression:
        """`damping` times ‖P - P₀‖² + ‖b - b₀‖² from the design, in units of the mean offset.

        It covers the user's own variables too.
        """
        return self._distance("", self.scenario.symbol_peak**-2)

    def relative_mse(self, model: Model) -> cp.Expression:
        """`model` of each stream's MSE, as a multiple of its value at the design."""
        return model(self, lru_cache(maxsize=1)(lambda at: np.diag(counted_mse(at) ** -0.5)))

    def minimize_goal(self, model: Model) -> Self:
        """Finish with the scenario's goal, or the user's objective, on a `model` of the errors."""
        self.exact = True
        if self._terms.objective is not None:
            errors = self.relative_mse(model) if self._uses_mse() else None
            return self.minimize(self._weighted("objective", self._terms.objective), errors=errors)
        if not self.task.goal.uses_eigenvalues:
            errors = self.relative_mse(model)
            return self.minimize(self._goal(errors), errors=errors)
        self._prefix = "mixed_"
        errors, self._prefix = model(self, lru_cache(maxsize=1)(_whitening)), ""
        return self.minimize(self._goal(errors))

    def minimize(
        self,
        objective: cp.Expression,
        subject_to: Sequence[cp.Constraint] = (),
        *,
        errors: cp.Expression | None = None,
    ) -> Self:
        """Set `problem`: `objective`, in units of `unit`, plus the penalty.

        `errors` is the `relative_mse` that limits on the MSE, the SINR and the rates are to use.
        """
        if self._terms.penalty is not None:
            objective = objective + self._weighted("penalty", self._terms.penalty)
        if self._uses_mse():
            self.require(
                (self._default_errors() if errors is None else errors) <= self.x.relative_mse
            )
        for weights, violation in self._violations:
            objective = objective + cp.sum(cp.multiply(weights, violation))
        # Neither a tangent nor a price on a breach keeps a step of the user's own short.
        self.is_proximal = bool(
            self._models.definitions or (self._violations and self._terms.costs)
        )
        if self.is_proximal:
            price = _PROXIMAL / self.scenario.emitter_count
            objective = objective + price * self._distance("proximal_", 1)
        named = [constraint for group in self.constraints.values() for constraint in group]
        own = [*self._required, *self._models.definitions, *subject_to]
        self.problem = cp.Problem(cp.Minimize(objective), named + own)
        with refusing_deep_formulas():
            if not self.problem.is_dcp():
                raise InputError("the step's problem is not convex by CVXPY's rules (DCP)")
        self.update(self._around)
        return self

    def update(self, design: Design) -> None:
        """Centre the problem on `design`. Only parameters change, so nothing is compiled again."""
        design = self._adopted(design)
        self._sizes = self._terms.sizes(design)
        self.unit = self._sizes.unit
        self._coordinates.assign(Point.of(design))
        values = self.x.values_at(design)
        for leaf in (self.x.relative_mse, *self.x.parameters):
            internals.set_value(leaf, values[leaf.id])
        self._models.update(self._sizes)
        for name, rule in self._rules.items():
            self.parameters[name].value = rule(design)

    def drift(self, design: Design) -> float:
        """The largest factor between a size that the step is scaled in and that at `design`."""
        return self._scales.drift(self._terms.sizes(self._adopted(design)))

    def solution(self) -> Point:
        """The `precoder`, `offset` and own `variables` that the last solve found."""
        return self._coordinates.point()

    def breach(self) -> float:
        """How far the last solve broke the limits that it pays for."""
        paid = sum(np.sum(weights.value * part.value) for weights, part in self._violations)
        return float(paid / self.strictness)

    def true_violation(self, at: scoring.Evaluation) -> float:
        """What `breach` is a model of, at any design."""
        return scoring.violation(self._terms, self._sizes, at)

    def prices(self) -> dict[str, Array]:
        """The last solve's multipliers, in the objective's units per unit of each constraint."""
        prices = {}
        for name, terms in self._terms.constraints.items():
            duals = [constraint.dual_value for constraint in self.constraints[name]]
            if any(dual is None for dual in duals):
                return {}  # some solvers give none
            prices[name] = joined(list(map(self._price, duals, terms)))
        return prices

    def _price(self, dual: Any, formula: Formula) -> Array:
        if not formula.is_exact and formula.relation == "=":
            dual = np.subtract(*np.reshape(dual, (2, -1)))
        rows = self._scales.formulas[formula].rows
        return np.reshape(np.real(dual), rows.shape) * self.unit / rows

    def _adopted(self, design: Design) -> Design:
        """`design` on this step's scenario, with a value for each of the user's variables."""
        if design.precoder.shape != self.precoder.shape:
            raise InputError(f"the design's precoder must have shape {self.precoder.shape}")
        shapes = {name: np.shape(value) for name, value in design.variables.items()}
        is_complete = all(shapes.get(name) == v.shape for name, v in self._terms.own.items())
        if design.scenario is self.scenario and is_complete:
            return design
        variables = self._terms.completed(Point.of(design)).variables
        matrices = design.precoder, design.offset, design.equalizer
        return Design(self.scenario, *matrices, variables=variables)

    def _distance(self, prefix: str, precoder_weight: float) -> cp.Expression:
        def move(leaf: cp.Variable) -> cp.Expression:
            name = f"{prefix}centre_{leaf.name()}"
            return leaf - self.parameter(name, leaf.shape, lambda _: leaf.value)

        def own_move(name: str, one: StandIn) -> cp.Expression:
            """In the variable's size at the design, which may differ from its scale."""

            def factor(_: Design) -> Array:
                return one.size / self._sizes.variables[one.variable.id]

            shape = one.leaf.shape
            centre = self.parameter(
                f"{prefix}centre_own_{name}", shape, lambda at: factor(at) * one.leaf.value
            )
            scale = self.parameter(f"{prefix}scale_own_{name}", shape, factor)
            return cp.multiply(scale, one.leaf) - centre

        own = [own_move(name, one) for name, one in self._coordinates.own.items()]
        moves = [move(self.x.p), move(self.x.b), *own]
        distance, definitions = squared_distance(moves, precoder_weight)
        self._required += definitions
        return (
            self.parameter(f"{prefix}damping", (), lambda _: self.damping, nonneg=True) * distance
        )

    def _default_errors(self) -> cp.Expression:
        raise NotImplementedError

    def _uses_mse(self) -> bool:
        return any(formula.uses_metrics for formula in self._terms.limits + self._terms.costs)

    def _constraint(self, formula: Formula) -> cp.Constraint:
        """The constraint itself, or its model with an exact (ℓ₁) penalty on the violation."""
        if formula.is_exact and formula.relation == "=":
            return self._models.constraint(formula)
        if formula.is_exact:
            return self._models.model(formula) <= self._loosening
        scale = self._scales.formulas[formula].rows

        def size(_: Design) -> Array:
            """The rows' size at the design, in the problem's scale."""
            ratio = self._sizes.formulas[formula].rows / scale
            return np.tile(ratio.ravel(), 2) if formula.relation == "=" else ratio

        number = len(self._violations)
        if formula.relation == "=":  # each side keeps the curvature that it can
            sides = [s * self._models.model(formula, s) for s in (CONVEX, CONCAVE)]
            model = cp.hstack([cp.vec(side, "C") for side in sides])
        else:
            margin = self.parameter(
                f"margin_{number}", scale.shape, lambda at: scoring.MARGIN * size(at)
            )
            model = self._models.model(formula) + margin
        weights = self.parameter(
            f"penalty_weights_{number}",
            model.shape,
            lambda at: self.strictness / size(at),
            nonneg=True,
        )
        violation = cp.Variable(model.shape, nonneg=True)
        self._violations.append((weights, violation))
        return model <= violation

    def _weighted(self, name: str, cost: Formula) -> cp.Expression:
        """A term of the objective, in units of `unit`."""
        size, model = float(self._scales.formulas[cost].rows), self._models.model(cost)
        if model.parameters():  # a product of two parameters would be compiled anew each time
            model, bounded = cp.Variable(), model
            self.require(bounded <= model)
        return self.parameter(f"{name}_weight", (), lambda _: size / self.unit, nonneg=True) * model

    def _goal(self, relative: cp.Expression) -> cp.Expression:
        """The goal's tangent in each stream's error."""
        goal, K = self.task.goal, self.scenario.stream_count

        def tangent(at: Design) -> tuple[Array, Array]:
            m = (
                goals.principal_axes(at.error_covariance)[0]
                if goal.uses_eigenvalues
                else counted_mse(at)
            )
            value, slope, _ = goal.log_derivatives(self.task.goal_parameters, m)
            value = np.minimum(value / self.unit, 1e3)  # a stream that far ahead plays no part
            shares = np.minimum(value * slope * m, 1e6)
            if not goal.worst:
                return shares, goal.sign * value - shares.sum()
            counts = self.task.goal_parameters.weights > 0
            return shares * counts, np.where(counts, goal.sign * value - shares, -1e3)

        shares = self.parameter("shares", K, lambda at: tangent(at)[0], nonneg=True)
        rest = self.parameter("level", K if goal.worst else (), lambda at: tangent(at)[1])
        if goal.worst:
            return cp.max(rest + cp.multiply(shares, relative))
        return rest + shares @ relative

    def _linear_mse(self) -> cp.Expression:
        """`relative_mse` to first order, for a formula that gains from a larger MSE."""
        P, b, K = cp.vec(self.precoder, order="C"), self.offset, self.scenario.stream_count

        @lru_cache(maxsize=1)
        def slopes(at: Design) -> Array:
            parts = worst_case.stream_gradients(self.scenario, at.precoder, at.offset, at.equalizer)
            return np.hstack([part.reshape(K, -1) for part in parts]) / counted_mse(at)[:, None]

        def rest(at: Design) -> Array:
            return 1 - slopes(at) @ np.concatenate([at.precoder.ravel(), at.offset])

        slope = self.parameter("mse_slopes", (K, P.size + b.size), slopes)
        return self.define(slope @ cp.hstack([P, b]) + self.parameter("mse_rest", K, rest))


def _whitening(at: Design) -> Array:
    variances, axes = goals.principal_axes(at.error_covariance)
    return axes / np.sqrt(variances)[:, None]
