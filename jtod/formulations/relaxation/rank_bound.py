"""A valid inequality for groups with more users than independent channels.

Whatever the precoder, the MSEs of a group of users satisfy::

    Σ_k MSE_k / r  ≥  users - rank of their rows of H.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from jtod.formulations.relaxation.box import Box
from jtod.formulations.relaxation.scores import SinrCost
from jtod.inputs.checks import Array

_MARGIN_PER_USER = 1e-9  # loosens each inequality, against rounding


class OverloadedGroups(NamedTuple):
    """Groups of users that outnumber their independent channels.

    Attributes:
        members: Of shape (groups, users), with 1 for a member and 0 otherwise.
        excess: Each group's number of users less an upper bound on its rank.
    """

    members: Array
    excess: Array

    def inequalities(self, cost: SinrCost, box: Box, r: float) -> tuple[Array, Array]:
        """A and b of A φ ≥ b, where φ is each user's cost as a fraction of its range on the box.

        An MSE that is convex in φ lies under its secant. Any other lies under its greatest value.
        """
        least_sinr, greatest_sinr = box.sinr_range(r)
        at_worst = 1 / (1 + least_sinr)  # MSE / r at φ = 1
        at_best = 1 / (1 + greatest_sinr) if cost.mse_is_convex else at_worst
        margin = _MARGIN_PER_USER * self.members.sum(1)
        return self.members * (at_worst - at_best), self.excess - self.members @ at_best - margin


def overloaded_groups(H: Array) -> OverloadedGroups:
    """Those among some likely groups: all users, equal users, and users of the same emitters."""
    everyone = np.ones(len(H), bool)
    same_channel = (H[:, None] == H).all(-1)
    # Row k has the users who receive from no emitter that user k does not receive from.
    same_emitters = ~((H[None] > 0) & (H[:, None] == 0)).any(-1)
    groups = np.unique(np.vstack([everyone, same_channel, same_emitters]), axis=0)
    excess = np.array([group.sum() - _greatest_rank(H[group]) for group in groups], float)
    return OverloadedGroups(groups[excess > 0].astype(float), excess[excess > 0])


def _greatest_rank(matrix: Array) -> int:
    """An upper bound on the rank, from zeros and equal rows or columns. It needs no tolerance."""
    distinct = np.unique(np.unique(matrix, axis=0), axis=1)
    return int(structural_rank(csr_array(distinct)))
