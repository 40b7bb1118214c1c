"""The function that the fast path minimises, and its convex quadratic model.

The equalizer is eliminated: each stream's MSE m_j is taken at the Wiener filter G. The *log cost*
is the logarithm of the goal, negated if the goal is to be maximised. Its differences are relative
changes of the goal, so the same tolerances serve in any units and at any SNR.

With the residual R = G H P - I and the symbol variance r, the gradients are exact::

    ∂m_j/∂P = 2r (G H)_jᵀ R_j        ∂m_j/∂b = σ²ς² Σ_i G_ji² H_i

The Hessian is a Gauss-Newton approximation that lets the equalizer adapt to the change. With
D = G H ΔP, the second-order term of m_j is Σ_k c_kj D_jk². It is convex, and couples no two columns
of P. Its coefficients are::

    c_jj = (4 - 1/γ_j) m_j     γ_j = (G H P)_jj = 1 - m_j / r is the stream's own gain
    c_kj = r                   on a downlink, where a user cannot cancel stream k
    c_kj = m_k                 otherwise, since the equalizer adapts and cancels most of it

The goal's own curvature in m_j is added to c_jj, which is then kept positive. A goal of the error
covariance's eigenvalues has other coefficients.

The offset gets no curvature. The names of the axes are defined in `jtod.fast`.
"""

from typing import NamedTuple

import numpy as np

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
    """Each stream's MSE and the factors of its gradient, in the user's units.

    Attributes:
        mse: m, (starts, streams).
        response: G H, (starts, streams, emitters).
        residual: G H P - I, (starts, streams, streams).
        offset_gradient: ∂m/∂b, (starts, streams, emitters).
    """

    mse: Array
    response: Array
    residual: Array
    offset_gradient: Array


class QuadraticModel(NamedTuple):
    """The log cost around each point of a stack, in the scaled variables of `SearchSpace`.

    The second-order term in the change Δp_k of column k of P is::

        ½ Σ_j curvature_kj (response_j · Δp_k)² + ½ ridge ‖Δp_k‖²

    Attributes:
        pieces: The values whose maximum is the log cost, (starts, pieces).
        precoder_gradient: That of each piece, (starts, pieces, columns, emitters).
        offset_gradient: That of each piece, (starts, pieces, emitters).
        response: G H, (starts, streams, emitters).
        curvature: (starts, streams, streams). The middle axis is the column k of P, even on an
            uplink, and the last is the stream j whose MSE has the term.
        ridge: A curvature that every entry of the precoder has, (starts,).
        snr_sensitivity: -d(log cost) / d(log SNR), (starts,). It is near 1 for an MSE at high SNR
            and near 0 at low SNR, and sets the scale of the first barrier and of regularisation.
    """

    pieces: Array
    precoder_gradient: Array
    offset_gradient: Array
    response: Array
    curvature: Array
    ridge: Array
    snr_sensitivity: Array


class LogCost:
    """The log cost of a task's goal, as a function of the variables of a search space.

    Attributes:
        counted_streams: The indices of the streams whose weight in the goal is not zero.
    """

    def __init__(self, task: Task, space: SearchSpace) -> None:
        self.task = task
        self.space = space
        self.scenario = task.scenario
        self.goal = task.goal
        self._parameters = task.goal_parameters
        self.counted_streams = np.flatnonzero(self._parameters.weights)
        self._is_own_column = np.eye(task.scenario.stream_count, dtype=bool)

    def model(self, x: Array, y: Array) -> QuadraticModel:
        """The model around the points `x`, (starts, x_size), and `y`, (starts, y_size)."""
        P, b = self.space.matrices(x, y)
        return self._model_and_slope(self._mse_terms(P, b))[0]

    def scale_curvature(self, model: QuadraticModel, factors: Array) -> QuadraticModel:
        """`model`, with the curvature of each piece multiplied by `factors`, (starts, pieces)."""
        if self.goal.worst:
            stream_factors: Array = np.zeros((len(factors), self.scenario.stream_count))
            stream_factors[:, self.counted_streams] = factors
        else:
            stream_factors = factors  # the one piece holds every stream
        return model._replace(curvature=model.curvature * stream_factors[:, None])

    def to_cost(self, log_cost: float) -> float:
        """Convert a log cost to `Task.cost`: the goal's value, negated if it is maximised."""
        return self.goal.sign * float(np.exp(self.goal.sign * log_cost))

    def _mse_terms(self, P: Array, b: Array) -> MseTerms:
        """The terms at the Wiener filter.

        For a goal of the error covariance's eigenvalues, its principal axes replace the streams.
        """
        s = self.scenario
        G, R = mse.wiener_and_residual(s, P, b)
        if self.goal.uses_eigenvalues:  # at the Wiener filter the error covariance is -r R
            axes = goals.principal_axes(-s.symbol_variance * R)[1]
            G, R = axes @ G, axes @ R
        offset_gradient = (G * G) @ (s.thermal_variance * s.shot_factor * s.channel)
        return MseTerms(mse.row_mse(s, R, b, G), G @ s.channel, R, offset_gradient)

    def _model_and_slope(self, terms: MseTerms) -> tuple[QuadraticModel, Array]:
        """The model by the chain rule, and the slope in each stream's MSE, (starts, streams)."""
        m = terms.mse + mse.negligible(self.scenario)
        value, slope, relative_curvature = self.goal.log_derivatives(self._parameters, m)
        slope = slope * (self._parameters.weights > 0)
        precoder_gradient, offset_gradient = self._gradients(terms, slope)

        own_gain = np.maximum(1 - m / self.scenario.symbol_variance, _MIN_OWN_GAIN)
        coefficients = self._curvature_coefficients(terms, m, own_gain, relative_curvature)
        curvature = coefficients * ((2 * self.space.precoder_unit**2) * slope)[:, None]

        # m = r / (1 + SNR), so dm / d(log SNR) = -m γ.
        stream_sensitivity = slope * m * own_gain
        if self.goal.worst:
            piece_values = value[:, self.counted_streams]
            snr_sensitivity = stream_sensitivity.max(1)
        else:
            piece_values = value[:, None]
            snr_sensitivity = stream_sensitivity.sum(1)
        model = QuadraticModel(
            pieces=self.goal.sign * np.log(piece_values),
            precoder_gradient=precoder_gradient,
            offset_gradient=offset_gradient,
            response=terms.response,
            curvature=curvature,
            ridge=np.zeros(len(m)),
            snr_sensitivity=snr_sensitivity,
        )
        return model, slope

    def _gradients(self, terms: MseTerms, slope: Array) -> tuple[Array, Array]:
        """Each piece's gradients in the precoder and the offset, shaped as in `QuadraticModel`."""
        space = self.space
        r = self.scenario.symbol_variance
        residual = (2 * r * space.precoder_unit) * slope[..., None] * terms.residual
        stream_offset_gradient = space.offset_unit * slope[..., None] * terms.offset_gradient
        if self.goal.worst:  # each counted stream is a piece
            j = self.counted_streams
            precoder_gradient = terms.response[:, j, :, None] * residual[:, j, None, :]
            offset_gradient = stream_offset_gradient[:, j]
        else:  # one piece, summed over the streams
            precoder_gradient = (terms.response.mT @ residual)[:, None]
            offset_gradient = stream_offset_gradient.sum(1, keepdims=True)
        return space.to_columns(precoder_gradient), offset_gradient

    def _curvature_coefficients(
        self, terms: MseTerms, m: Array, own_gain: Array, relative_curvature: Array
    ) -> Array:
        """The coefficients c_kj, with the axes of `QuadraticModel.curvature`."""
        s = self.scenario
        r = s.symbol_variance
        if self.goal.uses_eigenvalues:
            return _principal_axis_coefficients(terms.residual, m, r, s.link)
        # The goal is a function f of the MSE, whose own curvature adds 2 m f″ / f′.
        own = np.maximum(4 - 1 / own_gain + 2 * relative_curvature, _MIN_OWN_CURVATURE) * m
        interference = r if s.link == "downlink" else m[:, :, None]
        return np.where(self._is_own_column, own[:, :, None], interference)


def _principal_axis_coefficients(residual: Array, m: Array, r: float, link: str) -> Array:
    """The coefficients c_kj where j is a principal axis, and `m` holds the eigenvalues.

    No axis has a column of its own, so c_kj is the MSE of stream k for every j.

    An uplink takes c_kj = m_j instead. Its log det is -log(1 + a p²) in each amplitude p, whose
    curvature is about 2 / p². The eigenvalues give that, even for a user whose MSE is large
    because there are more users than detectors.
    """
    if link == "uplink":
        return np.broadcast_to(m[:, None, :], residual.shape)
    stream_mse = (r * residual**2 * (r / m)[..., None]).sum(1)
    return np.broadcast_to(stream_mse[:, :, None], residual.shape)
