"""Branch and bound over boxes in the users' planes. All values are the node problem's `level`."""

import heapq
import itertools
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np

from jtod.certificates.conic import Answer, Conic
from jtod.certificates.first_box import first_box
from jtod.formulations.relaxation.node import Node
from jtod.formulations.relaxation.planes import SAFETY, Box
from jtod.inputs.checks import Array

_SHRINKING = 0.9  # a box is shrunk again while each round takes its size below this fraction
_SIGNAL = 0.3  # what a width in t counts for. Scores are mostly convex in it, so it matters less
_LEAN = 0.25  # how far a split moves from the middle of a box towards the node's solution


class Tree:
    """Every design whose level is below `cutoff` lies in one of the open boxes.

    That holds at every moment, so the search may be stopped at any. `cutoff` may only fall.
    `clock` is called before each solve, and gives the seconds left. `found` is given each node's
    answer, and whether its precoder seems to beat the cutoff.
    """

    def __init__(
        self,
        node: Node,
        cutoff: float,
        clock: Callable[[], float] = lambda: np.inf,
        found: Callable[[Answer, bool], None] = lambda *_: None,
    ) -> None:
        self.node, self.cutoff, self._clock, self._found = node, cutoff, clock, found
        self._r, self._K = node.scenario.symbol_variance, node.scenario.stream_count
        self.conic = Conic(node.problem, node.ranges, clock)
        self._order = itertools.count()
        self._latest = -np.inf  # what is known by now of the box that is being worked on
        # A bound, a tie-break, the box (None for all designs), and whether to shrink it.
        self.open: list[tuple[float, int, Box | None, bool]] = [(-np.inf, -1, None, True)]

    @property
    def bound(self) -> float:
        """No design has a lower level."""
        tops = [entry[0] for entry in self.open[:3]]  # the heap's top, and its two branches
        return min(self.cutoff, max(self._latest, *tops[:1]), *tops[1:]) if tops else self.cutoff

    def run(self) -> None:
        """Search until the bound reaches the cutoff."""
        while self.bound < self.cutoff:
            bound, _, box, shrink = self.open[0]
            box = box or first_box(self.node, self.conic, self._clock)
            # The parent stays on top, and so covers its children, until they are all in.
            for least, child, again in self._expand(bound, box, shrink):
                heapq.heappush(self.open, (least, next(self._order), child, again))
            self._latest = -np.inf
            heapq.heappop(self.open)

    def _expand(self, bound: float, whole: Box, shrink: bool) -> Iterator[tuple[float, Box, bool]]:
        if (box := self._tightened(whole)) is None:
            return
        self._latest = max(bound, 0 if self.node.dims else self.node.total(self._best(box)))
        answer = self._solve(box)
        self._latest = bound = max(self._latest, answer.bound)
        if bound >= self.cutoff:
            return
        truth = self._true_sinr(answer)
        total = self.node.total(self.node.weights * self.node.figures["goal"].score.value(truth))
        self._found(answer, total < self._most)
        # The cutoff may have fallen.
        if bound >= self.cutoff or not (smaller := self._tightened(self._by_slopes(box, answer))):
            return
        if shrink:
            if (shrunk := self._shrunk(smaller)) is not None:
                before, after = (_widths(one, self._r)[0].sum() for one in (box, shrunk))
                yield bound, shrunk, after < _SHRINKING * before
        elif not box.signs.all():
            excess = self._claimed_sinr(box, answer) / (1 + truth)
            chosen = np.arange(self._K) == np.where(box.signs == 0, excess, -1).argmax()
            for sign in (1, -1):
                signs = np.where(chosen, sign, box.signs)
                yield bound, smaller._replace(signs=signs), bool(signs.all())
        else:
            for half in self._halves(box, smaller, answer):
                yield bound, half, False

    def _solve(self, box: Box, aim: tuple[cp.Variable, Array] | None = None) -> Answer:
        # A limit on its own objective would only make the node harder to solve.
        self.node.ceiling = np.inf if aim is None else self.cutoff
        self.conic.set(self.node.values(box))
        return self.conic.minimize(aim)

    @property
    def _most(self) -> float:
        """The limit on the users' total score."""
        return 1 if self.node.dims else self.cutoff

    def _best(self, box: Box) -> Array:
        """Each user's best weighted score."""
        best = self.node.weights * self.node.figures["goal"].score.value(box.sinr_range(self._r)[1])
        return best - 1e-13 * np.abs(best)

    def _tightened(self, box: Box) -> Box | None:
        """Without the SINRs too low for the cutoff, even if all other users do their best."""
        node, score = self.node, self.node.figures["goal"].score
        most, weights, best = self._most, node.weights, self._best(box)
        rounding = 1e-13 * np.abs(best).sum()
        if node.total(best) > most + rounding:
            return None
        others = 0 if node.task.goal.worst else best.sum() - best - rounding
        floor = np.maximum(box.least_sinr, score.floor((most - others) / weights))
        box = box._replace(least_sinr=floor).tidy(self._r)
        return None if box.empty else box._replace(high=np.maximum(box.low, box.high))

    def _cut(self, box: Box, low: Array, high: Array) -> Box:
        """The part of a box between fractions of its t, its y and each figure in the `planes`."""
        width, floor = (box.high - box.low)[:2], box.least_sinr
        least, most = box.low.copy(), box.high.copy()
        least[:2] = np.maximum(least[:2], (box.low[:2] + low[:2] * width) * (1 - SAFETY))
        most[:2] = np.minimum(most[:2], (box.low[:2] + high[:2] * width) * (1 + SAFETY))
        for (name, figure), share in zip(self.node.figures.items(), high[2:], strict=True):
            planes = self.node.planes[name]
            floor = np.maximum(floor, figure.score.floor(planes.best + share * planes.spread))
        return Box(least, most, floor, box.signs)

    @property
    def _fractions(self) -> list[cp.Variable]:
        return [self.node.along, self.node.up, *(f.share for f in self.node.figures.values())]

    def _by_slopes(self, box: Box, answer: Answer) -> Box:
        """Without the parts in which the answer's own bound passes the cutoff."""
        slopes = np.array([answer.slopes[self.conic.columns(v)] for v in self._fractions])
        with np.errstate(all="ignore"):
            span = np.fmin((self.cutoff - answer.bound) / np.abs(slopes), 1)
        return self._cut(box, np.where(slopes < 0, 1 - span, 0), np.where(slopes > 0, span, 1))

    def _shrunk(self, box: Box) -> Box | None:
        """Minimise and maximise each coordinate, under the cutoff."""
        count = len(self._fractions)
        aims = [(0, -1), (1, 1), (0, 1), (1, -1), *((i, -1) for i in range(2, count))]
        for (i, sign), k in itertools.product(aims, range(self._K)):
            least = self._solve(box, (self._fractions[i], sign * np.eye(self._K)[k])).bound
            if least == np.inf:
                return None
            low, high = np.zeros((count, self._K)), np.ones((count, self._K))
            (low if sign > 0 else high)[i, k] = np.clip(sign * least, 0, 1)
            if (rest := self._tightened(self._cut(box, low, high))) is None:
                return None
            box = rest
        return box

    def _halves(self, box: Box, smaller: Box, answer: Answer) -> Iterator[Box]:
        """Split the user whose scores are furthest above their planes."""
        node, sinr, errors = self.node, self._claimed_sinr(box, answer), np.zeros(self._K)
        for name, figure in node.figures.items():
            planes, share = node.planes[name], answer.x[self.conic.columns(figure.share)]
            missed = (figure.score.value(sinr) - planes.best) / planes.spread - share
            price = self.conic.price(answer, f"{name}_constant").reshape(-1, self._K).sum(0)
            errors += np.clip(missed, 0, 1) * (np.abs(price) + 1e-6)
        widths, shift = _widths(smaller, self._r)
        k = int(((errors + 1e-9) * np.minimum(widths.max(0), 0.01)).argmax())
        i = int(widths[:, k].argmax())
        low, high = smaller.low[i, k] + shift[i, k], smaller.high[i, k] + shift[i, k]
        at = np.clip(self._claimed(box, answer)[i, k] + shift[i, k], low, high)
        cut = at**_LEAN * np.sqrt(low * high) ** (1 - _LEAN) - shift[i, k]
        for side in ("low", "high"):
            limits = getattr(smaller, side).copy()
            limits[i, k] = cut
            yield smaller._replace(**{side: limits})

    def _claimed(self, box: Box, answer: Answer) -> Array:
        parts = np.clip([answer.x[self.conic.columns(v)] for v in self._fractions[:2]], 0, 1)
        return box.low[:2] + parts * (box.high - box.low)[:2]

    def _claimed_sinr(self, box: Box, answer: Answer) -> Array:
        t, y = self._claimed(box, answer)
        return self._r * t * t / y

    def _true_sinr(self, answer: Answer) -> Array:
        s, node = self.node.scenario, self.node
        p = answer.x[self.conic.columns(node.lifted.x.p)].reshape(-1, self._K)
        power = self._r * (s.channel @ p * (s.mean_offset / s.symbol_peak)) ** 2
        noise = s.thermal_variance * np.maximum(answer.x[self.conic.columns(node.noise)], 1)
        return power.diagonal() / ((power * (1 - np.eye(self._K))).sum(1) + noise)


def _widths(box: Box, r: float) -> tuple[Array, Array]:
    """The logarithmic widths in t and y, and what is added to each so that it is above zero."""
    shift = np.array(
        [0.1 * np.minimum(np.sqrt(box.low[1] / r), box.high[0]) + 1e-150, 0 * box.low[1]]
    )
    return np.log((box.high[:2] + shift) / (box.low[:2] + shift)) * [[_SIGNAL], [1]], shift
