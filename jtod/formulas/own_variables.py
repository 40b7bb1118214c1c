"""The user's own CVXPY variables."""

from collections.abc import Iterable, Mapping

import cvxpy as cp
import numpy as np

from jtod.errors import InputError
from jtod.formulas import internals
from jtod.formulas.formula import Formula
from jtod.inputs.checks import Array
from jtod.model.decoding.shares import FRACTIONS, TIME_SHARES

_SIGNS = ("nonneg", "nonpos", "pos", "neg", "bounds")
STRUCTURES = ("symmetric", "PSD", "NSD")


def own_variables(formulas: Iterable[Formula]) -> dict[str, cp.Variable]:
    """The user's variables in the formulas, by name.

    Those without a name are numbered as they appear, so a function may make its own on each call.
    """
    found: dict[int, cp.Variable] = {}
    for formula in formulas:
        for variable in formula.own:
            _check(formula.what, variable)
            found.setdefault(variable.id, variable)
    named: dict[str, cp.Variable] = {}
    for number, variable in enumerate(found.values(), 1):
        name = internals.given_name(variable)
        if name is None or name in named or name in (FRACTIONS, TIME_SHARES):
            name = f"variable_{number}"
        named[name] = variable
    return named


def set_own_values(own: dict[str, cp.Variable], values: Mapping[str, Array]) -> None:
    """Give the user's variables the values that belong to a design."""
    for name in own.keys() & values.keys():
        internals.set_value(own[name], np.array(values[name]))


def is_symmetric(variable: cp.Variable) -> bool:
    """Whether the variable was declared a symmetric or a semidefinite matrix."""
    return any(variable.attributes[key] for key in STRUCTURES)


def _check(what: str, variable: cp.Variable) -> None:
    for key, value in variable.attributes.items():
        if key not in (*_SIGNS, *STRUCTURES) and value is not False and value is not None:
            raise InputError(f"{what} has a variable that is {key}; only real, dense ones will do")
    if variable.value is not None and not np.isfinite(variable.value).all():
        raise InputError(f"{what} has a variable whose value is not finite")
