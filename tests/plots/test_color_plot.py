import numpy as np
import pytest
from leds import RGB, error, lit
from matplotlib.figure import Figure

import jtod


def test_the_diagram_shows_the_gamut_the_white_and_the_design():
    color = RGB | {"peaks": [630, 525, 560, 460], "widths": [20, 35, 150, 25], "tolerance": 0.004}
    design = jtod.Design(lit(color), np.zeros((8, 6)), np.arange(8))
    ax = jtod.plots.chromaticity(design, Figure().add_subplot())
    ax.figure.draw_without_rendering()
    points = {line.get_label(): line.get_xydata()[0] for line in ax.lines}
    assert points["4000 K"] == pytest.approx([0.2251, 0.5016], abs=1e-4)
    assert points["design"] - points["4000 K"] == pytest.approx(error(color, range(8)), abs=1e-4)
    _, gamut, circle = ax.patches
    assert len(gamut.get_xy()) == 4  # a closed triangle, with the broad LED inside it
    assert circle.radius == 0.004


def test_it_needs_a_color(case5):
    with pytest.raises(jtod.InputError, match="has a color"):
        jtod.plots.chromaticity(jtod.solve(case5, "zf"))
