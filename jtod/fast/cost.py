"""The function that the fast path minimises, and its convex quadratic model.

The equalizer is eliminated: each decoding's MSE m_j is taken at the Wiener filter G. The *log cost*
is the logarithm of the goal, negated if the goal is to be maximised. Its differences are relative
changes of the goal, so the same tolerances serve in any units and at any SNR.

With the residual R = G H P - I and the symbol variance r, the gradients are exact::

    ∂m_j/∂P = 2r (G H)_jᵀ R_j        ∂m_j/∂b = σ²ς² Σ_i G_ji² H_i

The Hessian is the Gauss-Newton approximation of `model.curvature`. The offset gets no curvature.
With samples of the channel, the terms of all the samples add up to one matrix for each column of P.
The names of the axes are defined in `jtod.fast`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jtod.fast.chain_rule import ChainRule, Derivatives, Forward, Inputs
from jtod.fast.formula_layer import FormulaLayer
from jtod.fast.sample_layer import centered, combined
from jtod.fast.smooth_max import FIRST_ROW, GRADIENT, WEIGHT
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array
from jtod.model import curvature, goals, mse
from jtod.model.tape import Adjoints
from jtod.model.task import Task

if TYPE_CHECKING:
    from jtod.convex.smooth_formulas import SmoothFormulas


class MseTerms(NamedTuple):
    """Each decoding's MSE and the factors of its derivatives, in the user's units.

    Attributes:
        inputs: The MSEs m, and what else the cost is a function of.
        response: G H, (points, decodings, emitters).
        residual: G H P - I, (points, decodings, columns).
        offset_gradient: ∂m/∂b, (points, decodings, emitters).
        cross_curvature: c_kj for the streams that are not wanted, (points, decodings, columns), or
            a shape that broadcasts to it.
        extra: Further arrays, each with the starts first, for a subclass of `LogCost`.
    """

    inputs: Inputs
    response: Array
    residual: Array
    offset_gradient: Array
    cross_curvature: Array
    extra: tuple[Array, ...] = ()


class QuadraticModel(NamedTuple):
    """The smoothed log cost around each point of a stack, in the variables of `SearchSpace`.

    With z = (b, θ), the second-order term in the changes Δp_k of the columns of P, and Δz, is::

        ½ Σ_k (Σ_j curvature_kj (response_j · Δp_k)² + Δp_kᵀ (diag ridge_k + hessian_k) Δp_k)
        + ½ Σ_i other_curvature_i Δz_i² + ½ Σ over the curvature rows of (row · (Δp, Δz))²

    Attributes:
        cost: (starts,).
        by_precoder: The gradient, then each curvature row, (starts, 1 + rows, columns, emitters).
        by_others: The same in z, (starts, 1 + rows, emitters + users or 0).
        response: G H, (starts, decodings, emitters). With samples, `hessian` takes its place.
        curvature: (starts, columns, decodings). The middle axis is the column k of P, even on an
            uplink, and the last is the decoding j whose MSE has the term.
        ridge: A curvature of each entry of the precoder. It broadcasts to (starts, columns,
            emitters).
        hessian: A further curvature of each column, (starts, columns, emitters, emitters), or with
            no entries if there is none.
        other_curvature: Shaped like one line of `by_others`, or with no entries if it is zero.
        snr_sensitivity: -d(log cost) / d(log SNR), (starts,). It is near 1 for an MSE at high SNR
            and near 0 at low SNR, and sets the scale of the first barrier and of regularisation.
        central, gain: As in `chain_rule.Derivatives`.
        sample_rows: The curvature rows of the samples' own maxima before they were combined, as
            (starts, rows, entries of p and then of z), or with no entries. z is left out if fixed.
        shift: That of the curved constraints in `cost`, (starts, 1 or their rows).
    """

    cost: Array
    by_precoder: Array
    by_others: Array
    response: Array
    curvature: Array
    ridge: Array
    hessian: Array
    other_curvature: Array
    snr_sensitivity: Array
    central: Array
    gain: Array
    sample_rows: Array
    shift: Array


class LogCost:
    """The log cost of a task's goal, as a function of the variables of a search space.

    Attributes:
        formulas: The user's own costs and curved constraints, if there are any.
        formula_layer: Their part of the cost.
        chain_rule: The cost as a function of the MSEs.
        has_hessian: Whether the models have a `hessian`.
        row_count: The number of their curvature rows.
        entries_per_start: The size of the largest array that the samples need for one start.
    """

    def __init__(
        self, task: Task, space: SearchSpace, formulas: SmoothFormulas | None = None
    ) -> None:
        self.task = task
        self.space = space
        self.scenario = task.scenario
        self.goal = task.goal
        self.formulas = formulas
        layer = FormulaLayer(formulas, task.scenario.emitter_count) if formulas else None
        self.formula_layer = layer
        self.chain_rule = ChainRule(task, layer)
        self._uses_eigenvalues = task.goal.uses_eigenvalues and task.objective is None
        s = task.scenario
        self._least_mse = mse.negligible(s)
        self._sample_count = count = len(s.sample_gains)
        self.has_hessian = count > 1 or bool(layer and layer.couples_entries)

        shared_rows, own_rows = self.chain_rule.row_count, self.chain_rule.rows_per_sample
        rows = FIRST_ROW + np.arange(shared_rows)
        self._lines = {first: np.append(first, rows) for first in (GRADIENT, WEIGHT)}
        self._own_lines = slice(FIRST_ROW + shared_rows, None)
        variable_count = space.is_free.size + (len(space.basis) if space.y_size else 0)
        self.row_count = shared_rows + min(count * own_rows, variable_count)
        by_decoding = max(*s.channel.shape, s.stream_count * (1 + shared_rows + own_rows))
        self.entries_per_start = count * max(
            len(s.layout.decodings) * by_decoding, own_rows * variable_count
        )

    def terms(self, x: Array, y: Array) -> MseTerms:
        """The terms at the Wiener filter, for `x`, (starts, x_size), and `y`, (starts, y_size).

        For a goal of the error covariance's eigenvalues, its principal axes replace the streams.
        """
        s = self.scenario
        P, b = self.space.matrices(x, y)
        link, at = (s, (P, b)) if s.samples is None else (s.sampled, (P[:, None], b[:, None]))
        G, R, cross_curvature, m = mse.wiener(link, *at)
        if self._uses_eigenvalues:  # at the Wiener filter the error covariance is -r R
            covariance = -s.symbol_variance * (R if s.samples is None else R.mean(1, keepdims=True))
            axes = goals.principal_axes(covariance)[1]
            G, R = axes @ G, axes @ R
            m = mse.row_mse(link, R, at[1], G)  # a small eigenvalue has more digits in this form
        offset_gradient = (s.thermal_variance * s.shot_factor * G * G) @ link.channel
        cross_curvature = np.maximum(cross_curvature, np.zeros((*m.shape[:-1], 1, 1)))
        matrices = [G @ link.channel, R, offset_gradient, cross_curvature]
        if s.samples is not None:  # each sample becomes a point
            matrices = [array.reshape(-1, *array.shape[2:]) for array in matrices]
        m = m.reshape(-1, m.shape[-1]) + self._least_mse
        inputs = Inputs(m, self.space.fractions(x), self.space.to_columns(P), b)
        return MseTerms(inputs, matrices[0], matrices[1], matrices[2], matrices[3])

    def smoothed(self, terms: MseTerms, gap: Array, shift: Array | float = 0.0) -> Forward:
        """The cost with its maxima smoothed for the duality gaps `gap`, (starts,)."""
        return self.chain_rule.forward(terms.inputs, gap, shift)

    def model(
        self, terms: MseTerms, forward: Forward, estimate: Array | None, *, lagrangian: bool = False
    ) -> QuadraticModel:
        """The model, with the `estimate` of the multipliers of the maxima.

        With `lagrangian` the gradient uses them too, in place of the central multipliers.
        """
        return self._model_and_weights(terms, forward, estimate, lagrangian)[0]

    def to_cost(self, log_cost: float) -> float:
        """Convert a log cost to the cost in the user's units, which is negated if maximised."""
        if self.formula_layer:
            return self.formula_layer.to_cost(log_cost)
        return self.goal.sign * float(np.exp(self.goal.sign * log_cost))

    def _model_and_weights(
        self, terms: MseTerms, forward: Forward, estimate: Array | None, lagrangian: bool
    ) -> tuple[QuadraticModel, Array]:
        """The model, and the weight of each decoding's MSE in the cost, (points, decodings)."""
        m, starts = terms.inputs.mse, len(forward.cost)
        derivatives = self.chain_rule.backward(forward, terms.inputs, estimate)
        # A formula may gain from a larger MSE, and the model must still be convex.
        weights = np.abs(derivatives.by_mse[:, WEIGHT])
        lines = self._lines[WEIGHT if lagrangian else GRADIENT]
        by_precoder, by_others = self._gradients(terms, derivatives, lines, starts)
        nothing = other_curvature = by_others[:, 0, :0]
        if derivatives.fraction_curvature is not None:
            of_fractions = derivatives.fraction_curvature.reshape(starts, self._sample_count, -1)
            other_curvature = np.hstack([0 * terms.inputs.offset, of_fractions.sum(1)])

        s = self.scenario
        if self._uses_eigenvalues:
            coefficients = curvature.principal_axis_coefficients(s, m, terms.cross_curvature)
        else:
            relative = derivatives.relative_curvature
            coefficients = curvature.coefficients(s, m, terms.cross_curvature, relative)
        sensitivity = weights * m * curvature.own_gain(s, m)  # dm / d(log SNR) = -m γ
        model = QuadraticModel(
            cost=forward.cost,
            by_precoder=by_precoder,
            by_others=by_others,
            response=terms.response,
            curvature=coefficients.mT * ((2 * self.space.precoder_unit**2) * weights)[:, None],
            ridge=np.zeros((starts, 1, 1)),
            hessian=nothing,
            other_curvature=other_curvature,
            snr_sensitivity=sensitivity.reshape(starts, -1).sum(1),
            central=derivatives.central,
            gain=derivatives.gain,
            sample_rows=nothing,
            shift=np.zeros((starts, 1)) + (forward.penalised.shift if forward.penalised else 0),
        )
        if self.has_hessian:
            model = self._with_hessian(model)
        if self.chain_rule.rows_per_sample:
            model = self._with_sample_rows(model, terms, derivatives)
        if derivatives.of_formulas is not None:
            model = self._with_formulas(model, derivatives.of_formulas, lines[0])
        return model, weights

    def _with_hessian(self, model: QuadraticModel) -> QuadraticModel:
        """Sum the curvature of all decodings and samples into a matrix for each column of P."""
        starts, N = len(model.cost), self.scenario.emitter_count
        response = model.response.reshape(starts, -1, N)
        weights = model.curvature.mT.reshape(*response.shape[:2], -1)
        if self.scenario.layout.has_separate_senders:  # only the diagonal of P is free
            hessian = (weights * response**2).sum(1)[:, None, None] * np.eye(N)
        else:
            columns = np.split(weights, weights.shape[2], 2)
            hessian = np.stack([response.mT @ (column * response) for column in columns], 1)
        return model._replace(
            hessian=hessian, response=response[:, :0], curvature=weights[:, :0].mT
        )

    def _with_sample_rows(
        self, model: QuadraticModel, terms: MseTerms, derivatives: Derivatives
    ) -> QuadraticModel:
        """Add the curvature rows of each sample's own maxima, combined into few."""
        starts, _, columns, N = model.by_precoder.shape
        lines = np.arange(derivatives.by_mse.shape[1])[self._own_lines]
        by_precoder, by_others = self._gradients(terms, derivatives, lines, len(terms.response))
        rows = by_precoder.reshape(*by_others.shape[:2], -1)
        if self.space.y_size:
            rows = np.concatenate([rows, by_others], -1)
        rows = rows.reshape(starts, self._sample_count, *rows.shape[1:])
        sample_rows = centered(rows, np.concatenate(derivatives.tail_roots, -1))
        rows = combined(sample_rows)
        by_precoder = rows[..., : columns * N].reshape(starts, -1, columns, N)
        by_others = (
            rows[..., columns * N :] if self.space.y_size else np.zeros((*rows.shape[:2], N))
        )
        return model._replace(
            by_precoder=np.hstack([model.by_precoder, by_precoder]),
            by_others=np.hstack([model.by_others, by_others]),
            sample_rows=sample_rows,
        )

    def _with_formulas(
        self, model: QuadraticModel, of: Adjoints, first_line: int
    ) -> QuadraticModel:
        """Add the terms of the formulas that read P and b themselves."""
        assert self.formula_layer is not None
        precoder_unit, offset_unit = self.space.precoder_unit, self.space.offset_unit
        starts, _, columns, N = model.by_precoder.shape
        lines = self._lines[first_line][: 1 + self.formula_layer.row_count]
        places = self.chain_rule.formula_lines[1:] - 1
        by_precoder = of.seeds["precoder"][:, lines].reshape(starts, -1, columns, N)
        model.by_precoder[:, places] += precoder_unit * by_precoder
        model.by_others[:, places, :N] += offset_unit * of.seeds["offset"][:, lines]

        other_curvature = model.other_curvature
        if of.curvature["offset"].any():
            other_curvature = np.zeros_like(model.by_others[:, 0])
            other_curvature[:, :N] = offset_unit**2 * np.maximum(of.curvature["offset"], 0)
            other_curvature[:, : model.other_curvature.shape[1]] += model.other_curvature
        # The formulas' scales make their cost of order one, whatever the SNR.
        sensitivity = model.snr_sensitivity
        if self.task.objective or self.task.penalty:
            sensitivity = np.ones(starts)
        model = model._replace(other_curvature=other_curvature, snr_sensitivity=sensitivity)
        if self.formula_layer.couples_entries:
            hessian = precoder_unit**2 * self.formula_layer.column_hessians(of)
            return model._replace(hessian=model.hessian + hessian)
        ridge = np.maximum(of.curvature["precoder"], 0).reshape(starts, columns, N)
        return model._replace(ridge=precoder_unit**2 * ridge)

    def _gradients(
        self, terms: MseTerms, derivatives: Derivatives, lines: np.ndarray, count: int
    ) -> tuple[Array, Array]:
        """These `lines` of the seeds in the precoder and in z, for `count` groups of points.

        A group is one point, or all the samples of a start, whose terms are added up.
        """
        space = self.space
        seeds = derivatives.by_mse[:, lines]
        response, offset_gradient = terms.response, terms.offset_gradient
        residual = (2 * self.scenario.symbol_variance * space.precoder_unit) * terms.residual
        if count < len(seeds):
            seeds = seeds.mT.reshape(count, -1, len(lines)).mT
            response, offset_gradient, residual = (
                array.reshape(count, -1, array.shape[-1])
                for array in (response, offset_gradient, residual)
            )
        if self.scenario.layout.has_separate_senders:  # only the diagonal of P is free
            by_precoder = (seeds @ (response * residual))[:, :, None]
        else:
            by_precoder = (seeds[:, :, None] * residual.mT[:, None]) @ response[:, None]
        by_others = space.offset_unit * seeds @ offset_gradient
        if derivatives.by_fraction is None:
            return by_precoder, by_others
        points, line_count, users = derivatives.by_fraction.shape
        by_fraction = np.zeros((points, len(lines), users))
        by_fraction[:, lines < line_count] = derivatives.by_fraction[:, lines[lines < line_count]]
        by_fraction = by_fraction.reshape(count, -1, len(lines), users).sum(1)
        return by_precoder, np.concatenate([by_others, by_fraction], -1)
