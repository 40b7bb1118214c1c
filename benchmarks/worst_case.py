"""Each user's worst error over a ball of channels, at its best gain: exact, and smoothed.

With w the eigenvalues of ρ² P Pᵀ, the trust-region dual is the least, over g and ν > max w, of

    ‖g a - e‖² + g² (n + ν) + Σ_i ((g α_i - β_i)² + (g δ w_i)²) / (ν - w_i).

δ = 0 is exact, and has kinks. Any δ > 0 is smooth, and too high by about 2δ of itself at most.
"""

import numpy as np


class _Dual:
    """A row per user. `x` is ν - max w, and may have leading axes."""

    def __init__(self, problem, P, b, smoothing):
        rho, self.A = problem.radii[:, None], problem.H @ P
        eigenvalues, self.V = np.linalg.eigh(P @ P.T)
        self.w, self.VP = rho**2 * eigenvalues.clip(0), self.V.T @ P
        self.top, self.blur = self.w[:, -1], smoothing * self.w
        self.alpha = rho * (self.A @ self.VP.T + problem.shot / 2 * b @ self.V)
        self.beta = rho * self.VP.T
        self.noise = 1 + problem.shot * (problem.H @ b)
        self.power = np.vecdot(self.A, self.A) + self.noise

    def at(self, x):
        """The best g, its denominator, ν - w, and the worst channel error times g."""
        distance = x[..., None] + (self.top[:, None] - self.w)
        pull = self.alpha / distance
        total = self.power + self.top + x + (pull * self.alpha + self.blur**2 / distance).sum(-1)
        g = (self.A.diagonal() + np.vecdot(pull, self.beta)) / total
        return g, total, distance, g[..., None] * pull - self.beta / distance

    def errors(self, x):
        g, _, distance, u = self.at(x)
        leak = g[..., None] * self.A - np.eye(len(self.A))
        load = self.noise + self.top + x + (self.blur**2 / distance).sum(-1)
        return np.vecdot(leak, leak) + g * g * load + np.vecdot(u * u, distance)


def exact(problem, P, b):
    """The errors, by ever finer grids on log x. They are never too low."""
    dual = _Dual(problem, P, b, 0)
    middle = np.log(dual.power)
    for width in 40 / 20.0 ** np.arange(5):
        grid = middle + np.linspace(-width, width, 41)[:, None]
        errors = dual.errors(np.exp(grid))
        middle = np.take_along_axis(grid, errors.argmin(0)[None], 0)[0]
    return errors.min(0)


def smoothed(problem, P, b, smoothing):
    """As `Problem.errors`. Newton's method finds the x at which the worst error has length one."""
    dual, rho = _Dual(problem, P, b, smoothing), problem.radii[:, None]
    least, most = smoothing * dual.top + 1e-20, 1e6 * dual.power
    x = least + np.sqrt(dual.top * dual.power)
    for _ in range(30):
        g, total, distance, u = dual.at(x)
        spread = dual.blur / distance
        parts = u * u + (g[:, None] * spread) ** 2
        drift = (u * dual.alpha / distance + g[:, None] * spread**2).sum(1)
        square, dg = parts.sum(1), (drift - g) / total
        with np.errstate(all="ignore"):  # a user who is given up has no root
            slope = dg / g + ((parts / distance).sum(1) - dg * drift) / square
            newton = x + (np.sqrt(square) / np.abs(g) - 1) / np.maximum(slope, 0)
        moved = np.fmin(np.fmax(newton, np.maximum(least, x / 30)), np.minimum(30 * x, most))
        if np.abs(moved / x - 1).max() < 1e-6:
            break
        x = moved

    def gradients(weights):
        response = g[:, None] * problem.H + rho * (u @ dual.V.T)
        leak = response @ P - np.eye(len(g))
        rounding = weights @ ((g[:, None] * rho) ** 2 * spread * (2 * smoothing + spread))
        by_precoder = (response.T * weights) @ leak + (dual.V * rounding) @ dual.VP
        return 2 * by_precoder, problem.shot * (weights * g) @ response

    return dual.errors(x), gradients
