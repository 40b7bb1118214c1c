"""Record smooth CVXPY expressions on a `Tape`.

Every subexpression becomes a `Form`: a linear function of the tape's slots. An affine atom only
rearranges, scales or adds forms. Any other atom adds operations to the tape.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jtod.formulas import internals
from jtod.formulas.graph import Graph, dense
from jtod.formulas.tape import Function, LinearMap, Operation, Tape
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array

_MOST_TERMS = 5_000_000  # of one form, which then takes 80 MB
_MOST_OPERATIONS = 300  # each costs some NumPy calls in every iteration


class NotSmooth(Exception):
    """The expression has a kink, a variable of the user's, or an atom with no rule here."""


class Form(NamedTuple):
    """Entry i is Σ_t coefficients[i, t] · slot[slots[i, t]]. Both are (*shape, terms)."""

    slots: np.ndarray
    coefficients: Array

    @classmethod
    def of_slots(cls, slots: np.ndarray) -> "Form":
        """The slots themselves."""
        return cls(slots[..., None], np.ones((*slots.shape, 1)))

    @classmethod
    def constant(cls, value: Any) -> "Form":
        """A multiple of slot 0, which holds the number one."""
        value = np.asarray(value, float)[..., None]
        return cls(np.zeros(value.shape, int), value)

    @classmethod
    def joined(cls, forms: Sequence["Form"]) -> "Form":
        """The entries of all the forms, end to end in one vector."""
        sizes = [form.slots.size // form.slots.shape[-1] for form in forms]
        shape = sum(sizes), max(form.slots.shape[-1] for form in forms)
        _check_terms(shape)
        result = cls(np.zeros(shape, int), np.zeros(shape))
        for form, size, end in zip(forms, sizes, np.cumsum(sizes), strict=True):
            for whole, part in zip(result, form, strict=True):
                whole[end - size : end, : part.shape[-1]] = part.reshape(size, part.shape[-1])
        return result

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the expression."""
        return self.slots.shape[:-1]

    def broadcast(self, shape: tuple[int, ...]) -> "Form":
        """The form, repeated to this shape by NumPy's rules."""
        if shape == self.shape:
            return self
        _check_terms(shape + self.slots.shape[-1:])
        return Form._make(np.broadcast_to(part, shape + part.shape[-1:]) for part in self)

    def reshaped(self, shape: tuple[int, ...]) -> "Form":
        """The same entries, in C order."""
        return Form._make(part.reshape(*shape, part.shape[-1]) for part in self)

    def scaled(self, factor: Any) -> "Form":
        """The form times a constant, entry by entry."""
        slots, coefficients = self.broadcast(np.broadcast_shapes(self.shape, np.shape(factor)))
        return Form(slots, coefficients * np.asarray(factor)[..., None])

    def summed(self, axis: Any, shape: tuple[int, ...]) -> "Form":
        """The sum over one axis, a tuple of them or for None all, in this `shape`."""
        axes = np.arange(len(self.shape))[... if axis is None else np.atleast_1d(axis)]
        places = np.arange(len(self.shape))[len(self.shape) - len(axes) :]
        return Form._make(np.moveaxis(part, axes, places).reshape(*shape, -1) for part in self)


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

    def form(self, node: Any) -> Form:
        """The form of an expression, which must outlive the recorder.

        Raises:
            NotSmooth: If it cannot be recorded.
        """
        if id(node) not in self._forms:
            self._forms[id(node)] = self._new_form(node).broadcast(node.shape)
        return self._forms[id(node)]

    def can_change_sign(self, form: Form) -> np.ndarray:
        """For each entry of a form, whether one of its terms may take either sign."""
        return np.asarray((~self._is_nonnegative[form.slots] & (form.coefficients != 0)).any(-1))

    def tape(self, outputs: Form) -> Tape:
        """The tape with these outputs."""
        return Tape(self._inputs, self._operations, self._linear_map(outputs))

    def _new_form(self, node: Any) -> Form:
        atoms = internals.atoms
        if node.is_complex():
            raise NotSmooth
        if node.is_constant():
            if node.variables():  # CVXPY also counts a zeroth power, or an empty slice
                raise NotSmooth
            is_leaf = isinstance(node, cp.Constant)
            return Form.constant(dense(node.value) if is_leaf else Graph(node).value({}))
        forms = [self.form(argument) for argument in node.args]
        if isinstance(node, internals.SELECTING_ATOMS):
            return _selected(node, forms)
        if isinstance(node, internals.AddExpression):
            parts = zip(*(form.broadcast(node.shape) for form in forms), strict=True)
            return Form._make(np.concatenate(part, -1) for part in parts)
        if isinstance(node, internals.NegExpression):
            return forms[0].scaled(-1)
        if isinstance(node, internals.Sum):
            return forms[0].summed(node.axis, node.shape)
        if isinstance(node, cp.multiply):
            return self._product(*forms)
        if isinstance(node, internals.DivExpression):
            return self._quotient(*forms)
        if isinstance(node, internals.MulExpression):
            return self._matrix_product(*forms).reshaped(node.shape)
        if isinstance(node, atoms.Power):
            return self._power(forms[0], float(node.p.value), bool(internals.own_domain(node)))
        if type(node) in _FUNCTIONS:
            return self._apply(type(node), forms[0])
        if isinstance(node, atoms.quad_over_lin) and node.args[1].is_constant():
            squares = self._power(forms[0], 2).summed(node.axis, node.shape)
            return self._quotient(squares, forms[1])
        if isinstance(node, atoms.QuadForm) and node.args[1].is_constant():
            return self._quadratic_form(forms[0], forms[1].coefficients[..., 0])
        if isinstance(node, atoms.GeoMean) and forms[0].shape == (len(node.w),):
            logarithms = self._apply(cp.log, forms[0]).scaled(np.array(node.w, float))
            return self._apply(cp.exp, logarithms.summed(None, node.shape))
        raise NotSmooth

    def _product(self, left: Form, right: Form) -> Form:
        for constant, other in (left, right), (right, left):
            if not constant.slots.any():
                return other.scaled(constant.coefficients.sum(-1))
        shape = np.broadcast_shapes(left.shape, right.shape)
        both = Form.joined([left.broadcast(shape), right.broadcast(shape)])
        return self._add_operation(None, both, shape, self._has_no_negative_term(both))

    def _quotient(self, numerator: Form, denominator: Form) -> Form:
        if denominator.slots.any():
            return self._product(numerator, self._power(denominator, -1))
        return numerator.scaled(1 / denominator.coefficients.sum(-1))

    def _matrix_product(self, left: Form, right: Form) -> Form:
        if not (0 < len(left.shape) < 3 and 0 < len(right.shape) < 3):
            raise NotSmooth
        inner = left.shape[-1]
        terms = self._product(left.reshaped((-1, inner, 1)), right.reshaped((1, inner, -1)))
        return terms.summed(1, terms.shape[::2])

    def _quadratic_form(self, vector: Form, matrix: Array) -> Form:
        """vᵀ Q v as a weighted sum of squares, whose curvature the tape can estimate."""
        weights, axes = np.linalg.eigh(np.atleast_2d(matrix + matrix.T) / 2)
        rotated = self._matrix_product(vector.reshaped((-1,)), Form.constant(axes))
        return self._power(rotated, 2).scaled(weights).summed(None, ())

    def _power(self, base: Form, exponent: float, needs_nonnegative: bool = False) -> Form:
        function = partial(_power, exponent, needs_nonnegative)
        is_nonnegative = needs_nonnegative or exponent % 2 == 0 or self._has_no_negative_term(base)
        return self._add_operation(function, base, base.shape, is_nonnegative)

    def _apply(self, atom: Any, argument: Form) -> Form:
        is_nonnegative = atom is cp.exp or (
            atom is cp.log1p and self._has_no_negative_term(argument)
        )
        return self._add_operation(_FUNCTIONS[atom], argument, argument.shape, is_nonnegative)

    def _has_no_negative_term(self, form: Form) -> bool:
        return bool((form.coefficients >= 0).all() and not self.can_change_sign(form).any())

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


def _selected(atom: Any, forms: list[Form]) -> Form:
    """An atom that only copies entries is applied to their numbers. It fills in with the zeroth."""
    entries = Form.joined([Form.constant(0), *forms])
    sizes = [int(np.prod(form.shape)) for form in forms]
    numbers = np.split(1.0 + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    arguments = [part.reshape(form.shape) for part, form in zip(numbers, forms, strict=True)]
    chosen = internals.numeric(atom, arguments).astype(int)
    return Form._make(part[chosen] for part in entries)


def _check_terms(shape: tuple[int, ...]) -> None:
    if np.prod(shape) > _MOST_TERMS:
        raise NotSmooth


def _power(exponent: float, needs_nonnegative: bool, a: Array) -> tuple[Array, Array, Array]:
    if needs_nonnegative:
        a = np.where(a >= 0, a, np.nan)
    first = exponent * a ** (exponent - 1)
    return a**exponent, first, exponent * (exponent - 1) * a ** (exponent - 2)


_FUNCTIONS: dict[Any, Function] = {
    cp.exp: lambda a: (np.exp(a),) * 3,
    cp.log: lambda a: (np.log(a), 1 / a, -1 / a**2),
    cp.log1p: lambda a: (np.log1p(a), 1 / (1 + a), -1 / (1 + a) ** 2),
}
