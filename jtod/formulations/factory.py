"""The one signature that the built-in factories share."""

import inspect
from collections.abc import Callable
from typing import Protocol

import numpy as np

from jtod.formulations.mse_models import Step
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Function

_ARGUMENTS_AND_RESULT = """Args:
    scenario: The link to design.
    constraints: Functions of `x` by name, merged over the default ones, as for `jtod.solve`.
    penalty: A function of `x` that gives a convex term to charge against the goal.
    objective: A function of `x` that gives `cp.Minimize` or `cp.Maximize`, in place of the goal.
    convexify: Accept formulas that are not convex, and model them around the design.
    support: A boolean matrix, emitters x streams, of the entries of P that may be non-zero.
    around: The design at which the step is scaled and first centred. By default a typical one.

Returns:
    The `Step`. Centre it with `update(design)`, and solve its `problem`.

Raises:
    InputError: For a formula that cannot be built, or a task that this step does not take.

"""


class Factory(Protocol):
    """A function that makes a `Step` for a task."""

    def __call__(
        self,
        scenario: Scenario,
        constraints: Constraints | None = None,
        penalty: Function | None = None,
        *,
        objective: Function | None = None,
        convexify: bool = False,
        support: np.ndarray | None = None,
        around: Design | None = None,
    ) -> Step:
        """Make the step."""


def factory(finish: Callable[[Step], Step]) -> Factory:
    """Turn a function that finishes a new `Step` into a factory, with its name and docstring."""

    def make(
        scenario: Scenario,
        constraints: Constraints | None = None,
        penalty: Function | None = None,
        *,
        objective: Function | None = None,
        convexify: bool = False,
        support: np.ndarray | None = None,
        around: Design | None = None,
    ) -> Step:
        step = Step(
            scenario,
            constraints,
            penalty,
            objective=objective,
            convexify=convexify,
            support=support,
            around=around,
        )
        return finish(step)

    # `functools.wraps` would also show the signature of `finish`.
    for attribute in ("__name__", "__qualname__", "__module__"):
        setattr(make, attribute, getattr(finish, attribute))
    description = inspect.cleandoc(finish.__doc__ or "")
    make.__doc__ = description.replace("Example:", _ARGUMENTS_AND_RESULT + "Example:")
    return make
