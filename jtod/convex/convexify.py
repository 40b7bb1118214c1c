"""A convex model of any formula, scaled for the solver and exact to first order at a design.

This is successive convex approximation. Walk the formula from its root, passing down the curvature
that each place needs:

1. An atom that has that curvature is kept, and its arguments are walked, by its monotonicity in
   each. A formula that is convex by CVXPY's rules is therefore only rescaled. An even atom,
   such as a square, takes a bound on its argument's magnitude, which is walked both ways.
2. Any other atom, product or quotient becomes its tangent. Each argument is walked as needed where
   its slope is positive, and the other way where it is negative.

The tangents' values and slopes are parameters, so one problem serves every design near in scale.
"""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.convex.scaling import rescaled
from jtod.formulas import internals
from jtod.formulas.atoms import rules_of
from jtod.formulas.derivatives import Derivative
from jtod.formulas.expressions import dense, finite
from jtod.formulas.formula import AFFINE, CONCAVE, CONVEX, Formula, has_curvature
from jtod.formulas.sizes import Sizes
from jtod.inputs.checks import Array


class Convexifier:
    """Makes the models for one convex problem, which must also hold the `definitions`.

    Args:
        sizes: The sizes to scale by.
        stand_ins: The solver's expression for each of the user's variables, by its id.
        linear_mse: Gives an affine model of the relative MSE. The usual model is an upper bound,
            which is the wrong side for a formula that gains from a larger MSE.
    """

    def __init__(
        self,
        sizes: Sizes,
        stand_ins: Mapping[int, cp.Expression],
        linear_mse: Callable[[], cp.Expression] | None = None,
    ) -> None:
        self.definitions: list[cp.Constraint] = []
        self._sizes = sizes
        self._stand_ins = stand_ins
        self._linear_mse = linear_mse
        self._updates: list[Callable[[Sizes], None]] = []
        self._models: dict[tuple[Formula, int, int], cp.Expression] = {}

    def update(self, sizes: Sizes) -> None:
        """Move every tangent to the design at which `sizes` were measured."""
        for update in self._updates:
            update(sizes)

    def model(self, formula: Formula, curvature: int | None = None) -> cp.Expression:
        """The formula's rows, in their sizes, with this curvature: by default the one it needs."""
        curvature = formula.curvature if curvature is None else curvature
        model = self._walk(formula, formula.graph.root, curvature)
        scaled = cp.multiply(1 / self._sizes.formulas[formula].divisor, model)
        if formula.relation != "⪯":
            return scaled
        return cp.lambda_max(scaled if scaled.is_complex() else internals.symmetric_wrap(scaled))

    def constraint(self, formula: Formula) -> cp.Constraint:
        """The constraint on the formula's model."""
        model = self.model(formula)
        return model == 0 if formula.relation == "=" else model <= 0

    def _walk(self, formula: Formula, i: int, curvature: int) -> cp.Expression:
        """A model of node `i`, in the user's units."""
        if (formula, i, curvature) not in self._models:
            self._models[formula, i, curvature] = self._node_model(formula, i, curvature)
        return self._models[formula, i, curvature]

    def _node_model(self, formula: Formula, i: int, curvature: int) -> cp.Expression:
        graph, x = formula.graph, formula.x
        node = graph.nodes[i]
        if isinstance(node, cp.Variable):
            return self._stand_ins.get(node.id, node)
        if node.is_constant():
            return node
        arguments = graph.arguments[i]
        if has_curvature(node, curvature):
            models = [self._walk(formula, j, _curvature(graph.nodes[j])) for j in arguments]
            return self._kept(formula, i, models)
        if node.args[0] is x.relative_mse and self._linear_mse is not None:
            return self._linear_mse()
        can_be_convex = node.is_atom_convex() or curvature == CONCAVE
        can_be_concave = node.is_atom_concave() or curvature == CONVEX
        if not (can_be_convex and can_be_concave):
            return self._tangent(formula, i, curvature)
        needs = [(j, curvature * _monotonicity(node, k)) for k, j in enumerate(arguments)]
        is_of_magnitude = rules_of(node).is_even and curvature == CONVEX and not needs[0][1]
        if is_of_magnitude and not node.args[0].is_affine():
            others = [self._walk(formula, *need) for need in needs[1:]]
            return self._kept(formula, i, [self._magnitude(formula, arguments[0]), *others])
        kept = self._kept(formula, i, [self._walk(formula, *need) for need in needs])
        if has_curvature(kept, curvature):
            return kept
        # An atom may be monotone only by its argument's sign, which a model can lose.
        return self._kept(formula, i, [self._signed(formula, *need) for need in needs])

    def _kept(self, formula: Formula, i: int, models: list[cp.Expression]) -> cp.Expression:
        """Atom `i` on the models of its arguments."""
        node = formula.graph.nodes[i]
        sizes = self._sizes.formulas[formula].nodes
        if node.is_atom_affine():
            return internals.rebuilt(node, models)
        if formula.x.needs_no_scaling(node):
            return node
        argument_sizes = [self._size(formula, j) for j in formula.graph.arguments[i]]
        return rescaled(node, models, argument_sizes, sizes[i])

    def _size(self, formula: Formula, i: int) -> Array:
        sizes = self._sizes.formulas[formula]
        if i in sizes.nodes:
            return sizes.nodes[i]
        value = np.abs(dense(sizes.values[i]))
        return np.full(value.shape, finite(value).max() or 1.0)

    def _signed(self, formula: Formula, i: int, curvature: int) -> cp.Expression:
        """A variable that stands for the model of node `i`, and has its sign."""
        node = formula.graph.nodes[i]
        model = self._walk(formula, i, curvature)
        if has_curvature(node, curvature):
            return model
        size = self._size(formula, i)
        sign = {"nonneg": node.is_nonneg(), "nonpos": node.is_nonpos() and not node.is_nonneg()}
        return cp.multiply(size, self._bound(cp.multiply(1 / size, model), curvature, **sign))

    def _magnitude(self, formula: Formula, i: int) -> cp.Expression:
        """A bound on abs(node `i`), from its convex model above and its concave model below.

        A tangent in its place would lose the curvature of a rate, and steps would miss a target.
        """
        size = self._size(formula, i)
        bound = cp.Variable(formula.graph.nodes[i].shape, nonneg=True)
        for side in CONVEX, CONCAVE:
            self.definitions.append(cp.multiply(side / size, self._walk(formula, i, side)) <= bound)
        return cp.multiply(size, bound)

    def _bound(self, model: cp.Expression, curvature: int, **sign: bool) -> cp.Variable:
        """A variable on the safe side of `model`. Unlike that, it may multiply a parameter."""
        variable = cp.Variable(model.shape, **sign)
        sides = {CONVEX: model.__le__, AFFINE: model.__eq__, CONCAVE: model.__ge__}
        self.definitions.append(sides[curvature](variable))
        return variable

    def _tangent(self, formula: Formula, i: int, curvature: int) -> cp.Expression:
        """f(a₀) + Σ ∂f/∂a (a - a₀), over the arguments a of atom `i`."""
        node = formula.graph.nodes[i]
        value = cp.Parameter(node.shape)

        def update(sizes: Sizes) -> None:
            internals.set_value(value, finite(sizes.formulas[formula].values[i]))

        self._updates.append(update)
        varying = [position for position, arg in enumerate(node.args) if not arg.is_constant()]
        return sum((self._change(formula, i, position, curvature) for position in varying), value)

    def _change(self, formula: Formula, i: int, position: int, curvature: int) -> cp.Expression:
        """The tangent's term for one argument: its slopes times that argument's change."""
        arguments = formula.graph.arguments[i]
        node, j = formula.graph.nodes[i], arguments[position]
        argument = node.args[position]
        size = self._size(formula, j)
        centre = cp.Parameter(argument.shape)
        derivative = Derivative(node, position, size)
        sources = derivative.sources
        if curvature == AFFINE or argument.is_affine():
            signs = [0]
        else:
            signs = [known] if (known := _monotonicity(node, position)) else [1, -1]
        slopes = {sign: cp.Parameter(sources.size) for sign in signs}

        def update(sizes: Sizes) -> None:
            values = [dense(sizes.formulas[formula].values[k]) for k in arguments]
            internals.set_value(centre, finite(values[position]) / size)
            slope = derivative.slopes(values).ravel()
            # Both signs get a little, which cancels, so that neither bound is left loose.
            spare = 1e-6 * np.abs(slope).max() * (len(signs) - 1)
            for sign, parameter in slopes.items():
                part = sign * (np.maximum(sign * slope, 0) + spare) if sign else slope
                internals.set_value(parameter, part)

        self._updates.append(update)
        total = 0
        for sign, slope in slopes.items():
            model = cp.multiply(1 / size, self._walk(formula, j, curvature * sign))
            move = self._bound(model - centre, curvature * sign)
            total = total + _weighted_sums(slope, move, sources, node.shape)
        return total


def _weighted_sums(
    slopes: cp.Parameter, move: cp.Expression, sources: np.ndarray, shape: tuple[int, ...]
) -> cp.Expression:
    """For each row of `sources`, the sum of those entries of `move` times their `slopes`."""
    entries = cp.vec(move, order="C")
    if not np.array_equal(sources.ravel(), np.arange(move.size)):
        entries = entries[sources.ravel()]
    terms = cp.multiply(slopes, entries)
    if sources.shape[1] > 1:
        terms = cp.sum(cp.reshape(terms, sources.shape, order="C"), axis=1)
    return cp.reshape(terms, shape, order="C")


def _curvature(node: cp.Expression) -> int:
    return AFFINE if node.is_affine() else CONVEX if node.is_convex() else CONCAVE


def _monotonicity(atom: Any, position: int) -> int:
    return 1 if atom.is_incr(position) else -1 if atom.is_decr(position) else 0
