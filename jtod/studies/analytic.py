"""Semi-analytic symbol error rates: Gaussian tail probabilities, averaged over symbol vectors.

Given the symbol vector s, the slicer's input for stream k is s_k + distortion + Gaussian noise,
where the distortion is interference and clipping. The decision thresholds are s_k ± 1, so::

    P(error on the side ±1 | s) = Q((1 ∓ distortion) / standard deviation of the noise).

With too many symbol vectors to enumerate, the mean is taken by importance sampling, from a mixture
of exponentially tilted symbol distributions.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, ndtr

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.studies.receiver import Receiver

_MOST_VECTORS = 2**16  # enumerating more would cost more time and memory than sampling
_MOST_SAMPLES = 100_000  # they are all in memory at once
_MOST_CLIPPED = 8  # each clipped emitter adds two components to the mixture, which share samples
# The Chernoff parameters tried. The best is near 1 / noise variance, so they span 50 dB of SINR.
_CHERNOFF_PARAMETERS = np.append(0, np.geomspace(0.1, 1e4, 80))


@dataclass(frozen=True)
class AnalyticErrorRates:
    """Semi-analytic symbol error rates, as `jtod.analytic_ser` and `jtod.worst_ser` return them.

    Attributes:
        ser: The symbol error rate, averaged over the streams.
        stream_ser: Each stream's symbol error rate, of shape (streams,). A noise stream has none.
        exact: True if every symbol vector was counted, and False if they were sampled.
        channel: The true channel H that the rates are for, of shape (detectors, emitters).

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
            range, or a receiver cancels streams, as with NOMA and rate splitting.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], thermal_variance=1, total_power=2, pam_order=2
        ... )
        >>> design = jtod.Design(scenario, precoder=[[2]], offset=[2])
        >>> round(jtod.analytic_ser(design).ser, 5)  # Q(2)
        0.02275
    """
    receiver = Receiver.of(design, channel)
    if not has_analytic_ser(design.scenario):
        raise InputError(
            f"analytic_ser cannot take access = {design.scenario.access!r}, whose errors propagate"
            " through cancellation; use jtod.simulate"
        )
    samples = checks.integer("samples", samples, 1, _MOST_SAMPLES)
    rng = np.random.default_rng(checks.integer("seed", seed))
    K = design.scenario.stream_count
    decoded_count = receiver.layout.decoded_count
    levels = receiver.levels
    exact = len(levels) ** K <= _MOST_VECTORS
    if exact:
        symbols = all_vectors(levels, K)
        variance = receiver.detector_variance(symbols) @ receiver.unbiased_equalizer.T**2
        sent = symbols[:, :decoded_count]
        distortion = receiver.output(symbols) - sent
        rates = error_probability(sent, distortion, variance, levels[-1]).mean(0)
    else:
        by_side = [
            [_sampled_error_rate(receiver, k, side, samples, rng) for side in (1, -1)]
            for k in range(decoded_count)
        ]
        rates = np.minimum(np.sum(by_side, axis=1), 1)
    return AnalyticErrorRates(float(rates.mean()), rates, exact, receiver.channel)


def has_analytic_ser(scenario: Scenario) -> bool:
    """Whether `analytic_ser` applies: each stream is decoded once, and none is cancelled."""
    layout = scenario.layout
    return bool(layout.heard.all()) and not layout.has_repeated_decodings


def all_vectors(levels: Array, streams: int) -> Array:
    """Every symbol vector, as rows."""
    return levels[np.indices([len(levels)] * streams).reshape(streams, -1).T]


def error_probability(sent: Array, distortion: Array, variance: Array, peak: float) -> Array:
    """The probability that noise takes `sent + distortion` past a threshold at `sent` ± 1."""
    upwards = _one_sided_error(sent, distortion, variance, peak, side=1)
    downwards = _one_sided_error(sent, distortion, variance, peak, side=-1)
    return upwards + downwards


def _one_sided_error(
    sent: Array, distortion: Array, variance: Array, peak: float, side: int
) -> Any:
    has_threshold = side * sent < peak
    deviation = np.sqrt(variance + 1e-200)  # the variance may be 0
    return has_threshold * ndtr((side * distortion - 1) / deviation)


class _Tilted(NamedTuple):
    """A distribution of independent symbols that favours one cause of errors.

    Attributes:
        log_bound: The logarithm of a Chernoff bound on those errors, up to a common constant.
        log_probability: That of each level's probability, of shape (streams, levels).
    """

    log_bound: float
    log_probability: Array


def _sampled_error_rate(
    receiver: Receiver, k: int, side: int, samples: int, rng: np.random.Generator
) -> float:
    """Stream k's probability of an error on one side, by importance sampling.

    A rare error needs rare interference, which uniform samples would miss. For a given set of
    clipped emitters the output is linear in the symbols, so the mixture has a component for each.
    """
    levels = receiver.levels
    K = receiver.design.scenario.stream_count
    equalizer = receiver.unbiased_equalizer[k]
    mixture = [_tilted(receiver, k, side, clipped) for clipped in _clipped_sets(receiver, k, side)]
    if receiver.clipped_emitters.size:  # a uniform component covers the sets that are left out
        mixture.append(_Tilted(-np.inf, np.full((K, len(levels)), -np.log(len(levels)))))

    # Half of the samples are shared in proportion to the bounds, and half equally.
    log_bounds = np.array([component.log_bound for component in mixture])
    shares = np.exp(log_bounds - logsumexp(log_bounds)) + 1 / len(mixture)
    counts = np.diff(np.round(samples * shares.cumsum() / shares.sum()), prepend=0).astype(int)
    used = [(n, part.log_probability) for n, part in zip(counts, mixture, strict=True) if n]
    drawn = np.vstack([_draw(log_probability, n, rng) for n, log_probability in used])

    # A vector's weight is its true probability over its expected count in the whole mixture.
    log_expected_counts = [
        np.log(n) + log_probability[np.arange(K), drawn].sum(1) for n, log_probability in used
    ]
    weights = np.exp(-K * np.log(len(levels)) - np.logaddexp.reduce(log_expected_counts))
    symbols = levels[drawn]
    variance = receiver.detector_variance(symbols) @ equalizer**2
    if receiver.clipped_emitters.size:
        output = receiver.signals(symbols) @ (equalizer @ receiver.channel)
    else:
        output = symbols @ receiver.response[k]
    sent = symbols[:, k]
    return float(weights @ _one_sided_error(sent, output - sent, variance, levels[-1], side))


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
    design = receiver.design
    levels = receiver.levels
    K = design.scenario.stream_count
    equalizer = receiver.unbiased_equalizer[k]
    clipped_gains = (equalizer @ receiver.channel)[clipped]
    u = receiver.response[k] - np.eye(K)[k] - clipped_gains @ design.precoder[clipped]
    margin = 1 + side * clipped_gains @ design.offset[clipped]
    v0 = equalizer**2 @ receiver.detector_variance(np.zeros(K))
    shot = design.scenario.thermal_variance * design.scenario.shot_factor
    v = shot * equalizer**2 @ receiver.channel @ design.precoder
    log_allowed = np.zeros((K, len(levels)))
    log_allowed[k, side * levels == levels[-1]] = -np.inf  # the outer level has no error outwards

    def exponents(t: Any) -> Array:
        return (t * side * u + t * t * v / 2)[..., None] * levels + log_allowed

    t = _CHERNOFF_PARAMETERS
    log_bounds = logsumexp(exponents(t[:, None]), axis=-1).sum(-1) - t * margin + t * t * v0 / 2
    best = exponents(t[log_bounds.argmin()])
    return _Tilted(log_bounds.min(), best - logsumexp(best, axis=1, keepdims=True))


def _draw(log_probability: Array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random indices of levels, of shape (count, streams), by inverting each distribution."""
    cdfs = np.exp(log_probability).cumsum(1)
    return np.column_stack([np.searchsorted(cdf, rng.random(count) * cdf[-1]) for cdf in cdfs])
