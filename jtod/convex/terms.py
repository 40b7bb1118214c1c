"""A task's constraints, penalty and objective, built on one set of variables and checked."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.convex import own
from jtod.convex.convexify import CONVEX, has
from jtod.convex.formulas import Excess, Formula, check_leaves, excesses, formula, typical_variation
from jtod.convex.named import in_force
from jtod.convex.trees import agree, evaluate, listed, substituted
from jtod.convex.variables import Leaves
from jtod.errors import InputError
from jtod.model import mse
from jtod.model.design import Design
from jtod.model.task import Task

# A limit that a step can only model is aimed at from this far inside, so that the truth meets it.
MARGIN = 1e-6


def said(what: str, function: Callable[[Any], Any], x: Any) -> Any:
    """What a user's function returns."""
    if not callable(function):
        raise InputError(f"{what} must be a function of x")
    try:
        return function(x)
    except Exception as error:
        raise InputError(f"{what} could not be built: {error}") from error


class Terms:
    """Every formula of a task.

    Attributes:
        x: The variables that they share.
        constraints: The formulas of each named constraint.
        penalty: The user's penalty, if there is one.
        objective: The user's objective, negated if it `maximizes`.
    """

    def __init__(self, task: Task, support: np.ndarray | None = None) -> None:
        self.task, self.x = task, Leaves(task.scenario, support)
        named = {
            f"constraint {name!r}": (name, function) for name, function in in_force(task).items()
        }
        parts = {
            what: [e for c in listed(said(what, function, self.x)) for e in excesses(what, c)]
            for what, (_, function) in named.items()
        }
        self.maximizes = task.goal.maximized
        parts |= self._costs()
        for what, excess in _flat(parts):
            self._check(what, excess)
        self._adopt_variables(parts)
        built = {what: [self._formula(what, e) for e in group] for what, group in parts.items()}
        self.constraints = {name: built[what] for what, (name, _) in named.items()}
        for name, one in self.x.own.items():
            # The stand-in has the other attributes itself, but a repair must check them too.
            if edges := [e for c in one.variable.domain for e in excesses(name, c)]:
                self.constraints[f"range of {name}"] = [self._formula(name, e) for e in edges]
        self.penalty = built.get("the penalty", [None])[0]
        self.objective = built.get("the objective", [None])[0]
        self._spread = {id(term): typical_variation(self.x, term) for term in self.costs}

    @property
    def costs(self) -> list[Formula]:
        """The objective and the penalty, where they are given."""
        return [term for term in (self.objective, self.penalty) if term is not None]

    @property
    def limits(self) -> list[Formula]:
        """The formulas of all the constraints."""
        return [term for group in self.constraints.values() for term in group]

    def unit(self, design: Design) -> float:
        """The size against which a change of the cost at `design` is judged.

        The variables must hold that design. A formula's own size may be only an added constant,
        or zero by chance, so its spread over typical designs bounds what counts of it.
        """
        if self.objective is None:
            least = 1e-9 if self.maximizes else mse.negligible(self.task.scenario)
            unit = max(abs(self.task.cost(design)), least)
        else:
            size, spread = self._size(self.objective)
            unit = (np.clip(size, 1e-3 * spread, 10 * spread) if spread else size) or 1.0
        return float(unit + (1e-3 * min(self._size(self.penalty)) if self.penalty else 0))

    def _size(self, term: Formula) -> tuple[float, float]:
        size = abs(float(term.value()))
        return size if np.isfinite(size) else 0.0, self._spread[id(term)]

    def _costs(self) -> dict[str, list[Excess]]:
        task, costs = self.task, {}
        if task.objective is not None:
            objective = said("the objective", task.objective, self.x)
            if not isinstance(objective, cp.Minimize | cp.Maximize):
                raise InputError("the objective must return cp.Minimize(...) or cp.Maximize(...)")
            self.maximizes = isinstance(objective, cp.Maximize)
            costs["the objective"] = -objective.expr if self.maximizes else objective.expr
        if task.penalty is not None:
            costs["the penalty"] = penalty = said("the penalty", task.penalty, self.x)
            if not isinstance(penalty, cp.Expression) or penalty.size != 1 or penalty.is_complex():
                raise InputError("the penalty must return a real, scalar CVXPY expression")
            if self.x.uses_mse(penalty):
                raise InputError(
                    "the penalty cannot use the MSE, the SINR or the rates; set the scenario's"
                    " weights instead, or give an objective"
                )
        return {
            what: [Excess(cp.sum(cost) if cost.shape else cost)] for what, cost in costs.items()
        }

    def _check(self, what: str, excess: Excess) -> None:
        expression = excess.expression
        check_leaves(what, expression)
        if has(expression, CONVEX * (not excess.equality)):
            return
        if not self.task.convexify:
            wanted = "concave" if what == "the objective" and self.maximizes else "convex"
            raise InputError(
                f"{what} is not {wanted} by CVXPY's rules (DCP);"
                " pass convexify=True to solve it by convex models"
            )
        if any(leaf.is_complex() for leaf in expression.constants() + expression.parameters()):
            raise InputError(f"{what} is complex and not convex; write it in real numbers")

    def _adopt_variables(self, parts: dict[str, list[Excess]]) -> None:
        x = self.x
        expressions = [(what, excess.expression) for what, excess in _flat(parts)]
        x.own = own.own_variables(expressions, x.ids, lambda: next(x.samples()))

    def _formula(self, what: str, excess: Excess) -> Formula:
        """Put stand-ins for the user's variables, and check that nothing else changed."""
        ones = self.x.own.values()
        stand_ins = {one.variable.id: one.size * one.leaf for one in ones}
        written = substituted(excess.expression, stand_ins)
        if written is not excess.expression:
            with own.borrowed(one.variable for one in ones):
                for _ in self.x.samples(2):
                    for one in ones:
                        one.variable.save_value(one.size * one.leaf.value)
                    if not agree(evaluate(excess.expression), evaluate(written)):
                        raise InputError(f"{what} holds an atom that jtod cannot rescale")
        return formula(self.x, excess._replace(expression=written))


def _flat(parts: dict[str, list[Excess]]) -> Iterator[tuple[str, Excess]]:
    return ((what, excess) for what, group in parts.items() for excess in group)
