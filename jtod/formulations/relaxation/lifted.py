"""A task's constraints with the swing, MSE, SINR and rate as plain variables, for a relaxation."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.convex.constraints_in_force import in_force
from jtod.convex.convexify import Convexifier
from jtod.convex.graph import Graph
from jtod.convex.internals import atoms, nonneg_wrap, rebuilt, without_parameters
from jtod.convex.own_variables import Coordinates
from jtod.convex.terms import Terms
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
        used: The variable of the swing, and of each of the `FIGURES`, that a constraint reads.
    """

    def __init__(self, task: Task) -> None:
        s = task.scenario
        noise = mse.noise_variance(s, lighting.even_offset(s))
        sinr = float(((s.mean_offset * s.channel.max(1)) ** 2 / noise).mean()) / s.stream_count
        sizes = {"stream_mse": s.symbol_variance / (1 + sinr), "sinr": sinr, "stream_rate": 1.0}
        typical = {name: np.full(s.stream_count, size) for name, size in sizes.items()}
        typical["swing"] = np.full(s.emitter_count, s.mean_offset)
        lifted = {name: cp.Variable(len(values), nonneg=True) for name, values in typical.items()}

        def on_lifted(function: Function, x: Any) -> Any:
            return function(View(x, **lifted))

        functions = {
            name: partial(on_lifted, function) for name, function in in_force(task).items()
        }
        self._terms = terms = Terms(Task(s, {**(task.constraints or {}), **functions}))
        self.x = terms.x
        self._given = set(functions)
        names = {variable.id: name for name, variable in lifted.items()}
        ours = {key: names[v.id] for key, v in terms.own.items() if v.id in names}
        self.used = {name: lifted[name] for name in ours.values()}

        # A bound takes each variable to lie within 1e4 of its size, so no size may be too small.
        # A value that an earlier solve left may be all but zero, so it can only raise a size.
        given = {key: typical[name] for key, name in ours.items()}
        design = terms.typical_design(given, np.random.default_rng(0))
        self._sizes = terms.sizes(design, True)
        theirs = {key: variable for key, variable in terms.own.items() if key not in ours}
        for variable in theirs.values():
            if variable.value is not None:
                size = self._sizes.variables[variable.id]
                self._sizes.variables[variable.id] = np.maximum(size, np.abs(variable.value))
        self._coordinates = Coordinates(self.x, theirs, Point.of(design), self._sizes)

    def constraints(self, values: dict[str, cp.Expression]) -> dict[str, list[cp.Constraint]]:
        """The constraints by name, scaled to order one, with `values` for those `used`."""
        models = Convexifier(self._sizes, self._coordinates.stand_ins)
        leaves = {self.used[name].id: nonneg_wrap(value) for name, value in values.items()}
        constraints: dict[str, list[cp.Constraint]] = {}
        for name, formulas in self._terms.constraints.items():
            own = {variable.id for formula in formulas for variable in formula.own}
            if name in self._given or not own <= leaves.keys():  # else the range of a lifted one
                constraints[name] = []
                for formula in formulas:
                    model = _substituted(without_parameters(models.model(formula)), leaves)
                    constraints[name].append(model == 0 if formula.relation == "=" else model <= 0)
        return constraints

    def point(self, names: list[str]) -> Point:
        """The point that the variables hold, with `names` for the user's own, in their order."""
        point = self._coordinates.point()
        return point._replace(variables=dict(zip(names, point.variables.values(), strict=True)))

    def signed_columns(self) -> np.ndarray:
        """Whether a constraint may notice that a column of P is negated. In doubt, it does."""
        signed = np.zeros(self.x.scenario.stream_count, bool)
        for term in self._terms.limits:
            signed |= self._noticed(term.expression, term.relation == "=")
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
            p = 1e60 * (P * column).ravel()  # so large that no constant hides a slope
            linear.append(Graph(node).value({self.x.p.id: p}).ravel())
        reads = np.array(linear[1:]) != linear[0]
        alone = (reads.sum(0) == 1) & (linear[0] == 0) & even
        return (reads & ~alone).any(1)


def _substituted(node: cp.Expression, leaves: dict[int, cp.Expression]) -> cp.Expression:
    """`node` with some variables, by their id, replaced."""
    if isinstance(node, cp.Variable):
        return leaves.get(node.id, node)
    return rebuilt(node, [_substituted(arg, leaves) for arg in node.args])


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
