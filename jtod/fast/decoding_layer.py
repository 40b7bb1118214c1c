"""Layer 1 of `chain_rule`: a stream's MSE is the largest over its decodings.

It is the logarithm of the SINR that is smoothed, so that no SINR turns negative.
"""

import numpy as np

from jtod.fast.smooth_max import GRADIENT, WEIGHT, Maxima, SmoothMax
from jtod.inputs.checks import Array
from jtod.model.metrics.goals import sinr_at_mse
from jtod.model.scenario import Scenario

_SINR_OFFSET = 1e-9  # added before a logarithm, since r / MSE - 1 has no digits far below it


class DecodingLayer:
    """The maxima of the streams that have several decodings.

    Attributes:
        row_count: The number of those decodings, each of which has a curvature row.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._variance = scenario.symbol_variance
        self._layout = layout = scenario.layout
        counts = np.bincount(layout.stream)
        by_stream = np.argsort(layout.stream, kind="stable")
        self._streams = np.flatnonzero(counts > 1)
        self._pieces = by_stream[counts[layout.stream[by_stream]] > 1]  # as numbers of decodings
        self._stream_of_piece = layout.stream[self._pieces]
        self.row_count = len(self._pieces)
        if self.row_count:
            self._maxima = Maxima(counts[self._streams])

    def forward(self, decoding_mse: Array, gap: Array | None) -> tuple[Array, SmoothMax | None]:
        """Each stream's MSE, and the smoothed maxima. Without a `gap` they are not smoothed."""
        if not self.row_count or gap is None:
            return self._layout.worst(decoding_mse), None
        pieces = -np.log(self._offset_sinr(decoding_mse.take(self._pieces, 1)))
        worst = self._maxima.smooth(pieces, gap)
        stream_mse = decoding_mse[:, : self._layout.decoded_count].copy()
        stream_mse[:, self._streams] = self._variance / (
            np.maximum(np.exp(-worst.value), _SINR_OFFSET) + (1 - _SINR_OFFSET)
        )
        return stream_mse, worst

    def backward(
        self,
        seeds: Array,
        worst: SmoothMax,
        stream_mse: Array,
        decoding_mse: Array,
        estimate: Array,
    ) -> tuple[Array, Array]:
        """The seeds in the decodings' MSEs with this layer's rows last, and those rows' gains."""
        points, line_count, stream_count = seeds.shape
        stream_slope = self._slope(stream_mse.take(self._stream_of_piece, 1))
        by_maximum = seeds.take(self._stream_of_piece, 2) / stream_slope[:, None]
        weight = np.abs(by_maximum[:, WEIGHT])
        multiplier, rows, gain = self._maxima.linearise(worst, estimate, weight)
        by_piece = np.concatenate([by_maximum * multiplier[:, None], rows], 1)
        by_piece[:, GRADIENT] = by_maximum[:, GRADIENT] * worst.central

        result = np.zeros((points, line_count + self.row_count, decoding_mse.shape[1]))
        result[:, :line_count, :stream_count] = seeds
        piece_slope = self._slope(decoding_mse.take(self._pieces, 1))
        result[..., self._pieces] = by_piece * piece_slope[:, None]
        return result, gain

    def _offset_sinr(self, mse: Array) -> Array:
        return sinr_at_mse(self._variance, mse) + _SINR_OFFSET

    def _slope(self, mse: Array) -> Array:
        """The slope of -log SINR in the MSE."""
        return self._variance / (mse * mse * self._offset_sinr(mse))
