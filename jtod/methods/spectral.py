"""Spectral projected gradient on a stack of points: cheap steps, for well conditioned problems."""

from collections.abc import Generator

import numpy as np

from jtod.inputs.checks import Array
from jtod.methods.simplex import Simplices, dot

# Yields the points, their values and how far each may yet fall. Is sent which to keep.
Descent = Generator[tuple[Array, Array, Array], np.ndarray | None, None]

_ARMIJO = 1e-4
_MEMORY = 0.8  # a step may rise to a running mean of the past values
_LONGEST = 1e8
_ROUNDING = 1e-11


def spectral(space: Simplices, z: Array) -> Descent:
    """Take Barzilai-Borwein steps. A point whose step fails tries a shorter one next time."""
    value, gradient = space.evaluate(z)
    step = 1 / np.maximum(np.abs(gradient).reshape(len(z), -1).max(1), 1 / _LONGEST)
    ceiling, long_step = value, False
    while True:
        keep = yield z, value, space.gap(z, gradient)
        if keep is not None:
            z, value, gradient, step, ceiling = (
                a[keep] for a in (z, value, gradient, step, ceiling)
            )
        trial = space.project(z - step[:, None, None, None] * gradient)
        new_value, new_gradient = space.evaluate(trial)
        move, change = trial - z, new_gradient - gradient
        good = new_value <= ceiling + _ARMIJO * dot(gradient, move) + _ROUNDING
        bend = dot(move, change)
        top, bottom = (dot(move, move), bend) if long_step else (bend, dot(change, change))
        guess = np.divide(top, bottom, out=4 * step, where=bend > 1e-200)
        step, long_step = np.where(good, np.minimum(guess, _LONGEST), step / 4), not long_step
        if not good.all():
            bad = ~good
            trial[bad], new_value[bad], new_gradient[bad] = z[bad], value[bad], gradient[bad]
        z, value, gradient = trial, new_value, new_gradient
        ceiling = np.where(good, _MEMORY * ceiling + (1 - _MEMORY) * value, ceiling)
