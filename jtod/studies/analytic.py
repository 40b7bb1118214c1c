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
_MOST_CLIPPED = 8  # emitters whose clipping the sampling aims at


@dataclass(frozen=True)
class AnalyticErrorRates:
    """The symbol error rate on `channel`. It is `exact` if every symbol vector was counted."""

    ser: float
    stream_ser: Array
    exact: bool
    channel: Array


def analytic_ser(
    design: Design, *, channel: Any = None, samples: int = 4096, seed: int = 0
) -> AnalyticErrorRates:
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
        drift = receiver.output(symbols) - symbols
        rates = error_chance(symbols, drift, variance, levels[-1]).mean(0)
    else:
        tails = [[_tail(receiver, k, side, count, rng) for side in (1, -1)] for k in range(K)]
        rates = np.minimum(np.sum(tails, axis=1), 1)
    return AnalyticErrorRates(float(rates.mean()), rates, exact, receiver.channel)


def all_vectors(levels: Array, streams: int) -> Array:
    """Every symbol vector, as rows."""
    return levels[np.indices([len(levels)] * streams).reshape(streams, -1).T]


def error_chance(sent: Array, drift: Array, variance: Array, peak: float) -> Array:
    """The chance that noise takes `sent + drift` past a threshold, which is 1 away."""
    return _crossing(sent, drift, variance, peak, 1) + _crossing(sent, drift, variance, peak, -1)


def _crossing(sent: Array, drift: Array, variance: Array, peak: float, side: int) -> Any:
    return (side * sent < peak) * ndtr((side * drift - 1) / np.sqrt(variance + 1e-200))


def _tail(receiver: Receiver, k: int, side: int, count: int, rng: np.random.Generator) -> float:
    """Stream k's chance of an error in one direction, by importance sampling.

    A rare error needs rare interference, which uniform samples would miss. The output is linear
    in the symbols for each set of dark emitters, so they come from a mixture with a tilt for each.
    """
    levels, K = receiver.levels, len(receiver.unbiased)
    tilts = [_tilt(receiver, k, side, dark) for dark in _dark_sets(receiver, k, side)]
    if receiver.clipping.size:  # errors that no set foresees are met by chance
        tilts.append((-np.inf, np.full((K, len(levels)), -np.log(len(levels)))))
    bounds = np.array([bound for bound, _ in tilts])
    shares = np.exp(bounds - logsumexp(bounds)) + 1 / len(tilts)
    counts = np.diff(np.round(count * shares.cumsum() / shares.sum()), prepend=0).astype(int)
    parts = [(n, log_chance) for n, (_, log_chance) in zip(counts, tilts, strict=True) if n]
    drawn = np.vstack([_draw(log_chance, n, rng) for n, log_chance in parts])
    density = [np.log(n) + log_chance[np.arange(K), drawn].sum(1) for n, log_chance in parts]
    weights = np.exp(-K * np.log(len(levels)) - np.logaddexp.reduce(density))
    symbols = levels[drawn]
    variance = receiver.detector_variance(symbols) @ receiver.unbiased[k] ** 2
    if receiver.clipping.size:
        output = receiver.signals(symbols) @ (receiver.unbiased[k] @ receiver.channel)
    else:
        output = symbols @ receiver.response[k]
    sent = symbols[:, k]
    return float(weights @ _crossing(sent, output - sent, variance, levels[-1], side))


def _dark_sets(receiver: Receiver, k: int, side: int) -> list[list[int]]:
    """No emitter, and those whose clipping pushes the furthest: alone, and together."""
    design, at = receiver.design, receiver.clipping
    push = (side * (receiver.unbiased[k] @ receiver.channel) * (design.swing - design.offset))[at]
    worst = [int(at[i]) for i in np.argsort(-push)[:_MOST_CLIPPED] if push[i] > 0]
    return [worst[:n] for n in range(len(worst) + 1)] + [[i] for i in worst[1:]]


def _tilt(receiver: Receiver, k: int, side: int, dark: list[int]) -> tuple[float, Array]:
    """The log of the best Chernoff bound, and the log of each symbol's chances under its tilt."""
    design, levels, K = receiver.design, receiver.levels, len(receiver.unbiased)
    heard, squares = (receiver.unbiased[k] @ receiver.channel)[dark], receiver.unbiased[k] ** 2
    drift = receiver.response[k] - np.eye(K)[k] - heard @ design.precoder[dark]
    margin = 1 + side * heard @ design.offset[dark]
    base = squares @ receiver.detector_variance(np.zeros(K))
    shot = design.scenario.thermal_variance * design.scenario.shot_factor
    growth = shot * squares @ receiver.channel @ design.precoder
    possible = np.zeros((K, len(levels)))
    possible[k, side * levels == levels[-1]] = -np.inf  # nothing lies beyond the outer level

    def exponents(t: Any) -> Array:
        return (t * side * drift + t * t * growth / 2)[..., None] * levels + possible

    t = np.append(0, np.geomspace(0.1, 1e4, 80))
    bound = logsumexp(exponents(t[:, None]), axis=-1).sum(-1) - t * margin + t * t * base / 2
    tilted = exponents(t[bound.argmin()])
    return bound.min(), tilted - logsumexp(tilted, axis=1, keepdims=True)


def _draw(log_chance: Array, count: int, rng: np.random.Generator) -> np.ndarray:
    steps = np.exp(log_chance).cumsum(1)
    return np.column_stack([np.searchsorted(s, rng.random(count) * s[-1]) for s in steps])
