import io
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jtod
from jtod import InputError, plots


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def design():
    return jtod.solve(jtod.load("office").replace(uncertainty=0.01), starts=1)


def test_heat_maps_hold_the_matrices(design):
    for name in ("precoder", "equalizer"):
        ax = getattr(plots, name)(design, Figure().subplots())
        np.testing.assert_array_equal(ax.images[0].get_array(), getattr(design, name))


def test_offset_bars_span_the_swing(design, ax):
    assert plots.offsets(design, ax) is ax
    tops = [bar.get_y() + bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(tops, design.offset + design.swing)


def test_mse_bars_show_the_worst_case_too(design, ax):
    heights = [bar.get_height() for bar in plots.stream_mse(design, ax).patches]
    np.testing.assert_allclose(heights, [*design.worst_stream_mse, *design.stream_mse])


def test_convergence_and_lux(design, ax):
    np.testing.assert_array_equal(
        plots.convergence(design, ax).lines[0].get_ydata(), design.history
    )
    mesh = plots.illuminance(design, Figure().subplots()).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), jtod.rooms.illuminance(design).lux)


def test_a_sweep_has_a_line_per_method_and_no_mean_hides_a_failure(case5, ax):
    vary = {"total_power": [10, 30], "led_peak": [4, 99]}
    table = jtod.sweep(case5, vary, ["zf", "svd"], workers=1)
    lines = plots.sweep(table, y="mse", ax=ax, average="led_peak").lines
    assert [line.get_label() for line in lines] == ["zf", "svd"]
    np.testing.assert_allclose(lines[0].get_ydata(), [table.mse[[0, 2]].mean(), np.nan])
    with pytest.raises(InputError, match="unknown column"):
        plots.sweep(table, y="snr", ax=ax)


def drawn_text(ax):
    """The pieces of text in the picture; a formula would come apart into its letters."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    return re.findall(r">([^<]*)</text>", svg.getvalue())


@pytest.mark.parametrize("label", ["a$_$", "_base", "$5 to $9", r"a\$b"])
def test_labels_are_drawn_as_typed(case5, label):
    table = jtod.sweep(case5, {"dimming": {label: 1}}, {label: "zf"}, workers=1)
    assert drawn_text(plots.sweep(table, ax=Figure().subplots())).count(label) == 2
    comparison = jtod.compare({label: case5, "other": case5}, ["auto"])
    assert f"{label} auto" in drawn_text(
        plots.objective_against_time(comparison, Figure().subplots())
    )


@pytest.mark.parametrize("label", ["a$_$", "_base"])
def test_a_convergence_label_that_is_no_formula_is_drawn_as_typed(design, ax, label):
    assert label in drawn_text(plots.convergence(design, ax, label=label))
