"""A design's true cost and violations, from the formulas as written and with no solver."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jtod.formulas.formula import Formula
from jtod.formulas.sizes import Sizes
from jtod.formulas.terms import Terms
from jtod.inputs.checks import Array
from jtod.inputs.display import brief
from jtod.model.design import Design
from jtod.model.linear import joined
from jtod.model.task import Point

# A step aims this far inside a limit that it only models, so that the true value meets it too.
MARGIN = 5e-7
_EQUALITY_TOLERANCE = 1e-7  # of its size, for an equality that a step only models


class Evaluation(NamedTuple):
    """A design with its true values.

    Attributes:
        cost: What is minimised, with the penalty.
        modelled: The value of each constraint that a step only models.
        feasible: Whether those constraints are met.
    """

    design: Design
    cost: float
    modelled: list[Array]
    feasible: bool

    @property
    def is_finite(self) -> bool:
        """Whether the design lies in the domain of every formula."""
        return bool(np.isfinite(self.cost)) and all(np.isfinite(v).all() for v in self.modelled)


def modelled_limits(terms: Terms) -> list[Formula]:
    """The constraints of which a step holds only a local model."""
    return [formula for formula in terms.limits if not formula.is_exact]


def total_cost(terms: Terms, design: Design) -> float:
    """The goal or the objective, as it is minimised, with the penalty."""
    leaves = terms.leaves(design)
    goal = terms.task.cost(design) if terms.objective is None else 0
    return goal + float(sum(formula.value(leaves) for formula in terms.costs))


def signal_part(
    terms: Terms, design: Design, completed: Callable[[Point], Point] = lambda point: point
) -> float:
    """How far the cost changes if the precoder is halved. It is infinite if no cost reads it.

    `completed` moves the user's own variables with the precoder.
    """
    if terms.objective is not None and not any(cost.reads_signal for cost in terms.costs):
        return np.inf
    halved = completed(Point.of(design)._replace(precoder=design.precoder / 2))
    return abs(total_cost(terms, halved.design(design.scenario)) - total_cost(terms, design))


def evaluate(terms: Terms, design: Design) -> Evaluation:
    """The design's cost, and how it fares on the constraints that a step only models."""
    leaves = terms.leaves(design)
    formulas = modelled_limits(terms)
    values = [formula.value(leaves) for formula in formulas]

    def is_met(formula: Formula, value: Array) -> bool:
        if formula.relation != "=":
            return bool((formula.unitless(value) <= 0).all())
        violation = terms.sizes(design).formulas[formula].violation(formula, value)
        return bool((violation <= _EQUALITY_TOLERANCE).all())

    return Evaluation(design, total_cost(terms, design), values, all(map(is_met, formulas, values)))


def violation(terms: Terms, sizes: Sizes, at: Evaluation) -> float:
    """The total violation of the modelled constraints, with their margin, in these `sizes`."""
    total = 0.0
    for formula, value in zip(modelled_limits(terms), at.modelled, strict=True):
        scaled = sizes.formulas[formula].scaled(formula, value)
        excess = np.abs(scaled) if formula.relation == "=" else np.maximum(scaled + MARGIN, 0)
        total += float(excess.sum())
    return total


def exact_violation(terms: Terms, point: Point) -> float:
    """The largest scaled violation of an exact constraint or a domain; 0 if it is only rounding."""
    leaves = terms.leaves(point)
    edges = (edge for group in terms.domains.values() for edge in group)
    if not all(edge.is_met(leaves) for edge in edges):
        return np.inf
    if not all(np.isfinite(cost.value(leaves)) for cost in terms.costs if cost.is_exact):
        return np.inf
    worst = 0.0
    design = None
    for formula in (formula for formula in terms.limits if formula.is_exact):
        value = formula.value(leaves)
        if formula.relation == "=" or not (formula.unitless(value) <= 0).all():
            if (sizes := terms.fixed_sizes(formula)) is None:
                design = design or point.design(terms.task.scenario)
                sizes = terms.sizes(design).formulas[formula]
            rows = sizes.violation(formula, value)
            worst = max(worst, float(np.where(rows > sizes.tolerance, rows, 0).max(initial=0)))
    return worst


def residuals_and_slacks(terms: Terms, design: Design) -> tuple[dict[str, float], dict[str, Array]]:
    """Each constraint's violation relative to its size, and its slack in the user's units."""
    leaves = terms.leaves(design)
    residuals, slacks = dict.fromkeys(terms.constraints, 0.0), {}
    for name, formulas in terms.constraints.items():
        parts = []
        for formula in formulas:
            value = formula.value(leaves)
            if formula.relation != "≤" or (value > 0).any():  # the sizes are slow to measure
                sizes = terms.sizes(design).formulas[formula]
                worst = float(sizes.violation(formula, value).max(initial=0))
                residuals[name] = max(residuals[name], worst)
                if formula.relation == "⪯":
                    value = sizes.rows * sizes.scaled(formula, value)
            parts.append(-value)
        slacks[name] = joined(parts)
    return residuals, slacks


def described(terms: Terms, design: Design) -> Design:
    """`design` with the true value of each formula.

    It must already have the residuals and slacks of the constraints that `terms` leaves out.
    """
    leaves = terms.leaves(design)
    own_objective = {}
    if terms.objective is not None:
        value = float(terms.objective.value(leaves))
        own_objective = {"maximize": -value} if terms.maximizes else {"minimize": value}
    residuals, slacks = residuals_and_slacks(terms, design)
    residuals, slacks = {**design.residuals, **residuals}, {**design.slacks, **slacks}
    return dataclasses.replace(
        design,
        penalty=0.0 if terms.penalty is None else float(terms.penalty.value(leaves)),
        own_objective=own_objective,
        residuals={name: residuals[name] for name in terms.names},
        slacks={name: slacks[name] for name in terms.names},
    )


def shortfall(terms: Terms, design: Design) -> str:
    """What to tell a user whose constraints were not met, with `design` the nearest found."""
    residuals, slacks = residuals_and_slacks(terms, design)
    name = max(residuals, key=residuals.__getitem__)
    return (
        f"no design was found that meets {name!r} along with the other constraints; the nearest"
        f" misses it by {abs(slacks[name].min()):.4g}, with the rates {brief(design.user_rate)},"
        f" the SINRs {brief(design.sinr)} and the MSEs {brief(design.worst_stream_mse)}"
    )
