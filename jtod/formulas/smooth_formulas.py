"""A task's objective, penalty and curved constraints, in the form that the fast path takes.

Each scalar constraint is split by the signs of its terms into `left ≤ right`. The tape's outputs
are the cost, then each left side, and then each right side.

The fast path compares asinh(output / scale). That is the logarithm for a value far above its
scale, and linear for a small one. So an output that cannot change its sign gets a tiny scale, and
is measured relatively like the built-in goals. Any other gets the size of its terms.
"""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from jtod.formulas import scoring
from jtod.formulas.forms import Form, NotSmooth
from jtod.formulas.formula import Formula
from jtod.formulas.tape import Tape
from jtod.formulas.terms import Terms
from jtod.formulas.tracing import Recorder
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.linear import joined
from jtod.model.task import Task

_SAME_VALUE = 1e-9  # of the size of its terms
_MOST_ROWS = 64  # each adds a row and a column to the Newton system of every start
_TINY_COST_SCALE = 1e-20  # of the cost at a poor design: below any MSE that rounding can resolve
_TINY_ROW_SCALE = 1e-9  # of the limit: a SINR computed from the MSE has no digits far below it
_MOST_EXCESS_SCALE = 30  # a scale further above the cost's final size ranks the starts too roughly
_LEAST_SHARE = 1e-3  # the cost is found to about 1e-7, so a smaller part would lack four digits


class SmoothFormulas:
    """The task's costs, and the constraints that are not named in `linear`.

    Attributes:
        terms: The formulas as they were written, by which each design is checked.
        cost: Gives a design's true cost, which is infinite if it breaks one of these constraints.
        tape: The outputs as functions of P, b and the metrics.
        row_count: The number of scalar constraints, without those that always hold.
        scales: That of each output.

    Raises:
        NotSmooth: For a formula that the fast path is not sure to handle.
    """

    @np.errstate(all="ignore")  # the typical design may be outside the domain of a formula
    def __init__(self, task: Task, linear: Collection[str]) -> None:
        self.terms = terms = Terms(task, without=linear)
        self.cost = lru_cache(maxsize=4)(self._cost)
        limits = terms.limits
        if terms.own or any(formula.relation != "≤" for formula in limits):
            raise NotSmooth
        recorder = Recorder(terms.x)
        costs = [Form.constant(0), *(recorder.form(cost.expression) for cost in terms.costs)]
        cost = Form.joined(costs).summed(None, ())
        self._constant_size = np.abs(cost.coefficients[cost.slots == 0]).sum()
        no_row = Form.constant([])
        excess = Form.joined([no_row, *(recorder.form(one.expression) for one in limits)])

        can_change_sign = recorder.can_change_sign(excess)
        self._is_row = can_change_sign | (excess.coefficients > 0).any(1)
        self.row_count = int(self._is_row.sum())
        if self.row_count > _MOST_ROWS:
            raise NotSmooth
        slots, coefficients = (part[self._is_row] for part in excess)
        sides = [Form(slots, np.maximum(sign * coefficients, 0)) for sign in (1, -1)]
        outputs = Form.joined([cost, *sides])
        self.tape = recorder.tape(outputs)
        # Each term of the outputs by itself, to measure their sizes.
        self._term_tape = recorder.tape(Form._make(part[..., None] for part in outputs))

        typical = terms.typical_design()
        sizes = self._sizes(typical)
        cost_size, side_sizes = sizes[0], sizes[1:].reshape(2, -1)
        self._check_values(typical, limits, np.append(cost_size, side_sizes.sum(0)))
        row_scales = side_sizes.min(0, where=side_sizes > 0, initial=np.inf)
        row_scales *= np.where(can_change_sign[self._is_row], 1, _TINY_ROW_SCALE)
        signs = set(np.sign(cost.coefficients[cost.coefficients != 0]).tolist())
        if terms.objective is None:
            signs.add(task.goal.sign)
        if len(signs) == 1 and not recorder.can_change_sign(cost):
            cost_size *= _TINY_COST_SCALE
        self.scales = np.concatenate([[cost_size], row_scales, row_scales])
        if not (np.isfinite(self.scales) & (self.scales > 0)).all():
            raise NotSmooth

    def described(self, design: Design) -> Design:
        """A feasible `design` with the true value of each formula, beside its other slacks."""
        return scoring.described(self.terms, design)

    def suits_scale(self, design: Design) -> bool:
        """Whether the cost was resolved finely enough at this design.

        Its scale came from a typical design, and may be too large. And the tolerances are relative
        to the whole cost, so a large constant or penalty hides the objective or the goal, and a
        large term in the offsets hides the part that depends on the precoder.
        """
        size = self._sizes(design)[0]
        main_part = size - self._constant_size
        if self.terms.objective is None:
            main_part = abs(self.terms.task.cost(design))
        is_hidden = min(main_part, scoring.signal_part(self.terms, design)) < _LEAST_SHARE * size
        return bool(self.scales[0] <= _MOST_EXCESS_SCALE * size and not is_hidden)

    def by_name(self, by_row: Array) -> dict[str, Array]:
        """A number for each row, in the names and shapes of the constraints."""
        values = np.zeros(len(self._is_row))
        values[self._is_row] = by_row
        entries = iter(values)
        return {
            name: joined(
                [
                    np.fromiter(entries, float, one.expression.size).reshape(one.expression.shape)
                    for one in formulas
                ]
            )
            for name, formulas in self.terms.constraints.items()
        }

    def _cost(self, design: Design) -> float:
        leaves = self.terms.leaves(design)
        is_met = all((formula.value(leaves) <= 0).all() for formula in self.terms.limits)
        return scoring.total_cost(self.terms, design) if is_met else np.inf

    def _outputs(self, tape: Tape, design: Design) -> Array:
        P = design.precoder
        columns = P.diagonal() if design.scenario.layout.has_separate_senders else P.T
        inputs = {name: np.ravel(getattr(design, name))[None] for name in tape.inputs}
        return tape.evaluate(inputs | {"precoder": columns.reshape(1, -1)}).outputs[:, 0]

    def _sizes(self, design: Design) -> Array:
        """The sum of the magnitudes of each output's terms. The goal is one of the cost's."""
        terms = self._outputs(self._term_tape, design).reshape(1 + 2 * self.row_count, -1)
        sizes = np.abs(terms).sum(1)
        if self.terms.objective is None:
            sizes[0] += abs(self.terms.task.cost(design))
        return sizes

    def _check_values(self, design: Design, limits: list[Formula], sizes: Array) -> None:
        """The tape must agree with CVXPY's own values."""
        leaves = self.terms.leaves(design)
        cost = sum(formula.value(leaves) for formula in self.terms.costs)
        excess = np.concatenate([[], *(formula.value(leaves).ravel() for formula in limits)])
        outputs = self._outputs(self.tape, design)
        left, right = outputs[1:].reshape(2, -1)
        expected = np.append(cost, excess[self._is_row])
        error = np.abs(expected - np.append(outputs[0], left - right))
        if not (error <= _SAME_VALUE * sizes).all():  # NaN fails too
            raise NotSmooth
