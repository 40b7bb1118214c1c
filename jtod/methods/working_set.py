"""The accelerated step on only the entries of P that are in use, for large problems.

Most of P is zero at an optimum, and the full step's cost grows as K² N. This step cannot light a
new entry, so it takes turns with the gradient step, which can and is cheap.
"""

from typing import Any

import numpy as np

from jtod.formulations.mse_models import Step, mse_models
from jtod.model.design import Design

_ZERO = 1e-7  # of the largest entry: what an interior-point solver leaves of a zero


class WorkingSetStep:
    """Builds a new, small `Step` around each design."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._arguments, self._options = arguments, options
        self.damping = 1.0

    def around(self, design: Design) -> Step:
        """The step on the entries that `design` uses."""
        size = np.abs(design.precoder)
        step = Step(*self._arguments, **self._options, support=size >= _ZERO * size.max())
        step.damping = self.damping
        return step.minimize_goal(mse_models(step.scenario).equalizer_following)
