"""Layer 4 of `chain_rule`: the user's own costs, and curved constraints by an exact penalty.

With the outputs and scales of `formulas.smooth_formulas`, and ⟨v⟩ = asinh(v / scale), the cost is::

    ⟨goal + penalty⟩ or ⟨objective⟩,   plus   weight · Σ_i max(⟨left_i⟩ - ⟨right_i⟩, 0)

Each maximum is smoothed by its barrier. A start may break a constraint, and the barrier keeps a
constraint strictly met once its multiplier is below half of the weight.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jtod.fast import tuning
from jtod.fast.smooth_max import (
    FIRST_ROW,
    GRADIENT,
    WEIGHT,
    Hinge,
    hinge_curvature,
    smooth_hinge,
)
from jtod.fast.tape_rows import EntrywiseWithRows, SmoothedExtreme, SmoothedNorm, with_rows
from jtod.formulas.operations import Rows, Weighting
from jtod.formulas.tape import Adjoints, Evaluation
from jtod.inputs.checks import Array

if TYPE_CHECKING:
    from jtod.formulas.smooth_formulas import SmoothFormulas

_MARGIN = 1e-8  # relative: keeps a constraint met when the design's figures are computed anew
_INACTIVE = 1e-3  # a multiplier below this times its slack is due to the barrier


class Penalised(NamedTuple):
    """The layer's values at a stack of points.

    Attributes:
        cost: The penalised cost, (starts,).
        goal: The goal's value, negated if it is maximised, or zero under an objective.
        outputs: The tape's outputs, the first with `goal` added, (starts, outputs).
        excess: ⟨left⟩ - ⟨right⟩ with its margin and its `shift`, (starts, rows).
        shift: A constant that undoes the smoothing of the metrics, or zero.
        hinge: The smoothed penalties, or None if they are not smoothed.
    """

    cost: Array
    goal: Array | float
    outputs: Array
    excess: Array
    shift: Array | float
    hinge: Hinge | None


class FormulaLayer:
    """The penalised cost as a function of the goal and of the tape's inputs.

    Attributes:
        couples_entries: Whether an operation's argument combines entries of one column of P, so
            that a diagonal cannot stand for the curvature.
        limit_count: The number of the constraints' rows.
        row_count: That of all curvature rows. Those of `tape_rows` come after the constraints'.
        is_smoothed: Whether the tape has kinks, so that its outputs depend on the gap.
        has_squares: Whether it has squares with rows.
        magnitude_weights: The weight of each abs(P_i) in the cost, or None if all are zero.
    """

    def __init__(self, formulas: SmoothFormulas, emitter_count: int) -> None:
        self.limit_count = rows = formulas.row_count
        self.tape, self._with_rows = with_rows(formulas.tape, formulas.typical, rows)
        self.row_count = max((one.rows.stop for one in self._with_rows.values()), default=rows)
        self.is_smoothed = any(
            isinstance(one.rule, SmoothedExtreme | SmoothedNorm) for one in self.tape.operations
        )
        self.has_squares = any(
            isinstance(one.rule, EntrywiseWithRows) for one in self.tape.operations
        )
        weights = formulas.magnitude_weights
        self.magnitude_weights = weights if weights.any() else None
        self._scales = formulas.scales
        self._left, self._right = slice(1, 1 + rows), slice(1 + rows, None)
        excess_slopes = np.hstack([np.zeros((rows, 1)), np.eye(rows), -np.eye(rows)])
        self._penalty_slopes = tuning.PENALTY_WEIGHT * excess_slopes
        self._emitter_count = emitter_count
        slots = self.tape.inputs["precoder"]
        self._column_count = (slots.stop - slots.start) // emitter_count
        # Each entry of P that an argument reads. The arguments are numbered along the tape.
        parts: list[tuple[np.ndarray, ...]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        count = 0
        for operation in self.tape.operations:
            arguments, entries, coefficients = operation.arguments.entries(slots)
            parts.append((count + arguments.astype(int), entries.astype(int), coefficients))
            count += operation.arguments.row_count
        arguments, self._entries, self._coefficients = map(np.concatenate, zip(*parts, strict=True))
        self._argument_count = count
        pairs = self._entries // emitter_count * count + arguments  # of a column and an argument
        self._pairs, self._pair_of_entry = np.unique(pairs, return_inverse=True)
        self.couples_entries = len(self._pairs) < len(pairs)

    def forward(
        self,
        evaluation: Evaluation,
        goal: Array | float,
        magnitudes: Array | None,
        gap: Array | None,
        shift: Array | float,
    ) -> Penalised:
        """The cost for the duality gaps `gap`, (starts,). Without them it is not smoothed."""
        outputs = evaluation.outputs.T.copy()
        outputs[:, 0] += goal
        if magnitudes is not None and self.magnitude_weights is not None:
            outputs[:, 0] += magnitudes @ self.magnitude_weights
        scaled = np.arcsinh(outputs / self._scales)
        if not self.limit_count:
            return Penalised(scaled[:, 0], goal, outputs, scaled[:, 1:], shift, None)
        excess = scaled[:, self._left] - scaled[:, self._right] + (_MARGIN + shift)
        if gap is None:
            cost = scaled[:, 0] + tuning.PENALTY_WEIGHT * np.maximum(excess, 0).sum(1)
            return Penalised(cost, goal, outputs, excess, shift, None)
        hinge = smooth_hinge(
            tuning.PENALTY_WEIGHT * excess, tuning.GAP_SHARE / self.limit_count * gap[:, None]
        )
        return Penalised(scaled[:, 0] + hinge.value.sum(1), goal, outputs, excess, shift, hinge)

    def to_cost(self, log_cost: float) -> float:
        """The cost in the user's units, at a point that meets the constraints."""
        return float(self._scales[0] * np.sinh(log_cost))

    def goal_weight(self, at: Penalised) -> Array:
        """The cost's slope in the goal's own log cost, (starts,)."""
        return np.abs(at.goal) / np.hypot(at.outputs[:, 0], self._scales[0])

    def magnitude_slopes(self, at: Penalised) -> Array | None:
        """The cost's slope in each abs(P_i), (starts, entries), if it has such terms."""
        if self.magnitude_weights is None:
            return None
        return self.magnitude_weights / np.hypot(at.outputs[:, :1], self._scales[0])

    def central(self, at: Penalised, evaluation: Evaluation) -> list[Array]:
        """The central multipliers of this layer's rows, in blocks of (starts, rows)."""
        of_tape = [one.central(evaluation.saved[i]) for i, one in self._with_rows.items()]
        return [at.hinge.central, *of_tape] if at.hinge else of_tape

    def row_values(self, at: Penalised, evaluation: Evaluation) -> Array:
        """The quantities that the rows are the scaled slopes of, (starts, rows)."""
        arguments = (evaluation.saved[i][0].T for i in self._with_rows)
        return np.hstack([tuning.PENALTY_WEIGHT * at.excess, *arguments])

    def least_weights(self, at: Penalised, gain: Array, by_mse: Array) -> Array:
        """A lower limit on the weight of each MSE's curvature, (points, decodings).

        A cap on a rate cancels the goal's weight on that rate, and would leave the model without
        curvature. So a share of the cap's own weight is kept, which falls with the gap.
        """
        assert at.hinge is not None
        count, central = self.limit_count, at.hinge.central
        share = np.sqrt(count * central * at.hinge.slack)  # the root of their part of the gap
        factors = (share * central / gain[:, :count]).repeat(len(by_mse) // len(gain), 0)
        return (factors[:, None] @ np.maximum(-by_mse[:, FIRST_ROW:][:, :count], 0))[:, 0]

    def backward(
        self, at: Penalised, evaluation: Evaluation, estimate: Array
    ) -> tuple[Adjoints, Array]:
        """The seeds in the tape's inputs, and the gains of this layer's rows."""
        seeds = np.zeros((len(estimate), FIRST_ROW + self.row_count, at.outputs.shape[1]))
        gain = of_limits = estimate[:, : self.limit_count]
        if at.hinge is not None:
            gain = np.sqrt(hinge_curvature(at.hinge, of_limits))
            seeds[:, GRADIENT] = at.hinge.central.dot(self._penalty_slopes)
            seeds[:, WEIGHT] = of_limits.dot(self._penalty_slopes)
            seeds[:, FIRST_ROW:][:, : self.limit_count] = gain[..., None] * self._penalty_slopes
        seeds[:, :FIRST_ROW, 0] = 1
        slope = 1 / np.hypot(at.outputs, self._scales)
        seeds *= slope[:, None]
        curvature = -seeds[:, WEIGHT] * (at.outputs * slope) * slope
        by = Weighting(WEIGHT, estimate)
        adjoints = self.tape.differentiate(evaluation, seeds.T, curvature.T, by)
        adjoints = adjoints._replace(rows=[Rows(gain, gain), *adjoints.rows])
        return adjoints, np.hstack([rows.gain for rows in adjoints.rows])

    def column_hessians(self, adjoints: Adjoints) -> Array:
        """The formulas' Gauss-Newton curvature, (starts, columns, emitters, emitters)."""
        rows, arguments = self._rows_by_column
        curvature = np.maximum(np.concatenate(adjoints.by_argument), 0).T[:, arguments]
        return (rows.mT * curvature[:, :, None]) @ rows

    def log_prices(self, at: Penalised, multipliers: Array) -> Array:
        """The fall of the log cost for each of the user's units that a row is loosened, (rows,)."""
        weighted = tuning.PENALTY_WEIGHT * multipliers[0, : self.limit_count]
        is_active = weighted > -_INACTIVE * at.excess[0]
        return is_active * weighted / np.hypot(at.outputs[0], self._scales)[self._right]

    @cached_property
    def _rows_by_column(self) -> tuple[Array, np.ndarray]:
        """The arguments that read each column of P, padded with rows of zeros.

        Returns their coefficients, (columns, arguments, emitters), and their numbers.
        """
        entries, N = self._entries, self._emitter_count
        column, argument = np.divmod(self._pairs, self._argument_count)
        place = np.arange(len(column)) - np.searchsorted(column, column)
        arguments = np.zeros((self._column_count, place.max() + 1), int)
        arguments[column, place] = argument
        rows = np.zeros((*arguments.shape, N))
        rows[entries // N, place[self._pair_of_entry], entries % N] = self._coefficients
        return rows, arguments
