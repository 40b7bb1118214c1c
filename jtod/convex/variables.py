"""The decision variables: as users' functions see them, and as the solver does."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array
from jtod.model import goals
from jtod.model.design import Design, counted_mse, goal_parameters
from jtod.model.scenario import Scenario
from jtod.model.task import Point


class Variables:
    """The `x` that a constraint, a penalty or an objective receives, in the user's units.

    The last three figures are those at the best equalizer, and the guaranteed ones under
    uncertainty. In a convex step each is a model that is exact at the step's design.

    Attributes:
        scenario: The scenario being designed.
        precoder: P, emitters x streams.
        offset: b, never negative.
        swing: d Σ_k |P_ik|, per emitter.
        noise_variance: σ²(1 + ς² H b), per detector.
        stream_mse: Each stream's MSE. It counts as convex.
        sinr: Each stream's SINR. It counts as concave.
        stream_rate: Each stream's rate, in bits per symbol. It counts as concave.
    """

    def __init__(self, scenario: Scenario, support: np.ndarray | None = None) -> None:
        self.scenario = scenario
        N, K = scenario.emitter_count, scenario.stream_count
        if support is None:
            support = np.eye(N, dtype=bool) if scenario.link == "uplink" else np.ones((N, K), bool)
        self._free = np.flatnonzero(support)
        self._unit = scenario.mean_offset
        self._amplitude = scenario.mean_offset / scenario.symbol_peak
        # The solver sees only these three, which are of order one in any units.
        self._p = cp.Variable(len(self._free), name="precoder")
        self._b = cp.Variable(N, name="offset", nonneg=True)
        self._relative_mse = cp.Variable(K, name="relative_mse")
        self._figures: dict[str, cp.Parameter] = {}

        entries = self._p if support.all() else _scatter(self._free, N * K) @ self._p
        self.precoder = self._amplitude * cp.reshape(entries, (N, K), order="C")
        self.offset = self._unit * self._b

    @cached_property
    def swing(self) -> cp.Expression:
        rows = _scatter(self._free // self.scenario.stream_count, self.scenario.emitter_count)
        return self._unit * (rows @ cp.abs(self._p))

    @cached_property
    def noise_variance(self) -> cp.Expression:
        s = self.scenario
        thermal = cp.Constant(np.full(len(s.channel), s.thermal_variance))
        shot = s.thermal_variance * s.shot_factor
        return thermal + (shot * s.channel) @ self.offset if shot else thermal

    @cached_property
    def stream_mse(self) -> cp.Expression:
        # `pos` makes it convex, so that a floor on the MSE is refused like any other concave use.
        return cp.multiply(self._figure("mse"), cp.pos(self._relative_mse))

    @cached_property
    def sinr(self) -> cp.Expression:
        return self._tangent("sinr")

    @cached_property
    def stream_rate(self) -> cp.Expression:
        return self._tangent("rate")

    def _tangent(self, name: str) -> cp.Expression:
        """A convex, falling function of the MSE lies above this."""
        growth = cp.pos(self._relative_mse) - 1
        return self._figure(name) - cp.multiply(self._figure(f"{name}_fall"), growth)

    def _figure(self, name: str) -> cp.Parameter:
        ones = np.ones(self.scenario.stream_count)
        self._figures[name] = cp.Parameter(len(ones), name=name, nonneg=True, value=ones)
        return self._figures[name]


class SolverVariables(Variables):
    """The variables with the solver's side of them.

    Attributes:
        p, b: The free entries of P, and b, scaled to order one.
        relative_mse: A bound on each MSE, as a multiple of its value at the design.
        ids: The ids of those three, which tell them from a user's.
    """

    def __init__(self, scenario: Scenario, support: np.ndarray | None = None) -> None:
        super().__init__(scenario, support)
        self.p, self.b, self.relative_mse = self._p, self._b, self._relative_mse
        self.ids = {self.p.id, self.b.id, self.relative_mse.id}

    @property
    def parameters(self) -> list[cp.Parameter]:
        """The parameters of the metrics that were used: their values and slopes at a design."""
        return list(self._figures.values())

    def is_metric(self, node: cp.Expression) -> bool:
        """Whether `node` is `stream_mse`, `sinr` or `stream_rate`."""
        return any(node is vars(self).get(name) for name in ("stream_mse", "sinr", "stream_rate"))

    def needs_no_scaling(self, atom: cp.Expression) -> bool:
        """Whether an atom is like |p|: piecewise linear in the solver's variables themselves."""
        first, *others = atom.args
        is_ours = isinstance(first, cp.Variable) and first.id in self.ids
        return is_ours and all(arg.is_constant() for arg in others) and atom.is_pwl()

    def values_at(self, at: Point | Design) -> dict[int, Any]:
        """The value of each variable at a point, by id; at a design, of the `parameters` too."""
        values = {
            self.p.id: at.precoder.ravel()[self._free] / self._amplitude,
            self.b.id: at.offset / self._unit,
            self.relative_mse.id: np.ones(self.relative_mse.shape),
        }
        if self._figures and isinstance(at, Design):
            metrics = _metrics(at)
            values |= {parameter.id: metrics[name] for name, parameter in self._figures.items()}
        return values

    def random_direction(self, rng: np.random.Generator) -> dict[int, Array]:
        """A move of order one, by the id of each variable."""
        per_emitter = max(self.p.size / self.b.size, 1)
        return {
            self.p.id: rng.standard_normal(self.p.shape) / np.sqrt(per_emitter),
            self.b.id: rng.standard_normal(self.b.shape),
            self.relative_mse.id: rng.standard_normal(self.relative_mse.shape),
        }


def _metrics(design: Design) -> dict[str, Array]:
    link, mse = goal_parameters(design.scenario), counted_mse(design)
    return {
        "mse": mse,
        "sinr": design.sinr,
        "rate": goals.bits(link, design.sinr),
        "sinr_fall": -mse * goals.sinr(link, mse).slope,
        "rate_fall": -mse * goals.rate(link, mse).slope,
    }


def _scatter(places: np.ndarray, size: int) -> scipy.sparse.csc_array:
    """The matrix that adds entry i of a vector to entry `places[i]` of the result."""
    count = len(places)
    return scipy.sparse.csc_array((np.ones(count), (places, np.arange(count))), (size, count))
