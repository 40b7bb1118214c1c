"""The user's constraints, penalty and objective in a sweep: their start values and fingerprints."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from copy import copy
from functools import partial
from threading import RLock
from typing import Any

from jtod.fingerprints.hashing import Fingerprinter
from jtod.fingerprints.python_code import defining_module
from jtod.inputs.values import plain
from jtod.model.scenario import Scenario

FORMULA_OPTIONS = ("constraints", "penalty", "objective")
Fingerprints = dict[str, str | None]  # by setting; None for one that cannot be compared
# Under the plain name of a setting, stored journals have what its functions gave for a baseline
# with the point's samples in `x.scenario`, or without a `design.fresh`. Those rows cannot be kept.
OF_A_BASELINE = " of a baseline"
_LEAVES_IN_USE = RLock()  # the threads of a Dask worker share the leaves of a module


class Formulas:
    """The functions of `x` among the `options` of `solve`, which are applied to `scenarios`.

    Solving changes the values of the user's own CVXPY variables. This object records them and the
    parameters' values, so that every point starts from the same ones, in any process. `is_baseline`
    says that the scheme designs without the samples of its points.
    """

    def __init__(
        self, options: Mapping[str, Any], scenarios: Iterable[Scenario], is_baseline: bool = False
    ) -> None:
        self._is_baseline = is_baseline
        self.functions: dict[str, list[Any]] = {}
        for option in FORMULA_OPTIONS:
            given = options.get(option)
            by_name = given if isinstance(given, Mapping) else {option: given}
            if functions := [by_name[key] for key in sorted(by_name) if by_name[key] is not None]:
                self.functions[option] = functions
        self._first_scenario = next(iter(scenarios), None) if self.functions else None
        self._start_values = [copy(leaf.value) for leaf in self.leaves()]

    def leaves(self, scenario: Scenario | None = None) -> list[Any]:
        """The variables and parameters that outlive a call: those that two calls have in common."""
        scenario = scenario or self._first_scenario
        if scenario is None or not self.functions:
            return []
        first, second = self._leaves_of_a_call(scenario), self._leaves_of_a_call(scenario)
        common = set(map(id, second))
        return [leaf for leaf in first if id(leaf) in common]

    @contextmanager
    def at_start_values(self, scenario: Scenario) -> Iterator[None]:
        """Give the leaves their recorded values, and afterwards undo what solving did to them."""
        if not self.functions:
            yield
            return
        from jtod.formulas.internals import set_value  # CVXPY is slow to import

        with _LEAVES_IN_USE if self._start_values else nullcontext():
            # A worker imports an installed package afresh, without what was assigned since.
            if len(leaves := self.leaves()) == len(self._start_values):
                for leaf, value in zip(leaves, self._start_values, strict=True):
                    set_value(leaf, copy(value))
            before = [(leaf, copy(leaf.value)) for leaf in self.leaves(scenario)]
            try:
                yield
            finally:
                for leaf, value in before:
                    set_value(leaf, value)

    def fingerprints(self, scenario: Scenario, code: Fingerprints) -> Fingerprints:
        """For each option, the fingerprint of the CVXPY trees that it gives for `scenario`.

        A search for the least dimming shows the functions levels that are not known beforehand. So
        there, an option that reads `x.scenario` is also identified by its fingerprint in `code`.
        """
        if not self.functions:
            return {}
        from jtod.formulas.fingerprint import NamedVariables

        fingerprint, found = Fingerprinter(), dict.fromkeys(self.functions)
        for option, functions in self.functions.items():
            with suppress(Exception):  # `solve` reports it
                x = NamedVariables(scenario)
                if scenario.layout.is_paper_link:
                    # The two are equal there, and stored journals know only the second name.
                    x.attributes_read["user_rate"] = x.stream_rate
                content = [_content(function, x) for function in functions]
                reads_scenario = "scenario" in x.attributes_read
                if scenario.minimize != "dimming" or not reads_scenario:
                    found[option] = fingerprint(content)
                elif code.get(option):
                    found[option] = fingerprint([content, code[option]])
                if reads_scenario and self._is_baseline:
                    found[option + OF_A_BASELINE] = found.pop(option)
        return found

    def _leaves_of_a_call(self, scenario: Scenario) -> list[Any]:
        from jtod.formulas.fingerprint import NamedVariables, own_leaves

        x, formulas = NamedVariables(scenario), []
        for functions in self.functions.values():
            for function in functions:
                with suppress(Exception):  # `solve` reports it
                    formulas.append(_content(function, x))
        return own_leaves(formulas)


def _content(function: Any, x: Any) -> Any:
    """The list of a function's formulas. For one of jtod's constraints, its name and arguments.

    Those do not depend on how a release writes that constraint.
    """
    if isinstance(function, partial) and defining_module(function.func) == "jtod.constraints":
        return plain(function.args)
    formulas = function(x)
    return list(formulas) if isinstance(formulas, list | tuple) else [formulas]
