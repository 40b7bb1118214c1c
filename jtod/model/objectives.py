"""The goals, as functions of a design's errors. All are in units of MSE.

Near a design, each goal acts like the sum (or the maximum) of diag(V E Vᵀ), where E is the error
covariance. A goal is therefore its value and its `V`, and the convex steps need nothing else.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import mse

if TYPE_CHECKING:
    from jtod.model.design import Design


class Goal(NamedTuple):
    """`rows` gives V, `worst` takes the maximum for the sum, and `mixes` says V is not diagonal."""

    value: Callable[[Design], float]
    rows: Callable[[Design], Array]
    worst: bool = False
    mixes: bool = False


def errors(design: Design) -> Array:
    """The MSE that counts for each stream: its worst case, under uncertainty. Never zero."""
    return np.maximum(design.worst_stream_mse, mse.negligible(design.scenario))


def _weights(design: Design) -> Array:
    given = design.scenario.weights
    return np.ones(design.scenario.stream_count) * (1 if given is None else np.asarray(given))


def _weighted_rows(design: Design) -> Array:
    return np.diag(np.sqrt(_weights(design)))


def _geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))


def _equalizing_scale(values: Array) -> Array:
    return np.sqrt(_geometric_mean(values) / (len(values) * values))


def _spectrum(design: Design) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(design.error_covariance)
    return np.maximum(values, max(1e-15 * values[-1], mse.negligible(design.scenario))), vectors


def _whitening_rows(design: Design) -> Array:
    values, vectors = _spectrum(design)
    return (vectors * _equalizing_scale(values)) @ vectors.T


_SUM = Goal(lambda at: float(_weights(at) @ at.worst_stream_mse), _weighted_rows)

GOALS = {
    "sum_mse": _SUM,
    "max_mse": Goal(
        lambda at: float(np.max(_weights(at) * at.worst_stream_mse)), _weighted_rows, worst=True
    ),
    "geometric_mse": Goal(
        lambda at: _geometric_mean(errors(at)), lambda at: np.diag(_equalizing_scale(errors(at)))
    ),
    # The K-th root has the same minimiser, is an MSE, and cannot underflow.
    "determinant": Goal(lambda at: _geometric_mean(_spectrum(at)[0]), _whitening_rows, mixes=True),
    "dimming": _SUM,  # what is minimised at each level that the search tries
}


def value(design: Design) -> float:
    """The design's score on its scenario's goal, without any penalty."""
    return GOALS[design.scenario.goal].value(design)


def scale(design: Design) -> float:
    """`value`, kept above zero so that it can serve as a unit."""
    return max(value(design), mse.negligible(design.scenario))
