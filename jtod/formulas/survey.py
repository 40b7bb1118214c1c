"""One formula at a design: how it changes around there, and the sizes of its nodes.

`sizes` says what a size is, and combines the surveys of all the formulas of a task.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jtod.formulas import internals
from jtod.formulas.atoms import rules_of
from jtod.formulas.expressions import dense, finite
from jtod.formulas.formula import Formula, top_eigenvalue
from jtod.formulas.graph import LeafValues, apply
from jtod.inputs.checks import Array

# Moves of the solver's variables, which are of order one.
NEARBY = 0.01  # short enough that an exponential or a high power is still near its tangent
_ROW_RESOLUTION = 1e-7  # no size is below the change that this move makes
_COST_RESOLUTION = 1e-5  # the same for the objective, so that rounding cannot pass for progress

# A violation is rounding if it is below both of these.
_OF_SPREAD = 1e-9  # times the change that a move of order one makes
_OF_SIZE = 1e-6  # times the row's size, which is far smaller for a limit on interference

_NEAR_ZERO = 0.3  # of a variable's size
_ONE_UNIT = 1e3  # a matrix whose diagonal spans more than this has blocks in different units

NodeSizes = dict[int, Array]  # by position in the formula's graph
VariableSizes = dict[int, Array]  # by the id of the user's variable


class FormulaSizes(NamedTuple):
    """The sizes of one formula.

    Attributes:
        values: The value of each node at the design.
        nodes: The size of each atom that is not affine, and of its arguments.
        divisor: What the expression is divided by, entry by entry.
        rows: One scaled unit of each row, in the user's units. A matrix inequality is one row.
        tolerance: The largest scaled violation that is only rounding.
    """

    values: list[Any]
    nodes: NodeSizes
    divisor: Array
    rows: Array
    tolerance: Array

    def scaled(self, formula: Formula, value: Array) -> Array:
        """The rows of a `value` of the formula, in their sizes."""
        with np.errstate(invalid="ignore"):
            scaled = value / self.divisor
        return top_eigenvalue(scaled) if formula.relation == "⪯" else scaled

    def violation(self, formula: Formula, value: Array) -> Array:
        """How far each row of a constraint is broken, in its size."""
        scaled = self.scaled(formula, value)
        return np.abs(scaled) if formula.relation == "=" else np.maximum(scaled, 0)


class Structure:
    """What holds for a formula at every design. Nodes are given by their position in its graph.

    Attributes:
        plain: The nodes that hold nothing to scale.
        sized: The root, the atoms that are not affine, and their arguments.
        sums: The affine atoms of variables, except for the metrics.
        own_directions: A random move of each of the user's variables, in its size.
        jacobians: `_absolute_jacobian` by atom and position, as far as it was needed.
    """

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        graph, x = formula.graph, formula.x
        self.plain: set[int] = set()
        self.sized = {graph.root}
        self.sums: set[int] = set()
        self.jacobians: dict[tuple[int, int], Any] = {}
        for i, node in enumerate(graph.nodes):
            if x.is_metric(node) or (graph.variables[i] <= x.ids and node.is_affine()):
                self.plain.add(i)
            if not (graph.variables[i] and node.args):
                continue
            if node.is_atom_affine():
                if not x.is_metric(node):
                    self.sums.add(i)
            elif not x.needs_no_scaling(node):
                self.sized |= {i, *(j for j in graph.arguments[i] if graph.variables[j])}
        rng = np.random.default_rng(0)
        self.own_directions = [rng.uniform(0.5, 1.5, variable.shape) for variable in formula.own]


class Survey:
    """One formula at a design, and how it changes around there."""

    def __init__(
        self,
        structure: Structure,
        leaves: LeafValues,
        directions: Sequence[LeafValues],
        radius: float,
    ) -> None:
        self._structure = structure
        self.formula = formula = structure.formula
        self._graph = graph = formula.graph
        self._leaves = leaves
        self._directions = directions
        self._values = graph.values(leaves)
        self._sized = structure.sized
        # The passes of `Sizer.measure` mostly ask again for the same sizes, which are the keys.
        self._allowed: dict[bytes, NodeSizes] = {}
        self._changes_by_own: dict[tuple[int, bytes], NodeSizes] = {}
        spread = self._changes(directions, radius)
        self._spread = {i: change / radius for i, change in spread.items()}
        self._resolution = self._changes(directions[:1], _ROW_RESOLUTION)
        self._magnitude, self._constant = self._terms()
        self._least = np.maximum(self._magnitude, self._resolution[graph.root])

    def largest_size(self, coarse: bool = False) -> Array:
        """The rows' size before any own variable has one: infinite where only those move a row."""
        spread = self._spread[self._graph.root]
        has_constant = self._constant > 0
        size = np.where(spread > 0, np.maximum(self._least, spread), np.inf)
        if coarse and self.formula.own:
            return np.where(has_constant & (spread == 0), self._least, size)
        return np.where(has_constant, self._least, size)

    def smallest_size(self) -> Array:
        """The magnitude of the rows' terms: infinite where only own variables move a row."""
        return np.where(np.isfinite(self.largest_size()), self._least, np.inf)

    def size(self, variables: VariableSizes) -> Array:
        """The rows' size, given those of the user's variables."""
        size = self.largest_size()
        for changes in self._own_changes(variables):
            change = changes[self._graph.root]
            size = np.where(change > 0, np.minimum(size, np.maximum(change, self._least)), size)
        return size

    def cost_size(self, variables: VariableSizes) -> float:
        """The magnitude of a cost's terms, of which an added constant counts only in part."""
        root = self._graph.root
        # A variable near zero counts with the size that its rows give it. Any other is in the terms
        # already, and a move by its whole size would overstate a cost that is steep in it.
        sizes, if_near_zero = {}, {}
        for variable in self.formula.own:
            value = np.abs(self._leaves[variable.id])
            size = variables.get(variable.id, np.inf)
            sizes[variable.id] = size = np.where(np.isfinite(size), size, value)
            if_near_zero[variable.id] = size * (value < _NEAR_ZERO * size)

        def change(moves: VariableSizes) -> float:
            return max((float(one[root]) for one in self._own_changes(moves)), default=0.0)

        resolution = float(self._changes(self._directions[:1], _COST_RESOLUTION)[root])
        spread = max(float(self._spread[root]), change(sizes))
        size = max(float(self._magnitude), change(if_near_zero), resolution)
        return min(size, 10 * spread) if spread else size

    def fixed_sizes(self) -> FormulaSizes:
        """The sizes of a piecewise linear constraint. Only its tolerance follows a tight limit."""
        root = self._graph.root
        size = positive(np.maximum(self._spread[root], 1e-3 * self._constant))
        limit = np.maximum(self._constant, self._resolution[root])
        tolerance = np.minimum(_OF_SPREAD, _OF_SIZE * limit / size)
        nodes = {i: positive(np.maximum(self._absolute(i), self._spread[i])) for i in self._sized}
        return self._packed(nodes, size, np.where(self._constant > 0, tolerance, _OF_SPREAD))

    def sizes(self, size: Array, variables: VariableSizes) -> FormulaSizes:
        """All the sizes of a constraint whose rows have this `size`."""
        spread = self._whole_spread(variables)
        root = self._graph.root
        size = positive(np.where(np.isfinite(size), size, np.maximum(self._least, spread[root])))
        tolerance = np.clip(_OF_SPREAD * spread[root] / size, _OF_SPREAD, _OF_SIZE)
        return self._packed(self._node_sizes(size, spread), size, tolerance)

    def cost_sizes(self, unit: float, variables: VariableSizes) -> FormulaSizes:
        """All the sizes of a cost. A penalty may be far larger or smaller than the `unit`."""
        spread = self._whole_spread(variables)
        size = np.clip(unit, np.minimum(self._least, spread[self._graph.root]), None)
        size = positive(np.minimum(size, 10 * spread[self._graph.root]))
        return self._packed(self._node_sizes(size, spread), size, np.zeros(()))

    def allowed_changes(self, size: Array) -> NodeSizes:
        """For each node, the change of it that moves the root by `size`. It may be infinite."""
        if (key := size.tobytes()) in self._allowed:
            return self._allowed[key]
        graph, plain = self._graph, self._structure.plain
        allowed = self._allowed[key] = {graph.root: self._divisor(size)}
        for i in reversed(range(len(graph.nodes))):
            if i not in allowed or i in plain:
                continue
            values = [self._values[j] for j in graph.arguments[i]]
            for position, j in enumerate(graph.arguments[i]):
                if graph.variables[j] and (j in self._sized or j not in plain):
                    change = self._argument_size(graph.nodes[i], position, values, allowed[i])
                    change = np.where(change > 0, change, np.inf)
                    allowed[j] = np.minimum(allowed.get(j, np.inf), change)
        return allowed

    def _argument_size(self, atom: Any, position: int, values: list[Any], size: Array) -> Array:
        shape = atom.args[position].shape
        if rule := rules_of(atom).argument_size:
            return np.broadcast_to(rule(atom, values, position, size), shape)
        if not atom.is_atom_affine():
            return np.full(shape, np.inf)
        jacobians = self._structure.jacobians
        if (id(atom), position) not in jacobians:
            jacobians[id(atom), position] = _absolute_jacobian(atom, position)
        weights = jacobians[id(atom), position] @ np.ravel(1 / size, order="F")
        return 1 / np.reshape(weights, shape, order="F")

    def _node_sizes(self, size: Array, spread: NodeSizes) -> NodeSizes:
        allowed = self.allowed_changes(size)
        sizes = {}
        for i in self._sized - {self._graph.root} | _curved_root(self.formula):
            least = np.maximum(self._absolute(i), self._resolution[i])
            sizes[i] = positive(np.maximum(np.minimum(allowed.get(i, np.inf), spread[i]), least))
        return sizes

    def _packed(self, nodes: NodeSizes, size: Array, tolerance: Array) -> FormulaSizes:
        divisor = self._divisor(size)
        if self.formula.relation != "⪯":
            return FormulaSizes(self._values, nodes, divisor, size, tolerance)
        rows = divisor.max() if np.ptp(divisor) == 0 else 1.0
        return FormulaSizes(self._values, nodes, divisor, np.asarray(rows), tolerance.max())

    def _divisor(self, size: Array) -> Array:
        """A matrix stays semidefinite if entry (i, j) is divided by √(size_ii size_jj)."""
        if self.formula.relation != "⪯":
            return size
        diagonal = size.diagonal()
        if diagonal.max() < _ONE_UNIT * diagonal.min():
            return np.full(size.shape, diagonal.max())
        return np.sqrt(np.outer(diagonal, diagonal))

    def _absolute(self, i: int) -> Array:
        return finite(np.abs(dense(self._values[i])))

    def _changes(self, directions: Iterable[LeafValues], length: float) -> NodeSizes:
        """The largest change of each sized node over moves of this `length`."""
        changes = {i: np.zeros(self._graph.nodes[i].shape) for i in self._sized}
        for direction in directions:
            moved = {key: self._leaves[key] + length * step for key, step in direction.items()}
            values = self._graph.moved(self._values, moved)
            for i, change in changes.items():
                changes[i] = np.maximum(change, finite(np.abs(values[i] - self._values[i])))
        return changes

    def _own_changes(self, variables: VariableSizes) -> list[NodeSizes]:
        """For each own variable, the changes that a move by its size makes, to first order."""
        found = []
        for variable, direction in zip(
            self.formula.own, self._structure.own_directions, strict=True
        ):
            size = finite(variables[variable.id])
            key = variable.id, size.tobytes()
            if key not in self._changes_by_own:
                changes = self._changes([{variable.id: size * direction}], NEARBY)
                self._changes_by_own[key] = {i: change / NEARBY for i, change in changes.items()}
            found.append(self._changes_by_own[key])
        return found

    def _whole_spread(self, variables: VariableSizes) -> NodeSizes:
        changes = [self._spread, *self._own_changes(variables)]
        return {i: reduce(np.maximum, (one[i] for one in changes)) for i in self._sized}

    def _terms(self) -> tuple[Array, Array]:
        """Read the root as a sum: the sum of its terms' absolute values, and |its constant|."""
        graph, structure = self._graph, self._structure
        magnitudes: list[Any] = []
        constants: list[Any] = []
        for i, node in enumerate(graph.nodes):
            value = self._values[i]
            magnitude = abs(value)
            constant = value if not graph.variables[i] else np.zeros(node.shape)
            if i in structure.sums:
                constant = apply(node, [constants[j] for j in graph.arguments[i]])
                if i in structure.plain:
                    magnitude = np.abs(value - constant) + np.abs(constant)
                else:
                    total = apply(node, [magnitudes[j] for j in graph.arguments[i]])
                    magnitude = np.maximum(magnitude, np.abs(total))
            elif rules_of(node).is_logarithm:
                magnitude = np.maximum(magnitude, 1)  # a logarithm is zero only by choice of unit
            elif rules_of(node).is_extreme:  # its smallest entry is resolved no better
                largest = np.max(magnitudes[graph.arguments[i][0]])
                magnitude = np.maximum(magnitude, _COST_RESOLUTION * largest)
            magnitudes.append(magnitude)
            constants.append(constant)
        return finite(dense(magnitudes[-1])), np.abs(dense(constants[-1]))


def _curved_root(formula: Formula) -> set[int]:
    root = formula.expression
    return {formula.graph.root} if root.args and not root.is_atom_affine() else set()


def _absolute_jacobian(atom: Any, position: int) -> Any:
    """|∂atom / ∂argument| of an affine atom, with a row for each entry of the argument."""
    argument = cp.Variable(atom.args[position].shape, value=np.zeros(atom.args[position].shape))
    others = [arg if arg.is_constant() else cp.Constant(np.zeros(arg.shape)) for arg in atom.args]
    others[position] = argument
    with suppress(NotImplementedError, TypeError, ValueError):  # as for complex constants
        jacobian = internals.rebuilt(atom, others).grad[argument]
        return abs(jacobian) if np.ndim(jacobian) == 2 else np.reshape(abs(jacobian), (1, 1))
    return np.zeros((argument.size, atom.size))


def positive(sizes: Any) -> Array:
    """An entry without a size takes the largest of the others, or 1."""
    sizes = finite(sizes)
    return np.asarray(np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0))
