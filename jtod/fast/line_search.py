"""The length of a step of `interior`, and what it shows of the quadratic model's quality.

`newton` gives a direction, and the decrease of the barrier function that is predicted to first
order. The length starts at the largest that the fraction-to-boundary rule allows, for the positive
variables and for the maxima's epigraph slacks. It backtracks until the Armijo condition holds::

    actual decrease ≥ tuning.ARMIJO_FRACTION · length · predicted decrease

A cap on the rates, or a target for them, makes a narrow and curved valley, which a
straight step soon leaves. So if the first trial fails, a *second-order correction* takes back what
the formulas' rows moved beyond their prediction, and the search goes along the resulting parabola.

A damping factor on the model's curvature adapts to the ratio of actual to predicted decrease, as in
the Levenberg-Marquardt method. The names of the axes are defined in `jtod.fast`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jtod.fast import tuning
from jtod.fast.chain_rule import Forward
from jtod.fast.cost import LogCost, MseTerms, QuadraticModel
from jtod.fast.newton import NewtonStep
from jtod.inputs.checks import Array

if TYPE_CHECKING:
    from jtod.fast.interior import Iterates

_ROUNDING_ALLOWANCE = 1e-13  # a rise of the barrier function this small is rounding error


class Trial(NamedTuple):
    """The new points, and what the line search learned. The last five have the shape (starts,)."""

    x: Array
    y: Array
    terms: MseTerms
    smoothed: Forward
    length: Array
    max_length: Array
    accepted: np.ndarray  # whether the Armijo condition holds
    predicted_decrease: Array  # for a length of one
    curvature_ratio: Array

    def has_poor_model(self) -> np.ndarray:
        """Whether the model's curvature was far from the true one."""
        return np.abs(self.curvature_ratio - 1) > tuning.RATIO_TOLERANCE

    def next_damping(self, damping: Array) -> Array:
        """Raise the damping after a step that was too long, and lower it after one too short."""
        ratio = self.curvature_ratio
        too_long = (ratio > 1 + tuning.RATIO_TOLERANCE) | (self.length < self.max_length)
        factor = np.where(ratio < 1 - tuning.RATIO_TOLERANCE, tuning.DAMPING_DECREASE, 1.0)
        factor[too_long] = tuning.DAMPING_INCREASE
        return np.minimum(np.maximum(damping * factor, tuning.MIN_DAMPING), 1)

    def remaining_decrease(self) -> Array:
        """The part of the predicted decrease that a short step or a wrong curvature left behind.

        It is zero where the search failed, so the gap of a point that cannot move still falls.
        """
        model_error = tuning.MODEL_ERROR_WEIGHT * (self.curvature_ratio - 1) ** 2
        fraction = np.maximum(
            np.maximum(1 - self.length, model_error), tuning.MIN_REMAINING_FRACTION
        )
        return self.accepted * self.predicted_decrease * fraction


def boundary_length(relative_change: Array, fraction: float | None = None) -> Array:
    """Each point's longest step, up to 1, in which no value falls by more than this `fraction`."""
    fraction = fraction or tuning.FRACTION_TO_BOUNDARY
    return -fraction / relative_change.min(1, initial=-fraction)


def kink_length(model: QuadraticModel, step: NewtonStep, multipliers: Array) -> Array:
    """The `boundary_length` of the epigraph slacks σ, beyond which another piece is the largest.

    By the linearised complementarity λ σ = μ, Δσ / σ = -(new λ - central λ) / λ.
    """
    rise_of_cost = step.row_changes / model.gain  # the piece's rise, times its maximum's weight
    matters = rise_of_cost > tuning.NEGLIGIBLE_KINK * step.first_order_decrease[:, None]
    return boundary_length(matters * (model.gain * step.row_changes / -multipliers))


def backtrack(
    cost: LogCost,
    current: Iterates,
    step: NewtonStep,
    max_length: Array,
    correction: Callable[[Array], NewtonStep],
) -> Trial:
    """Backtrack, with a length for each point, until all of them meet the Armijo condition."""
    weights = cost.space.barrier_weights
    mu = current.gap / cost.space.total_barrier_weight
    next_length = max_length
    bend = None  # of x and of y, for each unit of the squared length
    for _ in range(tuning.MAX_TRIALS):
        length = next_length
        t = length[:, None]
        dx, dy = t * step.dx, t * step.dy
        if bend is not None:
            dx, dy = dx + t * t * bend[0], dy + t * t * bend[1]
        x, y = current.x + dx, current.y + dy
        terms = cost.terms(x, y)
        smoothed = cost.smoothed(terms, current.gap, current.model.shift)
        of_cost, relative_dx = current.model.cost - smoothed.cost, dx / current.x
        predicted = length * step.first_order_decrease
        actual = of_cost + mu * np.log1p(relative_dx).dot(weights)
        accepted = actual >= tuning.ARMIJO_FRACTION * predicted - _ROUNDING_ALLOWANCE
        if accepted.all():
            break
        if bend is None and (rows := current.model.formula_rows):
            moved = rows.scale * (cost.row_values(smoothed) - rows.value)
            excess = moved - t * step.row_changes[:, : moved.shape[1]]
            counts = ~accepted[:, None] & (rows.scale > 0) & np.isfinite(excess)
            if counts.any():
                back = correction(np.where(counts, excess, 0))
                factor = boundary_length(back.dx / x)[:, None] / (t * t)
                bend = factor * back.dx, factor * back.dy
                continue
        next_length = np.where(accepted, length, length / tuning.BACKTRACK_DIVISOR)

    # On a parabola, the actual decrease is the predicted one times 1 - ratio · length / 2. Only the
    # cost's model is judged, so the barrier counts as the quadratic that the step took it for.
    of_barrier = mu * relative_dx.dot(weights) - 0.5 * np.vecdot(relative_dx, current.dual * dx)
    ratio = (2 - 2 * (of_cost + of_barrier) / np.maximum(predicted, 1e-100)) / length
    ratio = np.minimum(np.maximum(ratio, 0), tuning.MAX_RATIO)
    lengths = length, max_length
    return Trial(x, y, terms, smoothed, *lengths, accepted, step.first_order_decrease, ratio)
