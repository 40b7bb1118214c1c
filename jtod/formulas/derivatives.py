"""The derivative of one atom in one of its arguments, as the slopes that `slopes` describes.

An atom without exact slopes takes central differences, since CVXPY's own gradients are missing or
wrong for some atoms.
"""

from typing import Any

import numpy as np

from jtod.formulas import internals
from jtod.formulas.atoms import rules_of
from jtod.formulas.expressions import finite
from jtod.formulas.graph import apply
from jtod.inputs.checks import Array

_DIFFERENCE_STEP = 1e-5  # of a central difference, relative to the argument
# An argument counts as at least this share of its size. Near a pole or the edge of the domain the
# share is tiny, because a difference must not step across.
_LEAST_SHARE, _LEAST_SHARE_AT_EDGE = 1e-3, 1e-12


class Derivative:
    """The derivative of `atom` in the argument at `position`, whose entries have this `size`.

    Attributes:
        sources: For each entry of the atom, the entries of the argument that it depends on.
    """

    def __init__(self, atom: Any, position: int, size: Array) -> None:
        self._exact, sources = rules_of(atom).slopes
        self.sources = sources(atom, position)
        self._atom = atom
        self._position = position
        self._size = np.ravel(size)
        has_edge = isinstance(atom, internals.DivExpression) or bool(internals.own_domain(atom))
        self._least = self._size * (_LEAST_SHARE_AT_EDGE if has_edge else _LEAST_SHARE)

    def slopes(self, values: list[Array]) -> Array:
        """The slopes at these values of the arguments, per size of each source. All are finite."""
        with np.errstate(all="ignore"):
            slopes = self._exact(self._atom, values, self._position)
            is_known = np.isfinite(slopes)
            if not is_known.all():  # there is no rule, or the slope is infinite, as for √0
                slopes = np.where(is_known, slopes, self._differences(values))
            return slopes * self._size[self.sources]

    def _differences(self, values: list[Array]) -> Array:
        """The derivatives by central differences: one-sided at an edge, and 0 where there is none.

        No two entries of a column of `sources` affect the same entry of the atom, so a whole
        column takes one difference.
        """
        argument = np.asarray(values[self._position])
        step = _DIFFERENCE_STEP * np.maximum(np.abs(argument.ravel()), self._least)

        def at(change: Array) -> Array:
            moved = list(values)
            moved[self._position] = argument + change.reshape(argument.shape)
            return apply(self._atom, moved).ravel()

        centre = at(np.zeros(argument.size))
        found = np.empty(self.sources.shape)
        for column, entries in enumerate(self.sources.T):
            change = np.zeros(argument.size)
            change[entries] = step[entries]
            up, down = at(change), at(-change)
            one_sided = np.where(np.isfinite(up), up - centre, centre - down)
            rise = np.where(np.isfinite(up - down), (up - down) / 2, one_sided)
            found[:, column] = rise / step[entries]
        return finite(found)
