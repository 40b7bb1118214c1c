"""A problem compiled once for Clarabel, whose data then follow its parameters in NumPy alone.

For a small problem, CVXPY takes longer to put in the parameters and to read the result than the
solver takes to solve. Both are fixed linear maps. This module reads them from CVXPY's internals,
and checks them against CVXPY's own results.
"""

from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse

from jtod.convex import internals
from jtod.errors import SolverError
from jtod.formulas.expressions import dense
from jtod.inputs.checks import Array

_ROUNDING = 1e-12  # of the largest entry: how far our data may be from CVXPY's
_STATUSES = {"Solved": cp.OPTIMAL, "AlmostSolved": cp.OPTIMAL_INACCURATE}

_Places = dict[int, np.ndarray]  # by the id of a variable or a constraint: its entries of a vector


class ConicForm:
    """Minimise ½ xᵀP x + cᵀx + d subject to b - A x ∈ K.

    `compiled` is the result of `problem.get_problem_data` for Clarabel. The problem must be DPP.

    Attributes:
        P, A, b, c, d: The data, for the parameters' last values. P is None for a linear objective.
        dims: K, as CVXPY describes it.
        chain: CVXPY's reductions, which end in the solver.
    """

    def __init__(self, problem: cp.Problem, compiled: tuple[Any, Any, Any]) -> None:
        self._problem = problem
        data, self.chain, self._inverse = compiled
        self._program = program = data[cp.settings.PARAM_PROB]
        self.dims = data["dims"]
        rows, columns = data["A"].shape
        # CVXPY keeps one tensor, from the parameters to the entries of [-A b] by column.
        tensor = scipy.sparse.coo_array(program.A)
        in_A = tensor.row < rows * columns
        self.A, self._to_A = _matrix_and_map(-_entries(tensor, in_A), rows, columns)
        to_b = _entries(tensor, ~in_A)
        self._to_b = scipy.sparse.csr_array(
            (to_b.data, (to_b.row % max(rows, 1), to_b.col)), (rows, tensor.shape[1])
        )
        self._to_c = program.q.tocsr()
        self.P = None
        if program.P is not None:
            self.P, self._to_P = _matrix_and_map(program.P, columns, columns)
        self.refresh()
        for key in self.data.keys() - {"dims"}:
            ours, theirs = self.data[key], data[key]
            if theirs.size and abs(ours - theirs).max() > _ROUNDING * abs(theirs).max():
                raise SolverError(
                    f"CVXPY {cp.__version__} compiles in a way that jtod cannot verify"
                )

    @classmethod
    def with_linear_objective(cls, problem: cp.Problem) -> Self:
        """Compile without P. It overwrites the problem's parameters, so none may be a user's."""
        rng = np.random.default_rng(0)
        for parameter in problem.parameters():
            parameter.value = rng.uniform(1, 2, parameter.shape)
        options = {"use_quad_obj": False}
        compiled = problem.get_problem_data("CLARABEL", enforce_dpp=True, solver_opts=options)
        return cls(problem, compiled)

    @property
    def data(self) -> dict[str, Any]:
        """The data, under CVXPY's keys."""
        data = {"A": self.A, "b": self.b, "c": self.c, "dims": self.dims}
        return data if self.P is None else data | {"P": self.P}

    @cached_property
    def cones(self) -> list[Any]:
        """K, as Clarabel describes it."""
        return internals.dims_to_solver_cones(self.dims)

    @cached_property
    def is_fixed(self) -> np.ndarray:
        """Whether each row is free of parameters."""
        varies = abs(self._to_b[:, :-1]).sum(1) > 0
        varies[self.A.indices[abs(self._to_A[:, :-1]).sum(1) > 0]] = True
        return ~varies

    def refresh(self) -> None:
        """Take the values that the problem's parameters have now."""
        for reduction in self.chain.reductions:  # a complex or symmetric parameter has a stand-in
            reduction.update_parameters(self._problem)
        self._put_in({one.id: dense(one.value) for one in self._program.parameters})

    def set(self, values: Mapping[str, Array]) -> None:
        """Take a value for every parameter, by name."""
        self._put_in({one.id: values[name] for name, one in self._named.items()})

    def columns(self, variable: cp.Variable) -> slice | None:
        """Where a variable without attributes lies in x; None if the problem does not have it."""
        start = self._program.var_id_to_col.get(variable.id)
        return None if start is None else slice(start, start + variable.size)

    def slopes_of_b(self, name: str, weights: Array) -> Array:
        """The derivative of `weights` · b in each entry of a parameter."""
        parameter = self._named[name]
        start = self._program.param_id_to_col[parameter.id]
        return (weights @ self._to_b)[start : start + parameter.size]

    def unpack(self, raw: Any) -> None:
        """Give the problem its status, values and multipliers from Clarabel's result."""
        status = _STATUSES.get(str(raw.status))
        if status and self._places is not None:
            primal, dual = self._selected(self._places, raw)
            internals.save_solution(self._problem, status, primal, dual, raw)
        else:
            self._problem.unpack_results(raw, self.chain, self._inverse)

    @cached_property
    def _named(self) -> dict[str, cp.Parameter]:
        return {one.name(): one for one in self._program.parameters}

    def _put_in(self, values: Mapping[int, Array]) -> None:
        theta = np.ones(self._to_b.shape[1])  # the last entry is for the constant terms
        for key, value in values.items():
            entries = np.asarray(value).ravel(order="F")
            start = self._program.param_id_to_col[key]
            theta[start : start + len(entries)] = entries
        self.A.data[:] = self._to_A @ theta
        self.b = self._to_b @ theta
        costs = self._to_c @ theta
        self.c, self.d = costs[:-1], costs[-1]
        if self.P is not None:
            self.P.data[:] = self._to_P @ theta

    @cached_property
    def _places(self) -> tuple[_Places, _Places] | None:
        """Where each variable lies in Clarabel's x, and each multiplier in its z.

        CVXPY shows them when it reads a result whose entries count up. It is None if that does not
        explain a random result too, as when a semidefinite multiplier is rescaled.
        """
        rows, columns = self.A.shape
        rng = np.random.default_rng(0)
        counting = _result(np.arange(columns, dtype=float), np.arange(rows, dtype=float))
        random = _result(rng.standard_normal(columns), rng.standard_normal(rows))
        shown = self.chain.invert(counting, self._inverse)
        places = _as_indices(shown.primal_vars), _as_indices(shown.dual_vars)
        true = self.chain.invert(random, self._inverse)
        pairs = zip(self._selected(places, random), (true.primal_vars, true.dual_vars), strict=True)
        agree = all(np.array_equal(ours[k], theirs[k]) for ours, theirs in pairs for k in ours)
        return places if agree else None

    def _selected(
        self, places: tuple[_Places, _Places], raw: Any
    ) -> tuple[dict[int, Array], dict[int, Array]]:
        """The values of the variables, and the multipliers, by id."""
        x, z = np.array(raw.x), np.array(raw.z)
        primal = {
            one.id: one.project(x.take(places[0][one.id], mode="clip"))
            for one in self._problem.variables()
        }
        return primal, {key: z.take(where, mode="clip") for key, where in places[1].items()}


def _entries(tensor: Any, which: np.ndarray) -> scipy.sparse.coo_array:
    places = tensor.row[which], tensor.col[which]
    return scipy.sparse.coo_array((tensor.data[which], places), tensor.shape)


def _matrix_and_map(tensor: Any, rows: int, columns: int) -> tuple[Any, Any]:
    """A matrix with the entries that `tensor` can fill, and the map from the parameters to them."""
    tensor = scipy.sparse.coo_array(tensor, copy=True)
    tensor.eliminate_zeros()
    places, entry = np.unique(tensor.row, return_inverse=True)
    shape = len(places), tensor.shape[1]
    to_entries = scipy.sparse.csr_array((tensor.data, (entry, tensor.col)), shape)
    column, row = np.divmod(places, rows)
    starts = np.searchsorted(column, np.arange(columns + 1))
    return scipy.sparse.csc_array((np.ones(len(row)), row, starts), (rows, columns)), to_entries


def _result(x: Array, z: Array) -> SimpleNamespace:
    """An imitation of Clarabel's result."""
    return SimpleNamespace(status="Solved", x=x, z=z, obj_val=0.0, solve_time=0.0, iterations=0)


def _as_indices(values: Mapping[int, Any]) -> _Places:
    return {key: np.asarray(dense(value)).real.astype(int) for key, value in values.items()}
