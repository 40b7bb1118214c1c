"""The root of the branch and bound: a box that holds every feasible design."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from jtod.certificates.dual_bound import DualBounder
from jtod.errors import InputError
from jtod.formulations.relaxation.box import MARGIN, Box
from jtod.formulations.relaxation.node import NodeProblem
from jtod.inputs.checks import Array

# A range counts as finite if the proved bound is this near the solver's optimum, relatively. For
# an unbounded variable the two are far apart.
_AGREEMENT = 0.01


def root_box(node: NodeProblem, bounder: DualBounder, seconds_left: Callable[[], float]) -> Box:
    """The box that the constraints without parameters allow.

    It also gives the node's `bounder` finite ranges for the precoder and the noise.
    """
    scenario = node.scenario
    K = scenario.stream_count
    p = node.lifted.x.p
    feasibility = cp.Problem(cp.Minimize(0), node.fixed_constraints)
    feasible_set = DualBounder(feasibility, node.ranges, seconds_left)
    _find_missing_ranges(feasible_set, p, "precoder")
    _find_missing_ranges(feasible_set, node.noise, "offsets, and so on the shot noise")

    # The constraints only put the magnitudes above |p|, but at a design they are equal to it.
    magnitudes = feasible_set.columns(node.magnitudes)
    greatest_p = np.maximum(-feasible_set.low, feasible_set.high)[feasible_set.columns(p)]
    feasible_set.high[magnitudes] = np.minimum(feasible_set.high[magnitudes], greatest_p)
    for variable in (p, node.magnitudes, node.noise):
        bounder.low[bounder.columns(variable)] = feasible_set.low[feasible_set.columns(variable)]
        bounder.high[bounder.columns(variable)] = feasible_set.high[feasible_set.columns(variable)]
    feasible_set.tighten_ranges()
    bounder.tighten_ranges()

    amplitude = _greatest_amplitude(node, feasible_set)
    interference = scenario.symbol_variance * amplitude**2 if K > 1 else 0
    least_noise = _extreme_noise(node, feasible_set, sign=1)
    greatest_noise = _extreme_noise(node, feasible_set, sign=-1)
    low = np.array([np.zeros(K), least_noise, least_noise])
    high = np.array([amplitude, greatest_noise + interference, greatest_noise])
    # If no constraint is affected by negating a column of P, its signal can be taken as positive.
    signs = np.where(node.lifted.sign_sensitive_columns(), 0.0, 1.0)
    return Box(low * (1 - MARGIN), high * (1 + MARGIN), np.zeros(K), signs)


def _find_missing_ranges(feasible_set: DualBounder, variable: cp.Variable, what: str) -> None:
    """Minimise and maximise each entry that interval arithmetic left without a finite range."""
    columns = feasible_set.columns(variable)
    for sign, ends in ((1, feasible_set.low[columns]), (-1, feasible_set.high[columns])):
        for i in np.flatnonzero(np.isinf(ends)):
            dual = feasible_set.minimize((variable, sign * (np.arange(len(ends)) == i)))
            optimum = sign * dual.x[columns][i]
            if not abs(optimum - dual.bound) < _AGREEMENT * (1 + abs(optimum)):
                feasible_set.seconds_left()  # this raises if the solver only ran out of time
                raise InputError(f"a certificate needs a limit on the {what}, and none was found")
            ends[i] = sign * dual.bound  # `ends` is a view, so this sets the range


def _greatest_amplitude(node: NodeProblem, feasible_set: DualBounder) -> Array:
    """For each user, an upper bound on Σ_j h_kᵀ|p_j|, which limits signal and interference."""
    scenario = node.scenario
    gain_unit = np.maximum(scenario.channel.max(1), 1e-300)  # a blocked user has only zeros
    gains = np.repeat(scenario.channel / gain_unit[:, None], scenario.stream_count, axis=1)
    by_solving = np.array([-feasible_set.minimize((node.magnitudes, -row)).bound for row in gains])
    by_ranges = gains @ feasible_set.high[feasible_set.columns(node.magnitudes)]
    scaled = np.clip(by_solving, 0, by_ranges)
    return scaled * gain_unit * scenario.mean_offset / scenario.symbol_peak


def _extreme_noise(node: NodeProblem, feasible_set: DualBounder, sign: int) -> Array:
    """A bound on each user's noise variance: from below for the sign 1, from above for -1."""
    rows = np.eye(node.scenario.stream_count)
    bounds = [sign * feasible_set.minimize((node.noise, sign * row)).bound for row in rows]
    columns = feasible_set.columns(node.noise)
    scaled = np.clip(bounds, feasible_set.low[columns], feasible_set.high[columns])
    return node.scenario.thermal_variance * scaled
