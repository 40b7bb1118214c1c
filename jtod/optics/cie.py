"""Colorimetry for the CIE 1931 standard observer, with chromaticity in CIE 1976 u'v'."""

import warnings
from functools import cache

import numpy as np

from jtod.errors import InputError
from jtod.inputs.checks import Array

LUMENS_PER_WATT = 683.0  # where ȳ is 1
_SECOND_RADIATION_CONSTANT = 1.4388e7  # nm K, as the CIE takes it
_TO_UV = np.array([[4, 0, 0], [0, 9, 0], [1, 15, 3]])


@cache
def observer() -> tuple[Array, Array]:
    """The wavelengths in nm, and the colour-matching functions x̄, ȳ and z̄ as three rows."""
    try:
        # Importing it warns, and changes the warning filters and how NumPy prints.
        with warnings.catch_warnings(), np.printoptions():
            warnings.simplefilter("ignore")
            import colour

            table = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"]
            return np.array(table.wavelengths), np.array(table.values).T
    except (ImportError, AttributeError) as error:
        # An unrelated package is also imported as `colour`.
        raise InputError(
            "color needs the CIE tables of colour-science: install jtod's 'color' extra"
        ) from error


def homogeneous(tristimulus: Array) -> Array:
    """(u', v', 1) times X + 15 Y + 3 Z, for each column X, Y, Z. It is linear in the light."""
    return _TO_UV @ tristimulus


def chromaticity(tristimulus: Array) -> Array:
    """The u' and v' of each column X, Y, Z; NaN where there is no light."""
    point = homogeneous(tristimulus)
    return point[:2] / np.where(point[2] > 0, point[2], np.nan)


def planckian(temperature: float) -> Array:
    """The u' and v' of a black body at this `temperature`, in kelvins."""
    nm, matching = observer()
    radiance = nm**-5 / np.expm1(_SECOND_RADIATION_CONSTANT / (nm * temperature))
    return chromaticity(matching @ radiance)
