"""Layer 1 of `chain_rule`: a stream's MSE is the largest over its decodings.

It is the logarithm of the SINR that is smoothed, so that no SINR turns negative.
"""

import numpy as np

from jtod.fast.smooth_max import GAP_SHARE, WEIGHT, SmoothMax, linearise, smooth_max
from jtod.inputs.checks import Array
from jtod.model import goals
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
        self._streams = np.flatnonzero(counts > 1)
        self._pieces = layout.of_stream[self._streams]
        self._is_piece = np.arange(counts.max()) < counts[self._streams, None]  # and no padding
        self._shares = self._is_piece / counts[self._streams, None]
        self.row_count = int(self._is_piece.sum())

    def forward(self, decoding_mse: Array, gap: Array | None) -> tuple[Array, SmoothMax | None]:
        """Each stream's MSE, and the smoothed maxima. Without a `gap` they are not smoothed."""
        if not self.row_count or gap is None:
            return self._layout.worst(decoding_mse), None
        pieces = -np.log(self._offset_sinr(decoding_mse[:, self._pieces]))
        worst = smooth_max(pieces, GAP_SHARE * gap[:, None, None], self._shares)
        stream_mse = decoding_mse[:, : self._layout.decoded_count].copy()
        stream_mse[:, self._streams] = self._variance / (
            1 - _SINR_OFFSET + np.maximum(np.exp(-worst.value), _SINR_OFFSET)
        )
        return stream_mse, worst

    def central(self, worst: SmoothMax) -> Array:
        """The central multipliers, (starts, rows)."""
        return worst.central[:, self._is_piece]

    def backward(
        self,
        seeds: Array,
        worst: SmoothMax,
        stream_mse: Array,
        decoding_mse: Array,
        estimate: Array,
    ) -> tuple[Array, Array]:
        """The seeds in the decodings' MSEs with this layer's rows last, and those rows' gains."""
        is_piece = self._is_piece
        padded_estimate = np.zeros(worst.central.shape)
        padded_estimate[:, is_piece] = estimate
        # The slope of -log SINR in the MSE, for each stream and for each of its decodings.
        stream_slope, piece_slope = (
            self._variance / (mse**2 * self._offset_sinr(mse))
            for mse in (stream_mse[:, self._streams], decoding_mse[:, self._pieces])
        )
        by_maximum = seeds[..., self._streams] / stream_slope[:, None]
        weight = np.abs(by_maximum[:, WEIGHT, :, None])
        multiplier, rows, gain = linearise(worst, padded_estimate, weight)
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

    def _offset_sinr(self, mse: Array) -> Array:
        return goals.sinr_at_mse(self._variance, mse) + _SINR_OFFSET
