import io
import re
from dataclasses import replace
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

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


def test_plots_of_rate_splitting_name_the_streams_and_show_the_shares():
    keys = {"detectors_per_user": [1, 2], "streams_per_user": [1, 2], "noise_streams": 1}
    s = jtod.Scenario(
        gains=np.eye(3),
        link="downlink",
        access="rate-splitting",
        thermal_variance=1,
        offset=9,
        **keys,
    )
    design = jtod.Design(s, np.eye(3, 5) + 0.3, [9, 9, 9])

    def ticks(axis):
        return {
            text.get_text(): at
            for text, at in zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True)
        }

    columns = ticks(plots.precoder(design, Figure().subplots()).xaxis)
    assert columns == {"1": 1, "2": 2.5, "common": 4, "noise": 5}
    rows = ticks(plots.equalizer(design, Figure().subplots()).yaxis)
    assert rows == {"1: 1": 1, "2: 2": 2, "2: 3": 3, "1: common": 4, "2: common": 5}
    assert len(plots.stream_mse(design, Figure().subplots()).patches) == 4
    shares = plots.rates(design, Figure().subplots()).containers[1]
    np.testing.assert_allclose([bar.get_height() for bar in shares], design.common_shares)
    np.testing.assert_allclose([bar.get_y() + bar.get_height() for bar in shares], design.user_rate)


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


@pytest.fixture
def draws():
    """Four placements at two powers; one point failed."""
    rate = [1, 2, 3, 6, 4, np.nan, 5, 8]
    keys = {"power": np.repeat([1, 2], 4), "placement": [0, 1, 2, 3] * 2, "method": "a"}
    status = np.where(np.isnan(rate), "failed", "converged")
    return pd.DataFrame({**keys, "status": status, "rate": rate, "mse": rate, "own": rate})


@pytest.mark.parametrize(
    ("band", "ends"),
    [("confidence", stats.t.interval(0.95, 3, 13, stats.sem([1, 2, 3, 6]))), ((0, 50), (11, 12.5))],
)
def test_a_mean_has_its_band_and_a_gap_where_a_point_failed(draws, ax, band, ends):
    plots.sweep(draws.assign(rate=draws.rate + 10), y="rate", ax=ax, band=band)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [13, np.nan])
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], ends)
    assert "gaps: 1 of 8 points failed" in drawn_text(ax)


@pytest.mark.parametrize(("y", "first"), [("rate", 1), ("mse", 0)])
def test_a_distribution_has_its_failures_at_the_bad_end(draws, ax, y, first):
    line = plots.distribution(draws, y, ax).lines[1]
    assert list(line.get_xdata()) == [4, 4, 5, 8]
    assert list(4 * line.get_ydata()) == list(range(first, first + 4))
    assert line.get_label() == "power = 2, a (1 of 4 failed)"
    with pytest.raises(InputError, match="higher_is_better"):
        plots.distribution(draws, "own", ax)


@pytest.mark.parametrize(("threshold", "counts"), [({"below": 3}, [2, 1]), ({"above": 4}, [1, 3])])
def test_a_failure_is_an_outage(draws, ax, threshold, counts):
    assert (
        list(4 * plots.outage(draws, y="rate", ax=ax, **threshold).lines[0].get_ydata()) == counts
    )
    corners = ax.collections[0].get_paths()[0].vertices
    for power, count in enumerate(counts, 1):
        ends = np.unique(corners[corners[:, 0] == power, 1])
        np.testing.assert_allclose(ends, stats.binomtest(count, 4).proportion_ci())


def test_a_value_that_was_never_recorded_is_not_guessed(draws, ax):
    old = draws.assign(status="converged")
    assert "gaps: 1 of 8 points have no value" in drawn_text(plots.sweep(old, y="rate", ax=ax))
    with pytest.raises(InputError, match="a design but no rate"):
        plots.outage(old, y="rate", ax=ax, below=1)
    with pytest.raises(InputError, match="a design but no rate"):
        plots.distribution(old, ax=ax)


def test_a_varied_none_keeps_its_point(case5, ax):
    table = jtod.sweep(case5, {"led_peak": [8, None]}, "zf", workers=1)
    np.testing.assert_array_equal(
        plots.sweep(table, y="mse", ax=ax).lines[0].get_ydata(), table.mse
    )


def test_a_papers_figure_is_a_column_wide_with_truetype_fonts(draws):
    with plots.paper():
        ax = plots.distribution(draws, ax=Figure().subplots())
        ax.figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/MediaBox [ 0 0 252 189 ]" in pdf.getvalue()
    assert (b"/FontFile2" in pdf.getvalue(), b"/Type3" in pdf.getvalue()) == (True, False)
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_rates_and_the_floor(case5, ax):
    d = jtod.solve(case5.replace(led_floor=1), "zf")
    assert [bar.get_height() for bar in plots.rates(d, ax).patches] == list(d.stream_rate)
    (floor,) = plots.offsets(d, Figure().subplots()).collections
    assert (floor.get_label(), floor.get_segments()[0][0, 1]) == ("floor", 1)


def test_a_maximized_goal_closes_on_the_highest_objective(case5, ax):
    d = replace(jtod.solve(case5, "zf"), scenario=case5.replace(maximize="sum_rate"))
    runs = {0: [1.0, 3], 1: [2.0, 4]}
    found = {i: replace(d, history=np.array(h), history_seconds=[1, 2]) for i, h in runs.items()}
    keys = {"problem": "p", "level": "design", "method": ["a", "b"], "solver": ""}
    comparison = SimpleNamespace(table=pd.DataFrame({**keys, "objective": [3, 4]}), designs=found)
    drawn = [line.get_ydata() for line in plots.objective_against_time(comparison, ax).lines]
    np.testing.assert_allclose(drawn, [[0.75, 0.25], [0.5, 0]], atol=1e-8)


def test_the_paper_style_keeps_the_interactive_mode_that_a_notebook_turns_on():
    with matplotlib.rc_context({"interactive": False, "font.size": 11}):
        with plots.paper():
            matplotlib.interactive(True)
        assert matplotlib.is_interactive()
        assert matplotlib.rcParams["font.size"] == 11
