"""The decision variables: as users' functions see them, and as the solver does."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse

from jtod.convex.own import OwnVariable
from jtod.inputs.checks import Array
from jtod.model import goals, lighting, mse
from jtod.model.design import Design, errors, streams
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


class Leaves(Variables):
    """The variables with the solver's side of them, to set and to read.

    Attributes:
        p, b: The free entries of P, and b, scaled to order one.
        relative_mse: A bound on each MSE, as a multiple of its value at the design.
        ids: The ids of those three, which tell them from a user's.
        own: The user's own variables, by name.
    """

    def __init__(self, scenario: Scenario, support: np.ndarray | None = None) -> None:
        super().__init__(scenario, support)
        self.p, self.b, self.relative_mse = self._p, self._b, self._relative_mse
        self.ids = {self.p.id, self.b.id, self.relative_mse.id}
        self.own: Mapping[str, OwnVariable] = {}

    @property
    def chosen(self) -> list[cp.Variable]:
        """The solver's variables that make up a point."""
        return [self.p, self.b, *(own.leaf for own in self.own.values())]

    def uses_mse(self, expression: cp.Expression) -> bool:
        """Whether a step has only a model of `expression`."""
        return any(v is self.relative_mse for v in expression.variables())

    def assign(self, point: Point | Design) -> None:
        """Give the variables a point's values."""
        self.p.save_value(point.precoder.ravel()[self._free] / self._amplitude)
        self.b.save_value(point.offset / self._unit)
        for name, own in self.own.items():
            own.leaf.save_value(point.variables.get(name, own.start) / own.size)

    def assign_design(self, design: Design) -> None:
        """Give the variables a design's values, and the figures their true ones."""
        self.assign(design)
        if self._figures:
            self._assign_figures(errors(design), design.sinr)

    def point(self) -> Point:
        """The point that the variables hold."""
        own = {name: one.size * np.asarray(one.leaf.value) for name, one in self.own.items()}
        return Point(self.precoder.value, np.maximum(self.offset.value, 0), own)

    def samples(self, count: int = 4, *, figures: bool = True) -> Iterator[None]:
        """Visit typical points, to learn expressions' sizes. Without `figures`, those are 0."""
        rng, K = np.random.default_rng(0), len(self._free) / self.b.size
        other = np.random.default_rng(1)  # stored sweeps depend on the draws of the first
        for _ in range(count):
            self.p.save_value(rng.standard_normal(self.p.shape) / np.sqrt(max(K, 1)))
            self.b.save_value(rng.uniform(0.25, 1.75, self.b.shape))
            for own in self.own.values():
                own.leaf.save_value(own.draw(other) / own.size)
            if self._figures:
                sinr = self._typical_sinr * 2 ** other.uniform(-1, 1, self.relative_mse.shape)
                self._assign_figures(self.scenario.symbol_variance / (1 + sinr), sinr, figures)
            yield

    @cached_property
    def _typical_sinr(self) -> float:
        """That of a stream on its share of the light, without interference."""
        s = self.scenario
        signal = s.symbol_variance * (self._amplitude * s.channel.max()) ** 2
        noise = mse.noise_variance(s, lighting.even_offset(s)).mean()
        return float(signal / max(noise * s.stream_count, 1e-12 * signal))

    def _assign_figures(self, errors: Array, sinr: Array, known: bool = True) -> None:
        link = streams(self.scenario)
        values = {"mse": errors, "sinr": sinr, "rate": goals.bits(link, sinr)}
        values["sinr_fall"] = -errors * goals.sinr(link, errors).slope
        values["rate_fall"] = -errors * goals.rate(link, errors).slope
        for name, parameter in self._figures.items():
            parameter.save_value(values[name] * known)
        self.relative_mse.save_value(np.ones(len(errors)))


def _scatter(places: np.ndarray, size: int) -> scipy.sparse.csc_array:
    """The matrix that adds entry i of a vector to entry `places[i]` of the result."""
    count = len(places)
    return scipy.sparse.csc_array((np.ones(count), (places, np.arange(count))), (size, count))
