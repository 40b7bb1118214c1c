"""Collects the parameters and the auxiliary constraints of one convex problem."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from jtod.errors import InputError
from jtod.model.design import Design

Rule = Callable[[Design], Any]  # gives a parameter's value at a design


class ProblemBuilder:
    """The part of a `Step` with which a factory writes its own terms."""

    def __init__(self) -> None:
        self.parameters: dict[str, cp.Parameter] = {}
        self._rules: dict[str, Rule] = {}
        self._name_prefix = ""
        self._required: list[cp.Constraint] = []

    def parameter(
        self, name: str, shape: int | tuple[int, ...], rule: Rule, *, nonneg: bool = False
    ) -> cp.Parameter:
        """Declare a CVXPY parameter that follows the design.

        Args:
            name: Its key in `parameters`.
            shape: Its shape.
            rule: A function of a `Design`. `update(design)` sets the parameter to `rule(design)`.
            nonneg: Whether its values are never negative, which CVXPY's rules may need to know.

        Returns:
            The parameter.

        Raises:
            InputError: If the step has a parameter of that name already.
        """
        name = self._name_prefix + name
        if name in self.parameters:
            raise InputError(f"the step already has a parameter named {name!r}")
        self.parameters[name] = cp.Parameter(shape, name=name, nonneg=nonneg)
        self._rules[name] = rule
        return self.parameters[name]

    def define(self, expression: cp.Expression) -> cp.Variable:
        """Give an affine expression a variable of its own.

        CVXPY compiles a problem only once if no parameter multiplies an expression that holds
        another (DPP). A parameter may multiply this variable.

        Args:
            expression: An affine CVXPY expression.

        Returns:
            A variable of the same shape, which the problem holds equal to it.
        """
        variable = cp.Variable(expression.shape)
        self.require(variable == expression)
        return variable

    def require(self, constraint: cp.Constraint) -> None:
        """Add a constraint of the step's own. It is not checked in NumPy, and gets no price.

        Args:
            constraint: A convex CVXPY constraint.
        """
        self._required.append(constraint)
