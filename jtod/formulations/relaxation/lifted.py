"""A task's constraints with the swing, MSE, SINR and rate as plain variables, for a relaxation."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import atoms

from jtod.convex.convexify import AFFINE
from jtod.convex.formulas import excesses
from jtod.convex.named import in_force
from jtod.convex.own import borrowed
from jtod.convex.terms import Terms
from jtod.convex.trees import evaluate, listed, rebuilt, substituted
from jtod.model import lighting, mse
from jtod.model.task import Function, Point, Task

FIGURES = {"stream_mse": "mse", "sinr": "sinr", "stream_rate": "rate"}


class View:
    """`x` with some of its attributes replaced."""

    def __init__(self, x: Any, **replaced: Any) -> None:
        self.__dict__.update(replaced, _x=x)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._x, name)


class LiftedConstraints:
    """A design meets these constraints when it claims its true swing and figures.

    Attributes:
        x: The variables.
        used: The stand-in of the swing, and of each of the `FIGURES`, that a constraint reads.
    """

    def __init__(self, task: Task) -> None:
        s = task.scenario
        noise = mse.noise_variance(s, lighting.even_offset(s))
        sinr = float(((s.mean_offset * s.channel.max(1)) ** 2 / noise).mean()) / s.stream_count
        sizes = {"stream_mse": s.symbol_variance / (1 + sinr), "sinr": sinr, "stream_rate": 1.0}
        typical = {name: np.full(s.stream_count, size) for name, size in sizes.items()}
        typical["swing"] = np.full(s.emitter_count, s.mean_offset)
        claimed = {name: cp.Variable(len(v), nonneg=True, value=v) for name, v in typical.items()}

        self._terms = _terms(task, claimed)
        self.x, names = self._terms.x, {variable.id: name for name, variable in claimed.items()}
        ours = {key: one for key, one in self.x.own.items() if one.variable.id in names}
        self.used = {names[one.variable.id]: one for one in ours.values()}
        self._theirs = [key for key in self.x.own if key not in ours]
        self._given = set(in_force(task))

    def constraints(self, figures: dict[str, cp.Expression]) -> dict[str, list[cp.Constraint]]:
        """The constraints by name, scaled to order one, with `figures` for those claimed."""
        leaves = {
            one.leaf.id: atoms.affine.wraps.nonneg_wrap(figures[name] / one.size)
            for name, one in self.used.items()
            if name in figures
        }

        claimed = {one.leaf.id for one in self.used.values()}

        def put(node: cp.Expression) -> cp.Expression:
            return substituted(_without_parameters(node), leaves)

        def is_claimed_range(name: str, terms: list[Any]) -> bool:
            variables = {variable.id for term in terms for variable in term.scaled.variables()}
            return name not in self._given and variables <= claimed

        return {
            name: [put(t.scaled) == 0 if t.need == AFFINE else put(t.scaled) <= 0 for t in terms]
            for name, terms in self._terms.constraints.items()
            if not is_claimed_range(name, terms)
        }

    def point(self, names: list[str]) -> Point:
        """The point that the variables hold, with `names` for the user's own, in their order."""
        point = self.x.point()
        values = (point.variables[key] for key in self._theirs)
        return point._replace(variables=dict(zip(names, values, strict=True)))

    def signed_columns(self) -> np.ndarray:
        """Whether a constraint may notice that a column of P is negated. In doubt, it does."""
        signed = np.zeros(self.x.scenario.stream_count, bool)
        for term in self._terms.limits:
            signed |= self._noticed(term.written, term.need == AFFINE)
        return signed

    def _noticed(self, node: cp.Expression, even: bool) -> np.ndarray:
        """`even` says that only the size of each entry of `node` matters."""
        K, variables = self.x.scenario.stream_count, {v.id for v in node.variables()}
        if self.x.p.id not in variables:
            return np.zeros(K, bool)
        if variables != {self.x.p.id} or not _is_linear(node):
            parts = [self._noticed(a, i == 0 and _is_even(node)) for i, a in enumerate(node.args)]
            return np.logical_or.reduce(parts)
        # An affine function shows all that it depends on at one random point.
        P, linear = np.random.default_rng(0).uniform(1, 2, self.x.precoder.shape), []
        for column in [np.zeros(K), *np.eye(K)]:
            self.x.p.save_value(1e60 * (P * column).ravel())  # so that no constant hides a slope
            linear.append(evaluate(node).ravel())
        reads = np.array(linear[1:]) != linear[0]
        alone = (reads.sum(0) == 1) & (linear[0] == 0) & even
        return (reads & ~alone).any(1)


def _terms(task: Task, claimed: dict[str, cp.Variable]) -> Terms:
    """The constraints on the `claimed` variables, with none of the user's scaled too small.

    A variable's value is taken for its size. At a design that value may be all but zero, which
    would hide from the solver every design that needs more of it. So a value counts only if it is
    above the size at which the variable starts to matter.
    """

    def built(sizes: list[float] | None) -> Terms:
        seen: list[int] = []

        def cleared(function: Function, x: Any) -> Any:
            parts = listed(function(View(x, **claimed)))
            ours = {v.id for v in (x.p, x.b, *claimed.values())}
            held = (e.expression for part in parts for e in excesses("a constraint", part))
            for v in (v for one in held for v in one.variables() if v.id not in {*ours, *seen}):
                stack.enter_context(borrowed([v]))
                if v.value is not None and (not sizes or np.abs(v.value).max() < sizes[len(seen)]):
                    v.save_value(None)
                seen.append(v.id)
            return parts

        functions = {name: partial(cleared, function) for name, function in in_force(task).items()}
        with ExitStack() as stack:
            return Terms(Task(task.scenario, {**(task.constraints or {}), **functions}))

    terms, ours = built(None), {v.id for v in claimed.values()}
    sizes = [one.size for one in terms.x.own.values() if one.variable.id not in ours]
    return built(sizes) if sizes else terms


def _without_parameters(node: cp.Expression) -> cp.Expression:
    """`node` with the user's parameters as constants, so that a node problem has only its own."""
    if not node.parameters():
        return node
    if not node.variables():
        return cp.Constant(node.value)
    args = [_without_parameters(arg) for arg in node.args]
    data = node.get_data() or []  # what is no argument, such as the threshold of `huber`
    if any(isinstance(one, cp.Expression) for one in data):
        values = (one.value if isinstance(one, cp.Expression) else one for one in data)
        return type(node)(*args, *values)
    return rebuilt(node, args)


def _is_linear(node: cp.Expression) -> bool:
    return (
        node.is_constant()
        or not node.args
        or (node.is_affine() and all(map(_is_linear, node.args)))
    )


def _is_even(node: cp.Expression) -> bool:
    """Whether the atom reads only the size of each entry of its first argument."""
    if isinstance(node, atoms.Power):
        return node.p.value in (2, 4, 8)
    if isinstance(node, atoms.Pnorm):
        return node.p >= 1
    kinds = atoms.abs | atoms.norm1 | atoms.norm_inf | atoms.quad_over_lin | atoms.huber
    return isinstance(node, kinds)
