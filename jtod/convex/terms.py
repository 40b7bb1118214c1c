"""Named constraints and the penalty: merged, checked for convexity and scaled for the solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from jtod import constraints as shipped
from jtod.convex.scaling import balanced, evaluate
from jtod.convex.variables import Variables
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.scenario import Scenario

Constraints = Mapping[str, Callable[[Variables], Any] | None]
Penalty = Callable[[Variables], Any]

# A limit on the MSE is aimed at from this far inside, so that the true MSE meets it.
MSE_MARGIN = 1e-6


@dataclass(frozen=True)
class Term:
    """One CVXPY constraint, as `excess` ≤ 0 or = 0. The user's own quantity is `excess * size`.

    A `soft` term depends on the MSE, of which a step has only a model.
    """

    excess: cp.Expression
    size: Array
    equality: bool
    soft: bool

    def violation(self) -> Array:
        """How far each row is broken, relative to its size, at the variables' values."""
        excess = np.nan_to_num(evaluate(self.excess), nan=np.inf, posinf=np.inf)
        return np.abs(excess) if self.equality else np.maximum(excess, 0)


def in_force(scenario: Scenario, changes: Constraints | None) -> dict[str, Any]:
    """The scenario's stock constraints, with `changes` added, replaced or removed by name."""
    power = shipped.power_ceiling if scenario.minimize == "dimming" else shipped.power
    merged = {"nonnegative": shipped.nonnegative(), "power": power()}
    if len(scenario.color_shares) > 1:
        merged["color"] = shipped.color()
    if scenario.led_peak is not None:
        merged["peak"] = shipped.peak(scenario.led_peak)
    checks.named_functions(changes)
    stock = list(merged)
    for name, function in (changes or {}).items():
        if function is None:
            del merged[checks.choice("constraint to remove", name, stock)]
        else:
            merged[name] = function
    return merged


def constraint_terms(x: Variables, name: str, function: Callable[[Variables], Any]) -> list[Term]:
    """What one named constraint asks of `x`."""
    what = f"constraint {name!r}"
    returned = _call(what, function, x)
    terms = []
    for constraint in returned if isinstance(returned, list | tuple) else [returned]:
        if not isinstance(constraint, Equality | Inequality):
            kind = type(constraint).__name__
            raise InputError(
                f"{what} must compare CVXPY expressions by <=, >= or ==, not be {kind}"
            )
        if not constraint.is_dcp():
            raise InputError(f"{what} is not convex by CVXPY's rules (DCP)")
        excess, soft = constraint.expr, x._uses_mse(constraint.expr)
        size = _size(what, x, excess, soft)
        scaled = cp.multiply(1 / size, balanced(excess))
        terms.append(Term(scaled, size, isinstance(constraint, Equality), soft))
    return terms


def penalty_term(x: Variables, function: Penalty) -> cp.Expression:
    """The user's penalty, in the objective's units."""
    if not callable(function):
        raise InputError("penalty must be a function of x")
    penalty = _call("the penalty", function, x)
    if not isinstance(penalty, cp.Expression) or penalty.size != 1:
        raise InputError("the penalty must return a scalar CVXPY expression")
    if not penalty.is_convex():
        raise InputError("the penalty is not convex by CVXPY's rules (DCP)")
    if x._uses_mse(penalty):
        raise InputError("the penalty cannot use x.stream_mse; set the scenario's weights instead")
    _size("the penalty", x, penalty, False)
    return cp.sum(balanced(penalty))


def _call(what: str, function: Callable[[Variables], Any], x: Variables) -> Any:
    try:
        return function(x)
    except Exception as error:
        raise InputError(f"{what} could not be built: {error}") from error


def _size(what: str, x: Variables, expression: cp.Expression, soft: bool) -> Array:
    """How much each row varies between typical designs. Leaves `x` at one of them."""
    if not x._owns(expression):
        raise InputError(f"{what} has a CVXPY variable of its own, so it cannot be checked")
    if any(parameter.value is None for parameter in expression.parameters()):
        raise InputError(f"{what} has a CVXPY parameter with no value")
    if not all(_finite(constant.value) for constant in expression.constants()):
        raise InputError(f"{what} holds a number that is not finite")
    values = np.array([evaluate(expression) for _ in x._samples(4)])
    values = np.where(np.isfinite(values), values, 0)
    # A limit on the MSE is measured against the limit itself; a far limit must not dwarf the rest.
    size = np.maximum(np.ptp(values, axis=0), (1 if soft else 1e-3) * np.abs(values).max(0))
    return np.where(size > 0, size, 1.0)


def _finite(value: Any) -> bool:
    return bool(np.isfinite(value.data if hasattr(value, "toarray") else value).all())
