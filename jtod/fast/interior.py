"""A feasible primal-dual interior-point method with a line search, on a stack of points.

**Barrier problem.** For the log cost f of `cost`, and the variables x > 0 and y of `space`::

    minimise  f(x, y) - μ Σ_i w_i log x_i

over the linear equalities of `space`, which every iterate meets. The w_i are the barrier weights.
The minimisers for all μ form the central path. On it the dual of x_i is μ w_i / x_i, so the
duality gap is μ Σ w_i. The code stores that `gap` and derives μ from it. The problem is not convex,
so the gap measures complementarity and is no bound on the distance to the optimum.

Any maximum in f, as of a worst-case goal, is smoothed by a barrier of its own (`smooth_max`), whose
parameter is proportional to the gap. The multipliers of its pieces are dual variables too.

**Step.** `newton` gives a direction from the cost's convex model, which `secant` corrects late in a
descent, and `line_search` gives its length. The duals of x take their own fraction-to-boundary
step, and so do the multipliers of the maxima.

**Barrier update.** The gap never rises. It is set to the decrease that is estimated to remain at
the present μ, so it falls only near the central path, and by a limited factor in each iteration.

The problem is not convex, so the result is a local minimum. The barrier keeps every stream alive
in the early iterations, which delays the choice of the streams to switch off and leads most starts
to the best minimum. The names of the axes are defined in `jtod.fast`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jtod.fast import secant, tuning
from jtod.fast.chain_rule import Forward
from jtod.fast.cost import LogCost, QuadraticModel
from jtod.fast.line_search import backtrack, boundary_length, kink_length
from jtod.fast.newton import NewtonSolver, NewtonStep
from jtod.fast.secant import Secant
from jtod.fast.space import SearchSpace
from jtod.inputs.checks import Array
from jtod.model.task import Point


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
        secant: What the last step showed of the true curvature, if any start needs that.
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
    secant: Secant | None
    model: QuadraticModel

    def select(self, which: np.ndarray | list[int]) -> "Iterates":
        """The points with these indices."""
        return _take(self, np.asarray(which))


def _take(stack: Any, which: np.ndarray) -> Any:
    """The same nested tuple of arrays, with only these starts."""
    parts = [
        part.take(which, 0) if isinstance(part, np.ndarray) else part and _take(part, which)
        for part in stack
    ]
    return stack._make(parts)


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
    gap = np.full(len(x), tuning.INITIAL_GAP_PER_CENTERING * centering)
    smoothed = cost.smoothed(terms, gap)
    model = cost.model(terms, smoothed, None)
    sensitivity = np.clip(model.snr_sensitivity, tuning.MIN_SNR_SENSITIVITY, 1)
    gap *= np.maximum(sensitivity, tuning.SHARED_SENSITIVITY * sensitivity.max())
    smoothed, exact = cost.chain_rule.smoothed_and_exact(smoothed, terms.inputs, gap)
    if smoothed is not exact:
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
        None,
        model,
    )


def advance(cost: LogCost, newton: NewtonSolver, current: Iterates) -> Iterates:
    """One iteration: a Newton step, a line search, and new duals, damping and barrier."""
    x, dual, multipliers = current.x, current.dual, current.multipliers
    model = current.model._replace(columns=current.model.columns.scaled(current.damping))
    correction = None
    if current.secant is not None:
        correction = secant.correction(cost.space, model, current.secant)
    central_dual = central_duals(cost.space, x, current.gap)
    step = newton.solve(model, x / dual, central_dual, correction)

    # With maxima in every sample, a step must cross many of their kinks to make any progress.
    has_many_kinks = bool(model.sample_rows.size)
    relative_dx = step.dx / x
    max_length = boundary_length(relative_dx)
    if multipliers.size and not has_many_kinks:
        max_length = np.minimum(max_length, kink_length(model, step, multipliers))
    back = partial(newton.correction, model, x / dual, correction)
    new = backtrack(cost, current, step, max_length, back)

    # The complementarity condition x · dual = μ w, linearised, gives the change of the duals.
    change = central_dual - dual * (1 + relative_dx)
    dual = dual + boundary_length(change / dual)[:, None] * change
    if multipliers.size:
        multipliers = _next_multipliers(multipliers, step_multipliers(model, step), has_many_kinks)
    remaining = new.remaining_decrease()
    gap = _next_gap(current.gap, remaining, has_many_kinks)

    smoothed, exact = cost.chain_rule.smoothed_and_exact(new.smoothed, new.terms.inputs, gap)
    new_model = cost.model(new.terms, smoothed, multipliers)
    # The correction costs time, so a descent takes it only from the first late step that was poor.
    is_corrected = (gap < tuning.SECANT_GAP) & new.has_poor_model()
    if current.secant is not None:
        is_corrected |= current.secant.step.any(1)
    last_step = None
    # The model has no rows for a sample's multipliers.
    if not has_many_kinks and is_corrected.any():
        taken = (is_corrected * new.length)[:, None] * step.change
        last_step = secant.measure(model, new_model, taken, multipliers - current.multipliers)
    return Iterates(
        new.x,
        new.y,
        dual,
        gap,
        remaining,
        np.minimum(current.stationarity, step.first_order_decrease + current.gap),
        new.next_damping(current.damping),
        *_cost_and_feasibility(exact),
        multipliers,
        last_step,
        new_model,
    )


def step_multipliers(model: QuadraticModel, step: NewtonStep) -> Array:
    """The maxima's multipliers, as the Newton step estimates them."""
    return model.central + model.gain * step.row_changes


def _next_multipliers(old: Array, wanted: Array, one_by_one: bool) -> Array:
    """Move the multipliers towards those `wanted`, but keep them well between 0 and 1.

    A common length keeps their sums. With very many of them it would be short, so each has its own.
    """
    change = wanted - old
    if one_by_one:
        new = np.maximum(wanted, tuning.MULTIPLIER_KEPT * old)
    else:
        new = old + boundary_length(change / old, 1 - tuning.MULTIPLIER_KEPT)[:, None] * change
    return np.minimum(new, (1 - tuning.MULTIPLIER_KEPT) + tuning.MULTIPLIER_KEPT * old)


def _next_gap(gap: Array, remaining_decrease: Array, has_many_kinks: bool) -> Array:
    """The barrier update: the remaining decrease, kept between a fraction of `gap` and `gap`."""
    # The step after a fast fall would have to cross too many kinks.
    late_factor = tuning.EARLY_GAP_FACTOR if has_many_kinks else tuning.LATE_GAP_FACTOR
    lowest = np.where(gap > tuning.LATE_GAP, tuning.EARLY_GAP_FACTOR, late_factor) * gap
    return np.minimum(np.maximum(remaining_decrease, lowest), gap)


def _cost_and_feasibility(exact: Forward) -> tuple[Array, np.ndarray]:
    """The log cost without smoothing, and whether the curved constraints are met."""
    if exact.penalised is None:
        return exact.cost, np.ones(len(exact.cost), bool)
    return exact.cost, exact.penalised.excess.max(1, initial=0) <= 0
