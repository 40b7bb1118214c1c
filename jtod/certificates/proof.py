"""`certify`: a bound on the global optimum of a downlink, and the best design found on the way."""

import math
from dataclasses import dataclass

from tqdm import tqdm

from jtod.certificates import scope
from jtod.certificates.conic import Answer
from jtod.certificates.incumbent import Incumbent
from jtod.certificates.tree import Tree
from jtod.formulations.relaxation.node import Node
from jtod.inputs import checks
from jtod.model import goals, lighting, mse
from jtod.model.design import Design, goal_parameters
from jtod.model.task import Constraints, Task
from jtod.progress import progress_bar
from jtod.run import Run

_LEAST_GAP = 1e-6
_NO_RATE = 1e-9  # bits; a gap is measured against at least this, since a rate can be zero


@dataclass(frozen=True)
class Certificate:
    """What `jtod.certify` proved.

    Attributes:
        design: The design given, or a better one.
        bound: No design that meets the constraints has a better `objective` than this.
        gap: The distance from `design.objective` to `bound`, as a fraction of the first.
        status: "proved" if that is within the gap asked for; else "time_limit" or "interrupted".
        convex_solves: How many node problems were solved.
        seconds: The time spent.
    """

    design: Design
    bound: float
    gap: float
    status: str
    convex_solves: int
    seconds: float

    def __str__(self) -> str:
        side = "above" if self.design.maximizes else "below"
        return (
            f"no design has {self.design.scenario.goal} {side} {self.bound:.7g}; this one has"
            f" {self.design.objective:.7g}, a gap of {100 * self.gap:.3g} %"
            f" ({self.status}: {self.convex_solves} convex solves, {self.seconds:.2f} s)"
        )


def certify(
    design: Design,
    gap: float = 1e-3,
    time_limit: float | None = 60,
    *,
    constraints: Constraints | None = None,
    progress: bool = True,
) -> Certificate:
    """Prove how near a downlink design is to the global optimum, by branch and bound.

    Args:
        design: A design for a downlink without uncertainty, with a shipped goal.
        gap: The relative gap at which to stop, from 1e-6 to 0.5.
        time_limit: The seconds after which to stop with the bound so far. Ctrl-C does the same.
        constraints: As for `solve`. Those that the design was solved with must be given again.
        progress: Show the gap on standard error during a long run.

    Raises:
        InputError: For a problem that is not covered. The message says why.
        InfeasibleError: If the design breaks a constraint, and no other is found.

    >>> import jtod
    >>> link = jtod.Scenario(gains=[[1]], link="downlink", thermal_variance=1, total_power=3)
    >>> round(certify(jtod.solve(link)).bound, 2)  # the optimum is r / (1 + r)
    0.83
    """
    gap, limit = checked(gap, time_limit)
    run = Run("CLARABEL", None, 0, time_limit=limit)
    task = scope.task_of(design, constraints)
    best = Incumbent(design, task, constraints, run)
    best.begin()
    with progress_bar(progress, bar_format="certifying: {desc} [{n} solves, {elapsed}]") as bar:
        search = _Search(task, best, gap, run, bar)
        with run.stoppable():
            if best.design is design and design.status != "converged":
                best.search()
            search.run()
    best.hand_back()
    bound, left = search.standing()
    status = "proved" if left <= gap else run.stopped or "stalled"
    return Certificate(best.design, bound, left, status, search.solves, run.seconds())


def checked(gap: float = 1e-3, time_limit: float | None = None) -> tuple[float, float | None]:
    """`certify`'s two numbers, if they are in range."""
    limit = None if time_limit is None else checks.positive("time_limit", time_limit)
    return checks.number("gap", gap, _LEAST_GAP, 0.5), limit


def gap_of(design: Design, bound: float) -> float:
    """How far a design is from a bound, as a fraction of its objective."""
    return abs(bound - design.objective) / _size(design)


class _Search:
    """Joins the tree, which proves, to the incumbent, which tells it what need not be proved."""

    def __init__(self, task: Task, best: Incumbent, gap: float, run: Run, bar: tqdm) -> None:
        self._task, self._best, self._run, self._bar = task, best, run, bar
        self._gap, self._nodes = 0.99 * gap, 0  # so that rounding leaves it within the gap
        self._tree: Tree | None = None

    @property
    def solves(self) -> int:
        return self._tree.conic.solves if self._tree else 0

    def run(self) -> None:
        self._run.tick()
        task, unit = self._task, _unit(self._best.design)
        node = Node(scope.dimmed(task, unit) if task.scenario.minimize == "dimming" else task)
        node.unit = unit
        self._tree = Tree(node, node.level(self._enough()), self._clock, self._found)
        self._tree.run()

    def standing(self) -> tuple[float, float]:
        """The bound and the gap."""
        design, tree = self._best.design, self._tree
        bound = tree.node.objective(tree.bound) if tree else self._task.goal.sign * -math.inf
        bound = max(bound, design.objective) if design.maximizes else min(bound, design.objective)
        bound = max(float(bound), 0.0)
        return bound, gap_of(design, bound)

    def _enough(self) -> float:
        """The bound that would close the gap."""
        design = self._best.design
        return design.objective - self._task.goal.sign * self._gap * _size(design)

    def _clock(self) -> float:
        run = self._run
        run.tick()
        if not self._bar.disable:
            self._bar.set_description_str(f"gap {100 * self.standing()[1]:.3g} %", refresh=False)
            self._bar.update(self.solves - self._bar.n)
        return (run.time_limit or math.inf) - run.seconds()

    def _found(self, answer: Answer, promising: bool) -> None:
        """Descend from a node's point if it is the best so far, and ever more seldom if not."""
        tree, best = self._tree, self._best
        assert tree is not None
        self._nodes += 1
        due = self._nodes > 1 and math.log2(self._nodes) % 2 == 0
        if (promising or due) and tree.conic.unpack(answer):
            point = tree.node.lifted.point(best.names)
            if (promising and best.take(point)) or due:
                best.search(point)
            tree.cutoff = min(tree.cutoff, tree.node.level(self._enough()))


def _size(design: Design) -> float:
    return max(design.objective, _NO_RATE) if design.maximizes else design.objective


def _unit(design: Design) -> float:
    """The size of the optimum. A poor design's rate says little of it."""
    s = design.scenario
    if not design.maximizes:
        return design.objective
    b, link = lighting.even_offset(s), goal_parameters(s)
    sinr = s.symbol_variance * (s.channel @ b / s.symbol_peak) ** 2 / mse.noise_variance(s, b)
    alone = goals.GOALS[s.goal].value(link.weights, goals.bits(link, sinr))
    return max(_size(design), 0.01 * float(alone))
