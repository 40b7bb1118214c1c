"""A start for formulas whose domain depends on the rates, which no projection can reach."""

import dataclasses
from typing import Any

import cvxpy as cp

from jtod.formulas.expressions import listed
from jtod.formulas.graph import walk
from jtod.formulas.internals import own_domain
from jtod.model.task import Function, Task


def domain_task(task: Task) -> Task:
    """A task whose designs lie in the domain of every formula of `task`."""

    def loosened(function: Function) -> Function:
        def constraint(x: Any) -> list[cp.Constraint]:
            found = []
            for one in listed(function(x)):
                sides = [one] if isinstance(one, cp.Expression) else one.args
                nodes = (node for side in sides for node in walk(side))
                edges = [e for node in nodes for e in own_domain(node) if not e.expr.is_nonpos()]
                found += edges or ([one] if isinstance(one, cp.Constraint) else [])
            return found

        return constraint

    named = {name: f and loosened(f) for name, f in (task.constraints or {}).items()}
    costs = {"the objective's domain": task.objective, "the penalty's domain": task.penalty}
    named |= {name: loosened(f) for name, f in costs.items() if f is not None}
    return dataclasses.replace(task, constraints=named, objective=None, penalty=None)
