"""CVXPY problem factories. Each returns a `Step` to solve by hand or to give to `jtod.solve`."""

from jtod.convex.step import Step
from jtod.convex.variables import Variables
from jtod.formulations.factories import (
    accelerated_step,
    dimming_step,
    joint_step,
    offset_step,
    paper_sdp_step,
    precoder_step,
)
from jtod.formulations.projection import gradient_step, projection_step

__all__ = [
    "Step",
    "Variables",
    "accelerated_step",
    "dimming_step",
    "gradient_step",
    "joint_step",
    "offset_step",
    "paper_sdp_step",
    "precoder_step",
    "projection_step",
]
