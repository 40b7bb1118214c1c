"""The table of atoms: all that jtod knows of each, beyond its value, curvature and domain."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

from jtod.formulas import argument_sizes, forms, identities, internals, slopes
from jtod.formulas.forms import Form, NotSmooth
from jtod.formulas.internals import atoms
from jtod.formulas.slopes import Slopes, among_largest, entrywise, reduction, share_of_ties

if TYPE_CHECKING:
    from jtod.formulas.operations import Function
    from jtod.formulas.tracing import Recorder
    from jtod.inputs.checks import Array


class Rules(NamedTuple):
    """The rules for one class of atoms. Each is optional.

    Attributes:
        identity: Moves the units out of the atom. Without one, its arguments must have no units.
        argument_size: The size of an argument, from that of the atom.
        slopes: Its first derivatives. Without them, a tangent takes central differences.
        record: From a `Recorder`, the atom and the form of each argument, the atom's form. Without
            it, a formula with this atom is left to the convex steps.
        symmetric: The positions of the arguments that are symmetric matrices. CVXPY's solvers see
            their symmetric part, while some of its NumPy values read one triangle.
        scales_result: Whether the identity makes the result of order one, and not the arguments.
        is_logarithm: Whether a change of units adds a constant to it.
        is_extreme: Whether it is the largest or the smallest of its argument's entries.
        is_even: Whether it reads only the magnitudes of its first argument's entries.
    """

    identity: identities.Identity | None = None
    argument_size: argument_sizes.ArgumentSize | None = None
    slopes: Slopes = Slopes()
    record: Callable[..., Form] | None = None
    symmetric: tuple[int, ...] = ()
    scales_result: bool = False
    is_logarithm: bool = False
    is_extreme: bool = False
    is_even: bool = False


def rules_of(node: cp.Expression) -> Rules:
    """The rules for the node's own class. A subclass may be another function, and inherits none."""
    return RULES.get(type(node), _NO_RULES)


def smooth(
    function: Function, is_nonnegative: Callable[[bool], bool] = lambda _: False, **others: Any
) -> Rules:
    """The rules for a smooth function f of each entry.

    Args:
        function: Gives f, f′ and f″ of an array. f must be NaN or infinite outside its domain.
        is_nonnegative: Whether f is never negative, given whether its argument is.
        **others: Any other `Rules`.
    """

    def record(recorder: Recorder, _: Any, a: Form) -> Form:
        return recorder.entrywise(function, a, is_nonnegative(recorder.has_no_negative_term(a)))

    return Rules(slopes=entrywise(lambda _, v, __: function(v[0])[1]), record=record, **others)


def homogeneous(**others: Any) -> Rules:
    """The rules for an atom with f(s x, s y, ...) = s f(x, y, ...) for s > 0."""
    return Rules(identities.homogeneous, argument_sizes.of_homogeneous, **others)


def _exp(a: Array) -> tuple[Array, Array, Array]:
    return (np.exp(a),) * 3


def _log(a: Array) -> tuple[Array, Array, Array]:
    return np.log(a), 1 / a, -1 / a**2


def _log1p(a: Array) -> tuple[Array, Array, Array]:
    return np.log1p(a), 1 / (1 + a), -1 / (1 + a) ** 2


def _record_power(recorder: Recorder, atom: Any, base: Form) -> Form:
    return recorder.power(base, float(atom.p.value), bool(internals.own_domain(atom)))


def _record_quad_over_lin(recorder: Recorder, atom: Any, x: Form, y: Form) -> Form:
    if not atom.args[1].is_constant():
        raise NotSmooth
    return recorder.quotient(recorder.power(x, 2).summed(atom.axis, atom.shape), y)


def _record_quad_form(recorder: Recorder, atom: Any, x: Form, matrix: Form) -> Form:
    """xᵀ Q x as a weighted sum of squares, whose curvature the tape can estimate."""
    if not atom.args[1].is_constant():
        raise NotSmooth
    Q = matrix.coefficients[..., 0]
    weights, axes = np.linalg.eigh(np.atleast_2d(Q + Q.T) / 2)
    rotated = recorder.matrix_product(x.reshaped((-1,)), Form.constant(axes))
    return recorder.power(rotated, 2).scaled(weights).summed(None, ())


def _record_geo_mean(recorder: Recorder, atom: Any, x: Form) -> Form:
    """exp(Σ w log x)."""
    if x.shape != (len(atom.w),):
        raise NotSmooth
    logarithms = recorder.entrywise(_log, x, is_nonnegative=False).scaled(np.array(atom.w, float))
    return recorder.entrywise(_exp, logarithms.summed(None, atom.shape), is_nonnegative=True)


def _record_abs(recorder: Recorder, _: Any, a: Form) -> Form:
    return recorder.extreme(forms.stacked([a, a.scaled(-1)]), 1, is_nonnegative=True)


def _record_norm1(recorder: Recorder, atom: Any, x: Form) -> Form:
    return _record_abs(recorder, atom, x).summed(atom.axis, atom.shape)


def _record_norm_inf(recorder: Recorder, atom: Any, x: Form) -> Form:
    pieces = forms.stacked([x.along(atom.axis), x.along(atom.axis).scaled(-1)])
    return recorder.extreme(pieces.reshaped((*atom.shape, -1)), 1, is_nonnegative=True)


def _record_norm(recorder: Recorder, atom: Any, x: Form) -> Form:
    if atom.p != 2:
        raise NotSmooth
    if x.along(atom.axis).shape[-1] == 1:
        return _record_norm1(recorder, atom, x)
    return recorder.norm(x.along(atom.axis)).reshaped(atom.shape)


def _extreme_entry(sign: int) -> Rules:
    """The rules for the largest entry along an axis, or for `sign` -1 the smallest."""

    def record(recorder: Recorder, atom: Any, x: Form) -> Form:
        return recorder.extreme(x.along(atom.axis), sign).reshaped(atom.shape)

    of_entries = reduction(lambda _, x: among_largest(sign * x, 1))
    return homogeneous(slopes=of_entries, record=record, is_extreme=True)


def _extreme_argument(sign: int, choose: np.ufunc) -> Rules:
    """The same for several arguments, entry by entry."""
    return homogeneous(
        slopes=entrywise(lambda _, v, k: share_of_ties(v, k, reduce(choose, v))),
        record=lambda recorder, _, *args: recorder.extreme(forms.stacked(args), sign),
    )


_NO_RULES = Rules()
_SELECTING = Rules(record=lambda _, atom, *args: forms.selected(atom, args))

RULES: dict[type, Rules] = {
    # Sums, products and rearrangements
    **dict.fromkeys(internals.SELECTING_ATOMS, _SELECTING),
    internals.Promote: _SELECTING._replace(argument_size=argument_sizes.of_term),
    **dict.fromkeys((cp.real, cp.imag, cp.conj), Rules(argument_size=argument_sizes.of_term)),
    internals.AddExpression: Rules(
        argument_size=argument_sizes.of_term,
        record=lambda _, atom, *terms: forms.added(terms, atom.shape),
    ),
    internals.NegExpression: Rules(
        argument_size=argument_sizes.of_term, record=lambda _, __, a: a.scaled(-1)
    ),
    internals.Sum: Rules(record=lambda _, atom, a: a.summed(atom.axis, atom.shape)),
    cp.multiply: Rules(
        argument_size=argument_sizes.of_product,
        slopes=entrywise(slopes.of_product),
        record=lambda recorder, _, a, b: recorder.product(a, b),
    ),
    internals.DivExpression: Rules(
        argument_size=argument_sizes.of_quotient,
        slopes=entrywise(slopes.of_quotient),
        record=lambda recorder, _, a, b: recorder.quotient(a, b),
    ),
    internals.MulExpression: Rules(
        slopes=slopes.MATRIX_PRODUCT,
        record=lambda recorder, atom, a, b: recorder.matrix_product(a, b).reshaped(atom.shape),
    ),
    # Functions of each entry
    atoms.exp: smooth(
        _exp,
        is_nonnegative=lambda _: True,
        identity=identities.exp,
        argument_size=argument_sizes.one,
        scales_result=True,
    ),
    atoms.log: smooth(
        _log, identity=identities.log, argument_size=argument_sizes.own_value, is_logarithm=True
    ),
    atoms.log1p: smooth(
        _log1p,
        is_nonnegative=lambda argument_is: argument_is,
        identity=identities.log1p,
        argument_size=lambda _, values, *__: np.abs(1 + values[0]),
        is_logarithm=True,
    ),
    **dict.fromkeys(
        (atoms.Power, atoms.PowerApprox),
        Rules(
            identities.power,
            argument_sizes.of_power,
            entrywise(lambda atom, v, _: slopes.power(float(atom.p.value), v[0])[1]),
            _record_power,
            is_even=True,  # any power that is not monotone is even, or has a ≥ 0 as its domain
        ),
    ),
    atoms.entr: Rules(identities.entropy, slopes=entrywise(lambda _, v, __: -1 - np.log(v[0]))),
    atoms.logistic: Rules(
        argument_size=argument_sizes.one, slopes=entrywise(lambda _, v, __: special.expit(v[0]))
    ),
    atoms.xexp: Rules(argument_size=argument_sizes.one),
    atoms.huber: Rules(identities.huber, is_even=True),
    atoms.abs: homogeneous(
        slopes=entrywise(lambda _, v, __: np.sign(v[0])), record=_record_abs, is_even=True
    ),
    atoms.maximum: _extreme_argument(1, np.maximum),
    atoms.minimum: _extreme_argument(-1, np.minimum),
    atoms.kl_div: homogeneous(),
    atoms.rel_entr: homogeneous(),
    # Functions of a vector, or along an axis
    atoms.norm1: homogeneous(
        slopes=reduction(lambda _, x: np.sign(x)), record=_record_norm1, is_even=True
    ),
    atoms.norm_inf: homogeneous(
        slopes=reduction(lambda _, x: np.sign(x) * among_largest(np.abs(x), 1)),
        record=_record_norm_inf,
        is_even=True,
    ),
    **dict.fromkeys(
        (atoms.Pnorm, atoms.PnormApprox),
        homogeneous(slopes=reduction(slopes.of_norm), record=_record_norm, is_even=True),
    ),
    atoms.max: _extreme_entry(1),
    atoms.min: _extreme_entry(-1),
    atoms.sum_largest: homogeneous(slopes=reduction(lambda atom, x: among_largest(x, atom.k))),
    atoms.cummax: homogeneous(),
    atoms.dotsort: Rules(identities.of_degrees(1, 1)),
    atoms.log_sum_exp: Rules(
        argument_size=argument_sizes.one, slopes=reduction(lambda _, x: special.softmax(x, axis=1))
    ),
    atoms.Prod: Rules(slopes=reduction(lambda _, x: x.prod(1, keepdims=True) / x)),
    **dict.fromkeys(
        (atoms.GeoMean, atoms.GeoMeanApprox),
        Rules(
            identities.geo_mean,
            argument_sizes.own_value,
            reduction(slopes.of_geo_mean),
            _record_geo_mean,
        ),
    ),
    atoms.quad_over_lin: Rules(
        identities.of_degrees(2, -1),
        argument_sizes.of_quad_over_lin,
        slopes.QUAD_OVER_LIN,
        _record_quad_over_lin,
        is_even=True,
    ),
    atoms.QuadForm: Rules(
        identities.of_degrees(2, 1),
        argument_sizes.of_quad_form,
        slopes.QUAD_FORM,
        _record_quad_form,
    ),
    # Functions of a matrix
    atoms.normNuc: homogeneous(),
    atoms.sigma_max: homogeneous(),
    atoms.lambda_max: homogeneous(symmetric=(0,)),
    atoms.lambda_sum_largest: homogeneous(symmetric=(0,)),
    atoms.quantum_rel_entr: homogeneous(symmetric=(0, 1)),
    atoms.log_det: Rules(
        identities.log_det, argument_sizes.of_definite_matrix, symmetric=(0,), is_logarithm=True
    ),
    atoms.tr_inv: Rules(
        identities.of_degrees(-1), argument_sizes.of_definite_matrix, symmetric=(0,)
    ),
    atoms.MatrixFrac: Rules(
        identities.of_degrees(2, -1), argument_sizes.of_definite_matrix, symmetric=(1,)
    ),
    atoms.von_neumann_entr: Rules(identities.entropy, symmetric=(0,)),
    atoms.condition_number: Rules(symmetric=(0,)),
    atoms.gen_lambda_max: Rules(symmetric=(0, 1)),
}
