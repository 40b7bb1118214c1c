"""Error rates by Monte Carlo, with noise that follows the instantaneous light."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.decoding.data_streams import without_tail
from jtod.model.decoding.receiver import Receiver
from jtod.model.design import Design, user_fractions
from jtod.model.scenario import Scenario
from jtod.progress import progress_bar
from jtod.studies.receiver import counted_streams, receivers_on

_FEWEST_VECTORS = 256  # in a chunk; with fewer, Python's overhead would dominate
_CHUNK_ENTRIES = 12_000  # larger arrays get fresh pages from the system each time, which is slow


@dataclass(frozen=True)
class SimulatedErrorRates:
    """Error rates and their confidence intervals, as `jtod.simulate` returns them.

    The bit error rates are for Gray coding, and are None unless the PAM order is a power of two.
    The streams are those of `Design.stream_mse`: a noise stream has no entry. `jtod.simulate` says
    how NOMA streams and a common stream are counted.

    Attributes:
        ser: The symbol error rate over the streams that are `in_use`.
        ser_interval: Its confidence interval (low, high). With no errors, high is an upper bound.
        ber: The bit error rate over the streams that are `in_use`.
        ber_interval: Its confidence interval.
        stream_ser: Each stream's symbol error rate, of shape (streams,).
        stream_ser_interval: Their confidence intervals, of shape (streams, 2).
        stream_ber: Each stream's bit error rate, of shape (streams,).
        stream_ber_interval: Their confidence intervals, of shape (streams, 2).
        sinr: Each stream's SINR on the true channel as a ratio, computed from the matrices. It is
            the least over the stream's decodings, and takes the earlier decisions to be right. For
            a design with samples it is `Design.sinr`.
        symbols: How many symbol vectors were sent.
        errors: How many symbols were wrong, over the streams that are `in_use`.
        confidence: The level of the intervals.
        decoding_ser: The symbol error rate of each of the scenario's `decodings`, including those
            that only serve to cancel a stream.
        in_use: Whether each stream counts in `ser`, `ber` and `errors`, of shape (streams,).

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
    decoding_ser: Array = field(default_factory=lambda: np.empty(0))
    in_use: np.ndarray = field(default_factory=lambda: np.empty(0, bool))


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

    With NOMA or rate splitting, each user goes through its `decodings` in order. Before each it
    subtracts Ĥ p_j times its own decision for each stream j that it has decoded, so errors
    propagate. A symbol is counted at the user that it is meant for:

    - A user's own stream counts at that user. Another user's error in cancelling it counts only
      through the errors that follow from it.
    - Each symbol of a common stream is meant for one user, drawn in proportion to the design's
      `common_shares`.
    - A noise stream sends random PAM symbols too, and is never counted.

    On every link, `ser`, `ber` and `errors` leave out a spare stream: a dead common stream, or a
    dead stream of a user whom another stream serves. The streams of an abandoned user do count, and
    on a point-to-point link each stream is a user.

    If the design's scenario has samples, each vector goes through one of them, drawn at random, and
    its receiver takes the Wiener filter for it. So the error rates are means over all the samples,
    whatever the `tail`. The intervals allow for that draw, but not for other sets of samples.

    With samples, a spare stream must be dead both in the mean over them and on the nominal gains.
    So `design.on([gains])` counts a blocked stream as errors, while `design.on(gains)` replaces the
    nominal gains and may take it as spare.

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
        InputError: If `design` is not a `Design`, `channel` has another shape or is given for a
            design with samples, or a number is out of range.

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
    receivers = receivers_on(design, channel)
    total = checks.integer("symbols", symbols, 1)
    enough_errors = np.inf if max_errors is None else checks.integer("max_errors", max_errors, 1)
    confidence = checks.number("confidence", confidence, 0.5, 1 - 1e-12)
    rng = np.random.default_rng(checks.integer("seed", seed))
    M = design.scenario.pam_order
    layout = design.scenario.layout
    averaged = without_tail(design)
    in_use = counted_streams(averaged)
    symbol_errors = _ErrorCounter(in_use, trials_per_symbol=1)
    bit_errors = _ErrorCounter(in_use, trials_per_symbol=(M - 1).bit_length())
    decoding_errors = np.zeros(len(layout.decodings))
    chunk = max(_FEWEST_VECTORS, _CHUNK_ENTRIES // max(design.equalizer.shape))
    probabilities = np.full(len(receivers), 1 / len(receivers))
    sent = 0
    with progress_bar(progress, total=total, unit_scale=True) as bar:
        while sent < total and symbol_errors.sums[-1] < enough_errors:
            # The run stops only between these rounds, so that no sample is favoured.
            counts = rng.multinomial(min(total - sent, chunk * len(receivers)), probabilities)
            for i in np.flatnonzero(counts):
                count = int(counts[i])
                by_decoding = _wrong_bits(receivers[i], count, rng)
                decoding_errors += np.count_nonzero(by_decoding, axis=0)
                wrong_bits = _by_stream(averaged, by_decoding, rng)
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
        sinr=design.sinr if len(receivers) > 1 else layout.worst(receivers[0].decoding_sinr(), -1),
        symbols=sent,
        errors=int(symbol_errors.sums[-1]),
        confidence=confidence,
        decoding_ser=decoding_errors / sent,
        in_use=in_use,
    )


def _wrong_bits(receiver: Receiver, count: int, rng: np.random.Generator) -> np.ndarray:
    """Send `count` vectors. Return each decoding's wrong bits, for the vectors with an error."""
    sent, output = receiver.transmit(count, rng)
    difference = sent[:, receiver.layout.stream] ^ receiver.decide(output)
    difference = difference[difference.any(1)]
    return np.bitwise_count(difference ^ (difference >> 1))  # Gray coding is linear in xor


def _by_stream(design: Design, by_decoding: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of each vector's errors by decoding, those at the user that each symbol is meant for."""
    layout = design.scenario.layout
    by_stream = by_decoding[:, : layout.decoded_count].copy()
    if layout.common is not None:
        decodings = np.flatnonzero(layout.stream == layout.common)
        users = [user for user, stream, _ in layout.decodings if stream == layout.common]
        fractions = user_fractions(design)[users]
        chosen = rng.choice(decodings, len(by_decoding), p=fractions / fractions.sum())
        by_stream[:, layout.common] = by_decoding[np.arange(len(by_decoding)), chosen]
    return by_stream


class _ErrorCounter:
    """Sums and sums of squares of the errors per vector: for each stream, and last in total."""

    def __init__(self, in_total: np.ndarray, trials_per_symbol: int) -> None:
        streams = len(in_total)
        self.in_total = in_total
        self.sums = np.zeros(streams + 1)
        self.squares = np.zeros(streams + 1)
        self.trials_per_vector = trials_per_symbol * np.append(np.ones(streams), in_total.sum())

    def add(self, errors: np.ndarray) -> None:
        """Count the errors of some vectors, given as an array of shape (vectors, streams)."""
        counts = np.column_stack([errors, errors[:, self.in_total].sum(1)]).astype(float)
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
