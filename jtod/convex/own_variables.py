"""The user's own CVXPY variables. The solver gets a stand-in of order one for each."""

from collections.abc import Iterable, Mapping

import cvxpy as cp
import numpy as np

from jtod.convex import internals
from jtod.convex.formulas import Formula
from jtod.convex.sizes import Sizes
from jtod.convex.variables import SolverVariables
from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model.common_rate import FRACTIONS
from jtod.model.task import Point

_SIGNS = ("nonneg", "nonpos", "pos", "neg", "bounds")
_STRUCTURES = ("symmetric", "PSD", "NSD")
_FAR = 10  # sizes from zero, beyond which a variable is measured from its value


def own_variables(formulas: Iterable[Formula]) -> dict[str, cp.Variable]:
    """The user's variables in the formulas, by name.

    Those without a name are numbered as they appear, so a function may make its own on each call.
    """
    found: dict[int, cp.Variable] = {}
    for formula in formulas:
        for variable in formula.own:
            _check(formula.what, variable)
            found.setdefault(variable.id, variable)
    named: dict[str, cp.Variable] = {}
    for number, variable in enumerate(found.values(), 1):
        name = internals.given_name(variable)
        if name is None or name in named or name == FRACTIONS:
            name = f"variable_{number}"
        named[name] = variable
    return named


def set_own_values(own: dict[str, cp.Variable], values: Mapping[str, Array]) -> None:
    """Give the user's variables the values that belong to a design."""
    for name in own.keys() & values.keys():
        internals.set_value(own[name], np.array(values[name]))


def is_symmetric(variable: cp.Variable) -> bool:
    """Whether the variable was declared a symmetric or a semidefinite matrix."""
    return any(variable.attributes[key] for key in _STRUCTURES)


class StandIn:
    """The user's `variable` as `shift + size * leaf`, where the solver's `leaf` is of order one."""

    def __init__(self, name: str, variable: cp.Variable, value: Array, size: Array) -> None:
        self.variable = variable
        structure = {key: True for key in _STRUCTURES if variable.attributes[key]}
        self.leaf = cp.Variable(variable.shape, name=name, **structure)
        self.shift: Array = np.zeros(variable.shape)
        if structure:  # only a common factor keeps the structure
            self.size = np.asarray(size.max())
            self.expression = float(self.size) * self.leaf
            return
        self.size = size
        self.shift = np.where(np.abs(value) > _FAR * size, value, 0)
        self.expression = self.shift + cp.multiply(size, self.leaf)
        # CVXPY's rules need the sign. The constraint "range of" the variable enforces it.
        if variable.is_nonneg():
            self.expression = internals.nonneg_wrap(self.expression)
        elif variable.is_nonpos():
            self.expression = internals.nonpos_wrap(self.expression)

    def assign(self, value: Array) -> None:
        """Give the leaf the value that stands for the user's `value`."""
        internals.set_value(self.leaf, np.asarray((value - self.shift) / self.size))

    def value(self) -> Array:
        """The user's value that the leaf stands for."""
        return np.array(self.variable.project(self.shift + self.size * self.leaf.value), float)


class Coordinates:
    """The solver's variables that make up a point, scaled at the point `around`.

    Attributes:
        own: The stand-in of each of the user's variables, by name.
        stand_ins: Their expressions, by the id of the user's variable.
        leaves: All of the solver's variables: for P, for b, and for the user's own.
    """

    def __init__(
        self, x: SolverVariables, own: dict[str, cp.Variable], around: Point, sizes: Sizes
    ) -> None:
        self.x = x
        self._fractions = around.variables.get(FRACTIONS)  # of the last point assigned
        self.own = {
            name: StandIn(name, variable, around.variables[name], sizes.variables[variable.id])
            for name, variable in own.items()
        }
        self.stand_ins = {one.variable.id: one.expression for one in self.own.values()}
        self.leaves = [x.p, x.b, *(one.leaf for one in self.own.values())]

    def assign(self, point: Point) -> None:
        """Give the leaves a point's values."""
        values = self.x.values_at(point)
        for leaf in (self.x.p, self.x.b):
            internals.set_value(leaf, values[leaf.id])
        self._fractions = point.variables.get(FRACTIONS)
        for name, one in self.own.items():
            one.assign(point.variables[name])

    def point(self) -> Point:
        """The point that the leaves hold."""
        own = {name: one.value() for name, one in self.own.items()}
        if self._fractions is not None:
            own[FRACTIONS] = self._fractions
        return Point(self.x.precoder.value, np.maximum(self.x.offset.value, 0), own)


def _check(what: str, variable: cp.Variable) -> None:
    for key, value in variable.attributes.items():
        if key not in (*_SIGNS, *_STRUCTURES) and value is not False and value is not None:
            raise InputError(f"{what} has a variable that is {key}; only real, dense ones will do")
    if variable.value is not None and not np.isfinite(variable.value).all():
        raise InputError(f"{what} has a variable whose value is not finite")
