"""One expression of the user's: as written, for the checks, and scaled, for the solver."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import constraints as cones
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom

from jtod.convex.convexify import AFFINE, CONVEX, has
from jtod.convex.domains import edges
from jtod.convex.own import borrowed
from jtod.convex.scaling import Samples, balanced, magnitude
from jtod.convex.trees import evaluate
from jtod.convex.variables import Leaves
from jtod.errors import InputError
from jtod.inputs.checks import Array

FEASIBLE = 1e-9  # a violation that is only rounding, relative to a constraint's natural size


class Excess(NamedTuple):
    """A constraint as `expression` ≤ 0 or = 0. `limit` is its constant side, if it has one."""

    expression: cp.Expression
    equality: bool = False
    limit: cp.Expression | None = None
    semidefinite: bool = False


def excesses(what: str, constraint: Any) -> list[Excess]:
    """Any CVXPY constraint that jtod can check, in the one form."""
    if isinstance(constraint, cones.Equality | cones.Zero):
        left = constraint.expr
        parts = [cp.real(left), cp.imag(left)] if left.is_complex() else [left]
        return [Excess(part, True) for part in parts]
    if isinstance(constraint, cones.Inequality):
        limit = constraint.args[1] if constraint.args[1].is_constant() else None
        return [Excess(constraint.expr, False, limit)]
    if isinstance(constraint, cones.NonNeg | cones.NonPos):
        return [Excess(constraint.expr * (-1 if isinstance(constraint, cones.NonNeg) else 1))]
    if isinstance(constraint, cones.PSD) and constraint.expr.ndim == 2:
        top = cp.lambda_max(-(constraint.expr + constraint.expr.H) / 2)
        return [Excess(top, semidefinite=True)]
    if isinstance(constraint, cones.SOC):
        t, X = constraint.args
        return [Excess(cp.norm(X, 2, axis=constraint.axis if X.ndim > 1 else None) - t)]
    if isinstance(constraint, cones.ExpCone):
        x, y, z = constraint.args
        return [Excess(x + cp.rel_entr(y, z))]
    kind = type(constraint).__name__
    raise InputError(f"{what} must compare CVXPY expressions by <=, >=, == or >>, not be {kind}")


def check_leaves(what: str, expression: cp.Expression) -> None:
    """Refuse an expression that has no value to check."""
    if any(parameter.value is None for parameter in expression.parameters()):
        raise InputError(f"{what} has a CVXPY parameter with no value")
    for leaf in [*expression.constants(), *expression.parameters()]:
        value = leaf.value
        if not np.isfinite(value.data if hasattr(value, "toarray") else value).all():
            raise InputError(f"{what} holds a number that is not finite")
    for kind in expression.atoms():
        if not issubclass(kind, Atom) or issubclass(kind, cp.perspective):
            raise InputError(f"{what} uses {kind.__name__}, which jtod cannot check in NumPy")


@dataclass(frozen=True)
class Formula:
    """`written` is the user's own quantity, and equals `scaled` times `size`.

    Attributes:
        need: The curvature that the solver needs of it.
        soft: Whether a step has only a model of it, as of the MSE or of what is not convex.
        natural: How much each entry varies between typical designs.
        tolerance: The largest violation that is only rounding, if it is a constraint.
        domain: Expressions of order one that are positive where it is not defined.
    """

    written: cp.Expression
    scaled: cp.Expression
    need: int
    soft: bool
    size: Array
    natural: Array
    tolerance: Array
    domain: list[cp.Expression]

    def value(self) -> Array:
        """At the variables' values; infinite outside the domain, which CVXPY's `.value` ignores."""
        values = evaluate(self.written)
        inside = all((evaluate(edge) <= 0).all() for edge in self.domain)
        return np.asarray(np.where(inside & np.isfinite(values), values, np.inf))

    def violation(self) -> Array:
        """How far each row of a constraint is broken, in the user's units."""
        return np.abs(self.value()) if self.need == AFFINE else np.maximum(self.value(), 0)

    def holds(self) -> bool:
        """Whether a constraint is met."""
        violation = self.violation()
        if (violation > self.tolerance).any():
            return False
        plain = not violation.any() or self.written.is_pwl()
        return plain or bool((violation <= 1e-6 * self._sensitivity()).all())

    def _sensitivity(self) -> Array:
        """How far small moves change it. Here it may be far flatter than at typical designs."""
        rng, here, changes = np.random.default_rng(0), evaluate(self.written), []
        for _ in range(3):
            with borrowed(leaves := self.written.variables()):
                for leaf in leaves:
                    leaf.save_value(leaf.value + 0.03 * rng.standard_normal(leaf.shape))
                changes.append(np.abs(evaluate(self.written) - here))
        return np.nan_to_num(changes, nan=np.inf).max(0)


def formula(x: Leaves, excess: Excess) -> Formula:
    """Measure and scale a constraint's excess, or a term of the objective."""
    written, need = excess.expression, AFFINE if excess.equality else CONVEX
    written = _congruent(written, x) if excess.semidefinite else written
    soft, shrink = x.uses_mse(written) or not has(written, need), 1.0
    # A limit on the MSE or the rate is measured against the limit itself.
    natural = _variation(written, partial(x.samples, figures=False), x.uses_mse(written))
    if not natural.all():
        natural = np.where(natural > 0, natural, magnitude(written, x.samples))
    if {cp.exp, cp.xexp} & set(written.atoms()) and len(terms := _summands(written)) > 1:
        # An exponential's typical value says nothing of its value at the limit.
        least = reduce(np.minimum, (magnitude(term, x.samples) for term in terms))
        natural = np.asarray(np.minimum(natural, 100 * least))
    size = natural
    tolerance = natural * (FEASIBLE if not soft else 100 * FEASIBLE if excess.equality else 0)
    if excess.limit is not None and not soft:
        # A limit far below what is typical, as on interference, must still be met closely.
        limit = np.broadcast_to(np.abs(evaluate(excess.limit)), natural.shape)
        tight = (limit > 0) & (limit < 1e-3 * natural)
        tolerance = np.where(tight, np.maximum(1e-6 * limit, 1e-14 * natural), tolerance)
        if tight.all() and not written.is_affine():
            shrink = max((limit / natural).max(), 1e-8)
            size = shrink * natural
    scaled = cp.multiply(1 / size, balanced(written, x.samples, shrink))
    return Formula(written, scaled, need, soft, size, natural, tolerance, [*_domain(written, x)])


def typical_variation(x: Leaves, term: Formula) -> float:
    """How much a term of the objective varies between typical designs; 0 if that is unknown."""
    values = np.array([evaluate(term.written) for _ in x.samples()])
    return float(np.ptp(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0


def _congruent(top: cp.Expression, x: Leaves) -> cp.Expression:
    """A top eigenvalue of the same sign. Blocks in different units would hide one another's."""
    root = np.sqrt(magnitude(top.args[0], x.samples).diagonal())
    if root.max() < 30 * root.min():
        return top
    return cp.lambda_max(cp.multiply(1 / np.outer(root, root), top.args[0]))


def _variation(expression: cp.Expression, samples: Samples, whole: bool) -> Array:
    values = np.array([evaluate(expression) for _ in samples()])
    values = np.where(np.isfinite(values), values, 0)
    # A far limit must not dwarf the rest.
    return np.maximum(np.ptp(values, axis=0), (1 if whole else 1e-3) * np.abs(values).max(0))


def _domain(expression: cp.Expression, x: Leaves) -> Iterator[cp.Expression]:
    for constraint in edges(expression):
        for edge, equality, _, semidefinite in excesses("a domain", constraint):
            edge = _congruent(edge, x) if semidefinite else edge
            # An equality here asks for symmetry, which the atom's own value checks.
            if not equality and not edge.is_nonpos():
                yield cp.multiply(1 / magnitude(edge, x.samples), balanced(edge, x.samples))


def _summands(node: cp.Expression) -> list[cp.Expression]:
    if isinstance(node, AddExpression | NegExpression):
        return [term for arg in node.args for term in _summands(arg)]
    return [] if node.is_zero() else [node]
