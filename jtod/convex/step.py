"""A convex problem around a design: what every factory returns and the driver solves."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, Self

import cvxpy as cp
import numpy as np

from jtod.convex.builder import ProblemBuilder, Rule
from jtod.convex.distance import squared_distance
from jtod.convex.formula_models import FormulaModels
from jtod.convex.goal_model import goal_metric, goal_tangent
from jtod.errors import InputError
from jtod.formulas import internals, scoring
from jtod.formulas.expressions import refusing_deep_formulas
from jtod.formulas.terms import Terms
from jtod.inputs.checks import Array
from jtod.model.decoding import links, shares
from jtod.model.design import Design, counted_mse, mse_gradient, rates_alone
from jtod.model.metrics import goals
from jtod.model.samples.sample_metrics import sampled_metric
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Function, Point, Task

# `model(step, T)` is a convex model, in P and b, of diag(T E Tᵀ). E is the error covariance, and
# the rule `T` gives a matrix that makes each entry 1 at the design.
MseModel = Callable[[Any, Rule], cp.Expression]

_PROXIMAL_WEIGHT = 0.01  # a move of order one per emitter costs 1 % of the objective
_NO_RATE = 1e-9  # bits: shares this small are rounding, and say nothing of their ratios

_SCALING_DESIGN: ContextVar[Design | None] = ContextVar("scaling_design", default=None)
_DRIVER_TERMS: ContextVar[Terms | None] = ContextVar("driver_terms", default=None)


@contextmanager
def scaled_around(design: Design, terms: Terms | None = None) -> Iterator[None]:
    """Scale the steps made in this block at `design`, also by factories that take no options.

    A step for the task of `terms` shares them, with the sizes that they have measured.
    """
    design_token, terms_token = _SCALING_DESIGN.set(design), _DRIVER_TERMS.set(terms)
    try:
        yield
    finally:
        _SCALING_DESIGN.reset(design_token)
        _DRIVER_TERMS.reset(terms_token)


def scaling_design() -> Design | None:
    """The design of the enclosing `scaled_around` block."""
    return _SCALING_DESIGN.get()


def _terms_for(task: Task, support: np.ndarray | None) -> Terms:
    """The terms of the enclosing `scaled_around` block if they are the same, or else new ones."""
    shared = _DRIVER_TERMS.get()
    if shared is not None and support is None:
        names = "scenario", "constraints", "penalty", "objective", "convexify"
        if all(getattr(task, name) is getattr(shared.task, name) for name in names):
            return shared
    return Terms(task, support)


class BaseStep(ProblemBuilder):
    """A convex problem in P and b, whose parameters follow a design.

    A factory makes a step, declares its parameters, and ends with `minimize` or `minimize_goal`.
    The driver then calls `update` with each new design, and solves `problem`.

    Each scalar constraint (a *row*) and each variable is divided by its *size*, which is its
    typical magnitude at a design. A constraint that is not convex is modelled, and its violation is
    charged by an *exact penalty*. That is not `penalty`, which is the user's own regulariser.

    Args:
        scenario: The link to design.
        constraints: Functions of `x` by name, merged over the stock ones, as for `jtod.solve`.
        penalty: A function of `x` that gives a convex term to add to the objective.
        objective: A function of `x` that gives `cp.Minimize` or `cp.Maximize`, to replace the goal.
        convexify: Accept formulas that are not convex, and model them around the design.
        support: A boolean matrix, emitters x streams, of the entries of P that may be non-zero.
        around: The design at which formulas and own variables are scaled. By default a typical one.

    Attributes:
        problem: The `cvxpy.Problem`. It always minimises, in units of `unit`.
        scenario: The scenario.
        task: The scenario together with the other arguments.
        x: The variables, as a constraint sees them.
        precoder: P as a CVXPY expression in the user's units; after a solve, read its `.value`.
        offset: b, likewise.
        parameters: The CVXPY parameters by name. `update` sets them all.
        constraints: A list of CVXPY constraints for each name, scaled to order one.
        unit: The size of the objective at the design last given to `update`.
        damping: A factor on the step's curvature. The driver raises it after a step overshoots.
        is_exact: Whether the problem's objective equals the true one at the design, so that its
            minimum predicts the decrease. It has no bearing on the exact penalty. `exact` is
            another name for it.
        is_proximal: Whether `minimize` added a proximal term, which keeps the step short.

    Raises:
        InputError: For a formula that cannot be built, or that is not convex without `convexify`.

    Example:
        The dimmest first LED that the constraints allow, as a step:

        >>> import jtod
        >>> scenario = jtod.Scenario(gains=[[1, 1]], thermal_variance=1, total_power=4, led_peak=3)
        >>> step = jtod.formulations.Step(scenario)
        >>> step = step.minimize(step.offset[0])
        >>> round(float(step.problem.solve("CLARABEL")), 6)
        1.0
    """

    problem: cp.Problem

    def __init__(
        self,
        scenario: Scenario,
        constraints: Constraints | None = None,
        penalty: Function | None = None,
        *,
        objective: Function | None = None,
        convexify: bool = False,
        support: np.ndarray | None = None,
        around: Design | None = None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"scenario must be a jtod.Scenario, not {type(scenario).__name__}")
        links.check_sampled_design(scenario)
        links.require_fixed_order(scenario, "a step")
        super().__init__()
        self.scenario = scenario
        self.task = Task(scenario, constraints, penalty, objective, convexify)
        self._terms = _terms_for(self.task, support)
        self.x = self._terms.x
        self.precoder = self.x.precoder
        self.offset = self.x.offset
        self.unit = 1.0
        self.damping = 1.0
        self.is_exact = False
        self.is_proximal = False
        self._fractions: cp.Expression | None = None  # of the users' shares, in any scale
        self._sample_model: Any = None
        self._sampled_metrics: dict[str, cp.Expression] = {}
        around = around or scaling_design()
        self._around = self._terms.typical_design() if around is None else self._completed(around)
        coarse = around is None  # with no design at hand, the sizes must suit any
        self._formulas = FormulaModels(self, self._terms, self._around, coarse, self._linear_mse)
        self.constraints = self._formulas.constraints

    @property
    def penalty_weight(self) -> float:
        """The weight of the exact penalty on constraints that the step only models."""
        return self._formulas.penalty_weight

    @penalty_weight.setter
    def penalty_weight(self, weight: float) -> None:
        self._formulas.penalty_weight = weight

    @property
    def loosening(self) -> float:
        """How far `update` loosens each convex inequality and equality on P, in its size."""
        return self._formulas.loosening

    @loosening.setter
    def loosening(self, fraction: float) -> None:
        self._formulas.loosening = fraction

    def distance(self) -> cp.Expression:
        """Give the squared distance from the design, for a proximal term or a projection.

        Returns:
            `damping` times ‖P - P₀‖² + ‖b - b₀‖², in units of the mean offset. It covers the user's
            own variables too, each in its size.
        """
        # The solver's precoder is d P over the mean offset, for the largest symbol d.
        return self._damped_distance("", self.scenario.symbol_peak**-2)

    def relative_mse(self, model: MseModel) -> cp.Expression:
        """Apply a model to the streams' MSEs.

        Args:
            model: As for `minimize_goal`.

        Returns:
            A convex expression for each stream's MSE, as a multiple of its value at the design.
        """
        if self.scenario.samples is not None:
            return self._sampled(model, "stream_mse")
        return model(self, lru_cache(maxsize=1)(_inverse_root_mse))

    def minimize_goal(self, model: MseModel) -> Self:
        """Finish the step with the scenario's goal, or with the user's objective.

        Args:
            model: A function `model(step, T)` that gives a convex expression for diag(T E Tᵀ), one
                entry per stream. E is the error covariance, and `T(design)` is a matrix that makes
                each entry 1 at the design.

        Returns:
            The step itself, with its `problem` set.
        """
        self.is_exact = True
        if self.scenario.samples is not None:
            self._sample_model = model
            if self._terms.objective is not None:
                return self.minimize(self._formulas.cost("objective", self._terms.objective))
            return self.minimize(goal_tangent(self, self._sampled(model, goal_metric(self.task))))
        if self._terms.objective is not None:
            relative_mse = self.relative_mse(model) if self._terms.uses_metrics else None
            objective = self._formulas.cost("objective", self._terms.objective)
            return self.minimize(objective, errors=relative_mse)
        if self.task.goal.uses_eigenvalues:
            # Constraints on the streams' own MSEs may call a model again, with the same names.
            self._name_prefix = "whitened_"
            relative_eigenvalues = model(self, lru_cache(maxsize=1)(_whitening))
            self._name_prefix = ""
            return self.minimize(goal_tangent(self, relative_eigenvalues))
        relative_mse = self.relative_mse(model)
        return self.minimize(goal_tangent(self, relative_mse), errors=relative_mse)

    def minimize(
        self,
        objective: cp.Expression,
        subject_to: Sequence[cp.Constraint] = (),
        *,
        errors: cp.Expression | None = None,
    ) -> Self:
        """Finish the step with an objective of the factory's own. The penalty is added to it.

        Args:
            objective: A convex, scalar expression, in units of `unit`.
            subject_to: Further constraints, for the factory's own variables.
            errors: The result of `relative_mse`, for constraints on the MSE, the SINR and the rates
                to use. By default they use the model in which the equalizer adapts to the step.

        Returns:
            The step itself, with its `problem` set.

        Raises:
            InputError: If the problem is not convex by CVXPY's rules.
        """
        if self._terms.penalty is not None:
            objective = objective + self._formulas.cost("penalty", self._terms.penalty)
        has_shares = self._terms.chooses_shares or any(
            variable is self.x.shares for variable in objective.variables()
        )
        if has_shares:
            self._fractions = (
                self._share_time()
                if self.scenario.layout.has_time_slots
                else self._share_common_rate()
            )
        if self._terms.uses_metrics or has_shares:
            self._bound_metrics(errors)
        objective = objective + self._formulas.exact_penalty()
        self.is_proximal = self._formulas.needs_proximal_term
        if self.is_proximal:
            weight = _PROXIMAL_WEIGHT / self.scenario.emitter_count
            objective = objective + weight * self._damped_distance("proximal_", 1)
        named = [constraint for group in self.constraints.values() for constraint in group]
        auxiliary = [*self._required, *self._formulas.definitions, *subject_to]
        self.problem = cp.Problem(cp.Minimize(objective), named + auxiliary)
        with refusing_deep_formulas():
            if not self.problem.is_dcp():
                raise InputError("the step's problem is not convex by CVXPY's rules (DCP)")
        self.update(self._around)
        return self

    def update(self, design: Design) -> None:
        """Centre the problem on a design. Only parameters change, so nothing is compiled again.

        Args:
            design: A design with this step's shapes. Its equalizer is the one that the step holds
                or starts from.

        Raises:
            InputError: If its precoder has another shape.
        """
        design = self._completed(design)
        self._formulas.update(design)
        self.unit = self._formulas.sizes.unit
        values = self.x.values_at(design)
        for leaf in (self.x.relative_mse, *self.x.parameters):
            internals.set_value(leaf, values[leaf.id])
        for name, rule in self._rules.items():
            internals.set_parameter(self.parameters[name], rule(design))

    def drift(self, design: Design) -> float:
        """Tell how well the step's scaling suits a design.

        Args:
            design: A design with this step's shapes.

        Returns:
            The largest factor between a size that the step is scaled in and the same size at
            `design`. Above about 100, a new step made `around` that design is more accurate.
        """
        return self._formulas.scales.drift(self._terms.sizes(self._completed(design)))

    def solution(self) -> Point:
        """Read the last solve's result.

        Returns:
            Its `precoder`, its `offset`, and the user's own `variables` by name. The solver has
            scaled copies of those variables, so their own `.value` is not set.
        """
        point = self._formulas.coordinates.point()
        if self._terms.chooses_shares and self._fractions is not None:
            values = np.maximum(self._fractions.value, 0)
            if values.sum() > _NO_RATE:
                fractions = {shares.key(self.scenario): values / values.sum()}
                point = point._replace(variables={**point.variables, **fractions})
        return point

    def violation(self) -> float:
        """Read how far the last solution breaks the models that carry an exact penalty.

        Returns:
            The sum of the rows' violations, each relative to its size.
        """
        return self._formulas.violation()

    def true_violation(self, point: scoring.Evaluation) -> float:
        """Give what `violation` is a model of. The driver's merit function uses it.

        Args:
            point: A design with its true values.

        Returns:
            The sum of the rows' true violations, in the sizes of the last `update`.
        """
        return scoring.violation(self._terms, self._formulas.sizes, point)

    def prices(self) -> dict[str, Array]:
        """Read the last solve's Lagrange multipliers.

        Returns:
            By constraint, the gain in the objective per unit that each row is loosened, in the
            user's units. It is empty if the solver gives no multipliers.
        """
        return self._formulas.prices(self.constraints)

    # Earlier names, which programs may use.
    strictness = penalty_weight
    breach = violation

    @property
    def exact(self) -> bool:
        """Another name for `is_exact`."""
        return self.is_exact

    @exact.setter
    def exact(self, value: bool) -> None:
        self.is_exact = value

    def _default_model(self) -> MseModel:
        """The links' models are a layer above this class, so `Step` supplies this."""
        raise NotImplementedError

    def _bound_metrics(self, errors: cp.Expression | None) -> None:
        """Tie the metrics of `x` to P and b."""
        if self.scenario.samples is None:
            errors = self.relative_mse(self._default_model()) if errors is None else errors
            self.require(errors <= self.x.relative_mse)
            return
        model = self._sample_model or self._default_model()
        for name in self.x.metrics_in_use():
            self.require(self._sampled(model, name) <= self.x.bound_of(name))

    def _sampled(self, model: Any, name: str) -> cp.Expression:
        """The model of one metric over the samples of the channel."""
        if not hasattr(model, "of_metric"):
            raise InputError("this step's MSE model is for one channel, so it takes no samples")
        if name not in self._sampled_metrics:
            self._sampled_metrics[name] = model.of_metric(self, name)
        return self._sampled_metrics[name]

    def _share_time(self) -> cp.Expression:
        """Each user's share is its fraction of the time, times its rate alone at the design."""
        count = self.scenario.user_count
        time = cp.Variable(count, name="time_shares", nonneg=True)
        rates = self.parameter("rates_alone", count, rates_alone)
        self.require(self.x.shares == cp.multiply(rates, time))
        is_given = self.scenario.time_shares is not None
        self.require(time == self._around.time_shares if is_given else cp.sum(time) == 1)
        return time

    def _share_common_rate(self) -> cp.Expression:
        """The users' shares are not negative, and add up to at most the common stream's rate.

        The model of that rate can fall below zero, unlike the rate. Each share may then be negative
        by the same overdraft, so that the step stays strictly feasible.
        """
        overdraft = cp.Variable(name="overdraft", nonneg=True)
        common_rate = self.x.stream_rate[self.scenario.layout.common]
        self.require(self.x.shares + overdraft >= 0)
        self.require(cp.sum(self.x.shares + overdraft) - overdraft <= common_rate)
        return self.x.shares + overdraft

    def _completed(self, design: Design) -> Design:
        """`design` on this step's scenario, with a value for each of the user's variables."""
        if design.precoder.shape != self.precoder.shape:
            raise InputError(f"the design's precoder must have shape {self.precoder.shape}")
        has_fractions = (
            shares.key(self.scenario) in design.variables
        ) == self._terms.chooses_shares
        is_complete = has_fractions and not self._terms.missing(design.variables)
        if design.scenario is self.scenario and is_complete:
            return design
        return self._terms.completed(Point.of(design)).design(self.scenario, design.equalizer)

    def _damped_distance(self, prefix: str, precoder_weight: float) -> cp.Expression:
        distance, definitions = squared_distance(self._formulas.moves(prefix), precoder_weight)
        self._required += definitions
        damping = self.parameter(f"{prefix}damping", (), lambda _: self.damping, nonneg=True)
        return damping * distance

    def _linear_mse(self) -> cp.Expression:
        """The relative MSE to first order, for a formula that gains from a larger MSE."""
        layout = self.scenario.layout
        K = self.x.relative_mse.size
        variables = cp.hstack([cp.vec(self.precoder, order="C"), self.offset])

        @lru_cache(maxsize=1)
        def jacobian(design: Design) -> Array:
            if self.scenario.samples is not None:
                metrics = (sampled_metric(design, name) for name in goals.METRICS)
                return np.vstack([metric.relative_gradient() for metric in metrics])
            worst = layout.of_stream[np.arange(K), design.decoding_mse[layout.of_stream].argmax(1)]
            return mse_gradient(design).rows()[worst] / counted_mse(design)[:, None]

        def constant(design: Design) -> Array:
            return 1 - jacobian(design) @ np.concatenate([design.precoder.ravel(), design.offset])

        slopes = self.parameter("mse_slopes", (K, variables.size), jacobian)
        return self.define(slopes @ variables + self.parameter("mse_rest", K, constant))


def _inverse_root_mse(design: Design) -> Array:
    """The T for which diag(T E Tᵀ) is each stream's MSE over its value at the design."""
    return np.diag(counted_mse(design) ** -0.5)


def _whitening(design: Design) -> Array:
    """The T for which T E Tᵀ is the identity at the design."""
    eigenvalues, eigenvectors = goals.principal_axes(design.error_covariance)
    return eigenvectors / np.sqrt(eigenvalues)[:, None]
