"""Error rates by Monte Carlo, with noise that follows the instantaneous light."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.progress import progress_bar
from jtod.studies.receiver import Receiver

_FEWEST_VECTORS = 256
_CHUNK_ENTRIES = 12_000  # larger arrays get fresh pages from the system each time, which is slow


@dataclass(frozen=True)
class SimulatedErrorRates:
    """What `simulate` counted. An interval is (low, high); per stream there is a row for each.

    Attributes:
        ser: The symbol error rate over all streams.
        ber: The Gray-coded bit error rate, or None unless the PAM order is a power of two.
        sinr: Each stream's SINR as a ratio, from the matrices.
        symbols: The symbol vectors sent.
        errors: The symbols that were wrong.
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
    channel: Any = None,
    max_errors: int | None = None,
    confidence: float = 0.95,
    progress: bool = False,
) -> SimulatedErrorRates:
    """Send PAM symbol vectors through the link, remove the Wiener bias, slice and count errors.

    Args:
        design: The link.
        symbols: How many symbol vectors to send. Memory does not grow with it.
        seed: Fixes the symbols and the noise.
        channel: The true H, in the form of `scenario.channel`, or a scenario that has it. The
            receiver removes the true offset but equalizes and unbiases with the design's estimate.
        max_errors: Stop after the chunk in which this many symbol errors are reached.
        confidence: The level of the two-sided intervals.
        progress: Show a bar during a long run, if standard error is a terminal.
    """
    receiver = Receiver.of(design, channel)
    total = checks.integer("symbols", symbols, 1)
    enough = np.inf if max_errors is None else checks.integer("max_errors", max_errors, 1)
    level = checks.number("confidence", confidence, 0.5, 1 - 1e-12)
    rng = np.random.default_rng(checks.integer("seed", seed))
    M, K = design.scenario.pam_order, design.scenario.stream_count
    wrong, flipped = _Tally(K, 1), _Tally(K, (M - 1).bit_length())
    sent, chunk = 0, max(_FEWEST_VECTORS, _CHUNK_ENTRIES // max(receiver.unbiased.shape))
    with progress_bar(progress, total=total, unit_scale=True) as bar:
        while sent < total and wrong.sums[-1] < enough:
            count = min(total - sent, chunk)
            differing = _differing_bits(receiver, count, rng)
            wrong.add(differing > 0)
            flipped.add(differing)
            sent += count
            bar.update(count)
    ser, ser_bounds = wrong.rates(sent, level)
    ber, ber_bounds = flipped.rates(sent, level)
    binary = M & (M - 1) == 0
    return SimulatedErrorRates(
        ser=float(ser[-1]),
        ser_interval=tuple(ser_bounds[-1].tolist()),
        ber=float(ber[-1]) if binary else None,
        ber_interval=tuple(ber_bounds[-1].tolist()) if binary else None,
        stream_ser=ser[:-1],
        stream_ser_interval=ser_bounds[:-1],
        stream_ber=ber[:-1] if binary else None,
        stream_ber_interval=ber_bounds[:-1] if binary else None,
        sinr=receiver.sinr(),
        symbols=sent,
        errors=int(wrong.sums[-1]),
        confidence=level,
    )


def _differing_bits(receiver: Receiver, count: int, rng: np.random.Generator) -> np.ndarray:
    """The wrong bits in each symbol, for only those vectors that had an error."""
    levels = receiver.levels
    sent = rng.integers(len(levels), size=(count, len(receiver.unbiased)), dtype=np.uint16)
    symbols = levels[sent]
    deviation = np.sqrt(receiver.detector_variance(symbols))
    noise = deviation * rng.standard_normal(deviation.shape)
    output = receiver.output(symbols) + noise @ receiver.unbiased.T
    decided = np.clip((output + len(levels)) / 2, 0, len(levels) - 1).astype(np.uint16)
    difference = sent ^ decided
    difference = difference[difference.any(1)]
    return np.bitwise_count(difference ^ (difference >> 1))  # Gray coding is linear in xor


class _Tally:
    """Sums and sums of squares of the errors per vector: for each stream, and last for all."""

    def __init__(self, streams: int, trials: int) -> None:
        self.sums, self.squares = np.zeros((2, streams + 1))
        self.trials = trials * np.append(np.ones(streams), streams)

    def add(self, errors: np.ndarray) -> None:
        counts = np.column_stack([errors, errors.sum(1)]).astype(float)
        self.sums += counts.sum(0)
        self.squares += (counts**2).sum(0)

    def rates(self, vectors: int, level: float) -> tuple[Array, Array]:
        """Clopper-Pearson intervals, at the number of trials that would give the variance seen.

        Errors within one vector are not independent. With none seen, each vector is one trial.
        """
        rate = self.sums / (vectors * self.trials)
        variance = self.squares / (vectors * self.trials**2) - rate**2
        worth = np.divide(rate * (1 - rate), variance, out=np.ones_like(rate), where=variance > 0)
        trials, tail = vectors * np.clip(worth, 1, self.trials), (1 - level) / 2
        errors = rate * trials
        low = np.where(rate > 0, betaincinv(errors, trials - errors + 1, tail), 0)
        high = np.where(rate < 1, betaincinv(errors + 1, trials - errors, 1 - tail), 1)
        return rate, np.column_stack([low, high])
