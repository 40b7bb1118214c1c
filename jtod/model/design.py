"""A precoder, offset and equalizer, with every metric computed from those matrices."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import InputError
from jtod.inputs import checks, doubts
from jtod.inputs.checks import Array
from jtod.inputs.display import brief, html_table
from jtod.model import lighting
from jtod.model.decoding import links, shares
from jtod.model.decoding.data_streams import DEAD_MSE
from jtod.model.metrics import goals, mse
from jtod.model.metrics.mse import Link
from jtod.model.metrics.sinr import sinr
from jtod.model.metrics.worst_case import robust_equalizer, worst_case
from jtod.model.report import summary
from jtod.model.samples import fresh, sample_checks
from jtod.model.samples.averages import tail_mean
from jtod.model.samples.sampling import Sampling, checked_samples
from jtod.model.scenario import Scenario

_DEAD_GAIN = 0.5  # of (G H P)_kk, which is 1 under zero forcing
_LEAST_TIME = 1e-5  # with this weight, a step keeps the column of a user who has no time yet
_WIENER_FILTER: Any = None  # the default equalizer


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A transceiver for a scenario, as `jtod.solve` returns it.

    Make one yourself to score your own matrices. That checks their shapes, but does not ask them to
    be feasible. Every metric is computed from the matrices, under the model::

        x = P s + b,    y = H x + noise,    ŝ = G (y - H b)

    If the scenario has `samples`, each receiver takes the Wiener filter for each sample, and every
    metric is the mean over them, or over its `tail`. `equalizer` is that for the nominal gains.

    Args:
        scenario: The link that the design is for.
        precoder: P, emitters x streams, in the unit of the offset; diagonal on an uplink.
        offset: b, one per emitter, in the unit of `total_power`.
        equalizer: G, with a row for each of the scenario's `decodings` and a column for each
            detector; on a downlink, zero on other users' detectors. By default the Wiener filter.
        method: The method that ran, such as "fast-path" or "alternating".
        solver: The convex solver, or None if none was needed. "A+B" means that B was a fallback.
        status: "converged", "closed_form", "given", or why the run stopped short.
        history: The best objective so far, at the first feasible point and after each iteration.
        history_seconds: When each entry of `history` was reached.
        convex_solves: How many convex problems were solved, over all starts.
        solver_iterations: The solvers' own iterations, over those problems.
        seconds: The time that the run took.
        compile_seconds: The part of it that CVXPY took to prepare the problems.
        solver_seconds: The part of it that the solvers took.
        penalty: The value of the user's penalty.
        own_objective: The value of the user's own objective, under "minimize" or "maximize".
        variables: The values of the user's own CVXPY variables, by name. It also keeps the users'
            fractions of a common rate or of the time, if a formula decided them.
        residuals: By constraint, its violation relative to its size; 0 when it is met.
        slacks: By constraint, its right side minus its left, in the user's units.
        prices: By constraint, the shadow price: how far the objective improves per unit that the
            constraint is relaxed. Empty unless the run converged.
        settings: The arguments that `solve` was given.
        versions: The versions of the packages that computed the design.

    Raises:
        InputError: If a matrix has the wrong shape or structure, or an offset is negative.

    Example:
        >>> scenario = Scenario(gains=[[1]], thermal_variance=1, total_power=3)
        >>> design = Design(scenario, [[1]], [3])
        >>> design.sinr, round(design.mse, 4)  # the SINR is r = 5, and the MSE is r / (1 + r)
        (array([5.]), 0.8333)
    """

    scenario: Scenario
    precoder: Array
    offset: Array
    equalizer: Array = _WIENER_FILTER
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
        links.require_fixed_order(s, "a design")
        P = self._keep("precoder", self.precoder, (s.emitter_count, s.stream_count), -np.inf)
        b = self._keep("offset", self.offset, (s.emitter_count,), 0)
        G = self.equalizer
        if G is None:
            G = wiener_filter(s, P, b)
        layout = s.layout
        G = self._keep("equalizer", G, layout.detectors.shape, -np.inf)
        if layout.has_separate_senders and P[~layout.support(len(P))].any():
            raise InputError("the precoder of the uplink must be diagonal")
        if layout.has_separate_receivers and (G * (1 - layout.detectors)).any():
            form = "diagonal" if layout.is_paper_downlink else "zero on other users' detectors"
            raise InputError(f"the equalizer of the downlink must be {form}")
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
    def decoding_mse(self) -> Array:
        """The MSE r ‖(G H P - I)_d‖² + Σ_i G_di² n_i of each of the scenario's `decodings`."""
        return self._over_samples(self._sample_mse, 1)

    @cached_property
    def stream_mse(self) -> Array:
        """Each stream's MSE: the largest over its decodings. A noise stream has no entry."""
        return self._over_samples(self.scenario.layout.worst(self._sample_mse), 1)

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
        """The covariance of ŝ - s, over the decodings. Its diagonal is `decoding_mse`.

        With samples it is the mean over all of them, whatever the `tail`.
        """
        covariance = mse.error_covariance(*self._receivers)
        return covariance if self.scenario.samples is None else covariance.mean(0)

    @cached_property
    def decoding_sinr(self) -> Array:
        """Each decoding's SINR, as a ratio; under uncertainty, what its worst MSE ensures."""
        return self._over_samples(self._sample_sinr, -1)

    @cached_property
    def sinr(self) -> Array:
        """Each stream's SINR, as a ratio: the least over its decodings."""
        return self._over_samples(self.scenario.layout.worst(self._sample_sinr, -1), -1)

    @cached_property
    def stream_rate(self) -> Array:
        """Each stream's rate, ½ log₂(1 + SINR / Γ), in bits per symbol."""
        return self._over_samples(self._sample_stream_rates, -1)

    @cached_property
    def common_shares(self) -> Array:
        """Each user's share of the common stream's rate, in bits; zero without rate splitting.

        The shares are the best for the goal, or those that your formulas of `user_rate` chose.
        """
        layout = self.scenario.layout
        if layout.common is None:
            return np.zeros(layout.user_count)
        return self.stream_rate[layout.common] * user_fractions(self)

    @cached_property
    def time_shares(self) -> Array:
        """The share of the time in which each user is served. Without TDMA, each is 1.

        Under TDMA they sum to one. They are the scenario's, those that your formulas of `user_rate`
        chose, or else the best for the goal.
        """
        layout = self.scenario.layout
        return user_fractions(self) if layout.has_time_slots else np.ones(layout.user_count)

    @cached_property
    def user_rate(self) -> Array:
        """Each user's rate, in bits per symbol: that of its own streams, plus its common share.

        Under TDMA it is multiplied by the user's share of the time, which `stream_rate` is not. On
        a point-to-point link each stream counts as a user.
        """
        return self._over_samples(self.sample_rates, -1)

    @cached_property
    def sample_rates(self) -> Array:
        """Each user's rate on each sample, of shape (samples, users). Without samples, one row.

        A user gets the same fraction of the common rate on every sample.
        """
        layout, rates = self.scenario.layout, self._sample_stream_rates
        if layout.common is None:
            return rates @ layout.private.T * self.time_shares
        return rates @ layout.private.T + rates[:, [layout.common]] * user_fractions(self)

    @property
    def rate(self) -> float:
        """The sum of `user_rate`."""
        return float(self.user_rate.sum())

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
        if self.own_objective:
            (value,) = self.own_objective.values()
        else:
            value = goal_value(self, goal_parameters(self.scenario))
        return value + (-self.penalty if self.maximizes else self.penalty)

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
        """The indices, from 0, of the streams whose MSE is within 5 % of that of guessing zero."""
        poor = self.worst_stream_mse >= DEAD_MSE * self.scenario.symbol_variance
        if self.scenario.samples is not None:
            return np.flatnonzero(poor).tolist()
        # Zero forcing can have a larger MSE still, on a stream that is noisy but not dead.
        layout = self.scenario.layout
        response = mse.response(self.scenario.nominal, self.precoder, self.equalizer)
        gain = layout.worst(np.vecdot(response, layout.wanted), -1)
        return np.flatnonzero(poor & (gain < _DEAD_GAIN)).tolist()

    @property
    def warnings(self) -> list[str]:
        """Messages on what makes the design or its figures doubtful.

        They cover an early stop, abandoned users, a better decoding order, errors that cancellation
        passes on, negative light and too few samples. Streams, users and emitters count from 1.
        """
        return summary.warnings(self)

    @cached_property
    def fresh(self) -> "Design | None":
        """This design `on` fresh samples, if the scenario's `samples` is a `Sampling`; else None.

        They are drawn in the same way as the design's own, but independently. There are 500 (on
        a large link fewer), or the `count` if that is more. A design looks better on the samples
        that it was fitted to, so these are the metrics to publish. In a sweep every scheme has the
        fresh samples and the tail of its point, also one that sets `samples` to None.
        """
        return fresh.scored(self, self.scenario)

    def on(
        self, samples: ArrayLike | Sampling | Mapping[str, Any], *, tail: float | None = None
    ) -> "Design":
        """Score the same precoder and offset on other samples of the channel, or on one channel.

        Each receiver takes the Wiener filter for its own channel, also if this design is robust or
        has another equalizer. The users, their decoding order and their shares of a common rate or
        of the time stay as they are. The result's `objective` is the scenario's goal, with no
        formula of yours.

        Args:
            samples: A stack of gains of shape (samples, detectors, LEDs); one matrix of gains; or a
                `Sampling`, or a dict of its keys, to draw them. They are like the scenario's
                `gains`: before the responsivity and the colours.
            tail: The share of the worst samples that counts. By default the scenario's own.

        Returns:
            A design whose metrics, such as `user_rate` and `sample_rates`, are on those samples.

        Raises:
            InputError: If the gains have another shape, or a value is invalid.

        Example:
            >>> scenario = Scenario(gains=[[1]], pam_order=2, thermal_variance=1, total_power=1)
            >>> design = Design(scenario, [[1]], [1])
            >>> design.on([[[1]], [[0]]]).user_rate  # half a bit, or no light at all
            array([0.25])
        """
        s = self.scenario
        samples = checked_samples("samples", samples)
        tail = s.tail if tail is None else checks.number("tail", tail, high=1, above=True)
        keys = {"samples": samples, "tail": tail}
        if isinstance(samples, np.ndarray) and samples.shape == np.asarray(s.gains).shape:
            doubts.warn(sample_checks.doubts(samples[None], np.asarray(s.gains)))
            # It replaces the gains, so that the equalizer and the error rates are for it too.
            as_gains = {"gains": samples, "samples": None, **links.pinned_users(s)}
            keys = as_gains if samples.any() else {"samples": samples[None]}
        variables = dict(self.variables)
        if s.layout.has_shares:
            variables[shares.key(s)] = user_fractions(self)
        return Design(
            s.replace(uncertainty=0, **keys), self.precoder, self.offset, variables=variables
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design, with its scenario, to a file that `jtod.load_design` reads.

        Args:
            path: The file's name. Its ending chooses the format: .json, .npz or .mat.

        Raises:
            InputError: For another ending, or a file that cannot be written.
        """
        from jtod.files.designs import save_design

        save_design(self, path)

    @cached_property
    def _receivers(self) -> tuple[Link, Array, Array, Array]:
        """The link, P, b and G. With samples, the link and G have a first axis for them."""
        s, P, b = self.scenario, self.precoder, self.offset
        if s.samples is None:
            return s.nominal, P, b, self.equalizer
        return s.sampled, P, b, mse.wiener(s.sampled, P, b).equalizer

    @cached_property
    def _sample_mse(self) -> Array:
        """(samples, decodings), like the next."""
        return np.atleast_2d(mse.decoding_mse(*self._receivers))

    @cached_property
    def _sample_sinr(self) -> Array:
        if self.scenario.robust:
            return goals.sinr_at_mse(self.scenario.symbol_variance, counted_mse(self))[None]
        return np.atleast_2d(sinr(*self._receivers))

    @cached_property
    def _sample_stream_rates(self) -> Array:
        s = self.scenario
        return goals.bits(goal_parameters(s), s.layout.worst(self._sample_sinr, -1))

    def _over_samples(self, values: Array, sign: int) -> Array:
        """The mean or the tail. `sign` is 1 if the largest values are the worst, and else -1."""
        return values[0] if len(values) == 1 else tail_mean(values, self.scenario.tail, sign)

    def __str__(self) -> str:
        rows = summary.rows_of(self)
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:{width}}  {brief(value)}" for name, value in rows)

    def __repr__(self) -> str:
        return f"<Design {self.scenario.link}, mse={self.mse:.6g}, status={self.status!r}>"

    def _repr_html_(self) -> str:
        return html_table(
            "Design", [*summary.rows_of(self), *(("warning", w) for w in self.warnings)]
        )


def wiener_filter(scenario: Scenario, P: Array, b: Array) -> Array:
    """The equalizer with the least MSE; under uncertainty, with the least worst-case MSE."""
    return (
        robust_equalizer(scenario, P, b)
        if scenario.robust
        else mse.wiener(scenario.nominal, P, b).equalizer
    )


def goal_parameters(scenario: Scenario) -> goals.GoalParameters:
    """What the goals need to know of a scenario."""
    given = 1 if scenario.weights is None else np.asarray(scenario.weights)
    layout = scenario.layout
    if goals.GOALS[scenario.goal].is_over_users:
        weights = given * np.ones(layout.user_count)
    elif np.size(given) in (1, layout.decoded_count):
        weights = given * np.ones(layout.decoded_count)
    else:  # a user's weight counts for each of its streams
        weights = given @ layout.private
    return goals.GoalParameters(scenario.symbol_variance, scenario.snr_gap, weights)


def user_fractions(design: Design) -> Array:
    """Each user's fraction of the time or of the common rate: given, kept or else the best."""
    s, layout = design.scenario, design.scenario.layout
    if s.time_shares is not None:
        return np.asarray(s.time_shares) / np.sum(s.time_shares)
    fractions = design.variables.get(shares.key(s))
    if fractions is not None and np.shape(fractions) == (layout.user_count,):
        return np.asarray(fractions)
    if layout.has_time_slots:
        return shares.of_time(s, rates_alone(design))
    private, total = layout.private @ design.stream_rate, design.stream_rate[layout.common]
    return shares.of_common_rate(s, private, float(total))


def rates_alone(design: Design) -> Array:
    """Under TDMA, each user's rate within its own slot."""
    s = design.scenario
    return tail_mean(design._sample_stream_rates @ s.layout.private.T, s.tail, -1)  # noqa: SLF001


def rate_terms(design: Design) -> tuple[Array, Array, float]:
    """To first order, a user's rate is its share in bits plus a multiple of its streams' rates.

    Under TDMA, τ R is τ R₀ + τ₀ (R - R₀), where the share τ R₀ has the design's rate R₀.

    Returns:
        Each user's share at the design; the factor on a change of its streams' rates; and the
        factor on their rates at the design.
    """
    if design.scenario.layout.has_time_slots:
        return design.user_rate, np.maximum(design.time_shares, _LEAST_TIME), 0.0
    return design.common_shares, design.time_shares, 1.0


def counted_mse(design: Design) -> Array:
    """The MSE that counts for each stream: its worst case, under uncertainty. Never zero."""
    return np.maximum(design.worst_stream_mse, mse.negligible(design.scenario))


def mse_gradient(design: Design) -> mse.Gradient:
    """The gradient of each decoding's MSE at the design's equalizer, on its worst channel."""
    s, P, G = design.scenario, design.precoder, design.equalizer
    link = worst_case(s, P, design.offset, G)[1] if s.robust else s.nominal
    return mse.gradient(link, G, mse.residual(link, P, G))


def goal_value(design: Design, counted: goals.GoalParameters) -> float:
    """The design's value on its scenario's goal."""
    goal = goals.GOALS[design.scenario.goal]
    if goal.uses_eigenvalues:
        scores = goals.principal_axes(design.error_covariance)[0]
    elif goal.maximized:
        scores = getattr(design, goal.metric)  # unlike the MSE, it is right for any equalizer
    else:
        scores = counted_mse(design)
    return float(goal.value(counted.weights, scores))
