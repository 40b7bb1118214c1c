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
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from jtod.certificates.cones import Cones, narrowed
from jtod.errors import InputError, SolverError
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
        self._problem, self.solves, rng = problem, 0, np.random.default_rng(0)
        values = {one.name(): rng.uniform(1, 2, one.shape) for one in problem.parameters()}
        for parameter in problem.parameters():
            parameter.value = values[parameter.name()]
        data, self._chain, self._inverse = problem.get_problem_data(
            "CLARABEL", enforce_dpp=True, solver_opts={"use_quad_obj": False}
        )
        self._program = program = data[cp.settings.PARAM_PROB]
        self._cones, self._solver_cones = Cones(data["dims"]), dims_to_solver_cones(data["dims"])
        self._places = {
            one.name(): program.param_id_to_col[one.id] + np.arange(one.size)
            for one in problem.parameters()
        }
        fixed = self._read(program, *data["A"].shape)
        self.set(values)
        pairs = (self._A, data["A"]), (self._b, data["b"]), (self._c, data["c"])
        if any(abs(ours - theirs).max() > 1e-12 * abs(theirs).max() for ours, theirs in pairs):
            raise SolverError(f"CVXPY {cp.__version__} compiles in a way that jtod cannot verify")

        low, high = np.full((2, len(self._c)), np.inf) * [[-1], [1]]
        for variable, least, most in ranges:
            if variable.id in program.var_id_to_col:
                low[self.columns(variable)], high[self.columns(variable)] = least, most
        M = self._cones.inequalities(len(fixed))
        M = M[abs(M) @ ~fixed == 0]
        self._steady, self.low, self.high = (M @ self._A, M @ self._b), low, high
        self.narrow()
        # A row on one variable says no more than its range, and its multiplier hides the slope.
        self._plain = fixed & (np.bincount(self._A.indices, minlength=len(fixed)) == 1)
        self._plain[data["dims"].zero + data["dims"].nonneg :] = False
        self._solver: Any = None
        self._settings, self.clock = clarabel.DefaultSettings(), clock
        for key, value in _OPTIONS.items():
            setattr(self._settings, key, value)

    def narrow(self) -> None:
        """Tighten each variable's range by the others', through the rows that never change."""
        self.low, self.high = narrowed(*self._steady, self.low, self.high)

    def columns(self, variable: cp.Variable) -> slice:
        """Where a variable without attributes lies in x."""
        start = self._program.var_id_to_col[variable.id]
        return slice(start, start + variable.size)

    def set(self, values: Mapping[str, Array]) -> None:
        """Give every parameter a value, by name."""
        theta = np.ones(self._to_b.shape[1])
        for name, places in self._places.items():
            theta[places] = np.ravel(values[name], order="F")
        self._A.data[:], self._b, costs = self._to_A @ theta, self._to_b @ theta, self._to_c @ theta
        self._c, self._d = costs[:-1], costs[-1]

    def minimize(self, aim: tuple[cp.Variable, Array] | None = None) -> Answer:
        """Bound the problem's objective, or else a variable's entries times some weights."""
        c, d = self._c, self._d
        if aim is not None:
            c, d = np.zeros(len(c)), 0.0
            c[self.columns(aim[0])] = aim[1]
        raw = self._solve(c)
        self.solves += 1
        x, z = (np.zeros(len(c)), 0 * self._b) if raw is None else map(np.array, (raw.x, raw.z))
        with np.errstate(all="ignore"):
            x, z = (np.where(np.abs(v) < 1e100, v, 0) for v in (x, z))
            z = self._cones.dual(np.where(self._plain, 0, z))
            far = FAR * np.maximum(np.abs(x), 1)
            low = np.where(np.isfinite(self.low), self.low, np.minimum(self.high, 0) - far)
            high = np.where(np.isfinite(self.high), self.high, np.maximum(self.low, 0) + far)
            reach, terms = np.maximum(-low, high), self._A.data * z[self._A.indices]
            pull: Any = np.bincount(self._column, terms, len(c))
            size = np.abs(terms) @ reach[self._column] + np.abs(self._b) @ np.abs(z)

            def least(slopes: Array, size: float) -> float:
                ends = slopes @ np.where(slopes > 0, low, high)
                return float(ends - self._b @ z - 1e-13 * size)

            # With no objective at all, a bound above zero shows that there is no solution.
            if least(pull, size) > 0:
                return Answer(np.inf, x, z, 0 * c)
            bound = d + least(c + pull, size + np.abs(c) @ reach + abs(d))
        return Answer(bound if np.isfinite(bound) else -np.inf, x, z, c + pull, raw)

    def price(self, answer: Answer, name: str) -> Array:
        """How fast the bound rises with each entry of a parameter that is only added."""
        return -(self._from_b @ answer.z)[self._places[name]]

    def unpack(self, answer: Answer) -> bool:
        """Give the problem's variables the solver's point, if there is one."""
        with suppress(cp.SolverError, AttributeError), warnings.catch_warnings(action="ignore"):
            self._problem.unpack_results(answer.raw, self._chain, self._inverse)
            return self._problem.status in cp.settings.SOLUTION_PRESENT
        return False

    def _read(self, program: Any, rows: int, columns: int) -> np.ndarray:
        """Keep the maps from the parameters to the data. Returns which rows have no parameter."""
        tensor = scipy.sparse.coo_array(program.A)
        tensor.eliminate_zeros()
        places, entry = np.unique(tensor.row, return_inverse=True)
        maps = scipy.sparse.csr_array(
            (tensor.data, (entry, tensor.col)), (len(places), tensor.shape[1])
        )
        column, row = np.divmod(places, rows)
        count = np.count_nonzero(column < columns)
        self._column, self._to_A, self._to_c = column[:count], -maps[:count], program.q.tocsr()
        self._to_b = scipy.sparse.eye_array(rows, format="csc")[:, row[count:]] @ maps[count:]
        self._from_b = self._to_b.T.tocsr()
        starts = np.searchsorted(self._column, np.arange(columns + 1))
        self._A = scipy.sparse.csc_array((np.ones(count), row[:count], starts), (rows, columns))
        varies = tensor.row[tensor.col < tensor.shape[1] - 1] % rows
        return np.bincount(varies, minlength=rows) == 0

    def _solve(self, c: Array) -> Any:
        self._settings.time_limit = self.clock()
        try:
            if self._solver is None:
                data = scipy.sparse.csc_array((len(c), len(c))), c, self._A, self._b
                self._solver = clarabel.DefaultSolver(*data, self._solver_cones, self._settings)
            else:
                lists = {"q": c.tolist(), "A": self._A.data.tolist(), "b": self._b.tolist()}
                self._solver.update(**lists, settings=self._settings)
            return self._solver.solve()
        except BaseException as error:
            # Clarabel reports a numerical breakdown as a Rust panic, which is no Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            self._solver = None
            return None
