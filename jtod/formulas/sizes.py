"""The size of every row, atom and variable of a task's formulas, at one design.

A solver resolves about nine digits, and an interference of 1e-21 may decide a design whose signal
is 1e-10. So each quantity is measured in its own *size*: the change of it that matters at the
design at hand. Sizes pass from the top of a formula down:

1. The objective's size is the sum of the absolute values of its terms. So is a row's, if the row
   has a constant term. Any other row can vanish as a whole, and takes the change that a move of
   order one in P and b makes, or the smaller change that one of its own variables makes.
2. An argument's size is the change of it that moves its atom by the atom's size.
3. A variable of the user's takes the smallest size that any formula gives it.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jtod.formulas import internals
from jtod.formulas.formula import Formula, top_eigenvalue
from jtod.formulas.graph import LeafValues, apply, dense
from jtod.formulas.scaling import argument_size
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array

# Moves of the solver's variables, which are of order one.
_NEARBY = 0.01  # short enough that an exponential or a high power is still near its tangent
_ROW_RESOLUTION = 1e-7  # no size is below the change that this move makes
_COST_RESOLUTION = 1e-5  # the same for the objective, so that rounding cannot pass for progress
_DRAWS = 3  # random directions, since one may leave a row unchanged by chance

# A violation is rounding if it is below both of these.
_OF_SPREAD = 1e-9  # times the change that a move of order one makes
_OF_SIZE = 1e-6  # times the row's size, which is far smaller for a limit on interference

_NEAR_ZERO = 0.3  # of a variable's size
_MOST_PASSES = 3  # each carries the sizes one step along a chain of slack variables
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


class Sizes(NamedTuple):
    """The sizes of a task's formulas, of the user's variables, and of the cost (`unit`)."""

    formulas: dict[Formula, FormulaSizes]
    variables: VariableSizes
    unit: float

    def drift(self, other: "Sizes") -> float:
        """The largest factor by which a size differs from that in `other`."""
        pairs = [(size, other.variables[key]) for key, size in self.variables.items()]
        for formula, mine in self.formulas.items():
            if (theirs := other.formulas[formula]) is not mine:
                pairs.append((mine.divisor, theirs.divisor))
                pairs += [(size, theirs.nodes[i]) for i, size in mine.nodes.items()]
        return max((float(np.maximum(a / b, b / a).max(initial=1)) for a, b in pairs), default=1)


class Sizer:
    """Measures the `constraints`, and the `objective` and `penalty` where they are given."""

    def __init__(
        self,
        x: SolverVariables,
        constraints: Sequence[Formula],
        objective: Formula | None = None,
        penalty: Formula | None = None,
    ) -> None:
        self._x = x
        self._constraints = constraints
        self._objective = objective
        self._penalty = penalty
        self._costs = [cost for cost in (objective, penalty) if cost is not None]
        rng = np.random.default_rng(0)
        self._directions = [x.random_direction(rng) for _ in range(_DRAWS)]
        self._structures = {
            formula: _Structure(formula) for formula in [*constraints, *self._costs]
        }
        # Sizes that hold at every design: those of piecewise linear constraints on P and b.
        self.fixed: dict[Formula, FormulaSizes] = {}

    def measure(self, leaves: LeafValues, goal_size: float = 1.0, coarse: bool = False) -> Sizes:
        """The sizes at a design. `goal_size` stands in for that of a missing objective.

        Coarse sizes suit the whole feasible set: they ignore the costs, and how near the design
        is to a limit.
        """
        with np.errstate(all="ignore"):
            for formula in self._constraints:
                if formula not in self.fixed and _is_piecewise_linear(formula):
                    self.fixed[formula] = self._survey(formula, leaves, 1.0).fixed_sizes()
            changing = [formula for formula in self._constraints if formula not in self.fixed]
            rows = [self._survey(formula, leaves, _NEARBY) for formula in changing]
            costs = [self._survey(formula, leaves, _NEARBY) for formula in self._costs]
            unit = self._unit(rows, costs, goal_size)
            roots = {row: row.largest_size(coarse) for row in rows}
            if not coarse:
                roots |= {cost: np.asarray(unit) for cost in costs}
            variables = _variable_sizes(roots)
            for _ in range(0 if coarse else min(len(variables), _MOST_PASSES)):
                roots |= {row: row.size(variables) for row in rows}
                variables = _variable_sizes(roots)
            for survey in rows + costs:
                for variable in survey.formula.own:
                    value = np.abs(leaves[variable.id])
                    size = variables.get(variable.id, np.inf)
                    variables[variable.id] = _positive(np.where(np.isfinite(size), size, value))
            formulas = {row.formula: row.sizes(roots[row], variables) for row in rows}
            formulas |= {cost.formula: cost.cost_sizes(unit, variables) for cost in costs}
        return Sizes(self.fixed | formulas, variables, unit)

    def _survey(self, formula: Formula, leaves: LeafValues, radius: float) -> "_Survey":
        return _Survey(self._structures[formula], leaves, self._directions, radius)

    def _unit(self, rows: list["_Survey"], costs: list["_Survey"], goal_size: float) -> float:
        """The size against which a change of the cost is judged."""
        if not costs:
            return goal_size
        # A variable that is zero by chance counts with the size of the rows that bound it.
        roots = {row: row.smallest_size() for row in rows}
        variables = _variable_sizes(roots | {cost: np.asarray(np.inf) for cost in costs})
        sizes = {cost.formula: cost.cost_size(variables) for cost in costs}
        unit = goal_size if self._objective is None else sizes[self._objective] or 1.0
        return unit if self._penalty is None else unit + 1e-3 * sizes[self._penalty]


class _Structure:
    """What holds for a formula at every design. Nodes are given by their position in its graph.

    Attributes:
        plain: The nodes that hold nothing to scale.
        sized: The root, the atoms that are not affine, and their arguments.
        sums: The affine atoms of variables, except for the metrics.
        logarithms, extremes: The logarithms; the maxima and minima over entries.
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
        self.logarithms = self._of_kind(internals.atoms.log | internals.atoms.log_det)
        self.extremes = self._of_kind(cp.max | cp.min)

    def _of_kind(self, kind: Any) -> set[int]:
        return {i for i, node in enumerate(self.formula.graph.nodes) if isinstance(node, kind)}


class _Survey:
    """One formula at a design, and how it changes around there."""

    def __init__(
        self,
        structure: _Structure,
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
        size = _positive(np.maximum(self._spread[root], 1e-3 * self._constant))
        limit = np.maximum(self._constant, self._resolution[root])
        tolerance = np.minimum(_OF_SPREAD, _OF_SIZE * limit / size)
        nodes = {i: _positive(np.maximum(self._absolute(i), self._spread[i])) for i in self._sized}
        return self._packed(nodes, size, np.where(self._constant > 0, tolerance, _OF_SPREAD))

    def sizes(self, size: Array, variables: VariableSizes) -> FormulaSizes:
        """All the sizes of a constraint whose rows have this `size`."""
        spread = self._whole_spread(variables)
        root = self._graph.root
        size = _positive(np.where(np.isfinite(size), size, np.maximum(self._least, spread[root])))
        tolerance = np.clip(_OF_SPREAD * spread[root] / size, _OF_SPREAD, _OF_SIZE)
        return self._packed(self._node_sizes(size, spread), size, tolerance)

    def cost_sizes(self, unit: float, variables: VariableSizes) -> FormulaSizes:
        """All the sizes of a cost. A penalty may be far larger or smaller than the `unit`."""
        spread = self._whole_spread(variables)
        size = np.clip(unit, np.minimum(self._least, spread[self._graph.root]), None)
        size = _positive(np.minimum(size, 10 * spread[self._graph.root]))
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
        if (weight := _entrywise_slope(atom, position, values)) is not None:
            change = 1 / _summed_to(shape, _finite(weight / size))
            is_denominator = isinstance(atom, internals.DivExpression) and position == 1
            return np.minimum(change, np.abs(values[1])) if is_denominator else change
        if not atom.is_atom_affine():
            return np.broadcast_to(argument_size(atom, position, values, size), shape)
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
            sizes[i] = _positive(np.maximum(np.minimum(allowed.get(i, np.inf), spread[i]), least))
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
        return _finite(np.abs(dense(self._values[i])))

    def _changes(self, directions: Iterable[LeafValues], length: float) -> NodeSizes:
        """The largest change of each sized node over moves of this `length`."""
        changes = {i: np.zeros(self._graph.nodes[i].shape) for i in self._sized}
        for direction in directions:
            moved = {key: self._leaves[key] + length * step for key, step in direction.items()}
            values = self._graph.moved(self._values, moved)
            for i, change in changes.items():
                changes[i] = np.maximum(change, _finite(np.abs(values[i] - self._values[i])))
        return changes

    def _own_changes(self, variables: VariableSizes) -> list[NodeSizes]:
        """For each own variable, the changes that a move by its size makes, to first order."""
        found = []
        for variable, direction in zip(
            self.formula.own, self._structure.own_directions, strict=True
        ):
            size = _finite(variables[variable.id])
            key = variable.id, size.tobytes()
            if key not in self._changes_by_own:
                changes = self._changes([{variable.id: size * direction}], _NEARBY)
                self._changes_by_own[key] = {i: change / _NEARBY for i, change in changes.items()}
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
            elif i in structure.logarithms:
                magnitude = np.maximum(magnitude, 1)  # a logarithm is zero only by choice of unit
            elif i in structure.extremes:  # its smallest entry is resolved no better
                largest = np.max(magnitudes[graph.arguments[i][0]])
                magnitude = np.maximum(magnitude, _COST_RESOLUTION * largest)
            magnitudes.append(magnitude)
            constants.append(constant)
        return _finite(dense(magnitudes[-1])), np.abs(dense(constants[-1]))


def _variable_sizes(roots: Mapping[_Survey, Array]) -> VariableSizes:
    """The smallest size that the formulas give each own variable, from their own sizes."""
    sizes: VariableSizes = {}
    for survey, size in roots.items():
        if not survey.formula.own:
            continue
        allowed = survey.allowed_changes(size)
        own = {variable.id for variable in survey.formula.own}
        for i, node in enumerate(survey.formula.graph.nodes):
            if isinstance(node, cp.Variable) and node.id in own:
                found = np.broadcast_to(allowed.get(i, np.inf), node.shape)
                sizes[node.id] = np.minimum(sizes.get(node.id, np.inf), found)
    return sizes


def _is_piecewise_linear(formula: Formula) -> bool:
    plain = formula.is_exact and not formula.own
    return plain and formula.expression.is_pwl()


def _curved_root(formula: Formula) -> set[int]:
    root = formula.expression
    return {formula.graph.root} if root.args and not root.is_atom_affine() else set()


def _entrywise_slope(atom: Any, position: int, values: list[Any]) -> Any:
    """|∂atom / ∂argument| for sums, products and quotients entry by entry; otherwise None."""
    signs = internals.AddExpression | internals.NegExpression | internals.Promote
    if isinstance(atom, signs | cp.real | cp.imag | cp.conj):
        return np.ones(atom.shape)
    if isinstance(atom, cp.multiply):
        return np.abs(dense(values[1 - position]))
    if isinstance(atom, internals.DivExpression):
        numerator, denominator = (np.abs(dense(value)) for value in values)
        return numerator / denominator**2 if position else 1 / denominator
    return None


def _absolute_jacobian(atom: Any, position: int) -> Any:
    """|∂atom / ∂argument| of an affine atom, with a row for each entry of the argument."""
    argument = cp.Variable(atom.args[position].shape, value=np.zeros(atom.args[position].shape))
    others = [arg if arg.is_constant() else cp.Constant(np.zeros(arg.shape)) for arg in atom.args]
    others[position] = argument
    with suppress(NotImplementedError, TypeError, ValueError):  # as for complex constants
        jacobian = internals.rebuilt(atom, others).grad[argument]
        return abs(jacobian) if np.ndim(jacobian) == 2 else np.reshape(abs(jacobian), (1, 1))
    return np.zeros((argument.size, atom.size))


def _summed_to(shape: tuple[int, ...], values: Array) -> Array:
    """Undo broadcasting, by adding up the entries that came from one."""
    values = values.sum(tuple(range(values.ndim - len(shape))))
    repeated = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return np.broadcast_to(values.sum(repeated, keepdims=True), shape)


def _finite(values: Any) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _positive(sizes: Any) -> Array:
    """An entry without a size takes the largest of the others, or 1."""
    sizes = _finite(sizes)
    return np.asarray(np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0))
