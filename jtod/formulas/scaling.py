"""Rewrite an atom so that the solver sees numbers of order one.

Dividing a constraint by its size is not enough: CVXPY gives each nonlinear atom a hidden variable
in the units of its argument, and one of size 1e-12 is lost in the solver's tolerance. Each identity
below moves the units out of one kind of atom.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.formulas.graph import apply, dense, symmetric_arguments
from jtod.formulas.internals import (
    AxisAtom,
    Elementwise,
    atoms,
    nonneg_wrap,
    rebuilt,
    symmetric_wrap,
)
from jtod.inputs.checks import Array

# From an atom, its arguments, their sizes and its own size, an equal expression.
_Identity = Callable[[Any, list[cp.Expression], list[Array], Array], cp.Expression]

_NEAR_ONE = 10  # sizes within this factor of one are left as they are

# f(s x, s y, ...) = s f(x, y, ...) for s > 0.
_HOMOGENEOUS = (
    *(atoms.abs, atoms.norm1, atoms.norm_inf, atoms.Pnorm, atoms.normNuc, atoms.sigma_max),
    *(atoms.lambda_max, atoms.lambda_sum_largest, atoms.sum_largest, atoms.cummax),
    *(atoms.max, atoms.min, atoms.maximum, atoms.minimum),
    *(atoms.kl_div, atoms.rel_entr, atoms.quantum_rel_entr),
)


def rescaled(
    atom: Any, args: list[cp.Expression], sizes: list[Array], size: Array
) -> cp.Expression:
    """The atom on `args`, written so that the arguments inside it are of order one.

    `sizes` are those of the arguments, and `size` is the atom's own.
    """
    args = [
        _symmetric(arg) if i in symmetric_arguments(atom) else arg for i, arg in enumerate(args)
    ]
    plain = _with_arguments(atom, args)
    identity = next((one for kinds, one in IDENTITIES if isinstance(atom, kinds)), None)
    varying = [one for one, arg in zip(sizes, args, strict=True) if not arg.is_constant()]
    varying = [size] if isinstance(atom, atoms.exp) else varying
    near_one = all(one.min() > 1 / _NEAR_ONE and one.max() < _NEAR_ONE for one in varying)
    if identity is None or near_one:
        return plain
    try:
        scaled = identity(atom, args, sizes, size)
    except ValueError:  # the atom does not know that the new argument is fit for it
        return plain
    known = ("is_convex", "is_concave", "is_nonneg", "is_nonpos")
    keeps_all = all(getattr(scaled, name)() >= getattr(plain, name)() for name in known)
    return scaled if keeps_all else plain


def argument_size(atom: Any, position: int, values: list[Any], size: Array) -> Any:
    """The change of an argument that moves a nonlinear atom by `size`, or halfway to its pole.

    `values` are those of the arguments. The result is infinite where the atom gives no bound.
    """
    value = np.abs(dense(values[position]))
    if isinstance(atom, atoms.exp | atoms.xexp | atoms.logistic | atoms.log_sum_exp):
        return 1.0
    if isinstance(atom, atoms.log1p):
        return np.abs(1 + values[0])
    if isinstance(atom, atoms.Power):
        power = float(atom.p.value)
        return size ** (1 / power) if power > 0 else value
    if isinstance(atom, atoms.log | atoms.GeoMean):
        return value
    if isinstance(atom, atoms.quad_over_lin):
        return value if position else _to_argument(atom, np.sqrt(size * np.abs(values[1]).item()))
    if isinstance(atom, atoms.QuadForm) and not position:
        return np.sqrt(size / np.abs(dense(values[1])).max())
    if isinstance(atom, atoms.log_det | atoms.tr_inv | atoms.MatrixFrac):
        is_matrix = position in symmetric_arguments(atom)
        return np.sqrt(np.outer(value.diagonal(), value.diagonal())) if is_matrix else np.inf
    return _to_argument(atom, size) if isinstance(atom, _HOMOGENEOUS) else np.inf


def _with_arguments(atom: Any, args: list[cp.Expression]) -> cp.Expression:
    if isinstance(atom, atoms.sum_largest) and atom.axis is None:
        # Without an axis, CVXPY fails to compile it for some k once its argument has a value.
        row = cp.reshape(args[0], (1, args[0].size), order="C")
        return cp.reshape(cp.sum_largest(row, atom.k, axis=1), atom.shape, order="C")
    return rebuilt(atom, args)


def _symmetric(matrix: cp.Expression) -> cp.Expression:
    """The symmetric part of a real matrix, marked so that CVXPY adds no constraint for it."""
    if matrix.ndim != 2 or matrix.is_complex() or matrix.is_symmetric():
        return matrix
    return symmetric_wrap((matrix + matrix.T) / 2)


def _reduced_axes(atom: Any) -> Any:
    """The axes that the atom reduces: () if it works entry by entry, and None for all."""
    if isinstance(atom, Elementwise):
        return ()
    return atom.axis if isinstance(atom, AxisAtom) and not isinstance(atom, atoms.cummax) else None


def _to_argument(atom: Any, size: Array) -> Any:
    """A size for each entry of the atom, spread over the entries of the argument behind it."""
    axes = _reduced_axes(atom)
    if axes == ():
        shapes = {arg.shape for arg in atom.args if not arg.is_constant()}
        return size if shapes == {atom.shape} else size.min()
    if axes is None:
        return size.min()
    return size if atom.keepdims else np.expand_dims(size, axes)


def _common_size(atom: Any, sizes: list[Array]) -> tuple[Array, Array]:
    """One size for the entries that the atom combines: shaped for its arguments, and for it."""
    axes = _reduced_axes(atom)
    if axes is None:
        size = np.asarray(max(one.max() for one in sizes))
        return size, size
    entries = np.max(np.broadcast_arrays(*sizes), axis=0)
    if axes == ():
        entries = np.broadcast_to(entries, atom.shape)
        return entries, entries
    size = entries.max(axes, keepdims=True)
    return np.broadcast_to(size, entries.shape), size.reshape(atom.shape)


def _over(arg: cp.Expression, size: Any) -> cp.Expression:
    """`arg / size`, known to be symmetric if `arg` is, as some atoms demand."""
    if isinstance(arg, cp.Constant):
        return cp.Constant(dense(arg.value) / size)
    scaled = cp.multiply(1 / size, arg)
    square = arg.ndim == 2 and arg.size > 1 and np.array_equal(size, np.transpose(size))
    return symmetric_wrap(scaled) if square and arg.is_affine() and arg.is_symmetric() else scaled


def _homogeneous(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """f(x, y) = s f(x / s, y / s)."""
    varying = [size for size, arg in zip(sizes, args, strict=True) if not arg.is_constant()]
    inside, outside = _common_size(atom, varying)
    return cp.multiply(outside, _with_arguments(atom, [_over(arg, inside) for arg in args]))


def _of_degrees(*degrees: float) -> _Identity:
    """f(x, y) = sᵖ tᵠ f(x / s, y / t)."""

    def identity(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
        inside, outside = _common_size(atom, sizes[:1])
        divisors = [inside, *(size.max() for size in sizes[1:])]
        factor = outside ** degrees[0] * np.prod(np.power(divisors[1:], degrees[1:]))
        return cp.multiply(factor, rebuilt(atom, list(map(_over, args, divisors))))

    return identity


def _power(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """xᵖ = sᵖ (x / s)ᵖ."""
    return cp.multiply(sizes[0] ** float(atom.p.value), rebuilt(atom, [_over(args[0], sizes[0])]))


def _geo_mean(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """f(x) = f(s) f(x / s), with a size for each entry."""
    return cp.multiply(apply(atom, [sizes[0]]), rebuilt(atom, [_over(args[0], sizes[0])]))


def _exp(atom: Any, args: list[cp.Expression], sizes: list[Array], size: Array) -> Any:
    """exp(x) = s exp(x - log s), where s is the size of the result."""
    return cp.multiply(size, cp.exp(args[0] - np.log(size)))


def _log(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """log(x) = log(x / s) + log s."""
    return cp.log(_over(args[0], sizes[0])) + np.log(sizes[0])


def _log1p(atom: Any, args: list[cp.Expression], sizes: list[Array], size: Array) -> Any:
    scaled = _log(atom, [1 + args[0]], [1 + sizes[0]], size)
    return nonneg_wrap(scaled) if args[0].is_nonneg() else scaled


def _log_det(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """For a diagonal D, log det X = log det(D⁻¹ X D⁻¹) + 2 log det D."""
    root = np.sqrt(sizes[0].diagonal())
    scaled = cp.log_det(_over(args[0], np.outer(root, root))) + 2 * np.log(root).sum()
    return nonneg_wrap(scaled) if atom.is_nonneg() else scaled


def _entropy(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """-x log x = s entr(x / s) - x log s, and likewise for a matrix."""
    s = _common_size(atom, sizes)[0]
    total = args[0] if isinstance(atom, atoms.entr) else cp.trace(args[0])
    return cp.multiply(s, rebuilt(atom, [_over(args[0], s)])) - cp.multiply(np.log(s), total)


def _huber(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """huber(x, M) = s² huber(x / s, M / s)."""
    s = sizes[0].max()
    return s**2 * cp.huber(args[0] / s, atom.M / s if atom.M.parameters() else atom.M.value / s)


# The first that fits applies. The other atoms, such as logistic, take an argument without units.
IDENTITIES: list[tuple[Any, _Identity]] = [
    (_HOMOGENEOUS, _homogeneous),
    (atoms.Power, _power),
    (atoms.GeoMean, _geo_mean),
    ((atoms.quad_over_lin, atoms.MatrixFrac), _of_degrees(2, -1)),
    (atoms.QuadForm, _of_degrees(2, 1)),
    (atoms.dotsort, _of_degrees(1, 1)),
    (atoms.tr_inv, _of_degrees(-1)),
    (atoms.exp, _exp),
    (atoms.log1p, _log1p),
    (atoms.log, _log),
    (atoms.log_det, _log_det),
    ((atoms.entr, atoms.von_neumann_entr), _entropy),
    (atoms.huber, _huber),
]
