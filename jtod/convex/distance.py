"""The squared distance from a point, for projections, repairs and proximal terms."""

from collections.abc import Callable

import cvxpy as cp

from jtod.convex.variables import Leaves


def squared_distance(
    x: Leaves,
    centre: Callable[[cp.Variable], cp.Expression],
    precoder_weight: float = 1.0,
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """From the `centre` of each of the solver's variables, and the constraints that define it.

    Each move is a variable of its own, so a parameter may multiply the distance.
    """
    moves = [cp.Variable(leaf.shape) for leaf in x.chosen]
    definitions = [move == leaf - centre(leaf) for move, leaf in zip(moves, x.chosen, strict=True)]
    precoder, *others = map(cp.sum_squares, moves)
    return precoder_weight * precoder + sum(others), definitions
