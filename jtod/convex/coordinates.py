"""The solver's variables that make up a point. Each of the user's has a stand-in of order one."""

import cvxpy as cp
import numpy as np

from jtod.formulas import internals
from jtod.formulas.own_variables import STRUCTURES
from jtod.formulas.sizes import Sizes
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array
from jtod.model.decoding import shares
from jtod.model.task import Point

_FAR = 10  # sizes from zero, beyond which a variable is measured from its value


class StandIn:
    """The user's `variable` as `shift + size * leaf`, where the solver's `leaf` is of order one."""

    def __init__(self, name: str, variable: cp.Variable, value: Array, size: Array) -> None:
        self.variable = variable
        structure = {key: True for key in STRUCTURES if variable.attributes[key]}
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
        self._key = shares.key(x.scenario)
        self._fractions = around.variables.get(self._key)  # of the last point assigned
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
        self._fractions = point.variables.get(self._key)
        for name, one in self.own.items():
            one.assign(point.variables[name])

    def point(self) -> Point:
        """The point that the leaves hold."""
        own = {name: one.value() for name, one in self.own.items()}
        if self._fractions is not None:
            own[self._key] = self._fractions
        return Point(self.x.precoder.value, np.maximum(self.x.offset.value, 0), own)
