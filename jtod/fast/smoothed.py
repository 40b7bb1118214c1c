"""The worst-case MSE with its kinks rounded off, for a stack of points at once.

The dual in `model.worst_case` has a kink where ν meets the largest w, and optima tend to lie on it.
Adding g² δ² Σ w_i² / (ν - w_i) keeps ν away, and raises the value by about 2δ of itself at most.
"""

import numpy as np

from jtod.fast.cost import Cost, Errors, Expansion
from jtod.inputs.checks import Array
from jtod.model import mse
from jtod.model.worst_case import radii

_NEWTON_STEPS = 8


class SmoothedCost(Cost):
    """A smooth goal of the users' worst cases. `smoothing` is δ."""

    smoothing = 0.1

    def expand(self, x: Array, y: Array) -> Expansion:
        s, delta, (P, b) = self.scenario, self.smoothing, self.space.matrices(x, y)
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

        u, spread = (g * alpha - beta) / distance, delta * w / distance
        response = g * H + rho * (u @ V.mT)
        leak, nu = response @ P - np.eye(len(s.channel)), (distance + w)[..., -1:]
        light = shot * g * scale * response
        errors = r * _dot(leak, leak) + s.thermal_variance * (g * scale) ** 2 + light @ b[..., None]
        errors += nu * (g * g - _dot(u, u)) + g * g * delta * _dot(spread, w)
        at, slope = self._expansion(Errors(errors[..., 0], response, leak, light))

        # The rounding has a slope of its own, and the worst channel's reply stiffens every leak.
        slope, amplitude = 2 * r * slope[..., None], self.space.amplitude
        rounding = (slope * (g * rho) ** 2 * spread * (2 * delta + spread)).sum(1)[..., None]
        stiffness = slope * r * (rho**2 / distance) @ VP**2 * (1 - np.eye(len(s.channel)))
        return at._replace(
            by_precoder=at.by_precoder + amplitude * (V @ (rounding * VP)).mT[:, None],
            weights=at.weights + amplitude**2 * stiffness.mT,
            ridge=amplitude**2 * (slope * (g * rho) ** 2).sum((1, 2)),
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
