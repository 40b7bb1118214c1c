"""The state of one call of `solve`, and the interface between the search and a local method."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from jtod.errors import SolverError
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.task import Point, Task
from jtod.progress import progress_bar


class _Stopped(Exception):
    """Ends a run that is out of time or was interrupted. `Run.stoppable` catches it."""


class OutsideDomain(SolverError):
    """No start gave every formula a finite value."""

    def __str__(self) -> str:
        return "no start gives every formula a finite value; give a start at which they have one"


@dataclass
class Run:
    """The settings and records that all the searches of one `solve` call share.

    Attributes:
        solver: The name of the CVXPY solver.
        starts: The number of starts that the user asked for, if any.
        seed: The seed of the random starts.
        max_iterations: The limit for each start, or None for the local method's default.
        time_limit: The limit in seconds from `start_time`, if any.
        start_time: The value of `time.perf_counter` when the run began.
        solves: The outcome of each convex solve so far.
        stopped: "time_limit" or "interrupted", once the run has been stopped early.
        bar: The progress bar, if one was asked for.
        own_variables: The user's own CVXPY variables, by name.
    """

    solver: str
    starts: int | None
    seed: int
    max_iterations: int | None = None
    time_limit: float | None = None
    start_time: float = field(default_factory=time.perf_counter)
    solves: list[Any] = field(default_factory=list)
    stopped: str | None = None
    bar: Any = None
    own_variables: dict[str, Any] = field(default_factory=dict)

    def seconds(self) -> float:
        """The time since the run began."""
        return time.perf_counter() - self.start_time

    def tick(self, finished: int = 0) -> None:
        """Advance the progress bar by `finished` starts, and check the time limit.

        If the run is out of time or was interrupted, this leaves the enclosing `stoppable` block.
        """
        if self.bar is not None:
            self.bar.update(finished)
        if self.stopped or (self.time_limit is not None and self.seconds() > self.time_limit):
            raise _Stopped

    def seconds_left(self) -> float:
        """The time until the limit, after the same check as `tick`."""
        self.tick()
        return math.inf if self.time_limit is None else self.time_limit - self.seconds()

    @contextmanager
    def share_of_time(self, share: float) -> Iterator[None]:
        """Limit the searches in the block to this share of the time left.

        Reaching that limit stops only those searches. The run continues after the block.
        """
        limit = self.time_limit
        if limit is not None:
            now = self.seconds()
            self.time_limit = now + share * (limit - now)
        try:
            yield
        finally:
            self.time_limit = limit
            if self.stopped == "time_limit":
                self.stopped = None

    def add_starts(self, count: int) -> None:
        """Add `count` starts to the progress bar's total."""
        if self.bar is not None:
            self.bar.total += count

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Leave the block at the time limit or at Ctrl-C, and record which in `stopped`."""
        try:
            yield
        except _Stopped:
            self.stopped = self.stopped or "time_limit"
        except KeyboardInterrupt:
            self.stopped = "interrupted"

    @contextmanager
    def progress(self, shown: bool) -> Iterator[None]:
        """If `shown`, draw a bar on a terminal once the block has taken a second."""
        if not shown:
            yield
            return
        with progress_bar(shown, total=0, unit="start", miniters=0) as self.bar:
            yield


class BestSoFar:
    """The best feasible design of one search, which is also called the incumbent.

    Attributes:
        run: The run that the search belongs to.
        value: The design's cost, which is infinite until one is offered. Lower is better.
        history: The seconds elapsed and `value`, after each offer.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.value = math.inf
        self.history: list[tuple[float, float]] = []
        self._build: Callable[[], Design] | None = None
        self._best: Design | None = None

    def offer(self, value: float, build: Callable[[], Design]) -> None:
        """Record a feasible iterate whose cost is `value`, and check the time limit.

        `build` makes its design. That is slow, so it is called only if `best` asks for the design.
        """
        if value <= self.value:
            self.value = value
            self._build = build
            self._best = None
        self.history.append((self.run.seconds(), self.value))
        self.run.tick()

    def best(self) -> Design | None:
        """The best design offered so far, or None if there was no offer."""
        if self._best is None and self._build is not None:
            self._best = self._build()
        return self._best


class LocalMethod(Protocol):
    """A local optimiser, which offers its feasible iterates to `best_so_far`.

    The CVXPY driver and the fast path are the two kinds. A search calls `explore` for each round of
    starts, then `polish` once, and then `report`.
    """

    task: Task
    best_so_far: BestSoFar

    def explore(self, starts: Sequence[Point], given: bool = False) -> Array:
        """Descend from each start far enough to rank them, and return their costs, (starts,).

        Starts that were `given` may be good designs already, so the method stays close to them.
        """

    def polish(self) -> str:
        """Continue the best point to full accuracy, and return the design's status."""

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints in force, with its slacks and prices."""
