"""Advice for the commonest mistake in a formula: a NumPy function applied to a CVXPY expression."""

import traceback

import cvxpy as cp
import numpy as np

_GENERAL_ADVICE = (
    "the attributes of x are CVXPY expressions, so use CVXPY's functions on them, such as cp.sum,"
    " cp.hstack and cp.maximum, and @ for a matrix product"
)
# Where CVXPY's function has another name than NumPy's.
_OTHER_NAMES = {
    "absolute": "cp.abs",
    "log2": "cp.log(...) / np.log(2)",
    "log10": "cp.log(...) / np.log(10)",
    "amax": "cp.max",
    "amin": "cp.min",
}
# What Python or CVXPY says when plain arithmetic asks an expression for a number or a truth value.
_SYMPTOMS = ("truth value of a constraint", "must be real number", "Strict inequalities")


def explained(error: Exception) -> str:
    """The message for an error that a user's function raised."""
    name = _numpy_function(error)
    if name is None:
        first_line = str(error).strip().partition("\n")[0]
        if any(symptom in first_line for symptom in _SYMPTOMS):
            return f"{first_line.rstrip('.')}; {_GENERAL_ADVICE}"
        return str(error)
    replacement = _OTHER_NAMES.get(name, f"cp.{name}" if hasattr(cp, name) else None)
    if replacement is None:
        return f"NumPy's {name} failed ({_first_sentence(error)}); {_GENERAL_ADVICE}"
    return f"NumPy's {name} does not take a CVXPY expression; use {replacement}"


def _numpy_function(error: Exception) -> str | None:
    """The NumPy function that was given a CVXPY expression, if the error came from one."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name == "__array_ufunc__" and module.startswith("cvxpy"):
            return str(frame.f_locals["ufunc"].__name__)
        if module.startswith("cvxpy"):
            return None
        if module.startswith("numpy"):
            has_expression = any(map(_holds_expression, frame.f_locals.values()))
            return frame.f_code.co_name if has_expression else None
    return None


def _holds_expression(value: object) -> bool:
    """NumPy may have wrapped the expression in an array of objects already."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(isinstance(entry, cp.Expression) for entry in value.flat)
    return isinstance(value, cp.Expression)


def _first_sentence(error: Exception) -> str:
    return str(error).strip().partition(".")[0]
