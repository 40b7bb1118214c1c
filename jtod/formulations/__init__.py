"""CVXPY problem factories. A `Step` is to solve by hand or to give to `jtod.solve`."""

from jtod.formulas.variables import Variables
from jtod.formulations.dimming import dimming_step
from jtod.formulations.mse_models import Step
from jtod.formulations.projection import gradient_step, projection_step
from jtod.formulations.relaxation.node import node_problem
from jtod.formulations.steps import (
    accelerated_step,
    joint_step,
    offset_step,
    paper_sdp_step,
    precoder_step,
)

__all__ = [
    "Step",
    "Variables",
    "accelerated_step",
    "dimming_step",
    "gradient_step",
    "joint_step",
    "node_problem",
    "offset_step",
    "paper_sdp_step",
    "precoder_step",
    "projection_step",
]
