"""The functions that an operation of a `Tape` applies, each with its rule for the reverse pass.

Arguments and results are (entries, starts), and seeds are (entries, lines, starts). `tape` defines
the curvature estimate h. The fast path replaces some of these by subclasses with curvature rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jtod.inputs.checks import Array

Function = Callable[[Array], tuple[Array, Array, Array]]  # gives f, f′ and f″

_TINY_SQUARE = 1e-100  # keeps a norm's slope finite at zero


class Rows(NamedTuple):
    """Curvature rows, as `fast.smooth_max` describes them. Each array is (starts, rows).

    Attributes:
        gain: The change of a row's multiplier for a change of the row.
        scale: A row is this times the slope of one quantity. It is zero for a row that mixes
            several, as those of a maximum do.
    """

    gain: Array
    scale: Array


class Reversed(NamedTuple):
    """The seeds and h in an operation's arguments, and its curvature rows, if it has any."""

    seeds: Array
    curvature: Array
    rows: Rows | None = None


class Weighting(NamedTuple):
    """The `line` of the seeds that h belongs to, and the multipliers of the curvature rows."""

    line: int
    multipliers: Array | None = None


class Entrywise:
    """A smooth function of each entry.

    Attributes:
        has_minimum: Whether its slope may vanish where its curvature does not, as for the square
            of a difference, and its argument is not linear in P. h is then a poor estimate.
    """

    def __init__(self, function: Function, has_minimum: bool = False) -> None:
        self.function, self.has_minimum = function, has_minimum

    def forward(self, a: Array, gap: Array | None) -> tuple[Array, Any]:
        """The results, and what `backward` needs. Only a smoothed function reads the `gap`."""
        value, first, second = self.function(a)
        return value, (a, first, second)

    def backward(self, saved: Any, seeds: Array, curvature: Array, by: Weighting) -> Reversed:
        """From the seeds and h in the results to those in the arguments."""
        _, first, second = saved
        curvature = curvature * first * first + seeds[:, by.line] * second
        return Reversed(seeds * first[:, None], curvature)


class Norm(Entrywise):
    """The root of a sum of squares, which has a kink where that sum is zero."""

    def __init__(self) -> None:
        super().__init__(self._root)

    @staticmethod
    def _root(a: Array) -> tuple[Array, Array, Array]:
        root = np.sqrt(a + _TINY_SQUARE)
        return root, 0.5 / root, -0.25 / root**3


class Product:
    """The product of the two halves of the arguments."""

    def forward(self, a: Array, gap: Array | None) -> tuple[Array, Any]:
        """As for `Entrywise`."""
        left, right = a[: len(a) // 2], a[len(a) // 2 :]
        return left * right, np.concatenate([right, left])

    def backward(self, saved: Any, seeds: Array, curvature: Array, by: Weighting) -> Reversed:
        """As for `Entrywise`."""
        seeds, curvature = np.concatenate([seeds, seeds]), np.concatenate([curvature, curvature])
        return Reversed(seeds * saved[:, None], curvature * saved * saved)


class Extreme:
    """The largest of each group of arguments, or the smallest. The arguments are its *pieces*.

    Attributes:
        sizes: The number of pieces in each group. The groups lie side by side.
        sign: 1 for the largest, and -1 for the smallest.
        is_positive: Whether no piece can be negative, and none is a constant.
        group: That of each piece.
        firsts: The first piece of each group.
    """

    def __init__(self, sizes: np.ndarray, sign: int, is_positive: bool) -> None:
        self.sizes, self.sign, self.is_positive = sizes, sign, is_positive
        self.group = np.repeat(np.arange(len(sizes)), sizes)
        self.firsts = np.cumsum(sizes) - sizes

    def forward(self, a: Array, gap: Array | None) -> tuple[Array, Any]:
        """The exact results, and the pieces."""
        return self.sign * np.maximum.reduceat(self.sign * a, self.firsts), a

    def backward(self, saved: Any, seeds: Array, curvature: Array, by: Weighting) -> Reversed:
        """As for `Entrywise`. Pieces that tie share the slope."""
        is_extreme = 1.0 * (saved == self.forward(saved, None)[0][self.group])
        share = is_extreme / np.add.reduceat(is_extreme, self.firsts)[self.group]
        return Reversed(seeds[self.group] * share[:, None], curvature[self.group] * share)
