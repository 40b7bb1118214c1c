"""`certify`: a bound on the global optimum of a downlink, and the best design found on the way."""

import math
from dataclasses import dataclass

from tqdm import tqdm

from jtod.certificates import scope
from jtod.certificates.branch_and_bound import BranchAndBound
from jtod.certificates.dual_bound import DualBound
from jtod.certificates.incumbent import Incumbent
from jtod.formulations.relaxation.node import NodeProblem
from jtod.inputs import checks
from jtod.model.design import Design, goal_parameters
from jtod.model.metrics import goals, sinr
from jtod.model.task import Constraints, Task
from jtod.progress import progress_bar
from jtod.run import Run

_LEAST_GAP = 1e-6  # a smaller gap is lost in the solver's tolerance
_GREATEST_GAP = 0.5  # a larger number is more likely a percentage than a fraction
_GAP_MARGIN = 0.99  # the search aims at this share of the gap, so that rounding cannot exceed it
_LEAST_RATE = 1e-9  # in bits; the least divisor of a gap, since a rate can be zero
# The objective's unit is at least this share of a typical rate, even if the design's rate is 0.
_LEAST_UNIT_SHARE = 0.01


@dataclass(frozen=True)
class Certificate:
    """A proved bound on the global optimum, as `jtod.certify` returns it.

    Attributes:
        design: The design given, or a better one that was found. One that comes straight from a
            relaxation has the status "feasible".
        bound: No design that meets the constraints has a better `objective` than this. If the
            search stopped very early, it is 0 for an MSE and infinite for a rate.
        gap: `abs(bound - design.objective) / design.objective`. A rate under 1e-9 bits counts as
            1e-9 in the divisor.
        status: "proved" if the gap is within the one asked for. Otherwise "time_limit",
            "interrupted", or "stalled" if the search ended without closing it.
        convex_solves: How many node problems were solved.
        seconds: The wall time spent.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], link="downlink", thermal_variance=1, total_power=3
        ... )
        >>> certificate = jtod.certify(jtod.solve(scenario), gap=0.01)
        >>> certificate.bound <= certificate.design.objective and certificate.gap <= 0.01
        True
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
    """Prove how near a downlink design is to the global optimum.

    The method is spatial branch and bound on each user's signal gain and interference plus noise.
    On each box the goal is replaced by planes of its convex envelope, which gives a convex problem
    (see `jtod.formulations.node_problem`). Boxes are reduced by bound tightening. Every bound is
    recomputed in NumPy by weak duality, so an inaccurate solve weakens it but cannot make it false.

    A `cp.Parameter` in a constraint is taken at the value that it has at the call, and is not
    changed. A user's signal is assumed positive only if the form of the constraints shows that
    negating its column of P changes nothing. Otherwise both signs are searched, which can double
    the time for each such user.

    Args:
        design: A design for a downlink with thermal noise, linear access, a built-in goal, and one
            detector and one stream per user. It may have no uncertainty, samples or noise streams.
        gap: The relative gap at which to stop, from 1e-6 to 0.5.
        time_limit: The seconds after which to stop with the bound so far, or None for no limit.
            Ctrl-C stops in the same way.
        constraints: Convex constraints by name, as for `solve`. A design keeps only the names of
            those that it was solved with, so they must be given again.
        progress: Show the gap in a bar during a long run. A bar needs a terminal on standard error.

    Returns:
        A `Certificate`, with the `bound`, the `gap` and the best `design` found.

    Raises:
        InputError: For a bad argument, or a problem that is not covered. The message says why.
        InfeasibleError: If the design violates a constraint, and no other is found.
        SolverError: If the design found in its place fails the check of the constraints too.

    Warns:
        DesignWarning: If the design violates a constraint, and another has taken its place.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], link="downlink", thermal_variance=1, total_power=3
        ... )
        >>> certificate = jtod.certify(jtod.solve(scenario))
        >>> certificate.status, round(certificate.bound, 2)  # the optimum is r / (1 + r), r = 5
        ('proved', 0.83)
    """
    gap, time_limit = checked_options(gap, time_limit)
    run = Run(solver="CLARABEL", starts=None, seed=0, time_limit=time_limit)
    task = scope.task_of(design, constraints)
    incumbent = Incumbent(design, task, constraints, run)
    incumbent.ensure_feasible()
    with progress_bar(progress, bar_format="certifying: {desc} [{n} solves, {elapsed}]") as bar:
        prover = _Prover(task, incumbent, gap, run, bar)
        with run.stoppable():
            if incumbent.design is design and design.status != "converged":
                incumbent.search_locally()
            prover.run()
    incumbent.assign_user_variables()
    bound = prover.bound()
    proved_gap = gap_of(incumbent.design, bound)
    status = "proved" if proved_gap <= gap else run.stopped or "stalled"
    return Certificate(
        incumbent.design, bound, proved_gap, status, prover.solve_count, run.seconds()
    )


def checked_options(
    gap: float = 1e-3, time_limit: float | None = None
) -> tuple[float, float | None]:
    """The `gap` and the `time_limit` of `certify`, if they are in range."""
    if time_limit is not None:
        time_limit = checks.positive("time_limit", time_limit)
    return checks.number("gap", gap, _LEAST_GAP, _GREATEST_GAP), time_limit


def gap_of(design: Design, bound: float) -> float:
    """How far a design is from a bound, as a fraction of its objective."""
    return abs(bound - design.objective) / _gap_divisor(design)


class _Prover:
    """Runs the branch and bound, gives its points to the incumbent, and lowers its cutoff."""

    def __init__(self, task: Task, incumbent: Incumbent, gap: float, run: Run, bar: tqdm) -> None:
        self._task = task
        self._incumbent = incumbent
        self._gap = _GAP_MARGIN * gap
        self._run = run
        self._bar = bar
        self._node_count = 0
        self._tree: BranchAndBound | None = None

    @property
    def solve_count(self) -> int:
        """How many node problems were solved."""
        return self._tree.bounder.solve_count if self._tree else 0

    def run(self) -> None:
        """Search until the gap is closed. The time limit and Ctrl-C end it by an exception."""
        self._run.tick()
        task = self._task
        unit = _objective_unit(self._incumbent.design)
        if task.scenario.minimize == "dimming":
            task = scope.dimmed(task, unit)
        node = NodeProblem(task)
        node.unit = unit
        cutoff = node.scaled_objective(self._target_bound())
        self._tree = BranchAndBound(node, cutoff, self._seconds_left, self._on_node)
        self._tree.run()

    def bound(self) -> float:
        """The bound proved so far, as a value of the goal."""
        design = self._incumbent.design
        if self._tree is None:
            return math.inf if design.maximizes else 0.0
        bound = self._tree.node.objective(self._tree.bound)
        better_of = max if design.maximizes else min
        return max(float(better_of(bound, design.objective)), 0.0)

    def _target_bound(self) -> float:
        """The bound that would close the gap."""
        design = self._incumbent.design
        return design.objective - self._task.goal.sign * self._gap * _gap_divisor(design)

    def _seconds_left(self) -> float:
        """Stop if the run is over, update the progress bar, and return the time that remains."""
        seconds = self._run.seconds_left()
        if not self._bar.disable:
            gap = gap_of(self._incumbent.design, self.bound())
            self._bar.set_description_str(f"gap {100 * gap:.3g} %", refresh=False)
            self._bar.update(self.solve_count - self._bar.n)
        return seconds

    def _on_node(self, dual: DualBound, beats_cutoff: bool) -> None:
        """Search locally from a node's point if it is a new incumbent, or if a search is due."""
        tree = self._tree
        assert tree is not None
        self._node_count += 1
        # At nodes 4, 16, 64 and so on, so that local searches take an ever smaller share of time.
        is_due = self._node_count > 1 and math.log2(self._node_count) % 2 == 0
        if not (beats_cutoff or is_due) or not tree.bounder.load_solution(dual):
            return
        point = tree.node.lifted.point(self._incumbent.variable_names)
        is_new_incumbent = beats_cutoff and self._incumbent.try_point(point)
        if is_new_incumbent or is_due:
            self._incumbent.search_locally(point)
        tree.cutoff = min(tree.cutoff, tree.node.scaled_objective(self._target_bound()))


def _gap_divisor(design: Design) -> float:
    return max(design.objective, _LEAST_RATE) if design.maximizes else design.objective


def _objective_unit(design: Design) -> float:
    """The order of magnitude of the optimum, by which the node problem is scaled."""
    if not design.maximizes:
        return design.objective
    scenario = design.scenario
    parameters = goal_parameters(scenario)
    typical_rates = goals.bits(parameters, sinr.typical_sinr(scenario))
    typical = goals.GOALS[scenario.goal].value(parameters.weights, typical_rates)
    return max(_gap_divisor(design), _LEAST_UNIT_SHARE * float(typical))
