"""A task's objective, penalty and curved constraints, in the form that the fast path takes.

The user's own variables are eliminated (`substitution`), and kinks are rewritten where that is
exact (`kinks`). Each remaining scalar constraint, or *row*, is split by the signs of its terms into
`left ≤ right`. The tape's outputs are the cost, then each left side, and then each right side.

The fast path compares asinh(output / scale). That is the logarithm for a value far above its
scale, and linear for a small one. So an output that cannot change its sign gets a tiny scale, and
is measured relatively like the built-in goals. Any other gets the size of its terms, and so does a
row with a norm or an absolute value.
"""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from jtod.formulas import kinks, scoring
from jtod.formulas.forms import Form, NotSmooth
from jtod.formulas.formula import Formula
from jtod.formulas.operations import Extreme
from jtod.formulas.substitution import Substitution
from jtod.formulas.tape import Evaluation, Tape
from jtod.formulas.terms import Terms
from jtod.formulas.tracing import Recorder
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.linear import joined
from jtod.model.task import Point, Task

_SAME_VALUE = 1e-9  # of the size of its terms
_MOST_ROWS = 200  # with the kinks' pieces. Each makes the Newton system of every start larger.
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
        row_count: The number of rows, without those that always hold.
        magnitude_weights: The cost also has Σ w_i abs(P_i) with these w, which the tape lacks.
        typical: The tape's values at a typical design.
        completed: Gives a point the values of the user's own variables.
        scales: That of each output.

    Raises:
        NotSmooth: For a formula that the fast path is not sure to handle.
    """

    @np.errstate(all="ignore")  # the typical design may be outside the domain of a formula
    def __init__(self, task: Task, linear: Collection[str]) -> None:
        self.terms = terms = Terms(task, without=linear)
        self.cost = lru_cache(maxsize=4)(self._cost)
        if any(formula.relation != "≤" for formula in terms.limits):
            raise NotSmooth
        recorder = Recorder(terms.x)
        substitution = Substitution(terms, recorder)
        self.completed, self._loosening = substitution.completed, substitution.loosening
        self._limits = limits = [one for one in terms.limits if one not in self._loosening]
        costs = [Form.constant(0), *(recorder.form(cost.expression) for cost in terms.costs)]
        whole_cost = Form.joined(costs).summed(None, ())
        cost, self.magnitude_weights = kinks.magnitude_weights(recorder, whole_cost)
        self._constant_size = np.abs(cost.coefficients[cost.slots == 0]).sum()
        no_row = Form.constant([])
        excess = Form.joined([no_row, *(recorder.form(one.expression) for one in limits)])

        rows, entries = kinks.as_rows(recorder, excess)
        can_change_sign = recorder.can_change_sign(rows)
        is_row = can_change_sign | (rows.coefficients > 0).any(1)
        self._entry_of_row, self._entry_count = entries[is_row], excess.shape[0]
        self.row_count = int(is_row.sum())
        slots, coefficients = rows.taken(is_row)
        sides = [Form(slots, np.maximum(sign * coefficients, 0)) for sign in (1, -1)]
        self.tape = recorder.tape(Form.joined([cost, *sides]))
        rules = [one.rule for one in self.tape.operations if isinstance(one.rule, Extreme)]
        if self.row_count + sum(len(rule.group) for rule in rules) > _MOST_ROWS:
            raise NotSmooth
        # Each term of the outputs by itself, to measure their sizes.
        outputs = Form.joined([whole_cost, *sides])
        self._term_tape = recorder.tape(Form._make(part[..., None] for part in outputs))

        zeros = {name: np.zeros(variable.shape) for name, variable in terms.own.items()}
        typical = terms.typical_design(zeros)
        if zeros:
            typical = self.completed(Point.of(typical)).design(task.scenario)
        self.typical = self._evaluate(self.tape, typical)
        sizes = self._sizes(typical)
        cost_size, side_sizes = sizes[0], sizes[1:].reshape(2, -1)
        if not cost_size:  # such as a secrecy rate, cut off at zero
            cost_size = self._sizes(typical, kinks.with_magnitudes(self._term_tape))[0]
        as_written = recorder.tape(Form.joined([whole_cost, excess.taken(self._entry_of_row)]))
        self._check_values(typical, as_written, np.append(cost_size, side_sizes.sum(0)))
        # In a logarithm, a tight limit on a magnitude is too sharp, and its zero attracts starts.
        is_linear = (can_change_sign | kinks.reads_magnitude(recorder, rows))[is_row]
        limit_sizes = side_sizes.min(0, where=side_sizes > 0, initial=np.inf)
        row_scales = np.where(is_linear, side_sizes.max(0), _TINY_ROW_SCALE * limit_sizes)
        signs = set(np.sign(whole_cost.coefficients[whole_cost.coefficients != 0]).tolist())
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
        signal_part = scoring.signal_part(self.terms, design, self.completed)
        is_hidden = min(main_part, signal_part) < _LEAST_SHARE * size
        return bool(self.scales[0] <= _MOST_EXCESS_SCALE * size and not is_hidden)

    def prices(self, of_rows: Array, slopes: dict[str, Array]) -> dict[str, Array]:
        """The price of each constraint, by its name and in its shape.

        Args:
            of_rows: The price of each row. Those that came from one constraint add up.
            slopes: The Lagrangian's slopes in the tape's inputs.
        """
        entries = iter(np.bincount(self._entry_of_row, of_rows, self._entry_count))

        def price(formula: Formula) -> Array:
            if formula in self._loosening:
                values = np.maximum(-slopes[self._loosening[formula]], 0)
            else:
                values = np.fromiter(entries, float, formula.expression.size)
            return values.reshape(formula.expression.shape)

        groups = self.terms.constraints
        return {name: joined(list(map(price, formulas))) for name, formulas in groups.items()}

    def _cost(self, design: Design) -> float:
        leaves = self.terms.leaves(design)
        is_met = all((formula.value(leaves) <= 0).all() for formula in self.terms.limits)
        return scoring.total_cost(self.terms, design) if is_met else np.inf

    def _evaluate(self, tape: Tape, design: Design) -> Evaluation:
        P = design.precoder
        columns = P.diagonal() if design.scenario.layout.has_separate_senders else P.T
        names = tape.inputs.keys() - self._loosening.values()
        inputs = {name: np.ravel(getattr(design, name))[None] for name in names}
        return tape.evaluate(inputs | {"precoder": columns.reshape(1, -1)})

    def _sizes(self, design: Design, term_tape: Tape | None = None) -> Array:
        """The sum of the magnitudes of each output's terms. The goal is one of the cost's."""
        terms = self._evaluate(term_tape or self._term_tape, design).outputs
        sizes = np.abs(terms).reshape(1 + 2 * self.row_count, -1).sum(1)
        if self.terms.objective is None:
            sizes[0] += abs(self.terms.task.cost(design))
        return sizes

    def _check_values(self, design: Design, as_written: Tape, sizes: Array) -> None:
        """The tape must agree with CVXPY's own values."""
        leaves = self.terms.leaves(design)
        cost = sum(formula.value(leaves) for formula in self.terms.costs)
        excess = np.concatenate([[], *(formula.value(leaves).ravel() for formula in self._limits)])
        expected = np.append(cost, excess[self._entry_of_row])
        error = np.abs(expected - self._evaluate(as_written, design).outputs[:, 0])
        if not (error <= _SAME_VALUE * sizes).all():  # NaN fails too
            raise NotSmooth
