"""A convex model of any formula, exact to first order at a design.

Walk the tree, passing down the curvature that each place needs:

1. A node that has that curvature is kept.
2. An atom that has it is kept, and its arguments are walked, by its monotonicity in each.
3. Any other atom, product or quotient becomes its tangent. Each argument is walked as needed where
   its slope is positive, and the other way where it is negative.

The slopes are parameters, so one problem serves every design.
"""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from jtod.convex.domains import own_edges
from jtod.convex.scaling import Samples, magnitude
from jtod.convex.trees import evaluate, rebuilt
from jtod.inputs.checks import Array

CONVEX, AFFINE, CONCAVE = 1, 0, -1

_STEP = 1e-5  # of a central difference, relative to the argument


def has(node: cp.Expression, need: int) -> bool:
    """Whether CVXPY's rules give `node` this curvature."""
    return (need == CONCAVE or node.is_convex()) and (need == CONVEX or node.is_concave())


class Convexifier:
    """Rewrites formulas for one problem, which must also hold the `definitions`.

    A variable whose id is in `bounds` is only an upper bound on a quantity, inside `pos`.
    Where that is the wrong side, its function gives an affine model of the quantity.
    """

    def __init__(
        self, samples: Samples, bounds: Mapping[int, Callable[[], cp.Expression]] | None = None
    ) -> None:
        self.definitions: list[cp.Constraint] = []
        self._samples, self._bounds = samples, bounds or {}
        self._updates: list[Callable[[], None]] = []
        self._walked: dict[tuple[int, int], tuple[cp.Expression, cp.Expression]] = {}

    def update(self) -> None:
        """Move every tangent to the variables' values."""
        for update in self._updates:
            update()

    def walk(self, node: Any, need: int) -> cp.Expression:
        """A model of `node` with the curvature `need`."""
        if (id(node), need) not in self._walked:
            self._walked[id(node), need] = node, self._model(node, need)
        return self._walked[id(node), need][1]

    def _model(self, node: Any, need: int) -> cp.Expression:
        if has(node, need):
            return node
        if isinstance(bound := node.args[0], cp.Variable) and bound.id in self._bounds:
            return self._bounds[bound.id]()
        convex, concave = node.is_atom_convex(), node.is_atom_concave()
        if (convex or need == CONCAVE) and (concave or need == CONVEX):
            needs = [(arg, need * _monotonicity(node, i)) for i, arg in enumerate(node.args)]
            kept = rebuilt(node, [self.walk(*pair) for pair in needs])
            # An atom may be monotone only by its argument's sign, which a model can lose.
            return kept if has(kept, need) else rebuilt(node, [self._signed(*p) for p in needs])
        return self._tangent(node, need)

    def _signed(self, arg: cp.Expression, need: int) -> cp.Expression:
        """A variable that stands for the model of `arg`, and has its sign."""
        if has(arg, need):
            return arg
        size = magnitude(arg, self._samples)
        sign = {"nonneg": arg.is_nonneg(), "nonpos": arg.is_nonpos() and not arg.is_nonneg()}
        scaled = cp.multiply(1 / size, self.walk(arg, need))
        return cp.multiply(size, self._bound(scaled, need, **sign))

    def _bound(self, model: cp.Expression, need: int, **sign: bool) -> cp.Variable:
        """A variable on the safe side of `model`. Unlike that, it may multiply a parameter."""
        variable = cp.Variable(model.shape, **sign)
        sides = {CONVEX: model.__le__, AFFINE: model.__eq__, CONCAVE: model.__ge__}
        self.definitions.append(sides[need](variable))
        return variable

    def _tangent(self, node: Any, need: int) -> cp.Expression:
        value = cp.Parameter(node.shape)
        self._updates.append(lambda: value.save_value(_finite(evaluate(node))))
        model = value
        for i, arg in enumerate(node.args):
            if not arg.is_constant():
                model = model + self._change(node, i, need)
        return model

    def _change(self, node: Any, i: int, need: int) -> cp.Expression:
        """The tangent's part for argument `i`: its slopes times that argument's change."""
        arg, entrywise = node.args[i], _is_entrywise(node)
        size, centre = magnitude(arg, self._samples), cp.Parameter(arg.shape)
        shape = node.shape if entrywise else (node.size, arg.size)
        linear = need == AFFINE or arg.is_affine()
        # A difference must not step across a pole or an edge.
        least = size * (1e-12 if isinstance(node, DivExpression) or own_edges(node) else 1e-3)
        known = _monotonicity(node, i)
        signs = [0] if linear else [known] if known else [1, -1]
        slopes = {sign: cp.Parameter(shape) for sign in signs}

        def update() -> None:
            centre.save_value(_finite(evaluate(arg)) / size)
            slope = _slopes(node, i, size, least)
            # Both sides get a little, which cancels, so that neither bound is left loose.
            spare = 1e-6 * np.abs(slope).max() * (len(signs) - 1)
            for sign, parameter in slopes.items():
                parameter.save_value(
                    sign * (np.maximum(sign * slope, 0) + spare) if sign else slope
                )

        self._updates.append(update)
        total = 0
        for sign, slope in slopes.items():
            model = cp.multiply(1 / size, self.walk(arg, need * sign))
            move = self._bound(model - centre, need * sign)
            if entrywise:
                total = total + cp.multiply(slope, move)
            else:
                total = total + cp.reshape(slope @ cp.vec(move, order="C"), node.shape, order="C")
        return total


def _monotonicity(node: Any, i: int) -> int:
    return 1 if node.is_incr(i) else -1 if node.is_decr(i) else 0


def _is_entrywise(node: Any) -> bool:
    return isinstance(node, Elementwise | cp.multiply | DivExpression)


def _slopes(node: Any, i: int, size: Array, least: Array) -> Array:
    """The derivative in argument `i`, in units of its `size`.

    It is taken by differences, since CVXPY's own gradients are missing or wrong for some atoms.
    """
    values = [evaluate(arg) for arg in node.args]
    step = _STEP * np.maximum(np.abs(values[i]), least)

    def at(change: Array) -> Array:
        with np.errstate(all="ignore"):
            moved = [*values[:i], values[i] + change, *values[i + 1 :]]
            return np.reshape(node.numeric(moved), node.shape)

    def difference(change: Array) -> Array:
        up, down = at(change), at(-change)
        with np.errstate(all="ignore"):
            return _finite(np.where(np.isfinite(down), (up - down) / 2, up - at(0 * change)))

    if _is_entrywise(node):
        return difference(step) * size / step
    columns = np.empty((node.size, size.size))
    for j, place in enumerate(np.ndindex(size.shape)):
        change = np.zeros(size.shape)
        change[place] = np.asarray(step)[place]
        columns[:, j] = difference(change).ravel() * size[place] / change[place]
    return columns


def _finite(values: Array) -> Array:
    return np.asarray(np.where(np.isfinite(values), values, 0))
