"""The user's constraints, penalty and objective as parts of one convex step.

A convex constraint enters as it is, only scaled. Any other enters as a local convex model with an
exact (ℓ₁) penalty: model ≤ v, v ≥ 0, and weight · v in the objective. So the step has a solution
even from a design that breaks the constraint.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.convex.builder import ProblemBuilder
from jtod.convex.convexify import Convexifier
from jtod.convex.coordinates import Coordinates, StandIn
from jtod.formulas import scoring
from jtod.formulas.formula import CONCAVE, CONVEX, Formula
from jtod.formulas.terms import Terms
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.linear import joined
from jtod.model.task import Point


class FormulaModels:
    """The models of `terms`, scaled at the design `around`, with their parameters in `builder`.

    `coarse` asks for sizes that suit the whole feasible set. `linear_mse` is for `Convexifier`.

    Attributes:
        scales: The sizes that the problem is scaled in, which never change.
        sizes: The sizes at the design of the last `update`.
        coordinates: The solver's variables.
        constraints: The CVXPY constraints of each name.
        penalty_weight: The weight of the exact penalty, for the next `update`.
        loosening: How far the next `update` loosens each convex inequality and each equality on
            the precoder, in its size.
    """

    def __init__(
        self,
        builder: ProblemBuilder,
        terms: Terms,
        around: Design,
        coarse: bool,
        linear_mse: Callable[[], cp.Expression],
    ) -> None:
        self._builder = builder
        self._terms = terms
        self.penalty_weight = 1.0
        self.loosening = 0.0
        self.scales = self.sizes = terms.sizes(around, coarse)
        self.coordinates = Coordinates(terms.x, terms.own, Point.of(around), self.scales)
        self._convexifier = Convexifier(self.scales, self.coordinates.stand_ins, cache(linear_mse))
        self._loosening = builder.parameter("loosening", (), lambda _: self.loosening)
        self._violations: list[tuple[cp.Parameter, cp.Variable]] = []  # each with its weights
        self._shifts: dict[Formula, cp.Parameter] = {}  # the right sides of the equalities on P
        self.constraints = {
            name: [self._constraint(formula) for formula in formulas]
            for name, formulas in terms.constraints.items()
        }
        for formula in terms.limits + terms.costs:
            # A tangent has no domain of its own, and no model demands symmetry.
            for edge in formula.domain:
                if edge.is_exact and (edge.relation == "=" or not formula.is_convex):
                    builder.require(self._convexifier.constraint(edge))

    @property
    def definitions(self) -> list[cp.Constraint]:
        """The constraints that define the variables of the tangents."""
        return self._convexifier.definitions

    @property
    def needs_proximal_term(self) -> bool:
        """Whether a tangent, or a user's cost against a penalty, may allow an endless step."""
        return bool(self.definitions or (self._violations and self._terms.costs))

    def update(self, design: Design) -> None:
        """Measure the sizes at `design`, and move the variables and the tangents there."""
        self.sizes = self._terms.sizes(design)
        self.coordinates.assign(Point.of(design))
        self._convexifier.update(self.sizes)

    def cost(self, name: str, formula: Formula) -> cp.Expression:
        """The model of the objective or the penalty, in the unit of the cost."""
        scale = float(self.scales.formulas[formula].rows)
        model = self._convexifier.model(formula)
        if model.parameters():  # a product of two parameters would be compiled anew each time
            bound = cp.Variable()
            self._builder.require(model <= bound)
            model = bound
        weight = self._builder.parameter(
            f"{name}_weight", (), lambda _: scale / self.sizes.unit, nonneg=True
        )
        return weight * model

    def exact_penalty(self) -> cp.Expression:
        """The weighted sum of the violations, to add to the objective."""
        return sum(cp.sum(cp.multiply(weights, part)) for weights, part in self._violations)

    def violation(self) -> float:
        """The sum of the violations at the last solution, in the sizes at the design."""
        weighted = sum(np.sum(weights.value * part.value) for weights, part in self._violations)
        return float(weighted / self.penalty_weight)

    def moves(self, prefix: str) -> list[cp.Expression]:
        """The change from the design of P, of b and of each own variable, in their sizes."""

        def move(leaf: cp.Variable) -> cp.Expression:
            name = f"{prefix}centre_{leaf.name()}"
            return leaf - self._builder.parameter(name, leaf.shape, lambda _: leaf.value)

        own = [self._own_move(prefix, *pair) for pair in self.coordinates.own.items()]
        return [move(self._terms.x.p), move(self._terms.x.b), *own]

    def prices(self, constraints: dict[str, list[cp.Constraint]]) -> dict[str, Array]:
        """The multipliers of `constraints`, in the user's units; none if the solver gave none."""
        prices = {}
        for name, formulas in self._terms.constraints.items():
            duals = [constraint.dual_value for constraint in constraints[name]]
            if any(dual is None for dual in duals):
                return {}
            prices[name] = joined(list(map(self._price, duals, formulas)))
        return prices

    def _price(self, dual: Any, formula: Formula) -> Array:
        if not formula.is_exact and formula.relation == "=":  # it was posed as two inequalities
            dual = np.subtract(*np.reshape(dual, (2, -1)))
        if formula in self._shifts:  # if the shift turned the multiplier round, neither side gains
            dual = np.where(dual * self._shifts[formula].value < 0, 0, dual)
        scale = self.scales.formulas[formula].rows
        return np.reshape(np.real(dual), scale.shape) * self.sizes.unit / scale

    def _own_move(self, prefix: str, name: str, stand_in: StandIn) -> cp.Expression:
        leaf = stand_in.leaf

        def factor(_: Design) -> Array:
            """From the variable's scale to its size at the design."""
            return stand_in.size / self.sizes.variables[stand_in.variable.id]

        parameter = self._builder.parameter
        centre = parameter(
            f"{prefix}centre_own_{name}", leaf.shape, lambda d: factor(d) * leaf.value
        )
        scale = parameter(f"{prefix}scale_own_{name}", leaf.shape, factor)
        return cp.multiply(scale, leaf) - centre

    def _constraint(self, formula: Formula) -> cp.Constraint:
        if not formula.is_exact:
            return self._penalised(formula)
        model = self._convexifier.model(formula)
        if formula.relation != "=":
            return model <= self._loosening
        if not formula.reads_signal:
            return model == 0

        def shift(_: Design) -> Array:
            """An equality is loosened towards the side that gained in the last solve."""
            dual = 0 if constraint.dual_value is None else constraint.dual_value
            return self.loosening * np.sign(dual) * np.ones(model.shape)

        name = f"equality_shift_{len(self._shifts)}"
        self._shifts[formula] = self._builder.parameter(name, model.shape, shift)
        constraint = model == self._shifts[formula]
        return constraint

    def _penalised(self, formula: Formula) -> cp.Constraint:
        """The formula's model is at most a new variable, which the exact penalty charges for."""
        scale = self.scales.formulas[formula].rows
        number = len(self._violations)

        def size(_: Design) -> Array:
            """The rows' size at the design, in the problem's scale."""
            ratio = self.sizes.formulas[formula].rows / scale
            return np.tile(ratio.ravel(), 2) if formula.relation == "=" else ratio

        if formula.relation == "=":  # as two inequalities, each keeping the curvature that it can
            sides = [side * self._convexifier.model(formula, side) for side in (CONVEX, CONCAVE)]
            model = cp.hstack([cp.vec(side, "C") for side in sides])
        else:
            margin = self._builder.parameter(
                f"margin_{number}", scale.shape, lambda d: scoring.MARGIN * size(d)
            )
            model = self._convexifier.model(formula) + margin
        weights = self._builder.parameter(
            f"penalty_weights_{number}",
            model.shape,
            lambda d: self.penalty_weight / size(d),
            nonneg=True,
        )
        violation = cp.Variable(model.shape, nonneg=True)
        self._violations.append((weights, violation))
        return model <= violation
