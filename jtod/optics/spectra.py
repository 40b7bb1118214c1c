"""LED spectra: their validation, and their cumulative distribution over wavelength.

The cumulative distribution is the fraction of a colour's power below a wavelength. Its differences
give the power in a pass band exactly, however narrow the band or the spectral line.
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

SHORTEST = 100.0  # nm. A wavelength outside this range is surely in another unit.
LONGEST = 3000.0
_NOISE_FLOOR = 0.1  # of the peak: how far below zero the noise of a dark-corrected spectrum goes
_BANDS = 40  # a spectrum is averaged in this many bands, so that noise does not hide its baseline
_BASELINE_BANDS = 6  # the lowest of those, in which an LED emits almost nothing
_BASELINE_SPREAD = 0.25  # how much a baseline may vary, relatively; an LED's tails vary far more
_MIN_BASELINE_SHARE = 0.02  # of a colour's power: a smaller baseline is not worth a warning


def gaussian_cdf(peaks: Array, widths: Array, nm: Array) -> Array:
    """The fraction of each Gaussian (row) below each of `nm`, for full widths at half maximum."""
    from scipy.special import ndtr  # slow to import

    deviations = widths / math.sqrt(8 * math.log(2))
    return ndtr((nm - peaks[:, None]) / deviations[:, None])


def measured_cdf(table: Array, nm: Array) -> Array:
    """The fraction of each colour (row) of a validated table below each of `nm`.

    The spectrum is interpolated linearly between its samples, and is zero outside them.
    """
    samples = table[:, 0]
    density = (table[:, 1:] / table[:, 1:].max(0)).T
    steps = np.diff(samples)
    areas = steps * (density[:, :-1] + density[:, 1:]) / 2
    nm = nm.clip(samples[0], samples[-1])
    interval = np.searchsorted(samples[1:], nm)
    width = nm - samples[interval]  # of the part of that interval below `nm`
    mean_density = (
        density[:, interval] + np.diff(density)[:, interval] * width / steps[interval] / 2
    )
    earlier_areas = (areas.cumsum(1) - areas)[:, interval]
    return (earlier_areas + width * mean_density) / areas.sum(1, keepdims=True)


def are_wavelengths(values: Array) -> bool:
    """Whether `values` are strictly monotonic, and plausible as wavelengths in nanometres."""
    steps = np.diff(values)
    ordered = len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
    return bool(ordered and values.min() >= SHORTEST and values.max() <= LONGEST)


def wavelengths(name: str, value: Any) -> Array:
    """Validate a list of wavelengths in nanometres."""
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
    """Validate a table of spectra, and warn if a colour seems to include a dark level."""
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
        flat = len(nm) >= _BANDS and np.ptp(lowest) < _BASELINE_SPREAD * abs(level)
        if flat and share > _MIN_BASELINE_SHARE:
            fault = f"has a baseline of {level:.3g}, {share:.0%} of its light, like a dark level"
            yield f"{name} {fault}", False
        elif flat and share < -_MIN_BASELINE_SHARE:
            yield f"{name} has a negative baseline of {level:.3g}", True
        elif power.min() < -_NOISE_FLOOR * power.max():
            fault = f"falls to {power.min():g} at {nm[power.argmin()]:g} nm, which is low for noise"
            yield f"{name} {fault}", False


def checked_table(name: str, value: Any) -> Array:
    """Validate a table of wavelengths and one column per colour, and sort it by wavelength."""
    form = "a table with the wavelengths in its first column, and then a column per colour"
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, str | os.PathLike):
        raise InputError(
            f"{name} must be {form}; only a problem file can name a file, so call jtod.read_spectra"
        )
    table = checks.array(name, value, -np.inf)
    if hasattr(value, "reset_index") and table.size:  # pandas, perhaps indexed by wavelength
        index = np.asarray(value.index)
        first_column = table.reshape(len(table), -1)[:, 0]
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
        if np.median(column) < -_NOISE_FLOOR * column.max():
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
