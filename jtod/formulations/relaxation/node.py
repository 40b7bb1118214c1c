"""The downlink relaxed on a box: the node of a branch and bound. With user k's row h_k of H,

    minimise over P, b, t, y, f    the goal, of the scores f
    subject to                     t_k ≤ ± h_kᵀp_k,    y_k ≥ r Σ_{j≠k} (h_kᵀp_j)² + n_k(b),
                                   (t_k, y_k) in its box,    f_k ≥ planes under f(r t_k² / y_k),

and the constraints in force. Every design in the box is a solution with its own true value, so the
minimum is a bound on them all.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from jtod.errors import InputError
from jtod.formulations.relaxation.coverage import SCORES, check_convex, check_covered, check_size
from jtod.formulations.relaxation.lifted import FIGURES, LiftedConstraints
from jtod.formulations.relaxation.planes import SAFETY, SLOPES, Box, Planes, Score, scores, under
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.model.design import goal_parameters
from jtod.model.scenario import Scenario
from jtod.model.task import Constraints, Task


def node_problem(scenario: Scenario, constraints: Constraints | None = None) -> "Node":
    """The convex problem whose minimum bounds every downlink design in a box."""
    check_covered(scenario)
    check_convex(Task(scenario, constraints))
    return Node(Task(scenario, constraints))


class Figure(NamedTuple):
    """A score in the problem. `share` is each user's, from 0 at its best to 1 at its worst."""

    score: Score
    share: cp.Variable
    value: cp.Expression


class Node:
    """A convex problem whose parameters follow a box.

    Attributes:
        problem: The `cvxpy.Problem`. `objective` turns its value into the goal's.
        precoder, offset, parameters, constraints: As for a `Step`.
        unit: The size of the goal's value, by which the next `update` scales the problem.
        ceiling: The next `update` admits no design whose `level` is above this.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.scenario, self.lifted = task, task.scenario, LiftedConstraints(task)
        self.precoder, self.offset = self.lifted.x.precoder, self.lifted.x.offset
        self.parameters: dict[str, cp.Parameter] = {}
        self.unit, self.ceiling = 1.0, np.inf
        self.ranges: list[tuple[cp.Variable, Any, Any]] = []  # that hold at every design
        self.figures: dict[str, Figure] = {}
        self.planes: dict[str, Planes] = {}
        self._rows: list[cp.Constraint] = []
        self._groups = crowds(self.scenario.channel)

        self.along, self.up = self._fraction(), self._fraction()  # t and y, across the box
        self.noise = cp.Variable(self.scenario.stream_count)  # in units of σ²
        self.sizes = cp.Variable(self.lifted.x.p.size)  # of the entries of P, scaled
        self._users()
        level = self._goal()
        figures = {
            name: self._figure(kind, kind).value * (1 if kind == "mse" else -1)
            for name, kind in FIGURES.items()
            if name in self.lifted.used
        }
        if "swing" in self.lifted.used:
            entries = cp.reshape(self.sizes, self.precoder.shape, order="C")
            figures["swing"] = self.scenario.mean_offset * cp.sum(entries, axis=1)
        self.constraints = self.lifted.constraints(figures)
        named = [one for group in self.constraints.values() for one in group]
        self.lighting = [one for one in named if not one.parameters()] + self._light()
        varying = [one for one in named if one.parameters()]
        self.problem = cp.Problem(cp.Minimize(level), self.lighting + varying + self._rows)
        check_size(self.scenario, self.problem)

    def update(
        self, low: ArrayLike, high: ArrayLike, least_sinr: ArrayLike = 0, signs: ArrayLike = 1
    ) -> None:
        """Move to a box. `low` and `high` have the rows |t|, y and n, and a column per user."""
        K = self.scenario.stream_count
        ends = [checks.array("low", low), checks.array("high", high)]
        if any(one.shape != (3, K) for one in ends) or not ends[0][1:].any(0).all():
            raise InputError(f"low and high must have shape {(3, K)}, and y must be above 0")
        floor = checks.each("least_sinr", checks.array("least_sinr", least_sinr), K, "user")
        sides = np.sign(checks.each("signs", checks.array("signs", signs, -1, 1), K, "user"))
        box = Box(ends[0], ends[1], floor, sides).tidy(self.scenario.symbol_variance)
        if box.empty:
            raise InputError("the box is empty")
        for name, value in self.values(box).items():
            self.parameters[name].value = value

    def values(self, box: Box) -> dict[str, Array]:
        """Each parameter's value on a tidy box. It leaves their `planes`."""
        r, (t0, y0, n0), (t1, y1, n1) = self.scenario.symbol_variance, box.low, box.high
        signs, top = box.signs * (t1 > 0), np.where(t1 > 0, t1, 1)
        (along, up), thermal = box.corner(r), self.scenario.thermal_variance
        # A secant of the root of the noise lies under it.
        need = np.sqrt(box.least_sinr / r) / top * (1 - SAFETY)
        secant = 1 / (np.sqrt(n0) + np.sqrt(n1))
        values = {
            "t_low": t0 / top,
            "t_width": (t1 - t0) / top,
            "t_scale": signs / top,
            "t_free": 1.0 * (signs == 0),
            "y_low": y0 / y1,
            "y_width": 1 - y0 / y1,
            "y_scale": thermal / y1,
            "leak_scale": np.sqrt(r / y1)[:, None],
            "chord_up": along,
            "chord_along": 1 - up,
            "chord_limit": np.where(along > 0, along * up + SAFETY, 1),
            "floor_leak": need * np.sqrt(y1),
            "floor_noise": need * secant * thermal,
            "floor_rest": need * secant * np.sqrt(n0 * n1),
            "floor_free": 1.0 * (need == 0),
        }
        for name, figure in self.figures.items():
            self.planes[name] = planes = under(figure.score, box, r)
            scale = self.weights if name == "goal" else 1
            shown = planes._replace(best=scale * planes.best, spread=scale * planes.spread)
            values |= {f"{name}_{key}": value for key, value in shown._asdict().items()}
        most = self.total(self.weights * (self.planes["goal"].best + self.planes["goal"].spread))
        values["ceiling"] = np.asarray(min(self.ceiling, 2 if self.dims else most + 1))
        return values | self._rank_values(box) | self._worst_values()

    @property
    def dims(self) -> bool:
        """Whether the light is minimised, with the `total` held to at most 1."""
        return self.scenario.minimize == "dimming"

    @property
    def weights(self) -> Array:
        """What each user's score is multiplied by, in the `total`."""
        w = goal_parameters(self.scenario).weights
        if self.task.goal.combine == "geometric":
            return w / w.sum()
        return w / (self.scenario.mse_target or self.unit)

    def total(self, weighted: Array) -> float:
        """The users' weighted scores, combined."""
        return float(weighted.max() if self.task.goal.worst else weighted.sum())

    def level(self, objective: float) -> float:
        """The problem's value for a design with this `objective`."""
        if self.task.goal.combine == "geometric":
            return self.task.goal.sign * float(np.log(max(objective, 1e-300)))
        return self.task.goal.sign * objective / self.unit

    def objective(self, level: float) -> float:
        """The goal's value that a value of the problem stands for."""
        if self.task.goal.combine == "geometric":
            return float(np.exp(self.task.goal.sign * level))
        return self.task.goal.sign * level * self.unit

    def _users(self) -> None:
        """t and y, in units of the box's largest."""
        H, K, P = self.scenario.channel, self.scenario.stream_count, self.precoder
        given, leak, noise = self._parameter, cp.Variable(K), self.noise
        t = given("t_low") + cp.multiply(given("t_width"), self.along)
        y = given("y_low") + cp.multiply(given("y_width"), self.up)
        own = cp.sum(cp.multiply(H.T, P), axis=0)
        others = cp.multiply(given("leak_scale", (K, 1)), cp.multiply(1 - np.eye(K), H @ P))
        spare = y - cp.multiply(given("y_scale"), noise)
        self.ranges.append((leak, 0, 1))
        self._rows += [
            t <= cp.multiply(given("t_scale"), own) + given("t_free"),
            cp.SOC(leak, others, axis=1),
            cp.SOC(spare + 1, cp.vstack([2 * leak, spare - 1])),  # leak² ≤ spare
        ]
        # A floor on the SINR is a cone in (t, leak, √n), and lies under a chord in (t, y).
        root = cp.multiply(given("floor_noise"), noise) + given("floor_rest")
        rise = cp.multiply(given("chord_up"), self.up)
        self._rows += [
            cp.SOC(
                t + given("floor_free"), cp.vstack([cp.multiply(given("floor_leak"), leak), root])
            ),
            rise <= cp.multiply(given("chord_along"), self.along) + given("chord_limit"),
        ]

    def _figure(self, name: str, kind: str) -> Figure:
        K, share = self.scenario.stream_count, self._fraction()

        def part(key: str, variable: cp.Variable) -> cp.Expression:
            return cp.multiply(self._parameter(f"{name}_{key}", (K, 2 * SLOPES)), variable[:, None])

        constant = self._parameter(f"{name}_constant", (K, 2 * SLOPES))
        planes = part("by_signal", self.along) + part("by_unwanted", self.up) + constant
        self._rows.append(planes <= share[:, None])
        best, spread = self._parameter(f"{name}_best"), self._parameter(f"{name}_spread")
        value = best + cp.multiply(spread, share)
        self.figures[name] = Figure(scores(self.scenario)[kind], share, value)
        return self.figures[name]

    def _goal(self) -> cp.Expression:
        goal = self.task.goal
        kind = ("log_" if goal.combine == "geometric" else "") + SCORES[goal.score]
        _, share, weighted = self._figure("goal", kind)
        if groups := len(self._groups[0]):
            slopes = self._parameter("rank_slopes", (groups, share.size))
            self._rows.append(slopes @ share >= self._parameter("rank_limits", groups))
        if self.dims:
            self._rows.append(cp.sum(weighted) <= 1)
            level = cp.sum(self.offset) / self.scenario.total_power
        elif goal.worst:
            # The worst score, measured from the least that it can be.
            least, spread = self._parameter("least", ()), self._parameter("spread", ())
            level = least + spread * (rise := self._fraction(()))
            self._rows.append(share <= self._parameter("lead") + self._parameter("pace") * rise)
        else:
            level = cp.sum(weighted)
        self._rows.append(level <= self._parameter("ceiling", ()))
        return level

    def _light(self) -> list[cp.Constraint]:
        """What ties the noise and the swing to the design."""
        x, s = self.lifted.x, self.scenario
        self.ranges += [(self.sizes, 0, np.inf), (self.noise, 1, np.inf)]
        noise = self.noise == x.noise_variance / s.thermal_variance
        return [noise, x.p <= self.sizes, -x.p <= self.sizes]

    def _worst_values(self) -> dict[str, Any]:
        """Each weighted score is at most the level, written in that score's own range."""
        if not self.task.goal.worst:
            return {}
        best, spread = (
            self.weights * self.planes["goal"].best,
            self.weights * self.planes["goal"].spread,
        )
        least, most = best.max(), (best + spread).max()
        ahead = best + spread <= least
        spread = np.where(ahead, 1, spread)
        lead, pace = np.where(ahead, 2, (least - best) / spread), ~ahead * (most - least) / spread
        return {"least": least, "spread": most - least, "lead": lead + SAFETY, "pace": pace}

    def _rank_values(self, box: Box) -> dict[str, Array]:
        """A group's MSEs sum to at least r (users - rank), and each lies under a secant."""
        members, excess = self._groups
        if not len(members):
            return {}
        worst, best = (1 / (1 + x) for x in box.sinr_range(self.scenario.symbol_variance))
        best = best if self.figures["goal"].score.bowed else worst
        needed = excess - members @ best - 1e-9 * members.sum(1)
        return {"rank_slopes": members * (worst - best), "rank_limits": needed}

    def _fraction(self, shape: tuple[int, ...] | None = None) -> cp.Variable:
        variable = cp.Variable(self.scenario.stream_count if shape is None else shape)
        self._rows += [variable >= 0, variable <= 1]
        return variable

    def _parameter(self, name: str, shape: Any = None) -> cp.Parameter:
        shape = self.scenario.stream_count if shape is None else shape
        return self.parameters.setdefault(name, cp.Parameter(shape, name=name))


def crowds(H: Array) -> tuple[Array, Array]:
    """Groups of users that outnumber their independent channels, as rows, and by how many.

    A rank is counted from zeros and from equal rows and columns, so rounding plays no part.
    """
    same = (H[:, None] == H).all(-1)
    within = ~((H[None] > 0) & (H[:, None] == 0)).any(-1)  # who hears only the LEDs that k hears
    groups = np.unique(np.vstack([np.ones(len(H), bool), same, within]), axis=0)

    def rank(rows: Array) -> int:
        distinct = np.unique(np.unique(rows, axis=0), axis=1)
        return int(structural_rank(csr_array(distinct)))

    excess = np.array([group.sum() - rank(H[group]) for group in groups], float)
    return 1.0 * groups[excess > 0], excess[excess > 0]
