"""Gradient projection, the paper's Algorithm 1.

Step against the gradients (29) and (31), and then

    minimise over P, b    ‖P - P₀‖² + ‖b - b₀‖²

under the lighting constraints.
"""

from functools import lru_cache

import cvxpy as cp
import numpy as np

from jtod.errors import InputError
from jtod.formulations.factory import factory
from jtod.formulations.mse_models import Step
from jtod.inputs.checks import Array
from jtod.model.design import Design, counted_mse
from jtod.model.metrics import goals, mse
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints


def projection_step(scenario: Scenario, constraints: Constraints | None = None) -> Step:
    """Project a design (P₀, b₀) onto the constraints: minimise ‖P - P₀‖² + ‖b - b₀‖².

    The distance is in units of the mean offset.

    Args:
        scenario: The link whose constraints apply.
        constraints: Functions of `x` by name, merged over the default ones, as for `jtod.solve`.

    Returns:
        The `Step`. Give it the design with `update(design)`, and solve its `problem`.

    Raises:
        InputError: For a constraint that cannot be built, or that is not convex.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(gains=[[1, 1]], thermal_variance=1, total_power=2)
        >>> step = projection_step(scenario)
        >>> step.update(jtod.Design(scenario, [[0], [0]], [3, 2]))
        >>> _ = step.problem.solve("CLARABEL")
        >>> step.offset.value.round(3)
        array([1.5, 0.5])
    """
    step = Step(scenario, constraints)
    return step.minimize(step.distance())


@factory
def gradient_step(step: Step) -> Step:
    """Take a gradient step on the goal and project it: the paper's Algorithm 1.

    It is posed as min ⟨∇, Δ⟩ + ‖Δ‖² / 2α over the change Δ of P and b, which has the same solution
    and takes a penalty. The step size α falls as `damping` rises. The goal must be differentiable,
    which rules out a worst-stream goal, uncertainty and an `objective`. It takes no samples.

    Example:
        >>> import jtod
        >>> design = jtod.solve(jtod.load("case1"), gradient_step, starts=1)
        >>> round(design.mse, 3)
        0.129
    """
    scenario, task = step.scenario, step.task
    if task.objective is not None:
        raise InputError("gradient projection is for the built-in goals, not for an objective")
    if scenario.samples is not None:
        raise InputError("gradient projection is for one channel, and takes no samples")
    layout = scenario.layout
    not_smooth = {
        "the worst case under uncertainty": scenario.robust,
        scenario.goal: task.goal.worst,
        f"access = {scenario.access!r}": layout.has_repeated_decodings or layout.has_shares,
    }
    for what in filter(not_smooth.get, not_smooth):
        raise InputError(f"gradient projection needs a gradient, and {what} has none at its kinks")
    members = goals.members(layout, task.goal.metric)

    @lru_cache(maxsize=1)
    def gradients(design: Design) -> list[Array]:
        """The goal's gradients in P and in b, in units of `step.unit`."""
        link, b = scenario.nominal, design.offset
        filters, variances = mse.wiener(link, design.precoder, b), counted_mse(design)
        if task.goal.uses_eigenvalues:
            variances, axes = goals.principal_axes(design.error_covariance)
            filters = mse.along_axes(link, filters, b, axes)
        parameters = step.task.goal_parameters
        scores, score_slopes, _ = task.goal.score(parameters, variances)
        value, log_slopes = task.goal.log_slopes(parameters.weights, members @ scores)
        weights = value * log_slopes @ members * score_slopes / step.unit
        gradient = mse.gradient(link, filters.equalizer, filters.residual)
        by_precoder, by_offset = gradient.of_sums(weights[None])
        return [by_precoder.reshape(scenario.stream_count, -1).T, by_offset[0]]

    def constant(design: Design) -> float:
        by_precoder, by_offset = gradients(design)
        linear = np.vdot(by_precoder, design.precoder) + np.vdot(by_offset, design.offset)
        return step.task.cost(design) / step.unit - linear

    P, b = step.precoder, step.offset
    by_precoder = step.parameter("precoder_gradient", P.shape, lambda design: gradients(design)[0])
    by_offset = step.parameter("offset_gradient", b.shape, lambda design: gradients(design)[1])
    linear = cp.sum(cp.multiply(by_precoder, P)) + by_offset @ b
    tangent = step.parameter("level", (), constant) + linear
    step.is_exact = True
    return step.minimize(tangent + step.distance() / scenario.emitter_count)
