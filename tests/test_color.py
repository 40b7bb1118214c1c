"""Designs for a `color`: on every link and method, in rooms, in sweeps and saved."""

import json
import pickle
import sys

import numpy as np
import pytest
import truth
from leds import RGB, RGBA, distance, error, lit
from scipy.optimize import minimize

import jtod
from jtod import Design, InputError
from jtod.convex.region import Region
from jtod.formulas.scoring import residuals_and_slacks
from jtod.model import lighting
from jtod.model.task import Task
from jtod.optics import cie

COLORS = {
    "rgb": RGB,
    "rgba": RGBA,
    "rgb within": RGB | {"tolerance": 0.004},
    "rgba within": RGBA | {"tolerance": 0.004},
}
SUMS = 1e-6  # how far plain sums are from jtod's integrals, in u'v'
every_color = pytest.mark.parametrize("color", COLORS.values(), ids=list(COLORS))


def check(design, color):
    s, P, b = design.scenario, design.precoder, design.offset
    assert distance(color, b) <= color.get("tolerance", 0) + SUMS
    assert (design.swing <= b + 1e-8 * b.mean()).all()
    assert max(design.residuals.values()) < 1e-8
    assert design.mse == pytest.approx(truth.stream_mse(s, P, b, design.equalizer).sum())


@pytest.fixture
def without_colour_science(monkeypatch):
    def remove():
        monkeypatch.setitem(sys.modules, "colour", None)
        monkeypatch.setattr(cie, "observer", cie.observer.__wrapped__)

    return remove


@pytest.mark.parametrize("link", truth.LINKS)
@every_color
def test_every_link_keeps_the_white_and_beats_zero_forcing(color, link):
    s = lit(color, link=link)
    design, baseline = jtod.solve(s, starts=1), jtod.solve(s, "zf")
    check(design, color)
    check(baseline, color)
    assert design.mse < baseline.mse
    assert design.method == ("alternating" if "tolerance" in color else "fast-path")


@pytest.mark.parametrize("method", ["alternating-blocks", "gradient-projection", "svd"])
@pytest.mark.parametrize("name", ["rgba", "rgba within"])
def test_other_methods_keep_it_too(name, method):
    design = jtod.solve(lit(COLORS[name]), method, starts=1, max_iterations=5)
    check(design, COLORS[name])


@every_color
def test_the_optimum_is_that_of_a_general_solver(color):
    s = lit(color, gains=[[1]], link="uplink")

    def cost(shares):
        return np.log(truth.stream_mse(s, np.diag(10 * shares), 30 * shares).sum())

    if radius := color.get("tolerance"):
        white = {"type": "ineq", "fun": lambda t: 1 - (distance(color, t) / radius) ** 2}
    else:
        white = {"type": "eq", "fun": lambda t: error(color, t)}
    rules = [white, {"type": "eq", "fun": lambda t: t.sum() - 1}]
    bounds = [(0.01, 1)] * s.emitter_count
    best = minimize(cost, s.color_shares, bounds=bounds, constraints=rules, tol=1e-12)
    assert jtod.solve(s, starts=1).mse == pytest.approx(np.exp(best.fun), rel=1e-5)


def test_three_colours_are_just_a_crosstalk_and_a_ratio():
    s = lit(RGB)
    plain = s.replace(crosstalk=s.color.crosstalk, color_ratio=s.color_shares)
    assert plain.color is None
    assert jtod.solve(s).mse == pytest.approx(jtod.solve(plain).mse, rel=1e-7)
    assert plain.replace(color=RGB) == s


@pytest.mark.parametrize(
    ("peaks", "filters"), [(RGBA, [[380, 780]]), (RGBA, RGB["filters"]), (RGB, RGBA["filters"])]
)
def test_the_filters_need_not_match_the_colours(peaks, filters):
    s = lit(peaks | {"filters": filters}, led_peak=[20, 25])
    assert s.channel.shape == (2 * len(filters), 2 * len(peaks["peaks"]))
    check(jtod.solve(s, starts=1), peaks)


def test_the_optimiser_may_use_a_white_that_is_outside_the_gamut_but_tolerated():
    color = RGB | {"peaks": [580, 620, 450], "widths": 20, "tolerance": 0.031}
    design = jtod.solve(lit(color, gains=[[1]]), starts=1)
    check(design, color)
    assert distance(color, design.offset) == pytest.approx(0.031, abs=SUMS)


def test_leds_that_are_white_already_leave_the_shares_free():
    nm = np.arange(360.0, 831)
    glow = nm**-5 / np.expm1(1.4388e7 / (nm * 4000))
    color = {"filters": [380, 780], "temperature": 4000}
    one, two = (lit(color | {"spectra": np.column_stack([nm, *[glow] * n])}) for n in (1, 2))
    assert "color" not in jtod.solve(one, starts=1).residuals
    assert jtod.solve(two).mse == pytest.approx(jtod.solve(one).mse, rel=1e-5)


def test_minimal_dimming_keeps_the_tolerance():
    color, goal = COLORS["rgba within"], {"minimize": "dimming", "mse_target": 0.5}
    design = jtod.solve(lit(color, gains=[[1]], **goal), starts=1)
    check(design, color)
    assert design.mse == pytest.approx(0.5, rel=1e-4)
    assert design.dimming < 0.995 * jtod.solve(lit(RGBA, gains=[[1]], **goal)).dimming


@every_color
def test_a_given_design_reports_its_colour_as_the_solvers_see_it(color, rng):
    s = lit(color)
    region, P = Region(Task(s), "CLARABEL", []), np.zeros((s.emitter_count, s.stream_count))
    verdicts = set()
    for spread in (0, 0.003, 0.01, 0.1, 0.5):
        b = lighting.even_offset(s) * (1 + spread * rng.uniform(-1, 1, s.emitter_count))
        design = Design(s, P, b)
        slack = residuals_and_slacks(region.terms, design)[1]["color"]
        assert design.slacks["color"].shape == slack.shape
        np.testing.assert_allclose(design.slacks["color"], slack, atol=1e-12)
        broken = distance(color, b) > color.get("tolerance", SUMS)
        assert (design.residuals["color"] > 1e-9) == broken
        verdicts.add(broken)
        trimmed = lighting.repair(s, P, b)[1]
        assert distance(color, trimmed) <= color.get("tolerance", 0) + SUMS
        assert trimmed.sum() == pytest.approx(30)
    assert verdicts == {True, False}


def test_a_fixed_offset_must_have_the_white():
    fixed = {"total_power": None, "offset": np.repeat([4.948, 3.548, 1.504], 2)}
    assert jtod.solve(lit(RGB, **fixed), starts=1).offset == pytest.approx(fixed["offset"])
    gap, even = distance(RGB, [1, 1, 1]), {"total_power": None, "offset": 5}
    with pytest.raises(InputError, match=f"{gap:.3g} from the white .* 0.4948, 0.3548, 0.1504"):
        lit(RGB | {"tolerance": 0.01}, **even)
    for free in ({"tolerance": 1.01 * gap}, {"temperature": None}):
        assert jtod.solve(lit(RGB | free, **even), starts=1).method == "fast-path"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"crosstalk": 0}, "crosstalk follows from color"),
        ({"color_ratio": [1, 1, 1]}, "color_ratio follows from color"),
        ({"gains": None, "room": jtod.load("office").room}, "efficacy follows from color"),
        ({"constraints": {"color_tolerance": 0.1}}, "not both"),
        ({"color": "red"}, "color must be a table"),
    ],
)
def test_what_a_color_stands_in_for_is_refused_beside_it(values, message):
    with pytest.raises(InputError, match=message):
        lit(**{"color": COLORS["rgb within"], **values})


def test_lux_come_from_the_spectra():
    office = jtod.load("office")
    s = office.replace(color=RGB)
    assert s.room.efficacy is None
    expected = np.kron([186.9, 507.5, 44.8], office.lux_per_watt() / 300)
    np.testing.assert_allclose(s.lux_per_watt(), expected, rtol=1e-3)
    with pytest.raises(InputError, match="work_plane must be below the ceiling"):
        s.replace(room=s.room.replace(work_plane=3))


def test_a_lux_limit_moves_the_mixture():
    lamp = jtod.load("rgba").replace(color=RGBA, constraints=None)
    wanted = 1.03 * jtod.rooms.illuminance(jtod.solve(lamp)).lux.min()
    design = jtod.solve(lamp.replace(constraints={"min_illuminance": wanted}))
    check(design, RGBA)
    assert jtod.rooms.illuminance(design).lux.min() == pytest.approx(wanted, rel=1e-5)


def test_a_sweep_varies_the_temperature():
    table = jtod.sweep(lit(RGB), {"color.temperature": [2700, 6500]}, workers=1)
    alone = [jtod.solve(lit(RGB | {"temperature": kelvins})).mse for kelvins in (2700, 6500)]
    assert list(table.mse) == pytest.approx(alone)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_a_saved_design_opens_without_the_tables(tmp_path, without_colour_science, suffix):
    design = jtod.solve(jtod.load("rgba"), "zf")
    design.save(path := tmp_path / f"design{suffix}")
    without_colour_science()
    with pytest.raises(InputError, match="install jtod's 'color' extra"):
        jtod.load("rgba")
    for copy in (jtod.load_design(path), pickle.loads(pickle.dumps(design))):
        assert (copy.scenario, str(copy)) == (design.scenario, str(design))
        assert (jtod.rooms.illuminance(copy).lux == jtod.rooms.illuminance(design).lux).all()
        assert jtod.solve(copy.scenario.replace(total_power=24), "zf").mse < design.mse
        copy.save(tmp_path / "again.json")


def test_the_json_says_what_colour_a_design_has(tmp_path):
    s, path = lit(RGB), tmp_path / "design.json"
    Design(s, np.zeros((6, 6)), [1, 1, 2, 2, 1, 1]).save(path)
    figures = json.loads(path.read_text())["color"]
    assert figures["shares"] == [0.25, 0.5, 0.25]
    assert figures["distance"] == pytest.approx(distance(RGB, [1, 2, 1]), abs=SUMS)
    Design(s, np.zeros((6, 6)), np.zeros(6)).save(path)
    assert "NaN" not in path.read_text()


def test_the_summary_has_the_lux_and_the_colour():
    design = jtod.solve(jtod.load("rgba"), "zf")
    assert f"{jtod.rooms.illuminance(design).lux.min():.4g} to" in str(design)
    assert "0.2251 0.5016" in str(design)


def test_the_dual_downlink_has_the_transposed_channel():
    uplink = jtod.solve(lit(RGBA, link="uplink", shot_factor=0), starts=1)
    dual = jtod.dual_downlink(uplink)
    np.testing.assert_allclose(dual.downlink.scenario.channel, uplink.scenario.channel.T)
    np.testing.assert_allclose(dual.downlink_mse, dual.uplink_mse, rtol=1e-6)


def test_the_snr_map_takes_more_filters_than_colours():
    lamp = jtod.load("rgba").replace(color=RGB | {"filters": RGBA["filters"]}, constraints=None)
    assert jtod.rooms.snr(jtod.solve(lamp, "zf")).values.min() > 0
