"""Record smooth CVXPY expressions on a `Tape`.

Every subexpression becomes a `Form`: a linear function of the tape's slots. An affine atom only
rearranges, scales or adds forms. Any other atom adds operations to the tape. The table in
`atoms` has the rule for each.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from jtod.formulas import slopes
from jtod.formulas.atoms import rules_of
from jtod.formulas.expressions import dense
from jtod.formulas.forms import Form, NotSmooth
from jtod.formulas.graph import Graph, walk
from jtod.formulas.tape import Function, LinearMap, Operation, Tape
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array

_MOST_OPERATIONS = 300  # each costs some NumPy calls in every iteration


class Recorder:
    """Records expressions of the variables `x` on one tape."""

    def __init__(self, x: SolverVariables) -> None:
        self._inputs: dict[str, slice] = {}
        self._operations: list[Operation] = []
        self._is_nonnegative = np.ones(1, bool)  # whether each slot is known never to be negative
        self._forms: dict[int, Form] = {}  # by the identity of the subexpression

        N, K = x.precoder.shape
        if x.scenario.layout.has_separate_senders:  # the input is the diagonal of P
            diagonal = self._add_input("precoder", N, is_nonnegative=False)
            self._forms[id(x.precoder)] = diagonal.scaled(np.eye(N))
        else:  # the input is Pᵀ
            columns = self._add_input("precoder", K * N, is_nonnegative=False).reshaped((K, N))
            self._forms[id(x.precoder)] = Form._make(part.swapaxes(0, 1) for part in columns)
        for name, expression in {"offset": x.offset, **x.metrics_in_use()}.items():
            self._forms[id(expression)] = self._add_input(name, expression.size, True)

    def form(self, expression: cp.Expression) -> Form:
        """The form of an expression, which must outlive the recorder.

        Raises:
            NotSmooth: If it cannot be recorded.
        """

        def arguments(node: cp.Expression) -> list[cp.Expression]:
            return [] if id(node) in self._forms or node.is_constant() else node.args

        for node in walk(expression, arguments):
            if id(node) not in self._forms:
                self._forms[id(node)] = self._new_form(node).broadcast(node.shape)
        return self._forms[id(expression)]

    def can_change_sign(self, form: Form) -> np.ndarray:
        """For each entry of a form, whether one of its terms may take either sign."""
        return np.asarray((~self._is_nonnegative[form.slots] & (form.coefficients != 0)).any(-1))

    def tape(self, outputs: Form) -> Tape:
        """The tape with these outputs."""
        return Tape(self._inputs, self._operations, self._linear_map(outputs))

    def product(self, left: Form, right: Form) -> Form:
        """The product, entry by entry."""
        for constant, other in (left, right), (right, left):
            if not constant.slots.any():
                return other.scaled(constant.coefficients.sum(-1))
        shape = np.broadcast_shapes(left.shape, right.shape)
        both = Form.joined([left.broadcast(shape), right.broadcast(shape)])
        return self._add_operation(None, both, shape, self.has_no_negative_term(both))

    def quotient(self, numerator: Form, denominator: Form) -> Form:
        """The quotient, entry by entry."""
        if denominator.slots.any():
            return self.product(numerator, self.power(denominator, -1))
        return numerator.scaled(1 / denominator.coefficients.sum(-1))

    def matrix_product(self, left: Form, right: Form) -> Form:
        """The product of two matrices or vectors, as a matrix."""
        if not (0 < len(left.shape) < 3 and 0 < len(right.shape) < 3):
            raise NotSmooth
        inner = left.shape[-1]
        terms = self.product(left.reshaped((-1, inner, 1)), right.reshaped((1, inner, -1)))
        return terms.summed(1, terms.shape[::2])

    def power(self, base: Form, exponent: float, needs_nonnegative: bool = False) -> Form:
        """A power, entry by entry. With `needs_nonnegative` it is NaN for a negative base."""

        def function(a: Array) -> tuple[Array, Array, Array]:
            return slopes.power(exponent, np.where(a >= 0, a, np.nan) if needs_nonnegative else a)

        is_nonnegative = needs_nonnegative or exponent % 2 == 0 or self.has_no_negative_term(base)
        return self.entrywise(function, base, is_nonnegative)

    def entrywise(self, function: Function, argument: Form, is_nonnegative: bool) -> Form:
        """A smooth function of each entry, whose result may be known never to be negative."""
        return self._add_operation(function, argument, argument.shape, is_nonnegative)

    def has_no_negative_term(self, form: Form) -> bool:
        """Whether no term of the form can be negative."""
        return bool((form.coefficients >= 0).all() and not self.can_change_sign(form).any())

    def _new_form(self, node: Any) -> Form:
        if node.is_complex():
            raise NotSmooth
        if node.is_constant():
            if node.variables():  # CVXPY also counts a zeroth power, or an empty slice
                raise NotSmooth
            is_leaf = isinstance(node, cp.Constant)
            return Form.constant(dense(node.value) if is_leaf else Graph(node).value({}))
        record = rules_of(node).record
        if record is None:
            raise NotSmooth
        return record(self, node, *(self._forms[id(argument)] for argument in node.args))

    def _add_input(self, name: str, size: int, is_nonnegative: bool) -> Form:
        self._inputs[name] = slots = self._add_slots(size, is_nonnegative)
        return Form.of_slots(np.arange(slots.start, slots.stop))

    def _add_operation(
        self, function: Function | None, arguments: Form, shape: tuple, is_nonnegative: bool
    ) -> Form:
        if len(self._operations) >= _MOST_OPERATIONS:
            raise NotSmooth
        linear_map = self._linear_map(arguments)
        results = self._add_slots(int(np.prod(shape)), is_nonnegative)
        self._operations.append(Operation(function, linear_map, results))
        return Form.of_slots(np.arange(results.start, results.stop).reshape(shape))

    def _add_slots(self, count: int, is_nonnegative: bool) -> slice:
        first = len(self._is_nonnegative)
        self._is_nonnegative = np.append(self._is_nonnegative, np.full(count, is_nonnegative))
        return slice(first, first + count)

    def _linear_map(self, form: Form) -> LinearMap:
        return LinearMap(*form.reshaped((-1,)), slot_count=len(self._is_nonnegative))
