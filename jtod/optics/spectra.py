"""Spectra of one watt each, as the power below given wavelengths: a row per colour.

Differences of that are exact for a pass band of any width, and for a line of any width.
"""

import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jtod.errors import InputError, InputWarning
from jtod.inputs import checks
from jtod.inputs.checks import Array

SHORTEST, LONGEST = 100.0, 3000.0  # nm. Beyond these, the unit is surely another.
_NOISE = 0.1  # of the peak: how far below zero the noise of a dark-corrected spectrum goes
_BANDS = 40  # into which a spectrum is averaged, so that noise does not hide its baseline
_BASELINE_BANDS = 6  # the lowest of those, in which an LED emits next to nothing
_FLAT = 0.25  # of a baseline: how much it may vary, where the tails of an LED vary far more
_SMALL_SHARE = 0.02  # of a colour's power: a baseline below this is not worth a warning


def gaussian_below(peaks: Array, widths: Array, nm: Array) -> Array:
    """For Gaussians with these full widths at half maximum."""
    from scipy.special import ndtr  # slow to import

    deviations = widths / math.sqrt(8 * math.log(2))
    return ndtr((nm - peaks[:, None]) / deviations[:, None])


def measured_below(table: Array, nm: Array) -> Array:
    """For a checked table: straight from sample to sample, and dark beyond its ends."""
    known, density = table[:, 0], (table[:, 1:] / table[:, 1:].max(0)).T
    steps = np.diff(known)
    areas = steps * (density[:, :-1] + density[:, 1:]) / 2
    nm = nm.clip(known[0], known[-1])
    i = np.searchsorted(known[1:], nm)
    into = nm - known[i]
    mean = density[:, i] + np.diff(density)[:, i] * into / steps[i] / 2
    return ((areas.cumsum(1) - areas)[:, i] + into * mean) / areas.sum(1, keepdims=True)


def are_wavelengths(values: Array) -> bool:
    """Whether these run one way, all within the range that nanometres can have."""
    steps = np.diff(values)
    ordered = len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
    return bool(ordered and values.min() >= SHORTEST and values.max() <= LONGEST)


def wavelengths(name: str, value: Any) -> Array:
    """A list of wavelengths."""
    nm = np.atleast_1d(checks.array(name, value))
    if nm.ndim != 1 or not nm.size:
        raise InputError(f"{name} must be a list of wavelengths, not of shape {nm.shape}")
    if nm.min() < SHORTEST or nm.max() > LONGEST:
        raise InputError(
            f"{name} must be in nanometres, from {SHORTEST:g} to {LONGEST:g},"
            f" not from {nm.min():g} to {nm.max():g}"
        )
    return nm


def measured(name: str, value: Any) -> Array:
    """A checked table, with a warning if its colours seem to include a dark level."""
    table = checked_table(name, value)
    # The tables of `read_spectra` and of other scenarios are read-only, and were examined before.
    if not isinstance(value, np.ndarray) or value.flags.writeable:
        names = [f"column {i + 1} of {name}" for i in range(1, table.shape[1])]
        for message, _ in baseline_faults(table, names):
            warnings.warn(f"{message}: subtract the dark spectrum", InputWarning, stacklevel=2)
    return table


def baseline_faults(table: Array, names: list[str]) -> Iterator[tuple[str, bool]]:
    """A message for each colour that does not fall to zero, and whether it is certainly wrong."""
    nm = table[:, 0]
    for name, power in zip(names, table.T[1:], strict=True):
        bands = np.sort([band.mean() for band in np.array_split(power, min(_BANDS, len(nm)))])
        lowest = bands[:_BASELINE_BANDS]
        level = float(np.median(lowest))
        share = level * (nm[-1] - nm[0]) / np.trapezoid(power, nm)
        flat = len(nm) >= _BANDS and np.ptp(lowest) < _FLAT * abs(level)
        if flat and share > _SMALL_SHARE:
            fault = f"has a baseline of {level:.3g}, {share:.0%} of its light, like a dark level"
            yield f"{name} {fault}", False
        elif flat and share < -_SMALL_SHARE:
            yield f"{name} has a negative baseline of {level:.3g}", True
        elif power.min() < -_NOISE * power.max():
            fault = f"falls to {power.min():g} at {nm[power.argmin()]:g} nm, which is low for noise"
            yield f"{name} {fault}", False


def checked_table(name: str, value: Any) -> Array:
    """A table with rising wavelengths in its first column, and then a column per colour."""
    form = "a table with the wavelengths in its first column, and then a column per colour"
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, str | os.PathLike):
        raise InputError(
            f"{name} must be {form}; only a problem file can name a file, so call jtod.read_spectra"
        )
    table = checks.array(name, value, -np.inf)
    if hasattr(value, "reset_index") and table.size:  # pandas, perhaps indexed by wavelength
        index, first_column = np.asarray(value.index), table.reshape(len(table), -1)[:, 0]
        if (
            index.dtype.kind in "iuf"
            and are_wavelengths(index)
            and not are_wavelengths(first_column)
        ):
            table = np.column_stack([index, table])
    if table.ndim != 2 or table.shape[1] < 2 or len(table) < 3:
        raise InputError(f"{name} must be {form}, of at least 3 rows; not of shape {table.shape}")
    nm = wavelengths(f"the first column of {name}", table[:, 0])
    steps = np.diff(nm) * np.sign(nm[-1] - nm[0])
    if (steps <= 0).any():
        before, after = nm[np.argmax(steps <= 0) :][:2]
        raise InputError(
            f"the wavelengths of {name} must be in order, once each: {after:g} follows {before:g}"
        )
    table = table[np.argsort(nm)]
    for number, column in enumerate(table.T[1:], 2):
        where = f"column {number} of {name}"
        if np.median(column) < -_NOISE * column.max():
            raise InputError(
                f"{where} is mostly below zero, down to {column.min():g}; give power per nm above"
                " the dark level, not decibels"
            )
        if np.trapezoid(column, table[:, 0]) <= 0:
            negative = "; its baseline is below zero" if column.any() else ""
            raise InputError(f"{where} has no light{negative}")
        if are_wavelengths(column):
            raise InputError(f"{where} looks like more wavelengths; all colours share the first")
    return checks.array(name, table, -np.inf)
