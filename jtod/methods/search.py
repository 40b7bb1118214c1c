"""The search over starts, shared by every local method."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from jtod.inputs.checks import Array
from jtod.methods import starts
from jtod.methods.run import Record
from jtod.model import lighting, mse
from jtod.model.design import Design
from jtod.model.scenario import Scenario

_BETTER = 1e-4  # the relative gain that counts as a new basin
_MOST_ROUNDS = 20


class LocalMethod(Protocol):
    """Descends from given points, and offers every iterate to its record."""

    scenario: Scenario
    record: Record
    default_starts: int
    patience: int

    def explore(self, P: Array, b: Array) -> None:
        """Descend from each point of a stack, far enough to rank them."""

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other`, which has `design`'s streams reordered or negated, is as good."""

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints in force, with its slacks and prices."""


def search(method: LocalMethod, given: Iterable[Design], count: int) -> str:
    """Run the `given` starts, then our own up to `count` in all, then neighbours of the best."""
    scenario, record = method.scenario, method.record
    run, own = record.run, count
    rng = np.random.default_rng(run.seed)
    run.expect(count)
    for design in given:
        own -= 1
        run.expect(int(own < 0))
        method.explore(design.precoder[None], design.offset[None])
    if own > 0:
        method.explore(*lighting.fill(scenario, starts.initial(scenario, own, rng)))
    # A neighbour continues an earlier descent, which would sidestep a limit on iterations.
    idle = 0 if count > 1 and run.max_iterations is None else method.patience
    for _ in range(_MOST_ROUNDS):
        before, best = record.value, record.best()
        if idle >= method.patience or best is None or is_perfect(best):
            break
        neighbours = starts.perturbed(scenario, best.precoder, (count + 1) // 2, rng)
        run.expect(len(neighbours))
        method.explore(*lighting.fill(scenario, neighbours))
        idle = 0 if record.value < before - _BETTER * abs(before) else idle + 1
    return method.polish()


def is_perfect(design: Design) -> bool:
    """Whether the error is down to rounding, as it can be without noise."""
    return design.worst_case_mse < mse.perfect(design.scenario)
