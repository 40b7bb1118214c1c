"""Check a user's stack of samples against the gains: its shape, its unit and its layout.

Tilts and blockage can take samples far from the gains, so a difference alone says nothing. A layout
is doubted only if another one fits the gains well, and much better.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from jtod.errors import InputError
from jtod.inputs.checks import Array

_LARGEST_FACTOR = 50  # no movement changes the strongest gain by more, in most of the samples
_LARGEST_COMMON_FACTOR = 8  # nor all the gains alike by more than this
_FEW, _LARGEST_FACTOR_OF_FEW = 10, 500  # so few samples can all be blocked by chance
_SAME = 0.05  # a smaller misfit is that of gains that are proportional
_CLOSE = 0.5  # the largest misfit of a good fit
_STANDARD_ERRORS = 3  # the mean of a few samples differs from the gains by chance
# How many times better the other layout must fit. There are many orders of the rows, so one of
# them can fit fairly well by chance.
_BETTER_AXES, _BETTER_ORDER = 2, 6
_FEWEST_TO_REORDER = 6  # gains; among fewer, a tilt alone can exchange two of them
_FILE_KEYS = {
    (0, 2, 1): "samples_transpose = true",
    (2, 0, 1): 'samples_axis = "last"',
    (2, 1, 0): 'samples_axis = "last" and samples_transpose = true',
}


def check_shape(samples: Array, shape: tuple[int, ...]) -> None:
    """Refuse an array that is not a stack of gains of this shape, with the samples first."""
    if samples.shape[1:] == shape and len(samples):
        return
    advice = [f"; if {_reordering(axes)}" for axes in _other_axes(samples, shape)]
    if samples.shape == shape:
        advice = ["; for one sample, write [gains]"]
    wanted = f"(samples, {shape[0]}, {shape[1]})"
    raise InputError(
        f"samples must have shape {wanted} like the gains, not {samples.shape}{''.join(advice)}"
    )


def doubts(samples: Array, gains: Array) -> Iterator[str]:
    """Messages if a stack of the right shape seems to have another unit or layout."""
    if not samples.any():
        return
    as_gains = 10 ** (-samples.mean(0) / 10)
    if _difference(as_gains, gains) < min(_CLOSE, _difference(samples.mean(0), gains) / 10):
        yield "the samples fit the gains as losses in decibels: convert them to linear gains"
        return
    yield from _about_scale(samples, gains)
    yield from _about_layout(samples / samples.max(), gains / gains.max())


def _about_scale(samples: Array, gains: Array) -> Iterator[str]:
    peaks = samples.max((1, 2)) / gains.max()
    typical = np.median(peaks[peaks > 0])
    has_pattern = np.count_nonzero(gains > _SAME * gains.max()) > 2
    is_proportional = has_pattern and _misfit(samples.mean(0), gains) < _SAME
    limit = _LARGEST_FACTOR if len(samples) >= _FEW else _LARGEST_FACTOR_OF_FEW
    limit = _LARGEST_COMMON_FACTOR if is_proportional else limit
    # Blockage can darken most of the samples, so they are too weak only if all of them are.
    if typical > limit or peaks.max() < 1 / limit:
        yield (
            f"the samples are about {typical:.2g} times the gains, so they may be in another unit"
            " or in decibels: give both as linear gains in one unit, or set samples_scale in a"
            " problem file"
        )


def _about_layout(samples: Array, gains: Array) -> Iterator[str]:
    mean = samples.mean(0)
    misfit = _misfit(mean, gains)
    standard_error = np.sqrt(samples.var(0).sum() / len(samples)) / np.linalg.norm(mean)
    if misfit < max(_SAME, min(_CLOSE, _STANDARD_ERRORS * standard_error)):
        return
    fits = [
        (_misfit(other, gains), better, advice)
        for other, better, advice in _other_layouts(samples, gains)
    ]
    for other_misfit, better, advice in sorted(fits):
        if other_misfit < min(_CLOSE, misfit / better):
            yield f"the samples fit the gains much better in another layout: if {advice}"
            return


def _other_layouts(samples: Array, gains: Array) -> Iterator[tuple[Array, float, str]]:
    """The samples' mean in each other layout, how much better it must fit, and the remedy."""
    for axes in _other_axes(samples, gains.shape):
        yield samples.transpose(axes).mean(0), _BETTER_AXES, _reordering(axes)
    if gains.size < _FEWEST_TO_REORDER:
        return
    mean = samples.mean(0)
    if len(set(gains.shape)) == 2:
        advice = "they were reshaped from a list of each LED's gains, reshape with order='F'"
        yield mean.reshape(gains.shape[::-1]).T, _BETTER_ORDER, advice
    for axis, noun in enumerate(("detectors", "LEDs")):
        given, wanted = (np.moveaxis(x / np.linalg.norm(x), axis, 0) for x in (mean, gains))
        nearest = np.argmin(np.square(given).sum(1) - 2 * wanted @ given.T, axis=1)
        if len(set(nearest)) == len(nearest):
            advice = f"their {noun} are in another order, sort them like those of the gains"
            yield mean.take(nearest, axis), _BETTER_ORDER, advice


def _other_axes(samples: Array, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The other orders of a stack's axes that give it matrices of this shape."""
    orders = list(permutations(range(3)))[1:] if samples.ndim == 3 and samples.size else []
    return [axes for axes in orders if samples.transpose(axes).shape[1:] == shape]


def _reordering(axes: tuple[int, ...]) -> str:
    """The layout that `axes` corrects, and how to do so."""
    names = ", ".join(("samples", "detectors", "LEDs")[axes.index(axis)] for axis in range(3))
    in_file = f"set {_FILE_KEYS[axes]} in a problem file, or " if axes in _FILE_KEYS else ""
    call = "moveaxis(samples, -1, 0)" if axes == (2, 0, 1) else f"transpose(samples, {axes})"
    return f"the axes are ({names}), {in_file}write np.{call}"


def _difference(matrix: Array, gains: Array) -> float:
    return float(np.linalg.norm(matrix - gains) / np.linalg.norm(gains))


def _misfit(matrix: Array, gains: Array) -> float:
    """The distance between two matrices that are scaled to norm 1. Neither is all zero."""
    matrix, gains = matrix / matrix.max(), gains / gains.max()  # tiny squares would underflow
    return _difference(matrix * np.linalg.norm(gains) / np.linalg.norm(matrix), gains)
