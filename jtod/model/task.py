"""What is to be designed: a scenario with the user's changes, and the cost of a design."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import design as designs
from jtod.model import lighting
from jtod.model.decoding.layout import COMMON
from jtod.model.design import Design
from jtod.model.metrics import goals, mse
from jtod.model.metrics.sinr import snr_ceiling
from jtod.model.scenario import Scenario

Function = Callable[[Any], Any]  # of the variables `x`
Constraints = Mapping[str, Function | None]

# A user counts as blocked if its SINR can pass neither this, nor this fraction of the best user's.
_BLOCKED_FOR_WORST = 1e-4  # under a worst-stream goal, which would give that user all the light
_BLOCKED_FOR_MEAN = 1e-11  # a geometric mean ignores a user only where rounding loses its signal


class Point(NamedTuple):
    """What the optimisation chooses, whether or not it is feasible. A `Design` has these too."""

    precoder: Array
    offset: Array
    variables: Mapping[str, Array]

    @classmethod
    def of(cls, design: Design) -> Self:
        """The point of a design."""
        return cls(design.precoder, design.offset, design.variables)

    def towards(self, other: Self, t: float) -> "Point":
        """The point the fraction `t` of the way to `other`."""
        P, b = (mine + t * (its - mine) for mine, its in zip(self[:2], other[:2], strict=True))
        return Point(P, b, {k: v + t * (other.variables[k] - v) for k, v in self.variables.items()})

    def design(self, scenario: Scenario, equalizer: Array | None = None) -> Design:
        """The point as a design, by default with its Wiener filter."""
        P, b, variables = self
        return Design(scenario, P, b, cast(Array, equalizer), variables=variables, status="")


@dataclass(frozen=True)
class Task:
    """The arguments of `solve` that say what the best design is.

    `unreachable` lists the users, or for a goal on the MSE the streams, that
    the constraints were found to cut off.
    """

    scenario: Scenario
    constraints: Constraints | None = None
    penalty: Function | None = None
    objective: Function | None = None
    convexify: bool = False
    unreachable: tuple[int, ...] = ()

    def at(self, **changes: Any) -> Self:
        """The same task, with some of the scenario's keys changed."""
        return replace(self, scenario=self.scenario.replace(**changes))

    @property
    def goal(self) -> goals.Goal:
        """The scenario's goal. It plays no part when there is an `objective`."""
        return goals.GOALS[self.scenario.goal]

    @property
    def goal_metric(self) -> str:
        """Which of `goals.METRICS` the goal combines. On the paper's links a user is a stream."""
        is_by_stream = self.goal.is_over_users and self.scenario.layout.is_paper_link
        return "stream_rate" if is_by_stream else self.goal.metric

    @property
    def changes_constraints(self) -> bool:
        """Whether anything but the stock constraints' linear rows decides what is feasible."""
        s = self.scenario
        return bool(self.constraints or s.constraints) or lighting.has_color_cone(s)

    @cached_property
    def goal_parameters(self) -> goals.GoalParameters:
        """The weights. A blocked user has none where it would make every design equally bad."""
        parameters = designs.goal_parameters(self.scenario)
        if not self.goal.fair:
            return parameters
        ceiling = snr_ceiling(self.scenario)
        if not self.goal.is_over_users:  # the scores are the streams', and a common one reaches all
            layout = self.scenario.layout
            owners = layout.owners[: layout.decoded_count]
            ceiling = np.where(owners == COMMON, ceiling.min(), ceiling[owners])
        least = _BLOCKED_FOR_WORST if self.goal.worst else _BLOCKED_FOR_MEAN
        is_counted = ceiling >= least * min(1, ceiling.max())
        is_counted[list(self.unreachable)] = False
        if not is_counted.any():
            return parameters
        return parameters._replace(weights=parameters.weights * is_counted)

    def cost(self, design: Design) -> float:
        """The goal's value over the streams that count, negated if it is to be maximised."""
        return self.goal.sign * designs.goal_value(design, self.goal_parameters)

    def is_perfect(self, design: Design) -> bool:
        """Whether the goal is met down to rounding, as it can be without noise."""
        plain = self.objective is None and self.penalty is None
        return plain and design.worst_case_mse < mse.perfect(self.scenario)


def unused_name(name: str, taken: Container[str]) -> str:
    """A name for a constraint that jtod adds: `name`, numbered if the user has one so named."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate
