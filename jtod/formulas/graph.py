"""A CVXPY expression as a list of nodes, to evaluate in NumPy without setting any `.value`."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.formulas.atoms import rules_of
from jtod.formulas.expressions import dense
from jtod.formulas.internals import numeric

# The values of variables and parameters, by their id. Any other leaf has its `.value`.
LeafValues = Mapping[int, Any]


def apply(atom: cp.Expression, arguments: list[Any]) -> Any:
    """The atom's value at these values of its arguments. It ignores the domain."""
    for i in rules_of(atom).symmetric:
        arguments[i] = (arguments[i] + arguments[i].swapaxes(-1, -2).conj()) / 2
    return numeric(atom, arguments)


class Graph:
    """The distinct nodes of an expression, each after its arguments, so that the root is last.

    A node that `is_leaf` counts as having no arguments, so that what lies below it is left out.

    Attributes:
        nodes: The subexpressions.
        arguments: For each node, the positions of its arguments in `nodes`.
        variables: For each node, the ids of the variables that it depends on.
    """

    def __init__(self, root: cp.Expression, is_leaf: Callable[[Any], bool] | None = None) -> None:
        self.nodes: list[Any] = []
        self.arguments: list[list[int]] = []
        self.variables: list[frozenset[int]] = []
        positions: dict[int, int] = {}
        pending = [root]
        while pending:
            node = pending.pop()
            if id(node) in positions:
                continue
            args = [] if is_leaf and is_leaf(node) else node.args
            if missing := [arg for arg in args if id(arg) not in positions]:
                pending += [node, *reversed(missing)]
                continue
            positions[id(node)] = len(self.nodes)
            arguments = [positions[id(arg)] for arg in args]
            itself = frozenset([node.id] if isinstance(node, cp.Variable) else [])
            self.nodes.append(node)
            self.arguments.append(arguments)
            self.variables.append(itself.union(*(self.variables[i] for i in arguments)))
        self.root = len(self.nodes) - 1

    def values(self, leaves: LeafValues) -> list[Any]:
        """The value of every node."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for node, arguments in zip(self.nodes, self.arguments, strict=True):
                if arguments:
                    values.append(apply(node, [values[i] for i in arguments]))
                else:
                    value = leaves.get(getattr(node, "id", -1))
                    values.append(_array(node.value if value is None else value))
        return values

    def moved(self, values: list[Any], leaves: LeafValues) -> list[Any]:
        """The nodes' `values` again, after the variables in `leaves` have changed."""
        values = list(values)
        with np.errstate(all="ignore"):
            for i, variables in enumerate(self.variables):
                if not variables.isdisjoint(leaves):
                    node, arguments = self.nodes[i], [values[j] for j in self.arguments[i]]
                    values[i] = apply(node, arguments) if arguments else _array(leaves[node.id])
        return values

    def value(self, leaves: LeafValues) -> Any:
        """The value of the root."""
        return dense(self.values(leaves)[-1])


def _array(value: Any) -> Any:
    return value if hasattr(value, "toarray") else np.asarray(value)
