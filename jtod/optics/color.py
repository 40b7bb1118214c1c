"""Coloured LEDs and a receiver's filters, and the cross-talk, lumens and white that follow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.values import Values, with_key_checks
from jtod.optics import cie, spectra
from jtod.optics.white import DEFAULT_TOLERANCE, White

_BINS = 10  # per step of the CIE's tables, so that a laser's line falls in the right place
_INVISIBLE = 0.01  # lumens per watt, as at 780 nm
_DARK = 1e-9  # of a colour's power


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Color(Values):
    """A scenario's `color`. Wavelengths are in nanometres.

    Attributes:
        peaks: The centre of each colour's Gaussian spectrum.
        widths: Its full width at half maximum: one number or one per colour.
        spectra: In place of both, a table of wavelengths and each colour's power per nm, in any
            scale.
        filters: The pass band [from, to] of each of a detector's photodiodes.
        temperature: Of the white, in kelvins on the Planckian locus. A fixed offset needs none.
        tolerance: How far from that white the light may be, in CIE 1976 u'v'.
    """

    peaks: ArrayLike | None = None
    widths: ArrayLike | None = None
    spectra: ArrayLike | None = None
    filters: ArrayLike
    temperature: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        self._validate(_CHECKS)
        if self.spectra is not None:
            if self.peaks is not None or self.widths is not None:
                raise InputError("give the color's peaks and widths or its spectra, not both")
        elif self.peaks is None or self.widths is None:
            raise InputError("color needs peaks and widths, or spectra in their place")
        if self.tolerance is not None and self.temperature is None:
            raise InputError("the color's tolerance needs a temperature")
        count = (
            np.size(self.peaks) if self.peaks is not None else len(np.asarray(self.spectra).T) - 1
        )
        limits.check_shape("the cross-talk", (len(np.asarray(self.filters)), count))
        if self.crosstalk.max() < _DARK:
            raise InputError("the filters pass none of the LEDs' light")

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed. A key drops those that it stands in for."""
        if changes.get("spectra") is not None:
            changes = {"peaks": None, "widths": None} | changes
        elif changes.get("peaks") is not None:
            changes = {"spectra": None} | changes
        return super().replace(**changes)

    @cached_property
    def crosstalk(self) -> Array:
        """The fraction of each colour's power (column) that each filter (row) passes."""
        low, high = np.asarray(self.filters).T
        return checks.array("crosstalk", (self._below(high) - self._below(low)).T.clip(0, 1))

    @cached_property
    def tristimulus(self) -> Array:
        """X, Y and Z (rows) of one watt of each colour."""
        from scipy.interpolate import CubicSpline  # slow to import

        nm, matching = cie.observer()
        edges = np.linspace(nm[0], nm[-1], _BINS * (len(nm) - 1) + 1)
        # Straight lines would blur the tables, and so differ from the CIE's plain sums.
        seen = CubicSpline(nm, matching, axis=1)((edges[:-1] + edges[1:]) / 2)
        return checks.array("tristimulus", (seen @ np.diff(self._below(edges)).T).clip(0))

    @property
    def efficacy(self) -> Array:
        """Each colour's lumens per optical watt."""
        return cie.LUMENS_PER_WATT * self.tristimulus[1]

    @cached_property
    def target(self) -> Array | None:
        """u' and v' of the white, if there is a temperature."""
        return checks.array("target", cie.planckian(self.temperature)) if self.temperature else None

    @cached_property
    def white(self) -> White | None:
        """The mixtures that meet the `target`, if there is one."""
        if self.target is None:
            return None
        if (dark := np.flatnonzero(self.efficacy < _INVISIBLE)).size:
            raise InputError(
                f"colour {dark[0] + 1} is invisible, so the white would not limit its power;"
                " give a fixed offset and no temperature"
            )
        name = f"the white of {self.temperature:g} K"
        return White(self.tristimulus, self.target, self.tolerance or 0.0, name)

    def chromaticity(self, offset: ArrayLike) -> Array:
        """u' and v' of all the light together, given the power of each emitter or each colour."""
        powers, count = checks.array("offset", offset), self.crosstalk.shape[1]
        if powers.ndim != 1 or not powers.size or powers.size % count:
            raise InputError(f"offset must have as many numbers for each of {count} colours")
        return cie.chromaticity(self.tristimulus @ powers.reshape(count, -1).sum(1))

    def _below(self, nm: Array) -> Array:
        if self.spectra is not None:
            return spectra.measured_below(np.asarray(self.spectra), nm)
        peaks = np.asarray(self.peaks)
        widths = checks.each("widths", np.asarray(self.widths), len(peaks), "peak")
        return spectra.gaussian_below(peaks, widths, nm)


def check_fixed_offset(color: Color, offset: Array) -> None:
    """Refuse an `offset` that is not of the white asked for."""
    if color.white is None:
        return
    gap = np.linalg.norm(color.chromaticity(offset) - np.asarray(color.target))
    if gap > (color.tolerance or DEFAULT_TOLERANCE) * (
        1 + 1e-6
    ):  # a design's own offset may be on the edge
        shares = ", ".join(f"{share:.4f}" for share in color.white.shares)
        raise InputError(
            f"offset fixes a colour that is {gap:.3g} from the white of {color.temperature:g} K in"
            f" u'v': give the colours the shares {shares}, allow a tolerance above that, or leave"
            " out the temperature"
        )


def _filters(name: str, value: Any) -> Array:
    bands = np.atleast_2d(checks.array(name, value))
    if bands.ndim != 2 or bands.shape[1] != 2 or not len(bands):
        raise InputError(f"{name} must be a list of pass bands, each [from, to] in nanometres")
    for low, high in bands:
        if low >= high or high < spectra.SHORTEST:
            raise InputError(
                f"each of {name} must be [from, to] in nanometres, not [{low:g}, {high:g}]"
            )
    return bands


_CHECKS: dict[str, Any] = {
    "peaks": spectra.wavelengths,
    "widths": partial(checks.array, low=1e-3, high=1000),
    "spectra": spectra.measured,
    "filters": _filters,
    "temperature": partial(checks.number, low=500, high=1e6),
    "tolerance": partial(checks.number, high=0.5),
}
