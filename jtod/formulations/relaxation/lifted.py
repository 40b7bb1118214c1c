"""A task's constraints, lifted: the swing, MSE, SINR and rate in them become new variables.

The constraints are then convex in the larger set of variables. The node problem substitutes its
relaxed expressions for the new ones.
"""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.convex.convexify import Convexifier
from jtod.convex.coordinates import Coordinates
from jtod.formulas.constraints_in_force import in_force
from jtod.formulas.graph import Graph, without_parameters
from jtod.formulas.internals import atoms, nonneg_wrap, rebuilt
from jtod.formulas.terms import Terms
from jtod.model.metrics import goals, sinr
from jtod.model.scenario import Scenario
from jtod.model.task import Function, Point, Task

# The attributes of `Variables` that are functions of the SINR.
METRICS = {"stream_mse": goals.mse, "sinr": goals.sinr, "stream_rate": goals.rate}

# A probe of an affine function is this large, so that no slope is lost in rounding a constant.
_PROBE_SIZE = 1e60


class VariablesView:
    """The `x` that a constraint receives, with some of its attributes replaced."""

    def __init__(self, x: Any, **replaced: Any) -> None:
        self.__dict__.update(replaced, _x=x)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._x, name)


class LiftedConstraints:
    """The lifted constraints. A feasible design meets them with its true swing and metrics.

    Attributes:
        x: The variables of the design.
        used: The new variable for the swing and for each of the `METRICS`, if a constraint uses it.
    """

    def __init__(self, task: Task) -> None:
        typical = _typical_values(task.scenario)
        lifted = {name: cp.Variable(len(values), nonneg=True) for name, values in typical.items()}

        def on_lifted(function: Function, x: Any) -> Any:
            # Each user has one stream, so its rate is that stream's.
            return function(VariablesView(x, **lifted, user_rate=lifted["stream_rate"]))

        functions = {
            name: partial(on_lifted, function) for name, function in in_force(task).items()
        }
        terms = Terms(Task(task.scenario, {**(task.constraints or {}), **functions}))
        self._terms = terms
        self._task_constraint_names = set(functions)
        self.x = terms.x

        # `Terms` takes the new variables for the user's own, and gives them keys like those.
        name_by_id = {variable.id: name for name, variable in lifted.items()}
        name_by_key = {key: name_by_id[v.id] for key, v in terms.own.items() if v.id in name_by_id}
        user_variables = {key: v for key, v in terms.own.items() if key not in name_by_key}
        self.used = {name: lifted[name] for name in name_by_key.values()}

        typical_by_key = {key: typical[name] for key, name in name_by_key.items()}
        design = terms.typical_design(typical_by_key, np.random.default_rng(0))
        self._sizes = terms.sizes(design, True)
        # The dual bound assumes that a variable without a range is within a multiple of its size,
        # so no size may be too small. A value left by an earlier solve may be nearly zero, so it is
        # only used to raise a size.
        for variable in user_variables.values():
            if variable.value is not None:
                size = self._sizes.variables[variable.id]
                self._sizes.variables[variable.id] = np.maximum(size, np.abs(variable.value))
        self._coordinates = Coordinates(self.x, user_variables, Point.of(design), self._sizes)

    def constraints(self, values: dict[str, cp.Expression]) -> dict[str, list[cp.Constraint]]:
        """The constraints by name, scaled to order one, with `values` for those `used`."""
        convexifier = Convexifier(self._sizes, self._coordinates.stand_ins)
        replacements = {self.used[name].id: nonneg_wrap(value) for name, value in values.items()}
        constraints: dict[str, list[cp.Constraint]] = {}
        for name, formulas in self._terms.constraints.items():
            variable_ids = {variable.id for formula in formulas for variable in formula.own}
            if name not in self._task_constraint_names and variable_ids <= replacements.keys():
                continue  # it only says that a new variable is nonnegative
            constraints[name] = []
            for formula in formulas:
                model = _substituted(without_parameters(convexifier.model(formula)), replacements)
                constraints[name].append(model == 0 if formula.relation == "=" else model <= 0)
        return constraints

    def point(self, names: list[str]) -> Point:
        """The point that the variables hold, with `names` for the user's own, in their order."""
        point = self._coordinates.point()
        return point._replace(variables=dict(zip(names, point.variables.values(), strict=True)))

    def sign_sensitive_columns(self) -> np.ndarray:
        """For each column of P, whether negating it may affect a constraint. If unsure, True."""
        sensitive = np.zeros(self.x.scenario.stream_count, bool)
        for term in self._terms.limits:
            sensitive |= self._sign_sensitive(term.expression, term.relation == "=")
        return sensitive

    def _sign_sensitive(self, node: cp.Expression, only_magnitudes: bool) -> np.ndarray:
        """The same for one expression, of whose entries perhaps only the magnitudes matter."""
        K = self.x.scenario.stream_count
        variable_ids = {variable.id for variable in node.variables()}
        if self.x.p.id not in variable_ids:
            return np.zeros(K, bool)
        if variable_ids != {self.x.p.id} or not _is_affine_throughout(node):
            by_argument = [
                self._sign_sensitive(argument, position == 0 and _is_even(node))
                for position, argument in enumerate(node.args)
            ]
            return np.logical_or.reduce(by_argument)

        # An affine function's value at a random point shows whether it depends on that column.
        P = np.random.default_rng(0).uniform(1, 2, self.x.precoder.shape)

        def value_with(columns: np.ndarray) -> np.ndarray:
            p = _PROBE_SIZE * (P * columns).ravel()
            return Graph(node).value({self.x.p.id: p}).ravel()

        constant = value_with(np.zeros(K))
        depends = np.array([value_with(column) for column in np.eye(K)]) != constant
        # An entry that is linear in a single column only changes its sign with that column.
        unaffected = (depends.sum(0) == 1) & (constant == 0) & only_magnitudes
        return (depends & ~unaffected).any(1)


def _typical_values(scenario: Scenario) -> dict[str, np.ndarray]:
    """The order of magnitude of each new variable, for scaling."""
    K = scenario.stream_count
    typical_sinr = float(sinr.typical_sinr(scenario).mean())
    return {
        "stream_mse": np.full(K, scenario.symbol_variance / (1 + typical_sinr)),
        "sinr": np.full(K, typical_sinr),
        "stream_rate": np.ones(K),
        "swing": np.full(scenario.emitter_count, scenario.mean_offset),
    }


def _substituted(node: cp.Expression, replacements: dict[int, cp.Expression]) -> cp.Expression:
    """`node` with some variables, by their id, replaced."""
    if isinstance(node, cp.Variable):
        return replacements.get(node.id, node)
    return rebuilt(node, [_substituted(arg, replacements) for arg in node.args])


def _is_affine_throughout(node: cp.Expression) -> bool:
    """Whether the expression and each of its subexpressions is affine."""
    return (
        node.is_constant()
        or not node.args
        or (node.is_affine() and all(map(_is_affine_throughout, node.args)))
    )


def _is_even(node: cp.Expression) -> bool:
    """Whether the atom depends only on the magnitude of each entry of its first argument."""
    if isinstance(node, atoms.Power):
        return node.p.value in (2, 4, 8)
    if isinstance(node, atoms.Pnorm):
        return node.p >= 1
    kinds = atoms.abs | atoms.norm1 | atoms.norm_inf | atoms.quad_over_lin | atoms.huber
    return isinstance(node, kinds)
