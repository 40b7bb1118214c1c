"""Small helpers for CVXPY expressions and their values."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jtod.errors import InputError
from jtod.inputs.checks import Array


@contextmanager
def refusing_deep_formulas(what: str = "a formula") -> Iterator[None]:
    """Name the cause when CVXPY, which works by recursion, runs out of stack."""
    try:
        yield
    except RecursionError:
        raise InputError(
            f"{what} is nested too deeply for CVXPY; write it with vectors,"
            " such as one cp.max(cp.hstack(...)) in place of a chain of cp.maximum"
        ) from None


def listed(returned: Any) -> list[Any]:
    """What a constraint's function returned, as a list."""
    return list(returned) if isinstance(returned, list | tuple) else [returned]


def dense(value: Any) -> Any:
    """A node's value as an array, where a constant may be a sparse matrix."""
    return value.toarray() if hasattr(value, "toarray") else value


def finite(values: Any) -> Array:
    """The values, with 0 in place of those that are not finite."""
    return np.where(np.isfinite(values), values, 0)
