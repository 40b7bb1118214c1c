"""The Newton step of the interior-point method.

The curvature couples no two columns of P, and the constraints see P only through the N swings. So
the step is one small factorisation for each column, and then one system of order N that ties them
together. A worst-stream goal adds a multiplier for each stream to that system.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast.cost import Expansion
from jtod.fast.space import Space
from jtod.inputs.checks import Array
from jtod.model.scenario import Scenario

_FLATTEST = 1e-5  # a curvature that keeps the cancellation in the column solves in bounds
_ROUNDING = 1e-13
_MOST_COUPLED = 500_000  # K² N
_WELL_CONDITIONED = 8


class Leads(NamedTuple):
    """For a worst-stream goal: how far each level is below their bound, and its multiplier."""

    slack: Array
    share: Array


class Move(NamedTuple):
    """The changes of `x` and `y`, the levels' new multipliers, and the fall that they promise."""

    x: Array
    y: Array
    shares: Array
    promise: Array


def is_coupled(scenario: Scenario) -> bool:
    """Whether a column's curvature is kept whole, and not just its diagonal.

    With a stream for each emitter of a well conditioned link, G H is nearly diagonal.
    """
    K, N = scenario.stream_count, scenario.emitter_count
    if scenario.link != "p2p":
        return scenario.link == "downlink"
    if K * K * N > _MOST_COUPLED:
        return False
    return K < N or bool(np.linalg.cond(scenario.channel) > _WELL_CONDITIONED)


class _Columns:
    """The inverse of each column's curvature diag(1 / ease) + Qᵀ Q, as diag(ease) - U Uᵀ.

    This is Woodbury's identity. U comes from a QR factorisation, since at high SNR the two terms
    cancel to more digits than the normal equations keep.
    """

    def __init__(self, ease: Array, stacked: Array | None) -> None:
        """`stacked` is Qᵀ over the identity, which has zeros for the rows that do not give."""
        self.ease, self.U = ease, None
        if stacked is not None:
            root, N = np.sqrt(ease)[..., None], ease.shape[-1]
            stacked[:, :, :N] *= root
            self.U = root * np.linalg.qr(stacked)[0][:, :, :N]

    def __call__(self, forces: Array) -> Array:
        """The moves that `forces` cause. Their last axis lists the cases."""
        moves = self.ease[..., None] * forces
        return moves if self.U is None else moves - self.U @ (self.U.mT @ forces)

    def lost(self, signs: Array) -> Array | float:
        """Σ_k diag(signs_k) U_k U_kᵀ diag(signs_k)."""
        if self.U is None:
            return 0.0
        rows = (self.U.mT * signs[:, :, None]).reshape(len(signs), -1, signs.shape[-1])
        return rows.mT @ rows


class Newton:
    """Solves for a stack of points. `levels` is 0 for a smooth goal.

    The unknowns of the joint system are the swings' multipliers, the swings, y, and then the
    levels' multipliers and their bound.
    """

    def __init__(self, space: Space, levels: int) -> None:
        self.space, self.coupled = space, is_coupled(space.scenario)
        (C, N), K, normals = space.live.shape, space.scenario.stream_count, space.subspaces.normals
        end = 2 * N + space.polytope.basis.shape[1]
        self._point, self._y, self._levels = slice(N, end), slice(2 * N, end), slice(end, -1)
        self._system = np.zeros((end + levels + bool(levels),) * 2)
        self._system[:N, N : 2 * N] = self._system[N : 2 * N, :N] = -np.eye(N)
        self._system[self._levels, -1] = self._system[-1, self._levels] = -1
        # A subspace is a curvature without end: its rows do not give.
        soft, rigid = K * self.coupled, normals.shape[1]
        gives: Array = np.hstack([np.ones((C, soft)), ~normals.any(-1)])
        self._stacked = np.zeros((C, N + soft + rigid, soft + rigid))
        self._stacked[:, :N, soft:] = normals.mT
        self._stacked[:, N:] = gives[..., None] * np.eye(soft + rigid)
        self.entries = max(self._stacked.size, self._system.size, K * N * max(levels, 4), K * K)

    def __call__(
        self, at: Expansion, ease: Array, push: Array, leads: Leads | None, lead_barrier: Array
    ) -> Move:
        """`ease` is `x` over its dual, and `push` is the barrier's force on it."""
        space, ys, levels = self.space, self._y, self._levels
        A, n, count, N = space.polytope.matrix, space.entries, len(ease), space.live.shape[1]

        # Each P⁺ + P⁻ is eliminated first. It follows P⁺ - P⁻ by `sign`, and has its `own` ease.
        halves, pushes = space.halves(ease), space.halves(push)
        both = halves[:, 0] + halves[:, 1]
        up, down = halves[:, 0] / both, halves[:, 1] / both
        sign, own = up - down, 4 * space.live * halves[:, 1] * up
        lift, force = (pushes[:, 0] + pushes[:, 1]) / 2, up * pushes[:, 0] - down * pushes[:, 1]
        columns, by_y = self._columns(at, both), at.by_offset @ space.polytope.basis
        # For close users, zero forcing cancels nearly all of a slope. Left in, that part would
        # push the step out of its subspace by rounding.
        by_precoder = space.subspaces.project(at.by_precoder)
        slopes = by_precoder.transpose(0, 2, 3, 1)
        force = force[..., None] - slopes if leads is None else force[..., None]
        moves = columns(force if leads is None else np.concatenate([force, slopes], -1))
        swings = (sign[..., None] * moves).sum(1)

        system = self._system[None].repeat(count, 0)
        right, diagonal = (
            np.zeros(system.shape[:2]),
            system.reshape(count, -1)[:, :: len(system[0]) + 1],
        )
        system[:, :N, :N] = columns.lost(sign)
        system[:, self._point, self._point] = (A.T / ease[:, None, n:]) @ A
        diagonal[:, :N] -= (own + columns.ease * sign * sign).sum(1)
        diagonal[:, ys] += (_FLATTEST / N) * at.pull[:, None]
        right[:, :N] = -swings[..., 0] - (own * lift).sum(1)
        right[:, self._point] = -push[:, n:] @ A
        if leads is None:
            right[:, ys] -= by_y[:, 0]
        else:
            J, give = slopes.shape[-1], leads.slack / leads.share
            falls = slopes.reshape(count, -1, J).mT @ moves.reshape(count, -1, J + 1)
            system[:, levels, levels] = -falls[..., 1:]
            diagonal[:, levels] -= give
            system[:, :N, levels], system[:, levels, :N] = -swings[..., 1:], -swings[..., 1:].mT
            system[:, levels, ys], system[:, ys, levels] = by_y, by_y.mT
            right[:, levels], right[:, -1] = -falls[..., 0] - lead_barrier / leads.share, -1
        found = np.linalg.solve(system, right[..., None])[..., 0]

        price, shares = (
            found[:, None, :N],
            np.ones((count, 1)) if leads is None else found[:, levels],
        )
        force = force - (sign * price)[..., None]
        dp = columns(force if leads is None else force - slopes @ shares[:, None, :, None])[..., 0]
        spare = own * (lift - price) / 2
        dz = np.empty_like(halves)
        dz[:, 0], dz[:, 1] = spare + up * dp, spare - down * dp
        # Rounding may leave the swings further from their solved values than a tight row's slack.
        miss = found[:, N : 2 * N] - (2 * spare + sign * dp).sum(1)
        dz += (
            halves * (space.live * (miss / ((space.live * both).sum(1) + 1e-300))[:, None])[:, None]
        )
        dx = np.concatenate([dz.reshape(count, -1), -found[:, self._point] @ A.T], 1)

        rises = np.vecdot(by_precoder, (dz[:, 0] - dz[:, 1])[:, None]).sum(-1)
        promise = np.vecdot(push, dx) - np.vecdot(
            shares, rises + np.vecdot(by_y, found[:, None, ys])
        )
        if leads is not None:
            promise += ((shares - lead_barrier / leads.slack) ** 2 * give).sum(1)
        return Move(dx, found[:, ys], shares, promise)

    def _columns(self, at: Expansion, ease: Array) -> _Columns:
        N, K = ease.shape[-1], at.weights.shape[-1]
        diagonal = self.space.columns((at.weights @ at.response**2).mT)
        ridge = (at.ridge + _FLATTEST / N * at.pull)[:, None, None]
        ridge = ridge + (_ROUNDING * diagonal if self.coupled else diagonal)
        stacked = self._stacked[None].repeat(len(ease), 0) if self._stacked.size else None
        if stacked is not None and self.coupled:
            stacked[:, :, :N, :K] = at.response.mT[:, None] * np.sqrt(at.weights)[:, :, None]
        return _Columns(self.space.live * ease / (1 + ridge * ease), stacked)
