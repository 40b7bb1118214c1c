"""Error rates by Monte Carlo, with noise that follows the instantaneous light."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.progress import progress_bar
from jtod.studies.receiver import Receiver

_FEWEST_VECTORS = 256  # in a chunk; with fewer, Python's overhead would dominate
_CHUNK_ENTRIES = 12_000  # larger arrays get fresh pages from the system each time, which is slow


@dataclass(frozen=True)
class SimulatedErrorRates:
    """Error rates and their confidence intervals, as `jtod.simulate` returns them.

    The bit error rates are for Gray coding, and are None unless the PAM order is a power of two.

    Attributes:
        ser: The symbol error rate over all streams.
        ser_interval: Its confidence interval (low, high). With no errors, high is an upper bound.
        ber: The bit error rate over all streams.
        ber_interval: Its confidence interval.
        stream_ser: Each stream's symbol error rate, of shape (streams,).
        stream_ser_interval: Their confidence intervals, of shape (streams, 2).
        stream_ber: Each stream's bit error rate, of shape (streams,).
        stream_ber_interval: Their confidence intervals, of shape (streams, 2).
        sinr: Each stream's SINR on the true channel as a ratio, computed from the matrices.
        symbols: How many symbol vectors were sent.
        errors: How many symbols were wrong, over all streams.
        confidence: The level of the intervals.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], thermal_variance=1, total_power=2, pam_order=2
        ... )
        >>> design = jtod.Design(scenario, precoder=[[2]], offset=[2])
        >>> rates = jtod.simulate(design, symbols=1000)
        >>> rates.ser == rates.errors / rates.symbols, rates.sinr.tolist()
        (True, [4.0])
    """

    ser: float
    ser_interval: tuple[float, float]
    ber: float | None
    ber_interval: tuple[float, float] | None
    stream_ser: Array
    stream_ser_interval: Array
    stream_ber: Array | None
    stream_ber_interval: Array | None
    sinr: Array
    symbols: int
    errors: int
    confidence: float


def simulate(
    design: Design,
    symbols: int = 1_000_000,
    *,
    seed: int = 0,
    channel: ArrayLike | Scenario | None = None,
    max_errors: int | None = None,
    confidence: float = 0.95,
    progress: bool = False,
) -> SimulatedErrorRates:
    """Estimate the symbol and bit error rates by Monte Carlo simulation.

    For each random vector s of PAM symbols::

        x = max(P s + b, 0)                       an emitter cannot send negative light
        y = H x + n,  var n = σ² (1 + ς² H x)     the noise follows the instantaneous light
        ŝ_k = (G (y - H b))_k / (G Ĥ P)_kk        the division removes the Wiener bias

    H is the true channel and Ĥ the design's. Each ŝ_k is decided for the nearest level. The
    intervals are Clopper-Pearson, widened for the correlation of the errors within one vector.

    Args:
        design: The design to evaluate.
        symbols: How many symbol vectors to send. They go in chunks, so memory does not grow.
        seed: Fixes the symbols and the noise.
        channel: The true H, of shape (detectors, emitters) like `scenario.channel`, or a scenario
            that has it. By default it is Ĥ.
        max_errors: Stop after the chunk in which this many symbol errors are reached.
        confidence: The level of the two-sided intervals, from 0.5 to below 1.
        progress: Show a bar during a long run. A bar needs a terminal on standard error.

    Returns:
        The `SimulatedErrorRates`.

    Raises:
        InputError: If `design` is not a `Design`, `channel` has another shape, or a number is out
            of range.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], thermal_variance=1, total_power=2, pam_order=2
        ... )
        >>> design = jtod.Design(scenario, precoder=[[2]], offset=[2])
        >>> low, high = jtod.simulate(design, symbols=100_000, confidence=0.999).ser_interval
        >>> low < 0.02275 < high  # Q(2)
        True
    """
    receiver = Receiver.of(design, channel)
    total = checks.integer("symbols", symbols, 1)
    enough_errors = np.inf if max_errors is None else checks.integer("max_errors", max_errors, 1)
    confidence = checks.number("confidence", confidence, 0.5, 1 - 1e-12)
    rng = np.random.default_rng(checks.integer("seed", seed))
    M = design.scenario.pam_order
    K = design.scenario.stream_count
    symbol_errors = _ErrorCounter(K, trials_per_symbol=1)
    bit_errors = _ErrorCounter(K, trials_per_symbol=(M - 1).bit_length())
    chunk = max(_FEWEST_VECTORS, _CHUNK_ENTRIES // max(receiver.unbiased_equalizer.shape))
    sent = 0
    with progress_bar(progress, total=total, unit_scale=True) as bar:
        while sent < total and symbol_errors.sums[-1] < enough_errors:
            count = min(total - sent, chunk)
            wrong_bits = _wrong_bits(receiver, count, rng)
            symbol_errors.add(wrong_bits > 0)
            bit_errors.add(wrong_bits)
            sent += count
            bar.update(count)
    ser, ser_bounds = symbol_errors.rates(sent, confidence)
    ber, ber_bounds = bit_errors.rates(sent, confidence)
    has_bits = M.bit_count() == 1  # the order is a power of two
    return SimulatedErrorRates(
        ser=float(ser[-1]),
        ser_interval=tuple(ser_bounds[-1].tolist()),
        ber=float(ber[-1]) if has_bits else None,
        ber_interval=tuple(ber_bounds[-1].tolist()) if has_bits else None,
        stream_ser=ser[:-1],
        stream_ser_interval=ser_bounds[:-1],
        stream_ber=ber[:-1] if has_bits else None,
        stream_ber_interval=ber_bounds[:-1] if has_bits else None,
        sinr=receiver.sinr(),
        symbols=sent,
        errors=int(symbol_errors.sums[-1]),
        confidence=confidence,
    )


def _wrong_bits(receiver: Receiver, count: int, rng: np.random.Generator) -> np.ndarray:
    """Send `count` vectors. Return each symbol's wrong bits, for the vectors with an error."""
    levels = receiver.levels
    sent = rng.integers(len(levels), size=(count, len(receiver.response)), dtype=np.uint16)
    symbols = levels[sent]
    deviation = np.sqrt(receiver.detector_variance(symbols))
    noise = deviation * rng.standard_normal(deviation.shape)
    output = receiver.output(symbols) + noise @ receiver.unbiased_equalizer.T
    decided = np.clip((output + len(levels)) / 2, 0, len(levels) - 1).astype(np.uint16)
    difference = sent ^ decided
    difference = difference[difference.any(1)]
    return np.bitwise_count(difference ^ (difference >> 1))  # Gray coding is linear in xor


class _ErrorCounter:
    """Sums and sums of squares of the errors per vector: for each stream, and last for all."""

    def __init__(self, streams: int, trials_per_symbol: int) -> None:
        self.sums = np.zeros(streams + 1)
        self.squares = np.zeros(streams + 1)
        self.trials_per_vector = trials_per_symbol * np.append(np.ones(streams), streams)

    def add(self, errors: np.ndarray) -> None:
        """Count the errors of some vectors, given as an array of shape (vectors, streams)."""
        counts = np.column_stack([errors, errors.sum(1)]).astype(float)
        self.sums += counts.sum(0)
        self.squares += (counts**2).sum(0)

    def rates(self, vectors: int, confidence: float) -> tuple[Array, Array]:
        """The error rates and their Clopper-Pearson intervals, at the effective sample size.

        Errors within one vector are not independent. The effective size is the number of
        independent trials that would give the variance seen. With no errors it is one per vector.
        """
        rate = self.sums / (vectors * self.trials_per_vector)
        variance = self.squares / (vectors * self.trials_per_vector**2) - rate**2
        effective = np.divide(
            rate * (1 - rate), variance, out=np.ones_like(rate), where=variance > 0
        )
        trials = vectors * np.clip(effective, 1, self.trials_per_vector)
        tail = (1 - confidence) / 2
        errors = rate * trials
        low = np.where(rate > 0, betaincinv(errors, trials - errors + 1, tail), 0)
        high = np.where(rate < 1, betaincinv(errors + 1, trials - errors, 1 - tail), 1)
        return rate, np.column_stack([low, high])
