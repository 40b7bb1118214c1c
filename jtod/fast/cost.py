"""The function that the fast path minimises, and its convex quadratic model.

The equalizer is eliminated: each decoding's MSE m_j is taken at the Wiener filter G. The *log cost*
is the logarithm of the goal, negated if the goal is to be maximised. Its differences are relative
changes of the goal, so the same tolerances serve in any units and at any SNR.

With the residual R = G H P - I and the symbol variance r, the gradients are exact::

    ∂m_j/∂P = 2r (G H)_jᵀ R_j        ∂m_j/∂b = σ²ς² Σ_i G_ji² H_i

The Hessian is a Gauss-Newton approximation that lets the equalizer adapt to the change. With
D = G H ΔP, the second-order term of m_j is Σ_k c_kj D_jk². It is convex, and couples no two columns
of P. Its coefficients are::

    c_jj = (4 - 1/γ_j) m_j     γ_j = (G H P)_jj = 1 - m_j / r is the gain of the wanted stream
    c_kj = r                   for a single detector, which cannot cancel stream k
    c_kj = the MSE with which the same detectors could estimate stream k, since they cancel the rest
    c_kj = 0                   for a stream that has been decoded and cancelled

The goal's own curvature in m_j is added to c_jj, which is then kept positive. A goal of the error
covariance's eigenvalues has other coefficients. The offset gets no curvature.
The names of the axes are defined in `jtod.fast`.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast.chain_rule import FIRST_ROW, GRADIENT, WEIGHT, ChainRule, Forward
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array
from jtod.model import goals, mse
from jtod.model.task import Task

# The lower limit on c_jj / m_j. The true value is negative at low SNR, where the model
# must still be convex.
_MIN_OWN_CURVATURE = 0.3
# The lower limit on γ_j, which keeps 1 / γ_j finite for a stream with no signal.
_MIN_OWN_GAIN = 1e-12


class MseTerms(NamedTuple):
    """Each decoding's MSE and the factors of its derivatives, in the user's units.

    Attributes:
        mse: m, (starts, decodings).
        response: G H, (starts, decodings, emitters).
        residual: G H P - I, (starts, decodings, columns).
        offset_gradient: ∂m/∂b, (starts, decodings, emitters).
        cross_curvature: c_kj for the streams that are not wanted, (starts, decodings, columns), or
            a shape that broadcasts to it.
        fractions: Each user's fraction θ of a common rate, (starts, users or 0).
        extra: Further arrays, each with the starts first, for a subclass of `LogCost`.
    """

    mse: Array
    response: Array
    residual: Array
    offset_gradient: Array
    cross_curvature: Array
    fractions: Array
    extra: tuple[Array, ...] = ()


class QuadraticModel(NamedTuple):
    """The smoothed log cost around each point of a stack, in the variables of `SearchSpace`.

    With z = (b, θ), the second-order term in the changes Δp_k of the columns of P, and Δz, is::

        ½ Σ_k (Σ_j curvature_kj (response_j · Δp_k)² + ridge ‖Δp_k‖²)
        + ½ Σ_i other_curvature_i Δz_i² + ½ Σ over the curvature rows of (row · (Δp, Δz))²

    Attributes:
        cost: (starts,).
        by_precoder: The gradient, then each curvature row, (starts, 1 + rows, columns, emitters).
        by_others: The same in z, (starts, 1 + rows, emitters + users or 0).
        response: G H, (starts, decodings, emitters).
        curvature: (starts, columns, decodings). The middle axis is the column k of P, even on an
            uplink, and the last is the decoding j whose MSE has the term.
        ridge: A curvature that every entry of the precoder has, (starts,).
        other_curvature: Shaped like one line of `by_others`, or with no entries if it is zero.
        snr_sensitivity: -d(log cost) / d(log SNR), (starts,). It is near 1 for an MSE at high SNR
            and near 0 at low SNR, and sets the scale of the first barrier and of regularisation.
        central, gain: As in `smooth_max`, (starts, rows).
    """

    cost: Array
    by_precoder: Array
    by_others: Array
    response: Array
    curvature: Array
    ridge: Array
    other_curvature: Array
    snr_sensitivity: Array
    central: Array
    gain: Array


class LogCost:
    """The log cost of a task's goal, as a function of the variables of a search space.

    Attributes:
        chain_rule: The cost as a function of the MSEs.
    """

    def __init__(self, task: Task, space: SearchSpace) -> None:
        self.task = task
        self.space = space
        self.scenario = task.scenario
        self.goal = task.goal
        self.chain_rule = ChainRule(task)
        rows = FIRST_ROW + np.arange(self.chain_rule.row_count)
        self._lines = {first: np.append(first, rows) for first in (GRADIENT, WEIGHT)}
        s = task.scenario
        self._is_wanted = s.layout.wanted > 0
        self._shot_channel = s.thermal_variance * s.shot_factor * s.channel
        self._least_mse = mse.negligible(s)

    def terms(self, x: Array, y: Array) -> MseTerms:
        """The terms at the Wiener filter, for `x`, (starts, x_size), and `y`, (starts, y_size).

        For a goal of the error covariance's eigenvalues, its principal axes replace the streams.
        """
        s = self.scenario
        P, b = self.space.matrices(x, y)
        G, R, cross_curvature, m = mse.wiener(s, P, b)
        if self.goal.uses_eigenvalues:  # at the Wiener filter the error covariance is -r R
            axes = goals.principal_axes(-s.symbol_variance * R)[1]
            G, R = axes @ G, axes @ R
            m = mse.row_mse(s, R, b, G)  # a small eigenvalue has more digits in this form
        offset_gradient = (G * G) @ self._shot_channel
        m = m + self._least_mse
        cross_curvature = np.maximum(cross_curvature, np.zeros((len(m), 1, 1)))
        fractions = self.space.fractions(x)
        return MseTerms(m, G @ s.channel, R, offset_gradient, cross_curvature, fractions)

    def smoothed(self, terms: MseTerms, gap: Array) -> Forward:
        """The cost with its maxima smoothed for the duality gaps `gap`, (starts,)."""
        return self.chain_rule.forward(terms.mse, terms.fractions, gap)

    def model(
        self, terms: MseTerms, forward: Forward, estimate: Array | None, *, lagrangian: bool = False
    ) -> QuadraticModel:
        """The model, with the `estimate` of the multipliers of the maxima.

        With `lagrangian` the gradient uses them too, in place of the central multipliers.
        """
        return self._model_and_weights(terms, forward, estimate, lagrangian)[0]

    def to_cost(self, log_cost: float) -> float:
        """Convert a log cost to `Task.cost`: the goal's value, negated if it is maximised."""
        return self.goal.sign * float(np.exp(self.goal.sign * log_cost))

    def _model_and_weights(
        self, terms: MseTerms, forward: Forward, estimate: Array | None, lagrangian: bool
    ) -> tuple[QuadraticModel, Array]:
        """The model, and the weight of each decoding's MSE in the cost, (starts, decodings)."""
        space, m = self.space, terms.mse
        derivatives = self.chain_rule.backward(forward, m, estimate)
        weights = derivatives.by_mse[:, WEIGHT]
        lines = self._lines[WEIGHT if lagrangian else GRADIENT]
        by_precoder, by_others = self._gradients(terms, derivatives.by_mse[:, lines])
        other_curvature = m[:, :0]
        if derivatives.by_fraction is not None:
            by_others = np.concatenate([by_others, derivatives.by_fraction[:, lines]], -1)
            other_curvature = np.zeros_like(by_others[:, 0])
            other_curvature[:, self.scenario.emitter_count :] = derivatives.fraction_curvature

        own_gain = np.maximum(1 - m / self.scenario.symbol_variance, _MIN_OWN_GAIN)
        coefficients = self._coefficients(terms, own_gain, derivatives.relative_curvature)
        model = QuadraticModel(
            cost=forward.cost,
            by_precoder=by_precoder,
            by_others=by_others,
            response=terms.response,
            curvature=coefficients.mT * ((2 * space.precoder_unit**2) * weights)[:, None],
            ridge=np.zeros(len(m)),
            other_curvature=other_curvature,
            snr_sensitivity=np.vecdot(weights, m * own_gain),  # dm / d(log SNR) = -m γ
            central=derivatives.central,
            gain=derivatives.gain,
        )
        return model, weights

    def _gradients(self, terms: MseTerms, seeds: Array) -> tuple[Array, Array]:
        """From linear functions of the MSEs, (starts, lines, decodings), to the precoder and b."""
        space = self.space
        residual = (2 * self.scenario.symbol_variance * space.precoder_unit) * terms.residual
        if self.scenario.layout.has_separate_senders:  # only the diagonal of P is free
            by_precoder = (seeds @ (terms.response * residual))[:, :, None]
        else:
            by_precoder = (seeds[:, :, None] * residual.mT[:, None]) @ terms.response[:, None]
        return by_precoder, space.offset_unit * seeds @ terms.offset_gradient

    def _coefficients(self, terms: MseTerms, own_gain: Array, relative_curvature: Array) -> Array:
        """The coefficients c_kj, (starts, decodings j, columns k)."""
        s, m = self.scenario, terms.mse
        if self.goal.uses_eigenvalues:
            is_uplink = s.layout.has_separate_senders
            return _principal_axis_coefficients(terms.residual, m, s.symbol_variance, is_uplink)
        # The goal is a function f of the MSE, whose own curvature adds 2 m f″ / f′.
        own = np.maximum(4 - 1 / own_gain + 2 * relative_curvature, _MIN_OWN_CURVATURE) * m
        return np.where(self._is_wanted, own[:, :, None], terms.cross_curvature * s.layout.heard)


def _principal_axis_coefficients(residual: Array, m: Array, r: float, is_uplink: bool) -> Array:
    """The coefficients c_kj where j is a principal axis, and `m` holds the eigenvalues.

    No axis has a column of its own, so c_kj is the MSE of stream k for every j.

    An uplink takes c_kj = m_j instead. Its log det is -log(1 + a p²) in each amplitude p, whose
    curvature is about 2 / p². The eigenvalues give that, even for a user whose MSE is large
    because there are more users than detectors.
    """
    if is_uplink:
        return np.broadcast_to(m[:, :, None], residual.shape)
    stream_mse = (r * residual**2 * (r / m)[..., None]).sum(1)
    return np.broadcast_to(stream_mse[:, None, :], residual.shape)
