"""Run jtod or a peer from the same starts, and read off when it came near the best value."""

import time
from typing import NamedTuple

import numpy as np

from benchmarks.peers import Task, TooLarge, judge, textbook
from jtod.model.lighting import fill
from jtod.search.starts import initial
from jtod.studies.sweeps import quiet_solve

NEAR = 1.001


class Trace(NamedTuple):
    """The objective of each iterate, and the seconds at which it was reached."""

    seconds: np.ndarray
    values: np.ndarray

    @property
    def best(self):
        return self.values.min(initial=np.inf)

    def time_to(self, best):
        """The seconds to come within 0.1 % of `best`; infinite if that never happened."""
        return self.seconds[self.values <= NEAR * best].min(initial=np.inf)


def shared_starts(scenario, count):
    """The starts that `jtod.solve(scenario, starts=count)` makes for itself."""
    regular = [quiet_solve(scenario.replace(uncertainty=0), "auto")] if scenario.robust else []
    own = fill(scenario, initial(scenario, count - len(regular), np.random.default_rng(0)))
    return [*((d.precoder, d.offset) for d in regular), *zip(*own, strict=True)]


def run_jtod(scenario, method="auto", **options):
    design = quiet_solve(scenario, method, **options)
    return Trace(design.history_seconds, design.history)


def run_peer(peer, scenario, starts, goal, limit, ceiling=None):
    """Go through `starts` until one comes near `goal`. Building the model is on the clock."""
    task, seconds, values = Task(scenario, time.perf_counter() + limit, ceiling), [], []
    try:
        descend = peer(task)
    except TooLarge:
        return None
    for start in starts:
        if task.seconds_left < 0 or min(values, default=np.inf) <= NEAR * goal:
            break
        for left, P, b in descend(*start):
            paused = time.perf_counter()
            seconds.append(limit - left)
            values.append(judge(task, P, b))
            task.deadline += time.perf_counter() - paused
            if goal <= values[-1] <= NEAR * goal and peer is textbook:
                break  # it would crawl on for minutes; the others have ended their descent
    return Trace(np.array(seconds), np.array(values))
