"""Means and probabilities over a sweep's samples, with their confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from jtod.inputs.checks import Array

CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2


class Estimate(NamedTuple):
    """A value and the ends of its interval, which are NaN if there is none."""

    value: float
    low: float = np.nan
    high: float = np.nan


def student(samples: Array) -> Estimate:
    """The mean of independent samples, with Student's confidence interval."""
    mean = samples.mean()
    count = len(samples)
    if count < 2 or not np.isfinite(mean):
        return Estimate(mean)
    half_width = stdtrit(count - 1, 1 - _TAIL) * samples.std(ddof=1) / np.sqrt(count)
    return Estimate(mean, mean - half_width, mean + half_width)


def percentiles(values: Array, ends: tuple[float, float]) -> Estimate:
    """The mean, with two percentiles of the values."""
    mean = values.mean()
    if len(values) < 2 or not np.isfinite(mean):
        return Estimate(mean)
    return Estimate(mean, *np.percentile(values, ends))


def clopper_pearson(samples: Array) -> Estimate:
    """A probability from independent samples of 0 or 1, with its confidence interval.

    A sample may be a fraction. That has less variance than 0 or 1 with the same mean, so the
    interval is then conservative.
    """
    count = len(samples)
    events = samples.sum()
    low = betaincinv(events, count - events + 1, _TAIL) if events else 0
    high = betaincinv(events + 1, count - events, 1 - _TAIL) if events < count else 1
    return Estimate(events / count, low, high)
