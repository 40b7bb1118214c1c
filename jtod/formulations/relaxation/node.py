"""The node problem: a convex relaxation of the downlink on one box.

With h_k as row k of H::

    minimise over P, b, t, y, f    the goal, as a function of the users' costs f
    subject to                     t_k ≤ ± h_kᵀp_k
                                   y_k ≥ r Σ_{j≠k} (h_kᵀp_j)² + n_k(b)
                                   (t_k, y_k) in its box
                                   f_k ≥ each plane of the envelope of f(r t_k² / y_k)

and to the constraints of the task. Every design in the box is a feasible point with its own true
value, so the minimum is a lower bound on them all.

For scaling, the variables are not t, y and f but their fractions α, β and φ of their ranges on the
box, as in `envelopes.py`. The box enters only through parameters, so the problem is compiled once.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from jtod.errors import InputError
from jtod.formulations.relaxation.box import MARGIN, NOISE, UNWANTED, Box
from jtod.formulations.relaxation.coverage import check_convex, check_covered, check_size
from jtod.formulations.relaxation.envelopes import PLANE_COUNT, Envelope, envelope
from jtod.formulations.relaxation.lifted import METRICS, LiftedConstraints
from jtod.formulations.relaxation.rank_bound import overloaded_groups
from jtod.formulations.relaxation.scores import SinrCost, cost_of, cost_of_goal
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import goal_parameters
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Task

_ABOVE_ANY_FRACTION = 2  # a finite limit that a fraction between 0 and 1 never reaches


def node_problem(scenario: Scenario, constraints: Constraints | None = None) -> "NodeProblem":
    """Build the convex problem whose minimum bounds every downlink design in a box.

    This is one node of the spatial branch and bound in `jtod.certify`. For user k, whose row of
    the channel is h_k, the box limits::

        t_k = h_kᵀp_k                          the signal gain, by its magnitude
        y_k = r Σ_{j≠k} (h_kᵀp_j)² + n_k       the interference plus noise
        n_k = σ² (1 + ς² h_kᵀb)                the noise variance

    Each user's term of the goal is a function of SINR_k = r t_k² / y_k, and is replaced by planes
    of its convex envelope on the box. If you solve the problem yourself, the bound is only as
    accurate as the solver's answer.

    Args:
        scenario: A downlink with one detector and one stream for each user, linear access, thermal
            noise and no uncertainty.
        constraints: Convex constraints by name, as for `jtod.solve`.

    Returns:
        The node. Call its `update` with a box, solve its `problem`, and pass the optimal value to
        its `objective`.

    Raises:
        InputError: If `jtod.certify` does not cover the scenario or a constraint, or if compiling
            the problem would take too much memory.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1]], link="downlink", thermal_variance=1, total_power=3
        ... )
        >>> node = jtod.formulations.node_problem(scenario)
        >>> node.update(low=[[0.2], [1], [1]], high=[[0.5], [1], [1]])
        >>> value = node.problem.solve("CLARABEL")
        >>> print(f"{node.objective(value):.2f}")  # r / (1 + r t²) at t = 0.5, with r = 5
        2.22
    """
    check_covered(scenario)
    task = Task(scenario, constraints)
    check_convex(task)
    return NodeProblem(task)


class RelaxedCost(NamedTuple):
    """A cost in the node problem.

    Attributes:
        cost: The true function of the SINR.
        fraction: φ, which is 0 at each user's best cost on the box and 1 at its worst.
        value: The relaxed cost, best + spread φ.
    """

    cost: SinrCost
    fraction: cp.Variable
    value: cp.Expression


class NodeProblem:
    """The convex relaxation of a downlink on a box, as `node_problem` returns it.

    Attributes:
        problem: The `cvxpy.Problem`. It minimises the `scaled_objective`.
        precoder: The expression for P, of shape (emitters, streams), in the scenario's units.
        offset: The expression for b, of shape (emitters,), likewise.
        parameters: The CVXPY parameters by name, which `update` sets.
        constraints: The scenario's constraints and yours, as a list for each name.
        unit: The size of the goal's value, by which the next `update` scales the problem.
        ceiling: The next `update` admits no design whose `scaled_objective` is above this.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.scenario = task.scenario
        self.lifted = LiftedConstraints(task)
        self.precoder = self.lifted.x.precoder
        self.offset = self.lifted.x.offset
        self.parameters: dict[str, cp.Parameter] = {}
        self.unit = 1.0
        self.ceiling = np.inf
        # (variable, low, high): ranges that hold at every design, though no constraint says so.
        self.ranges: list[tuple[cp.Variable, Any, Any]] = []
        # By name: the "goal", and each metric that a constraint uses.
        self.costs: dict[str, RelaxedCost] = {}
        self.envelopes: dict[str, Envelope] = {}
        self._box_constraints: list[cp.Constraint] = []
        self._overloaded = overloaded_groups(self.scenario.channel)

        self.signal_fraction = self._add_fraction()  # α
        self.unwanted_fraction = self._add_fraction()  # β
        self.noise = cp.Variable(self.scenario.stream_count)  # n / σ²
        self.magnitudes = cp.Variable(self.lifted.x.p.size)  # at least |p|, for the scaled P
        self._add_signal_and_interference()
        objective = self._add_goal()
        self.constraints = self.lifted.constraints(self._add_metrics())

        from_task = [constraint for group in self.constraints.values() for constraint in group]
        # The limits on the MSE, SINR and rate have parameters. The rest are the same on every box.
        on_metrics = [constraint for constraint in from_task if constraint.parameters()]
        self.fixed_constraints = [c for c in from_task if not c.parameters()]
        self.fixed_constraints += self._add_noise_and_magnitudes()
        everything = self.fixed_constraints + on_metrics + self._box_constraints
        self.problem = cp.Problem(cp.Minimize(objective), everything)
        check_size(self.scenario, self.problem)

    def update(
        self, low: ArrayLike, high: ArrayLike, least_sinr: ArrayLike = 0, signs: ArrayLike = 1
    ) -> None:
        """Set the parameters for a box. Nothing is compiled again.

        Args:
            low: The lower limits, of shape (3, users). The rows are the magnitude of t, then y,
                then n, in the scenario's units.
            high: The upper limits, likewise.
            least_sinr: A lower limit on the SINR, as a ratio: one number, or one per user.
            signs: The sign of t, or 0 to allow either: one number, or one per user.

        Raises:
            InputError: If a shape is wrong, if y may be 0, or if the box is empty.
        """
        K = self.scenario.stream_count
        low = checks.array("low", low)
        high = checks.array("high", high)
        has_shape = low.shape == high.shape == (3, K)
        if not has_shape or not low[[UNWANTED, NOISE]].any(0).all():
            raise InputError(f"low and high must have shape {(3, K)}, and y must be above 0")
        least_sinr = checks.each("least_sinr", checks.array("least_sinr", least_sinr), K, "user")
        signs = checks.each("signs", checks.array("signs", signs, -1, 1), K, "user")
        box = Box(low, high, least_sinr, np.sign(signs)).propagated(self.scenario.symbol_variance)
        if box.is_empty:
            raise InputError("the box is empty")
        for name, value in self.parameter_values(box).items():
            self.parameters[name].value = value

    def scaled_objective(self, objective: float) -> float:
        """Convert a value of the goal into a value of `problem`, which is always minimised.

        Args:
            objective: A value of the goal, such as `Design.objective`.

        Returns:
            That over `unit`, or for a geometric mean its logarithm; negated if it is maximised.
        """
        if self.task.goal.combine == "geometric":
            return self.task.goal.sign * float(np.log(max(objective, 1e-300)))
        return self.task.goal.sign * objective / self.unit

    level = scaled_objective  # the name in earlier releases

    def objective(self, level: float) -> float:
        """Convert a value of `problem` into a value of the goal: the inverse of `scaled_objective`.

        Args:
            level: A value of `problem`, such as its minimum.

        Returns:
            The goal's value, comparable with `Design.objective`.
        """
        if self.task.goal.combine == "geometric":
            return float(np.exp(self.task.goal.sign * level))
        return self.task.goal.sign * level * self.unit

    def parameter_values(self, box: Box) -> dict[str, Array]:
        """Each parameter's value on a propagated box. It also stores the box's `envelopes`."""
        r = self.scenario.symbol_variance
        values = self._signal_and_interference_values(box)
        for name, relaxed in self.costs.items():
            planes = envelope(relaxed.cost, box, r)
            self.envelopes[name] = planes
            weights = self.weights if name == "goal" else 1
            weighted = planes._replace(best=weights * planes.best, spread=weights * planes.spread)
            values |= {f"{name}_{key}": value for key, value in weighted._asdict().items()}

        # A parameter must be finite, so an infinite ceiling becomes one that is never reached.
        goal = self.envelopes["goal"]
        if self.minimizes_dimming:
            never_reached = float(_ABOVE_ANY_FRACTION)
        else:
            never_reached = self.total_cost(self.weights * (goal.best + goal.spread)) + 1
        values["ceiling"] = np.asarray(min(self.ceiling, never_reached))
        if len(self._overloaded.members):
            slopes, limits = self._overloaded.inequalities(self.costs["goal"].cost, box, r)
            values |= {"rank_slopes": slopes, "rank_limits": limits}
        if self.task.goal.worst:
            values |= self._worst_user_values()
        return values

    @property
    def minimizes_dimming(self) -> bool:
        """Whether the optical power is minimised, with the `total_cost` held to at most 1."""
        return self.scenario.minimize == "dimming"

    @property
    def weights(self) -> Array:
        """The factor on each user's cost in the `total_cost`, with the scaling included."""
        weights = goal_parameters(self.scenario).weights
        if self.task.goal.combine == "geometric":
            return weights / weights.sum()
        return weights / (self.scenario.mse_target or self.unit)

    def total_cost(self, weighted_costs: Array) -> float:
        """The sum of the users' weighted costs, or their maximum for a worst-user goal."""
        return float(weighted_costs.max() if self.task.goal.worst else weighted_costs.sum())

    def _add_signal_and_interference(self) -> None:
        """Tie α and β to the design. Here t is in units of t1, and y in units of y1."""
        H = self.scenario.channel
        K = self.scenario.stream_count
        parameter = self._parameter
        interference = cp.Variable(K)  # at least the root of the interference power
        self.ranges.append((interference, 0, 1))
        t = parameter("t_low") + cp.multiply(parameter("t_width"), self.signal_fraction)
        y = parameter("y_low") + cp.multiply(parameter("y_width"), self.unwanted_fraction)
        own_gain = cp.sum(cp.multiply(H.T, self.precoder), axis=0)
        cross_gains = cp.multiply(1 - np.eye(K), H @ self.precoder)
        cross_gains = cp.multiply(parameter("interference_scale", (K, 1)), cross_gains)
        y_less_noise = y - cp.multiply(parameter("noise_scale"), self.noise)
        self._box_constraints += [
            # While the sign of t is open, this reads t ≤ 1.
            t <= cp.multiply(parameter("t_scale"), own_gain) + parameter("sign_is_open"),
            cp.SOC(interference, cross_gains, axis=1),
            # interference² ≤ y - n, as a rotated cone.
            cp.SOC(y_less_noise + 1, cp.vstack([2 * interference, y_less_noise - 1])),
        ]

        # SINR ≥ γ is the cone t ≥ √(γ / r) ‖(interference, √n)‖, with √n relaxed to its secant.
        root_noise = cp.multiply(parameter("sinr_noise_slope"), self.noise)
        root_noise = root_noise + parameter("sinr_noise_intercept")
        # It also puts (α, β) under the chord across the corner that it cuts off the box.
        chord_left = cp.multiply(parameter("chord_beta"), self.unwanted_fraction)
        signal = t + parameter("sinr_is_free")  # keeps an unused cone away from its apex
        unwanted = cp.vstack(
            [cp.multiply(parameter("sinr_interference"), interference), root_noise]
        )
        self._box_constraints.append(cp.SOC(signal, unwanted))
        chord_right = cp.multiply(parameter("chord_alpha"), self.signal_fraction)
        self._box_constraints.append(chord_left <= chord_right + parameter("chord_limit"))

    def _signal_and_interference_values(self, box: Box) -> dict[str, Array]:
        """The values of the parameters that `_add_signal_and_interference` made."""
        r = self.scenario.symbol_variance
        thermal = self.scenario.thermal_variance
        t0, y0, n0 = box.low
        t1, y1, n1 = box.high
        signs = box.signs * (t1 > 0)
        t_unit = np.where(t1 > 0, t1, 1)
        corner_alpha, corner_beta = box.cut_corner(r)
        cone_factor = np.sqrt(box.least_sinr / r) / t_unit * (1 - MARGIN)
        secant_slope = 1 / (np.sqrt(n0) + np.sqrt(n1))  # √n ≥ secant_slope (n + √(n0 n1))
        return {
            "t_low": t0 / t_unit,
            "t_width": (t1 - t0) / t_unit,
            "t_scale": signs / t_unit,
            "sign_is_open": 1.0 * (signs == 0),
            "y_low": y0 / y1,
            "y_width": 1 - y0 / y1,
            "noise_scale": thermal / y1,
            "interference_scale": np.sqrt(r / y1)[:, None],
            # The line through (0, β*) and (α*, 1) is α* β = (1 - β*) α + α* β*.
            "chord_beta": corner_alpha,
            "chord_alpha": 1 - corner_beta,
            "chord_limit": np.where(corner_alpha > 0, corner_alpha * corner_beta + MARGIN, 1),
            "sinr_interference": cone_factor * np.sqrt(y1),
            "sinr_noise_slope": cone_factor * secant_slope * thermal,
            "sinr_noise_intercept": cone_factor * secant_slope * np.sqrt(n0 * n1),
            "sinr_is_free": 1.0 * (cone_factor == 0),
        }

    def _add_cost(self, name: str, cost: SinrCost) -> RelaxedCost:
        """Add a variable φ that is above every plane of the cost's envelope."""
        shape = (self.scenario.stream_count, PLANE_COUNT)
        fraction = self._add_fraction()

        def term(key: str, variable: cp.Variable) -> cp.Expression:
            return cp.multiply(self._parameter(f"{name}_{key}", shape), variable[:, None])

        intercept = self._parameter(f"{name}_intercept", shape)
        signal_term = term("signal_slope", self.signal_fraction)
        unwanted_term = term("unwanted_slope", self.unwanted_fraction)
        self._box_constraints.append(signal_term + unwanted_term + intercept <= fraction[:, None])
        best = self._parameter(f"{name}_best")
        spread = self._parameter(f"{name}_spread")
        self.costs[name] = RelaxedCost(cost, fraction, best + cp.multiply(spread, fraction))
        return self.costs[name]

    def _add_goal(self) -> cp.Expression:
        """Add the goal's costs and the rank bound, and return the expression to minimise."""
        goal = self.task.goal
        constraints = self._box_constraints
        cost = cost_of_goal(goal, goal_parameters(self.scenario))
        _, fraction, weighted_costs = self._add_cost("goal", cost)
        group_count = len(self._overloaded.members)
        if group_count:
            slopes = self._parameter("rank_slopes", (group_count, fraction.size))
            constraints.append(slopes @ fraction >= self._parameter("rank_limits", group_count))
        if self.minimizes_dimming:
            constraints.append(cp.sum(weighted_costs) <= 1)
            objective = cp.sum(self.offset) / self.scenario.total_power
        elif goal.worst:
            # The epigraph variable of the maximum is also a fraction of its range.
            least = self._parameter("worst_least", ())
            spread = self._parameter("worst_spread", ())
            worst_fraction = self._add_fraction(())
            objective = least + spread * worst_fraction
            intercept = self._parameter("worst_intercept")
            slope = self._parameter("worst_slope")
            constraints.append(fraction <= intercept + slope * worst_fraction)
        else:
            objective = cp.sum(weighted_costs)
        constraints.append(objective <= self._parameter("ceiling", ()))
        return objective

    def _worst_user_values(self) -> dict[str, Any]:
        """The parameters of "each weighted cost ≤ the maximum", divided by that cost's spread."""
        best = self.weights * self.envelopes["goal"].best
        spread = self.weights * self.envelopes["goal"].spread
        least = best.max()
        greatest = (best + spread).max()
        never_worst = best + spread <= least
        spread = np.where(never_worst, 1, spread)
        intercept = np.where(never_worst, _ABOVE_ANY_FRACTION, (least - best) / spread)
        return {
            "worst_least": least,
            "worst_spread": greatest - least,
            "worst_intercept": intercept + MARGIN,
            "worst_slope": ~never_worst * (greatest - least) / spread,
        }

    def _add_metrics(self) -> dict[str, cp.Expression]:
        """The relaxed MSE, SINR, rate and swing, for those that a constraint uses."""
        parameters = goal_parameters(self.scenario)
        values = {}
        for name, metric in METRICS.items():
            if name in self.lifted.used:
                cost = self._add_cost(name, cost_of(metric, parameters))
                sign = 1 if name == "stream_mse" else -1  # the other costs are negated metrics
                values[name] = cost.value * sign
        if "swing" in self.lifted.used:
            magnitudes = cp.reshape(self.magnitudes, self.precoder.shape, order="C")
            values["swing"] = self.scenario.mean_offset * cp.sum(magnitudes, axis=1)
        return values

    def _add_noise_and_magnitudes(self) -> list[cp.Constraint]:
        """Add the ranges of those two variables, and return their ties to the design."""
        x = self.lifted.x
        self.ranges += [(self.magnitudes, 0, np.inf), (self.noise, 1, np.inf)]
        return [
            self.noise == x.noise_variance / self.scenario.thermal_variance,
            x.p <= self.magnitudes,
            -x.p <= self.magnitudes,
        ]

    def _add_fraction(self, shape: tuple[int, ...] | None = None) -> cp.Variable:
        """A new variable between 0 and 1; by default with an entry for each user."""
        variable = cp.Variable(self.scenario.stream_count if shape is None else shape)
        self._box_constraints += [variable >= 0, variable <= 1]
        return variable

    def _parameter(self, name: str, shape: Any = None) -> cp.Parameter:
        """The parameter of this name, made on first use; by default with an entry for each user."""
        shape = self.scenario.stream_count if shape is None else shape
        return self.parameters.setdefault(name, cp.Parameter(shape, name=name))
