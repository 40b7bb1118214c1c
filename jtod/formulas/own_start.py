"""Starting values for the user's own variables, from the design that they go with.

A slack variable, such as y in `interference <= y`, starts where its constraint is tight. That value
is found by bisection, so it is right in any units. Any other variable is drawn at random, in the
size at which it matters to the constraints.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.formulas.formula import Formula
from jtod.formulas.own_variables import is_symmetric
from jtod.formulas.sizes import Sizer
from jtod.inputs.checks import Array

_SMALLEST, _LARGEST = 1e-60, 1e60  # the magnitudes that a bisection searches
_BISECTIONS = 36  # on the logarithm, which leaves eight digits
_SQUEEZED = 1e-6  # of its size: a variable held this near zero may start on a saddle point
_STALE = 10  # sizes from its tight value: a `value` this far off is left from another problem

# Whether each row's expression is above zero, at a value of one variable.
_Signs = Callable[[Array], np.ndarray]


def starting_values(
    variables: Sequence[cp.Variable],
    constraints: Sequence[Formula],
    sizer: Sizer,
    leaves: dict[int, Any],
    rng: np.random.Generator,
    *,
    use_values: bool,
) -> dict[int, Array]:
    """A value for each of the `variables`, by id, at the design that `leaves` holds.

    With `use_values`, a variable's own `value` is taken unless it is stale.
    """
    leaves = leaves | {variable.id: np.zeros(variable.shape) for variable in variables}
    pending = list(variables)
    given = []
    while pending:
        bounding = [_bounding(variable, pending, constraints) for variable in pending]
        first = next((i for i, formulas in enumerate(bounding) if formulas), 0)
        variable = pending.pop(first)
        tight, is_upper_bound = _tight_value(variable, bounding[first], leaves)
        if np.isnan(tight).any() or is_upper_bound.any():
            size = sizer.measure(leaves, coarse=True).variables[variable.id]
            unusable = np.isnan(tight) | (is_upper_bound & (np.abs(tight) < _SQUEEZED * size))
            tight = np.where(unusable, size * _draw(variable, rng, positive=use_values), tight)
        leaves[variable.id] = np.array(variable.project(tight), float)
        if use_values and variable.value is not None:
            given.append((variable, bool(bounding[first])))
    for variable, is_bounded in given:
        if not (is_bounded and _is_stale(variable, sizer, leaves)):
            leaves[variable.id] = np.array(variable.value, float)
    return {variable.id: leaves[variable.id] for variable in variables}


def _bounding(
    variable: cp.Variable, pending: list[cp.Variable], constraints: Sequence[Formula]
) -> list[Formula]:
    """The constraints that tie `variable` to the design, or to variables that have a value."""
    unknown = {other.id for other in pending}
    tied = (one for one in constraints if len(one.graph.variables[-1]) > 1)
    return [one for one in tied if one.graph.variables[-1] & unknown == {variable.id}]


def _is_stale(variable: cp.Variable, sizer: Sizer, leaves: dict[int, Any]) -> bool:
    both = (leaves, leaves | {variable.id: np.asarray(variable.value)})
    size = np.minimum(*(sizer.measure(one).variables[variable.id] for one in both))
    return bool((np.abs(variable.value - leaves[variable.id]) > _STALE * size).any())


def _draw(variable: cp.Variable, rng: np.random.Generator, positive: bool) -> Array:
    values = rng.standard_normal(variable.shape)
    if is_symmetric(variable):
        return (-1 if variable.attributes["NSD"] else 1) * values @ values.T / len(values)
    if variable.is_nonpos():
        return -np.abs(values)
    return np.abs(values) if positive or variable.is_nonneg() else values


def _tight_value(
    variable: cp.Variable, formulas: list[Formula], leaves: dict[int, Any]
) -> tuple[Array, np.ndarray]:
    """The value at which the formulas are just met: NaN for an entry that they do not decide.

    Also returns which entries the formulas hold towards zero, and not away from it.
    """
    tight = np.full(variable.size, np.nan)
    is_upper_bound = np.zeros(variable.size, bool)
    pattern = np.eye(variable.shape[0]).ravel() if is_symmetric(variable) else 1.0

    def rows(sign: int, magnitudes: Array) -> list[Array]:
        at = leaves | {variable.id: (sign * pattern * magnitudes).reshape(variable.shape)}
        with np.errstate(all="ignore"):  # an overflow keeps its sign, which is all that counts
            return [np.ravel(formula.unitless(formula.graph.value(at))) for formula in formulas]

    signs = [1] * (not variable.is_nonpos()) + [-1] * (not variable.is_nonneg())
    for sign in signs if formulas else ():
        if np.isnan(tight).any():
            magnitudes, upper = _boundary(partial(rows, sign), formulas, variable.size)
            is_upper_bound = np.where(np.isnan(tight), upper, is_upper_bound)
            tight = np.where(np.isnan(tight), sign * magnitudes, tight)
    return (pattern * tight).reshape(variable.shape), is_upper_bound.reshape(variable.shape)


def _boundary(
    rows: Callable[[Array], list[Array]], formulas: list[Formula], count: int
) -> tuple[Array, np.ndarray]:
    """The magnitude of each of `count` entries at which its rows change sign."""

    def above(magnitudes: Array) -> np.ndarray:
        return ~(np.concatenate(rows(magnitudes)) <= 0)

    low, high = np.full(count, _SMALLEST), np.full(count, _LARGEST)
    at_low = above(low)
    crossing = at_low != above(high)
    lengths = [len(part) for part in rows(low)]
    is_equality = np.repeat([formula.relation == "=" for formula in formulas], lengths)
    # Each entry follows the rows that it alone decides. Without such rows, all move as one.
    owner = _owners(above, at_low, count)
    group = np.arange(count)
    if not (crossing & (owner >= 0)).any():
        owner, group = np.zeros_like(owner), np.zeros_like(group)

    def any_row(which: np.ndarray) -> np.ndarray:
        return np.bincount(owner[which & (owner >= 0)], minlength=count)[group] > 0

    needs_more = crossing & (at_low | is_equality)
    is_lower_bound = any_row(needs_more)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        flipped = above(middle) != at_low
        too_small = np.where(
            is_lower_bound, any_row(needs_more & ~flipped), ~any_row(crossing & flipped)
        )
        low, high = np.where(too_small, middle, low), np.where(too_small, high, middle)
    found = any_row(crossing) & ~any_row(at_low & ~crossing & ~is_equality)
    return np.where(found, np.where(is_lower_bound, high, low), np.nan), ~is_lower_bound


def _owners(above: _Signs, at_low: np.ndarray, count: int) -> np.ndarray:
    """For each row, the one entry that can change its sign, or -1.

    Raising the entries whose index has one bit set, and then the others, reveals that bit.
    """
    owner = np.zeros(len(at_low), int)
    is_single = np.ones(len(at_low), bool)
    for bit in range((count - 1).bit_length()):
        has_bit = np.arange(count) >> bit & 1 == 1
        with_bit = above(np.where(has_bit, _LARGEST, _SMALLEST)) != at_low
        without_bit = above(np.where(has_bit, _SMALLEST, _LARGEST)) != at_low
        owner |= with_bit << bit
        is_single &= with_bit != without_bit
    return np.where(is_single & (owner < count), owner, -1)
