"""Where an expression is defined, which CVXPY's `.value` ignores."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from jtod.convex.trees import listed
from jtod.model.task import Function, Task


def own_edges(node: cp.Expression) -> list[cp.Constraint]:
    """What the outermost atom asks of its arguments."""
    if not node.args or node.is_affine():
        return []
    inherited = sum(len(arg.domain) for arg in node.args)
    return node.domain[: -inherited or None]


def edges(node: cp.Expression) -> Iterator[cp.Constraint]:
    """What all the atoms ask. The variables' own attributes are constraints already."""
    for arg in node.args:
        yield from edges(arg)
    yield from own_edges(node)


def domain_task(task: Task) -> Task:
    """A task whose designs lie in every domain, for a start where one depends on the rates."""

    def loosened(function: Function) -> Function:
        def constraint(x: Any) -> list[cp.Constraint]:
            found = []
            for one in listed(function(x)):
                sides = [one] if isinstance(one, cp.Expression) else one.args
                inner = [e for side in sides for e in edges(side) if not e.expr.is_nonpos()]
                found += inner or ([one] if isinstance(one, cp.Constraint) else [])
            return found

        return constraint

    named = {name: f and loosened(f) for name, f in (task.constraints or {}).items()}
    costs = {"the objective's domain": task.objective, "the penalty's domain": task.penalty}
    named |= {name: loosened(f) for name, f in costs.items() if f is not None}
    return dataclasses.replace(task, constraints=named, objective=None, penalty=None)
