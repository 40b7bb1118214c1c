"""Samples of a channel that moves, and the mean or the tail of a metric over them.

The transmitter knows S samples of the channel, and chooses one P and one b for them all. Each
receiver knows its own sample, and takes the Wiener filter for it. The shot noise follows it too.

With `tail` = α, a metric is the mean of its worst α S samples, a fractional one counting in part.
That is the conditional value at risk (CVaR). With α = 1 it is the plain mean.
"""

import numpy as np

from jtod.inputs.checks import Array


def tail_weights(losses: Array, tail: float) -> Array:
    """Each sample's weight in the mean of the largest `losses`, (..., samples, entries)."""
    count = losses.shape[-2]
    if tail == 1:
        return np.full(losses.shape, 1 / count)
    rank = np.argsort(np.argsort(-losses, -2), -2)
    return _weights_by_rank(count, tail)[rank]


def tail_mean(values: Array, tail: float, sign: int = 1) -> Array:
    """The mean of the largest `values`, (..., samples, entries); with sign -1, of the least."""
    if tail == 1:
        return values.mean(-2)
    return -sign * (_weights_by_rank(values.shape[-2], tail) @ np.sort(-sign * values, -2))


def _weights_by_rank(count: int, tail: float) -> Array:
    """The weights of `count` samples, from the worst to the best."""
    return np.clip(tail * count - np.arange(count), 0, 1) / (tail * count)
