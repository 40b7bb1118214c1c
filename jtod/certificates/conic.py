"""Lower bounds on a CVXPY problem that rest on no solver's word.

The compiled problem is: minimise cᵀx + d subject to b - A x ∈ K. For any z in the dual cone, each
feasible x has

    cᵀx + d  ≥  d - bᵀz + (c + Aᵀz)ᵀx,

and the last term has a least value over the variables' ranges. The solver only suggests z: a poor
one gives a weak bound, never a false one. Its status is not read.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse

from jtod.certificates.cones import Cones, narrowed
from jtod.convex.internals import ConicForm, has_solution
from jtod.errors import InputError
from jtod.inputs.checks import Array

# A variable that no constraint gives a range is taken to be within this multiple of its size.
FAR = 1e4
_OPTIONS = {
    "verbose": False,
    "max_threads": 1,
    "max_iter": 60,
    "iterative_refinement_max_iter": 1,  # more take longer, and tighten no bound
    "static_regularization_constant": 1e-10,
    "direct_solve_method": "qdldl",
    "equilibrate_enable": False,
    # These two would change the problem's shape, which must stay for its data to be replaced.
    "presolve_enable": False,
    "chordal_decomposition_enable": False,
}


class Answer(NamedTuple):
    """`bound` is proved, and infinite if there is no solution. The rest is the solver's guess.

    At every solution x the objective is at least `bound` plus |`slopes`ᵢ| times the distance of xᵢ
    from the end of its range that the slope favours, for each i.
    """

    bound: float
    x: Array
    z: Array
    slopes: Array
    raw: Any = None


class Conic:
    """A problem compiled once. `ranges` are (variable, low, high) that are known to hold.

    `clock` is called before each solve, and gives the seconds that it may take. Compiling
    overwrites the problem's parameters, so none may be a user's.
    """

    def __init__(
        self,
        problem: cp.Problem,
        ranges: Iterable[tuple[Any, Any, Any]] = (),
        clock: Callable[[], float] = lambda: np.inf,
    ) -> None:
        if not problem.is_dpp():
            raise InputError("a constraint uses the MSE, SINR or rates in a way that has no bound")
        self._problem, self.solves = problem, 0
        self._form = form = ConicForm(problem)
        self._cones, fixed = Cones(form.dims), form.is_fixed
        self._column = np.repeat(np.arange(len(form.c)), np.diff(form.A.indptr))

        low, high = np.full((2, len(form.c)), np.inf) * [[-1], [1]]
        for variable, least, most in ranges:
            if (columns := form.columns(variable)) is not None:
                low[columns], high[columns] = least, most
        M = self._cones.inequalities(len(fixed))
        M = M[abs(M) @ ~fixed == 0]
        self._steady, self.low, self.high = (M @ self._form.A, M @ self._form.b), low, high
        self.narrow()
        # A row on one variable says no more than its range, and its multiplier hides the slope.
        self._plain = fixed & (np.bincount(self._form.A.indices, minlength=len(fixed)) == 1)
        self._plain[form.dims.zero + form.dims.nonneg :] = False
        self._solver: Any = None
        self._settings, self.clock = clarabel.DefaultSettings(), clock
        for key, value in _OPTIONS.items():
            setattr(self._settings, key, value)

    def narrow(self) -> None:
        """Tighten each variable's range by the others', through the rows that never change."""
        self.low, self.high = narrowed(*self._steady, self.low, self.high)

    def columns(self, variable: cp.Variable) -> slice:
        """Where a variable without attributes lies in x."""
        columns = self._form.columns(variable)
        assert columns is not None
        return columns

    def set(self, values: Mapping[str, Array]) -> None:
        """Give every parameter a value, by name."""
        self._form.set(values)

    def minimize(self, aim: tuple[cp.Variable, Array] | None = None) -> Answer:
        """Bound the problem's objective, or else a variable's entries times some weights."""
        c, d = self._form.c, self._form.d
        if aim is not None:
            c, d = np.zeros(len(c)), 0.0
            c[self.columns(aim[0])] = aim[1]
        raw = self._solve(c)
        self.solves += 1
        x, z = (
            (np.zeros(len(c)), 0 * self._form.b) if raw is None else map(np.array, (raw.x, raw.z))
        )
        with np.errstate(all="ignore"):
            x, z = (np.where(np.abs(v) < 1e100, v, 0) for v in (x, z))
            z = self._cones.dual(np.where(self._plain, 0, z))
            far = FAR * np.maximum(np.abs(x), 1)
            low = np.where(np.isfinite(self.low), self.low, np.minimum(self.high, 0) - far)
            high = np.where(np.isfinite(self.high), self.high, np.maximum(self.low, 0) + far)
            reach, terms = np.maximum(-low, high), self._form.A.data * z[self._form.A.indices]
            pull: Any = np.bincount(self._column, terms, len(c))
            size = np.abs(terms) @ reach[self._column] + np.abs(self._form.b) @ np.abs(z)

            def least(slopes: Array, size: float) -> float:
                ends = slopes @ np.where(slopes > 0, low, high)
                return float(ends - self._form.b @ z - 1e-13 * size)

            # With no objective at all, a bound above zero shows that there is no solution.
            if least(pull, size) > 0:
                return Answer(np.inf, x, z, 0 * c)
            bound = d + least(c + pull, size + np.abs(c) @ reach + abs(d))
        return Answer(bound if np.isfinite(bound) else -np.inf, x, z, c + pull, raw)

    def price(self, answer: Answer, name: str) -> Array:
        """How fast the bound rises with each entry of a parameter that is only added."""
        return -self._form.slopes_of_b(name, answer.z)

    def unpack(self, answer: Answer) -> bool:
        """Give the problem's variables the solver's point, if there is one."""
        with suppress(cp.SolverError, AttributeError), warnings.catch_warnings(action="ignore"):
            self._form.unpack(answer.raw)
            return has_solution(self._problem)
        return False

    def _solve(self, c: Array) -> Any:
        self._settings.time_limit = self.clock()
        try:
            if self._solver is None:
                data = scipy.sparse.csc_array((len(c), len(c))), c, self._form.A, self._form.b
                self._solver = clarabel.DefaultSolver(*data, self._form.cones, self._settings)
            else:
                lists = {
                    "q": c.tolist(),
                    "A": self._form.A.data.tolist(),
                    "b": self._form.b.tolist(),
                }
                self._solver.update(**lists, settings=self._settings)
            return self._solver.solve()
        except BaseException as error:
            # Clarabel reports a numerical breakdown as a Rust panic, which is no Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            self._solver = None
            return None
