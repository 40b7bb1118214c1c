"""From a method's name to a finished design at one dimming level."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jtod.errors import InfeasibleError
from jtod.methods import fast
from jtod.methods.baselines import BASELINES
from jtod.methods.canonical import canonical
from jtod.methods.fast_robust import FastRobust
from jtod.methods.run import Record, Run
from jtod.methods.search import LocalMethod, search
from jtod.model import objectives
from jtod.model.design import Design
from jtod.model.scenario import Scenario

# The factories that each method gives to the driver.
STEPS = {
    "alternating": ["accelerated_step"],
    "alternating-joint": ["joint_step"],
    "alternating-blocks": ["precoder_step", "offset_step"],
    "gradient-projection": ["gradient_step"],
    "paper-sdp": ["paper_sdp_step"],
}
METHODS = ("auto", *STEPS, *BASELINES)
_GUESS = "guess"  # `auto` in NumPy alone, for a start


@dataclass(frozen=True)
class Plan:
    """A method (a name, or a list of factories), with the user's constraints and penalty."""

    method: Any
    constraints: Any = None
    penalty: Any = None

    def design(
        self, scenario: Scenario, run: Run, given: list[Design], count: int | None
    ) -> Design:
        """The best design from the `given` starts and our own: `count` in all, if that is set."""
        if self.is_baseline:
            design = BASELINES[self.method](scenario)
            history = np.array([objectives.value(design)])
            return dataclasses.replace(
                design,
                method=self.method,
                status="closed_form",
                history=history,
                history_seconds=np.array([run.seconds()]),
            )
        record, status = Record(run), ""
        name, local = self._local_method(scenario, record)
        count = count or len(given) or local.default_starts
        with run.stoppable():
            status = search(local, self._seeded(name, scenario, run, given, count), count)
        if (best := record.best()) is None:
            if run.stopped == "interrupted":
                raise KeyboardInterrupt
            raise InfeasibleError("the time limit passed before any feasible design was found")
        forms = (canonical(best, reorder=reorder) for reorder in (True, False))
        best = next((form for form in forms if local.accepts(best, form)), best)
        seconds, history = np.array(record.history).T
        best = dataclasses.replace(
            best, method=name, status=status, history=history, history_seconds=seconds
        )
        if not run.stopped:
            with run.stoppable():  # the report of a finished run takes one more solve
                return local.report(best)
        return local.report(dataclasses.replace(best, status=run.stopped or status))

    @property
    def is_baseline(self) -> bool:
        """Whether the method is a formula and not a search."""
        return isinstance(self.method, str) and self.method in BASELINES

    def is_stock(self, scenario: Scenario) -> bool:
        """Whether the constraints are just `nonnegative`, `power` and `color`."""
        return not self.constraints and scenario.led_peak is None

    def rough(self, scenario: Scenario) -> "Plan | None":
        """The plan without its last steps, where those are SDPs and the rest is NumPy."""
        return Plan(_GUESS) if scenario.robust and self._is_fast(scenario) else None

    def _is_fast(self, scenario: Scenario) -> bool:
        plain = self.is_stock(scenario) and self.penalty is None and fast.applies(scenario)
        return plain and self.method in ("auto", _GUESS)

    def _local_method(self, scenario: Scenario, record: Record) -> tuple[str, LocalMethod]:
        if not self._is_fast(scenario):
            return self._driver(scenario, record)
        if not scenario.robust:
            return "fast-path", fast.FastPath(scenario, record)
        exact = None if self.method == _GUESS else self._driver(scenario, record)[1]
        return "fast-path+alternating", FastRobust(scenario, record, exact)

    def _driver(self, scenario: Scenario, record: Record) -> tuple[str, LocalMethod]:
        # CVXPY takes a second to import, and the fast path has no need of it.
        from jtod import formulations
        from jtod.formulations.working_set import WorkingSetStep, is_large
        from jtod.methods.alternating import Alternating

        auto = self.method == "auto"
        name = "alternating" if auto else self.method if isinstance(self.method, str) else "custom"
        factories = [getattr(formulations, step) for step in STEPS.get(name, [])] or self.method
        smooth = not scenario.robust and not objectives.GOALS[scenario.minimize].worst
        large = is_large(scenario)
        if auto and large and smooth:
            name, factories = "working-set", [WorkingSetStep, formulations.gradient_step]
        local = Alternating(scenario, record, factories, self.constraints, self.penalty)
        if scenario.robust or (auto and large):
            local.default_starts = 3 if large else 6
        local.patience = 0 if name == "working-set" else local.patience
        return name, local

    def _seeded(
        self, name: str, scenario: Scenario, run: Run, given: list[Design], count: int
    ) -> Iterator[Design]:
        """`given`, and the optima of easier problems as further starts.

        Those are only guesses: the driver moves them into the constraints in force.
        """
        spare = count - len(given)
        if scenario.robust and spare > 0:
            nominal, spare = Plan("auto", self.constraints, self.penalty), spare - 1
            yield nominal.design(scenario.replace(uncertainty=0), run, [], None)
        guessing = self.method == "auto" and not name.startswith("fast-path")
        for start in given:
            # A dense start would make a dense working set.
            if name != "working-set" or np.count_nonzero(start.precoder) < start.precoder.size / 4:
                yield start
            if guessing:
                yield _stock_optimum(scenario, run, 1, [start])
        for factor in (1, 10, 0.01)[: max(spare, 0) if guessing else 0]:
            yield _stock_optimum(scenario, run, factor, [])


def _stock_optimum(scenario: Scenario, run: Run, factor: float, given: list[Design]) -> Design:
    """The stock problem's design at `factor` times the noise."""
    variance = factor * scenario.thermal_variance
    stock = scenario.replace(
        led_peak=None, minimize="sum_mse", weights=None, thermal_variance=variance
    )
    return Plan(_GUESS).design(stock, run, given, None)
