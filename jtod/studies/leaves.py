"""The user's own CVXPY variables and parameters, whose values each point of a sweep starts from."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from copy import copy
from threading import RLock
from typing import Any

from jtod.model.scenario import Scenario

FUNCTIONS = ("penalty", "objective")  # with `constraints`, the options that are functions of x
_IN_USE = RLock()  # the threads of a Dask worker share the leaves of a module


def functions(options: Mapping[str, Any]) -> list[Callable[[Any], Any]]:
    """The functions of `x` among `solve`'s options."""
    given = [*(options.get("constraints") or {}).values(), *map(options.get, FUNCTIONS)]
    return [function for function in given if function is not None]


class Leaves:
    """The leaves' values now, to be put back in this process or in another."""

    def __init__(self, options: Mapping[str, Any], scenarios: Iterable[Scenario]) -> None:
        self.functions = functions(options)
        self.scenario = next(iter(scenarios), None) if self.functions else None
        self.values = [copy(leaf.value) for leaf in self._found(self.scenario)]

    @contextmanager
    def reset(self, scenario: Scenario) -> Iterator[None]:
        """Start from the values, and afterwards undo what solving `scenario` does to them."""
        with _IN_USE if self.values else nullcontext():
            # A worker imports a function of a module afresh, without what was assigned since.
            if len(found := self._found(self.scenario)) == len(self.values):
                for leaf, value in zip(found, self.values, strict=True):
                    leaf.save_value(copy(value))
            before = [(leaf, copy(leaf.value)) for leaf in self._found(scenario)]
            try:
                yield
            finally:
                for leaf, value in before:
                    leaf.save_value(value)

    def _found(self, scenario: Scenario | None) -> list[Any]:
        """The leaves that outlive a call: those that two calls have in common."""
        if scenario is None or not self.functions:
            return []
        first, second = (_leaves(self.functions, scenario) for _ in range(2))
        return [leaf for key, leaf in first.items() if key in second]


def _leaves(given: list[Callable[[Any], Any]], scenario: Scenario) -> dict[int, Any]:
    from cvxpy import CallbackParam  # CVXPY is slow to import

    from jtod.convex.variables import Variables

    x, found = Variables(scenario), []
    for function in given:
        with suppress(Exception):  # `solve` reports it
            said = function(x)
            for part in said if isinstance(said, list | tuple) else [said]:
                found += part.variables() + part.parameters()
    return {id(leaf): leaf for leaf in found if not isinstance(leaf, CallbackParam)}
