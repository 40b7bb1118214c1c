"""Record CVXPY expressions on a `Tape`.

Every subexpression becomes a `Form`: a linear function of the tape's slots. An affine atom only
rearranges, scales or adds forms. Any other atom adds operations to the tape. The table in
`atoms` has the rule for each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jtod.formulas import slopes
from jtod.formulas.atoms import rules_of
from jtod.formulas.expressions import dense
from jtod.formulas.forms import Form, NotSmooth
from jtod.formulas.graph import Graph, walk
from jtod.formulas.operations import Entrywise, Extreme, Function, Norm, Product
from jtod.formulas.tape import LinearMap, Operation, Tape
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array

_MOST_OPERATIONS = 300  # each costs some NumPy calls in every iteration


class Kink(NamedTuple):
    """An `Extreme` on the tape, with the form of its pieces and the slots of its results."""

    rule: Extreme
    pieces: Form
    results: slice


class Recorder:
    """Records expressions of the variables `x` on one tape.

    Attributes:
        inputs: The slots of each input.
        kinks: Those that the expressions have themselves, in the order of the tape.
        norms: The slots of the Euclidean norms.
    """

    def __init__(self, x: SolverVariables) -> None:
        self.inputs: dict[str, slice] = {}
        self.kinks: list[Kink] = []
        self.norms: list[slice] = []
        self._zeros: set[str] = set()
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
        # The swing reads the solver's variable for the free entries of P.
        self._forms[id(x.p)] = self._forms[id(x.precoder)].reshaped((-1,)).taken(x.free)
        self._forms[id(x.p)] = self._forms[id(x.p)].scaled(1 / x.amplitude)
        self._linear_count = self.slot_count + N  # up to the offsets
        for name, expression in {"offset": x.offset, **x.metrics_in_use()}.items():
            self._forms[id(expression)] = self._add_input(name, expression.size, True)

    @property
    def slot_count(self) -> int:
        """The number of slots so far."""
        return len(self._is_nonnegative)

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
        """The tape with these outputs, without the operations that they do not need."""
        output_map = self._linear_map(outputs)
        is_needed = np.zeros(self.slot_count, bool)
        is_needed[output_map.slots_read] = True
        operations = []
        for operation in reversed(self._operations):
            if is_needed[operation.results].any():
                is_needed[operation.arguments.slots_read] = True
                operations.append(operation)
        return Tape(self.inputs, operations[::-1], output_map)

    def zeros(self, name: str, size: int) -> Form:
        """A new input that is always zero, for the sake of the derivatives in it."""
        self._zeros.add(name)
        return self._add_input(name, size, is_nonnegative=True)

    def linear_in(
        self, variable: cp.Variable, expressions: Sequence[cp.Expression]
    ) -> tuple[Form, np.ndarray, Array]:
        """Split the expressions' entries, end to end, into rest + coefficient · variable[entry].

        Returns:
            The rest, and for each of its entries the variable's entry and the coefficient.

        Raises:
            NotSmooth: If they are not of that form.
        """
        known, first_operation = dict(self._forms), len(self._operations)
        own = self._add_slots(variable.size, is_nonnegative=False)
        self._forms[id(variable)] = _form_of(own, variable.shape)
        slots, coefficients = Form.joined([self.form(one) for one in expressions])
        self._forms = known  # the new forms read the stand-in for the variable
        if any(len(one.arguments.entries(own)[0]) for one in self._operations[first_operation:]):
            raise NotSmooth
        is_own = (own.start <= slots) & (slots < own.stop) & (coefficients != 0)
        if (is_own.sum(1) != 1).any():
            raise NotSmooth
        return Form(slots, coefficients * ~is_own), slots[is_own] - own.start, coefficients[is_own]

    def define(self, variable: cp.Variable, pieces: Form, sizes: np.ndarray, sign: int) -> None:
        """Let a variable stand for the `Extreme` of the pieces, with a group for each entry."""
        self._forms[id(variable)] = self._add_extreme(pieces, sizes, sign, variable.shape)

    def extreme(self, pieces: Form, sign: int, is_nonnegative: bool = False) -> Form:
        """The largest along the last axis, or for `sign` -1 the smallest."""
        *shape, size = pieces.shape
        pieces = pieces.reshaped((-1,))
        sizes = np.full(pieces.shape[0] // size, size)
        result = self._add_extreme(pieces, sizes, sign, tuple(shape))
        rule, _, results = self._operations[-1]
        assert isinstance(rule, Extreme)
        self._is_nonnegative[results] |= is_nonnegative
        self.kinks.append(Kink(rule, pieces, results))
        return result

    def product(self, left: Form, right: Form) -> Form:
        """The product, entry by entry."""
        for constant, other in (left, right), (right, left):
            if not constant.slots.any():
                return other.scaled(constant.coefficients.sum(-1))
        shape = np.broadcast_shapes(left.shape, right.shape)
        both = Form.joined([left.broadcast(shape), right.broadcast(shape)])
        return self._add_operation(Product(), both, shape, self.has_no_negative_term(both))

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
        has_minimum = (
            exponent > 1
            and not self.has_no_negative_term(base)
            and (base.slots[base.coefficients != 0] >= self._linear_count).any()
        )
        rule = Entrywise(function, bool(has_minimum))
        return self._add_operation(rule, base, base.shape, is_nonnegative)

    def norm(self, entries: Form) -> Form:
        """The Euclidean norm along the last axis."""
        offsets = self.inputs["offset"]
        if ((offsets.start <= entries.slots) & (entries.slots < offsets.stop)).any():
            raise NotSmooth  # the offsets' curvature is only a diagonal, which does not suit a cone
        squares = self.power(entries, 2).summed(-1, entries.shape[:-1])
        result = self._add_operation(Norm(), squares, squares.shape, is_nonnegative=True)
        self.norms.append(self._operations[-1].results)
        return result

    def entrywise(self, function: Function, argument: Form, is_nonnegative: bool) -> Form:
        """A smooth function of each entry, whose result may be known never to be negative."""
        return self._add_operation(Entrywise(function), argument, argument.shape, is_nonnegative)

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
        self.inputs[name] = slots = self._add_slots(size, is_nonnegative)
        return _form_of(slots, (size,))

    def _add_extreme(self, pieces: Form, sizes: np.ndarray, sign: int, shape: tuple) -> Form:
        is_zero = np.zeros(self.slot_count, bool)
        for name, slots in self.inputs.items():
            is_zero[slots] = name in self._zeros
        terms = pieces.coefficients * ~is_zero[pieces.slots]
        is_nonnegative = ((terms == 0) | (terms > 0) & self._is_nonnegative[pieces.slots]).all(1)
        is_constant = ~((terms != 0) & (pieces.slots != 0)).any(1)
        rule = Extreme(sizes, sign, bool((is_nonnegative & ~is_constant).all()))
        combine = np.logical_or if sign > 0 else np.logical_and
        return self._add_operation(
            rule, pieces, shape, bool(combine.reduceat(is_nonnegative, rule.firsts).all())
        )

    def _add_operation(
        self,
        rule: Entrywise | Product | Extreme,
        arguments: Form,
        shape: tuple,
        is_nonnegative: bool,
    ) -> Form:
        if len(self._operations) >= _MOST_OPERATIONS:
            raise NotSmooth
        linear_map = self._linear_map(arguments)
        results = self._add_slots(int(np.prod(shape)), is_nonnegative)
        self._operations.append(Operation(rule, linear_map, results))
        return _form_of(results, shape)

    def _add_slots(self, count: int, is_nonnegative: bool) -> slice:
        first = self.slot_count
        self._is_nonnegative = np.append(self._is_nonnegative, np.full(count, is_nonnegative))
        return slice(first, first + count)

    def _linear_map(self, form: Form) -> LinearMap:
        return LinearMap(*form.reshaped((-1,)), slot_count=self.slot_count)


def _form_of(slots: slice, shape: tuple) -> Form:
    return Form.of_slots(np.arange(slots.start, slots.stop).reshape(shape))
