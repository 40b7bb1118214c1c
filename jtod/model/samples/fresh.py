"""A design's figures on fresh samples of the channel, and the test that they are clearly worse."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.samples.sampling import Sampling, draw
from jtod.model.scenario import Scenario

if TYPE_CHECKING:
    from jtod.model.design import Design

# With fewer fresh samples a tail of a tenth is too uncertain; more would slow down every solve.
_FRESH_COUNT = 500
_FRESH_ENTRIES = 500_000  # of one array over them; a large link takes fewer, to save time
_STANDARD_ERRORS = 3  # chance alone then rarely gives a warning, even with many users
_LEAST_LOSS = 0.05  # relative; with many samples, a loss that does not matter is significant too


def fresh_count(sampling: Sampling, side: int) -> int:
    """How many fresh samples to draw, if no matrix has more rows or columns than `side`."""
    return max(sampling.count, min(_FRESH_COUNT, _FRESH_ENTRIES // side**2))


def scored(design: Design, scenario: Scenario, count: int | None = None) -> Design | None:
    """`design` on the fresh samples of `scenario` and with its tail, if jtod draws its samples."""
    s = scenario
    if not isinstance(s.samples, Sampling):
        return None
    side = max(*s.channel.shape, len(s.layout.decodings), s.stream_count)
    gains = draw(s.samples.replace(count=count or fresh_count(s.samples, side)), s, fresh=True)
    return design.on(gains, tail=s.tail)


def fresh_objective(design: Design, fresh: Design) -> float | None:
    """The objective on fresh samples. None if it has a user's formula, which no design keeps."""
    has_formula = design.own_objective or design.penalty or design.settings.get("penalty")
    return None if has_formula else fresh.objective


def warnings(design: Design) -> list[str]:
    """A message if the design was fitted to its samples, and is clearly worse on fresh ones.

    It compares rates for every goal. A few dark samples dominate a mean MSE, so its sampling error
    cannot be estimated well.
    """
    s = design.scenario
    is_fitted = s.samples is not None and design.status not in ("given", "closed_form")
    if not is_fitted or design.fresh is None:
        return []
    if not np.isfinite(design.rate + design.fresh.rate):  # possible only without noise
        return []
    own, own_variance = rates_and_variances(design)
    fresh, fresh_variance = rates_and_variances(design.fresh)
    size = np.maximum(own, design.user_rate.mean())  # a user with next to no rate cannot lose much
    standard_error = np.sqrt(own_variance + fresh_variance)
    allowed = np.maximum(_STANDARD_ERRORS * standard_error, _LEAST_LOSS * size)
    worse = np.flatnonzero(own - fresh > allowed)
    if not worse.size:
        return []
    i = worse[0]
    noun = "stream" if s.layout.is_point_to_point else "user"
    name = f"rate of {noun} {i}" if i else "sum rate"
    return [
        f"the {name} is {own[i]:.4g} on the design's own samples, but {fresh[i]:.4g} on fresh"
        f" ones; report the fresh figures, or raise samples.count from {len(s.sample_gains)}"
    ]


def rates_and_variances(design: Design) -> tuple[Array, Array]:
    """The sum rate and then each user's rate, and the sampling variance of each of those.

    The mean of the lowest α S rates is the plain mean of t - (t - rate)₊ / α, where t is their
    α-quantile. An error in t has no effect to first order, so the variance is that of this mean.
    """
    rates, tail = design.sample_rates, design.scenario.tail
    quantile = np.quantile(rates, tail, axis=0, method="inverted_cdf")
    shortfalls = np.maximum(quantile - rates, 0) / tail
    variances = np.append(shortfalls.sum(1).var(), shortfalls.var(0)) / len(rates)
    return np.append(design.rate, design.user_rate), variances
