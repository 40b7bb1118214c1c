"""What the CIE 1931 standard observer sees, with chromaticity in CIE 1976 u'v'."""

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
    """The wavelengths in nm, and a row each for x̄, ȳ and z̄."""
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
    """(u', v', 1) times X + 15 Y + 3 Z, for each column X, Y, Z. These add as lights mix."""
    return _TO_UV @ tristimulus


def chromaticity(tristimulus: Array) -> Array:
    """u' and v' of each column X, Y, Z; NaN where there is no light."""
    point = homogeneous(tristimulus)
    return point[:2] / np.where(point[2] > 0, point[2], np.nan)


def planckian(temperature: float) -> Array:
    """u' and v' of a black body."""
    nm, matching = observer()
    radiance = nm**-5 / np.expm1(_SECOND_RADIATION_CONSTANT / (nm * temperature))
    return chromaticity(matching @ radiance)
