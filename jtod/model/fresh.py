"""A design's figures on fresh samples of the channel, and the test that they are clearly worse."""

from typing import Any

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.samples import tail_mean
from jtod.model.sampling import Sampling, draw
from jtod.model.scenario import Scenario

# With fewer fresh samples, a tail of a tenth would itself be too uncertain to judge a design by.
_FRESH_COUNT = 1000
_FRESH_ENTRIES = 1_000_000  # of one array over them; a large link takes fewer, to save time
_STANDARD_ERRORS = 3  # chance alone then rarely gives a warning, even with many users
_LEAST_LOSS = 0.05  # relative; with many samples, a loss that does not matter is significant too

Design = Any  # `jtod.Design`, which imports this module


def scored(design: Design, scenario: Scenario) -> Design | None:
    """`design` on the fresh samples of `scenario` and with its tail, if jtod draws its samples."""
    s = scenario
    if not isinstance(s.samples, Sampling):
        return None
    side = max(*s.channel.shape, len(s.layout.decodings), s.stream_count)
    count = max(s.samples.count, min(_FRESH_COUNT, _FRESH_ENTRIES // side**2))
    gains = draw(s.samples.replace(count=count), s, fresh=True)
    return design.on(gains, tail=s.tail)


def fresh_objective(design: Design, fresh: Design) -> float | None:
    """The objective on fresh samples. None if it has a user's formula, which no design keeps."""
    has_formula = design.own_objective or design.penalty or design.settings.get("penalty")
    return None if has_formula else fresh.objective


def warnings(design: Design) -> list[str]:
    """A message if the design was fitted to its samples, and is clearly worse on fresh ones."""
    if design.status in ("given", "closed_form") or design.fresh is None:
        return []
    s = design.scenario
    by_rate = bool(s.maximize or design.own_objective)
    own, own_variance = _losses(design, by_rate)
    fresh, fresh_variance = _losses(design.fresh, by_rate)
    # A user whom the design hardly serves is measured against the users' mean.
    size = np.maximum(abs(own), abs(own[1:].mean()))
    allowed = np.maximum(
        _STANDARD_ERRORS * np.sqrt(own_variance + fresh_variance), _LEAST_LOSS * size
    )
    worse = np.flatnonzero(fresh - own > allowed)
    if not worse.size:
        return []
    i = worse[0]
    metric = "rate" if by_rate else "MSE"
    noun = "user" if by_rate and not s.layout.is_point_to_point else "stream"
    name = f"{metric} of {noun} {i}" if i else f"sum {metric}"
    return [
        f"the {name} is {abs(own[i]):.4g} on the design's own samples, but {abs(fresh[i]):.4g} on"
        f" fresh ones; report the fresh figures, or raise samples.count from {s.samples.count}"
    ]


def _losses(design: Design, by_rate: bool) -> tuple[Array, Array]:
    """The MSEs or the negated rates, with their sum in front, and the sampling variance of each.

    The mean of the largest α S losses is the plain mean of t + (loss - t)₊ / α, where t is their
    quantile. An error in t has no effect to first order, so the variance is that of this mean.
    """
    s = design.scenario
    sample_mse = design._sample_mse  # noqa: SLF001 (this module is a part of `Design`)
    losses = -design.sample_rates if by_rate else s.layout.worst(sample_mse)
    quantile = np.quantile(losses, 1 - s.tail, axis=0, method="inverted_cdf")
    terms = np.maximum(losses - quantile, 0) / s.tail
    means = tail_mean(losses, s.tail)
    variances = np.append(terms.sum(1).var(), terms.var(0)) / len(losses)
    return np.append(means.sum(), means), variances
