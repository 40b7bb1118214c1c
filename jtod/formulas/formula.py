"""One expression of a task, as the user wrote it: the side of a constraint, or a cost."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jtod.errors import InputError
from jtod.formulas.graph import Graph, LeafValues
from jtod.formulas.internals import Atom, atoms, own_domain
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array

CONVEX, AFFINE, CONCAVE = 1, 0, -1

_ASYMMETRY = 1e-9  # of a matrix's largest entry: what a solver leaves of a zero


def has_curvature(node: cp.Expression, curvature: int) -> bool:
    """Whether CVXPY's rules (DCP) give `node` this curvature."""
    convex_if_needed = curvature == CONCAVE or node.is_convex()
    return convex_if_needed and (curvature == CONVEX or node.is_concave())


class Excess(NamedTuple):
    """A constraint in standard form: `expression` is "≤" 0, "=" 0, or "⪯" 0 as a matrix."""

    expression: cp.Expression
    relation: str = "≤"


def excesses(what: str, constraint: Any) -> list[Excess]:
    """The standard form of any CVXPY constraint that jtod can check."""
    cones = cp.constraints
    if isinstance(constraint, cones.Equality | cones.Zero):
        left = constraint.expr
        parts = [cp.real(left), cp.imag(left)] if left.is_complex() else [left]
        return [Excess(part, "=") for part in parts]
    if isinstance(constraint, cones.Inequality | cones.NonPos):
        return [Excess(constraint.expr)]
    if isinstance(constraint, cones.NonNeg):
        return [Excess(-constraint.expr)]
    if isinstance(constraint, cones.PSD) and constraint.expr.ndim == 2:
        return [Excess(-(constraint.expr + constraint.expr.H) / 2, "⪯")]
    if isinstance(constraint, cones.SOC):
        t, X = constraint.args
        return [Excess(cp.norm(X, 2, axis=constraint.axis if X.ndim > 1 else None) - t)]
    if isinstance(constraint, cones.ExpCone):
        x, y, z = constraint.args
        return [Excess(x + cp.rel_entr(y, z))]
    kind = type(constraint).__name__
    raise InputError(f"{what} must compare CVXPY expressions by <=, >=, == or >>, not be {kind}")


class Formula:
    """An `Excess`, or a cost to minimise, over the variables `x`.

    Attributes:
        what: Its name in messages.
        curvature: The curvature that a convex problem needs of the expression.
        own: The user's own variables in it.
        uses_metrics: Whether it reads the MSE, the SINR or the rate.
        reads_signal: Whether it reads those or the precoder.
        is_convex: Whether CVXPY's rules give it that curvature.
        is_exact: Whether a convex step holds the formula itself, and not just a local model.
    """

    def __init__(self, what: str, excess: Excess, x: SolverVariables) -> None:
        self.what = what
        self.expression, self.relation = excess
        self.x = x
        self.graph = Graph(self.expression)
        self._check_nodes()
        self.curvature = CONVEX if self.relation == "≤" else AFFINE
        variables = (node for node in self.graph.nodes if isinstance(node, cp.Variable))
        self.own = [variable for variable in variables if variable.id not in x.ids]
        self.uses_metrics = x.relative_mse.id in self.graph.variables[-1]
        self.reads_signal = self.uses_metrics or x.p.id in self.graph.variables[-1]
        self.is_convex = has_curvature(self.expression, self.curvature)
        self.is_exact = self.is_convex and not self.uses_metrics

    @cached_property
    def domain(self) -> list["Formula"]:
        """The constraints under which its atoms are defined, which their values ignore."""
        return [Formula(self.what, excess, self.x) for excess in self._domain_excesses()]

    def value(self, leaves: LeafValues) -> Array:
        """The expression's value, which is infinite outside its domain."""
        value = self.graph.value(leaves)
        inside = all(edge.is_met(leaves) for edge in self.domain)
        return np.asarray(np.where(inside & np.isfinite(value), value, np.inf))

    def is_met(self, leaves: LeafValues) -> bool:
        """Whether a constraint of a domain holds. Only a demand for symmetry has a tolerance."""
        values = self.graph.values(leaves)
        if self.relation == "=":
            matrix = values[self.graph.arguments[-1][0]]
            return bool(np.abs(values[-1]).max() <= _ASYMMETRY * np.abs(matrix).max())
        return bool((self.unitless(values[-1]) <= 0).all())

    def unitless(self, value: Array) -> Array:
        """A value's rows; for a matrix, the top eigenvalue once its diagonal is scaled to ±1."""
        if self.relation != "⪯":
            return value
        root = np.sqrt(np.abs(value.diagonal()))
        root = np.where(root > 0, root, 1)
        return top_eigenvalue(value / np.outer(root, root))

    def _check_nodes(self) -> None:
        """Refuse an expression that has no value to check."""
        for node in self.graph.nodes:
            if isinstance(node, cp.Parameter) and node.value is None:
                raise InputError(f"{self.what} has a CVXPY parameter with no value")
            if isinstance(node, cp.Constant | cp.Parameter):
                value = node.value
                if not np.isfinite(value.data if hasattr(value, "toarray") else value).all():
                    raise InputError(f"{self.what} holds a number that is not finite")
            elif isinstance(node, cp.perspective) or not isinstance(node, Atom | cp.Variable):
                kind = type(node).__name__
                raise InputError(f"{self.what} uses {kind}, which jtod cannot check in NumPy")

    def _domain_excesses(self) -> Iterator[Excess]:
        for node, variables in zip(self.graph.nodes, self.graph.variables, strict=True):
            constraints = own_domain(node) if variables else []
            if isinstance(node, atoms.MatrixFrac):  # CVXPY asks for this only when it compiles
                constraints = [*constraints, node.args[1] == node.args[1].H]
            for constraint in constraints:
                if isinstance(constraint, cp.constraints.Equality):
                    yield from _asymmetry(constraint)
                    continue
                for excess in excesses(self.what, constraint):
                    if excess.relation == "⪯" or not excess.expression.is_nonpos():
                        yield excess


def top_eigenvalue(matrix: Array) -> Array:
    """The largest eigenvalue of a symmetric matrix: infinite if an entry is not finite."""
    return np.asarray(np.linalg.eigvalsh(matrix)[-1] if np.isfinite(matrix).all() else np.inf)


def _asymmetry(constraint: cp.Constraint) -> Iterator[Excess]:
    """The demand Aᵀ == A, unless A is symmetric whatever its variables are."""
    graph = Graph(constraint.expr)
    rng = np.random.default_rng(0)
    variables = [node for node in graph.nodes if isinstance(node, cp.Variable)]
    values = graph.values({v.id: v.project(rng.uniform(1, 2, v.shape)) for v in variables})
    matrix = values[graph.arguments[-1][0]]
    if (np.abs(values[-1]) > 1e-12 * np.abs(matrix)).any():
        yield Excess(constraint.expr, "=")
