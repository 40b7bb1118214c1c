"""The change of an atom's argument that moves the atom by its size, or halfway to its pole."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jtod.formulas import slopes
from jtod.formulas.expressions import dense, finite
from jtod.formulas.identities import reduced_axes
from jtod.inputs.checks import Array

# From an atom, the values of its arguments, the position of one and the atom's size, the size of
# that argument. It is infinite where the atom gives no bound.
ArgumentSize = Callable[[Any, list[Any], int, Array], Any]


def of_term(atom: Any, _: list[Any], position: int, size: Array) -> Array:
    """For an argument whose slopes are ±1, as in a sum."""
    return _by_slope(atom, position, np.ones(atom.shape), size)


def of_product(atom: Any, values: list[Any], position: int, size: Array) -> Array:
    """For x y, entry by entry."""
    return _by_slope(atom, position, dense(slopes.of_product(atom, values, position)), size)


def of_quotient(atom: Any, values: list[Any], position: int, size: Array) -> Array:
    """For x / y, entry by entry. The denominator moves by no more than its own value."""
    slope = slopes.of_quotient(atom, list(map(dense, values)), position)
    change = _by_slope(atom, position, slope, size)
    return np.minimum(change, np.abs(values[1])) if position else change


def one(*_: Any) -> float:
    """For an argument without units, such as an exponent."""
    return 1.0


def own_value(_: Any, values: list[Any], position: int, __: Array) -> Array:
    """For an atom that feels relative changes, such as a logarithm."""
    return np.abs(dense(values[position]))


def of_homogeneous(atom: Any, _: list[Any], __: int, size: Array) -> Any:
    """For an argument in the units of the atom."""
    return _to_argument(atom, size)


def of_power(atom: Any, values: list[Any], position: int, size: Array) -> Any:
    """For xᵖ."""
    p = float(atom.p.value)
    if p == 0:
        return np.inf
    return size ** (1 / p) if p > 0 else own_value(atom, values, position, size)


def of_quad_over_lin(atom: Any, values: list[Any], position: int, size: Array) -> Any:
    """For ‖x‖² / y."""
    y = np.abs(dense(values[1]))
    return y if position else _to_argument(atom, np.sqrt(size * y.item()))


def of_quad_form(_: Any, values: list[Any], position: int, size: Array) -> Any:
    """For xᵀ Q x."""
    return np.inf if position else np.sqrt(size / np.abs(dense(values[1])).max())


def of_definite_matrix(_: Any, values: list[Any], position: int, __: Array) -> Any:
    """For an atom whose last argument X is positive definite: √(X_ii X_jj)."""
    if position < len(values) - 1:
        return np.inf
    diagonal = np.abs(dense(values[position])).diagonal()
    return np.sqrt(np.outer(diagonal, diagonal))


def _by_slope(atom: Any, position: int, slope: Array, size: Array) -> Array:
    return 1 / _summed_to(atom.args[position].shape, finite(np.abs(slope) / size))


def _summed_to(shape: tuple[int, ...], values: Array) -> Array:
    """Undo broadcasting, by adding up the entries that came from one."""
    values = values.sum(tuple(range(values.ndim - len(shape))))
    repeated = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return np.broadcast_to(values.sum(repeated, keepdims=True), shape)


def _to_argument(atom: Any, size: Array) -> Any:
    """A size for each entry of the atom, spread over the entries of the argument behind it."""
    axes = reduced_axes(atom)
    if axes == ():
        shapes = {arg.shape for arg in atom.args if not arg.is_constant()}
        return size if shapes == {atom.shape} else size.min()
    if axes is None:
        return size.min()
    return size if atom.keepdims else np.expand_dims(size, axes)
