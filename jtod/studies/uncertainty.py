"""How badly a downlink design can fare within its users' channel errors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model import worst_case as exact
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.studies.analytic import AnalyticErrorRates, all_vectors, analytic_ser, error_chance
from jtod.studies.receiver import Receiver, as_design

_VECTORS, _CANDIDATES, _ROUNDS = 2048, 48, 30
_BLURS = (0, 0.03, 0.1, 0.3)  # in units of half the distance between levels


@dataclass(frozen=True)
class WorstCase:
    """The worst sum MSE, each user's part of it, and the channel on which it occurs."""

    mse: float
    stream_mse: Array
    channel: Array


def worst_case(design: Design, uncertainty: ArrayLike | None = None) -> WorstCase:
    """The exact worst-case MSE of any downlink design, with its own equalizer.

    `uncertainty` is one number or one per user, and by default that of the design's scenario.
    """
    scenario = _uncertain(design, uncertainty)
    errors, H = exact.worst_case(scenario, design.precoder, design.offset, design.equalizer)
    return WorstCase(float(errors.sum()), errors, H)


def worst_ser(
    design: Design, uncertainty: ArrayLike | None = None, *, seed: int = 0
) -> AnalyticErrorRates:
    """The highest semi-analytic symbol error rate found within the channel errors, and where.

    It comes from a seeded search, so the true worst case may be higher.
    """
    scenario, receiver = _uncertain(design, uncertainty), Receiver.of(design)
    rng = np.random.default_rng(checks.integer("seed", seed))
    K, levels = scenario.stream_count, receiver.levels
    few = len(levels) ** K <= _VECTORS
    symbols = all_vectors(levels, K) if few else rng.choice(levels, (_VECTORS, K))
    guess = worst_case(design, scenario.uncertainty).channel
    found = [
        _search(receiver, k, radius, guess[k] - scenario.channel[k], symbols, rng)
        for k, radius in enumerate(exact.radii(scenario))
    ]
    # The search saw only a sample of the symbols, so judge its result against the plain guesses.
    channels = np.array([scenario.channel + found, guess, scenario.channel])
    rates = np.array([analytic_ser(design, channel=H, seed=seed).stream_ser for H in channels])
    return analytic_ser(design, channel=channels[rates.argmax(0), np.arange(K)], seed=seed)


def _uncertain(design: Design, uncertainty: ArrayLike | None) -> Scenario:
    scenario = as_design(design).scenario
    if scenario.link != "downlink":
        raise InputError(f"the worst case is for a downlink design, not {scenario.link}")
    return scenario if uncertainty is None else scenario.replace(uncertainty=uncertainty)


def _search(
    receiver: Receiver,
    k: int,
    radius: float,
    guess: Array,
    symbols: Array,
    rng: np.random.Generator,
) -> Array:
    """User k's worst channel error: a random search, since without noise there is no gradient."""
    design, g, s = receiver.design, receiver.unbiased[k, k], receiver.design.scenario
    signals = receiver.signals(symbols)
    # Only the part of an error along the precoder, the offset or a clipped emitter does anything.
    clipped = np.eye(len(design.offset))[:, receiver.clipping]
    basis = np.linalg.qr(np.column_stack([design.precoder, design.offset, clipped]))[0].T

    def worst_of(errors: Array, blur: float) -> Array:
        errors = radius * errors / np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-300)
        H = s.channel[k] + errors
        heard = H @ signals.T
        light = np.maximum(heard + (H @ design.offset)[:, None], 0)
        variance = g * g * s.thermal_variance * (1 + s.shot_factor * light) + blur**2
        chance = error_chance(symbols[:, k], g * heard - symbols[:, k], variance, s.symbol_peak)
        return errors[chance.mean(1).argmax()]

    def climb(best: Array, blur: float) -> Array:
        # Extra noise that fades away turns a staircase into a slope.
        for spread in np.geomspace(1, 0.01, _ROUNDS):
            steps = rng.standard_normal((_CANDIDATES, len(basis))) @ basis / np.sqrt(len(basis))
            best = worst_of(np.vstack([best, best + spread * radius * steps]), blur * spread)
        return best

    # An error along P s does the most harm to the symbol vector s.
    guesses = np.vstack([guess, rng.permutation(signals)[:256]])
    ends = [climb(worst_of(guesses, blur), blur) for blur in _BLURS]
    return worst_of(np.array(ends), 0)
