"""The accelerated step on only the entries of P that are in use, for large problems.

Most of P is zero at an optimum, and the full step's cost grows as K² N. This step cannot light a
new entry, so it takes turns with the gradient step, which can and is cheap.
"""

import numpy as np

from jtod.convex.step import Step
from jtod.convex.terms import Constraints, Penalty
from jtod.formulations import error_models
from jtod.formulations.factories import minimize_goal
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_LARGE = 60_000  # K² N
_ZERO = 1e-7  # of the largest entry: what an interior-point solver leaves of a zero


def is_large(scenario: Scenario) -> bool:
    """Whether the full accelerated step costs more than a working set and a gradient step."""
    return scenario.link != "uplink" and scenario.stream_count**2 * scenario.emitter_count > _LARGE


class WorkingSetStep:
    """Builds a new, small `Step` around each design."""

    def __init__(
        self, scenario: Scenario, constraints: Constraints | None, penalty: Penalty | None
    ) -> None:
        self._arguments = (scenario, constraints, penalty)
        self.damping = 1.0

    def _around(self, design: Design, strictness: float) -> Step:
        size = np.abs(design.precoder)
        step = Step(*self._arguments, _support=size >= _ZERO * size.max())
        step.damping = self.damping
        return minimize_goal(step, error_models.anticipating)._around(design, strictness)
