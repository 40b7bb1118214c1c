"""Identities that move the units out of an atom, so that its arguments are of order one.

Dividing a constraint by its size is not enough: CVXPY gives each nonlinear atom a hidden variable
in the units of its argument, and one of size 1e-12 is lost in the solver's tolerance.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.formulas.expressions import dense
from jtod.formulas.internals import (
    AxisAtom,
    Elementwise,
    atoms,
    nonneg_wrap,
    numeric,
    rebuilt,
    symmetric_wrap,
)
from jtod.inputs.checks import Array

# From an atom, its arguments, their sizes and its own size, an equal expression.
Identity = Callable[[Any, list[cp.Expression], list[Array], Array], cp.Expression]


def with_arguments(atom: Any, args: list[cp.Expression]) -> cp.Expression:
    """The same atom on other arguments, in a form that CVXPY can compile."""
    if isinstance(atom, atoms.sum_largest) and atom.axis is None:
        # Without an axis, CVXPY fails to compile it for some k once its argument has a value.
        row = cp.reshape(args[0], (1, args[0].size), order="C")
        return cp.reshape(cp.sum_largest(row, atom.k, axis=1), atom.shape, order="C")
    return rebuilt(atom, args)


def reduced_axes(atom: Any) -> Any:
    """The axes that the atom reduces: () if it works entry by entry, and None for all."""
    if isinstance(atom, Elementwise):
        return ()
    return atom.axis if isinstance(atom, AxisAtom) and not isinstance(atom, atoms.cummax) else None


def _common_size(atom: Any, sizes: list[Array]) -> tuple[Array, Array]:
    """One size for the entries that the atom combines: shaped for its arguments, and for it."""
    axes = reduced_axes(atom)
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


def homogeneous(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """f(x, y) = s f(x / s, y / s)."""
    varying = [size for size, arg in zip(sizes, args, strict=True) if not arg.is_constant()]
    inside, outside = _common_size(atom, varying)
    return cp.multiply(outside, with_arguments(atom, [_over(arg, inside) for arg in args]))


def of_degrees(*degrees: float) -> Identity:
    """f(x, y) = sᵖ tᵠ f(x / s, y / t)."""

    def identity(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
        inside, outside = _common_size(atom, sizes[:1])
        divisors = [inside, *(size.max() for size in sizes[1:])]
        factor = outside ** degrees[0] * np.prod(np.power(divisors[1:], degrees[1:]))
        return cp.multiply(factor, rebuilt(atom, list(map(_over, args, divisors))))

    return identity


def power(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """xᵖ = sᵖ (x / s)ᵖ."""
    return cp.multiply(sizes[0] ** float(atom.p.value), rebuilt(atom, [_over(args[0], sizes[0])]))


def geo_mean(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """f(x) = f(s) f(x / s), with a size for each entry."""
    return cp.multiply(numeric(atom, [sizes[0]]), rebuilt(atom, [_over(args[0], sizes[0])]))


def exp(atom: Any, args: list[cp.Expression], sizes: list[Array], size: Array) -> Any:
    """The exponential, by the size s of its result.

    exp(x) = s exp(x - log s).
    """
    return cp.multiply(size, cp.exp(args[0] - np.log(size)))


def log(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """The logarithm.

    log(x) = log(x / s) + log s.
    """
    return cp.log(_over(args[0], sizes[0])) + np.log(sizes[0])


def log1p(atom: Any, args: list[cp.Expression], sizes: list[Array], size: Array) -> Any:
    """log(1 + x), by the identity of the logarithm."""
    scaled = log(atom, [1 + args[0]], [1 + sizes[0]], size)
    return nonneg_wrap(scaled) if args[0].is_nonneg() else scaled


def log_det(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """For a diagonal D, log det X = log det(D⁻¹ X D⁻¹) + 2 log det D."""
    root = np.sqrt(sizes[0].diagonal())
    scaled = cp.log_det(_over(args[0], np.outer(root, root))) + 2 * np.log(root).sum()
    return nonneg_wrap(scaled) if atom.is_nonneg() else scaled


def entropy(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """-x log x = s entr(x / s) - x log s, and likewise for a matrix."""
    s = _common_size(atom, sizes)[0]
    total = args[0] if isinstance(atom, atoms.entr) else cp.trace(args[0])
    return cp.multiply(s, rebuilt(atom, [_over(args[0], s)])) - cp.multiply(np.log(s), total)


def huber(atom: Any, args: list[cp.Expression], sizes: list[Array], _: Array) -> Any:
    """The Huber function.

    huber(x, M) = s² huber(x / s, M / s).
    """
    s = sizes[0].max()
    return s**2 * cp.huber(args[0] / s, atom.M / s if atom.M.parameters() else atom.M.value / s)
