"""The log cost of a downlink under channel uncertainty, with the worst-case MSE smoothed.

`worst_case` gives one user's least worst-case MSE by Lagrangian duality, as a minimum over
the user's equalizer gain g and a multiplier ν. That minimum is not differentiable in P where ν
equals the largest w_i, and optimal designs tend to lie there. So a smoothing term in δ is added::

    min over g and ν > max w of
        MSE(ĥ, g) + g² ν + Σ_i (g α_i - β_i)² / (ν - w_i) + g² δ² Σ_i w_i² / (ν - w_i)

The last term keeps ν above max w, and raises the value by a fraction of about 2δ at most.
`worst_case.Dual` defines w, α and β.

By Danskin's theorem, the gradient is that of this expression at the minimising g and ν.

The symbols ν, ρ, λ, g, w and u are local to this module, and differ from those of `newton`.
Each stream is one user here. Arrays are (starts, streams, emitters) unless a comment says
otherwise. For w, α and β the last axis lists the eigenvectors, and a number for each user, such as
g, has a last axis of length one. The names of the axes are defined in `jtod.fast`.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast.chain_rule import Forward, Inputs
from jtod.fast.cost import LogCost, MseTerms, QuadraticModel
from jtod.fast.smooth_max import WEIGHT
from jtod.inputs.checks import Array
from jtod.model.metrics import mse
from jtod.model.metrics.worst_case import Dual

# Newton's method for ν, whose unknown is the margin ν - max w.
_MAX_NEWTON_STEPS = 20  # the equation is nearly linear, so about six are usually enough
_MARGIN_TOLERANCE = 1e-7  # relative; the error in the dual's value is about its square
_MAX_MARGIN_FACTOR = 30  # a safeguard: the most by which one step multiplies or divides the margin
_MIN_MARGIN = 1e-30  # keeps ν - w positive for a user with no uncertainty, whose w is zero
_MAX_MARGIN = 1e6  # far above the received power of one, where g is as good as zero


class DualPoint(NamedTuple):
    """The dual at its minimiser, which is the `extra` of the terms.

    Attributes:
        offset: b, (starts, emitters).
        V: The eigenvectors, (starts, emitters, emitters).
        VtP: Vᵀ P, (starts, emitters, streams).
        scale: The factor on each user's channel and on `rho` that gives a received power of one.
        rho, w, g, nu: As in the formula, after that scaling.
        distance: ν - w.
        u: The worst channel is ĥ + ρ V u / g.
        smoothing_by_eigenvalue: The derivative in λ of the smoothing term over g².
    """

    offset: Array
    V: Array
    VtP: Array
    scale: Array
    rho: Array
    w: Array
    g: Array
    nu: Array
    distance: Array
    u: Array
    smoothing_by_eigenvalue: Array


class SmoothedLogCost(LogCost):
    """The log cost of a smooth goal of the users' smoothed worst-case MSEs.

    Attributes:
        smoothing: δ. `FastRobust` lowers it in stages.
    """

    smoothing = 0.1

    def terms(self, x: Array, y: Array) -> MseTerms:
        """The terms on the worst channel, for `x`, (starts, x_size), and `y`, (starts, y_size)."""
        s, delta, r = self.scenario, self.smoothing, self.scenario.symbol_variance
        P, b = self.space.matrices(x, y)
        dual = Dual(s, P, b)
        rho, w = dual.rho, dual.w
        g, distance = _minimize_dual(dual, delta)
        nu = (distance + w)[..., -1:]

        # The worst channel is ĥ + ρ V u / g. The dual's value is the MSE on that channel, plus
        # ν (g² - ‖u‖²), plus the smoothing term.
        u = (g * dual.alpha - dual.beta) / distance
        v = delta * w / distance
        link, G = dual.link_at(u / np.where(g != 0, g, 1)), g * dual.scale * s.layout.wanted
        R = mse.residual(link, P, G)
        excess = nu * (g * g - _dot(u, u)) + g * g * delta * _dot(v, w)
        m = mse.row_mse(link, R, b, G) + excess[..., 0] + mse.negligible(s)

        # The worst channel moves to increase the interference, which adds to its curvature.
        cross_curvature = r + r * r * (rho**2 / distance) @ dual.VtP**2
        by_eigenvalue = rho**2 * v * (2 * delta + v)
        extra = DualPoint(
            b, dual.V, dual.VtP, dual.scale, rho, w, g, nu, distance, u, by_eigenvalue
        )
        inputs = Inputs(m, self.space.fractions(x), P.mT, b)
        return MseTerms(inputs, mse.gradient(link, G, R), cross_curvature, extra)

    def model(self, terms: MseTerms, forward: Forward, estimate: Array | None) -> QuadraticModel:
        """The model on the worst channel, with the smoothing term's gradient and a ridge.

        The ridge is for g² ν, because ν is at least max w, which is quadratic in P.
        """
        model, weights = self._model_and_weights(terms, forward, estimate)
        dual = DualPoint._make(terms.extra)
        unit = self.space.precoder_unit
        factors = 2 * self.scenario.symbol_variance * weights * dual.g[..., 0] ** 2
        by_eigenvalue = factors[:, None] @ dual.smoothing_by_eigenvalue
        gradient = unit * (dual.V @ (by_eigenvalue.mT * dual.VtP)).mT
        lines = (
            model.lines + self.space.join(gradient, np.zeros(model.other_curvature.shape))[:, None]
        )
        ridge = unit**2 * np.vecdot(factors, dual.rho[..., 0] ** 2)[:, None, None]
        columns = model.columns._replace(diagonal=model.columns.diagonal + ridge)
        return model._replace(lines=lines, columns=columns)

    def weights(self, m: Array) -> Array:
        """The derivatives of the log cost in the MSEs `m`, (starts, streams)."""
        nothing = m[:, :0]  # a smooth goal reads only the MSEs
        inputs = Inputs(m, nothing, nothing, nothing)
        forward = self.chain_rule.forward(inputs, None)
        return self.chain_rule.backward(forward, inputs, None).by_mse[:, WEIGHT]


def _minimize_dual(dual: Dual, delta: float) -> tuple[Array, Array]:
    """The minimising g, and the distances ν - w, for each start and user.

    At a received power of one, MSE(ĥ, g) = g² - 2 g signal + r. So the dual is quadratic in g, and
    each ν gives its best g in closed form. Stationarity in ν is the secular equation::

        |g| / √(‖u‖² + g² ‖v‖²) = 1,   where u = (g α - β) / (ν - w) and v = δ w / (ν - w)

    which says that the worst channel error lies on its sphere. As in a trust-region subproblem, the
    left side is nearly linear in ν, and a safeguarded Newton's method solves it.
    """
    signal, alpha, beta, w = dual.signal, dual.alpha, dual.beta, dual.w
    max_w = w[..., -1:]
    below_max = max_w - w
    min_margin = delta * max_w + _MIN_MARGIN  # any less would make ‖v‖ > 1
    margin = min_margin + np.sqrt(max_w)
    for _ in range(_MAX_NEWTON_STEPS):
        distance = margin + below_max
        du_dg = alpha / distance
        v = delta * w / distance
        g_squared_coefficient = 1 + max_w + margin + _dot(du_dg, alpha) + delta * _dot(v, w)
        g = (signal + _dot(du_dg, beta)) / g_squared_coefficient
        u = (g * alpha - beta) / distance

        squares = u * u + (g * v) ** 2
        norm_squared = squares.sum(-1, keepdims=True)
        half_slope_in_g = _dot(u, du_dg) + g * _dot(v, v)  # of norm_squared
        dg_dnu = (half_slope_in_g - g) / g_squared_coefficient
        # A user with no uncertainty or no signal gives 0 / 0. Any margin is right for that user,
        # and `fmax` replaces the NaN.
        with np.errstate(all="ignore"):
            half_fall_in_nu = _dot(squares, 1 / distance) - dg_dnu * half_slope_in_g
            log_slope = dg_dnu / g + half_fall_in_nu / norm_squared  # of the equation's left side
            proposal = margin + (np.sqrt(norm_squared) / np.abs(g) - 1) / np.maximum(log_slope, 0)
        lowest = np.maximum(min_margin, margin / _MAX_MARGIN_FACTOR)
        highest = np.minimum(_MAX_MARGIN_FACTOR * margin, _MAX_MARGIN)
        previous, margin = margin, np.fmin(np.fmax(proposal, lowest), highest)
        if (np.abs(margin - previous) <= _MARGIN_TOLERANCE * margin).all():
            break
    return g, distance


def _dot(first: Array, second: Array) -> Array:
    """The inner product along the last axis, which is kept with length one."""
    return np.vecdot(first, second)[..., None]
