"""Semi-analytic symbol error rates: Gaussian tail probabilities, averaged over symbol vectors.

Given the symbol vector s, the slicer's input for stream k is s_k + distortion + Gaussian noise,
where the distortion is interference and clipping. The decision thresholds are s_k ± 1, so::

    P(error on the side ±1 | s) = Q((1 ∓ distortion) / standard deviation of the noise).

With too many symbol vectors to enumerate, the mean is taken by importance sampling, from a mixture
of exponentially tilted symbol distributions. Symbol vectors are columns here, so that each stream's
values are adjacent in memory.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.decoding.receiver import Receiver
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.studies.receiver import counted_streams, receivers_on

_MOST_VECTORS = 2**16  # enumerating more would cost more time and memory than sampling
_MOST_SAMPLES = 100_000  # they are all in memory at once
_MOST_CLIPPED = 8  # each clipped emitter adds two components to the mixture, which share samples
_LEAST_VARIANCE = 1e-200  # avoids a division by zero on a link without noise
# The Chernoff parameters tried. The best is near 1 / noise variance, so they span 50 dB of SINR.
_CHERNOFF_PARAMETERS = np.append(0, np.geomspace(0.1, 1e4, 80))
# Q(√(z² + c)) ≤ exp(-c / 2) Q(z) for z ≥ 0. So with this c, the terms that are left out of an
# enumeration add up to less than 1e-13 of its largest.
_NEGLIGIBLE = 2 * np.log(_MOST_VECTORS / 1e-13)


@dataclass(frozen=True)
class AnalyticErrorRates:
    """Semi-analytic symbol error rates, as `jtod.analytic_ser` and `jtod.worst_ser` return them.

    Attributes:
        ser: The symbol error rate, averaged over the streams that are `in_use`.
        stream_ser: Each stream's symbol error rate, of shape (streams,). A noise stream has none.
        exact: True if every symbol vector was counted, and False if they were sampled.
        channel: The true channel H that the rates are for, of shape (detectors, emitters). For a
            design with samples, the stack of all their channels.
        in_use: Whether each stream counts in `ser`, of shape (streams,). See `jtod.simulate`.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], thermal_variance=1, total_power=2, pam_order=2
        ... )
        >>> design = jtod.Design(scenario, precoder=[[2]], offset=[2])
        >>> rates = jtod.analytic_ser(design)
        >>> rates.stream_ser.shape, rates.exact
        ((1,), True)
    """

    ser: float
    stream_ser: Array
    exact: bool
    channel: Array
    in_use: np.ndarray = field(default_factory=lambda: np.empty(0, bool))


def analytic_ser(
    design: Design,
    *,
    channel: ArrayLike | Scenario | None = None,
    samples: int = 4096,
    seed: int = 0,
) -> AnalyticErrorRates:
    """Compute the symbol error rate without simulating noise, down to 1e-12 and far below.

    The transmitter and the receiver are those of `simulate`. For each symbol vector the noise is
    Gaussian, so for stream k::

        SER_k = mean over s of  Q((1 - e_k(s)) / σ_k(s)) + Q((1 + e_k(s)) / σ_k(s))

    Here e_k is the interference and clipping at the slicer, and σ_k² is the noise variance there.
    An outermost level has only one of the two terms. Up to 65,536 symbol vectors are all counted.
    Beyond that, the mean is estimated by importance sampling. A noise stream sends PAM symbols, and
    counts only as interference. Errors that propagate through cancellation need `simulate`.

    If the design's scenario has samples, the rates are the means over all of them, whatever its
    `tail`. Each receiver takes the Wiener filter for its sample. The time grows with their number.

    Args:
        design: The design to evaluate.
        channel: The true H, of shape (detectors, emitters) like `scenario.channel`, or a scenario
            that has it. By default it is the design's own. See `simulate`.
        samples: If the vectors are sampled, how many to draw for each stream and each direction of
            error, up to 100,000.
        seed: Fixes those samples.

    Returns:
        The `AnalyticErrorRates`.

    Raises:
        InputError: If `design` is not a `Design`, `channel` has another shape, a number is out of
            range, a receiver cancels streams, as with NOMA and rate splitting, or `channel` is
            given for a design with samples.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], thermal_variance=1, total_power=2, pam_order=2
        ... )
        >>> design = jtod.Design(scenario, precoder=[[2]], offset=[2])
        >>> round(jtod.analytic_ser(design).ser, 5)  # Q(2)
        0.02275
    """
    receivers = receivers_on(design, channel)
    if not has_analytic_ser(design.scenario):
        raise InputError(
            f"analytic_ser cannot take access = {design.scenario.access!r}"
            + ", whose errors propagate through cancellation" * design.scenario.layout.cancels
            + "; use jtod.simulate"
        )
    samples = checks.integer("samples", samples, 1, _MOST_SAMPLES)
    rng = np.random.default_rng(checks.integer("seed", seed))
    s = design.scenario
    exact = s.pam_order**s.stream_count <= _MOST_VECTORS

    def error_rates(receiver: Receiver) -> Array:
        if exact:
            return _enumerated_error_rates(receiver)
        by_side = [
            [_sampled_error_rate(receiver, k, side, samples, rng) for side in (1, -1)]
            for k in range(s.layout.decoded_count)
        ]
        return np.minimum(np.sum(by_side, axis=1), 1)

    rates = np.mean([error_rates(receiver) for receiver in receivers], axis=0)
    H = receivers[0].channel if s.samples is None else s.sampled.channel.copy()
    in_use = counted_streams(design)
    return AnalyticErrorRates(float(rates[in_use].mean()), rates, exact, H, in_use)


def has_analytic_ser(scenario: Scenario) -> bool:
    """Whether `analytic_ser` applies: each stream is decoded once, and none is cancelled."""
    layout = scenario.layout
    return not (layout.cancels or layout.has_time_slots or layout.has_repeated_decodings)


def all_vectors(levels: Array, streams: int) -> Array:
    """Every symbol vector, as rows."""
    return (
        np.array(np.meshgrid(*[levels] * streams, indexing="ij", copy=False)).reshape(streams, -1).T
    )


def error_probability(sent: Array, distortion: Array, variance: Array, peak: float) -> Array:
    """The probability that noise takes `sent + distortion` past a threshold at `sent` ± 1."""
    upwards = _one_sided_error(sent, distortion, variance, peak, side=1)
    downwards = _one_sided_error(sent, distortion, variance, peak, side=-1)
    return upwards + downwards


def _one_sided_error(
    sent: Array, distortion: Array, variance: Array, peak: float, side: int
) -> Any:
    has_threshold = side * sent < peak
    deviation = np.sqrt(variance + _LEAST_VARIANCE)
    return has_threshold * ndtr((side * distortion - 1) / deviation)


class _Affine(NamedTuple):
    """A slicer's input where it is affine in the symbols s.

    Its distortion is u₀ + uᵀs, and its noise variance is v₀ + vᵀs.
    """

    u0: float
    u: Array
    v0: float
    v: Array


def _affine(receiver: Receiver, k: int, clipped: list[int]) -> _Affine:
    """Stream k's slicer input, with these emitters at zero. The variance ignores their clipping."""
    design = receiver.design
    K = design.scenario.stream_count
    equalizer = receiver.unbiased_equalizer[k]
    clipped_gains = (equalizer @ receiver.channel)[clipped]
    shot = design.scenario.thermal_variance * design.scenario.shot_factor
    return _Affine(
        u0=-clipped_gains @ design.offset[clipped],
        u=receiver.response[k] - np.eye(K)[k] - clipped_gains @ design.precoder[clipped],
        v0=equalizer**2 @ receiver.detector_variance(np.zeros(K)),
        v=shot * equalizer**2 @ receiver.channel @ design.precoder,
    )


def _slicer_inputs(
    receiver: Receiver, streams: Sequence[int], symbols: Array
) -> Iterator[tuple[Array, Array]]:
    """For each of the `streams`, the distortion and the noise variance at each symbol vector."""
    if not receiver.clipped_emitters.size and receiver.channel.min() >= 0:
        for k in streams:
            _, u, v0, v = _affine(receiver, k, [])
            yield u @ symbols, np.maximum(v0 + v @ symbols, 0)  # rounding can make it negative
        return
    signals = receiver.signals(symbols.T)
    detector_variance = receiver.detector_variance(symbols.T)
    for k in streams:
        equalizer = receiver.unbiased_equalizer[k]
        output = signals @ (equalizer @ receiver.channel)
        yield output - symbols[k], detector_variance @ equalizer**2


def _enumerated_error_rates(receiver: Receiver) -> Array:
    """Each stream's probability of an error, as the mean over every symbol vector."""
    order = len(receiver.levels)
    symbols = all_vectors(receiver.levels, receiver.design.scenario.stream_count).T
    streams = range(receiver.layout.decoded_count)
    sums = []
    for k, (distortion, variance) in enumerate(_slicer_inputs(receiver, streams, symbols)):
        by_level = order**k, order, -1  # the middle axis is stream k's own level
        distortion = distortion.reshape(by_level)
        deviation = np.sqrt(variance + _LEAST_VARIANCE).reshape(by_level)
        upwards = (1 - distortion[:, :-1]) / deviation[:, :-1]
        downwards = (1 + distortion[:, 1:]) / deviation[:, 1:]
        sums.append(_sum_of_tails(upwards) + _sum_of_tails(downwards))
    return np.array(sums) / symbols.shape[1]


def _sum_of_tails(z: Array) -> float:
    """Σ Q(z). Evaluating Q takes most of the time, so negligible terms are left out."""
    cutoff = np.sqrt(max(z.min(), 0) ** 2 + _NEGLIGIBLE)
    return ndtr(-z[z <= cutoff]).sum()


class _Tilted(NamedTuple):
    """A distribution of independent symbols that favours one cause of errors.

    Attributes:
        log_bound: The logarithm of a Chernoff bound on those errors, up to a common constant.
        slope: Each stream's tilt θ. A level s has a probability in proportion to exp(θ s).
        log_normalizer: The logarithm of the sum of exp(θᵀs) over the allowed symbol vectors.
        probability: That of each level, of shape (streams, levels).
    """

    log_bound: float
    slope: Array
    log_normalizer: float
    probability: Array


def _sampled_error_rate(
    receiver: Receiver, k: int, side: int, samples: int, rng: np.random.Generator
) -> float:
    """Stream k's probability of an error on one side, by importance sampling.

    A rare error needs rare interference, which uniform samples would miss. For a given set of
    clipped emitters the output is linear in the symbols, so the mixture has a component for each.
    """
    levels = receiver.levels
    K = receiver.design.scenario.stream_count
    log_vector_count = K * np.log(len(levels))
    mixture = [_tilted(receiver, k, side, clipped) for clipped in _clipped_sets(receiver, k, side)]
    if receiver.clipped_emitters.size:  # a uniform component covers the sets that are left out
        uniform = np.full((K, len(levels)), 1 / len(levels))
        mixture.append(_Tilted(-np.inf, np.zeros(K), log_vector_count, uniform))

    # Half of the samples are shared in proportion to the bounds, and half equally.
    log_bounds = np.array([component.log_bound for component in mixture])
    shares = np.exp(log_bounds - np.logaddexp.reduce(log_bounds)) + 1 / len(mixture)
    counts = np.diff(np.round(samples * shares.cumsum() / shares.sum()), prepend=0).astype(int)
    used = [(n, part) for n, part in zip(counts, mixture, strict=True) if n]
    symbols = np.hstack([_draw(levels, part.probability, n, rng) for n, part in used])

    # A vector's weight is its true probability over its expected count in the whole mixture.
    log_expected_counts = [
        np.log(n) + part.slope @ symbols - part.log_normalizer for n, part in used
    ]
    weights = np.exp(-log_vector_count - np.logaddexp.reduce(log_expected_counts))
    [(distortion, variance)] = _slicer_inputs(receiver, [k], symbols)
    return float(weights @ _one_sided_error(symbols[k], distortion, variance, levels[-1], side))


def _clipped_sets(receiver: Receiver, k: int, side: int) -> list[list[int]]:
    """Sets of clipped emitters to aim at: the n most harmful for each n ≥ 0, and each alone."""
    emitters = receiver.clipped_emitters
    gains = receiver.unbiased_equalizer[k] @ receiver.channel
    clipped_depth = receiver.design.swing - receiver.design.offset
    harm = (side * gains * clipped_depth)[emitters]
    worst = [int(emitters[i]) for i in np.argsort(-harm)[:_MOST_CLIPPED] if harm[i] > 0]
    return [worst[:n] for n in range(len(worst) + 1)] + [[i] for i in worst[1:]]


def _tilted(receiver: Receiver, k: int, side: int, clipped: list[int]) -> _Tilted:
    """The exponential tilt that gives the least Chernoff bound, with these emitters at zero.

    An error is side · (uᵀs + noise) > margin, where the noise variance is v₀ + vᵀs. For t ≥ 0::

        P(error) ≤ exp(-t margin + t² v₀ / 2) Π_j E exp((t side u_j + t² v_j / 2) s_j).
    """
    levels = receiver.levels
    u0, u, v0, v = _affine(receiver, k, clipped)
    margin = 1 - side * u0
    log_allowed = np.zeros((len(levels), len(u)))
    log_allowed[side * levels == levels[-1], k] = -np.inf  # the outer level has no error outwards

    t = _CHERNOFF_PARAMETERS
    slopes = np.outer(t * side, u) + np.outer(t * t / 2, v)
    exponents = levels[:, None, None] * slopes + log_allowed[:, None]  # (levels, t, streams)
    largest = exponents.max(0)
    terms = np.exp(exponents - largest)
    sums = terms.sum(0)
    log_normalizers = (largest + np.log(sums)).sum(1)
    log_bounds = log_normalizers - t * margin + t * t * v0 / 2
    best = log_bounds.argmin()
    probability = (terms[:, best] / sums[best]).T
    return _Tilted(log_bounds[best], slopes[best], log_normalizers[best], probability)


def _draw(levels: Array, probability: Array, count: int, rng: np.random.Generator) -> Array:
    """Random symbols, of shape (streams, count), by inverting each stream's distribution."""
    cdfs = probability.cumsum(1)
    uniform = rng.random((len(cdfs), count)) * cdfs[:, -1:]
    # Counting the steps that lie below is several times faster than a binary search.
    index = np.zeros(uniform.shape, np.uint16)
    for step in cdfs.T[:-1]:
        index += uniform > step[:, None]
    return levels[0] + 2.0 * index
