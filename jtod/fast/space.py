"""Designs as the interior-point method sees them.

With P = P⁺ - P⁻, the swing is a sum of entries, so every constraint is linear. A point is `x`,
which holds P⁺, P⁻ and each row's slack and is all positive, and `y`, which gives the offset. The
precoder's axes are start, column and emitter; an uplink keeps only the diagonal, as one column.
"""

from collections.abc import Sequence

import numpy as np

from jtod.fast.polytope import Polytope, Unsuitable
from jtod.fast.subspaces import Subspaces
from jtod.inputs.checks import Array
from jtod.model import lighting
from jtod.model.linear import LightConstraints, Linear, PrecoderEqualities, joined
from jtod.model.scenario import Scenario
from jtod.model.task import Point

_OFF = 1e-4  # of a typical offset: more than the barrier leaves to an emitter that is off


class Space:
    """The feasible set. `stock` says that `nonnegative` and the limit on the power are intact.

    Attributes:
        unit, amplitude: Those of the offset, and of the precoder's entries.
        entries: How many of `x` are P⁺ and P⁻.
        weights: Of each of `x` in a barrier.
        count: The weights' sum, over all that can move.
    """

    def __init__(self, scenario: Scenario, constraints: Linear, stock: bool = True) -> None:
        self.scenario, self.constraints = scenario, constraints
        N, K, unit = scenario.emitter_count, scenario.stream_count, scenario.mean_offset
        parts = [part for group in constraints.values() for part in group]
        rows = [part for part in parts if isinstance(part, LightConstraints)]
        rows += [] if stock else [LightConstraints(np.zeros((N, N)), -np.eye(N), np.zeros(N))]
        even = lighting.even_offset(scenario) / unit
        polytope = Polytope(rows, unit, even)
        # Other limits than the stock ones may allow far more light, or far less.
        if not stock and not 0.3 < (extent := polytope.extent()) < 3:
            unit *= max(extent, 1e-6)
            polytope = Polytope(rows, unit, even)
        self.polytope, self.unit = polytope, unit
        self._diagonal = scenario.link == "uplink"
        places = self.columns(np.arange(N * K).reshape(N, K))
        nulls = [part for part in parts if isinstance(part, PrecoderEqualities)]
        self.subspaces = Subspaces(nulls, places, polytope.dark)
        self.live = self.subspaces.live
        if not self.live.any():
            raise Unsuitable
        self.amplitude, self.entries = unit / scenario.symbol_peak, 2 * self.live.size
        self.weights = np.concatenate([np.ones(self.entries), polytope.weights])
        self.count = 2 * self.live.sum() + polytope.weights.sum()

    def columns(self, P: np.ndarray) -> np.ndarray:
        """The free entries of matrices shaped like P, by column and emitter."""
        return P.diagonal(0, -2, -1)[..., None, :] if self._diagonal else P.mT

    def halves(self, x: Array) -> Array:
        """P⁺ and P⁻, along the second axis."""
        return x[:, : self.entries].reshape(len(x), 2, *self.live.shape)

    def enter(self, starts: Sequence[Point], blend: Array | float) -> tuple[Array, Array]:
        """Go from the centre towards each start, to within `blend` of it or of the boundary."""
        polytope, unit, N = self.polytope, self.unit, self.scenario.emitter_count
        P, b = (np.array([start[i] for start in starts]) for i in (0, 1))
        p = self.subspaces.project(self.columns(P) / self.amplitude)
        lit = self.live.sum(0)
        centre = polytope.centre * np.append(lit > 0, np.ones(polytope.basis.shape[1]))
        way = np.hstack([np.abs(p).sum(1), (b / unit - polytope.base) @ polytope.basis]) - centre
        slack, use = polytope.limit - polytope.matrix @ centre, way @ polytope.matrix.T
        t = ((1 - blend) / (use / slack).max(1, initial=1))[:, None]
        even = (1 - t[..., None]) * centre[:N] / np.maximum(2 * lit, 1)
        z = np.stack([even + t[..., None] * np.maximum(sign * p, 0) for sign in (1, -1)], 1)
        # An entry that cannot move is parked at 1 in both halves.
        z = np.where(self.live, z, 1).reshape(len(p), -1)
        return np.hstack([z, slack - t * use]), centre[N:] + t * way[:, N:]

    def matrices(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The precoders and offsets of a stack of points."""
        z = self.halves(x)
        b = self.unit * (self.polytope.base + y @ self.polytope.basis.T)
        return self._precoder(z[:, 0] - z[:, 1]), np.maximum(b, 0)

    def point(self, x: Array, y: Array, cutoff: float = 0.0) -> Point:
        """One point exactly in its subspaces, without the entries that are below `cutoff`."""
        z = self.halves(x[None])[0]
        p = self.subspaces.project(z[0] - z[1])
        small = np.abs(p) < cutoff
        p[small.all(1) if self.subspaces.normals.size else small] = 0
        # Rounding, and the projection, may have added to the swing.
        rows, N = self.polytope.matrix, p.shape[-1]
        room, used = self.polytope.limit - rows[:, N:] @ y, rows[:, :N] @ np.abs(p).sum(0)
        p /= (used / np.maximum(room, 1e-12)).max(initial=1)
        return Point(self._precoder(p), self.matrices(x[None], y[None])[1][0], {})

    def prices(
        self, x: Array, dual: Array, offset: Array, by_precoder: Array, by_offset: Array
    ) -> dict[str, Array]:
        """The multipliers at one stationary point, for a cost with these slopes."""
        n, unit = self.entries, self.unit
        duals = dual[n:] * (dual[n:] > 1e-3 * x[n:])  # what the barrier leaves on a loose row
        by_swing = -np.abs(by_precoder).max(0)
        plus, minus = self.halves(dual[None])[0] * self.live
        # How far the price of an emitter's swing can fall before some stream would use it.
        surplus = np.minimum(plus, minus).min(0, where=self.live, initial=np.inf)
        surplus[~self.live.any(0)] = 0
        off = offset < _OFF * unit
        of_rows = iter(self.polytope.multipliers(duals, by_swing, by_offset, off, surplus))
        reach = dual[n:] @ self.polytope.matrix[:, : len(by_offset)]
        of_nulls = iter(self.subspaces.multipliers((plus - minus) / 2 - by_precoder, reach))

        def price(part: LightConstraints | PrecoderEqualities) -> Array:
            if isinstance(part, PrecoderEqualities):
                return next(of_nulls).reshape(part.shape) / self.amplitude
            values = next(of_rows).reshape(part.limit.shape) / unit
            return values.sum(0) if part.is_maximum else values

        return {name: joined(list(map(price, parts))) for name, parts in self.constraints.items()}

    def _precoder(self, p: Array) -> Array:
        return self.amplitude * (p * np.eye(p.shape[-1]) if self._diagonal else p.mT)
