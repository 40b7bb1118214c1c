"""The record `Color`: LED spectra and receiver filters, with their cross-talk and colorimetry."""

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

_BINS_PER_STEP = 10  # of the CIE's tables, so that a narrow laser line is located accurately
_MIN_EFFICACY = 0.01  # lumens per watt, as at 780 nm: a colour with less counts as invisible
_MIN_TRANSMISSION = 1e-9  # a filter that passes less of a colour's power passes none
_TOLERANCE_MARGIN = 1e-6  # relative: a solved design may lie on the edge of the tolerance
# These ranges include every real LED and white, and catch values in other units.
_MIN_WIDTH, _MAX_WIDTH = 1e-3, 1000  # nm
_MIN_TEMPERATURE, _MAX_TEMPERATURE = 500, 1e6  # K
_MAX_TOLERANCE = 0.5  # in u'v', which is most of the diagram


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Color(Values):
    """The spectra of coloured LEDs, the receiver's filters, and the white that the LEDs must mix.

    It is a scenario's `color`, which also accepts a dict of these keys. It determines the
    cross-talk, each colour's luminous efficacy and the constraint "color". All but the cross-talk
    need the CIE tables of colour-science, which jtod's `color` extra installs.

    Attributes:
        peaks: The centre of each colour's Gaussian spectrum, in nm.
        widths: The full width at half maximum, in nm: one number, or one per colour.
        spectra: In place of `peaks` and `widths`, a table such as `jtod.read_spectra` returns. Its
            first column is the wavelength in nm, and each other column is one colour's power per
            nm, in any scale.
        filters: The pass band [from, to] of each photodiode of a detector, in nm. There may be
            fewer or more filters than colours.
        temperature: The white, in kelvins on the Planckian locus. A scenario with a fixed `offset`
            needs none.
        tolerance: The distance allowed from that white, in CIE 1976 u'v'.

    Raises:
        InputError: If a key is unknown or missing, a value is invalid, two keys conflict, or the
            filters pass none of the light.

    Example:
        >>> import jtod
        >>> color = jtod.Color(
        ...     peaks=[630, 525, 460],
        ...     widths=[20, 35, 25],
        ...     filters=[[590, 700], [500, 590], [400, 500]],
        ...     temperature=4000,
        ... )
        >>> color.crosstalk[:, 1].round(3).tolist()  # green leaks into the blue filter
        [0.0, 0.954, 0.046]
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
        if self.crosstalk.max() < _MIN_TRANSMISSION:
            raise InputError("the filters pass none of the LEDs' light")

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some values changed.

        Setting `spectra` resets `peaks` and `widths`, and setting `peaks` resets `spectra`.

        Args:
            **changes: New values, by the keys of the constructor.

        Returns:
            A new record, validated like any other.

        Raises:
            InputError: If a key is unknown, a value is invalid, or two keys conflict.

        Example:
            >>> import jtod
            >>> jtod.load("rgba").color.replace(temperature=2700).temperature
            2700.0
        """
        if changes.get("spectra") is not None:
            changes = {"peaks": None, "widths": None} | changes
        elif changes.get("peaks") is not None:
            changes = {"spectra": None} | changes
        return super().replace(**changes)

    @cached_property
    def crosstalk(self) -> Array:
        """The fraction of each colour's power that each filter passes: (filters, colours)."""
        low, high = np.asarray(self.filters).T
        return checks.array("crosstalk", (self._cdf(high) - self._cdf(low)).T.clip(0, 1))

    @cached_property
    def tristimulus(self) -> Array:
        """The CIE 1931 X, Y and Z of one watt of each colour, of shape (3, colours)."""
        from scipy.interpolate import CubicSpline  # slow to import

        nm, matching = cie.observer()
        edges = np.linspace(nm[0], nm[-1], _BINS_PER_STEP * (len(nm) - 1) + 1)
        # Linear interpolation would smooth the tables, and disagree with the CIE's summation.
        interpolated = CubicSpline(nm, matching, axis=1)((edges[:-1] + edges[1:]) / 2)
        return checks.array("tristimulus", (interpolated @ np.diff(self._cdf(edges)).T).clip(0))

    @property
    def efficacy(self) -> Array:
        """Each colour's luminous efficacy, 683 Y, in lumens per optical watt."""
        return cie.LUMENS_PER_WATT * self.tristimulus[1]

    @cached_property
    def target(self) -> Array | None:
        """The u' and v' of the white; None without a `temperature`."""
        return checks.array("target", cie.planckian(self.temperature)) if self.temperature else None

    @cached_property
    def white(self) -> White | None:
        """The mixtures that meet the `target`, in jtod's internal form; None without one."""
        if self.target is None:
            return None
        invisible = np.flatnonzero(self.efficacy < _MIN_EFFICACY)
        if invisible.size:
            raise InputError(
                f"colour {invisible[0] + 1} is invisible, so the white would not limit its power;"
                " give a fixed offset and no temperature"
            )
        name = f"the white of {self.temperature:g} K"
        return White(self.tristimulus, self.target, self.tolerance or 0.0, name)

    def chromaticity(self, offset: ArrayLike) -> Array:
        """Compute the chromaticity of all the light together.

        Args:
            offset: The optical power of each emitter or of each colour, in any scale.

        Returns:
            The CIE 1976 u' and v', of shape (2,). They are NaN if there is no light.

        Raises:
            InputError: If a power is negative, or their number is no multiple of the colours'.

        Example:
            >>> import jtod
            >>> scenario = jtod.load("rgba")
            >>> scenario.color.chromaticity(scenario.color_shares).round(3).tolist()
            [0.225, 0.502]
        """
        powers = checks.array("offset", offset)
        count = self.crosstalk.shape[1]
        if powers.ndim != 1 or not powers.size or powers.size % count:
            raise InputError(f"offset must have as many numbers for each of {count} colours")
        return cie.chromaticity(self.tristimulus @ powers.reshape(count, -1).sum(1))

    def _cdf(self, nm: Array) -> Array:
        """The fraction of each colour's power (row) below each wavelength (column)."""
        if self.spectra is not None:
            return spectra.measured_cdf(np.asarray(self.spectra), nm)
        peaks = np.asarray(self.peaks)
        widths = checks.each("widths", np.asarray(self.widths), len(peaks), "peak")
        return spectra.gaussian_cdf(peaks, widths, nm)


def check_fixed_offset(color: Color, offset: Array) -> None:
    """Refuse an `offset` whose chromaticity is not within the tolerance of the white."""
    if color.white is None:
        return
    distance = np.linalg.norm(color.chromaticity(offset) - np.asarray(color.target))
    if distance > (color.tolerance or DEFAULT_TOLERANCE) * (1 + _TOLERANCE_MARGIN):
        shares = ", ".join(f"{share:.4f}" for share in color.white.shares)
        raise InputError(
            f"offset fixes a colour that is {distance:.3g} from the white of"
            f" {color.temperature:g} K in u'v': give the colours the shares {shares}, allow a"
            " tolerance above that, or leave out the temperature"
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
    "widths": partial(checks.array, low=_MIN_WIDTH, high=_MAX_WIDTH),
    "spectra": spectra.measured,
    "filters": _filters,
    "temperature": partial(checks.number, low=_MIN_TEMPERATURE, high=_MAX_TEMPERATURE),
    "tolerance": partial(checks.number, high=_MAX_TOLERANCE),
}
