"""The function that the fast path minimises, and its convex quadratic model.

The equalizer is eliminated: each decoding's MSE m_j is taken at the Wiener filter G. The *log cost*
is the logarithm of the goal, negated if the goal is to be maximised. Its differences are relative
changes of the goal, so the same tolerances serve in any units and at any SNR.

The gradient is exact, and the Hessian is the Gauss-Newton approximation of `curvature`. The offset
gets no curvature.
With samples of the channel, the terms of all the samples add up to one matrix for each column of P.
The names of the axes are defined in `jtod.fast`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jtod.fast.chain_rule import ChainRule, Derivatives, Forward, Inputs
from jtod.fast.columns import ColumnHessians, Columns
from jtod.fast.formula_layer import FormulaLayer
from jtod.fast.sample_layer import centered, combined
from jtod.fast.smooth_max import FIRST_ROW, WEIGHT, with_lines
from jtod.fast.space import SearchSpace
from jtod.formulas.tape import Adjoints
from jtod.inputs.checks import Array
from jtod.linalg import RELATIVE_RIDGE
from jtod.model.metrics import curvature, goals, mse
from jtod.model.task import Task

if TYPE_CHECKING:
    from jtod.formulas.smooth_formulas import SmoothFormulas


class MseTerms(NamedTuple):
    """Each decoding's MSE and the factors of its derivatives, in the user's units.

    Attributes:
        inputs: The MSEs m, and what else the cost is a function of.
        gradient: Its first axis is the points.
        cross_curvature: c_kj for the streams that are not wanted, (points, decodings, columns), or
            a shape that broadcasts to it.
        extra: Further arrays, each with the starts first, for a subclass of `LogCost`.
    """

    inputs: Inputs
    gradient: mse.Gradient
    cross_curvature: Array | float
    extra: tuple[Array, ...] = ()


class FormulaRows(NamedTuple):
    """Each of these rows is its `scale` times the slope of its `value`, (starts, rows)."""

    scale: Array
    value: Array


class QuadraticModel(NamedTuple):
    """The smoothed log cost around each point of a stack, in the variables of `SearchSpace`.

    With z = (b, θ), the second-order term in the changes Δp_k of the columns of P, and Δz, is::

        ½ Σ_k Δp_kᵀ B_k Δp_k + ½ Σ_i other_curvature_i Δz_i² + ½ Σ_rows (row · (Δp, Δz))²

    Attributes:
        cost: (starts,).
        lines: The two gradients and the curvature rows that `smooth_max` describes,
            (starts, 2 + rows, changes).
        columns: The B_k.
        other_curvature: (starts, entries of z).
        snr_sensitivity: -d(log cost) / d(log SNR), (starts,). It is near 1 for an MSE at high SNR
            and near 0 at low SNR, and sets the scale of the first barrier and of regularisation.
        central, gain: As in `chain_rule.Derivatives`.
        sample_rows: The curvature rows of the samples' own maxima before they were combined, as
            (starts, rows, changes), or with no entries. z is left out if it is fixed.
        shift: That of the curved constraints in `cost`, (starts, 1 or their rows).
        by_magnitude: The slope in each p⁺ + p⁻, (starts, entries), if the cost reads those.
        formula_rows: The first curvature rows, if a target or a cap for the rates calls for the
            second-order correction of `line_search`.
    """

    cost: Array
    lines: Array
    columns: ColumnHessians
    other_curvature: Array
    snr_sensitivity: Array
    central: Array
    gain: Array
    sample_rows: Array
    shift: Array
    by_magnitude: Array | None
    formula_rows: FormulaRows | None


class LogCost:
    """The log cost of a task's goal, as a function of the variables of a search space.

    Attributes:
        formulas: The user's own costs and curved constraints, if there are any.
        formula_layer: Their part of the cost.
        chain_rule: The cost as a function of the MSEs.
        columns: The form of the models' B_k.
        row_count: The number of the models' curvature rows.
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
        self.columns = Columns(space, bool(layer and layer.couples_entries))

        shared_rows, own_rows = self.chain_rule.row_count, self.chain_rule.rows_per_sample
        self._shared_lines = FIRST_ROW + shared_rows
        variable_count = space.is_free.size + (len(space.basis) if space.y_size else 0)
        self.row_count = shared_rows + min(count * own_rows, variable_count)
        by_decoding = max(*s.channel.shape, s.stream_count * (FIRST_ROW + shared_rows + own_rows))
        self.entries_per_start = count * max(
            len(s.layout.decodings) * by_decoding, own_rows * variable_count
        )

    def terms(self, x: Array, y: Array) -> MseTerms:
        """The terms at the Wiener filter, for `x`, (starts, x_size), and `y`, (starts, y_size).

        For a goal of the error covariance's eigenvalues, its principal axes replace the streams.
        """
        s = self.scenario
        P, b = self.space.matrices(x, y)
        # One channel could be a stack of one, but every product would then take longer.
        is_sampled = s.samples is not None
        link, at = (s.sampled, (P[:, None], b[:, None])) if is_sampled else (s.nominal, (P, b))
        filters = mse.wiener(link, *at)
        if self._uses_eigenvalues:  # at the Wiener filter the error covariance is -r R
            R = filters.residual.mean(1, keepdims=True) if is_sampled else filters.residual
            axes = goals.principal_axes(-s.symbol_variance * R)[1]
            filters = mse.along_axes(link, filters, at[1], axes)
        G, R, cross_curvature, m = filters
        gradient = mse.gradient(link, G, R)
        if is_sampled:  # each sample becomes a point
            m = m.reshape(-1, m.shape[-1])
            gradient = mse.Gradient._make(part.reshape(*m.shape, -1) for part in gradient)
        if isinstance(cross_curvature, np.ndarray):  # rounding may have made it negative
            cross_curvature = np.maximum(cross_curvature, 0).reshape(len(m), -1, s.stream_count)
        inputs = Inputs(m + self._least_mse, self.space.fractions(x), self.space.to_columns(P), b)
        if self.formula_layer and self.formula_layer.magnitude_weights is not None:
            inputs = inputs._replace(magnitudes=self.space.magnitudes(x))
        return MseTerms(inputs, gradient, cross_curvature)

    def smoothed(self, terms: MseTerms, gap: Array, shift: Array | float = 0.0) -> Forward:
        """The cost with its maxima smoothed for the duality gaps `gap`, (starts,)."""
        return self.chain_rule.forward(terms.inputs, gap, shift)

    def model(self, terms: MseTerms, forward: Forward, estimate: Array | None) -> QuadraticModel:
        """The model, with the `estimate` of the multipliers of the maxima."""
        return self._model_and_weights(terms, forward, estimate)[0]

    def row_values(self, forward: Forward) -> Array:
        """The `value` of the `FormulaRows` at these points."""
        assert self.formula_layer is not None
        assert forward.penalised is not None
        assert forward.scores.evaluation is not None
        return self.formula_layer.row_values(forward.penalised, forward.scores.evaluation)

    def to_cost(self, log_cost: float) -> float:
        """Convert a log cost to the cost in the user's units, which is negated if maximised."""
        if self.formula_layer:
            return self.formula_layer.to_cost(log_cost)
        return self.goal.sign * float(np.exp(self.goal.sign * log_cost))

    def _model_and_weights(
        self, terms: MseTerms, forward: Forward, estimate: Array | None
    ) -> tuple[QuadraticModel, Array]:
        """The model, and the weight of each decoding's MSE in the cost, (points, decodings)."""
        s, m, starts = self.scenario, terms.inputs.mse, len(forward.cost)
        N = s.emitter_count
        derivatives = self.chain_rule.backward(forward, terms.inputs, estimate)
        lines = self._lines(terms, derivatives, slice(self._shared_lines), starts)
        sample_rows = lines[:, :0]
        if self.chain_rule.rows_per_sample:
            sample_rows, lines = self._with_sample_rows(lines, terms, derivatives)

        if self._uses_eigenvalues:
            coefficients = curvature.principal_axis_coefficients(s, m, terms.cross_curvature)
        else:
            relative = derivatives.relative_curvature
            coefficients = curvature.coefficients(s, m, terms.cross_curvature, relative)
        # A formula may gain from a larger MSE, and the model must still be convex.
        weights = np.abs(derivatives.by_mse[:, WEIGHT])
        layer, penalised = self.formula_layer, forward.penalised
        has_valley = bool(layer and layer.has_squares)
        if layer and penalised and penalised.hinge:
            least = layer.least_weights(penalised, derivatives.gain, derivatives.by_mse)
            has_valley |= bool((least > weights).any())
            weights = np.maximum(weights, least)
        coefficients = coefficients * ((2 * self.space.precoder_unit**2) * weights)[..., None]
        columns = self.columns.hessians(
            terms.gradient.response.reshape(starts, -1, N),
            coefficients.reshape(starts, -1, s.stream_count).mT,
        )
        other_curvature = np.zeros((starts, len(self.space.basis)))
        if derivatives.fraction_curvature is not None:
            by_sample = derivatives.fraction_curvature.reshape(starts, self._sample_count, -1)
            other_curvature[:, N:] = by_sample.sum(1)
        if (of_formulas := derivatives.of_formulas) is not None:
            lines = lines + with_lines(self._formula_lines(of_formulas), lines.shape[1])
            columns = self._with_formula_curvature(of_formulas, columns)
            by_offset = np.maximum(of_formulas.curvature["offset"], 0)
            other_curvature[:, :N] = self.space.offset_unit**2 * by_offset

        if self.task.objective or self.task.penalty:  # their scales make the cost of order one
            sensitivity = np.ones(starts)
        else:  # dm / d(log SNR) = -m γ
            sensitivity = (weights * m * curvature.own_gain(s, m)).reshape(starts, -1).sum(1)
        by_magnitude = layer.magnitude_slopes(penalised) if layer and penalised else None
        formula_rows = None
        if has_valley and of_formulas:
            scale = np.hstack([rows.scale for rows in of_formulas.rows])
            formula_rows = FormulaRows(scale, self.row_values(forward))
        model = QuadraticModel(
            cost=forward.cost,
            lines=lines,
            columns=columns,
            other_curvature=other_curvature,
            snr_sensitivity=sensitivity,
            central=derivatives.central,
            gain=derivatives.gain,
            sample_rows=sample_rows,
            shift=np.zeros((starts, 1)) + (penalised.shift if penalised else 0),
            by_magnitude=None if by_magnitude is None else self.space.precoder_unit * by_magnitude,
            formula_rows=formula_rows,
        )
        return model, weights

    def _with_sample_rows(
        self, lines: Array, terms: MseTerms, derivatives: Derivatives
    ) -> tuple[Array, Array]:
        """The rows of each sample's own maxima, and `lines` with those rows combined into few."""
        starts, _, size = lines.shape
        rows = self._lines(
            terms, derivatives, slice(self._shared_lines, None), len(terms.inputs.mse)
        )
        if not self.space.y_size:
            rows = rows[..., : self.space.is_free.size]
        rows = rows.reshape(starts, self._sample_count, *rows.shape[1:])
        sample_rows = centered(rows, np.concatenate(derivatives.tail_roots, -1))
        rows = combined(sample_rows)
        padding = np.zeros((*rows.shape[:2], size - rows.shape[2]))
        return sample_rows, np.hstack([lines, np.concatenate([rows, padding], -1)])

    def _formula_lines(self, of: Adjoints) -> Array:
        """The formulas' own seeds in p and z, which do not pass through the MSEs."""
        space, by_offset = self.space, of.seeds["offset"]
        by_fraction = np.zeros((*by_offset.shape[:2], len(space.basis) - by_offset.shape[2]))
        parts = space.precoder_unit * of.seeds["precoder"], space.offset_unit * by_offset
        return np.concatenate([*parts, by_fraction], -1)

    def _with_formula_curvature(self, of: Adjoints, columns: ColumnHessians) -> ColumnHessians:
        """`columns` plus the formulas' own curvature in P."""
        assert self.formula_layer is not None
        precoder_unit, N = self.space.precoder_unit, self.scenario.emitter_count
        diagonal, factor, dense = columns
        if self.formula_layer.couples_entries:
            own = precoder_unit**2 * self.formula_layer.column_hessians(of)
            diagonal = diagonal + RELATIVE_RIDGE * N * own.diagonal(0, -2, -1)
            return ColumnHessians(diagonal, factor, dense + own if dense.size else own)
        own = precoder_unit**2 * np.maximum(of.curvature["precoder"], 0)
        return ColumnHessians(diagonal + own.reshape(diagonal.shape), factor, dense)

    def _lines(self, terms: MseTerms, derivatives: Derivatives, lines: slice, count: int) -> Array:
        """These `lines` of the seeds in p and z, (count, lines, changes), for `count` groups.

        A group is one point, or all the samples of a start, whose terms are added up.
        """
        space = self.space
        seeds = derivatives.by_mse[:, lines]
        points, line_count, _ = seeds.shape
        gradient = terms.gradient
        if count < points:
            seeds = seeds.mT.reshape(count, -1, line_count).mT
            gradient = mse.Gradient._make(
                part.reshape(count, -1, part.shape[-1]) for part in gradient
            )
        by_precoder, by_offset = gradient.of_sums(seeds, self.scenario.layout.has_separate_senders)
        parts = [space.precoder_unit * by_precoder, space.offset_unit * by_offset]
        if derivatives.by_fraction is not None:
            by_fraction = with_lines(derivatives.by_fraction[:, lines], line_count)
            parts.append(by_fraction.reshape(count, -1, *by_fraction.shape[1:]).sum(1))
        return np.concatenate(parts, -1)
