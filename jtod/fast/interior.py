"""A feasible primal-dual interior-point method with a line search, on a stack of points.

**Barrier problem.** For the log cost f of `cost`, and the variables x > 0 and y of `space`::

    minimise  f(x, y) - μ Σ_i w_i log x_i

over the linear equalities of `space`, which every iterate meets. The w_i are the barrier weights.
The minimisers for all μ form the central path. On it the dual of x_i is μ w_i / x_i, so the
duality gap is μ Σ w_i. The code stores that `gap` and derives μ from it. The problem is not convex,
so the gap measures complementarity and is no bound on the distance to the optimum.

Any maximum in f, as of a worst-case goal, is smoothed by a barrier of its own (`smooth_max`), whose
parameter is proportional to the gap. The multipliers of its pieces are dual variables too.

**Step rule.** `newton` gives a direction from the cost's convex model, and the decrease of the
barrier function that is predicted to first order. The step length starts at the largest that the
fraction-to-boundary rule allows, and backtracks until the Armijo condition holds::

    actual decrease ≥ _ARMIJO_FRACTION · length · predicted decrease

The duals take their own fraction-to-boundary step. A damping factor on the model's curvature
adapts to the ratio of actual to predicted decrease, as in the Levenberg-Marquardt method.

**Barrier update.** The gap never rises. It is set to the decrease that is estimated to remain at
the present μ, so it falls only near the central path, and by a limited factor in each iteration.

The problem is not convex, so the result is a local minimum. The barrier keeps every stream alive
in the early iterations, which delays the choice of the streams to switch off and leads most starts
to the best minimum. The names of the axes are defined in `jtod.fast`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtod.fast.chain_rule import Forward
from jtod.fast.cost import LogCost, MseTerms, QuadraticModel
from jtod.fast.newton import NewtonSolver, NewtonStep
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array
from jtod.model.task import Point

# The line search.
_FRACTION_TO_BOUNDARY = 0.99  # a positive variable keeps at least 1 % of its value in a step
_MULTIPLIER_KEPT = 0.1  # and a maximum's multiplier this much of its distances from 0 and 1
_ARMIJO_FRACTION = 1e-2  # small, so that only a step with almost no benefit is shortened
_ROUNDING_ALLOWANCE = 1e-13  # a rise of the barrier function this small is rounding error
_BACKTRACK_DIVISOR = 3  # more than the usual 2, since each trial evaluates the whole stack
_MAX_TRIALS = 12  # the last has 3⁻¹¹ ≈ 6e-6 of the first length, and is taken even if it fails

# The damping. The curvature ratio is the true curvature along a step over that of the model.
_RATIO_TOO_LOW, _RATIO_TOO_HIGH = 0.6, 1.4  # between these the model is good enough to keep
_MAX_RATIO = 2  # at this ratio a full step gains nothing, so a larger one says no more
_DAMPING_DECREASE, _DAMPING_INCREASE = 0.5, 3  # it rises faster, as backtracking costs evaluations
_MIN_DAMPING = 1e-3  # allows steps 1000 times as long, for nearly flat valleys

# The barrier.
_INITIAL_GAP_PER_CENTERING = 2  # moving the fraction c inwards can cut the SNR by about 2c
_MIN_SNR_SENSITIVITY = 1e-6  # keeps the first gap positive for a start with no signal
_LATE_GAP = 1e-4  # below this gap, it is settled which local minimum a point will reach
_EARLY_GAP_FACTOR = 0.3  # the fastest fall per iteration before that: slow, to follow the path
_LATE_GAP_FACTOR = 0.01  # and after that: fast, since only accuracy is left to gain
_MIN_REMAINING_FRACTION = 0.01  # even a good step leaves this much of its predicted decrease
_MODEL_ERROR_WEIGHT = 3  # a safety factor on the decrease that a wrong curvature leaves behind


class Iterates(NamedTuple):
    """The method's state for a stack of points.

    Attributes:
        x: The positive variables, (starts, x_size).
        y: The free coordinates of the offset, (starts, y_size).
        dual: The multipliers of x ≥ 0, (starts, x_size).
        gap: The duality gap that the present barrier has on the central path, (starts,).
        remaining_decrease: An estimate of how far the barrier function can still fall at this gap,
            (starts,).
        stationarity: The least predicted decrease plus gap of any iteration so far, (starts,). A
            small one shows a minimum, while a small gap may also be due to failed line searches.
        damping: A factor of at most 1 on the model's curvature, (starts,). The model overestimates
            the curvature along some valleys.
        log_cost: The true log cost, with no barrier and no smoothing, (starts,). It includes the
            penalty on curved constraints.
        is_feasible: Whether those constraints are met, (starts,).
        multipliers: The estimated multipliers of the maxima's pieces, (starts, multipliers).
        model: The log cost around each point, smoothed for its gap.
    """

    x: Array
    y: Array
    dual: Array
    gap: Array
    remaining_decrease: Array
    stationarity: Array
    damping: Array
    log_cost: Array
    is_feasible: np.ndarray
    multipliers: Array
    model: QuadraticModel

    def select(self, which: np.ndarray | list[int]) -> "Iterates":
        """The points that a mask or a list of indices picks."""
        model = QuadraticModel._make(array[which] for array in self.model)
        return Iterates._make([*(array[which] for array in self[:-1]), model])


class _LineSearchResult(NamedTuple):
    """The new points, and what the line search learned. The last four have the shape (starts,)."""

    x: Array
    y: Array
    terms: MseTerms
    smoothed: Forward
    length: Array
    max_length: Array
    actual_decrease: Array
    accepted: np.ndarray  # whether the Armijo condition holds


def central_duals(space: SearchSpace, x: Array, gap: Array) -> Array:
    """μ w / x, the duals on the central path, (starts, x_size)."""
    return (gap / space.total_barrier_weight)[:, None] * space.barrier_weights / x


def initial_iterates(cost: LogCost, starts: Sequence[Point], centering: float) -> Iterates:
    """Move each start the fraction `centering` towards the centre, and set a barrier to match.

    The first gap is about what that move adds to the log cost. The duals take their central values.
    """
    space = cost.space
    x, y = space.interior_points(starts, centering)
    terms = cost.terms(x, y)
    gap = np.full(len(x), _INITIAL_GAP_PER_CENTERING * centering)
    smoothed = cost.smoothed(terms, gap)
    model = cost.model(terms, smoothed, None)
    gap *= np.clip(model.snr_sensitivity, _MIN_SNR_SENSITIVITY, 1)
    smoothed, exact = cost.chain_rule.smoothed_and_exact(smoothed, terms.inputs, gap)
    if model.central.size:
        model = cost.model(terms, smoothed, None)
    dual = central_duals(space, x, gap)
    remaining = np.full(len(x), np.inf)
    damping = np.ones(len(x))
    return Iterates(
        x,
        y,
        dual,
        gap,
        remaining,
        remaining,
        damping,
        *_cost_and_feasibility(exact),
        model.central,
        model,
    )


def advance(cost: LogCost, newton: NewtonSolver, current: Iterates) -> Iterates:
    """One iteration: a Newton step, a line search, and new duals, damping and barrier."""
    space = cost.space
    mu = current.gap / space.total_barrier_weight
    central_dual = central_duals(space, current.x, current.gap)

    model = current.model
    damping = current.damping[:, None, None]
    model = model._replace(curvature=model.curvature * damping)
    if cost.has_hessian:
        model = model._replace(hessian=model.hessian * damping[..., None])
    if cost.formulas:
        model = model._replace(ridge=model.ridge * damping)
    step = newton.solve(model, current.x / current.dual, central_dual)
    relative_dx = step.dx / current.x
    new = _line_search(cost, current, step, relative_dx, mu)

    # The complementarity condition x · dual = μ w, linearised, gives Δdual / dual.
    dual = _positive_step(current.dual, central_dual / current.dual - 1 - relative_dx)
    multipliers = current.multipliers
    if multipliers.size:
        multipliers = _next_multipliers(multipliers, model, step)
    curvature_ratio = _curvature_ratio(new, step.first_order_decrease)
    damping = _next_damping(current.damping, curvature_ratio, new)
    remaining = _remaining_decrease(new, step.first_order_decrease, curvature_ratio)
    gap = _next_gap(current.gap, remaining, bool(model.sample_rows.size))

    smoothed, exact = cost.chain_rule.smoothed_and_exact(new.smoothed, new.terms.inputs, gap)
    model = cost.model(new.terms, smoothed, multipliers)
    stationarity = np.minimum(current.stationarity, step.first_order_decrease + current.gap)
    progress = gap, remaining, stationarity, damping
    return Iterates(
        new.x, new.y, dual, *progress, *_cost_and_feasibility(exact), multipliers, model
    )


def _cost_and_feasibility(exact: Forward) -> tuple[Array, np.ndarray]:
    """The log cost without smoothing, and whether the curved constraints are met."""
    if exact.penalised is None:
        return exact.cost, np.ones(len(exact.cost), bool)
    return exact.cost, exact.penalised.excess.max(1, initial=0) <= 0


def _line_search(
    cost: LogCost,
    current: Iterates,
    step: NewtonStep,
    relative_dx: Array,
    mu: Array,
) -> _LineSearchResult:
    """Backtrack, with a length for each point, until all of them meet the Armijo condition."""
    length = max_length = _max_length(relative_dx)
    for _ in range(_MAX_TRIALS):
        lengths = length[:, None]
        x = current.x + lengths * step.dx
        y = current.y + lengths * step.dy
        terms = cost.terms(x, y)
        smoothed = cost.smoothed(terms, current.gap, current.model.shift)
        actual_decrease = current.model.cost - smoothed.cost
        actual_decrease += mu * (np.log1p(lengths * relative_dx) @ cost.space.barrier_weights)
        required = _ARMIJO_FRACTION * length * step.first_order_decrease - _ROUNDING_ALLOWANCE
        accepted = actual_decrease >= required
        if accepted.all():
            break
        length = np.where(accepted, length, length / _BACKTRACK_DIVISOR)
    return _LineSearchResult(x, y, terms, smoothed, length, max_length, actual_decrease, accepted)


def _max_length(relative_change: Array) -> Array:
    """The fraction-to-boundary rule: each point's longest step, up to 1, that stays positive."""
    return _FRACTION_TO_BOUNDARY / np.maximum(-relative_change.min(1), _FRACTION_TO_BOUNDARY)


def _positive_step(values: Array, relative_change: Array) -> Array:
    """`values`, after as much of the change as the fraction-to-boundary rule allows."""
    return values * (1 + _max_length(relative_change)[:, None] * relative_change)


def _curvature_ratio(new: _LineSearchResult, first_order_decrease: Array) -> Array:
    """The true curvature along the step over the model's, from a fitted parabola.

    On a parabola, actual decrease = length · predicted decrease · (1 - ratio · length / 2).
    """
    achieved = new.actual_decrease / np.maximum(new.length * first_order_decrease, 1e-100)
    return np.minimum(np.maximum(2 * (1 - achieved) / new.length, 0), _MAX_RATIO)


def _next_damping(damping: Array, curvature_ratio: Array, new: _LineSearchResult) -> Array:
    """Raise the damping after a step that was too long, and lower it after one too short."""
    too_long = (curvature_ratio > _RATIO_TOO_HIGH) | (new.length < new.max_length)
    factor = np.where(curvature_ratio < _RATIO_TOO_LOW, _DAMPING_DECREASE, 1)
    factor = np.where(too_long, _DAMPING_INCREASE, factor)
    return np.minimum(np.maximum(damping * factor, _MIN_DAMPING), 1)


def _remaining_decrease(
    new: _LineSearchResult, first_order_decrease: Array, curvature_ratio: Array
) -> Array:
    """The part of the predicted decrease that a short step or a wrong curvature left behind.

    It is zero where the line search failed, so the gap of a point that cannot move still falls.
    """
    model_error = _MODEL_ERROR_WEIGHT * (curvature_ratio - 1) ** 2
    fraction = np.maximum(np.maximum(1 - new.length, model_error), _MIN_REMAINING_FRACTION)
    return new.accepted * first_order_decrease * fraction


def _next_gap(gap: Array, remaining_decrease: Array, has_many_kinks: bool) -> Array:
    """The barrier update: the remaining decrease, kept between a fraction of `gap` and `gap`."""
    # With maxima in every sample, the step after a fast fall would cross many of their kinks.
    is_slow = (gap > _LATE_GAP) | has_many_kinks
    lowest = np.where(is_slow, _EARLY_GAP_FACTOR, _LATE_GAP_FACTOR) * gap
    return np.minimum(np.maximum(remaining_decrease, lowest), gap)


def step_multipliers(model: QuadraticModel, step: NewtonStep) -> Array:
    """The maxima's multipliers, as the Newton step estimates them."""
    return model.central + model.gain * step.row_changes


def _next_multipliers(old: Array, model: QuadraticModel, step: NewtonStep) -> Array:
    """Move each multiplier towards the Newton step's, but keep it well between 0 and 1."""
    lowest = _MULTIPLIER_KEPT * old
    highest = 1 - _MULTIPLIER_KEPT * (1 - old)
    return np.minimum(np.maximum(step_multipliers(model, step), lowest), highest)
