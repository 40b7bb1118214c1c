"""Makes the steps of a task from their factories, and keeps each while its scaling fits."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from jtod.convex.step import BaseStep, scaled_around
from jtod.errors import InputError
from jtod.formulas.terms import Terms
from jtod.methods import tuning
from jtod.model.design import Design
from jtod.model.task import Task

Factory = Callable[..., Any]


def build(factory: Factory, task: Task) -> BaseStep:
    """A factory's step for a task. Options at their defaults are not passed to the factory."""
    given = {"objective": task.objective, "convexify": task.convexify}
    options = {key: value for key, value in given.items() if value}
    arguments = task.scenario, task.constraints, task.penalty
    name = getattr(factory, "__name__", "the factory")
    try:
        inspect.signature(factory).bind(*arguments)
    except TypeError:
        raise InputError(
            f"{name} cannot be a method, which takes (scenario, constraints, penalty)"
        ) from None
    try:
        step = factory(*arguments, **options)
    except TypeError as error:
        if not any(f"keyword argument {key!r}" in str(error) for key in options):
            raise
        raise InputError(f"{name} must take **options and pass them to Step: {error}") from None
    if not isinstance(step, BaseStep) or not hasattr(step, "problem"):
        raise InputError("a factory must return a Step, after calling its minimize")
    step.task = dataclasses.replace(step.task, unreachable=task.unreachable)
    return step


class StepCache:
    """The latest steps of each factory. Making one is slow, since CVXPY must compile it."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._steps: dict[Factory, list[BaseStep]] = {}  # the one last used is first

    def get(self, factory: Factory, design: Design, most_drift: float) -> BaseStep:
        """A step of the factory in which no size at `design` is off by more than `most_drift`."""
        kept = self._steps.get(factory, [])
        step = next((one for one in kept if one.drift(design) <= most_drift), None)
        if step is None:
            with scaled_around(design, self._terms):
                step = build(factory, self._terms.task)
        step.damping = kept[0].damping if kept else 1.0
        count = 1 if design.precoder.size > tuning.MOST_KEPT_ENTRIES else tuning.MOST_KEPT_STEPS
        self._steps[factory] = [step, *(one for one in kept if one is not step)][:count]
        return step

    def reset_damping(self) -> None:
        """Forget what the last descent learnt of the curvature."""
        for latest, *_ in self._steps.values():
            latest.damping = 1.0
