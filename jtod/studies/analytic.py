"""Semi-analytic symbol error rates: Gaussian tails, averaged over the symbol vectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr

from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.studies.receiver import Receiver

_MOST_VECTORS = 2**16


@dataclass(frozen=True)
class AnalyticRates:
    """The symbol error rate on `channel`. It is `exact` if every symbol vector was counted."""

    ser: float
    stream_ser: Array
    exact: bool
    channel: Array


def analytic_ser(
    design: Design, *, channel: Any = None, samples: int = 4096, seed: int = 0
) -> AnalyticRates:
    """The symbol error rate without simulating noise, so that it reaches 1e-12 and far below.

    Up to 65,536 symbol vectors are all counted. Beyond that, each stream draws `samples` of them
    for each direction of error, favouring those that cause it. `channel` is as for `simulate`.
    """
    receiver = Receiver.of(design, channel)
    count = checks.integer("samples", samples, 1, 100_000)
    rng = np.random.default_rng(checks.integer("seed", seed))
    K, levels = design.scenario.stream_count, receiver.levels
    exact = len(levels) ** K <= _MOST_VECTORS
    if exact:
        symbols = all_vectors(levels, K)
        variance = receiver.detector_variance(symbols) @ receiver.unbiased.T**2
        drift = symbols @ receiver.response.T - symbols
        rates = error_chance(symbols, drift, variance, levels[-1]).mean(0)
    else:
        tails = [[_tail(receiver, k, side, count, rng) for side in (1, -1)] for k in range(K)]
        rates = np.minimum(np.sum(tails, axis=1), 1)
    return AnalyticRates(float(rates.mean()), rates, exact, receiver.channel)


def all_vectors(levels: Array, streams: int) -> Array:
    """Every symbol vector, as rows."""
    return levels[np.indices([len(levels)] * streams).reshape(streams, -1).T]


def error_chance(sent: Array, drift: Array, variance: Array, peak: float) -> Array:
    """The chance that noise takes `sent + drift` past a threshold, which is 1 away."""
    return sum(_crossing(sent, drift, variance, peak, side) for side in (1, -1))


def _crossing(sent: Array, drift: Array, variance: Array, peak: float, side: int) -> Any:
    return (side * sent < peak) * ndtr((side * drift - 1) / np.sqrt(variance + 1e-200))


def _tail(receiver: Receiver, k: int, side: int, count: int, rng: np.random.Generator) -> float:
    """Stream k's chance of an error in one direction, by importance sampling.

    A rare error needs rare interference, which uniform samples would miss. The symbols are tilted
    as in the best Chernoff bound, whose exponent is linear in them.
    """
    scenario, levels, K = receiver.design.scenario, receiver.levels, len(receiver.unbiased)
    drift, squares = receiver.response[k] - np.eye(K)[k], receiver.unbiased[k] ** 2
    base = squares @ receiver.detector_variance(np.zeros(K))
    shot = scenario.thermal_variance * scenario.shot_factor
    growth = shot * squares @ receiver.channel @ receiver.design.precoder
    possible = np.zeros((K, len(levels)))
    possible[k, side * levels == levels[-1]] = -np.inf  # nothing lies beyond the outer level

    def exponents(t: Any) -> Array:
        return (t * side * drift + t * t * growth / 2)[..., None] * levels + possible

    t = np.append(0, np.geomspace(0.1, 1e4, 80))
    bound = logsumexp(exponents(t[:, None]), axis=-1).sum(-1) - t + t * t * base / 2
    tilted = exponents(t[bound.argmin()])
    log_chance = tilted - logsumexp(tilted, axis=1, keepdims=True)
    steps = np.exp(log_chance).cumsum(1)
    drawn = np.column_stack([np.searchsorted(s, rng.random(count) * s[-1]) for s in steps])
    weights = np.exp(-K * np.log(len(levels)) - log_chance[np.arange(K), drawn].sum(1))
    symbols = levels[drawn]
    variance = receiver.detector_variance(symbols) @ squares
    return (
        float(weights @ _crossing(symbols[:, k], symbols @ drift, variance, levels[-1], side))
        / count
    )
