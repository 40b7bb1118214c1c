"""Minimal dimming, the paper's (32).

    minimise over P, b, G, β    β
    subject to                  MSE ≤ ε,   Σ b = β P_T,   and the other lighting constraints

Alternating on it converges very slowly at high SNR, so `jtod.solve` searches over β instead.
"""

import cvxpy as cp

from jtod.errors import InputError
from jtod.formulations.mse_models import Step, equalizer_held
from jtod.model.design import counted_mse
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, unused_name


def dimming_step(scenario: Scenario, constraints: Constraints | None = None) -> Step:
    """Minimise the dimming level β with the equalizer held: the paper's (32).

    The problem's value is β. It is infeasible if the held equalizer cannot meet the target.

    Args:
        scenario: A link with `minimize="dimming"` and an `mse_target`.
        constraints: Functions of `x` by name, merged over the default ones, as for `jtod.solve`.

    Returns:
        The `Step`. Give it an equalizer with `update(design)`, and solve its `problem`.

    Raises:
        InputError: If the scenario has no `mse_target`, or a constraint is not convex.

    Example:
        >>> import jtod
        >>> best = jtod.solve(jtod.load("dimming"))
        >>> step = dimming_step(best.scenario)
        >>> step.update(best)
        >>> bool(abs(step.problem.solve("CLARABEL") - best.dimming) < 1e-4)
        True
    """
    step = Step(scenario, constraints)
    if (target := scenario.mse_target) is None:
        raise InputError("the dimming step needs minimize = 'dimming' and an mse_target")
    K = scenario.layout.decoded_count
    relative = step.relative_mse(equalizer_held(scenario))
    shares = step.parameter("shares", K, lambda design: counted_mse(design) / target, nonneg=True)

    step.constraints[unused_name("mse_target", step.constraints)] = [shares @ relative <= 1]
    beta = cp.sum(step.offset) / scenario.total_power
    return step.minimize(beta, errors=relative)
