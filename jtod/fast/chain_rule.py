"""The log cost as a function of the decodings' MSEs, and its derivatives by the chain rule.

The cost is built in three layers, and each maximum in them is smoothed as in `smooth_max`:

1. A stream's MSE is the largest over its decodings.
2. A *metric* follows from the streams' MSEs: those themselves, or the users' rates.
3. The goal combines a metric's entries by a sum, a geometric mean or a maximum.

The derivatives go back through the layers as *seeds*: arrays (starts, 2 + rows, inputs), in which
each line is a linear function of a layer's inputs. The first line is the cost's gradient. The
second is the gradient with the estimated multipliers in place of the central ones, which weights
the curvature of each MSE. The others are the curvature rows of the maxima.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jtod.fast.smooth_max import SmoothMax, linearise, smooth_max
from jtod.inputs.checks import Array
from jtod.model import goals
from jtod.model.task import Task

GRADIENT, WEIGHT, FIRST_ROW = 0, 1, 2  # the lines of the seeds

# The sum of μ over one maximum's pieces, per duality gap: of the order of all other barrier terms.
_GAP_SHARE = 0.5
_SINR_OFFSET = 1e-9  # added before a logarithm, since r / MSE - 1 has no digits far below it


class Metric(NamedTuple):
    """The scores that a goal combines, as functions of the streams' MSEs m.

    Attributes:
        value: (starts, entries).
        by_stream: Each stream's own score, with its derivatives in m, (starts, streams).
        members: ∂value / ∂(stream's score), (starts, entries, streams), or None for the identity.
        common_rate: ∂value_k / ∂θ_k for the fractions θ of a common rate, (starts, 1), or None.
    """

    value: Array
    by_stream: goals.Derivatives
    members: Array | None
    common_rate: Array | None


class Forward(NamedTuple):
    """The cost at a stack of points, and what the derivatives need of its layers.

    Attributes:
        cost: The smoothed log cost, (starts,).
        pieces: The logarithms whose maximum is the cost, (starts, pieces); one for a smooth goal.
        maxima: The smoothed maxima, from the last layer to the first.
    """

    cost: Array
    stream_mse: Array
    metric: Metric
    log_slopes: Array
    pieces: Array
    maxima: list[SmoothMax]


class Derivatives(NamedTuple):
    """The seeds of the cost, and what else its quadratic model needs.

    Attributes:
        by_mse: The seeds in the decodings' MSEs, (starts, 2 + rows, decodings).
        by_fraction: Those in the fractions θ, (starts, 2 + rows, users), or None.
        relative_curvature: m f″ / f′ of the cost f in each decoding's MSE m, (starts, decodings).
        fraction_curvature: The second derivative in each fraction, (starts, users), or None.
        central, gain: As in `smooth_max`, for each row, (starts, rows).
    """

    by_mse: Array
    by_fraction: Array | None
    relative_curvature: Array
    fraction_curvature: Array | None
    central: Array
    gain: Array


class ChainRule:
    """The three layers for one task.

    Attributes:
        row_count: The number of curvature rows, which is that of the pieces of all the maxima.
    """

    def __init__(self, task: Task) -> None:
        self._goal = task.goal
        self._parameters = task.goal_parameters
        self._layout = layout = task.scenario.layout
        self._counted = np.flatnonzero(self._parameters.weights)
        # The streams with several decodings, and which entries of `of_stream` are no padding.
        counts = np.bincount(layout.stream)
        self._repeated = np.flatnonzero(counts > 1)
        self._pieces = layout.of_stream[self._repeated]
        self._is_piece = np.arange(counts.max()) < counts[self._repeated, None]
        self._piece_share = self._is_piece / counts[self._repeated, None]
        self._goal_rows = len(self._counted) if self._goal.worst else 0
        self._goal_shares = np.full(self._goal_rows, 1 / len(self._counted))
        self.row_count = self._goal_rows + int(self._is_piece.sum())

    def forward(self, decoding_mse: Array, fractions: Array, gap: Array) -> Forward:
        """The smoothed cost at the duality gaps `gap`, (starts,)."""
        stream_mse, maxima = self._stream_mse(decoding_mse, gap)
        metric = self._metric(stream_mse, fractions)
        value, log_slopes = self._goal.log_slopes(self._parameters.weights, metric.value)
        pieces = self._goal.sign * np.log(
            value[:, self._counted] if self._goal.worst else value[:, None]
        )
        return self._smoothed_goal(
            Forward(pieces[:, 0], stream_mse, metric, log_slopes, pieces, maxima), gap
        )

    def at_gap(
        self, forward: Forward, decoding_mse: Array, fractions: Array, gap: Array
    ) -> Forward:
        """`forward` for another gap. Without a maximum in layer 1, only layer 3 changes."""
        if len(self._repeated):
            return self.forward(decoding_mse, fractions, gap)
        return self._smoothed_goal(forward._replace(maxima=[]), gap)

    def log_cost(self, forward: Forward, decoding_mse: Array, fractions: Array) -> Array:
        """The true log cost, with no smoothing, (starts,)."""
        if not len(self._repeated):
            return forward.pieces.max(1)
        metric = self._metric(self._layout.worst(decoding_mse), fractions)
        return self._goal.sign * np.log(self._goal.value(self._parameters.weights, metric.value))

    def central(self, forward: Forward) -> Array:
        """The central multipliers of all the rows, (starts, rows)."""
        parts = [maximum.central for maximum in forward.maxima]
        if len(self._repeated):
            parts[-1] = parts[-1][:, self._is_piece]
        return np.concatenate([forward.pieces[:, :0], *parts], 1)

    def backward(
        self, forward: Forward, decoding_mse: Array, estimate: Array | None
    ) -> Derivatives:
        """The derivatives. `estimate` has the multipliers of the rows, (starts, rows), if known."""
        metric, m = forward.metric, forward.stream_mse
        estimates = self._split(estimate)
        seeds, gains = self._goal_seeds(forward, estimates)

        # A geometric mean and a maximum are of logarithms, for which f″ = -f′ / value.
        is_log = self._goal.combine != "sum"
        second = seeds[:, WEIGHT] / np.maximum(metric.value, 1e-30) * -is_log
        by_fraction = fraction_curvature = None
        if metric.common_rate is not None:
            by_fraction = seeds * metric.common_rate[:, None]
            fraction_curvature = second * metric.common_rate**2
        if metric.members is not None:
            seeds = seeds @ metric.members
            second = (second[:, None] @ metric.members**2)[:, 0]
        _, slope, relative_curvature = metric.by_stream
        if is_log:
            weight = seeds[:, WEIGHT]
            relative_curvature = relative_curvature + m * slope * second / (weight + (weight == 0))
        seeds = seeds * slope[:, None]

        if len(self._repeated):
            seeds, gain = self._to_decodings(seeds, forward, decoding_mse, next(estimates))
            gains.append(gain)
            relative_curvature = relative_curvature[:, self._layout.stream]
            if by_fraction is not None:
                padding = np.zeros((len(m), gain.shape[1], by_fraction.shape[2]))
                by_fraction = np.hstack([by_fraction, padding])
        central = self.central(forward)
        gain = np.concatenate(gains, 1) if gains else central
        return Derivatives(
            seeds, by_fraction, relative_curvature, fraction_curvature, central, gain
        )

    def _smoothed_goal(self, forward: Forward, gap: Array) -> Forward:
        if not self._goal.worst:
            return forward
        worst = smooth_max(forward.pieces, _GAP_SHARE * gap[:, None], self._goal_shares)
        return forward._replace(cost=worst.value, maxima=[worst, *forward.maxima])

    def _split(self, estimate: Array | None) -> Iterator[Array | None]:
        """The estimates of each maximum, in the order of `Forward.maxima`."""
        if self._goal.worst:
            yield None if estimate is None else estimate[:, : self._goal_rows]
        if estimate is None:
            yield None
            return
        padded = np.zeros((len(estimate), *self._is_piece.shape))
        padded[:, self._is_piece] = estimate[:, self._goal_rows :]
        yield padded

    def _stream_mse(self, decoding_mse: Array, gap: Array) -> tuple[Array, list[SmoothMax]]:
        """Layer 1. It is the logarithm of the SINR that is smoothed, so no SINR turns negative."""
        if not len(self._repeated):
            return decoding_mse, []
        pieces = -np.log(self._offset_sinr(decoding_mse[:, self._pieces]))
        worst = smooth_max(pieces, _GAP_SHARE * gap[:, None, None], self._piece_share)
        stream_mse = decoding_mse[:, : self._layout.decoded_count].copy()
        stream_mse[:, self._repeated] = self._parameters.variance / (
            1 - _SINR_OFFSET + np.maximum(np.exp(-worst.value), _SINR_OFFSET)
        )
        return stream_mse, [worst]

    def _offset_sinr(self, mse: Array) -> Array:
        return goals.sinr_at_mse(self._parameters.variance, mse) + _SINR_OFFSET

    def _metric(self, stream_mse: Array, fractions: Array) -> Metric:
        """Layer 2."""
        layout = self._layout
        by_stream = self._goal.score(self._parameters, stream_mse)
        if layout.is_paper_link or not self._goal.maximized:
            return Metric(by_stream.value, by_stream, None, None)
        members, common_rate = layout.private[None], None
        if layout.common is not None:
            members = members + fractions[:, :, None] * np.eye(layout.decoded_count)[layout.common]
            common_rate = by_stream.value[:, [layout.common]]
        return Metric(np.vecdot(members, by_stream.value[:, None]), by_stream, members, common_rate)

    def _goal_seeds(
        self, forward: Forward, estimates: Iterator[Array | None]
    ) -> tuple[Array, list[Array]]:
        """Back through layer 3: the seeds in the metric, and the gains of their rows."""
        if not self._goal.worst:
            return forward.log_slopes[:, None].repeat(FIRST_ROW, 1), []
        worst = forward.maxima[0]
        multiplier, rows, gain = linearise(worst, next(estimates), 1.0)
        seeds = np.zeros((len(rows), FIRST_ROW + self._goal_rows, forward.log_slopes.shape[1]))
        seeds[..., self._counted] = np.concatenate(
            [worst.central[:, None], multiplier[:, None], rows], 1
        )
        return seeds * forward.log_slopes[:, None], [gain]

    def _to_decodings(
        self, seeds: Array, forward: Forward, decoding_mse: Array, estimate: Array | None
    ) -> tuple[Array, Array]:
        """Back through layer 1: the seeds in the decodings' MSEs, and the gains of its rows."""
        worst, is_piece = forward.maxima[-1], self._is_piece
        # The slope of -log SINR in the MSE, for each stream and for each of its decodings.
        stream_slope, piece_slope = (
            self._parameters.variance / (mse**2 * self._offset_sinr(mse))
            for mse in (forward.stream_mse[:, self._repeated], decoding_mse[:, self._pieces])
        )
        by_maximum = seeds[..., self._repeated] / stream_slope[:, None]
        multiplier, rows, gain = linearise(worst, estimate, by_maximum[:, WEIGHT, :, None])
        by_piece = by_maximum[..., None] * worst.central[:, None]
        by_piece[:, WEIGHT:] = by_maximum[:, WEIGHT:, :, None] * multiplier[:, None]

        decodings = self._pieces[is_piece]
        line_count = seeds.shape[1]
        result = np.zeros((len(seeds), line_count + len(decodings), decoding_mse.shape[1]))
        result[:, :line_count, : seeds.shape[2]] = seeds
        result[:, :line_count, decodings] = (by_piece * piece_slope[:, None])[..., is_piece]
        # Each maximum's rows hold only its own pieces.
        group, place = np.nonzero(is_piece)
        own_rows = (rows * piece_slope[:, :, None])[:, group[:, None], place[:, None], place]
        result[:, line_count:, decodings] = own_rows * (group[:, None] == group)
        return result, gain[:, is_piece]
