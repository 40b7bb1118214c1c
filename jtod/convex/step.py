"""A convex problem around a design: what every factory returns and the driver runs."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import cvxpy as cp
import numpy as np

from jtod.convex.terms import (
    MSE_MARGIN,
    Constraints,
    Penalty,
    constraint_terms,
    in_force,
    penalty_term,
)
from jtod.convex.variables import Variables
from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model import lighting, objectives
from jtod.model.design import Design
from jtod.model.scenario import Scenario

Rule = Callable[[Design], Any]


class Step:
    """Variables, named constraints and parameters that follow a design.

    A factory makes a `Step`, declares its parameters, and ends with `minimize`.

    Attributes:
        problem: The `cvxpy.Problem`. Its objective is in units of `unit`.
        precoder: P as a CVXPY expression in the user's units; after a solve, read its `.value`.
        offset: b, likewise.
        parameters: The CVXPY parameters by name. `update` sets them all.
        constraints: A list of CVXPY constraints for each name, scaled to order one.
        unit: The objective of the design last given to `update`.
        damping: A factor on the step's curvature. The driver raises it after a step overshoots.
    """

    problem: cp.Problem

    def __init__(
        self,
        scenario: Scenario,
        constraints: Constraints | None = None,
        penalty: Penalty | None = None,
        *,
        _support: np.ndarray | None = None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"scenario must be a jtod.Scenario, not {type(scenario).__name__}")
        self.scenario = scenario
        self._x = x = Variables(scenario, _support)
        self.precoder, self.offset = x.precoder, x.offset
        self.parameters: dict[str, cp.Parameter] = {}
        self.unit, self.damping = 1.0, 1.0
        self._strictness = 1.0  # the price of breaking a soft constraint
        self._calibrated = False  # whether the objective is the goal's, and 1 at the design
        self._rules: dict[str, Rule] = {}
        self._definitions: list[cp.Constraint] = []
        self._breaches: list[cp.Variable] = []
        self._penalty = None if penalty is None else penalty_term(x, penalty)
        self._terms = {
            name: constraint_terms(x, name, function)
            for name, function in in_force(scenario, constraints).items()
        }
        self.constraints = {
            name: [self._constraint(t.excess, t.equality, t.soft) for t in terms]
            for name, terms in self._terms.items()
        }

    def parameter(
        self, name: str, shape: int | tuple[int, ...], rule: Rule, *, nonneg: bool = False
    ) -> cp.Parameter:
        """A new CVXPY parameter, which `update(design)` sets to `rule(design)`."""
        if name in self.parameters:
            raise InputError(f"the step already has a parameter named {name!r}")
        self.parameters[name] = cp.Parameter(shape, name=name, nonneg=nonneg)
        self._rules[name] = rule
        return self.parameters[name]

    def minimize(
        self,
        objective: cp.Expression,
        subject_to: Sequence[cp.Constraint] = (),
        *,
        _errors: cp.Expression | None = None,
    ) -> Self:
        """Set `problem`: `objective`, in units of `unit`, plus the penalty."""
        if self._penalty is not None:
            weight = self.parameter("penalty_weight", (), lambda _: 1 / self.unit, nonneg=True)
            objective = objective + weight * self._penalty
        if self._breaches:
            from jtod.formulations import error_models

            errors = error_models.anticipating(self) if _errors is None else _errors
            self._definitions.append(errors <= self._x._relative_mse)
            price = self.parameter("strictness", (), lambda _: self._strictness, nonneg=True)
            objective = objective + price * sum(map(cp.sum, self._breaches))
        named = [constraint for group in self.constraints.values() for constraint in group]
        self.problem = cp.Problem(cp.Minimize(objective), [*named, *self._definitions, *subject_to])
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
            design = Design(self.scenario, design.precoder, design.offset, design.equalizer)
        self.unit = objectives.scale(design)
        self._x._mse_unit.value = objectives.errors(design)
        for name, rule in self._rules.items():
            self.parameters[name].value = rule(design)

    def _around(self, design: Design, strictness: float) -> "Step":
        self._strictness = strictness
        self.update(design)
        return self

    def _define(self, expression: cp.Expression) -> cp.Variable:
        """A variable equal to `expression`. Unlike that, it may be multiplied by a parameter."""
        variable = cp.Variable(expression.shape)
        self._definitions.append(variable == expression)
        return variable

    def _constraint(self, excess: cp.Expression, equality: bool, soft: bool) -> cp.Constraint:
        if not soft:
            return excess == 0 if equality else excess <= 0
        # A start may be far from the limit, so the step pays for a breach and stays feasible.
        self._breaches.append(cp.Variable(excess.shape, nonneg=True))
        return excess + MSE_MARGIN <= self._breaches[-1]

    def _solution(self) -> tuple[Array, Array]:
        return self.precoder.value, np.maximum(self.offset.value, 0)
