"""Evaluate and rebuild CVXPY expressions, around the faults of `.value` and `.copy`."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np


def listed(returned: Any) -> list[Any]:
    """What a constraint's function returned, as a list."""
    return list(returned) if isinstance(returned, list | tuple) else [returned]


def evaluate(expression: cp.Expression) -> Any:
    """The expression's value in NumPy, at its variables' values. It ignores the domain."""
    with np.errstate(all="ignore"):
        try:
            value = expression.value
        except (ValueError, np.linalg.LinAlgError):  # some atoms raise outside their domain
            value = np.full(expression.shape, np.nan)
    value = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if not expression.is_complex():
        value = np.asarray(value.real, dtype=float)
    return value.reshape(expression.shape) if value.size == expression.size else value


def rebuilt(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """`node` on other arguments."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    copy = node.copy(args)
    # Some atoms' copies forget `keepdims`.
    return copy if copy.shape == node.shape else cp.reshape(copy, node.shape, order="F")


def substituted(node: cp.Expression, leaves: Mapping[int, cp.Expression]) -> cp.Expression:
    """`node` with some variables, by their id, replaced."""
    if isinstance(node, cp.Variable):
        return leaves.get(node.id, node)
    return rebuilt(node, [substituted(arg, leaves) for arg in node.args]) if leaves else node


def agree(first: Any, second: Any) -> bool:
    """Whether two values have one shape, and the same entries wherever the first is finite."""
    if first.shape != second.shape:
        return False
    known = np.isfinite(first)
    size = np.abs(first[known]).max(initial=0)
    return bool((np.abs(first[known] - second[known]) <= 1e-6 * size + 1e-12 * (size == 0)).all())
