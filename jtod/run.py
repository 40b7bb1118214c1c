"""The bookkeeping of one run: its limits, its best design so far and its history."""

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
    """Unwinds a run that is out of time, or that was interrupted in an inner search."""


class OutsideDomain(SolverError):
    """No start gave every formula a finite value."""

    def __str__(self) -> str:
        return "no start gives every formula a finite value; give a start at which they have one"


@dataclass
class Run:
    """What the searches of one `solve` call share."""

    solver: str
    starts: int | None
    seed: int
    max_iterations: int | None = None
    time_limit: float | None = None
    began: float = field(default_factory=time.perf_counter)
    solves: list[Any] = field(default_factory=list)  # the outcome of each convex solve
    stopped: str | None = None
    bar: Any = None
    own_variables: dict[str, Any] = field(default_factory=dict)  # the user's, by name

    def seconds(self) -> float:
        """The time since the run began."""
        return time.perf_counter() - self.began

    def tick(self, finished: int = 0) -> None:
        """Move the progress bar on by `finished` starts, and stop if the run is over."""
        if self.bar is not None:
            self.bar.update(finished)
        if self.stopped or (self.time_limit is not None and self.seconds() > self.time_limit):
            raise _Stopped

    def seconds_left(self) -> float:
        """The time until the limit. Like `tick`, it stops a run that is over."""
        self.tick()
        return math.inf if self.time_limit is None else self.time_limit - self.seconds()

    @contextmanager
    def share_of_time(self, share: float) -> Iterator[None]:
        """Limit the searches in the block to this share of the time left. The run then goes on."""
        limit, now = self.time_limit, self.seconds()
        if limit is not None:
            self.time_limit = now + share * (limit - now)
        try:
            yield
        finally:
            self.time_limit = limit
            if self.stopped == "time_limit":
                self.stopped = None

    def expect(self, starts: int) -> None:
        """Lengthen the progress bar."""
        if self.bar is not None:
            self.bar.total += starts

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Leave the block at the time limit or at Ctrl-C, and note why."""
        try:
            yield
        except _Stopped:
            self.stopped = self.stopped or "time_limit"
        except KeyboardInterrupt:
            self.stopped = "interrupted"

    @contextmanager
    def progress(self, shown: bool) -> Iterator[None]:
        """Show a bar on standard error, once the block has taken a second."""
        if not shown:
            yield
            return
        with progress_bar(shown, total=0, unit="start", miniters=0) as self.bar:
            yield


class BestSoFar:
    """The best feasible design of one search, and how its cost fell."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.value = math.inf
        self.history: list[tuple[float, float]] = []
        self._make: Callable[[], Design] | None = None
        self._best: Design | None = None

    def offer(self, value: float, make: Callable[[], Design]) -> None:
        """Note one iteration. `make` builds its design, and is called only when that is needed."""
        if value <= self.value:
            self._make, self._best, self.value = make, None, value
        self.history.append((self.run.seconds(), self.value))
        self.run.tick()

    def best(self) -> Design | None:
        """The best design offered so far."""
        if self._best is None and self._make is not None:
            self._best = self._make()
        return self._best


class LocalMethod(Protocol):
    """Descends from given points, and offers every iterate to `best_so_far`."""

    task: Task
    best_so_far: BestSoFar

    def explore(self, starts: Sequence[Point], given: bool = False) -> Array:
        """Descend from each start far enough to rank them. Returns the cost that each reached.

        Starts that were `given` may be good designs already.
        """

    def polish(self) -> str:
        """Take the best point to full accuracy, and say why it stopped."""

    def accepts(self, design: Design, other: Design) -> bool:
        """Whether `other` is feasible and as good as `design`."""

    def report(self, design: Design) -> Design:
        """`design`, checked against the constraints in force, with its slacks and prices."""
