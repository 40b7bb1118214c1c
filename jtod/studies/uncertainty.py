"""The worst MSE and symbol error rate of a downlink design under bounded channel errors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.decoding import links
from jtod.model.decoding.receiver import Receiver
from jtod.model.design import Design
from jtod.model.metrics import worst_case as worst_mse
from jtod.model.scenario import Scenario
from jtod.studies.analytic import AnalyticErrorRates, all_vectors, analytic_ser, error_probability
from jtod.studies.receiver import as_design, refuse_samples

# The search for the worst error rate computes a matrix of candidates by symbol vectors in each
# round. Larger sizes would search more thoroughly, in proportionally more time.
_SEARCH_VECTORS = 2048
_FIRST_CANDIDATES = 256
_CANDIDATES_PER_ROUND = 48
# The step of each round, as a fraction of the radius: from anywhere on the sphere to fine detail.
_STEP_SIZES = np.geomspace(1, 0.01, 30)
# At a high SNR the error rate is a step function of the channel, which added noise smooths. There
# is one search for each of these standard deviations, in units of half the distance of two levels.
_SMOOTHING_NOISES = (0, 0.03, 0.1, 0.3)


@dataclass(frozen=True)
class WorstCase:
    """The worst MSE within the channel uncertainty, as `jtod.worst_case` returns it.

    Attributes:
        mse: The worst sum MSE.
        stream_mse: Each user's worst MSE, of shape (users,).
        channel: The channel H on which they all occur, of shape (users, emitters).

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], link="downlink", thermal_variance=1, total_power=2, pam_order=2
        ... )
        >>> design = jtod.Design(scenario, precoder=[[2]], offset=[2])
        >>> jtod.worst_case(design, uncertainty=0.25).channel.round(6).tolist()
        [[0.75]]
    """

    mse: float
    stream_mse: Array
    channel: Array


def worst_case(design: Design, uncertainty: ArrayLike | None = None) -> WorstCase:
    """Compute the exact worst-case MSE of a downlink design, with its own equalizer.

    For user k, with the estimated channel ĥ_k and the uncertainty s_k::

        maximise over h    r ‖g_k hᵀP - e_kᵀ‖² + g_k² σ² (1 + ς² hᵀb)
        subject to         ‖h - ĥ_k‖ ≤ s_k ‖ĥ_k‖

    This is a trust-region problem, which is solved exactly through its dual.

    Args:
        design: A design for a downlink. It need not be a robust one.
        uncertainty: The relative radius s, from 0 to below 1: one number, or one per user. By
            default it is that of the design's scenario.

    Returns:
        The `WorstCase`.

    Raises:
        InputError: If `design` is not for a downlink with one detector and one stream for each user
            and linear access, if it has samples, or if `uncertainty` is out of range.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], link="downlink", thermal_variance=1, total_power=2, pam_order=2
        ... )
        >>> design = jtod.Design(scenario, precoder=[[2]], offset=[2])
        >>> round(design.mse, 6), round(jtod.worst_case(design, uncertainty=0.25).mse, 6)
        (0.2, 0.32)
    """
    scenario = _with_uncertainty(design, uncertainty, "worst_case")
    stream_mse, link = worst_mse.worst_case(
        scenario, design.precoder, design.offset, design.equalizer
    )
    return WorstCase(float(stream_mse.sum()), stream_mse, link.channel)


def worst_ser(
    design: Design, uncertainty: ArrayLike | None = None, *, seed: int = 0
) -> AnalyticErrorRates:
    """Search for the channel within the uncertainty that has the highest symbol error rate.

    Each user's channel may lie anywhere in the ball of `worst_case`, and the error rate is that of
    `analytic_ser`. The search is random, so the true worst case may be higher.

    Args:
        design: A design for a downlink. It need not be a robust one.
        uncertainty: The relative radius of each ball, from 0 to below 1: one number, or one per
            user. By default it is that of the design's scenario.
        seed: Fixes the search.

    Returns:
        The `AnalyticErrorRates` on the worst `channel` found.

    Raises:
        InputError: If `worst_case` does not take the design, or a number is out of range.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], link="downlink", thermal_variance=1, total_power=2, pam_order=2
        ... )
        >>> design = jtod.Design(scenario, precoder=[[2]], offset=[2])
        >>> round(jtod.worst_ser(design, uncertainty=0.25).ser, 5)  # Q(1.5), for a gain of 0.75
        0.06681
    """
    scenario = _with_uncertainty(design, uncertainty, "worst_ser")
    receiver = Receiver.of(design)
    rng = np.random.default_rng(checks.integer("seed", seed))
    K = scenario.stream_count
    levels = receiver.levels
    if len(levels) ** K <= _SEARCH_VECTORS:
        symbols = all_vectors(levels, K)
    else:
        symbols = rng.choice(levels, (_SEARCH_VECTORS, K))
    worst_for_mse = worst_case(design, scenario.uncertainty).channel
    guesses = worst_for_mse - scenario.channel
    perturbations = [
        _worst_perturbation(receiver, k, radius, guesses[k], symbols, rng)
        for k, radius in enumerate(worst_mse.radii(scenario))
    ]
    # The search may have seen only a sample of the symbols, so each user takes the worst of three.
    channels = np.array([scenario.channel + perturbations, worst_for_mse, scenario.channel])
    rates = np.array([analytic_ser(design, channel=H, seed=seed).stream_ser for H in channels])
    return analytic_ser(design, channel=channels[rates.argmax(0), np.arange(K)], seed=seed)


def _with_uncertainty(design: Design, uncertainty: ArrayLike | None, caller: str) -> Scenario:
    """The design's scenario, which must be the paper's downlink, with `uncertainty` if given."""
    scenario = as_design(design).scenario
    links.require_paper_downlink(scenario, caller)
    refuse_samples(scenario, caller)
    return scenario if uncertainty is None else scenario.replace(uncertainty=uncertainty)


def _worst_perturbation(
    receiver: Receiver,
    k: int,
    radius: float,
    guess: Array,
    symbols: Array,
    rng: np.random.Generator,
) -> Array:
    """The change of user k's channel, of length `radius`, that gives the most symbol errors.

    The method is a random local search, since without noise the error rate has no gradient.
    """
    design = receiver.design
    scenario = design.scenario
    g = receiver.unbiased_equalizer[k, k]
    signals = receiver.signals(symbols)
    sent = symbols[:, k]
    # Only the part of a change along the precoder, the offset or a clipped emitter has any effect.
    clipped = np.eye(len(design.offset))[:, receiver.clipped_emitters]
    basis = np.linalg.qr(np.column_stack([design.precoder, design.offset, clipped]))[0].T

    def worst_of(candidates: Array, added_noise: float) -> Array:
        lengths = np.linalg.norm(candidates, axis=1, keepdims=True)
        on_sphere = radius * candidates / np.maximum(lengths, 1e-300)
        H = scenario.channel[k] + on_sphere
        received = H @ signals.T
        light = np.maximum(received + (H @ design.offset)[:, None], 0)
        variance = g * g * scenario.thermal_variance * (1 + scenario.shot_factor * light)
        probability = error_probability(
            sent, g * received - sent, variance + added_noise**2, scenario.symbol_peak
        )
        return on_sphere[probability.mean(1).argmax()]

    def local_search(worst: Array, added_noise: float) -> Array:
        for step_size in _STEP_SIZES:  # the added noise shrinks with the steps
            coordinates = rng.standard_normal((_CANDIDATES_PER_ROUND, len(basis)))
            directions = coordinates @ basis / np.sqrt(len(basis))
            neighbours = worst + step_size * radius * directions
            worst = worst_of(np.vstack([worst, neighbours]), added_noise * step_size)
        return worst

    # A change along P s does the most harm to the symbol vector s.
    starts = np.vstack([guess, rng.permutation(signals)[:_FIRST_CANDIDATES]])
    results = [local_search(worst_of(starts, noise), noise) for noise in _SMOOTHING_NOISES]
    return worst_of(np.array(results), 0)
