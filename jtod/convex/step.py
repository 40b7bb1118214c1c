"""A convex problem around a design: what every factory returns and the driver runs."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, Self

import cvxpy as cp
import numpy as np

from jtod.convex.convexify import AFFINE, CONCAVE, CONVEX, Convexifier, has
from jtod.convex.distance import squared_distance
from jtod.convex.formulas import Formula
from jtod.convex.terms import MARGIN, Terms
from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model import goals, lighting, worst_case
from jtod.model.design import Design, errors
from jtod.model.linear import joined
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Function, Point, Task

Rule = Callable[[Design], Any]
# A convex model of diag(T E Tᵀ), for the error covariance E and a rule that gives T.
Model = Callable[[Any, Rule], cp.Expression]

_PROXIMAL = 0.01  # the price of a move of order one, where a tangent may promise too much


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

    def __init__(
        self,
        scenario: Scenario,
        constraints: Constraints | None = None,
        penalty: Function | None = None,
        *,
        objective: Function | None = None,
        convexify: bool = False,
        support: np.ndarray | None = None,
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
        self._breaches: list[cp.Variable] = []
        self._tangents = Convexifier(x.samples, {x.relative_mse.id: cache(self._linear_mse)})
        self.constraints = {
            name: [self._constraint(term) for term in terms]
            for name, terms in self._terms.constraints.items()
        }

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
        return model(self, lru_cache(maxsize=1)(lambda at: np.diag(errors(at) ** -0.5)))

    def minimize_goal(self, model: Model) -> Self:
        """Finish with the scenario's goal, or the user's objective, on a `model` of the errors."""
        self.exact = True
        if self._terms.objective is not None:
            errors = self.relative_mse(model) if self._uses_mse() else None
            return self.minimize(self._weighted("objective", self._terms.objective), errors=errors)
        if not self.task.goal.mixes:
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
        if self._breaches:
            price = self.parameter("strictness", (), lambda _: self.strictness, nonneg=True)
            objective = objective + price * sum(map(cp.sum, self._breaches))
        # Neither a tangent nor a price on a breach keeps a step of the user's own short.
        if self._tangents.definitions or (self._breaches and self._terms.costs):
            price = _PROXIMAL / self.scenario.emitter_count
            objective = objective + price * self._distance("proximal_", 1)
        named = [constraint for group in self.constraints.values() for constraint in group]
        own = [*self._required, *self._tangents.definitions, *subject_to]
        self.problem = cp.Problem(cp.Minimize(objective), named + own)
        if not self.problem.is_dcp():
            raise InputError("the step's problem is not convex by CVXPY's rules (DCP)")
        plain = np.eye(self.scenario.emitter_count, self.scenario.stream_count)
        self.update(Design(self.scenario, *lighting.fill(self.scenario, plain)))
        return self

    def update(self, design: Design) -> None:
        """Centre the problem on `design`. Only parameters change, so nothing is compiled again."""
        if design.precoder.shape != self.precoder.shape:
            raise InputError(f"the design's precoder must have shape {self.precoder.shape}")
        if design.scenario is not self.scenario:
            matrices = design.precoder, design.offset, design.equalizer
            design = Design(self.scenario, *matrices, variables=design.variables)
        self.x.assign_design(design)
        self.unit = self._terms.unit(design)
        self._tangents.update()
        for name, rule in self._rules.items():
            self.parameters[name].value = rule(design)

    def solution(self) -> Point:
        """The `precoder`, `offset` and own `variables` that the last solve found."""
        return self.x.point()

    def breach(self) -> float:
        """How far the last solve broke the limits that it pays for."""
        return float(sum(np.sum(breach.value) for breach in self._breaches))

    def prices(self) -> dict[str, Array]:
        """The last solve's multipliers, in the objective's units per unit of each constraint."""
        prices = {}
        for name, terms in self._terms.constraints.items():
            duals = [constraint.dual_value for constraint in self.constraints[name]]
            if any(dual is None for dual in duals):
                return {}  # some solvers give none
            pairs = zip(duals, terms, strict=True)
            prices[name] = joined([_price(dual, term) * self.unit for dual, term in pairs])
        return prices

    def _distance(self, prefix: str, precoder_weight: float) -> cp.Expression:
        own = {one.leaf.id: f"own_{name}" for name, one in self.x.own.items()}

        def centre(leaf: cp.Variable) -> cp.Parameter:
            name = f"{prefix}centre_{own.get(leaf.id, leaf.name())}"
            return self.parameter(name, leaf.shape, lambda _: leaf.value)

        distance, definitions = squared_distance(self.x, centre, precoder_weight)
        self._required += definitions
        return (
            self.parameter(f"{prefix}damping", (), lambda _: self.damping, nonneg=True) * distance
        )

    def _default_errors(self) -> cp.Expression:
        raise NotImplementedError

    def _uses_mse(self) -> bool:
        return any(self.x.uses_mse(term.written) for term in self._terms.limits + self._terms.costs)

    def _constraint(self, term: Formula) -> cp.Constraint:
        if not term.soft:
            return term.scaled == 0 if term.need == AFFINE else term.scaled <= 0
        # A start may be far from the limit, so the step pays for a breach and stays feasible.
        if term.need == AFFINE:  # each side keeps the curvature that it can
            sides = [
                cp.vec(s * self._tangents.walk(term.scaled, s), "C") for s in (CONVEX, CONCAVE)
            ]
            model = cp.hstack(sides)
        else:
            model = self._tangents.walk(term.scaled, CONVEX) + MARGIN
        self._breaches.append(cp.Variable(model.shape, nonneg=True))
        return model <= self._breaches[-1]

    def _weighted(self, name: str, term: Formula) -> cp.Expression:
        """A term of the objective, in units of `unit`."""
        size, model = float(term.size), self._tangents.walk(term.scaled, term.need)
        if model.parameters():  # a product of two parameters would be compiled anew each time
            model, bounded = cp.Variable(), model
            self.require(bounded <= model)
        for edge in term.domain:
            if has(edge, term.need) and not self.x.uses_mse(edge) and term.soft:
                self.require(edge <= 0)  # a tangent has no edge of its own
        return self.parameter(f"{name}_weight", (), lambda _: size / self.unit, nonneg=True) * model

    def _goal(self, relative: cp.Expression) -> cp.Expression:
        """The goal's tangent in each stream's error."""
        goal, K = self.task.goal, self.scenario.stream_count

        def tangent(at: Design) -> tuple[Array, Array]:
            m = goals.principal_axes(at.error_covariance)[0] if goal.mixes else errors(at)
            value, slope, _ = goal.expand(self.task.streams, m)
            value = np.minimum(value / self.unit, 1e3)  # a stream that far ahead plays no part
            shares = np.minimum(value * slope * m, 1e6)
            if not goal.worst:
                return shares, goal.sign * value - shares.sum()
            counts = self.task.streams.weights > 0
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
            return np.hstack([part.reshape(K, -1) for part in parts]) / errors(at)[:, None]

        def rest(at: Design) -> Array:
            return 1 - slopes(at) @ np.concatenate([at.precoder.ravel(), at.offset])

        slope = self.parameter("mse_slopes", (K, P.size + b.size), slopes)
        return self.define(slope @ cp.hstack([P, b]) + self.parameter("mse_rest", K, rest))


def _price(dual: Any, term: Formula) -> Array:
    if term.soft and term.need == AFFINE:
        dual = np.subtract(*np.reshape(dual, (2, -1)))
    return np.reshape(np.real(dual), term.size.shape) / term.size


def _whitening(at: Design) -> Array:
    variances, axes = goals.principal_axes(at.error_covariance)
    return axes / np.sqrt(variances)[:, None]
