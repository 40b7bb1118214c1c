"""What is to be designed: a scenario with the user's changes, and the cost of a design."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import design as designs
from jtod.model import goals, lighting, mse
from jtod.model.design import Design
from jtod.model.scenario import Scenario

Function = Callable[[Any], Any]  # of the variables `x`
Constraints = Mapping[str, Function | None]

# A SINR, and a fraction of the best user's. A mean can bear any user that rounding does not lose.
_HOPELESS, _LOST = 1e-4, 1e-11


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

    def design(self, scenario: Scenario) -> Design:
        """The point with its best equalizer."""
        return Design(scenario, self.precoder, self.offset, variables=self.variables, status="")


@dataclass(frozen=True)
class Task:
    """The arguments of `solve` that say what the best design is.

    `unreachable` lists streams that the constraints were found to cut off.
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
    def changes_constraints(self) -> bool:
        """Whether anything but the stock constraints' linear rows decides what is feasible."""
        s = self.scenario
        return bool(self.constraints or s.constraints) or lighting.has_color_cone(s)

    @cached_property
    def streams(self) -> goals.Streams:
        """The weights. A blocked user has none where it would make every design as bad."""
        streams = designs.streams(self.scenario)
        if not self.goal.fair:
            return streams
        best = _sinr_ceiling(self.scenario)
        counts = best >= (_HOPELESS if self.goal.worst else _LOST) * min(1, best.max())
        counts[list(self.unreachable)] = False
        return streams._replace(weights=streams.weights * counts) if counts.any() else streams

    def cost(self, design: Design) -> float:
        """The goal's value over the streams that count, negated if it is to be maximised."""
        return self.goal.sign * designs.goal_value(design, self.streams)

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


def _sinr_ceiling(scenario: Scenario) -> Array:
    """Each user's SINR if it had all the light and no interference, or else more than that."""
    s = scenario
    if s.link == "p2p":
        return np.ones(s.stream_count)
    H = s.channel * (lighting.even_offset(s) > 0)
    gain = H.max(1) if s.link == "downlink" else np.linalg.norm(H, axis=0)
    signal = s.symbol_variance * (gain * lighting.full_power(s) / s.symbol_peak) ** 2
    return signal / s.thermal_variance if s.thermal_variance else 1.0 * (signal > 0)
