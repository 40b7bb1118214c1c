"""A shipped goal as a convex function of the streams' relative MSEs.

With u_j = MSE_j / MSE_j at the design, each stream's score is replaced by its tangent in u_j. A
user's rate is the sum of its streams' and its share, as in `rate_terms`. A smooth goal is then
replaced by its tangent in the scores, and a worst-case goal is the largest of them. Each u_j is a
convex model in P and b.

With samples of the channel, u_j is instead the model of the goal's own metric (`SampledMetric`).
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from jtod.inputs.checks import Array
from jtod.model.design import Design, counted_mse, rate_terms
from jtod.model.metrics import goals
from jtod.model.samples.sample_metrics import EIGENVALUES, sampled_metric
from jtod.model.task import Task

if TYPE_CHECKING:
    from jtod.convex.step import BaseStep

# In units of the cost. A score that is this far from being the worst plays no part in a step, and
# larger numbers would only harm the solver.
_FAR_AHEAD, _STEEPEST = 1e3, 1e6
_LEAST_SCORE = 1e-6  # keeps the curvature finite for a user with no rate


def goal_metric(task: Task) -> str:
    """The name of the `SampledMetric` that the task's goal combines."""
    return EIGENVALUES if task.goal.uses_eigenvalues else task.goal_metric


def goal_tangent(step: BaseStep, relative_mse: cp.Expression) -> cp.Expression:
    """The goal of a `Step`, in its unit, and negated if it is to be maximised."""
    goal, layout = step.task.goal, step.scenario.layout
    is_sampled = step.scenario.samples is not None
    members = np.eye(relative_mse.size) if is_sampled else goals.members(layout, goal.metric)
    has_shares = goal.is_over_users and layout.has_shares
    no_shares = np.zeros(len(members)), np.ones(len(members)), 1.0

    def scores_and_slopes(design: Design) -> tuple[Array, Array]:
        """The score of each u_j, and its slope in u_j."""
        if is_sampled:
            metric = sampled_metric(design, goal_metric(step.task))
            return metric.value, metric.sign * metric.unit
        if goal.uses_eigenvalues:
            mse = goals.principal_axes(design.error_covariance)[0]
        else:
            mse = counted_mse(design)
        scores, slopes, _ = goal.score(step.task.goal_parameters, mse)
        return scores, slopes * mse

    @lru_cache(maxsize=1)
    def tangent(design: Design) -> dict[str, Array]:
        parameters = step.task.goal_parameters
        stream_scores, score_slopes = scores_and_slopes(design)
        shares, of_change, of_value = rate_terms(design) if has_shares else no_shares
        scores = of_value * members @ stream_scores + shares
        value, log_slopes = goal.log_slopes(parameters.weights, scores)
        value = np.minimum(value / step.unit, _FAR_AHEAD)
        by_score = value * log_slopes * (parameters.weights > 0)
        by_mse = np.minimum((by_score * of_change) @ members * score_slopes, _STEEPEST)
        by_share = np.minimum(np.abs(by_score), _STEEPEST)
        at_design = members @ by_mse - by_share * shares
        if goal.worst:
            constant = np.where(parameters.weights > 0, goal.sign * value - at_design, -_FAR_AHEAD)
        else:
            constant = goal.sign * value - at_design.sum()
        # In a geometric mean, f″ = -f′ / score for each score.
        root = np.sqrt(by_share / np.maximum(2 * scores, _LEAST_SCORE))
        values = {"mse_weights": by_mse, "share_weights": by_share, "level": constant}
        return values | {"share_roots": root, "share_centre": root * shares}

    def parameter(name: str, shape: Any, nonneg: bool = True) -> cp.Parameter:
        return step.parameter(name, shape, lambda design: tangent(design)[name], nonneg=nonneg)

    terms = cp.multiply(parameter("mse_weights", relative_mse.size), relative_mse)
    if members.shape[0] != members.shape[1]:
        terms = members @ terms
    if has_shares:
        terms = terms - cp.multiply(parameter("share_weights", len(members)), step.x.shares)
    if has_shares and layout.has_time_slots and goal.combine == "geometric":
        # The shares are the whole rates here, so without curvature they would swing between limits.
        scaled = cp.multiply(parameter("share_roots", len(members)), step.x.shares)
        terms = terms + cp.square(step.define(scaled - parameter("share_centre", len(members))))
    if goal.worst:
        return cp.max(parameter("level", len(members), nonneg=False) + terms)
    return parameter("level", (), nonneg=False) + cp.sum(terms)
