"""The user's own CVXPY variables. The solver gets a stand-in of order one for each."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from jtod.convex.trees import evaluate
from jtod.errors import InputError
from jtod.inputs.checks import Array

_KEPT = ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD")
_DECADES = 10.0 ** np.arange(-40, 41)


@dataclass(frozen=True)
class OwnVariable:
    """`variable` is `size` times `leaf`. Its value is left alone until a design is returned."""

    variable: cp.Variable
    leaf: cp.Variable
    size: float
    start: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """A random value of the usual size."""
        return self.size * _draw(self.leaf, rng)


def own_variables(
    expressions: Iterable[tuple[str, cp.Expression]],
    ours: set[int],
    visit: Callable[[], object],
) -> dict[str, OwnVariable]:
    """The variables that are not `ours`, by name. `visit` gives ours typical values.

    Those without a name are numbered as they appear, so a function may make its own on each call.
    """
    found: dict[int, cp.Variable] = {}
    named = list(expressions)
    for what, expression in named:
        for variable in expression.variables():
            if variable.id not in ours:
                _check(what, variable)
                found.setdefault(variable.id, variable)
    if not found:
        return {}
    visit()
    variables, rng, own = list(found.values()), np.random.default_rng(0), {}
    sizes = _sizes(variables, [expression for _, expression in named])
    for number, (variable, size) in enumerate(zip(variables, sizes, strict=True), 1):
        name = variable.name()
        if name == f"{cp.settings.VAR_PREFIX}{variable.id}" or name in own:
            name = f"variable_{number}"
        kept = {key: True for key in _KEPT if variable.attributes[key]}
        leaf = cp.Variable(variable.shape, name=name, **kept)
        usable = variable.value is not None and np.abs(variable.value).max() < 1e4 * size
        start = variable.value if usable else size * np.abs(_draw(leaf, rng))
        own[name] = OwnVariable(variable, leaf, size, np.array(leaf.project(start), dtype=float))
    return own


@contextmanager
def borrowed(variables: Iterable[cp.Variable]) -> Iterator[None]:
    """Put the variables' values back after the block."""
    values = [(variable, variable.value) for variable in variables]
    try:
        yield
    finally:
        for variable, value in values:
            variable.save_value(value)


def _check(what: str, variable: cp.Variable) -> None:
    for key, value in variable.attributes.items():
        if key not in (*_KEPT, "bounds") and value is not False and value is not None:
            raise InputError(f"{what} has a variable that is {key}; only real, dense ones will do")
    if variable.value is not None and not np.isfinite(variable.value).all():
        raise InputError(f"{what} has a variable whose value is not finite")


def _draw(variable: cp.Variable, rng: np.random.Generator) -> Array:
    values = rng.standard_normal(variable.shape)
    if variable.is_nonneg() or variable.is_nonpos():
        values = np.abs(values) * (1 if variable.is_nonneg() else -1)
    elif variable.ndim == 2 and variable.attributes["PSD"]:
        values = values @ values.T / len(values)
    return np.asarray(variable.project(values))


def _sizes(variables: list[cp.Variable], expressions: list[cp.Expression]) -> list[float]:
    """The size at which each variable matters. A value may be left from other units or noise."""
    sizes, rng = [0.0] * len(variables), np.random.default_rng(0)
    given = [0.0 if v.value is None else float(np.abs(v.value).max()) for v in variables]
    units = [v.project(rng.uniform(0.5, 1, v.shape) * (-1) ** v.is_nonpos()) for v in variables]
    with borrowed(variables):
        for variable, unit in zip(variables, units, strict=True):
            variable.save_value(0 * unit)
        for last in (False, True):  # one's size may follow from another's
            for i in [i for i, size in enumerate(sizes) if not size]:
                variable = variables[i]
                holders = [e for e in expressions if any(v is variable for v in e.variables())]
                found = np.array([s for e in holders if (s := _balance(variable, units[i], e))])
                if found.size and not (np.abs(np.log10(given[i] / found + 1e-9)) < 1).any():
                    sizes[i] = float(np.exp(np.median(np.log(found))))
                elif found.size or last:
                    sizes[i] = given[i]
                variable.save_value(sizes[i] * units[i])
    return [size or 1.0 for size in sizes]


def _balance(variable: cp.Variable, pattern: Array, expression: cp.Expression) -> float:
    """The size at which the variable's part of `expression` is as large as the rest; 0 if none."""

    def at(size: float) -> Array:
        variable.save_value(size * pattern)
        return evaluate(expression)

    def matters(size: float) -> bool:
        with np.errstate(all="ignore"):
            return not np.abs(at(size) - rest).max() < 0.3 * np.abs(rest).max()

    rest, low, high = at(0), 0, len(_DECADES) - 1
    if not np.isfinite(rest).all() or matters(_DECADES[low]) or not matters(_DECADES[high]):
        return 0.0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if matters(_DECADES[middle]) else (middle, high)
    return float(_DECADES[high])
