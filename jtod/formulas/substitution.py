"""Eliminate a user's epigraph and slack variables, by putting each at its tightest bound.

Suppose that a variable t has the upper bounds t ≤ f_j, and that a larger t makes neither the cost
nor any other constraint worse. Then t = min_j f_j is optimal, whatever the other variables are. So
the variable is the same as a kink. The like holds for lower bounds. Monotonicity is taken from
CVXPY's rules, which are certain.
"""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jtod.formulas.forms import Form, NotSmooth
from jtod.formulas.formula import Formula
from jtod.formulas.own_variables import is_symmetric
from jtod.formulas.terms import Terms
from jtod.formulas.tracing import Recorder
from jtod.inputs.checks import Array
from jtod.model.task import Point

# Rounding may put a variable beyond its bound, so it steps back by these fractions of its size.
_STEPS_BACK = (0, 1e-15, 1e-13, 1e-11, 1e-9)


class _Bounded(NamedTuple):
    """A variable, and the constraints that bound it from above, or for `side` -1 from below."""

    name: str
    variable: cp.Variable
    side: int
    bounds: list[Formula]


class Substitution:
    """Records each of the user's variables as the tightest of its bounds.

    Attributes:
        loosening: For each constraint that is a bound, the name of an input of the tape that is
            zero, and is subtracted from its excess. The slope in that input is the price.

    Raises:
        NotSmooth: If a variable cannot be eliminated.
    """

    def __init__(self, terms: Terms, recorder: Recorder) -> None:
        self._terms = terms
        self._order = _in_order(_with_bounds(terms))
        self.loosening: dict[Formula, str] = {}
        # For each variable, the entry and the coefficient that each row of its bounds has.
        self._reads = {one.name: self._record(recorder, one) for one in self._order}

    def completed(self, point: Point) -> Point:
        """`point` with each of the user's variables at its bound."""
        terms = self._terms
        zeros = {name: np.zeros(variable.shape) for name, variable in terms.own.items()}
        point = terms.completed(point._replace(variables={**point.variables, **zeros}))
        if not zeros:
            return point
        leaves = terms.leaves(point.design(terms.task.scenario))
        found = {}
        for one in self._order:
            found[one.name] = leaves[one.variable.id] = self._value(one, leaves)
        return point._replace(variables={**point.variables, **found})

    def _value(self, one: _Bounded, leaves: dict[int, Any]) -> Array:
        """The variable's value. In `leaves` it is zero, and those before it have theirs."""

        def excess(at: dict[int, Any]) -> Array:
            return np.concatenate([np.ravel(bound.graph.value(at)) for bound in one.bounds])

        entries, coefficients = self._reads[one.name]
        tightest = np.full(one.variable.size, np.inf)
        np.minimum.at(tightest, entries, -excess(leaves) / np.abs(coefficients))
        for step in _STEPS_BACK:
            value = one.side * (tightest - step * np.abs(tightest))
            value = value.reshape(one.variable.shape)
            if (excess(leaves | {one.variable.id: value}) <= 0).all():
                break
        return value

    def _record(self, recorder: Recorder, one: _Bounded) -> tuple[np.ndarray, Array]:
        rest, entries, coefficients = recorder.linear_in(
            one.variable, [bound.expression for bound in one.bounds]
        )
        counts = np.bincount(entries, minlength=one.variable.size)
        if not (counts.all() and (one.side * coefficients > 0).all()):
            raise NotSmooth
        zeros = []
        for bound in one.bounds:
            self.loosening[bound] = name = f"loosening {len(self.loosening)}"
            zeros.append(recorder.zeros(name, bound.expression.size))
        pieces = (rest - Form.joined(zeros)).scaled(-1 / coefficients)
        pieces = pieces.taken(np.argsort(entries, kind="stable"))
        recorder.define(one.variable, pieces, counts, -one.side)
        return entries, coefficients


def _with_bounds(terms: Terms) -> list[_Bounded]:
    """Each variable with its bounds, on a side towards which no other formula gets worse.

    A constraint can bound only one variable, so those that a cost pushes have the first choice.
    """
    in_costs = {variable.id for cost in terms.costs for variable in cost.own}
    found, taken = [], set(terms.costs)
    for name, variable in sorted(terms.own.items(), key=lambda item: item[1].id not in in_costs):
        trends = {formula: _trends(formula, variable) for formula in terms.costs + terms.limits}
        for side in (1, -1):
            bounds = [formula for formula, trend in trends.items() if side in trend]
            if taken.isdisjoint(bounds) and _may_bound(bounds, variable):
                found.append(_Bounded(name, variable, side, bounds))
                taken.update(bounds)
                break
        else:
            raise NotSmooth
    return found


def _may_bound(bounds: list[Formula], variable: cp.Variable) -> bool:
    """Whether the constraints are linear in the variable, with a row for each of its entries."""
    is_linear = all(
        node.is_atom_affine()
        for graph in (bound.graph for bound in bounds)
        for node, reads in zip(graph.nodes, graph.variables, strict=True)
        if variable.id in reads and node is not variable
    )
    row_count = sum(bound.expression.size for bound in bounds)
    return is_linear and row_count >= variable.size and not is_symmetric(variable)


def _trends(formula: Formula, variable: cp.Variable) -> set[int]:
    """Has 1 if the formula may rise with an entry of the variable, and -1 if it may fall."""
    graph = formula.graph
    trends: list[set[int]] = []
    for node, arguments in zip(graph.nodes, graph.arguments, strict=True):
        trend = {1} if node is variable else set()
        for position, argument in enumerate(arguments):
            if trends[argument]:
                signs = (1,) * (not node.is_decr(position)) + (-1,) * (not node.is_incr(position))
                trend |= {sign * inner for sign in signs for inner in trends[argument]}
        trends.append(trend)
    return trends[-1]


def _in_order(variables: Sequence[_Bounded]) -> list[_Bounded]:
    """Each variable after those that its bounds read."""
    by_id = {one.variable.id: one for one in variables}
    needs = {
        key: {other.id for bound in one.bounds for other in bound.own} - {key}
        for key, one in by_id.items()
    }
    try:
        return [by_id[key] for key in TopologicalSorter(needs).static_order()]
    except CycleError:
        raise NotSmooth from None
