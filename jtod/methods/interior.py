"""A primal-dual interior-point method on a stack of points, for ill conditioned problems.

Its curvature is the accelerated step's, Σ w_jk (G H ΔP)_jk². That couples no two columns of P, so
a Newton step is one K x K solve per stream. It resolves interference at any SNR, and the barrier
holds off the choice of which streams to abandon, which steers most starts to the best minimum.
"""

import numpy as np

from jtod.inputs.checks import Array
from jtod.methods.simplex import SIGNS, Simplices, dot
from jtod.methods.spectral import Descent
from jtod.model.scenario import Scenario

_TO_BOUNDARY = 0.99
_SHRINK = 0.2  # the barrier's fastest fall per iteration
_HALVINGS = 12
_ILL_CONDITIONED = 1e10


def interior(space: Simplices, z: Array, blend: float) -> Descent:
    """Follow the central path, from points moved the fraction `blend` towards the centre."""
    live = _live_entries(space, z)
    centre = space.by_color(live) * (space.totals / space.by_color(live).shape[-1])[:, None]
    z = (1 - blend) * z + blend * centre.reshape(live.shape)
    entries, (value, gradient) = live.sum(), space.evaluate(z)
    barrier: Array = np.full(len(z), 2 * blend / entries)
    dual: Array = _each(barrier) / (z + (1 - live))
    while True:
        keep = yield z, value, barrier * entries
        if keep is not None:
            z, value, gradient, dual, barrier = (
                a[keep] for a in (z, value, gradient, dual, barrier)
            )
        safe = z + (1 - live)
        pull = _each(barrier) / safe
        move = _newton(space, z, z / dual, pull - gradient, np.exp(value))
        dual_move = pull - dual - dual * move / safe
        slope = dot(gradient - pull, move)
        length = _longest(safe, move)
        for _ in range(_HALVINGS):
            step = _each(length) * move
            new_value, gradient = space.evaluate(z + step)
            gain = value - new_value + barrier * np.log1p(step / safe).sum((1, 2, 3))
            good = gain >= -1e-2 * length * slope - 1e-13
            if good.all():
                break
            length = np.where(good, length, length / 3)
        z, value = z + step, new_value
        dual = dual + _each(_longest(dual, dual_move)) * dual_move
        # The barrier falls only once the point is near the path, or can move no further.
        barrier = np.clip(np.where(good, -slope / entries, 0), _SHRINK * barrier, barrier)


def newton_entries(scenario: Scenario) -> int:
    """The size of the largest array in one point's Newton step."""
    K = scenario.stream_count
    return K * K * max(scenario.emitter_count, K)


def _newton(space: Simplices, z: Array, ease: Array, force: Array, total: Array) -> Array:
    """Solve (curvature + 1 / ease) move = force, holding each colour's sum fixed."""
    colors, scale = len(space.totals), 2 * space.unit**2 / total
    response, weights, ridge = space.curvature(z)
    ease = ease / (1 + _each(scale * ridge) * ease)
    # The axes are start, column of P, row of G H and emitter.
    rows = np.sqrt(weights * scale[:, None, None])[..., None] * response[:, None]
    system = (rows * ease.sum(2).mT[:, :, None, :]) @ rows.mT
    identity = np.eye(system.shape[-1])
    system += identity + 1e-14 * system * identity  # the last term keeps it regular in rounding

    # One right side for the force, and one for each colour's multiplier.
    member = np.repeat(np.eye(colors), z.shape[1] // colors, axis=0)
    free, bound = ease * force, ease[..., None] * member[:, None, None, :]
    moves = np.concatenate([free[..., None], bound], axis=-1)
    # At high SNR the correction cancels most of the move, so a second pass clears its rounding.
    found: Array | float = 0.0
    for _ in range(1 if system.max() < _ILL_CONDITIONED else 2):
        signed = (moves[:, :, 0] - moves[:, :, 1]).swapaxes(1, 2)
        found = np.linalg.solve(system, rows @ signed - found)
        moves -= (ease * SIGNS)[..., None] * (rows.mT @ found).swapaxes(1, 2)[:, :, None]

    moves = moves.reshape(len(z), colors, -1, 1 + colors)
    sums = moves.sum(2)
    multipliers = np.linalg.solve(sums[..., 1:] + np.diag(space.totals == 0), sums[..., :1])
    move = moves[..., 0] - (moves[..., 1:] @ multipliers[:, None])[..., 0]
    # Rounding must not let the power drift.
    share = space.by_color(z) / np.maximum(space.totals, 1e-300)[:, None]
    return (move - share * move.sum(-1, keepdims=True)).reshape(z.shape)


def _live_entries(space: Simplices, z: Array) -> Array:
    """1 where an entry can be positive, 0 in a colour that has no power."""
    lit = np.repeat(space.totals > 0, z.shape[1] // len(space.totals))
    return np.ones_like(z[:1]) * lit[:, None, None]


def _longest(x: Array, move: Array) -> Array:
    return _TO_BOUNDARY / np.maximum(-(move / x).reshape(len(x), -1).min(1), _TO_BOUNDARY)


def _each(values: Array) -> Array:
    return values[:, None, None, None]
