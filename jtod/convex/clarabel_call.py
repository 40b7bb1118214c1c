"""Calls Clarabel on a problem's data, and keeps its set-up for the next data of the same sparsity.

The set-up orders the KKT system, in a time that can grow as the square of a formula's rows. This is
no warm start: each solve begins at Clarabel's default point, with only its own options.
"""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse

from jtod.convex.internals import dims_to_solver_cones

_INFINITE = 1e20  # Clarabel's set-up removes a row whose limit is this large


def call_clarabel(data: dict[str, Any], options: dict[str, Any], cache: dict[str, Any]) -> Any:
    """Clarabel's result for CVXPY's `data`. `cache` belongs to the problem."""
    A, b, c = data["A"].tocsc(), data["b"], data["c"]
    P = _upper_triangle(data.get("P"), len(c))
    if not all(np.isfinite(values).all() for values in (P.data, c, A.data)) or np.isnan(b).any():
        raise ValueError("the problem's data are not finite")
    settings = clarabel.DefaultSettings()
    for key, value in {"verbose": False, **options}.items():
        setattr(settings, key, value)

    sparsity = [index.tobytes() for M in (P, A) for index in (M.indices, M.indptr)]
    set_up = sparsity, repr(data["dims"]), options | {"time_limit": None}
    # It is taken out of the cache, so that a solver that breaks down is not used again.
    solver, last_set_up = cache.pop("Clarabel's set-up", (None, None))
    depends_on_values = settings.equilibrate_enable or (np.abs(b) >= _INFINITE).any()
    if set_up == last_set_up and not depends_on_values and solver.is_data_update_allowed():
        values = {"P": P.data, "q": c, "A": A.data, "b": b}
        solver.update(**{key: one.tolist() for key, one in values.items()}, settings=settings)
    else:
        solver = clarabel.DefaultSolver(P, c, A, b, dims_to_solver_cones(data["dims"]), settings)
    result = solver.solve()
    cache["Clarabel's set-up"] = solver, set_up
    return result


def _upper_triangle(P: Any, size: int) -> Any:
    if P is None:
        return scipy.sparse.csc_array((size, size))
    P = P.tocsc()
    columns = np.repeat(np.arange(size), np.diff(P.indptr))
    return P if (P.indices <= columns).all() else scipy.sparse.triu(P, format="csc")
