"""The squared distance from a point, for projections, repairs and proximal terms."""

from collections.abc import Sequence

import cvxpy as cp


def squared_distance(
    moves: Sequence[cp.Expression], precoder_weight: float = 1.0
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The sum of the squares of the `moves`, the precoder's first, and its defining constraints.

    Each move gets a variable of its own, so a parameter may multiply the distance.
    """
    variables = [cp.Variable(move.shape) for move in moves]
    definitions = [variable == move for variable, move in zip(variables, moves, strict=True)]
    precoder, *others = map(cp.sum_squares, variables)
    return precoder_weight * precoder + sum(others), definitions
