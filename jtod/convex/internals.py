"""What compiling and solving a problem take from beyond CVXPY's public interface."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from jtod.inputs.checks import Array

__all__ = ["dims_to_solver_cones", "has_solution", "in_cones", "save_solution", "solver_cache"]


def in_cones(problem: cp.Problem) -> cp.Problem:
    """The problem with each atom replaced by its cone, as the first stage of compiling does."""
    return cp.reductions.Dcp2Cone().apply(problem)[0]


def has_solution(problem: cp.Problem) -> bool:
    """Whether the last solve left a point, however inaccurate."""
    return problem.status in cp.settings.SOLUTION_PRESENT


def solver_cache(problem: cp.Problem) -> dict[str, Any]:
    """A place for what belongs to the problem's compilation. CVXPY empties it with that."""
    return problem._solver_cache  # noqa: SLF001


def save_solution(
    problem: cp.Problem, status: str, primal: dict[int, Array], dual: dict[int, Array], raw: Any
) -> None:
    """Give a problem its values and multipliers, by id, from Clarabel's result `raw`."""
    figures = {cp.settings.SOLVE_TIME: raw.solve_time, cp.settings.NUM_ITERS: raw.iterations}
    solution = Solution(status, np.nan, primal, dual, figures)
    problem.unpack(solution)
    solution.opt_val = problem.value
    problem._solver_stats = SolverStats.from_dict(figures, "CLARABEL")  # noqa: SLF001
