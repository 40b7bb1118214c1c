"""The log cost as a function of the decodings' MSEs, and its derivatives by the chain rule.

The cost is built in layers, and each maximum in them is smoothed as in `smooth_max`:

1. A stream's MSE is the largest over its decodings (`decoding_layer`).
2. The *metrics* follow from the streams' MSEs: those themselves, the SINRs and the rates
   (`metric_layer`). With samples of the channel, each is then averaged over them, or over its tail
   (`sample_layer`).
3. The goal combines one metric's entries by a sum, a geometric mean or a maximum.
4. The user's formulas, if there are any, read the goal, the metrics, P and b (`formula_layer`).

The derivatives go back through the layers as the *seeds* that `smooth_max` describes. The curvature
rows are in the order of the layers 4, 3, 2 and 1. Up to the average, each sample counts as a point
of its own: the axis `points` has the samples of the first start, then of the second, and so on.
"""

from typing import NamedTuple

import numpy as np

from jtod.fast import metric_layer, sample_layer
from jtod.fast.decoding_layer import DecodingLayer
from jtod.fast.formula_layer import FormulaLayer, Penalised
from jtod.fast.metric_layer import Metric
from jtod.fast.sample_layer import Mean
from jtod.fast.smooth_max import FIRST_ROW, GRADIENT, WEIGHT, Maxima, SmoothMax, with_lines
from jtod.formulas.tape import Adjoints, Evaluation
from jtod.inputs.checks import Array
from jtod.linalg import blocks
from jtod.model.metrics import goals
from jtod.model.task import Task


class Inputs(NamedTuple):
    """What the layers read of a stack of points.

    Attributes:
        mse: (points, decodings).
        fractions: Each user's fraction θ of a common rate, (starts, users or 0).
        columns: The precoder in the user's units, (starts, columns, emitters).
        offset: b in the user's units, (starts, emitters).
        magnitudes: The bound p⁺ + p⁻ on abs(P) in those units, (starts, entries), if it is read.
    """

    mse: Array
    fractions: Array
    columns: Array
    offset: Array
    magnitudes: Array | None = None


class Scores(NamedTuple):
    """The values up to the goal's own maximum.

    Attributes:
        decodings: The smoothed maxima of layer 1, if it has any.
        pieces: The logarithms whose maximum is the goal's log cost, (starts, pieces). A smooth goal
            has one, and `log_slopes` are their slopes in the metric.
        evaluation: That of the user's formulas, if there are any.
        magnitudes: As in `Inputs`.
    """

    stream_mse: Array
    decodings: SmoothMax | None
    metrics: dict[str, Metric]
    means: dict[str, Mean]
    pieces: Array
    log_slopes: Array
    evaluation: Evaluation | None
    magnitudes: Array | None


class Forward(NamedTuple):
    """The log `cost`, (starts,), and the values of the layers that its derivatives need."""

    cost: Array
    scores: Scores
    worst: SmoothMax | None
    penalised: Penalised | None


class Derivatives(NamedTuple):
    """The seeds of the cost, and what else its quadratic model needs.

    Attributes:
        by_mse: The seeds in the decodings' MSEs, (points, 2 + rows, decodings).
        by_fraction: Those in the fractions θ, (points, lines, users), or None. The lines end before
            the rows of layer 1.
        relative_curvature: m f″ / f′ of the cost f in each decoding's MSE m, (points, decodings).
        fraction_curvature: The second derivative in each fraction, (points, users), or None.
        central: The central multipliers, (starts, multipliers). First come those of the layers 4
            and 3, and then the others for one sample after another.
        gain: As in `smooth_max`, for the same rows.
        tail_roots: As `sample_layer.to_samples` gives them, for all the metrics.
        of_formulas: The reverse pass of the user's formulas, if there are any.
    """

    by_mse: Array
    by_fraction: Array | None
    relative_curvature: Array
    fraction_curvature: Array | None
    central: Array
    gain: Array
    tail_roots: list[Array]
    of_formulas: Adjoints | None


class _MetricDerivatives(NamedTuple):
    """The cost's seeds in one metric, and its second derivative in each of the metric's entries."""

    seeds: Array
    second: Array


class ChainRule:
    """The layers for one task.

    Attributes:
        row_count: The number of curvature rows that the samples share.
        rows_per_sample: The number of further ones that each sample has, if there are several.
        shared_rows: The places of the rows of the "formulas" and of the "goal" among all the rows.
    """

    def __init__(self, task: Task, formulas: FormulaLayer | None) -> None:
        self._goal = goal = task.goal
        self._parameters = task.goal_parameters
        self._layout = task.scenario.layout
        self._decodings = DecodingLayer(task.scenario)
        self._formulas = formulas

        self._goal_metric = None
        if task.objective is None:
            self._goal_metric = task.goal_metric
        read = [self._goal_metric, *(formulas.tape.inputs if formulas else ())]
        self._metric_names = [name for name in goals.METRICS if name in read] or ["stream_mse"]

        counted = np.flatnonzero(self._parameters.weights)
        # A slice is much quicker to index with than a list of indices.
        self._counted = slice(None) if self._parameters.weights.all() else counted
        goal_rows = len(counted) if goal.worst and self._goal_metric else 0
        self._goal_maximum = Maxima([goal_rows]) if goal_rows else None
        shared = {"formulas": formulas.row_count if formulas else 0, "goal": goal_rows}
        self.shared_rows, self._shared_count = blocks(shared), sum(shared.values())

        self._sample_count = len(task.scenario.sample_gains)
        self._tail = max(task.scenario.tail, 1 / self._sample_count)  # at least the worst sample
        # Each sample has a row for each entry of each metric's tail. A plain mean has no rows.
        tails = {
            name: len(goals.members(self._layout, name)) if self._tail < 1 else 0
            for name in self._metric_names
        }
        self._sample_rows = blocks(tails | {"decodings": self._decodings.row_count})
        self._tail_count = sum(tails.values())
        own_count = self._tail_count + self._decodings.row_count
        self._smooths_metrics = own_count > 0
        self._smooths_formulas = bool(formulas and formulas.is_smoothed)
        self.rows_per_sample = own_count if self._sample_count > 1 else 0
        self.row_count = self._shared_count + own_count - self.rows_per_sample

    def forward(self, inputs: Inputs, gap: Array | None, shift: Array | float = 0.0) -> Forward:
        """The cost, smoothed for the duality gaps `gap`, (starts,). Without them it is exact.

        `shift` is added to the constraints' excess.
        """
        return self._from_scores(self._scores(inputs, gap), gap, shift)

    def smoothed_and_exact(
        self, old: Forward, inputs: Inputs, gap: Array
    ) -> tuple[Forward, Forward]:
        """The cost at the points of `old` for a new `gap`, and without smoothing.

        A smoothed metric is a little too good, so a limit on it would never quite be met. The
        constraints are therefore shifted to their exact values at these points.
        """
        if not (self.row_count or self._smooths_metrics or self._smooths_formulas):
            return old, old

        def at(gap: Array | None) -> Forward:
            scores = old.scores
            if self._smooths_metrics:
                scores = self._scores(inputs, gap)
            elif self._smooths_formulas:
                scores = scores._replace(evaluation=self._evaluation(scores.means, inputs, gap))
            return self._from_scores(scores, gap)

        smoothed, exact = at(gap), at(None)
        is_shifted = self._smooths_metrics or self._smooths_formulas
        if is_shifted and exact.penalised and smoothed.penalised and smoothed.penalised.hinge:
            shift = exact.penalised.excess - smoothed.penalised.excess
            smoothed = self._from_scores(smoothed.scores, gap, shift)
        return smoothed, exact

    def backward(self, forward: Forward, inputs: Inputs, estimate: Array | None) -> Derivatives:
        """The derivatives. `estimate` has the multipliers, like `central`, if they are known."""
        scores = forward.scores
        central = self._central(forward)
        estimate = central if estimate is None else estimate
        shared_gains, sample_gains = [], []

        by_metric: dict[str, _MetricDerivatives] = {}
        if self._goal_metric:
            by_metric[self._goal_metric], gain = self._back_from_goal(forward, estimate)
            shared_gains.append(gain)
        of_formulas = None
        if self._formulas and forward.penalised and scores.evaluation:
            of_formulas, gain = self._formulas.backward(
                forward.penalised, scores.evaluation, estimate[:, self.shared_rows["formulas"]]
            )
            shared_gains.insert(0, gain)
            by_metric = {
                name: self._with_formulas(by_metric.get(name), mean, of_formulas, name)
                for name, mean in scores.means.items()
            }
        tail_roots = []
        if self._sample_count > 1:
            for name, mean in scores.means.items():
                by_metric[name], roots, gain = self._to_samples(
                    by_metric[name], mean, estimate, name
                )
                tail_roots.append(roots)
                sample_gains += [gain] if gain.size else []

        by_mse, relative_curvature, by_fraction, fraction_curvature = _to_streams(by_metric, scores)
        if scores.decodings is not None:
            of_points = self._by_sample(estimate)[..., self._sample_rows["decodings"]]
            by_mse, gain = self._decodings.backward(
                by_mse,
                scores.decodings,
                scores.stream_mse,
                inputs.mse,
                of_points.reshape(len(by_mse), -1),
            )
            sample_gains.append(gain)
            relative_curvature = relative_curvature.take(self._layout.stream, 1)
        gain = self._in_order(shared_gains, sample_gains) if central.size else central
        curvatures = relative_curvature, fraction_curvature
        return Derivatives(by_mse, by_fraction, *curvatures, central, gain, tail_roots, of_formulas)

    def _central(self, forward: Forward) -> Array:
        """The central multipliers of all the rows, (starts, multipliers)."""
        scores = forward.scores
        if not (self.row_count or self.rows_per_sample):
            return scores.pieces[:, :0]
        shared = [forward.worst.central] if forward.worst else []
        if self._formulas and forward.penalised and scores.evaluation:
            shared = self._formulas.central(forward.penalised, scores.evaluation) + shared
        own = *(mean.hinge for mean in scores.means.values()), scores.decodings
        return self._in_order(shared, [maximum.central for maximum in own if maximum])

    def _in_order(self, shared: list[Array], by_sample: list[Array]) -> Array:
        """A number for each multiplier, from those of the layers 4 and 3, and of 2 and 1."""
        if self.rows_per_sample:
            count = self._sample_count
            parts = [part.reshape(-1, count, part.shape[-1]) for part in by_sample]
            by_sample = [np.concatenate(parts, 2).reshape(len(parts[0]), -1)]
        return np.concatenate(shared + by_sample, 1)

    def _scores(self, inputs: Inputs, gap: Array | None) -> Scores:
        count, fractions, point_gap = self._sample_count, inputs.fractions, gap
        if count > 1:
            fractions = fractions.repeat(count, 0)
            point_gap = None if gap is None else gap.repeat(count)
        stream_mse, decodings = self._decodings.forward(inputs.mse, point_gap)
        metrics, means = {}, {}
        for name in self._metric_names:
            metrics[name] = metric = metric_layer.forward(
                name, self._layout, self._parameters, stream_mse, fractions
            )
            sign = 1 if name == "stream_mse" else -1
            means[name] = sample_layer.mean(metric.value, count, self._tail, sign, gap)
        pieces = log_slopes = inputs.offset[:, :0]
        if self._goal_metric:
            goal = self._goal
            value = means[self._goal_metric].value
            value, log_slopes = goal.log_slopes(self._parameters.weights, value)
            pieces = goal.sign * np.log(value[:, self._counted] if goal.worst else value[:, None])
        evaluation = self._evaluation(means, inputs, gap)
        return Scores(
            stream_mse, decodings, metrics, means, pieces, log_slopes, evaluation, inputs.magnitudes
        )

    def _evaluation(
        self, means: dict[str, Mean], inputs: Inputs, gap: Array | None
    ) -> Evaluation | None:
        """The forward pass of the user's formulas, if there are any."""
        if self._formulas is None:
            return None
        values = {name: mean.value for name, mean in means.items()}
        values["precoder"] = inputs.columns.reshape(len(inputs.offset), -1)
        return self._formulas.tape.evaluate(values | {"offset": inputs.offset}, gap)

    def _from_scores(
        self, scores: Scores, gap: Array | None, shift: Array | float = 0.0
    ) -> Forward:
        worst = None
        if self._goal_maximum is None:
            cost = scores.pieces[:, 0] if self._goal_metric else scores.pieces
        elif gap is None:
            cost = scores.pieces.max(1)
        else:
            worst = self._goal_maximum.smooth(scores.pieces, gap)
            cost = worst.value[:, 0]
        if self._formulas is None or scores.evaluation is None:
            return Forward(cost, scores, worst, None)
        sign = self._goal.sign
        goal = sign * np.exp(sign * cost) if self._goal_metric else 0.0
        penalised = self._formulas.forward(scores.evaluation, goal, scores.magnitudes, gap, shift)
        return Forward(penalised.cost, scores, worst, penalised)

    def _back_from_goal(
        self, forward: Forward, estimate: Array
    ) -> tuple[_MetricDerivatives, Array]:
        """Back through layer 3, to the derivatives in the goal's metric, and its rows' gains."""
        log_slopes = forward.scores.log_slopes
        weight: Array | float = 1.0
        if self._formulas and forward.penalised:
            weight = self._formulas.goal_weight(forward.penalised)[:, None]
        seeds = np.zeros((len(log_slopes), FIRST_ROW + self._shared_count, log_slopes.shape[1]))
        if forward.worst is None or self._goal_maximum is None:
            seeds[:, :FIRST_ROW] = (weight * log_slopes)[:, None]
            gain = estimate[:, :0]
        else:
            counted, place = self._counted, self.shared_rows["goal"]
            multiplier, rows, gain = self._goal_maximum.linearise(
                forward.worst, estimate[:, place], weight
            )
            seeds[:, GRADIENT, counted] = weight * forward.worst.central
            seeds[:, WEIGHT, counted] = weight * multiplier
            seeds[:, FIRST_ROW:][:, place, counted] = rows
            seeds *= log_slopes[:, None]
        if self._goal.combine == "sum":
            return _MetricDerivatives(seeds, np.zeros(log_slopes.shape)), gain
        # A geometric mean and a maximum are of logarithms, for which f″ = -f′ / value.
        value = forward.scores.means[self._goal_metric or ""].value
        return _MetricDerivatives(seeds, seeds[:, WEIGHT] / np.minimum(-value, -1e-30)), gain

    def _with_formulas(
        self, of_goal: _MetricDerivatives | None, mean: Mean, of_formulas: Adjoints, name: str
    ) -> _MetricDerivatives:
        """The derivatives in the metric of this name: those of the goal, if any, and of layer 4."""
        starts, entries = mean.value.shape
        seeds = of_formulas.seeds.get(name, np.zeros((starts, 0, entries)))
        seeds = with_lines(seeds, FIRST_ROW + self._shared_count)
        second = of_formulas.curvature.get(name, np.zeros((starts, entries)))
        if of_goal is None:
            return _MetricDerivatives(seeds, second)
        return _MetricDerivatives(seeds + of_goal.seeds, second + of_goal.second)

    def _to_samples(
        self, in_mean: _MetricDerivatives, mean: Mean, estimate: Array, name: str
    ) -> tuple[_MetricDerivatives, Array, Array]:
        """Back through the average of one metric, and the roots and gains of its tail's rows."""
        rows = self._sample_rows[name]
        seeds, second, roots, gain = sample_layer.to_samples(
            mean, *in_mean, self._by_sample(estimate)[..., rows], self._tail
        )
        if roots.size:
            lines = np.eye(self._tail_count)[:, rows] * roots.reshape(len(seeds), 1, -1)
            seeds = np.concatenate([seeds, lines], 1)
        return _MetricDerivatives(seeds, second), roots, gain

    def _by_sample(self, multipliers: Array) -> Array:
        """A view of the multipliers of the layers 1 and 2, as (starts, samples, rows)."""
        own = multipliers[:, self._shared_count :]
        return own.reshape(len(own), self._sample_count, -1)


def _to_streams(
    by_metric: dict[str, _MetricDerivatives], scores: Scores
) -> tuple[Array, Array, Array | None, Array | None]:
    """Back through layer 2: the seeds and m f″ / f′ in the streams' MSEs m, and the same in θ."""
    by_fraction = fraction_curvature = None
    parts = []
    for name, (seeds, second) in by_metric.items():
        metric = scores.metrics[name]
        if metric.common_rate is not None:
            by_fraction = seeds * metric.common_rate[:, None]
            fraction_curvature = np.maximum(second, 0) * metric.common_rate**2
        parts.append(metric_layer.backward(metric, scores.stream_mse, seeds, second))
    by_mse, curvature = parts[0]
    for more_seeds, more_curvature in parts[1:]:
        by_mse = by_mse + more_seeds
        curvature = curvature + more_curvature
    weight = by_mse[:, WEIGHT]
    return by_mse, curvature / (weight + (weight == 0)), by_fraction, fraction_curvature
