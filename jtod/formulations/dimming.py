"""Minimal dimming, the paper's (32):

    minimise over P, b, G, β    β
    subject to                  MSE ≤ ε,   Σ b = β P_T,   and the other lighting constraints

Alternating on it crawls at high SNR, so `jtod.solve` searches over β instead.
"""

import cvxpy as cp

from jtod.errors import InputError
from jtod.formulations.mse_models import Step, mse_models
from jtod.model.design import counted_mse
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, unused_name


def dimming_step(scenario: Scenario, constraints: Constraints | None = None) -> Step:
    """(32) with the equalizer held. `problem.value` is β.

    It is infeasible if the held equalizer cannot meet the target.
    """
    step = Step(scenario, constraints)
    if (target := scenario.mse_target) is None:
        raise InputError("the dimming step needs minimize = 'dimming' and an mse_target")
    K = scenario.stream_count
    relative = step.relative_mse(mse_models(scenario).equalizer_held)
    shares = step.parameter("shares", K, lambda at: counted_mse(at) / target, nonneg=True)

    step.constraints[unused_name("mse_target", step.constraints)] = [shares @ relative <= 1]
    beta = cp.sum(step.offset) / scenario.total_power
    return step.minimize(beta, errors=relative)
