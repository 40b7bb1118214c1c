"""A figure's intervals are right and named, its axes have units, and all of it is on the page."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jtod
from jtod import plots
from jtod.cli import plotting


def table_of(rates, key="dimming", values=(1.0,), methods=("zf",)):
    """The same rate for a placement at every value of the key."""
    rows = [
        {key: value, "placement": i, "method": method, "status": "converged", "rate": rate}
        for value in values
        for i, rate in enumerate(rates)
        for method in methods
    ]
    return pd.DataFrame(rows)


def new_axes():
    return Figure().subplots()


def interval(ax):
    (drawn,) = ax.collections
    heights = np.concatenate([path.vertices[:, 1] for path in drawn.get_paths()])
    return heights.min(), heights.max()


@pytest.mark.parametrize("values", [[1.0], [0.5, 1.0], ["a", "b"]])
@pytest.mark.parametrize("y", ["rate", "ser"])
def test_an_interval_is_drawn_once_and_whole_even_past_zero(y, values):
    table = table_of([0.1, 0.12], values=values).rename(columns={"rate": y})
    ax = plots.sweep(table, y=y, ax=new_axes())
    assert interval(ax) == pytest.approx(stats.t.interval(0.95, 1, 0.11, 0.01))
    assert ax.get_title("right") == "mean and 95 % confidence interval (2 placements)"
    bottom, at_low = ax.transData.transform([(0, ax.get_ylim()[0]), (0, interval(ax)[0])])[:, 1]
    assert (at_low < bottom) == (y == "ser")


def test_a_placement_is_one_sample_however_many_rows_it_has():
    table = table_of([10.0, 11.0, 12.0], "snr_gap", range(1, 11))
    mean = plots.sweep(table, y="rate", ax=new_axes(), average="snr_gap")
    assert interval(mean) == pytest.approx(stats.t.interval(0.95, 2, 11, 3**-0.5))
    outage = plots.outage(table, y="rate", ax=new_axes(), below=10.5, over="snr_gap")
    assert interval(outage) == pytest.approx(tuple(stats.binomtest(1, 3).proportion_ci()))
    assert outage.get_title("right") == "95 % Clopper-Pearson interval (3 placements)"


@pytest.mark.parametrize(
    ("band", "note"), [((10, 90), "mean and percentiles 10 to 90 (3 placements)"), (None, "")]
)
def test_other_bands_are_named(band, note):
    ax = plots.sweep(table_of([1.0, 2, 3]), y="sum_rate", ax=new_axes(), band=band)
    assert (ax.get_title("right"), ax.get_ylabel()) == (note, "sum rate (bit/symbol)")


@pytest.mark.parametrize(
    ("key", "value", "label"),
    [
        ("room.leds.semi_angle", 30, "LED semi angle (°)"),
        ("room.leds.semi_angle", "wide", "LED semi angle"),
        ("room.detectors.area", 1e-4, "detectors area (m²)"),
        ("total_power", 10, "total power (W)"),
        ("constraints.offset_bounds.upper", 10, "offset bounds upper (W)"),
        ("constraints.min_rate", 1, "min rate (bit/symbol)"),
        ("color.temperature", 4000, "color temperature (K)"),
        ("dimming", 0.5, "dimming"),
    ],
)
def test_a_key_has_its_unit(key, value, label):
    ax = plots.sweep(table_of([1.0], key, [value]), y="rate", ax=new_axes())
    assert ax.get_xlabel() == label


@pytest.mark.parametrize(
    ("goal", "column"), [(None, "ser"), ("sum_rate", "rate"), ("min_rate", "min_rate")]
)
def test_the_default_column_follows_the_goal_even_in_a_file(goal, column, tmp_path):
    s = jtod.load("case5").replace(maximize=goal)
    table = jtod.sweep(s, {"total_power": [10, 30]}, "svd", workers=1, out=tmp_path / "t.csv")
    for one in (table, pd.read_csv(tmp_path / "t.csv")):
        ax = plots.sweep(one, ax=new_axes())
        np.testing.assert_allclose(ax.lines[0].get_ydata(), table[column])
        assert ax.get_xlabel() == "total power (a.u.)"


@pytest.mark.parametrize("style", [plots.paper, contextlib.nullcontext])
@pytest.mark.parametrize(("count", "name"), [(1, "zf"), (15, "zf"), (50, "zf"), (2, "long " * 30)])
def test_a_legend_stays_on_the_page_and_off_the_axis_label(style, count, name):
    with style():
        ax = plots.distribution(table_of([1.0, 2], "users", range(count), [name]), ax=new_axes())
        ax.figure.draw_without_rendering()
        box, page = ax.get_legend().get_window_extent(), ax.figure.bbox
        assert all(page.contains(*corner) for corner in box.corners())
        assert not box.overlaps(ax.xaxis.label.get_window_extent())
    assert ax.bbox.height > ax.figure.dpi  # an inch


@pytest.mark.parametrize("name", ["case5", "downlink", "uplink", "office", "rgba"])
def test_a_designs_figure_has_no_empty_panel(name, monkeypatch, tmp_path):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    plotting.save_design(tmp_path / "d.png", jtod.solve(jtod.load(name), "zf"))
    panels = [ax for ax in figures[0].axes if ax.get_label() != "<colorbar>"]
    assert len(panels) == np.prod(panels[0].get_subplotspec().get_geometry()[:2])
    assert all(ax.has_data() and ax.get_xlabel() and ax.get_ylabel() for ax in panels)


@pytest.mark.parametrize(
    ("powers", "label"), [([30, 45], "total power (W)"), ({40: 10, 50: 100}, "total power")]
)
def test_a_table_remembers_its_goal_its_room_and_its_labels(powers, label):
    s = jtod.load("office").replace(maximize="geometric_rate", led_peak=None)
    ax = plots.sweep(jtod.sweep(s, {"total_power": powers}, "zf", workers=1), ax=new_axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == (label, "sum rate (bit/symbol)")


@pytest.mark.parametrize(("tail", "note"), [(1, "(means over"), (0.5, "(tail means over")])
def test_a_plot_that_counts_means_over_samples_says_so(tail, note, tmp_path):
    scenario = jtod.load("tilts").replace(samples={"count": 4, "gain_error": 0.1}, tail=tail)
    options = {"placements": 2, "workers": 1, "ser": False, "out": tmp_path / "t.csv"}
    table = jtod.sweep(scenario, {}, "zf", **options)
    for one, text in ((table, note), (pd.read_csv(options["out"]), "(means or tail means over")):
        for y in ("fresh_min_rate", "rate", "mse"):
            label = plots.outage(one, y=y, below=1, ax=new_axes()).get_ylabel()
            assert label.startswith("share of placements")
            assert text in label
            assert text in plots.distribution(one, y, ax=new_axes()).get_xlabel()


def test_names_are_drawn_as_typed_after_reading_a_table_back(tmp_path):
    names = ["-5 dB", "4-PAM", "'quoted", "'-1", "true", "mar-1", "a;=b", "None", "NA"]
    options = {"metrics": {"5th": lambda d: 1}, "workers": 1, "ser": False}
    vary, schemes = {"dimming": {"50 %": 0.5, "+0 dB": 1}}, dict.fromkeys(names, "zf")
    table = jtod.sweep(jtod.load("downlink"), vary, schemes, out=tmp_path / "t.csv", **options)
    for one in (table, pd.read_csv(tmp_path / "t.csv")):
        ax = plots.sweep(one, y="5th", ax=new_axes())
        assert [line.get_label() for line in ax.lines] == names
        assert (list(ax.lines[0].get_xdata()), ax.get_ylabel()) == (["50 %", "+0 dB"], "5th")


def looks(ax):
    return {(line.get_linestyle(), line.get_marker()) for line in ax.lines}


def test_lines_differ_in_more_than_colour():
    problems = {name: jtod.load(name) for name in ("downlink", "uplink")}
    result = jtod.compare(problems, ["alternating"], ["CLARABEL", "SCS"], max_iterations=1)
    assert len(looks(plots.objective_against_time(result, ax=new_axes()))) == 4
    assert len(looks(plots.time_against_size(result, ax=new_axes()))) == 2
    design = result.designs[min(result.designs)].on({"count": 5, "gain_error": 0.1})
    assert len(looks(plots.sample_rates({"a": design, "b": design}, ax=new_axes()))) == 8
