"""The derivative of one atom in one of its arguments, without the entries that are always zero.

Each entry of an atom depends on a few entries of the argument, its *sources*: one for an entrywise
atom, a row or a column for a matrix product or a reduction along an axis, and otherwise all. The
*slopes* are the derivatives in those. Both are arrays of shape (entries of the atom, sources of
each), with entries counted in C order.

The common atoms have exact slopes, which at a kink are a subgradient. The others take central
differences, since CVXPY's own gradients are missing or wrong for some atoms.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from jtod.formulas import internals
from jtod.formulas.graph import apply
from jtod.formulas.internals import atoms
from jtod.inputs.checks import Array

_DIFFERENCE_STEP = 1e-5  # of a central difference, relative to the argument
# An argument counts as at least this share of its size. Near a pole or the edge of the domain the
# share is tiny, because a difference must not step across.
_LEAST_SHARE, _LEAST_SHARE_AT_EDGE = 1e-3, 1e-12

# Exact slopes in argument `k`, from the atom and the `values` of all its arguments.
_ENTRYWISE: dict[Any, Callable[[Any, list[Array], int], Any]] = {
    cp.multiply: lambda _, values, k: values[1 - k],
    internals.DivExpression: lambda _, v, k: -v[0] / v[1] / v[1] if k else 1 / v[1],
    atoms.Power: lambda atom, v, _: float(atom.p.value) * v[0] ** (float(atom.p.value) - 1),
    atoms.exp: lambda _, v, __: np.exp(v[0]),
    atoms.log1p: lambda _, v, __: 1 / (1 + v[0]),
    atoms.log: lambda _, v, __: 1 / v[0],
    atoms.entr: lambda _, v, __: -1 - np.log(v[0]),
    atoms.logistic: lambda _, v, __: special.expit(v[0]),
    atoms.abs: lambda _, v, __: np.sign(v[0]),
    atoms.maximum: lambda _, values, k: _share_of_ties(values, k, reduce(np.maximum, values)),
    atoms.minimum: lambda _, values, k: _share_of_ties(values, k, reduce(np.minimum, values)),
}
# Exact slopes of a reduction, from the atom and `x`, which has the sources' values in its rows.
_REDUCTIONS: dict[Any, Callable[[Any, Array], Array]] = {
    atoms.norm1: lambda _, x: np.sign(x),
    atoms.norm_inf: lambda _, x: np.sign(x) * _among_largest(np.abs(x), 1),
    atoms.Pnorm: lambda atom, x: _norm_slopes(x, float(atom.p)),
    atoms.max: lambda _, x: _among_largest(x, 1),
    atoms.min: lambda _, x: _among_largest(-x, 1),
    atoms.sum_largest: lambda atom, x: _among_largest(x, atom.k),
    atoms.log_sum_exp: lambda _, x: special.softmax(x, axis=1),
    atoms.Prod: lambda _, x: x.prod(1, keepdims=True) / x,
    atoms.GeoMean: lambda atom, x: _geo_mean_slopes(atom, x),
}


class Derivative:
    """The derivative of `atom` in the argument at `position`, whose entries have this `size`.

    Attributes:
        sources: For each entry of the atom, the entries of the argument that it depends on.
    """

    def __init__(self, atom: Any, position: int, size: Array) -> None:
        self.sources = _sources(atom, position)
        self._atom = atom
        self._position = position
        self._size = np.ravel(size)
        has_edge = isinstance(atom, internals.DivExpression) or bool(internals.own_domain(atom))
        self._least = self._size * (_LEAST_SHARE_AT_EDGE if has_edge else _LEAST_SHARE)
        self._exact = _exact_rule(atom, position, self.sources)

    def slopes(self, values: list[Array]) -> Array:
        """The slopes at these values of the arguments, per size of each source. All are finite."""
        with np.errstate(all="ignore"):
            slopes = self._exact(values) if self._exact else np.full(self.sources.shape, np.nan)
            is_known = np.isfinite(slopes)
            if not is_known.all():  # there is no rule, or the slope is infinite, as for √0
                slopes = np.where(is_known, slopes, self._differences(values))
            return slopes * self._size[self.sources]

    def _differences(self, values: list[Array]) -> Array:
        """The derivatives by central differences: one-sided at an edge, and 0 where there is none.

        No two entries of a column of `sources` affect the same entry of the atom, so a whole
        column takes one difference.
        """
        argument = np.asarray(values[self._position])
        step = _DIFFERENCE_STEP * np.maximum(np.abs(argument.ravel()), self._least)

        def at(change: Array) -> Array:
            moved = list(values)
            moved[self._position] = argument + change.reshape(argument.shape)
            return apply(self._atom, moved).ravel()

        centre = at(np.zeros(argument.size))
        found = np.empty(self.sources.shape)
        for column, entries in enumerate(self.sources.T):
            change = np.zeros(argument.size)
            change[entries] = step[entries]
            up, down = at(change), at(-change)
            one_sided = np.where(np.isfinite(up), up - centre, centre - down)
            rise = np.where(np.isfinite(up - down), (up - down) / 2, one_sided)
            found[:, column] = rise / step[entries]
        return np.where(np.isfinite(found), found, 0)


def _is_entrywise(atom: Any) -> bool:
    return isinstance(atom, internals.Elementwise | cp.multiply | internals.DivExpression)


def _is_matrix_product(atom: Any) -> bool:
    return type(atom) is atoms.MulExpression and all(1 <= arg.ndim <= 2 for arg in atom.args)


def _sources(atom: Any, position: int) -> np.ndarray:
    argument = atom.args[position]
    entries = np.arange(argument.size).reshape(argument.shape)
    if _is_entrywise(atom):
        return np.broadcast_to(entries, atom.shape).reshape(-1, 1)
    if _is_matrix_product(atom):
        return _factors(atom, position, entries)
    is_reduction = isinstance(atom, (*_REDUCTIONS, atoms.quad_over_lin)) and position == 0
    if is_reduction and atom.axis is not None:
        axes = np.atleast_1d(atom.axis)
        return np.moveaxis(entries, axes, range(-len(axes), 0)).reshape(atom.size, -1)
    return np.tile(entries.ravel(), (atom.size, 1))


def _factors(product: Any, position: int, matrix: np.ndarray) -> np.ndarray:
    """For each entry (i, j) of A @ B: row i of a `matrix` like A, or column j of one like B."""
    inner = product.args[0].shape[-1]
    rows, columns = (arg.size // inner for arg in product.args)
    if position == 0:
        return np.repeat(matrix.reshape(rows, inner), columns, axis=0)
    return np.tile(matrix.reshape(inner, columns).T, (rows, 1))


def _exact_rule(
    atom: Any, position: int, sources: np.ndarray
) -> Callable[[list[Array]], Array] | None:
    """A function from the arguments' values to the exact derivatives, if the atom has one."""

    def x(values: list[Array]) -> Array:
        return np.ravel(values[position])[sources]

    if entrywise := _listed(_ENTRYWISE, atom):
        return lambda v: np.broadcast_to(entrywise(atom, v, position), atom.shape).reshape(-1, 1)
    if reduction := _listed(_REDUCTIONS, atom):
        return lambda v: reduction(atom, x(v))
    if _is_matrix_product(atom):
        return lambda v: _factors(atom, 1 - position, v[1 - position])
    if isinstance(atom, atoms.quad_over_lin):
        if position == 0:
            return lambda v: 2 * x(v) / np.ravel(v[1])
        return lambda v: -apply(atom, v).reshape(-1, 1) / np.ravel(v[1])
    if isinstance(atom, atoms.QuadForm) and position == 0:
        return lambda v: x(v) @ (v[1] + v[1].T)
    return None


def _listed(rules: dict[Any, Any], atom: Any) -> Any:
    """The rule for the atom's class, or for the exact atom that it approximates by cones."""
    kind = type(atom)
    return rules.get(kind.__base__ if kind.__name__.endswith("Approx") else kind)


def _share_of_ties(values: list[Array], position: int, result: Array) -> Array:
    """The arguments that equal a maximum or a minimum share its slope of 1."""
    return (values[position] == result) / sum(value == result for value in values)


def _among_largest(x: Array, count: float) -> Array:
    """The weight of each entry in the sum of its row's `count` largest. Ties share theirs."""
    last = np.sort(x, axis=1)[:, [-min(int(np.ceil(count)), x.shape[1])]]
    is_above, is_tied = x > last, x == last
    left = (count - is_above.sum(1, keepdims=True)) / is_tied.sum(1, keepdims=True)
    return is_above + is_tied * np.minimum(left, 1)


def _norm_slopes(x: Array, p: float) -> Array:
    norm = np.linalg.norm(x, p, axis=1, keepdims=True)
    slopes = (np.abs(x) / norm) ** (p - 1)
    return np.where(norm > 0, np.sign(x) * slopes, 0) if p >= 1 else slopes


def _geo_mean_slopes(atom: Any, x: Array) -> Array:
    """Exact for equal weights. Otherwise NaN, which asks for differences."""
    if len(atom.w) != x.shape[1] or len(set(atom.w)) > 1:
        return np.full(x.shape, np.nan)
    return np.exp(np.log(x).mean(1, keepdims=True)) / (x.shape[1] * x)
