"""Best-first spatial branch and bound over boxes in each user's signal t and unwanted power y.

The open box with the lowest bound is taken, and its node problem is solved. A box whose bound
reaches the cutoff is pruned. Any other is reduced, and then split in two. There are three kinds of
bound tightening:

- Feasibility-based: a user's SINR must allow the cutoff when all other users do their best.
- By reduced costs: the node's multipliers show which parts of the box are beyond the cutoff.
- Optimisation-based: each coordinate is minimised and maximised under the cutoff. That takes
  several solves per user, so it is done only at the root, and again once all signs are fixed.

All bounds and cutoffs here are values of `NodeProblem.scaled_objective`, which is minimised.

The search branches on the user with the largest relaxation error, weighted by the multipliers.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from jtod.certificates.dual_bound import DualBound, DualBounder
from jtod.certificates.intervals import SUM_ROUNDING
from jtod.certificates.root_box import root_box
from jtod.formulations.relaxation.box import MARGIN, SIGNAL, UNWANTED, Box
from jtod.formulations.relaxation.node import NodeProblem
from jtod.inputs.checks import Array
from jtod.model.metrics.sinr import sinr_of_response

_T_AND_Y = slice(SIGNAL, UNWANTED + 1)  # the rows of a box that are branched on

# Optimisation-based tightening is repeated while a round leaves less than this share of the size.
_REPEAT_BELOW = 0.9
# A width in t counts for this much of one in y. The costs are mostly convex in t, so their
# envelopes lose less there.
_SIGNAL_WIDTH_WEIGHT = 0.3
# A split is this far from the middle of the box towards the node's solution. Near the solution it
# removes more of the envelope's error, and near the middle it keeps both halves small.
_TOWARDS_SOLUTION = 0.25
# A user whose logarithmic width is below this loses priority for branching, in proportion.
_NARROW_WIDTH = 0.01
# These keep priorities positive, so that the errors decide where the multipliers are zero, and the
# widths where the errors are.
_LEAST_MULTIPLIER = 1e-6
_LEAST_ERROR = 1e-9


class OpenBox(NamedTuple):
    """An entry of the priority queue.

    Attributes:
        bound: A lower bound on the designs in the box.
        order: Breaks ties in favour of the older box.
        box: The box, or None for the root before it is computed.
        optimize_limits: Whether to apply optimisation-based tightening, in place of a split.
    """

    bound: float
    order: int
    box: Box | None
    optimize_limits: bool


class BranchAndBound:
    """The search tree. It may be stopped at any moment, and `bound` is then valid.

    Args:
        node: The relaxation.
        cutoff: The first cutoff.
        seconds_left: Called before each solve, for its time limit. It may raise to stop the search.
        on_node: Called with each node's result, and whether its precoder seems to beat the cutoff.

    Attributes:
        cutoff: Every design whose value is below this lies in an open box. It may only be lowered.
        open_boxes: A heap of the boxes that are neither pruned nor split.
        bounder: The compiled node problem.
    """

    def __init__(
        self,
        node: NodeProblem,
        cutoff: float,
        seconds_left: Callable[[], float] = lambda: np.inf,
        on_node: Callable[[DualBound, bool], None] = lambda *_: None,
    ) -> None:
        self.node = node
        self.cutoff = cutoff
        self.bounder = DualBounder(node.problem, node.ranges, seconds_left)
        self.open_boxes = [OpenBox(-np.inf, -1, None, optimize_limits=True)]
        self._seconds_left = seconds_left
        self._on_node = on_node
        self._r = node.scenario.symbol_variance
        self._user_count = node.scenario.stream_count
        self._goal_cost = node.costs["goal"].cost
        # α and β, and then φ for each cost: the coordinates that bound tightening works on.
        self._fractions = [node.signal_fraction, node.unwanted_fraction]
        self._fractions += [relaxed.fraction for relaxed in node.costs.values()]
        self._order = itertools.count()
        self._current_bound = -np.inf  # of the box that is being processed

    @property
    def bound(self) -> float:
        """A lower bound on all designs."""
        if not self.open_boxes:
            return self.cutoff
        # The top of the heap is being processed. The next lowest is one of its two children.
        top, *next_lowest = (entry.bound for entry in self.open_boxes[:3])
        return min(self.cutoff, max(self._current_bound, top), *next_lowest)

    def run(self) -> None:
        """Search until the bound reaches the cutoff."""
        while self.bound < self.cutoff:
            # The parent stays in the heap until all its children are in, in case of an interrupt.
            for child in self._children(self.open_boxes[0]):
                heapq.heappush(self.open_boxes, child)
            self._current_bound = -np.inf
            heapq.heappop(self.open_boxes)

    def _children(self, parent: OpenBox) -> Iterator[OpenBox]:
        """Bound a box, and yield the boxes that replace it: none if it is pruned."""
        node = self.node
        whole = parent.box or root_box(node, self.bounder, self._seconds_left)
        box = self._tighten_by_cutoff(whole)
        if box is None:
            return
        interval_bound = 0 if node.minimizes_dimming else node.total_cost(self._best_costs(box))
        self._current_bound = max(parent.bound, interval_bound)
        dual = self._solve(box)
        bound = max(self._current_bound, dual.bound)
        self._current_bound = bound
        if bound >= self.cutoff:
            return

        true_sinr = self._true_sinr(dual)
        true_cost = node.total_cost(node.weights * self._goal_cost.value(true_sinr))
        self._on_node(dual, true_cost < self._cost_limit)
        if bound >= self.cutoff:  # `on_node` may have lowered the cutoff
            return
        reduced = self._tighten_by_cutoff(self._tighten_by_reduced_costs(box, dual))
        if reduced is None:
            return

        def child(part: Box, optimize_limits: bool) -> OpenBox:
            return OpenBox(bound, next(self._order), part, optimize_limits)

        if parent.optimize_limits:
            reduced = self._tighten_by_optimization(reduced)
            if reduced is not None:
                size_before = _log_widths(box, self._r).sum()
                size_after = _log_widths(reduced, self._r).sum()
                yield child(reduced, size_after < _REPEAT_BELOW * size_before)
        elif not box.signs.all():
            # Fix the open sign of the user whose SINR the relaxation overstates most.
            overstatement = self._relaxed_sinr(box, dual) / (1 + true_sinr)
            user = np.where(box.signs == 0, overstatement, -1).argmax()
            for sign in (1, -1):
                signs = box.signs.copy()
                signs[user] = sign
                yield child(reduced._replace(signs=signs), bool(signs.all()))
        else:
            for half in self._split(box, reduced, dual):
                yield child(half, False)

    def _solve(
        self, box: Box, linear_objective: tuple[cp.Variable, Array] | None = None
    ) -> DualBound:
        """Bound the goal on a box, or else a linear objective subject to the cutoff."""
        # A limit on the objective that is minimised would only make the problem harder to solve.
        self.node.ceiling = np.inf if linear_objective is None else self.cutoff
        self.bounder.set_parameters(self.node.parameter_values(box))
        return self.bounder.minimize(linear_objective)

    @property
    def _cost_limit(self) -> float:
        """The limit on the users' total cost: the cutoff, or for dimming the scaled MSE target."""
        return 1 if self.node.minimizes_dimming else self.cutoff

    def _best_costs(self, box: Box) -> Array:
        """A lower bound on each user's weighted cost."""
        _, greatest_sinr = box.sinr_range(self._r)
        costs = self.node.weights * self._goal_cost.value(greatest_sinr)
        return costs - SUM_ROUNDING * np.abs(costs)

    def _tighten_by_cutoff(self, box: Box) -> Box | None:
        """Exclude the SINRs too low for the cutoff, whatever the others. None if none is left."""
        node = self.node
        best = self._best_costs(box)
        rounding = SUM_ROUNDING * np.abs(best).sum()
        if node.total_cost(best) > self._cost_limit + rounding:
            return None
        other_users = 0 if node.task.goal.worst else best.sum() - best - rounding
        needed_sinr = self._goal_cost.least_sinr((self._cost_limit - other_users) / node.weights)
        box = box._replace(least_sinr=np.maximum(box.least_sinr, needed_sinr)).propagated(self._r)
        if box.is_empty:
            return None
        return box._replace(high=np.maximum(box.low, box.high))  # they may cross by rounding

    def _tighten_by_reduced_costs(self, box: Box, dual: DualBound) -> Box:
        """Exclude the parts in which the bound from the same multipliers exceeds the cutoff."""
        slopes = np.array([dual.reduced_costs[self.bounder.columns(v)] for v in self._fractions])
        with np.errstate(all="ignore"):  # a slope may be 0
            width = np.fmin((self.cutoff - dual.bound) / np.abs(slopes), 1)
        low = np.where(slopes < 0, 1 - width, 0)
        high = np.where(slopes > 0, width, 1)
        return self._restrict(box, low, high)

    def _tighten_by_optimization(self, box: Box) -> Box | None:
        """Minimise and maximise each coordinate under the cutoff. None if nothing is left."""
        K = self._user_count
        count = len(self._fractions)
        minimum, maximum = 1, -1  # the sign of the objective
        # The greatest t and the least y go first, since they limit the best SINR.
        targets = [(SIGNAL, maximum), (UNWANTED, minimum), (SIGNAL, minimum), (UNWANTED, maximum)]
        targets += [(row, maximum) for row in range(UNWANTED + 1, count)]
        for (row, sign), user in itertools.product(targets, range(K)):
            bound = self._solve(box, (self._fractions[row], sign * np.eye(K)[user])).bound
            if bound == np.inf:
                return None
            low = np.zeros((count, K))
            high = np.ones((count, K))
            limits = low if sign == minimum else high
            limits[row, user] = np.clip(sign * bound, 0, 1)
            tightened = self._tighten_by_cutoff(self._restrict(box, low, high))
            if tightened is None:
                return None
            box = tightened
        return box

    def _restrict(self, box: Box, low: Array, high: Array) -> Box:
        """The part of the last box solved that is within limits on the `_fractions`, a row each."""
        origin = box.low[_T_AND_Y]
        width = (box.high - box.low)[_T_AND_Y]
        new_low = box.low.copy()
        new_high = box.high.copy()
        new_low[_T_AND_Y] = np.maximum(origin, (origin + low[_T_AND_Y] * width) * (1 - MARGIN))
        upper_ends = (origin + high[_T_AND_Y] * width) * (1 + MARGIN)
        new_high[_T_AND_Y] = np.minimum(box.high[_T_AND_Y], upper_ends)

        # An upper limit on a cost is a lower limit on the SINR.
        least_sinr = box.least_sinr
        cost_fractions = high[UNWANTED + 1 :]
        for (name, relaxed), fraction in zip(self.node.costs.items(), cost_fractions, strict=True):
            envelope = self.node.envelopes[name]
            cost_limit = envelope.best + fraction * envelope.spread
            least_sinr = np.maximum(least_sinr, relaxed.cost.least_sinr(cost_limit))
        return Box(new_low, new_high, least_sinr, box.signs)

    def _split(self, box: Box, reduced: Box, dual: DualBound) -> Iterator[Box]:
        """The two halves of `reduced`, which is what tightening left of the solved `box`.

        The user with the greatest envelope error is split, in the wider of its two coordinates.
        """
        widths = _log_widths(reduced, self._r)
        envelope_error = self._envelope_error(box, dual) + _LEAST_ERROR
        user = int((envelope_error * np.minimum(widths.max(0), _NARROW_WIDTH)).argmax())
        place = (int(widths[:, user].argmax()), user)

        # The middle and the move towards the solution are both on a logarithmic scale.
        shift = _log_shifts(reduced, self._r)[place]
        low = reduced.low[place] + shift
        high = reduced.high[place] + shift
        solution = np.clip(self._relaxed_t_and_y(box, dual)[place] + shift, low, high)
        middle = np.sqrt(low * high)
        split_at = solution**_TOWARDS_SOLUTION * middle ** (1 - _TOWARDS_SOLUTION) - shift
        for side in ("low", "high"):
            limits = getattr(reduced, side).copy()
            limits[place] = split_at
            yield reduced._replace(**{side: limits})

    def _envelope_error(self, box: Box, dual: DualBound) -> Array:
        """How far each user's costs are above their envelopes, weighted by the multipliers."""
        sinr = self._relaxed_sinr(box, dual)
        total = np.zeros(self._user_count)
        for name, relaxed in self.node.costs.items():
            envelope = self.node.envelopes[name]
            true_fraction = (relaxed.cost.value(sinr) - envelope.best) / envelope.spread
            error = true_fraction - dual.x[self.bounder.columns(relaxed.fraction)]
            by_plane = self.bounder.sensitivity(dual, f"{name}_intercept")
            multiplier = by_plane.reshape(-1, self._user_count).sum(0)
            total += np.clip(error, 0, 1) * (np.abs(multiplier) + _LEAST_MULTIPLIER)
        return total

    def _relaxed_t_and_y(self, box: Box, dual: DualBound) -> Array:
        """The values of t and y in the node's solution, of shape (2, users)."""
        fractions = [dual.x[self.bounder.columns(v)] for v in self._fractions[_T_AND_Y]]
        return box.low[_T_AND_Y] + np.clip(fractions, 0, 1) * (box.high - box.low)[_T_AND_Y]

    def _relaxed_sinr(self, box: Box, dual: DualBound) -> Array:
        """The SINR at the t and y of the node's solution."""
        t, y = self._relaxed_t_and_y(box, dual)
        return self._r * t * t / y

    def _true_sinr(self, dual: DualBound) -> Array:
        """The SINR at the precoder and the noise of the node's solution."""
        node = self.node
        scenario = node.scenario
        scaled_precoder = dual.x[self.bounder.columns(node.lifted.x.p)]
        precoder_unit = scenario.mean_offset / scenario.symbol_peak
        response = scenario.channel @ scaled_precoder.reshape(-1, self._user_count) * precoder_unit
        noise = scenario.thermal_variance * np.maximum(dual.x[self.bounder.columns(node.noise)], 1)
        return sinr_of_response(self._r, response, np.eye(len(response)), noise)


def _log_shifts(box: Box, r: float) -> Array:
    """What is added to t and to y before taking logarithms, of shape (2, users)."""
    signal_shift = box.signal_shift(r, box.low[UNWANTED]) + 1e-150  # its square is still above 0
    return np.array([signal_shift, np.zeros_like(signal_shift)])


def _log_widths(box: Box, r: float) -> Array:
    """The weighted logarithmic widths of a box in t and in y, of shape (2, users)."""
    shifts = _log_shifts(box, r)
    widths = np.log((box.high[_T_AND_Y] + shifts) / (box.low[_T_AND_Y] + shifts))
    return widths * [[_SIGNAL_WIDTH_WEIGHT], [1]]
