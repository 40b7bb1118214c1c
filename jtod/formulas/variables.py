"""The decision variables: as users' functions see them, and as the solver does."""

import difflib
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array
from jtod.model.design import Design, counted_mse, goal_parameters, rate_terms
from jtod.model.metrics import goals
from jtod.model.samples.sample_metrics import sampled_metric
from jtod.model.scenario import Scenario
from jtod.model.task import Point

_ATTRIBUTES = (
    "precoder",
    "offset",
    "swing",
    "noise_variance",
    "stream_mse",
    "sinr",
    "stream_rate",
    "user_rate",
)
# What to write for the attributes of a design that `x` does not have.
_EQUIVALENTS = {
    "rate": "cp.sum(x.user_rate) for the sum rate, or x.user_rate for each user's",
    "mse": "cp.sum(x.stream_mse) for the sum MSE, or x.stream_mse for each stream's",
    "dimming": "cp.sum(x.offset) / x.scenario.total_power",
    "equalizer": "x.stream_mse or x.sinr, which are at the Wiener filter: it is no variable",
    "P": "x.precoder",
    "b": "x.offset",
    "H": "x.scenario.channel",
}


class Variables:
    """The `x` that a constraint, a penalty or an objective receives, in the user's units.

    Each attribute but `scenario` is a CVXPY expression. The MSE, the SINR and the rate are those at
    the Wiener filter: the guaranteed ones under uncertainty, and the means or the tails with
    samples. In a convex step each is a local model that is exact at the step's design.

    Args:
        scenario: The link being designed.
        support: A boolean matrix, emitters x streams, of the entries of P that may be non-zero.

    Attributes:
        scenario: The scenario being designed.
        precoder: P, emitters x streams. It is affine.
        offset: b, one per emitter. It is affine, and never negative.

    Example:
        >>> import jtod
        >>> x = Variables(jtod.load("case1"))
        >>> x.precoder.shape, (x.swing <= x.offset).is_dcp()
        ((6, 6), True)
    """

    def __init__(self, scenario: Scenario, support: np.ndarray | None = None) -> None:
        self.scenario = scenario
        N, K = scenario.emitter_count, scenario.stream_count
        support = scenario.layout.support(N) if support is None else support
        self._free = np.flatnonzero(support)
        self._unit = scenario.mean_offset
        self._amplitude = scenario.mean_offset / scenario.symbol_peak
        # The solver sees only these, which are of order one in any units.
        self._p = cp.Variable(len(self._free), name="precoder")
        self._b = cp.Variable(N, name="offset", nonneg=True)
        self._blocks = _blocks(scenario)
        self._relative_mse = cp.Variable(self._blocks["user_rate"].stop, name="relative_mse")
        self._shares = cp.Variable(scenario.user_count, name="common_shares")  # in bits
        self._metric_parameters: dict[tuple[str, int], cp.Parameter] = {}

        entries = self._p if support.all() else _scatter(self._free, N * K) @ self._p
        self.precoder = self._amplitude * cp.reshape(entries, (N, K), order="C")
        self.offset = self._unit * self._b

    @cached_property
    def swing(self) -> cp.Expression:
        """The swing d Σ_k abs(P_ik) of each emitter about its offset. It is convex.

        Under TDMA it is the largest over the time slots.
        """
        s = self.scenario
        emitters, streams = np.divmod(self._free, s.stream_count)
        if not s.layout.has_time_slots:
            return self._unit * (_scatter(emitters, s.emitter_count) @ cp.abs(self._p))
        shape = s.emitter_count, s.user_count
        places = np.ravel_multi_index((emitters, s.layout.owners[streams]), shape)
        by_slot = _scatter(places, shape[0] * shape[1]) @ cp.abs(self._p)
        return self._unit * cp.max(cp.reshape(by_slot, shape, order="C"), axis=1)

    @cached_property
    def noise_variance(self) -> cp.Expression:
        """The noise variance σ²(1 + ς² H b) of each detector. It is affine."""
        s = self.scenario
        thermal = cp.Constant(np.full(len(s.channel), s.thermal_variance))
        shot = s.thermal_variance * s.shot_factor
        return thermal + (shot * s.channel) @ self.offset if shot else thermal

    @cached_property
    def stream_mse(self) -> cp.Expression:
        """Each stream's MSE. It counts as convex."""
        return cp.multiply(self._metric_parameter("stream_mse", 0), self._relative("stream_mse"))

    @cached_property
    def sinr(self) -> cp.Expression:
        """Each stream's SINR, as a ratio. It counts as concave."""
        return self._tangent("sinr")

    @cached_property
    def stream_rate(self) -> cp.Expression:
        """Each stream's rate, in bits per symbol. It counts as concave."""
        return self._tangent("stream_rate")

    @cached_property
    def user_rate(self) -> cp.Expression:
        """Each user's rate, with its share of a common rate or the time. It counts as concave."""
        layout = self.scenario.layout
        if layout.is_paper_link:
            return self.stream_rate
        if self.scenario.samples is not None:  # a sum's tail is not the sum of the tails
            own = self._tangent("user_rate")
        else:
            by_stream = self._tangent("user_rate") if layout.has_time_slots else self.stream_rate
            own = layout.private @ by_stream
        return _one_node(own + self._shares) if layout.has_shares else own

    if not TYPE_CHECKING:  # a type checker must still report unknown attributes

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"x has no attribute {name!r}; {_hint(name)}")

    def _tangent(self, name: str) -> cp.Expression:
        """The tangent, in the MSE, of a metric that is a convex and decreasing function of it."""
        value, slope = self._metric_parameter(name, 0), self._metric_parameter(name, 1)
        return _one_node(value - cp.multiply(slope, self._relative(name) - 1))

    def _relative(self, name: str) -> cp.Expression:
        # `pos` makes it convex, so that a floor on the MSE is refused like any other concave use.
        relative = cp.pos(self._relative_mse)
        return relative if self.scenario.samples is None else relative[self._blocks[name]]

    def _metric_parameter(self, name: str, order: int) -> cp.Parameter:
        """The metric's value at the design, or for `order` 1 its fall as the relative MSE rises."""
        ones = np.ones(self._relative_mse.size)[self._blocks[name]]
        label = name.removeprefix("stream_") + "_slope" * order
        parameter = cp.Parameter(len(ones), name=label, nonneg=True, value=ones)
        self._metric_parameters[name, order] = parameter
        return parameter


class SolverVariables(Variables):
    """The variables with the solver's side of them.

    Attributes:
        p, b: The free entries of P, and b, scaled to order one.
        free, amplitude: The flat indices of those entries, and the unit of `p`.
        relative_mse: A bound on each MSE, as a multiple of its value at the design. With samples
            the metrics are no functions of one MSE, so each has its own block of such bounds.
        shares: The part of each user's rate that its share of a common stream or of the time gives.
        ids: The ids of those, which tell them from a user's.
    """

    def __init__(self, scenario: Scenario, support: np.ndarray | None = None) -> None:
        super().__init__(scenario, support)
        self.p, self.b, self.relative_mse = self._p, self._b, self._relative_mse
        self.shares, self.free, self.amplitude = self._shares, self._free, self._amplitude
        self.ids = {self.p.id, self.b.id, self.relative_mse.id, self.shares.id}

    @property
    def parameters(self) -> list[cp.Parameter]:
        """The parameters of the metrics that were used: their values and slopes at a design."""
        return list(self._metric_parameters.values())

    def bound_of(self, name: str) -> cp.Expression:
        """The block of `relative_mse` that a metric reads."""
        return self.relative_mse[self._blocks[name]]

    def metrics_in_use(self) -> dict[str, cp.Expression]:
        """The metrics that were asked for, by name. Where two are one expression, the first."""
        found = {
            id(vars(self)[name]): name for name in reversed(goals.METRICS) if name in vars(self)
        }
        return {name: vars(self)[name] for name in found.values()}

    def is_metric(self, node: cp.Expression) -> bool:
        """Whether `node` is `stream_mse`, `sinr`, `stream_rate` or `user_rate`."""
        return any(node is vars(self).get(name) for name in goals.METRICS)

    def needs_no_scaling(self, atom: cp.Expression) -> bool:
        """Whether an atom is like |p|: piecewise linear in the solver's variables themselves."""
        first, *others = atom.args
        is_ours = isinstance(first, cp.Variable) and first.id in self.ids
        return is_ours and all(arg.is_constant() for arg in others) and atom.is_pwl()

    def values_at(self, at: Point | Design) -> dict[int, Any]:
        """The value of each variable at a point, by id; at a design, of the `parameters` too."""
        values = {
            self.p.id: at.precoder.ravel()[self._free] / self._amplitude,
            self.b.id: at.offset / self._unit,
            self.relative_mse.id: np.ones(self.relative_mse.shape),
        }
        if self._metric_parameters and isinstance(at, Design):
            values[self.shares.id] = rate_terms(at)[0]
            values |= {
                parameter.id: _value_and_slope(at, name)[order]
                for (name, order), parameter in self._metric_parameters.items()
            }
        return values

    def random_direction(self, rng: np.random.Generator) -> dict[int, Array]:
        """A move of order one, by the id of each variable."""
        per_emitter = max(self.p.size / self.b.size, 1)
        return {
            self.p.id: rng.standard_normal(self.p.shape) / np.sqrt(per_emitter),
            self.b.id: rng.standard_normal(self.b.shape),
            self.relative_mse.id: rng.standard_normal(self.relative_mse.shape),
        }


def _one_node(total: cp.Expression) -> cp.Expression:
    """A sum that can be recognised in a formula. CVXPY would merge it into any larger sum."""
    return cp.reshape(total, total.shape, order="C")


def _hint(name: str) -> str:
    """What to write in place of an attribute that `x` does not have."""
    if name in _EQUIVALENTS:
        return f"write {_EQUIVALENTS[name]}"
    if hasattr(Scenario, name) or name in Scenario.__dataclass_fields__:
        return f"write x.scenario.{name}"
    near = difflib.get_close_matches(name, _ATTRIBUTES, n=1)
    return f"did you mean x.{near[0]}?" if near else f"it has scenario, {', '.join(_ATTRIBUTES)}"


def _blocks(scenario: Scenario) -> dict[str, slice]:
    """The entries of `relative_mse` that each metric reads. The last block ends with it."""
    if scenario.samples is None:
        return dict.fromkeys(goals.METRICS, slice(scenario.layout.decoded_count))
    sizes = [len(goals.members(scenario.layout, name)) for name in goals.METRICS]
    ends = np.cumsum(sizes).tolist()
    return {
        name: slice(end - size, end)
        for name, size, end in zip(goals.METRICS, sizes, ends, strict=True)
    }


@lru_cache(maxsize=len(goals.METRICS))  # a design is scored, measured and made a step's centre
def _value_and_slope(design: Design, name: str) -> tuple[Array, Array]:
    """A metric, without the users' shares, and the size of its slope in the relative MSE."""
    s = design.scenario
    value = getattr(design, name)
    if s.samples is None:
        mse = counted_mse(design)
        value = mse if name == "stream_mse" else value
        slope = mse * np.abs(goals.METRICS[name](goal_parameters(s), mse).slope)
    else:
        slope = sampled_metric(design, name).unit
    if name != "user_rate":
        return value, slope
    shares, factor, _ = rate_terms(design)
    if s.samples is None:  # only TDMA asks, for an entry for each stream
        return 0 * slope, factor @ s.layout.private * slope
    return np.maximum(value - shares, 0), factor * slope


def _scatter(places: np.ndarray, size: int) -> scipy.sparse.csc_array:
    """The matrix that adds entry i of a vector to entry `places[i]` of the result."""
    count = len(places)
    return scipy.sparse.csc_array((np.ones(count), (places, np.arange(count))), (size, count))
