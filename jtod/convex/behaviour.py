"""What a user's function says, as numbers that another process or a later release repeats."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from jtod.convex.scaling import evaluate
from jtod.convex.variables import Variables
from jtod.model.scenario import Scenario


def behaviour(function: Callable[[Any], Any], scenarios: Iterable[Scenario]) -> Any:
    """A constraint or penalty by what it says, on the first scenario that it fits.

    Its code would miss a change to the data that it refers to.
    """
    for scenario in scenarios:
        x = Variables(scenario)
        with suppress(Exception):  # the sweep reports it, as that point's row
            said = function(x)
            parts = said if isinstance(said, list | tuple) else [said]
            sides = [
                side for part in parts for side in (part.args if hasattr(part, "expr") else [part])
            ]
            numbers = [leaf for side in sides for leaf in side.constants() + side.parameters()]
            values = [evaluate(leaf) for leaf in numbers]
            values += [evaluate(side) for _ in x._samples(2) for side in sides]
            rounded = [[f"{v:.9e}" for v in value.flat] for value in values]
            return [[type(part).__name__ for part in parts], rounded]
    return function
