"""Operations of a user's formula whose curvature enters the model as curvature rows.

A kink is smoothed as in `smooth_max`. So is every other maximum, and the result is exact in the
limit of a small gap. With ⟨v⟩ = asinh(v / scale), it is the largest ⟨piece⟩ that is smoothed, so
pieces that are always positive are compared by their ratios.

The square of a difference, such as (rate - target)², has its largest curvature across the level
sets of that difference. These couple the columns of P, so only a row can hold that curvature.

A norm has no rows, but is smoothed too. Its curvature at zero is infinite, and would hold a start
there, such as zero forcing under a limit on the norm of the interference.

What an operation with rows saves for the reverse pass begins with its arguments.
"""

from typing import Any

import numpy as np

from jtod.fast import tuning
from jtod.fast.smooth_max import FIRST_ROW, GRADIENT, WEIGHT, Maxima, row_gain
from jtod.formulas.operations import Entrywise, Extreme, Norm, Reversed, Rows, Weighting
from jtod.formulas.tape import Evaluation, Tape
from jtod.inputs.checks import Array

_TINY_SCALE = 1e-9  # of a positive piece at a poor design: it has few digits far below that
_SLOPE_RANGE = 1e4  # over the slope at a typical design: more than any other design has
_MOST_SQUARES = 64  # in one operation. More are left to the diagonal estimate.


class SmoothedExtreme(Extreme):
    """An `Extreme` with a row for each piece, from `first_row` on. `typical` has the pieces."""

    def __init__(self, exact: Extreme, typical: Array, first_row: int) -> None:
        super().__init__(exact.sizes, exact.sign, exact.is_positive)
        self.rows = slice(first_row, first_row + len(self.group))
        self._maxima = Maxima(self.sizes)
        size = np.maximum.reduceat(np.abs(typical), self.firsts)
        size = np.where(size > 0, size, size.max() or 1)
        self._scale = size * (_TINY_SCALE if self.is_positive else 1)
        self._piece_scale = self._scale[self.group]

    def forward(self, a: Array, gap: Array | None) -> tuple[Array, Any]:
        """The results for the duality gaps `gap`, (starts,). Without them they are exact."""
        if gap is None:
            return super().forward(a, gap)
        smoothed = self._maxima.smooth(np.arcsinh(self.sign * a / self._piece_scale).T, gap)
        value = self.sign * self._scale * np.sinh(smoothed.value.T)
        return value, (a, smoothed, value)

    def central(self, saved: Any) -> Array:
        """The central multipliers, (starts, rows)."""
        return saved[1].central

    def backward(self, saved: Any, seeds: Array, curvature: Array, by: Weighting) -> Reversed:
        """The seeds and h in the pieces, with the rows among the seeds."""
        assert by.multipliers is not None
        a, smoothed, value = saved
        outer = np.hypot(value, self._scale)[self.group]  # 1 / the slope of ⟨value⟩
        inner = 1 / np.hypot(a, self._piece_scale)  # the slope of ⟨piece⟩
        seeds = seeds[self.group] * outer[:, None]
        multiplier, rows, gain = self._maxima.linearise(
            smoothed, by.multipliers[:, self.rows], np.abs(seeds[:, WEIGHT]).T
        )
        result = seeds * multiplier.T[:, None]
        result[:, GRADIENT] = seeds[:, GRADIENT] * smoothed.central.T
        result[:, FIRST_ROW:][:, self.rows] = self.sign * rows.T
        curvature = curvature[self.group] * multiplier.T * (outer * inner) ** 2
        return Reversed(result * inner[:, None], curvature, Rows(gain, 0 * gain))


class EntrywiseWithRows(Entrywise):
    """An `Entrywise` with a row for each entry, in place of a positive h.

    Near its minimum, the slope f′ is mostly due to the error of the last step, and would be a poor
    weight for the curvature of the argument. So the weight is the slope that the step predicted, as
    in a primal-dual method. It is kept among the multipliers, which lie between 0 and 1, as
    1/2 + f′ / unit with a large unit.
    """

    def __init__(self, plain: Entrywise, typical_slopes: Array, first_row: int) -> None:
        super().__init__(plain.function)
        self.rows = slice(first_row, first_row + len(typical_slopes))
        self._identity = np.eye(len(typical_slopes))[..., None]
        self._unit = _SLOPE_RANGE * (np.abs(typical_slopes).max() or 1)

    def central(self, saved: Any) -> Array:
        """The present slopes as multipliers, (starts, rows)."""
        return 0.5 + saved[1].T / self._unit

    def backward(self, saved: Any, seeds: Array, curvature: Array, by: Weighting) -> Reversed:
        """The seeds and h in the arguments, with the rows among the seeds."""
        assert by.multipliers is not None
        (_, first, second), weight = saved, seeds[:, WEIGHT]
        is_convex = weight * second > 0
        seeds, curvature, _ = super().backward(saved, seeds, curvature, by)
        predicted = self._unit * (by.multipliers[:, self.rows].T - 0.5)
        predicted += tuning.ACTUAL_SLOPE_SHARE * (first - predicted)
        seeds[:, WEIGHT] = weight * np.where(is_convex, predicted, first)
        root = np.sqrt(np.maximum(curvature, 0))
        seeds[:, FIRST_ROW:][:, self.rows] = self._identity * root
        gain = row_gain(is_convex * second / self._unit, root)
        return Reversed(seeds, np.minimum(curvature, 0), Rows(gain.T, root.T))


class SmoothedNorm(Norm):
    """√(a + δ²) in place of √a, where δ is proportional to the gap and to the `typical` norm."""

    def __init__(self, typical_slopes: Array) -> None:
        super().__init__()
        self._size = 0.5 / typical_slopes.min()  # the largest of the norms

    def forward(self, a: Array, gap: Array | None) -> tuple[Array, Any]:
        """The results for the duality gaps `gap`, (starts,). Without them they are exact."""
        delta = 0 if gap is None else tuning.NORM_SMOOTHING * gap * self._size
        value, saved = super().forward(a + delta * delta, gap)
        return value - delta, saved


WithRows = SmoothedExtreme | EntrywiseWithRows


def with_rows(tape: Tape, typical: Evaluation, first_row: int) -> tuple[Tape, dict[int, WithRows]]:
    """The tape with these operations in place of the plain ones, and each by its position."""
    found: dict[int, WithRows] = {}
    operations = list(tape.operations)
    for i, (rule, arguments, _) in enumerate(tape.operations):
        size = arguments.row_count
        if isinstance(rule, Norm):
            operations[i] = operations[i]._replace(rule=SmoothedNorm(typical.saved[i][1]))
        if isinstance(rule, Extreme) and rule.sizes.max() > 1:
            found[i] = SmoothedExtreme(rule, typical.saved[i], first_row)
        elif isinstance(rule, Entrywise) and rule.has_minimum and size <= _MOST_SQUARES:
            found[i] = EntrywiseWithRows(rule, typical.saved[i][1], first_row)
        else:
            continue
        operations[i] = operations[i]._replace(rule=found[i])
        first_row += size
    return tape._replace(operations=operations), found
