"""A CVXPY expression as a list of nodes, to evaluate in NumPy without setting any `.value`."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.formulas.internals import atoms, numeric

# The values of variables and parameters, by their id. Any other leaf has its `.value`.
LeafValues = Mapping[int, Any]

# Which arguments of an atom are symmetric matrices. CVXPY's solvers see their symmetric part,
# while some of its NumPy values read one triangle.
_SYMMETRIC_ARGUMENTS: dict[Any, tuple[int, ...]] = {
    atoms.lambda_max: (0,),
    atoms.lambda_sum_largest: (0,),
    atoms.log_det: (0,),
    atoms.tr_inv: (0,),
    atoms.von_neumann_entr: (0,),
    atoms.condition_number: (0,),
    atoms.MatrixFrac: (1,),
    atoms.gen_lambda_max: (0, 1),
    atoms.quantum_rel_entr: (0, 1),
}


def symmetric_arguments(atom: cp.Expression) -> tuple[int, ...]:
    """The positions of the arguments that the atom takes for symmetric matrices."""
    return _SYMMETRIC_ARGUMENTS.get(type(atom), ())


def apply(atom: cp.Expression, arguments: list[Any]) -> Any:
    """The atom's value at these values of its arguments. It ignores the domain."""
    for i in symmetric_arguments(atom):
        arguments[i] = (arguments[i] + arguments[i].swapaxes(-1, -2).conj()) / 2
    return numeric(atom, arguments)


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
        pending = [root]
        while pending:
            node = pending.pop()
            if id(node) in positions:
                continue
            if missing := [arg for arg in node.args if id(arg) not in positions]:
                pending += [node, *reversed(missing)]
                continue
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


def dense(value: Any) -> Any:
    """A node's value as an array, where a constant may be a sparse matrix."""
    return value.toarray() if hasattr(value, "toarray") else value


def _array(value: Any) -> Any:
    return value if hasattr(value, "toarray") else np.asarray(value)
