"""The accelerated step on only the entries of P that are in use, for large problems.

Most of P is zero at an optimum, and the full step's cost grows as K² N. This step cannot make a
zero entry non-zero, so it takes turns with the gradient step, which can and is cheap.
"""

from typing import Any

import numpy as np

from jtod.convex.step import scaling_design
from jtod.formulations.mse_models import Step, equalizer_following
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_ZERO = 1e-7  # of the largest entry: what an interior-point solver leaves of a zero


class _WorkingSetStep(Step):
    def drift(self, design: Design) -> float:
        """The set of entries belongs to one design, so the step suits no other."""
        return 1.0 if design is self._around else np.inf


def working_set_step(scenario: Scenario, *terms: Any, **options: Any) -> Step:
    """The accelerated step on the entries that the driver's current design uses."""
    design = scaling_design()
    assert design is not None
    size = np.abs(design.precoder)
    step = _WorkingSetStep(scenario, *terms, **options, support=size >= _ZERO * size.max())
    return step.minimize_goal(equalizer_following(scenario))
