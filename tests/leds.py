"""Coloured LEDs for the tests, and their colour by plain sums over the CIE's tables."""

import numpy as np

from jtod import Scenario
from jtod.optics import cie

RGB = {
    "peaks": [630, 525, 460],
    "widths": [20, 35, 25],
    "filters": [[590, 700], [500, 590], [400, 500]],
    "temperature": 4000,
}
RGBA = {
    "peaks": [630, 590, 525, 460],
    "widths": [20, 18, 35, 25],
    "filters": [[610, 700], [565, 610], [495, 565], [400, 495]],
    "temperature": 4000,
}


def lit(color, **values):
    link = {"gains": [[1, 0.3], [0.2, 0.8]], "thermal_variance": 0.01, "shot_factor": 1}
    return Scenario(**{**link, "total_power": 30, "color": color, **values})


def gaussians(color, nm):
    """A column per colour, with a peak of one."""
    return 0.5 ** ((2 * (nm[:, None] - color["peaks"]) / color["widths"]) ** 2)


def error(color, offset):
    """The light's u' and v', less those of the black body."""
    nm, matching = cie.observer()
    shapes = gaussians(color, nm)
    areas = gaussians(color, np.arange(100.0, 1000)).sum(0)  # what is invisible has power too
    light = shapes / areas @ np.reshape(offset, (shapes.shape[1], -1)).sum(1)
    glow = (nm / 500) ** -5 / (np.exp(0.014388 / (1e-9 * nm * color["temperature"])) - 1)
    X, Y, Z = matching @ np.column_stack([light, glow])
    return np.array([4 * X, 9 * Y]) / (X + 15 * Y + 3 * Z) @ [1, -1]


def distance(color, offset):
    return np.linalg.norm(error(color, offset))
