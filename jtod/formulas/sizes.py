"""The size of every row, atom and variable of a task's formulas, at one design.

A solver resolves about nine digits, and an interference of 1e-21 may decide a design whose signal
is 1e-10. So each quantity is measured in its own *size*: the change of it that matters at the
design at hand. Sizes pass from the top of a formula down:

1. The objective's size is the sum of the absolute values of its terms. So is a row's, if the row
   has a constant term. Any other row can vanish as a whole, and takes the change that a move of
   order one in P and b makes, or the smaller change that one of its own variables makes.
2. An argument's size is the change of it that moves its atom by the atom's size.
3. A variable of the user's takes the smallest size that any formula gives it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from jtod.formulas.formula import Formula
from jtod.formulas.graph import LeafValues
from jtod.formulas.survey import NEARBY, FormulaSizes, Structure, Survey, VariableSizes, positive
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array

_DRAWS = 3  # random directions, since one may leave a row unchanged by chance
_MOST_PASSES = 3  # each carries the sizes one step along a chain of slack variables


class Sizes(NamedTuple):
    """The sizes of a task's formulas, of the user's variables, and of the cost (`unit`)."""

    formulas: dict[Formula, FormulaSizes]
    variables: VariableSizes
    unit: float

    def drift(self, other: "Sizes") -> float:
        """The largest factor by which a size differs from that in `other`."""
        pairs = [(size, other.variables[key]) for key, size in self.variables.items()]
        for formula, mine in self.formulas.items():
            if (theirs := other.formulas[formula]) is not mine:
                pairs.append((mine.divisor, theirs.divisor))
                pairs += [(size, theirs.nodes[i]) for i, size in mine.nodes.items()]
        return max((float(np.maximum(a / b, b / a).max(initial=1)) for a, b in pairs), default=1)


class Sizer:
    """Measures the `constraints`, and the `objective` and `penalty` where they are given."""

    def __init__(
        self,
        x: SolverVariables,
        constraints: Sequence[Formula],
        objective: Formula | None = None,
        penalty: Formula | None = None,
    ) -> None:
        self._x = x
        self._constraints = constraints
        self._objective = objective
        self._penalty = penalty
        self._costs = [cost for cost in (objective, penalty) if cost is not None]
        rng = np.random.default_rng(0)
        self._directions = [x.random_direction(rng) for _ in range(_DRAWS)]
        self._structures = {formula: Structure(formula) for formula in [*constraints, *self._costs]}
        # Sizes that hold at every design: those of piecewise linear constraints on P and b.
        self.fixed: dict[Formula, FormulaSizes] = {}

    def measure(self, leaves: LeafValues, goal_size: float = 1.0, coarse: bool = False) -> Sizes:
        """The sizes at a design. `goal_size` stands in for that of a missing objective.

        Coarse sizes suit the whole feasible set: they ignore the costs, and how near the design
        is to a limit.
        """
        with np.errstate(all="ignore"):
            for formula in self._constraints:
                if formula not in self.fixed and _is_piecewise_linear(formula):
                    self.fixed[formula] = self._survey(formula, leaves, 1.0).fixed_sizes()
            changing = [formula for formula in self._constraints if formula not in self.fixed]
            rows = [self._survey(formula, leaves, NEARBY) for formula in changing]
            costs = [self._survey(formula, leaves, NEARBY) for formula in self._costs]
            unit = self._unit(rows, costs, goal_size)
            roots = {row: row.largest_size(coarse) for row in rows}
            if not coarse:
                roots |= {cost: np.asarray(unit) for cost in costs}
            variables = _variable_sizes(roots)
            for _ in range(0 if coarse else min(len(variables), _MOST_PASSES)):
                roots |= {row: row.size(variables) for row in rows}
                variables = _variable_sizes(roots)
            for survey in rows + costs:
                for variable in survey.formula.own:
                    value = np.abs(leaves[variable.id])
                    size = variables.get(variable.id, np.inf)
                    variables[variable.id] = positive(np.where(np.isfinite(size), size, value))
            formulas = {row.formula: row.sizes(roots[row], variables) for row in rows}
            formulas |= {cost.formula: cost.cost_sizes(unit, variables) for cost in costs}
        return Sizes(self.fixed | formulas, variables, unit)

    def _survey(self, formula: Formula, leaves: LeafValues, radius: float) -> Survey:
        return Survey(self._structures[formula], leaves, self._directions, radius)

    def _unit(self, rows: list[Survey], costs: list[Survey], goal_size: float) -> float:
        """The size against which a change of the cost is judged."""
        if not costs:
            return goal_size
        # A variable that is zero by chance counts with the size of the rows that bound it.
        roots = {row: row.smallest_size() for row in rows}
        variables = _variable_sizes(roots | {cost: np.asarray(np.inf) for cost in costs})
        sizes = {cost.formula: cost.cost_size(variables) for cost in costs}
        unit = goal_size if self._objective is None else sizes[self._objective] or 1.0
        return unit if self._penalty is None else unit + 1e-3 * sizes[self._penalty]


def _variable_sizes(roots: Mapping[Survey, Array]) -> VariableSizes:
    """The smallest size that the formulas give each own variable, from their own sizes."""
    sizes: VariableSizes = {}
    for survey, size in roots.items():
        if not survey.formula.own:
            continue
        allowed = survey.allowed_changes(size)
        own = {variable.id for variable in survey.formula.own}
        for i, node in enumerate(survey.formula.graph.nodes):
            if isinstance(node, cp.Variable) and node.id in own:
                found = np.broadcast_to(allowed.get(i, np.inf), node.shape)
                sizes[node.id] = np.minimum(sizes.get(node.id, np.inf), found)
    return sizes


def _is_piecewise_linear(formula: Formula) -> bool:
    plain = formula.is_exact and not formula.own
    return plain and formula.expression.is_pwl()
