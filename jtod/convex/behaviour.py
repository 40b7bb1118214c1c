"""What a user's function says, as numbers that another process or a later release repeats."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from jtod.convex.own import borrowed
from jtod.convex.trees import evaluate, listed
from jtod.convex.variables import Leaves
from jtod.model.scenario import Scenario


def behaviour(function: Callable[[Any], Any], scenarios: Iterable[Scenario]) -> Any:
    """A constraint, penalty or objective by what it says, on the first scenario that it fits.

    Its code would miss a change to the data that it refers to.
    """
    for scenario in scenarios:
        x = Leaves(scenario)
        with suppress(Exception):  # the sweep reports it, as that point's row
            parts = listed(function(x))
            sides = [s for p in parts for s in ([p] if isinstance(p, cp.Expression) else p.args)]
            numbers = [leaf for side in sides for leaf in side.constants() + side.parameters()]
            values = [evaluate(leaf) for leaf in numbers] + list(_sampled(x, sides))
            rounded = [[f"{v:.9e}" for v in value.flat] for value in values]
            return [[type(part).__name__ for part in parts], rounded]
    return function


def _sampled(x: Leaves, sides: list[cp.Expression]) -> Iterator[Any]:
    rng = np.random.default_rng(0)
    own = list({v.id: v for side in sides for v in side.variables() if v.id not in x.ids}.values())
    yield from (evaluate(variable) for variable in own if variable.value is not None)
    yield from (evaluate(c) for v in own for edge in v.domain for c in edge.constants())
    # A sweep stored with a limit on the MSE saw that at zero.
    figures = bool({"sinr", "rate"} & {p.name() for side in sides for p in side.parameters()})
    with borrowed(own):
        for _ in x.samples(2, figures=figures):
            for variable in own:
                variable.save_value(rng.uniform(0.5, 1, variable.shape))
            yield from map(evaluate, sides)
