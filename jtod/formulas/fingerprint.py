"""What identifies a user's formula."""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp

from jtod.formulas.internals import Canonical, Leaf, Wrap, defining_fields, given_name
from jtod.formulas.variables import Variables
from jtod.model.scenario import Scenario


class _Attribute(Wrap):
    """An attribute of `x`. It behaves as the expression inside, and is identified by name."""

    def __init__(self, expression: cp.Expression, attribute: str = "") -> None:
        self.attribute = attribute
        super().__init__(expression)

    def get_data(self) -> list[str]:
        return [self.attribute]


class NamedVariables:
    """An `x` whose attributes are named leaves, so that formulas do not show how jtod builds it.

    Attributes:
        attributes_read: The attributes that were asked for so far, by name.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._x = Variables(scenario)
        self.attributes_read: dict[str, Any] = {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self.attributes_read:
            value = getattr(self._x, name)
            is_formula = isinstance(value, cp.Expression)
            self.attributes_read[name] = _Attribute(value, name) if is_formula else value
        return self.attributes_read[name]


def describe(node: Any, number: Callable[[int], int]) -> tuple[str, list[Any]] | None:
    """The kind of a CVXPY object and the values that define it, or None for any other object.

    `number` replaces a variable's id, which differs from run to run, by one that does not.
    """
    if isinstance(node, _Attribute):
        return f"x.{node.attribute}", []
    if isinstance(node, cp.Constant):
        return "constant", [node.value]
    if isinstance(node, Leaf):
        # Unset attributes are left out, so that one which CVXPY adds changes nothing.
        given = {k: v for k, v in node.attributes.items() if v is not None and v is not False}
        content = [node.shape, given, node.value]
        if not isinstance(node, cp.Variable):
            return "parameter", content
        return "variable", [number(node.id), given_name(node), *content]
    if isinstance(node, cp.Problem):
        return "problem", [node.objective, node.constraints]
    if isinstance(node, Canonical):
        return "node", [type(node), defining_fields(node)]
    return None


def own_leaves(formulas: Iterable[Any]) -> list[Any]:
    """The user's variables and settable parameters in formulas built on `NamedVariables`.

    Their order enters the hashes of stored sweeps, and `graph.walk` would give another.
    """
    pending, visited, leaves = list(formulas), {}, []
    while pending:  # a loop, since a formula may be deeper than Python lets a recursion go
        node = pending.pop()
        if id(node) in visited:
            continue
        visited[id(node)] = node
        if isinstance(node, cp.Variable | cp.Parameter) and not isinstance(node, cp.CallbackParam):
            leaves.append(node)
        if isinstance(node, list | tuple | dict):
            pending += node.values() if isinstance(node, dict) else node
        elif description := describe(node, int):
            pending += description[1]
    return leaves
