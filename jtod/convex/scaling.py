"""Rewrite an atom so that the solver sees numbers of order one."""

from typing import Any

import cvxpy as cp

from jtod.formulas.atoms import rules_of
from jtod.formulas.identities import with_arguments
from jtod.formulas.internals import symmetric_wrap
from jtod.inputs.checks import Array

_NEAR_ONE = 10  # sizes within this factor of one are left as they are


def rescaled(
    atom: Any, args: list[cp.Expression], sizes: list[Array], size: Array
) -> cp.Expression:
    """The atom on `args`, written so that the arguments inside it are of order one.

    `sizes` are those of the arguments, and `size` is the atom's own.
    """
    rules = rules_of(atom)
    args = [_symmetric(arg) if i in rules.symmetric else arg for i, arg in enumerate(args)]
    plain = with_arguments(atom, args)
    varying = [one for one, arg in zip(sizes, args, strict=True) if not arg.is_constant()]
    varying = [size] if rules.scales_result else varying
    near_one = all(one.min() > 1 / _NEAR_ONE and one.max() < _NEAR_ONE for one in varying)
    if rules.identity is None or near_one:
        return plain
    try:
        scaled = rules.identity(atom, args, sizes, size)
    except ValueError:  # the atom does not know that the new argument is fit for it
        return plain
    known = ("is_convex", "is_concave", "is_nonneg", "is_nonpos")
    keeps_all = all(getattr(scaled, name)() >= getattr(plain, name)() for name in known)
    return scaled if keeps_all else plain


def _symmetric(matrix: cp.Expression) -> cp.Expression:
    """The symmetric part of a real matrix, marked so that CVXPY adds no constraint for it."""
    if matrix.ndim != 2 or matrix.is_complex() or matrix.is_symmetric():
        return matrix
    return symmetric_wrap((matrix + matrix.T) / 2)
