"""A design's colour on the CIE 1976 chromaticity diagram."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from jtod.errors import InputError
from jtod.inputs.checks import Array
from jtod.model.design import Design
from jtod.optics import cie
from jtod.optics.color import Color
from jtod.plots.common import axes

_TO_SRGB = np.array(
    [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.204, 1.057]]
)
_LEGEND: dict[str, Any] = {
    "fontsize": "small",
    "frameon": False,
    "handlelength": 1.2,
    "borderpad": 0,
}
_GAMMA = 2.2  # approximately that of sRGB
_BRIGHTNESS = 0.9  # below 1, so that pale colours show on white
_INSET_MARGIN = 1.4  # times the tolerance, so that its circle fits in the inset
_LOCUS_END = 700  # nm: at longer wavelengths the chromaticity no longer changes
# The wavelengths to label on the spectral locus, each with its label's offset in points.
_LABEL_SHIFTS = {
    460: (-15, -7),
    480: (-16, -5),
    500: (1, 0),
    540: (-4, 4),
    580: (-2, 4),
    620: (-2, 4),
}


def chromaticity(design: Design, ax: Axes | None = None) -> Axes:
    """Plot the LEDs' gamut, the target white and a design's colour on the CIE 1976 u'v' diagram.

    If the white has a tolerance, an inset magnifies it.

    Args:
        design: A design whose scenario has a `color`.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the scenario has no `color`, or colour-science is not installed.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> design = jtod.solve(jtod.load("rgba").replace(constraints=None), "svd")
        >>> ax = jtod.plots.chromaticity(design, ax=Figure().subplots())
        >>> ax.get_xlabel()
        'u′'
    """
    if not isinstance(design, Design) or design.scenario.color is None:
        raise InputError("chromaticity needs a jtod.Design whose scenario has a color")
    color = design.scenario.color
    nm, matching = cie.observer()
    ax = axes(ax)
    locus = cie.chromaticity(matching[:, nm <= _LOCUS_END])
    ax.fill(*locus, facecolor="0.96", edgecolor="0.45", linewidth=0.7)
    for wavelength, shift in _LABEL_SHIFTS.items():
        at = tuple(locus[:, nm.searchsorted(wavelength)])
        ax.plot(*at, ".", color="0.45", markersize=3)
        ax.annotate(str(wavelength), at, shift, textcoords="offset points", fontsize="x-small")
    _draw(ax, color, design.offset)
    ax.set(xlabel="u′", ylabel="v′", xlim=(-0.03, 0.8), ylim=(0, 0.63), aspect="equal")
    ax.legend(loc="upper right", bbox_to_anchor=(1, 0.64), **_LEGEND)
    if color.tolerance and color.target is not None:
        point = color.chromaticity(design.offset)
        half_width = _INSET_MARGIN * np.fmax(color.tolerance, np.abs(point - color.target).max())
        xlim, ylim = color.target[:, None] + [-half_width, half_width]
        inset = ax.inset_axes((0.42, 0.015, 0.17, 0.17), transform=ax.transData)
        _draw(inset, color, design.offset)
        inset.set(xlim=xlim, ylim=ylim, xticks=[], yticks=[])
        note = f"tolerance\n{color.tolerance:g}"
        inset.text(1.08, 0.5, note, transform=inset.transAxes, va="center", fontsize="small")
    return ax


def display_colors(color: Color) -> Array:
    """The sRGB approximation of each colour, as a row of red, green and blue."""
    linear = (_TO_SRGB @ color.tristimulus).clip(0).T
    return _BRIGHTNESS * (linear / np.maximum(linear.max(1, keepdims=True), 1e-300)) ** (1 / _GAMMA)


def _draw(ax: Axes, color: Color, offset: Array) -> None:
    primaries = cie.chromaticity(color.tristimulus)
    ax.fill(*_hull(primaries), facecolor="w", edgecolor="k", linewidth=0.8, label="gamut")
    planckian = np.array([cie.planckian(kelvins) for kelvins in np.geomspace(1000, 1e5, 150)])
    ax.plot(*planckian.T, "--", color="0.4", linewidth=0.8, label="black body")
    ax.scatter(
        primaries[0],
        primaries[1],
        c=display_colors(color),
        edgecolors="k",
        linewidths=0.5,
        zorder=3,
    )
    if color.target is not None:
        ax.plot(*color.target, "k+", markersize=8, label=f"{color.temperature:g} K")
        if color.tolerance:
            ax.add_patch(Circle(tuple(color.target), color.tolerance, fill=False, zorder=2))
    ax.plot(*color.chromaticity(offset), "o", color="C1", fillstyle="none", label="design")


def _hull(points: Array) -> Array:
    """The vertices of the convex hull of the points (columns), in order around it."""
    from scipy.spatial import ConvexHull

    points = points[:, np.isfinite(points[0])]
    if points.shape[1] < 4:
        return points
    return points[:, ConvexHull(points.T, qhull_options="QJ").vertices]  # QJ allows collinearity
