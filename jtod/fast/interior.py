"""A feasible primal-dual interior-point method with a line search, on a stack of points.

**Barrier problem.** For the log cost f of `cost`, and the variables x > 0 and y of `space`::

    minimise  f(x, y) - μ Σ_i w_i log x_i

over the linear equalities of `space`, which every iterate meets. The w_i are the barrier weights.
The minimisers for all μ form the central path. On it the dual of x_i is μ w_i / x_i, so the
duality gap is μ Σ w_i. The code stores that `gap` and derives μ from it. The problem is not convex,
so the gap measures complementarity and is no bound on the distance to the optimum.

A worst-stream goal is a maximum of pieces f_j. In epigraph form, f is replaced by::

    min over t of  t - μ_e Σ_j log(t - f_j)

with the epigraph slacks t - f_j, and multipliers that sum to one. μ_e is proportional to the gap.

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

from jtod.fast.cost import LogCost, QuadraticModel
from jtod.fast.newton import Epigraph, NewtonSolver, NewtonStep
from jtod.inputs.checks import Array
from jtod.model.task import Point

# The line search.
_FRACTION_TO_BOUNDARY = 0.99  # a positive variable keeps at least 1 % of its value in a step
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
_LATE_GAP_FACTOR = 0.05  # and after that: fast, since only accuracy is left to gain
_MIN_REMAINING_FRACTION = 0.05  # even a good step leaves this much of its predicted decrease
_MODEL_ERROR_WEIGHT = 3  # a safety factor on the decrease that a wrong curvature leaves behind

# The epigraph form.
_EPIGRAPH_GAP_SHARE = 0.5  # Σ_j μ_e over the gap: of the order of all the other barrier terms
_EPIGRAPH_NEWTON_STEPS = 4  # the equation for t is nearly linear, so a few steps solve it
_MULTIPLIER_SPREAD = 10  # multipliers stay within this factor of μ_e / slack, their central value


class Iterates(NamedTuple):
    """The method's state for a stack of points.

    Attributes:
        x: The positive variables, (starts, x_size).
        y: The free coordinates of the offset, (starts, y_size).
        dual: The multipliers of x ≥ 0, (starts, x_size).
        gap: The duality gap that the present barrier has on the central path, (starts,).
        remaining_decrease: An estimate of how far the barrier function can still fall at this gap,
            (starts,).
        damping: A factor of at most 1 on the model's curvature, (starts,). The model overestimates
            the curvature along some valleys.
        model: The log cost around each point.
        epigraph: The slacks and multipliers of the pieces, or None for a smooth goal.
    """

    x: Array
    y: Array
    dual: Array
    gap: Array
    remaining_decrease: Array
    damping: Array
    model: QuadraticModel
    epigraph: Epigraph | None

    @property
    def log_cost(self) -> Array:
        """The log cost of each point, without the barrier, (starts,)."""
        return self.model.pieces.max(1)

    def select(self, which: np.ndarray | list[int]) -> "Iterates":
        """The points that a mask or a list of indices picks."""
        *arrays, model, epigraph = self
        x, y, dual, gap, remaining_decrease, damping = (array[which] for array in arrays)
        model = QuadraticModel(*(array[which] for array in model))
        if epigraph is not None:
            epigraph = Epigraph(*(array[which] for array in epigraph))
        return Iterates(x, y, dual, gap, remaining_decrease, damping, model, epigraph)


class _LineSearchResult(NamedTuple):
    """The new points, and what the line search learned. The last four have the shape (starts,)."""

    x: Array
    y: Array
    model: QuadraticModel
    epigraph_slack: Array | None
    length: Array
    max_length: Array
    actual_decrease: Array
    accepted: np.ndarray  # whether the Armijo condition holds


def initial_iterates(cost: LogCost, starts: Sequence[Point], centering: float) -> Iterates:
    """Move each start the fraction `centering` towards the centre, and set a barrier to match.

    The first gap is about what that move adds to the log cost. The duals take their central values.
    """
    space = cost.space
    x, y = space.interior_points(starts, centering)
    model = cost.model(x, y)
    sensitivity = np.clip(model.snr_sensitivity, _MIN_SNR_SENSITIVITY, 1)
    gap = _INITIAL_GAP_PER_CENTERING * centering * sensitivity
    dual = gap[:, None] / space.total_barrier_weight * space.barrier_weights / x
    epigraph = None
    if cost.goal.worst:
        epigraph_mu = _epigraph_mu(model, gap)
        slack = _epigraph_slack(model.pieces, epigraph_mu)
        epigraph = Epigraph(slack, epigraph_mu / slack)
    remaining_decrease = np.full(len(x), np.inf)
    damping = np.ones(len(x))
    return Iterates(x, y, dual, gap, remaining_decrease, damping, model, epigraph)


def advance(cost: LogCost, newton: NewtonSolver, current: Iterates) -> Iterates:
    """One iteration: a Newton step, a line search, and new duals, damping and barrier."""
    space = cost.space
    epigraph = current.epigraph
    mu = current.gap / space.total_barrier_weight
    epigraph_mu = _epigraph_mu(current.model, current.gap)
    central_dual = mu[:, None] * space.barrier_weights / current.x

    # The Hessian of the Lagrangian weights each piece by its multiplier.
    piece_weights = 1 if epigraph is None else epigraph.multiplier
    model = cost.scale_curvature(current.model, current.damping[:, None] * piece_weights)
    step = newton.solve(model, current.x / current.dual, central_dual, epigraph, epigraph_mu)
    relative_dx = step.dx / current.x
    new = _line_search(cost, current, step, relative_dx, mu, epigraph_mu)

    # The complementarity condition x · dual = μ w, linearised, gives Δdual / dual.
    dual = _positive_step(current.dual, central_dual / current.dual - 1 - relative_dx)
    if epigraph is not None and new.epigraph_slack is not None:
        epigraph = _next_epigraph(epigraph, step.multiplier, new.epigraph_slack, epigraph_mu)
    curvature_ratio = _curvature_ratio(new, step.first_order_decrease)
    damping = _next_damping(current.damping, curvature_ratio, new)
    remaining_decrease = _remaining_decrease(new, step.first_order_decrease, curvature_ratio)
    gap = _next_gap(current.gap, remaining_decrease)
    return Iterates(new.x, new.y, dual, gap, remaining_decrease, damping, new.model, epigraph)


def _line_search(
    cost: LogCost,
    current: Iterates,
    step: NewtonStep,
    relative_dx: Array,
    mu: Array,
    epigraph_mu: Array,
) -> _LineSearchResult:
    """Backtrack, with a length for each point, until all of them meet the Armijo condition.

    A point that never does takes its last trial, and its `length` is then a third of that.
    """
    slack = None if current.epigraph is None else current.epigraph.slack
    cost_before = _epigraph_cost(current.model, slack, epigraph_mu)
    length = max_length = _max_length(relative_dx)
    for _ in range(_MAX_TRIALS):
        lengths = length[:, None]
        x = current.x + lengths * step.dx
        y = current.y + lengths * step.dy
        model = cost.model(x, y)
        if slack is not None:
            slack = _epigraph_slack(model.pieces, epigraph_mu)
        actual_decrease = cost_before - _epigraph_cost(model, slack, epigraph_mu)
        actual_decrease += mu * (np.log1p(lengths * relative_dx) @ cost.space.barrier_weights)
        required = _ARMIJO_FRACTION * length * step.first_order_decrease - _ROUNDING_ALLOWANCE
        accepted = actual_decrease >= required
        if accepted.all():
            break
        length = np.where(accepted, length, length / _BACKTRACK_DIVISOR)
    return _LineSearchResult(x, y, model, slack, length, max_length, actual_decrease, accepted)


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


def _next_gap(gap: Array, remaining_decrease: Array) -> Array:
    """The barrier update: the remaining decrease, kept between a fraction of `gap` and `gap`."""
    lowest = np.where(gap > _LATE_GAP, _EARLY_GAP_FACTOR, _LATE_GAP_FACTOR) * gap
    return np.minimum(np.maximum(remaining_decrease, lowest), gap)


def _epigraph_mu(model: QuadraticModel, gap: Array) -> Array:
    """μ_e, with the shape (starts, 1)."""
    return gap[:, None] * (_EPIGRAPH_GAP_SHARE / model.pieces.shape[1])


def _epigraph_slack(pieces: Array, epigraph_mu: Array) -> Array:
    """The slacks t - f_j, (starts, pieces), at the t that minimises t - μ_e Σ_j log(t - f_j).

    There the multipliers μ_e / (t - f_j) sum to one. Newton's method is applied to the reciprocal
    of their sum, which is nearly linear in t.
    """
    slack = pieces.max(1, keepdims=True) - pieces + epigraph_mu
    for _ in range(_EPIGRAPH_NEWTON_STEPS):
        multiplier = epigraph_mu / slack
        total = multiplier.sum(1, keepdims=True)
        squares = np.vecdot(multiplier, multiplier)[:, None]
        slack = slack + epigraph_mu * total * (total - 1) / squares
    return slack


def _epigraph_cost(model: QuadraticModel, slack: Array | None, epigraph_mu: Array) -> Array:
    """The barrier function without its terms in x: f, or t - μ_e Σ_j log(t - f_j)."""
    if slack is None:
        return model.pieces[:, 0]
    t = model.pieces.max(1) + slack.min(1)
    return t - epigraph_mu[:, 0] * np.log(slack).sum(1)


def _next_epigraph(old: Epigraph, target: Array, slack: Array, epigraph_mu: Array) -> Epigraph:
    """Step the multipliers towards the Newton step's `target`, and keep them near the path."""
    multiplier = _positive_step(old.multiplier, target / old.multiplier - 1)
    central = epigraph_mu / slack
    multiplier = np.maximum(multiplier, central / _MULTIPLIER_SPREAD)
    multiplier = np.minimum(multiplier, _MULTIPLIER_SPREAD * central)
    return Epigraph(slack, multiplier)
