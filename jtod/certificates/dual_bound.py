"""Lower bounds on a CVXPY problem by weak duality, which hold whatever the solver returns.

The compiled problem is: minimise cᵀx + d subject to b - A x ∈ K. For any z in the dual cone, each
feasible x has::

    cᵀx + d  ≥  d - bᵀz + (c + Aᵀz)ᵀx.

The reduced costs c + Aᵀz need not vanish, because the last term has a least value over the ranges
of the variables. The solver only supplies z, and its status is not read. A poor z gives a weak
bound, never a false one.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse

from jtod.certificates.cones import Cones
from jtod.certificates.intervals import SUM_ROUNDING, tightened_ranges
from jtod.convex.conic_form import ConicForm
from jtod.convex.internals import has_solution
from jtod.errors import InputError
from jtod.inputs.checks import Array

# A variable that no constraint gives a range is assumed to be within this multiple of its size.
# A larger multiple would assume less, but magnify the solver's residuals in the bound.
_ASSUMED_RANGE = 1e4
_GREATEST_ENTRY = 1e100  # an entry of a solution beyond this is discarded, lest a product overflow
_CLARABEL_OPTIONS = {
    "verbose": False,
    "max_threads": 1,
    "max_iter": 60,  # a solve that stops early still gives a valid bound
    "iterative_refinement_max_iter": 1,  # more take longer, and tighten no bound
    "static_regularization_constant": 1e-10,  # below the default, for smaller residuals
    "direct_solve_method": "qdldl",
    "equilibrate_enable": False,  # the node problem is scaled already
    # These two would change the problem's shape, which must stay for its data to be replaced.
    "presolve_enable": False,
    "chordal_decomposition_enable": False,
}


class DualBound(NamedTuple):
    """A proved lower bound, with the solver's unverified solution.

    Attributes:
        bound: No feasible x has a lower objective. It is infinite if no x is feasible.
        x: The solver's primal point.
        z: The multipliers, moved into the dual cone.
        reduced_costs: c + Aᵀz. For each i, the objective at a feasible x is at least `bound` plus
            the magnitude of entry i times the distance of xᵢ from its better end: the lower end of
            its range if the entry is positive, and otherwise the upper.
        solver_result: Clarabel's own result, if there is one.
    """

    bound: float
    x: Array
    z: Array
    reduced_costs: Array
    solver_result: Any = None


class DualBounder:
    """Compiles a problem once, and bounds its minimum for any values of its parameters.

    Args:
        problem: A DPP problem. Compiling overwrites its parameters, so none may be a user's.
        ranges: Triples (variable, low, high) that are known to hold.
        seconds_left: Called before each solve, for its time limit. It may raise to stop a search.

    Attributes:
        low: The lower end of the range of each entry of x, which a caller may tighten.
        high: The upper end, likewise.
        solve_count: How many times the solver was called.
    """

    def __init__(
        self,
        problem: cp.Problem,
        ranges: Iterable[tuple[Any, Any, Any]] = (),
        seconds_left: Callable[[], float] = lambda: np.inf,
    ) -> None:
        if not problem.is_dpp():
            raise InputError("a constraint uses the MSE, SINR or rates in a way that has no bound")
        form = ConicForm.with_linear_objective(problem)
        row_count, column_count = form.A.shape
        self._problem = problem
        self._form = form
        self._cones = Cones(form.dims)
        self._column_of_entry = np.repeat(np.arange(column_count), np.diff(form.A.indptr))
        self.seconds_left = seconds_left
        self.solve_count = 0

        self.low = np.full(column_count, -np.inf)
        self.high = np.full(column_count, np.inf)
        for variable, low, high in ranges:
            columns = form.columns(variable)
            if columns is not None:
                self.low[columns] = low
                self.high[columns] = high
        # Only the rows without parameters give ranges that hold for all values of the parameters.
        M = self._cones.implied_inequalities(row_count)
        M = M[abs(M) @ ~form.is_fixed == 0]
        self._fixed_inequalities = (M @ form.A, M @ form.b)
        self.tighten_ranges()

        # A fixed linear row on one variable is already in that variable's range. Its multiplier
        # would cancel the reduced cost that bound tightening needs, so it is set to zero.
        has_one_variable = np.bincount(form.A.indices, minlength=row_count) == 1
        is_linear = np.arange(row_count) < form.dims.zero + form.dims.nonneg
        self._is_range_row = form.is_fixed & has_one_variable & is_linear

        self._solver: Any = None
        self._settings = clarabel.DefaultSettings()
        for key, value in _CLARABEL_OPTIONS.items():
            setattr(self._settings, key, value)

    def tighten_ranges(self) -> None:
        """Tighten each variable's range by the others', through the rows without parameters."""
        self.low, self.high = tightened_ranges(*self._fixed_inequalities, self.low, self.high)

    def columns(self, variable: cp.Variable) -> slice:
        """Where a variable without attributes lies in x."""
        columns = self._form.columns(variable)
        assert columns is not None
        return columns

    def set_parameters(self, values: Mapping[str, Array]) -> None:
        """Give every parameter a value, by name."""
        self._form.set(values)

    def minimize(self, linear_objective: tuple[cp.Variable, Array] | None = None) -> DualBound:
        """Bound the problem's objective, or else the given (variable, coefficients)."""
        c = self._form.c
        d = self._form.d
        if linear_objective is not None:
            variable, coefficients = linear_objective
            c = np.zeros(len(c))
            c[self.columns(variable)] = coefficients
            d = 0.0
        result = self._solve(c)
        self.solve_count += 1
        with np.errstate(all="ignore"):  # a failed solve may return anything
            return self._verified(c, d, result)

    def sensitivity(self, dual: DualBound, name: str) -> Array:
        """The derivative of the bound in each entry of a parameter that appears only in b."""
        return -self._form.slopes_of_b(name, dual.z)

    def load_solution(self, dual: DualBound) -> bool:
        """Give the problem's variables the solver's point, and return whether there was one."""
        with suppress(cp.SolverError, AttributeError), warnings.catch_warnings(action="ignore"):
            self._form.unpack(dual.solver_result)
            return has_solution(self._problem)
        return False

    def _verified(self, c: Array, d: float, result: Any) -> DualBound:
        """Evaluate the weak duality bound at the solver's multipliers, in NumPy."""
        A = self._form.A
        b = self._form.b
        x = np.zeros(len(c)) if result is None else _finite(result.x)
        z = np.zeros(len(b)) if result is None else _finite(result.z)
        z = self._cones.into_dual(np.where(self._is_range_row, 0, z))

        assumed = _ASSUMED_RANGE * np.maximum(np.abs(x), 1)
        low = np.where(np.isfinite(self.low), self.low, np.minimum(self.high, 0) - assumed)
        high = np.where(np.isfinite(self.high), self.high, np.maximum(self.low, 0) + assumed)
        greatest_x = np.maximum(-low, high)

        products = A.data * z[A.indices]
        At_z: Any = np.bincount(self._column_of_entry, products, len(c))
        # The sum of the magnitudes of all terms, which sets the allowance for rounding.
        magnitude = np.abs(products) @ greatest_x[self._column_of_entry] + np.abs(b) @ np.abs(z)

        def least_lagrangian(reduced_costs: Array, magnitude: float) -> float:
            over_ranges = reduced_costs @ np.where(reduced_costs > 0, low, high)
            return float(over_ranges - b @ z - SUM_ROUNDING * magnitude)

        # Farkas' lemma: a positive bound on the objective 0 proves that no x is feasible.
        if least_lagrangian(At_z, magnitude) > 0:
            return DualBound(np.inf, x, z, np.zeros(len(c)))
        bound = d + least_lagrangian(c + At_z, magnitude + np.abs(c) @ greatest_x + abs(d))
        return DualBound(bound if np.isfinite(bound) else -np.inf, x, z, c + At_z, result)

    def _solve(self, c: Array) -> Any:
        """Clarabel's result for the cost vector `c`, or None if it failed."""
        form = self._form
        self._settings.time_limit = self.seconds_left()
        try:
            if self._solver is None:
                no_quadratic_cost = scipy.sparse.csc_array((len(c), len(c)))
                self._solver = clarabel.DefaultSolver(
                    no_quadratic_cost, c, form.A, form.b, form.cones, self._settings
                )
            else:
                self._solver.update(
                    q=c.tolist(), A=form.A.data.tolist(), b=form.b.tolist(), settings=self._settings
                )
            return self._solver.solve()
        except BaseException as error:
            # Clarabel reports a numerical breakdown as a Rust panic, which is no Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            self._solver = None
            return None


def _finite(values: Any) -> Array:
    """The values as an array, with 0 for each that is huge or not a number."""
    array = np.array(values)
    return np.where(np.abs(array) < _GREATEST_ENTRY, array, 0)
