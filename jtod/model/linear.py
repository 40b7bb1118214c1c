"""Linear constraints as plain matrices, in the user's units."""

from typing import Any, NamedTuple

import numpy as np

from jtod.inputs.checks import Array


class LightConstraints(NamedTuple):
    """`by_swing @ swing + by_offset @ b ≤ limit`, or `= limit`.

    With `is_maximum`, the first axis lists the pieces of a maximum, which count as one row.
    """

    by_swing: Array
    by_offset: Array
    limit: Array
    equality: bool = False
    is_maximum: bool = False

    def slack(self, P: Array, swing: Array, b: Array) -> Array:
        """The right side minus the left."""
        slack = np.asarray(self.limit - self.by_swing @ swing - self.by_offset @ b)
        return np.asarray(slack.min(0)) if self.is_maximum else slack

    def size(self) -> Array:
        """The largest coefficient of each row."""
        sizes = np.maximum(np.abs(self.by_swing), np.abs(self.by_offset)).max(-1)
        return np.asarray(sizes.max(0) if self.is_maximum else sizes)


class PrecoderEqualities(NamedTuple):
    """`matrix @ P.ravel() = 0`, where each row of the sparse matrix touches one column of P."""

    matrix: Any
    shape: tuple[int, ...]
    equality: bool = True

    def slack(self, P: Array, swing: Array, b: Array) -> Array:
        """The right side minus the left."""
        return -(self.matrix @ P.ravel()).reshape(self.shape)

    def size(self) -> Array:
        """The largest coefficient of each row."""
        return abs(self.matrix).max(1).toarray().reshape(self.shape)


# The parts of each named constraint.
Linear = dict[str, list[LightConstraints | PrecoderEqualities]]


def masked_entries(constraints: Linear) -> np.ndarray:
    """The indices in `P.ravel()` of the entries that an equality of their own holds at zero."""
    parts = (part for group in constraints.values() for part in group)
    matrices = [part.matrix for part in parts if isinstance(part, PrecoderEqualities)]
    entries = [matrix[np.diff(matrix.indptr) == 1].indices for matrix in matrices]
    return np.concatenate([np.empty(0, int), *entries])


def joined(parts: list[Array]) -> Array:
    """One constraint's rows as they are, or those of a list of constraints end to end."""
    if len(parts) == 1:
        return np.asarray(parts[0], dtype=float)
    return np.concatenate([np.empty(0), *map(np.ravel, parts)])


def report(
    constraints: Linear, P: Array, swing: Array, b: Array, unit: float
) -> tuple[dict[str, float], dict[str, Array]]:
    """How far each constraint is broken, in multiples of an offset `unit`, and its slack."""
    residuals, slacks = dict.fromkeys(constraints, 0.0), {}
    for name, parts in constraints.items():
        values = [part.slack(P, swing, b) for part in parts]
        for part, slack in zip(parts, values, strict=True):
            excess = (abs(slack) if part.equality else -slack) / np.maximum(part.size(), 1e-300)
            residuals[name] = max(residuals[name], float(excess.max(initial=0)) / unit)
        slacks[name] = joined(values)
    return residuals, slacks
