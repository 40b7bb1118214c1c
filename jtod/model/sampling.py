"""Where the samples of a channel come from: an array, or a recipe by which jtod draws them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.values import Values, table_of, with_key_checks
from jtod.optics.room import Room


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Sampling(Values):
    """How to draw samples of a scenario's gains. Give it, or a dict of its keys, as `samples`.

    Attributes:
        count: The number of samples.
        seed: The same seed gives the same samples.
        gain_error: The standard deviation of each gain's relative error, which is Gaussian and
            independent. A gain that would be negative is zero.

    Raises:
        InputError: If a key is unknown or a value is invalid.

    Example:
        >>> import jtod
        >>> moving = jtod.load("downlink").replace(samples={"count": 50, "gain_error": 0.05})
        >>> moving.sample_gains.shape
        (50, 4, 4)
    """

    count: int
    seed: int = 0
    gain_error: float = 0.0

    def __post_init__(self) -> None:
        self._validate(
            {
                "count": partial(checks.integer, low=1, high=limits.SAMPLES),
                "seed": checks.integer,
                "gain_error": checks.number,
            }
        )


def checked_samples(name: str, value: Any) -> Sampling | Array:
    """The key `samples`, but for the shape of an array, which the scenario checks."""
    if isinstance(value, Sampling | Mapping):
        return table_of(Sampling)(name, value)
    if isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be an array or a table of keys; a problem file takes a path")
    shape: Any = getattr(value, "shape", ())
    if len(shape) == 3:
        limits.check_samples(shape[0], shape[1] * shape[2])
    return checks.array(name, value)


def check_stack(samples: Array, shape: tuple[int, ...]) -> None:
    """Refuse an array that is not a stack of gains of this shape, with the samples first."""
    if samples.shape[1:] == shape and len(samples):
        return
    advice = ""
    if samples.shape == shape:
        advice = "; for one sample, write [gains]"
    elif samples.shape[:-1] == shape:
        advice = "; if its last axis lists the samples, write np.moveaxis(samples, -1, 0)"
    wanted = f"(samples, {shape[0]}, {shape[1]})"
    raise InputError(
        f"samples must have shape {wanted} like the gains, not {samples.shape}{advice}"
    )


def draw(sampling: Sampling, gains: Array, room: Room | None, fresh: bool = False) -> Array:
    """The samples, (count, detectors, LEDs). `fresh` ones are independent of those of any seed."""
    rng = np.random.default_rng([sampling.seed, fresh])
    errors = sampling.gain_error * rng.standard_normal((sampling.count, *gains.shape))
    return gains * np.maximum(1 + errors, 0)
