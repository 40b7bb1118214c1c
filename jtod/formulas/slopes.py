"""The exact slopes of atoms, without the entries that are always zero.

Each entry of an atom depends on a few entries of the argument, its *sources*: one for an entrywise
atom, a row or a column for a matrix product or a reduction along an axis, and otherwise all. The
*slopes* are the derivatives in those. Both are arrays of shape (entries of the atom, sources of
each), with entries counted in C order. At a kink the slopes are a subgradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jtod.formulas.internals import Elementwise, numeric
from jtod.inputs.checks import Array

# From an atom, the values of all its arguments and the position of one, the slopes in that one.
Slope = Callable[[Any, list[Array], int], Any]


def _default_sources(atom: Any, position: int) -> np.ndarray:
    if isinstance(atom, Elementwise):
        return _entrywise_sources(atom, position)
    return np.tile(np.arange(atom.args[position].size), (atom.size, 1))


class Slopes(NamedTuple):
    """An atom's `exact` slopes, which are NaN where they are not known, and their `sources`."""

    exact: Slope = lambda *_: np.nan
    sources: Callable[[Any, int], np.ndarray] = _default_sources


def entrywise(slope: Slope) -> Slopes:
    """For an atom that works entry by entry. The `slope` is broadcast to the atom's shape."""

    def exact(atom: Any, values: list[Array], position: int) -> Array:
        return np.broadcast_to(slope(atom, values, position), atom.shape).reshape(-1, 1)

    return Slopes(exact, _entrywise_sources)


def reduction(slope: Callable[[Any, Array], Array]) -> Slopes:
    """For a reduction. `slope` takes the atom and a matrix with the sources' values in its rows."""
    return Slopes(lambda atom, values, _: slope(atom, _rows(atom, values[0])), _reduced_sources)


def _entries(atom: Any, position: int) -> np.ndarray:
    return np.arange(atom.args[position].size).reshape(atom.args[position].shape)


def _entrywise_sources(atom: Any, position: int) -> np.ndarray:
    return np.broadcast_to(_entries(atom, position), atom.shape).reshape(-1, 1)


def _reduced_sources(atom: Any, position: int) -> np.ndarray:
    return _default_sources(atom, position) if position else _rows(atom, _entries(atom, 0))


def _rows(atom: Any, argument: np.ndarray) -> np.ndarray:
    """For each entry of a reduction, the entries of the `argument` that it reduces."""
    if atom.axis is not None:
        axes = np.atleast_1d(atom.axis)
        argument = np.moveaxis(argument, axes, range(-len(axes), 0))
    return np.reshape(argument, (atom.size, -1))


def _has_matrix_factors(product: Any) -> bool:
    return all(1 <= arg.ndim <= 2 for arg in product.args)


def _factors(product: Any, position: int, matrix: np.ndarray) -> np.ndarray:
    """For each entry (i, j) of A @ B: row i of a `matrix` like A, or column j of one like B."""
    inner = product.args[0].shape[-1]
    rows, columns = (arg.size // inner for arg in product.args)
    if position == 0:
        return np.repeat(matrix.reshape(rows, inner), columns, axis=0)
    return np.tile(matrix.reshape(inner, columns).T, (rows, 1))


def _product_sources(product: Any, position: int) -> np.ndarray:
    if not _has_matrix_factors(product):
        return _default_sources(product, position)
    return _factors(product, position, _entries(product, position))


def _product_slopes(product: Any, values: list[Array], position: int) -> Any:
    other = 1 - position
    return _factors(product, other, values[other]) if _has_matrix_factors(product) else np.nan


def _quad_over_lin_slopes(atom: Any, values: list[Array], position: int) -> Array:
    top = -numeric(atom, values).reshape(-1, 1) if position else 2 * _rows(atom, values[0])
    return top / np.ravel(values[1])


def _quad_form_slopes(_: Any, values: list[Array], position: int) -> Any:
    x, Q = values
    return np.nan if position else np.reshape(x, (1, -1)) @ (Q + Q.T)


MATRIX_PRODUCT = Slopes(_product_slopes, _product_sources)
QUAD_OVER_LIN = Slopes(_quad_over_lin_slopes, _reduced_sources)
QUAD_FORM = Slopes(_quad_form_slopes)


def of_product(_: Any, values: list[Array], position: int) -> Array:
    """The slope of x y, entry by entry."""
    return values[1 - position]


def of_quotient(_: Any, values: list[Array], position: int) -> Array:
    """The slope of x / y, entry by entry."""
    x, y = values
    return -x / y / y if position else 1 / y


def power(p: float, a: Array) -> tuple[Array, Array, Array]:
    """aᵖ, and its first and second derivatives."""
    return a**p, p * a ** (p - 1), p * (p - 1) * a ** (p - 2)


def share_of_ties(values: list[Array], position: int, result: Array) -> Array:
    """The arguments that equal a maximum or a minimum share its slope of 1."""
    return (values[position] == result) / sum(value == result for value in values)


def among_largest(x: Array, count: float) -> Array:
    """The weight of each entry in the sum of its row's `count` largest. Ties share theirs."""
    last = np.sort(x, axis=1)[:, [-min(int(np.ceil(count)), x.shape[1])]]
    is_above, is_tied = x > last, x == last
    left = (count - is_above.sum(1, keepdims=True)) / is_tied.sum(1, keepdims=True)
    return is_above + is_tied * np.minimum(left, 1)


def of_norm(atom: Any, x: Array) -> Array:
    """The slopes of the p-norm of each row."""
    p = float(atom.p)
    norm = np.linalg.norm(x, p, axis=1, keepdims=True)
    slopes = (np.abs(x) / norm) ** (p - 1)
    return np.where(norm > 0, np.sign(x) * slopes, 0) if p >= 1 else slopes


def of_geo_mean(atom: Any, x: Array) -> Array:
    """Exact for equal weights. Otherwise NaN, which asks for differences."""
    if len(atom.w) != x.shape[1] or len(set(atom.w)) > 1:
        return np.full(x.shape, np.nan)
    return np.exp(np.log(x).mean(1, keepdims=True)) / (x.shape[1] * x)
