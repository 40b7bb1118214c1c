"""The worst-case MSE with its kinks rounded off, for a stack of points at once.

The dual in `model.worst_case` has a kink where ν meets the largest w, and optima tend to lie on it.
Adding g² δ² Σ w_i² / (ν - w_i) keeps ν away, and raises the value by about 2δ of itself at most.
"""

from typing import NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.methods.simplex import Curvature, Simplices
from jtod.model import mse
from jtod.model.worst_case import radii

_NEWTON_STEPS = 8


class _Worst(NamedTuple):
    """The worst case of each point. The axes are start, user, and emitter or eigenvector."""

    errors: Array
    by_precoder: Array
    by_offset: Array
    response: Array  # G H, on the worst channel
    reach: Array  # g ρ
    stiffness: Array  # by stream: how much the worst channel's reply adds to a leak's curvature


class SmoothedSimplices(Simplices):
    """The robust stock problem. `smoothing` is δ."""

    smoothing = 0.1

    def curvature(self, z: Array) -> Curvature:
        worst, r = self._worst(*self.unpack(z)), self.scenario.symbol_variance
        others = 1 - np.eye(self.scenario.stream_count)
        weights = self._weights(worst.errors) + r * worst.stiffness.mT * others
        return Curvature(worst.response, weights, r * (worst.reach**2).sum(-1))

    def _gradients(self, P: Array, b: Array) -> tuple[Array, Array, Array]:
        return self._worst(P, b)[:3]

    def _worst(self, P: Array, b: Array) -> _Worst:
        s, delta = self.scenario, self.smoothing
        r, shot = s.symbol_variance, s.thermal_variance * s.shot_factor
        # Each user's channel is scaled so that it receives a power of one.
        power = r * ((s.channel @ P) ** 2).sum(-1) + mse.noise_variance(s, b)
        scale = np.where(power > 0, power, np.inf)[..., None] ** -0.5
        H, rho = scale * s.channel, scale * radii(s)[:, None]
        eigenvalues, V = np.linalg.eigh(r * P @ P.mT)
        A, VP, w = H @ P, V.mT @ P, rho**2 * np.maximum(eigenvalues, 0)[:, None]
        alpha = rho * (r * A @ VP.mT + shot / 2 * scale * (b[:, None] @ V))
        beta = rho * r * VP.mT
        g, distance = _minimise_dual(r * A.diagonal(0, 1, 2)[..., None], alpha, beta, w, delta)

        y, spread = (g * alpha - beta) / distance, delta * w / distance
        response = g * H + rho * (y @ V.mT)
        leak, nu = response @ P - np.eye(len(s.channel)), (distance + w)[..., -1:]
        light = shot * g * scale * response
        errors = r * _dot(leak, leak) + s.thermal_variance * (g * scale) ** 2 + light @ b[..., None]
        errors += nu * (g * g - _dot(y, y)) + g * g * delta * _dot(spread, w)
        rounding = ((g * rho) ** 2 * spread * (2 * delta + spread)).sum(1)[..., None]
        by_precoder = 2 * r * (response.mT @ leak + V @ (rounding * VP))
        stiffness = r * (rho**2 / distance) @ VP**2
        return _Worst(
            errors[..., 0], by_precoder, light.sum(1), response, (g * rho)[..., 0], stiffness
        )


def _minimise_dual(
    signal: Array, alpha: Array, beta: Array, w: Array, delta: float
) -> tuple[Array, Array]:
    """The best g and ν - w. Newton's method sets the length of the worst error to one."""
    top = w[..., -1:]
    gaps, least = top - w, delta * top + 1e-30
    x = least + np.sqrt(top)
    for _ in range(_NEWTON_STEPS):
        distance = x + gaps
        pull, spread = alpha / distance, delta * w / distance
        total = 1 + top + x + _dot(pull, alpha) + delta * _dot(spread, w)
        g = (signal + _dot(pull, beta)) / total
        y = (g * alpha - beta) / distance
        parts, drift = y * y + (g * spread) ** 2, _dot(y, pull) + g * _dot(spread, spread)
        square, dg = parts.sum(-1, keepdims=True), (drift - g) / total
        # A user with no error, or no signal, has nothing to solve, and any x will do.
        with np.errstate(all="ignore"):
            slope = dg / g + (_dot(parts, 1 / distance) - dg * drift) / square
            newton = x + (np.sqrt(square) / np.abs(g) - 1) / np.maximum(slope, 0)
        x = np.fmin(np.fmax(newton, np.maximum(least, x / 30)), np.minimum(30 * x, 1e6))
    return g, distance


def _dot(x: Array, y: Array) -> Array:
    return np.vecdot(x, y)[..., None]
