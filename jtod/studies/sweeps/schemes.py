"""What a sweep compares: methods, each with its own scenario changes and options of `solve`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jtod.errors import DesignWarning, InputError
from jtod.inputs import checks
from jtod.model.decoding import access
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.optimize import request, solve
from jtod.studies.nested_keys import checked_key

# These options of `solve` steer its search, so they have no effect on a design function.
_SEARCH_OPTIONS = ("solver", "starts", "start", "max_iterations", "time_limit", "progress")


@dataclass(frozen=True)
class Scheme:
    """A named method, with all its `options` for `solve` and its `changes` to the scenario.

    A scheme that sets `samples` to None has that key and its `uncertainty` in `design_changes`.
    They hold only for the design, so the point keeps the samples on which the design is scored.
    A scheme with a `function` gets its designs from that, and not from `solve`.
    """

    name: str
    method: Any
    options: dict[str, Any]
    changes: dict[str, Any] = field(default_factory=dict)
    design_changes: dict[str, Any] = field(default_factory=dict)
    function: Callable[[Scenario], Design] | None = None

    @property
    def is_baseline(self) -> bool:
        """Whether it designs without the samples of its points."""
        return bool(self.design_changes)

    def designed_for(self, scenario: Scenario) -> Scenario:
        """The scenario to solve, at a point that has this one."""
        return scenario.replace(**self.design_changes) if self.is_baseline else scenario


def method_name(method: Any) -> str:
    """The name of a method, or the joined names of a list of factories."""
    if isinstance(method, list | tuple):
        return "+".join(map(method_name, method))
    return method if isinstance(method, str) else getattr(method, "__name__", "custom")


def schemes_of(scenario: Scenario, methods: Any, options: dict[str, Any]) -> list[Scheme]:
    """The schemes that a sweep's `methods` stand for."""
    request(scenario, "auto", **options)
    if isinstance(methods, Mapping):
        schemes = [_from_spec(scenario, str(name), one, options) for name, one in methods.items()]
        # A misspelt method would otherwise be the default design under a baseline's name.
        empty = [repr(s.name) for s in schemes if methods.get(s.name) == {} and s.method == "auto"]
        if len(empty) > 1:
            raise InputError(f"schemes {' and '.join(empty)} are the same; give each its method")
        for name in access.SCHEMES:
            if methods.get(name) == {} and name != scenario.access:
                message = (
                    f"scheme {name!r} changes nothing, so its rows have access ="
                    f" {scenario.access!r}; give it the key access = {name!r}"
                )
                warnings.warn(message, DesignWarning, stacklevel=3)  # the line that calls `sweep`
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        schemes = [Scheme(method_name(method), method, options) for method in listed]
    if not schemes:
        raise InputError("methods is empty")
    if all(scheme.function is not None for scheme in schemes):
        defaults = solve.__kwdefaults__ or {}
        for key in _SEARCH_OPTIONS:
            if options.get(key, defaults[key]) != defaults[key]:
                raise InputError(f"every scheme has a design function, so {key} has no effect")
    for scheme in schemes:
        request(scenario, scheme.method, **scheme.options)  # refuse now what would always fail
    return schemes


def _from_spec(scenario: Scenario, name: str, given: Any, shared: dict[str, Any]) -> Scheme:
    if not isinstance(given, Mapping):
        return Scheme(name, given, shared)
    if "design" in given:
        _check_function(name, given)
    method = given.get("method", name if _is_method(scenario, name) else "auto")
    known, options = solve.__kwdefaults__ or {}, dict(shared)
    changes: dict[str, Any] = {}
    for key, value in given.items():
        if key == "constraints" and isinstance(value, Mapping):
            # Functions are for `solve`, and plain values for the scenario's own table.
            functions = {n: f for n, f in value.items() if f is None or callable(f)}
            options[key] = {**(shared.get(key) or {}), **functions} or None
            changes |= {f"{key}.{n}": v for n, v in value.items() if n not in functions}
        elif key in known:
            options[key] = value
        elif key not in ("method", "design"):
            if "." not in str(key):
                keys = ["method", "design", *known, *Scenario.__dataclass_fields__]
                checks.choice(f"key of scheme {name!r}:", key, keys)
            changes[checked_key(key)] = value
    design_keys = ("samples", "uncertainty") if changes.get("samples", ...) is None else ()
    design_changes = {key: changes.pop(key) for key in design_keys if key in changes}
    if "design" in given:
        options = {key: value for key, value in options.items() if key not in _SEARCH_OPTIONS}
    return Scheme(name, method, options, changes, design_changes, given.get("design"))


def _check_function(name: str, given: Mapping[str, Any]) -> None:
    if not callable(given["design"]):
        raise InputError(
            f"the design of scheme {name!r} must be a function from a scenario to a Design,"
            f" not {given['design']!r:.60}"
        )
    for key in ("method", *_SEARCH_OPTIONS):
        if key in given:
            raise InputError(
                f"scheme {name!r} has a design function, so it takes no {key};"
                " pass that to jtod.solve inside the function"
            )


def _is_method(scenario: Scenario, name: str) -> bool:
    try:
        request(scenario, name)
    except InputError:
        return False
    return True
