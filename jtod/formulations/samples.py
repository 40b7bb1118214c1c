"""Any link with samples of its channel: the mean or the tail of a metric over them.

    mean    (1 / S) Σ_s ℓ_s(P, b)
    tail    min over t of   t + Σ_s max(ℓ_s(P, b) - t, 0) / α S

The loss ℓ_s is an MSE, or a negative SINR or rate, at the Wiener filter of sample s. Its model is
linear in ΔP and Δb, plus a quadratic in each column of ΔP. Summed over the samples that count at
the design, those are one gradient and one N x N matrix for each column. So the step does not grow
with the number of samples.

The loss has kinks: where a sample enters the tail, and where another decoding becomes its stream's
worst. The few samples that are nearest to a kink keep linear models of their own, with the maxima.
"""

from dataclasses import dataclass
from functools import lru_cache

import cvxpy as cp
import numpy as np

from jtod import limits
from jtod.convex.builder import Rule
from jtod.convex.step import BaseStep
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.model.metrics import curvature
from jtod.model.metrics.goals import members
from jtod.model.samples.sample_metrics import EIGENVALUES, SampledMetric, sampled_metric

_KEPT_SAMPLES = 40  # for each entry; at an optimum, no more are at a kink than there are variables
_FAR = 1e3  # a loss this many units from the others plays no part, and would only harm the solver
_BYTES_PER_ENTRY = 400  # of the constraint matrix, through CVXPY and the solver
_BYTES_PER_GRADIENT_ENTRY = 32  # about four float64 copies exist at once


@dataclass(frozen=True)
class SampleModel:
    """An MSE model for `Step.minimize_goal`, which can also model the other metrics."""

    holds_equalizer: bool

    def __call__(self, step: BaseStep, T: Rule) -> cp.Expression:
        """The relative MSE of each stream. The model finds its own scaling, in place of `T`."""
        return step.relative_mse(self)

    def of_metric(self, step: BaseStep, name: str) -> cp.Expression:
        """1 + (loss - its value at the design) / unit, for each entry of a `SampledMetric`."""
        s = step.scenario
        N, K = step.precoder.shape
        pieces = _pieces(step, name)
        entries = len(pieces)
        has_kinks = s.tail < 1 or s.layout.has_repeated_decodings
        kept_count = min(len(s.sample_gains), _KEPT_SAMPLES) if has_kinks else 0
        _check_size(step, entries * N * N * K + kept_count * pieces.size * N * (K + 1))
        # The solver's change of P and of b is in units of the mean offset.
        amplitude = s.mean_offset / s.symbol_peak
        units = np.repeat([amplitude, s.mean_offset], [N * K, N])

        @lru_cache(maxsize=1)
        def data(design: Design, damping: float) -> dict[str, Array]:
            metric = sampled_metric(design, name)
            values = _near_kinks(step, metric, pieces, kept_count)
            values["slope"] = values["slope"] * units
            values["piece_slope"] = values["piece_slope"] * units
            values["centre"] = np.append(design.precoder, design.offset) / units
            roots = self._roots(step, metric, name) * amplitude
            # The model of a held equalizer is an upper bound already.
            roots *= 1 if self.holds_equalizer else np.sqrt(damping)
            return values | {f"root_{k}": roots[k].reshape(-1, N) for k in range(K)}

        def parameter(key: str, *shape: int) -> cp.Parameter:
            return step.parameter(f"{name}_{key}", shape, lambda d: data(d, step.damping)[key])

        variables = cp.hstack([cp.vec(step.precoder, order="C"), step.offset]) / units
        change = step.define(variables - parameter("centre", len(units)))
        whitened = [
            cp.reshape(
                parameter(f"root_{k}", entries * N, N) @ change[k : N * K : K], (entries, N), "C"
            )
            for k in range(K)
        ]
        linear = parameter("constant", entries) + parameter("slope", entries, len(units)) @ change
        model = step.define(linear) + cp.sum_squares(step.define(cp.hstack(whitened)), axis=1)
        if not kept_count:
            return model

        rows = kept_count * pieces.size
        by_piece = parameter("piece", rows) + parameter("piece_slope", rows, len(units)) @ change
        by_member = cp.max(cp.reshape(step.define(by_piece), (-1, pieces.shape[2]), "C"), axis=1)
        losses = cp.sum(cp.reshape(by_member, (-1, pieces.shape[1]), "C"), axis=1)
        losses = cp.reshape(losses, (entries, kept_count), "C")
        in_tail = max(s.tail * len(s.sample_gains), 1)  # any smaller tail is the worst sample too
        if s.tail == 1:
            return model + cp.sum(losses, axis=1) / in_tail
        level = cp.Variable(entries, name="level")
        excess = cp.pos(losses - cp.outer(level, np.ones(kept_count)))
        of_level = step.define(cp.multiply(parameter("kept_weight", entries), level))
        return model + of_level + cp.sum(excess, axis=1) / in_tail

    def _roots(self, step: BaseStep, metric: SampledMetric, name: str) -> Array:
        """L of the relative curvature ‖L Δp_k‖², (columns k, entries, emitters, emitters)."""
        s, m = step.scenario, metric.mse
        stage_mse = np.maximum(metric.cross_curvature, 0)
        if self.holds_equalizer:
            c = s.symbol_variance * np.broadcast_to(s.layout.heard**2, (*m.shape, s.stream_count))
        elif name == EIGENVALUES:
            c = curvature.principal_axis_coefficients(s, m, stage_mse)
        else:
            c = curvature.coefficients(s, m, stage_mse, metric.score.relative_curvature)
        factors = metric.counts * np.abs(metric.score.slope)[:, None] / metric.unit[:, None]
        hessians = np.empty((s.stream_count, len(metric.unit), s.emitter_count, s.emitter_count))
        for entry, factor in enumerate(factors.swapaxes(0, 1)):
            counted = np.nonzero(factor)
            response = metric.mse_gradient.response[counted]
            weights = factor[counted] * c[counted].T
            hessians[:, entry] = (response.T * weights[:, None]) @ response
        values, vectors = np.linalg.eigh(hessians)
        return np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT


equalizer_held = SampleModel(holds_equalizer=True)
equalizer_following = SampleModel(holds_equalizer=False)


def _pieces(step: BaseStep, name: str) -> np.ndarray:
    """The decodings of each entry, (entries, members, pieces), with -1 for a missing member."""
    streams = [np.flatnonzero(row) for row in members(step.scenario.layout, name)]
    of_stream = step.scenario.layout.of_stream
    pieces = np.full((len(streams), max(map(len, streams)), of_stream.shape[1]), -1)
    for entry, own in enumerate(streams):
        pieces[entry, : len(own)] = of_stream[own]
    return pieces


def _near_kinks(
    step: BaseStep, metric: SampledMetric, pieces: np.ndarray, kept_count: int
) -> dict[str, Array]:
    """The linear terms: of each piece in the samples nearest to a kink, and of all the rest."""
    entries = np.arange(len(pieces))
    is_member = (pieces >= 0) / metric.unit[:, None, None]
    values = metric.sign * metric.score.value[:, pieces] * is_member  # (samples, *pieces.shape)
    losses = metric.losses / metric.unit
    edge = np.where(metric.weights > 0, losses, np.inf).min(0)  # the least loss that counts
    distance = np.abs(losses - edge) if step.scenario.tail < 1 else np.full(losses.shape, np.inf)
    # How far each member's worst decoding is ahead of another. A padded piece repeats the first.
    behind = values.max(3, keepdims=True) - values
    worst = np.take_along_axis(pieces[None], values.argmax(3, keepdims=True), 3)
    lead = behind.min((2, 3), where=pieces != worst, initial=np.inf)
    distance = np.minimum(distance, np.where(metric.weights > 0, lead, np.inf))
    kept = np.argsort(distance, 0)[:kept_count].T, entries[:, None]  # (entries, kept samples)

    counts = metric.counts.copy()
    counts[kept] = 0
    # Each kept sample's loss is measured from the edge, and shared evenly among its members.
    from_edge = np.clip(losses - edge, -_FAR, _FAR)[kept]
    piece = from_edge[..., None, None] / pieces.shape[1] - np.minimum(behind[kept], _FAR)
    gradients = metric.gradients[kept[0][..., None, None], pieces[:, None]]
    return {
        "constant": 1 - np.vecdot(metric.weights[kept], from_edge),
        "slope": metric.relative_gradient(counts),
        "piece": piece.ravel(),
        "piece_slope": (gradients * is_member[:, None, ..., None]).reshape(-1, gradients.shape[-1]),
        "kept_weight": metric.weights[kept].sum(1),
    }


def _check_size(step: BaseStep, entries: int) -> None:
    s = step.scenario
    gradients = len(s.sample_gains) * len(s.layout.decodings) * step.precoder.size
    memory = _BYTES_PER_ENTRY * entries + _BYTES_PER_GRADIENT_ENTRY * gradients
    limits.check_memory("the convex step", memory, "use fewer streams or samples")
