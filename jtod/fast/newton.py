"""The Newton step of the interior-point method.

The curvature couples no two columns of P, and the constraints see P only through the N swings. So
the step is one K x K solve for each column, and then one system of order N that ties them together.
A worst-stream goal adds a multiplier for each stream to that system.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast.cost import Expansion
from jtod.fast.space import Space
from jtod.inputs.checks import Array
from jtod.model.scenario import Scenario

_FLATTEST = 1e-5  # a curvature that keeps the cancellation in the column solves in bounds
_ROUNDING = 1e-13
_MOST_COUPLED = 40_000  # K² N; past it, a full equalizer's curvature is near enough to diagonal


class Leads(NamedTuple):
    """For a worst-stream goal: how far each level is below their bound, and its multiplier."""

    slack: Array
    share: Array


def is_coupled(scenario: Scenario) -> bool:
    """Whether a column's curvature is kept whole, and not just its diagonal."""
    size = scenario.stream_count**2 * scenario.emitter_count
    return scenario.link == "downlink" or (scenario.link == "p2p" and size <= _MOST_COUPLED)


def newton_entries(scenario: Scenario, levels: int) -> int:
    """The size of the largest array in one point's step."""
    K, N = scenario.stream_count, scenario.emitter_count
    return max(K * N * max(levels, K if is_coupled(scenario) else 1), (3 * N + levels) ** 2, K**2)


class _Columns:
    """The inverse of each column's curvature diag(1 / ease) + Qᵀ Q, as diag(ease) - U Uᵀ.

    This is Woodbury's identity. U comes from a QR factorisation, since at high SNR the two terms
    cancel to more digits than the normal equations keep.
    """

    def __init__(self, space: Space, at: Expansion, ease: Array) -> None:
        (count, C, N), normals = ease.shape, space.subspaces.normals
        coupled, K = is_coupled(space.scenario), at.weights.shape[-1]
        diagonal = space.columns((at.weights @ at.response**2).mT)
        ridge = (at.ridge + _FLATTEST / N * at.pull)[:, None, None]
        ridge = ridge + (_ROUNDING if coupled else 1) * diagonal
        self.ease = space.live * ease / (1 + ridge * ease)
        soft, rigid = K * coupled, normals.shape[1]
        self.U = np.empty((count, C, N, 0))
        if not soft + rigid:
            return
        root, stacked = (
            np.sqrt(self.ease)[..., None],
            np.zeros((count, C, N + soft + rigid, soft + rigid)),
        )
        if soft:
            stacked[:, :, :N, :K] = at.response.mT[:, None] * np.sqrt(at.weights)[:, :, None]
        # A subspace is a curvature without end: its rows do not give.
        stacked[:, :, :N, soft:] = normals.mT
        stacked[:, :, :N] *= root
        give = np.einsum("...ii->...i", stacked[:, :, N:])
        give[..., :soft], give[..., soft:] = 1, ~normals.any(-1)
        self.U = root * np.linalg.qr(stacked)[0][:, :, :N]

    def __call__(self, forces: Array) -> Array:
        """The moves that `forces` cause. Their last axis lists the cases."""
        return self.ease[..., None] * forces - self.U @ (self.U.mT @ forces)

    def summed(self, signs: Array) -> Array:
        """Σ_k diag(signs_k) inverse_k diag(signs_k)."""
        count, _, N = signs.shape
        rows = (self.U * signs[..., None]).swapaxes(1, 2).reshape(count, N, -1)
        total = -(rows @ rows.mT)
        np.einsum("...ii->...i", total)[:] += (self.ease * signs**2).sum(1)
        return total


def newton(
    space: Space,
    at: Expansion,
    ease: Array,
    push: Array,
    leads: Leads | None,
    lead_push: Array | None,
) -> tuple[Array, Array, Array, Array]:
    """The moves of `x` and `y`, the levels' new multipliers, and the fall that this promises.

    `ease` is `x` over its dual, and `push` is the barrier's force on it. `lead_push` is that on
    the slack of the `leads`.
    """
    A, basis, n = space.polytope.matrix, space.polytope.basis, space.entries
    count, (N, free), J = len(ease), basis.shape, 0 if leads is None else leads.share.shape[1]

    # Each P⁺ + P⁻ is eliminated first. It follows P⁺ - P⁻ by `sign`, and has its `own` ease.
    (plus, minus), (push_plus, push_minus) = (space.halves(a).swapaxes(0, 1) for a in (ease, push))
    both = plus + minus
    up = plus / both
    down = minus / both
    sign, own, lift = up - down, 4 * space.live * minus * up, (push_plus + push_minus) / 2
    force = up * push_plus - down * push_minus
    columns = _Columns(space, at, both)
    by_y = at.by_offset @ basis
    if leads is None:
        force -= at.by_precoder[:, 0]
        forces = force[..., None]
    else:
        slopes = at.by_precoder.transpose(0, 2, 3, 1)
        forces = np.concatenate([force[..., None], slopes], -1)
    moves = columns(forces)
    swings = (sign[..., None] * moves).sum(1)

    # The unknowns are the swings' multipliers, the swings, y, the levels' multipliers and bound.
    size, point = 2 * N + free + (J + 1 if J else 0), slice(N, 2 * N + free)
    system, right = np.zeros((count, size, size)), np.zeros((count, size))
    system[:, :N, :N] = -columns.summed(sign)
    system[:, point, point] = (A.T / ease[:, None, n:]) @ A
    diagonal, each = np.einsum("...ii->...i", system), np.arange(N)
    diagonal[:, :N] -= own.sum(1)
    diagonal[:, 2 * N : point.stop] += (_FLATTEST / N) * at.pull[:, None]
    system[:, each, N + each] = system[:, N + each, each] = -1
    right[:, :N] = -swings[..., 0] - (own * lift).sum(1)
    right[:, point] = -push[:, n:] @ A
    ys, levels = slice(2 * N, point.stop), slice(point.stop, size - 1)
    if leads is None or lead_push is None:
        right[:, ys] -= by_y[:, 0]
    else:
        falls = slopes.reshape(count, -1, J).mT @ moves.reshape(count, -1, J + 1)
        give = leads.slack / leads.share
        system[:, levels, levels] = -falls[..., 1:]
        diagonal[:, levels] -= give
        system[:, :N, levels], system[:, levels, :N] = -swings[..., 1:], -swings[..., 1:].mT
        system[:, levels, ys], system[:, ys, levels] = by_y, by_y.mT
        system[:, levels, -1] = system[:, -1, levels] = right[:, -1] = -1
        right[:, levels] = -falls[..., 0] - give * lead_push
    found = np.linalg.solve(system, right[..., None])[..., 0]

    price, shares = found[:, None, :N], found[:, levels] if J else np.ones((count, 1))
    force = (force - sign * price)[..., None]
    dp = columns(force - slopes @ shares[:, None, :, None] if J else force)[..., 0]
    spare = own * (lift - price) / 2
    dz = np.stack([spare + up * dp, spare - down * dp], 1)
    # Rounding may leave the swings further from their solved values than a tight row's slack.
    freest = space.halves(ease) * space.live
    miss = (found[:, N : 2 * N] - dz.sum((1, 2))) / (freest.sum((1, 2)) + 1e-300)
    dz += freest * miss[:, None, None]
    move = np.concatenate([dz.reshape(count, -1), -found[:, point] @ A.T], 1)

    rises = np.vecdot(at.by_precoder, (dz[:, 0] - dz[:, 1])[:, None]).sum(-1)
    rises += np.vecdot(by_y, found[:, None, ys])
    promise = np.vecdot(push, move) - np.vecdot(shares, rises)
    if lead_push is not None:
        promise += ((shares - lead_push) ** 2 * give).sum(1)
    return move, found[:, ys], shares, promise
