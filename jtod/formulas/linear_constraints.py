"""Read a task's linear constraints on the swings, the offsets and P as plain matrices.

The slopes come from evaluating each constraint, which suits every affine atom and any size. The
forms of `tracing` would hold each term of a matrix product, and be dense for a sparse constant.
"""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from jtod.formulas.constraints_in_force import changed, in_force
from jtod.formulas.expressions import listed
from jtod.formulas.graph import Graph
from jtod.formulas.variables import SolverVariables
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.linear import LightConstraints, Linear, PrecoderEqualities
from jtod.model.task import Task

Equality, Inequality = cp.constraints.Equality, cp.constraints.Inequality

_STRIDE = 2.0**30  # a long one keeps the slopes' digits beside a large constant


class _NotLinear(Exception):
    pass


def linear_constraints(task: Task) -> Linear:
    """The constraints in force that are certainly linear. The others are left out."""
    stock = lighting.stock_constraints(task.scenario)
    own = changed(task)
    probe = _Probe(task) if own else None
    found: Linear = {}
    for name, function in in_force(task).items():
        with suppress(Exception):  # `Terms` builds it again, and names any fault
            if probe and name in own:
                found[name] = list(map(probe.read, listed(function(probe))))
            else:
                found[name] = [stock[name]]
    return found


class _Probe(SolverVariables):
    """Variables whose swing is a variable of its own."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.scenario)
        self._reach = cp.Variable(self.b.size, nonneg=True)
        self.swing = task.scenario.mean_offset * self._reach

    def read(self, constraint: Any) -> LightConstraints | PrecoderEqualities:
        if not isinstance(constraint, Equality | Inequality) or constraint.expr.is_complex():
            raise _NotLinear
        used, equality = {v.id for v in constraint.variables()}, isinstance(constraint, Equality)
        if used == {self.p.id} and equality and constraint.expr.is_affine():
            return self._nulls(constraint.expr)
        if not used <= {self._reach.id, self.b.id}:
            raise _NotLinear
        is_maximum = not constraint.expr.is_affine() and not equality
        pieces = _pieces(constraint) if is_maximum else constraint.expr
        by_swing, by_offset, limit = self._matrices(pieces)
        # A larger swing must never help, since only an upper bound on it is linear in P.
        if (by_swing < 0).any() or (equality and by_swing.any()):
            raise _NotLinear
        return LightConstraints(by_swing, by_offset, limit, equality, is_maximum)

    def _matrices(self, expression: cp.Expression) -> tuple[Array, Array, Array]:
        if not expression.is_affine():
            raise _NotLinear
        graph = Graph(expression)
        N, used = self.b.size, {v.id for v in expression.variables()}

        def at(values: Array) -> Array:
            return graph.value({self._reach.id: values[:N], self.b.id: values[N:]})

        constant, slopes = at(np.zeros(2 * N)), np.zeros((*expression.shape, 2 * N))
        for i, stride in enumerate(_STRIDE * np.eye(2 * N)):
            if (self._reach if i < N else self.b).id in used:
                slopes[..., i] = (at(stride) - constant) / stride[i]
        trial = np.random.default_rng(0).random(2 * N)
        if not np.isfinite(constant + slopes @ trial).all():
            raise _NotLinear
        if not _agree(at(trial), np.asarray(constant + slopes @ trial)):
            raise _NotLinear
        slopes /= self.scenario.mean_offset
        return slopes[..., :N], slopes[..., N:], np.asarray(-constant)

    def _nulls(self, expression: cp.Expression) -> PrecoderEqualities:
        """An affine expression of P, if it has no constant and each entry reads one column."""
        N, K = self.precoder.shape
        graph = Graph(expression)
        emitter_of, stream_of = np.divmod(self._free, K)

        def at(p: Array) -> Array:
            return graph.value({self.p.id: p}).ravel()

        trial = np.random.default_rng(0).standard_normal(self.p.shape)
        reads = np.array([at(trial * (stream_of == k)) != 0 for k in range(K)])
        if at(0 * trial).any() or (reads.sum(0) > 1).any():
            raise _NotLinear
        # Since an entry reads one column, a whole row of P gives its slope in one entry of P.
        column, parts = reads.argmax(0), []
        for emitter in range(N):
            slopes = at(_STRIDE * (emitter_of == emitter)) / (_STRIDE * self._amplitude)
            rows = np.flatnonzero(slopes)
            parts.append((slopes[rows], rows, emitter * K + column[rows]))
        slopes, rows, entries = map(np.concatenate, zip(*parts, strict=True))
        matrix = scipy.sparse.csr_array((slopes, (rows, entries)), (expression.size, N * K))
        if not _agree(at(trial), matrix[:, self._free] @ (self._amplitude * trial)):
            raise _NotLinear
        return PrecoderEqualities(matrix, expression.shape)


def _pieces(constraint: Any) -> cp.Expression:
    """What is at most zero all along its first axis if abs(a) ≤ c, max(a) ≤ c or c ≤ min(a)."""
    left, right = constraint.args
    if isinstance(left, cp.abs) and not left.args[0].is_complex():
        sides = [cp.vec(sign * left.args[0] - right, order="C") for sign in (1, -1)]
        return cp.reshape(cp.hstack(sides), (2, *constraint.shape), order="C")
    if isinstance(left, cp.max) and constraint.shape == ():
        return cp.vec(left.args[0] - right, order="C")
    if isinstance(right, cp.min) and constraint.shape == ():
        return cp.vec(left - right.args[0], order="C")
    raise _NotLinear


def _agree(first: Array, second: Array) -> bool:
    """Whether two values have one shape, and the same entries wherever the first is finite."""
    if first.shape != second.shape:
        return False
    known = np.isfinite(first)
    size = np.abs(first[known]).max(initial=0)
    return bool((np.abs(first[known] - second[known]) <= 1e-6 * size + 1e-12 * (size == 0)).all())
