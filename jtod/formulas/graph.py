"""A CVXPY expression as a list of nodes, to evaluate in NumPy without setting any `.value`."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.formulas.atoms import rules_of
from jtod.formulas.expressions import dense
from jtod.formulas.internals import numeric, rebuilt

# The values of variables and parameters, by their id. Any other leaf has its `.value`.
LeafValues = Mapping[int, Any]


def apply(atom: cp.Expression, arguments: list[Any]) -> Any:
    """The atom's value at these values of its arguments. It ignores the domain."""
    for i in rules_of(atom).symmetric:
        arguments[i] = (arguments[i] + arguments[i].swapaxes(-1, -2).conj()) / 2
    return numeric(atom, arguments)


def walk(root: Any, children: Callable[[Any], Iterable[Any]] = attrgetter("args")) -> Iterator[Any]:
    """Each distinct node of a tree, after its `children`. By default those are its arguments.

    It does not recurse, since a formula may be deeper than Python lets a recursion go.
    """
    seen = {id(root): root}  # holding a node keeps its id from being given to another
    path = [(root, iter(children(root)))]
    while path:
        for child in path[-1][1]:
            if id(child) not in seen:
                seen[id(child)] = child
                path.append((child, iter(children(child))))
                break
        else:
            yield path.pop()[0]


class Graph:
    """The distinct nodes of an expression, each after its arguments, so that the root is last.

    Attributes:
        nodes: The subexpressions.
        arguments: For each node, the positions of its arguments in `nodes`.
        variables: For each node, the ids of the variables that it depends on.
    """

    def __init__(self, root: cp.Expression) -> None:
        self.nodes: list[Any] = []
        self.arguments: list[list[int]] = []
        self.variables: list[frozenset[int]] = []
        positions: dict[int, int] = {}
        for node in walk(root):
            positions[id(node)] = len(self.nodes)
            arguments = [positions[id(arg)] for arg in node.args]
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


def without_parameters(root: cp.Expression) -> cp.Expression:
    """The expression with the present values of its parameters in their place."""

    def arguments(node: cp.Expression) -> list[cp.Expression]:
        return node.args if node.parameters() and node.variables() else []

    new: dict[int, cp.Expression] = {}
    for node in walk(root, arguments):
        if args := [new[id(arg)] for arg in arguments(node)]:
            new[id(node)] = _with_plain_data(node, args)
        else:
            new[id(node)] = cp.Constant(node.value) if node.parameters() else node
    return new[id(root)]


def _with_plain_data(atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """The atom on `args`, with numbers for what is no argument, such as `huber`'s threshold."""
    data = atom.get_data() or []
    if not any(isinstance(one, cp.Expression) for one in data):
        return rebuilt(atom, args)
    values = (one.value if isinstance(one, cp.Expression) else one for one in data)
    return type(atom)(*args, *values)


def _array(value: Any) -> Any:
    return value if hasattr(value, "toarray") else np.asarray(value)
