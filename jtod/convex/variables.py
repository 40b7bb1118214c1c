"""The decision variables, as constraints and penalties see them."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array
from jtod.model import objectives
from jtod.model.design import Design
from jtod.model.scenario import Scenario


class Variables:
    """The `x` that a constraint or a penalty receives. Everything is in the user's units.

    Attributes:
        precoder: P, emitters x streams.
        offset: b, never negative.
        swing: d Σ_k |P_ik|, per emitter.
        stream_mse: A convex model of each stream's MSE (its worst case, under uncertainty).
        scenario: The scenario being designed.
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
        self._mse_unit = cp.Parameter(K, name="mse_unit", nonneg=True, value=np.ones(K))

        entries = self._p if support.all() else _scatter(self._free, N * K) @ self._p
        self.precoder = self._amplitude * cp.reshape(entries, (N, K), order="C")
        self.offset = self._unit * self._b

    @cached_property
    def swing(self) -> cp.Expression:
        rows = _scatter(self._free // self.scenario.stream_count, self.scenario.emitter_count)
        return self._unit * (rows @ cp.abs(self._p))

    @cached_property
    def stream_mse(self) -> cp.Expression:
        # `pos` makes it convex, so that a floor on the MSE is refused like any other concave use.
        return cp.multiply(self._mse_unit, cp.pos(self._relative_mse))

    def _assign(self, P: Array, b: Array) -> None:
        self._p.save_value(P.ravel()[self._free] / self._amplitude)
        self._b.save_value(b / self._unit)

    def _assign_design(self, design: Design) -> None:
        self._assign(design.precoder, design.offset)
        self._mse_unit.value = objectives.errors(design)
        self._relative_mse.save_value(np.ones(self._relative_mse.shape))

    def _samples(self, count: int) -> Iterator[None]:
        """Visit `count` typical points, with the MSE at zero, to learn the size of expressions."""
        rng, K = np.random.default_rng(0), len(self._free) / self._b.size
        self._relative_mse.save_value(np.zeros(self._relative_mse.shape))
        for _ in range(count):
            self._p.save_value(rng.standard_normal(self._p.shape) / np.sqrt(max(K, 1)))
            self._b.save_value(rng.uniform(0.25, 1.75, self._b.shape))
            yield

    def _uses_mse(self, expression: cp.Expression) -> bool:
        return any(v is self._relative_mse for v in expression.variables())

    def _owns(self, expression: cp.Expression) -> bool:
        ours = {self._p.id, self._b.id, self._relative_mse.id}
        return all(v.id in ours for v in expression.variables())


def _scatter(places: np.ndarray, size: int) -> scipy.sparse.csc_array:
    """The matrix that adds entry i of a vector to entry `places[i]` of the result."""
    count = len(places)
    return scipy.sparse.csc_array((np.ones(count), (places, np.arange(count))), (size, count))
