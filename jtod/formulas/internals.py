"""What the formulas take from beyond CVXPY's public interface.

`convex.internals` and `convex.conic_form` have what the solver call takes. `pyproject.toml` limits
CVXPY's version. Check all three modules against a new one before raising it.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import atoms
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap, symmetric_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.utilities.canonical import Canonical

__all__ = [
    "AddExpression",
    "Atom",
    "AxisAtom",
    "Canonical",
    "DivExpression",
    "Elementwise",
    "Leaf",
    "MulExpression",
    "NegExpression",
    "Promote",
    "Sum",
    "Wrap",
    "atoms",
    "nonneg_wrap",
    "nonpos_wrap",
    "symmetric_wrap",
]

# The atoms that only copy entries of their arguments, or fill in zeros.
SELECTING_ATOMS = (
    *(index, special_index, atoms.reshape, atoms.transpose, Promote, atoms.broadcast_to),
    *(Hstack, Vstack, Concatenate, diag_vec, diag_mat, atoms.upper_tri),
)

# Serial numbers, display names and results of solving, none of which changes a formula.
_BOOKKEEPING = {"id", "constr_id", "_label", "dual_variables"}


def given_name(variable: cp.Variable) -> str | None:
    """The name that the user gave a variable, if any."""
    return None if variable.name() == f"{cp.settings.VAR_PREFIX}{variable.id}" else variable.name()


def next_leaf_id() -> int:
    """The id that CVXPY will give out next in this process."""
    return int(ID_COUNTER.count)


def reserve_leaf_ids(limit: int) -> None:
    """Keep CVXPY from giving out the ids below `limit`."""
    ID_COUNTER.count = max(ID_COUNTER.count, limit)


def defining_fields(node: Canonical) -> dict[str, Any]:
    """The fields that define an atom or a constraint. `get_data()` misses some, like `keepdims`."""

    def is_defining(field: str) -> bool:
        is_cache = field.startswith("_lazy") or field.endswith("__cache__")
        return not is_cache and field not in _BOOKKEEPING

    return {field: value for field, value in sorted(vars(node).items()) if is_defining(field)}


def set_value(leaf: cp.Variable | cp.Parameter, value: Any) -> None:
    """Set `leaf.value` without CVXPY's check, which is slow and refuses rounding errors."""
    leaf.save_value(value)


def set_parameter(parameter: cp.Parameter, value: Any) -> None:
    """Set a plain or `nonneg` parameter. CVXPY's slow check sees only a doubtful value."""
    array = np.asarray(value)
    is_plain = array.dtype == float and array.shape == parameter.shape and array.size
    if is_plain and array.min() >= (0 if parameter.attributes["nonneg"] else -np.inf):
        parameter.save_value(array)
    else:
        parameter.value = value


def numeric(atom: Any, arguments: list[Any]) -> Any:
    """The atom's value at these values of its arguments: NaN where NumPy refuses them."""
    try:
        value = atom.numeric(arguments)
    except (ValueError, np.linalg.LinAlgError):
        return np.full(atom.shape, np.nan)
    value = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if value.dtype != float and not atom.is_complex():
        value = np.asarray(value.real, dtype=float)
    return value.reshape(atom.shape)


def rebuilt(atom: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
    """The same atom on other arguments."""
    if all(new is old for new, old in zip(arguments, atom.args, strict=True)):
        return atom
    copy = atom.copy(arguments)
    # The copies of `norm1` and `norm_inf` forget `keepdims`.
    return copy if copy.shape == atom.shape else cp.reshape(copy, atom.shape, order="F")


def own_domain(atom: Any) -> list[cp.Constraint]:
    """What the atom itself asks of its arguments. `atom.domain` adds what those ask of theirs."""
    return atom._domain() if atom.args and not atom.is_affine() else []  # noqa: SLF001
