"""A precoder, offset and equalizer, with every figure computed from those matrices."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.display import brief, html_table
from jtod.model import goals, lighting, mse
from jtod.model.scenario import Scenario
from jtod.model.sinr import sinr
from jtod.model.worst_case import robust_equalizer, worst_case

_DEAD = 0.95  # of r, the MSE of guessing zero
_BEST: Any = None

STOPPED_SHORT = {
    "iteration_limit": "it reached the iteration limit",
    "time_limit": "it reached the time limit",
    "interrupted": "it was interrupted",
    "stalled": "its steps stopped making progress",
    "solver_failure": "the convex solvers failed",
}


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A transceiver for a scenario, as `jtod.solve` returns it.

    `Design(scenario, precoder, offset)` scores your own matrices, with the best equalizer unless
    you pass one. That checks their shapes but does not ask them to be feasible.

    Attributes:
        precoder: P, emitters x streams; diagonal on an uplink.
        offset: b, one per emitter.
        equalizer: G, streams x detectors; diagonal on a downlink.
        method: The method that ran.
        solver: The convex solver, or None if none was needed. "A+B" means that B stood in for A.
        status: "converged", "closed_form", "given", or why the run stopped short.
        history: The best objective so far, at the first feasible point and after each iteration.
        history_seconds: When each entry of `history` was reached.
        convex_solves: How many convex problems were solved, over all starts.
        solver_iterations: The solvers' own iterations, over those problems.
        seconds: The time spent, of which `compile_seconds` in CVXPY and `solver_seconds` solving.
        penalty: The value of the user's penalty.
        own_objective: The value of the user's own objective, under "minimize" or "maximize".
        variables: The values of the user's own CVXPY variables, by name.
        residuals: By constraint, its violation relative to its natural size; 0 when it is met.
        slacks: By constraint, its right side minus its left, in the user's units.
        prices: By constraint, how far the objective improves per unit that it is loosened.
            Empty unless the run converged.
        settings: The arguments that `solve` was given.
        versions: The versions of the packages that computed the design.
    """

    scenario: Scenario
    precoder: Array
    offset: Array
    equalizer: Array = _BEST
    _: KW_ONLY
    method: str | None = None
    solver: str | None = None
    status: str = "given"
    history: Array = field(default_factory=lambda: np.empty(0))
    history_seconds: Array = field(default_factory=lambda: np.empty(0))
    convex_solves: int = 0
    solver_iterations: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    solver_seconds: float = 0.0
    penalty: float = 0.0
    own_objective: Mapping[str, float] = field(default_factory=dict)
    variables: Mapping[str, Array] = field(default_factory=dict)
    residuals: Mapping[str, float] = field(default_factory=dict)
    slacks: Mapping[str, Array] = field(default_factory=dict)
    prices: Mapping[str, Array] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        s = self.scenario
        if not isinstance(s, Scenario):
            raise InputError(f"scenario must be a jtod.Scenario, not {type(s).__name__}")
        P = self._keep("precoder", self.precoder, (s.emitter_count, s.stream_count), -np.inf)
        b = self._keep("offset", self.offset, (s.emitter_count,), 0)
        G = self.equalizer
        if G is None:
            G = (robust_equalizer if s.robust else mse.wiener)(s, P, b)
        G = self._keep("equalizer", G, (s.stream_count, len(s.channel)), -np.inf)
        for link, name, M in (("uplink", "precoder", P), ("downlink", "equalizer", G)):
            if s.link == link and np.count_nonzero(M) > np.count_nonzero(M.diagonal()):
                raise InputError(f"the {name} of the {link} must be diagonal")
        if self.status == "given" and not self.residuals:
            residuals, slacks = lighting.residuals_and_slacks(s, P, b)
            object.__setattr__(self, "residuals", residuals)
            object.__setattr__(self, "slacks", slacks)

    def _keep(self, name: str, value: Any, shape: tuple[int, ...], low: float) -> Array:
        values = checks.array(name, value, low)
        if values.shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {values.shape}")
        object.__setattr__(self, name, values)
        return values

    @cached_property
    def stream_mse(self) -> Array:
        """Each stream's or user's MSE on the scenario's channel."""
        return mse.stream_mse(self.scenario, self.precoder, self.offset, self.equalizer)

    @property
    def mse(self) -> float:
        """The sum of `stream_mse`."""
        return float(self.stream_mse.sum())

    @cached_property
    def worst_stream_mse(self) -> Array:
        """Each user's worst MSE over its channel errors; `stream_mse` without uncertainty."""
        if not self.scenario.robust:
            return self.stream_mse
        return worst_case(self.scenario, self.precoder, self.offset, self.equalizer)[0]

    @property
    def worst_case_mse(self) -> float:
        """The sum of `worst_stream_mse`."""
        return float(self.worst_stream_mse.sum())

    @cached_property
    def error_covariance(self) -> Array:
        """The covariance of ŝ - s."""
        return mse.error_covariance(self.scenario, self.precoder, self.offset, self.equalizer)

    @cached_property
    def sinr(self) -> Array:
        """Each stream's SINR, as a ratio; under uncertainty, the one that its worst MSE ensures."""
        if self.scenario.robust:
            return goals.sinr_at_mse(self.scenario.symbol_variance, counted_mse(self))
        return sinr(self.scenario, self.precoder, self.offset, self.equalizer)

    @cached_property
    def stream_rate(self) -> Array:
        """½ log₂(1 + `sinr` / Γ), in bits per symbol."""
        return goals.bits(goal_parameters(self.scenario), self.sinr)

    @property
    def rate(self) -> float:
        """The sum of `stream_rate`."""
        return float(self.stream_rate.sum())

    @property
    def maximizes(self) -> bool:
        """Whether a larger `objective` is the better."""
        if self.own_objective:
            return "maximize" in self.own_objective
        return self.scenario.maximize is not None

    @property
    def objective(self) -> float:
        """The value of the scenario's goal or of the user's own, made worse by the penalty."""
        if self.scenario.minimize == "dimming":
            return self.dimming
        values = list(self.own_objective.values()) or [
            goal_value(self, goal_parameters(self.scenario))
        ]
        return values[0] + (-self.penalty if self.maximizes else self.penalty)

    @property
    def dimming(self) -> float:
        """The power emitted, as a fraction of `total_power`."""
        return float(self.offset.sum() / lighting.full_power(self.scenario))

    @property
    def swing(self) -> Array:
        """How far each emitter's intensity moves above and below its offset."""
        return lighting.swing(self.scenario, self.precoder)

    @property
    def dead_streams(self) -> list[int]:
        """The indices of the streams or users that carry next to nothing."""
        poor = self.worst_stream_mse >= _DEAD * self.scenario.symbol_variance
        # Zero forcing can have a larger MSE still, on a stream that is noisy but not dead.
        gain = np.vecdot(self.equalizer, (self.scenario.channel @ self.precoder).T)
        return np.flatnonzero(poor & (gain < 0.5)).tolist()

    @property
    def warnings(self) -> list[str]:
        """What a reader of this design must be told."""
        notes = []
        if self.status in STOPPED_SHORT:
            why = STOPPED_SHORT[self.status]
            notes.append(f"the run stopped short because {why}; the design may not be the best")
        if self.dead_streams and not self.own_objective:  # that may value other things
            notes.append(_dead_note(self))
        if (dark := np.flatnonzero(self.swing > self.offset + 1e-7 * self.offset.mean())).size:
            notes.append(
                f"some symbols drive emitters below zero (no. {_listed(dark)}); error rates clip"
                " the light there, but the MSE, the SINR and the rates do not"
            )
        return notes

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design to a .json, .npz or .mat file, which `jtod.load_design` reads."""
        from jtod.files.designs import save_design

        save_design(self, path)

    def _summary(self) -> list[tuple[str, object]]:
        s = self.scenario
        noun = "stream" if s.link == "p2p" else "user"
        sizes = f"{s.emitter_count} emitters, {len(s.channel)} detectors, {s.stream_count} {noun}s"
        effort = f"{self.convex_solves} convex solves on {self.solver}, " if self.solver else ""
        rows: list[tuple[str, object]] = [("link", f"{s.link}: {sizes}"), ("status", self.status)]
        if self.method:
            rows.append(("method", f"{self.method} ({effort}{self.seconds:.2f} s)"))
        goal = "your own" if self.own_objective else s.goal
        if goal not in ("sum_mse", "dimming") or s.weights is not None or self.penalty:
            rows.append(("objective", f"{self.objective:.6g} ({goal})"))
        rows += [("sum rate", self.rate), (f"rate per {noun}", self.stream_rate)]
        rows += [("sum MSE", self.mse), (f"MSE per {noun}", self.stream_mse)]
        if s.robust:
            rows += [("worst-case MSE", self.worst_case_mse), ("  per user", self.worst_stream_mse)]
        rows += [("dimming", self.dimming), ("offset", self.offset), ("swing", self.swing)]
        if s.room is not None and s.efficacy is not None:
            rows.append(("illuminance", _lux_range(self)))
        if s.color is not None:
            rows.append(("colour (u'v')", s.color.chromaticity(self.offset)))
        for name, violation in self.residuals.items():
            text = f"residual {violation:.1g}"
            if name in self.prices and (price := np.ravel(self.prices[name])).size:
                text += f", top price {price[np.abs(price).argmax()]:.3g}"
            rows.append((f"[{name}]", text))
        return rows

    def __str__(self) -> str:
        rows = self._summary()
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:{width}}  {brief(value)}" for name, value in rows)

    def __repr__(self) -> str:
        return f"<Design {self.scenario.link}, mse={self.mse:.6g}, status={self.status!r}>"

    def _repr_html_(self) -> str:
        return html_table("Design", [*self._summary(), *(("warning", w) for w in self.warnings)])


def goal_parameters(scenario: Scenario) -> goals.GoalParameters:
    """What the goals need to know of a scenario."""
    given = 1 if scenario.weights is None else np.asarray(scenario.weights)
    weights = given * np.ones(scenario.stream_count)
    return goals.GoalParameters(scenario.symbol_variance, scenario.snr_gap, weights)


def counted_mse(design: Design) -> Array:
    """The MSE that counts for each stream: its worst case, under uncertainty. Never zero."""
    return np.maximum(design.worst_stream_mse, mse.negligible(design.scenario))


def goal_value(design: Design, counted: goals.GoalParameters) -> float:
    """The design's value on its scenario's goal."""
    goal = goals.GOALS[design.scenario.goal]
    if goal.uses_eigenvalues:
        scores = goals.principal_axes(design.error_covariance)[0]
    elif goal.score is goals.rate:
        scores = design.stream_rate  # unlike the MSE, it is right for any equalizer
    else:
        scores = goal.score(counted, counted_mse(design)).value
    return float(goal.value(counted.weights, scores))


def _lux_range(design: Design) -> str:
    try:
        lux = design.scenario.lux_per_watt() @ design.offset
    except InputError as error:  # too large a grid must not hide the design
        return str(error)
    return f"{lux.min():.4g} to {lux.max():.4g} lx, mean {lux.mean():.4g}"


def _dead_note(design: Design) -> str:
    s, dead = design.scenario, design.dead_streams
    count, which, goal = s.stream_count, _listed(dead), goals.GOALS[s.goal]
    if s.link == "p2p":
        alive = count - len(dead)
        remedy = f"try fewer streams: streams = {alive}" if alive else "the SNR is too low"
        return f"{len(dead)} of {count} streams are dead (no. {which}); {remedy}"
    if not (s.channel if s.link == "downlink" else s.channel.T)[dead].any():
        remedy = "their gains are all zero"
    elif design.status in ("given", "closed_form"):
        remedy = "they get next to no signal"
    elif goal.fair:
        remedy = "the channel and the constraints leave them next to no signal"
    else:
        fair = "maximize = 'min_rate'" if goal.maximized else "minimize = 'max_mse'"
        remedy = f"serve fewer users, or set {fair}"
    return f"{len(dead)} of {count} users are abandoned (no. {which}); {remedy}"


def _listed(indices: Any) -> str:
    return ", ".join(str(k + 1) for k in indices)
