"""Everything that jtod takes from beyond CVXPY's public interface.

`pyproject.toml` limits CVXPY's version. Check this module against a new one before raising it.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import atoms
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap, symmetric_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from cvxpy.utilities.canonical import Canonical

from jtod.errors import SolverError
from jtod.inputs.checks import Array

__all__ = [
    "AddExpression",
    "AffAtom",
    "Atom",
    "AxisAtom",
    "Canonical",
    "DivExpression",
    "Elementwise",
    "Leaf",
    "NegExpression",
    "Promote",
    "Wrap",
    "atoms",
    "nonneg_wrap",
    "nonpos_wrap",
    "symmetric_wrap",
]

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


def without_parameters(node: cp.Expression) -> cp.Expression:
    """`node` with the present values of its parameters in their place."""
    if not node.parameters():
        return node
    if not node.variables():
        return cp.Constant(node.value)
    args = [without_parameters(arg) for arg in node.args]
    data = node.get_data() or []  # what is no argument, such as the threshold of `huber`
    if any(isinstance(one, cp.Expression) for one in data):
        values = (one.value if isinstance(one, cp.Expression) else one for one in data)
        return type(node)(*args, *values)
    return rebuilt(node, args)


def in_cones(problem: cp.Problem) -> cp.Problem:
    """The problem with each atom replaced by its cone, as the first stage of compiling does."""
    return cp.reductions.Dcp2Cone().apply(problem)[0]


def has_solution(problem: cp.Problem) -> bool:
    """Whether the last solve left a point, however inaccurate."""
    return problem.status in cp.settings.SOLUTION_PRESENT


def own_domain(atom: Any) -> list[cp.Constraint]:
    """What the atom itself asks of its arguments. `atom.domain` adds what those ask of theirs."""
    return atom._domain() if atom.args and not atom.is_affine() else []  # noqa: SLF001


class ConicForm:
    """A problem compiled for Clarabel: minimise cᵀx + d subject to b - A x ∈ K.

    The data are linear in the parameters, so `set` takes three sparse products. Compiling
    overwrites the problem's parameters, so none may be a user's.

    Attributes:
        A, b, c, d: The data, for the values last `set`.
        dims, cones: K, as CVXPY and as Clarabel describe it.
        is_fixed: Whether each row is free of parameters.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self._problem = problem
        rng = np.random.default_rng(0)
        values = {one.name(): rng.uniform(1, 2, one.shape) for one in problem.parameters()}
        for parameter in problem.parameters():
            parameter.value = values[parameter.name()]
        data, self._chain, self._inverse = problem.get_problem_data(
            "CLARABEL", enforce_dpp=True, solver_opts={"use_quad_obj": False}
        )
        self._program = data[cp.settings.PARAM_PROB]
        self.dims, self.cones = data["dims"], dims_to_solver_cones(data["dims"])
        self._places = {
            one.name(): self._program.param_id_to_col[one.id] + np.arange(one.size)
            for one in problem.parameters()
        }
        self._read_maps(*data["A"].shape)
        self.set(values)
        pairs = (self.A, data["A"]), (self.b, data["b"]), (self.c, data["c"])
        if any(abs(ours - theirs).max() > 1e-12 * abs(theirs).max() for ours, theirs in pairs):
            raise SolverError(f"CVXPY {cp.__version__} compiles in a way that jtod cannot verify")

    def set(self, values: Mapping[str, Array]) -> None:
        """Give every parameter a value, by name."""
        theta = np.ones(self._to_b.shape[1])
        for name, places in self._places.items():
            theta[places] = np.ravel(values[name], order="F")
        self.A.data[:] = self._to_A @ theta
        self.b = self._to_b @ theta
        costs = self._to_c @ theta
        self.c, self.d = costs[:-1], costs[-1]

    def columns(self, variable: cp.Variable) -> slice | None:
        """Where a variable without attributes lies in x; None if the problem does not have it."""
        start = self._program.var_id_to_col.get(variable.id)
        return None if start is None else slice(start, start + variable.size)

    def slopes_of_b(self, name: str, weights: Array) -> Array:
        """The derivative of `weights` · b in each entry of a parameter."""
        return (weights @ self._to_b)[self._places[name]]

    def unpack(self, raw: Any) -> None:
        """Give the problem's variables the values in Clarabel's result."""
        self._problem.unpack_results(raw, self._chain, self._inverse)

    def _read_maps(self, rows: int, columns: int) -> None:
        """CVXPY keeps one tensor, from the parameters to the entries of [-A b] by column."""
        tensor = scipy.sparse.coo_array(self._program.A)
        tensor.eliminate_zeros()
        places, entry = np.unique(tensor.row, return_inverse=True)
        shape = len(places), tensor.shape[1]
        maps = scipy.sparse.csr_array((tensor.data, (entry, tensor.col)), shape)
        column, row = np.divmod(places, rows)
        count = np.count_nonzero(column < columns)
        self._to_A = -maps[:count]
        self._to_b = scipy.sparse.eye_array(rows, format="csc")[:, row[count:]] @ maps[count:]
        self._to_c = self._program.q.tocsr()
        starts = np.searchsorted(column[:count], np.arange(columns + 1))
        self.A = scipy.sparse.csc_array((np.ones(count), row[:count], starts), (rows, columns))
        varies = tensor.row[tensor.col < tensor.shape[1] - 1] % rows
        self.is_fixed = np.bincount(varies, minlength=rows) == 0
