"""Spectra, cross-talk, lumens and whites, against published values and plain sums."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from leds import RGB, RGBA, distance, gaussians, lit
from scipy.spatial import Delaunay

from jtod import InputError
from jtod.optics import cie


def test_gaussian_leds_give_the_known_lumens_and_shares():
    s = lit(RGB)
    assert s.efficacy == pytest.approx([186.9, 507.5, 44.8], abs=0.06)
    assert s.color_shares == pytest.approx([0.4948, 0.3548, 0.1504], abs=6e-5)


def test_the_black_body_of_2856_kelvins_is_illuminant_a():
    assert cie.planckian(2855.5) == pytest.approx([0.25597, 0.52429], abs=2e-5)


def test_a_laser_at_555_nm_gives_683_lumens_per_watt():
    s = lit({"peaks": [555], "widths": 0.01, "filters": [380, 780]}, total_power=None, offset=1)
    assert s.efficacy == pytest.approx([683], rel=1e-4)


def test_the_crosstalk_is_the_power_in_each_band():
    color = RGB | {"filters": [[620, 640], [0, 525]]}
    half_maximum = math.erf(math.sqrt(math.log(2)))
    expected = np.array([[half_maximum, 0, 0], [0, 0.5, 1]])
    s = lit(color, responsivity=0.5)
    np.testing.assert_allclose(s.channel, 0.5 * np.kron(expected, s.gains), atol=1e-8)
    assert (s.emitter_count, s.stream_count, len(s.color_shares)) == (6, 4, 3)


def test_a_triangle_is_integrated_exactly_between_its_samples():
    table = [[600, 0], [540, 7], [500, 0]]
    color = {"spectra": table, "filters": [[0, 520], [520, 570], [570, 900], [601, 700]]}
    s = lit(color, total_power=None, offset=1)
    assert s.color.crosstalk.ravel() == pytest.approx([0.1, 0.75, 0.15, 0])


def test_a_table_in_any_scale_and_spacing_is_the_same_as_its_gaussians():
    nm = np.sort(np.random.default_rng(0).uniform(350, 800, 3648))
    table = np.column_stack([nm, gaussians(RGBA, nm) * [1e-9, 1, 65535, 3]])
    measured, model = lit(RGBA | {"peaks": None, "widths": None, "spectra": table}), lit(RGBA)
    np.testing.assert_allclose(measured.channel, model.channel, atol=2e-4)
    np.testing.assert_allclose(measured.efficacy, model.efficacy, rtol=5e-4)
    np.testing.assert_allclose(measured.color_shares, model.color_shares, rtol=1e-3)


def test_noise_about_zero_adds_no_light():
    nm = np.arange(380.0, 781)
    noisy = gaussians(RGB, nm) + 0.01 * (-1) ** nm[:, None]
    s = lit(RGB | {"peaks": None, "widths": None, "spectra": np.column_stack([nm, noisy])})
    assert s.efficacy == pytest.approx([186.9, 507.5, 44.8], rel=2e-3)


@settings(max_examples=40)
@given(st.integers(0, 9999), st.integers(3, 7), st.floats(2000, 10000))
def test_a_white_is_mixed_just_when_it_is_in_the_gamut(seed, count, kelvins):
    rng = np.random.default_rng(seed)
    leds = {"peaks": rng.uniform(430, 660, count), "widths": rng.uniform(15, 60, count)}
    color = RGB | leds | {"temperature": kelvins}
    free = lit(color | {"temperature": None}, total_power=None, offset=1).color
    corners = [free.chromaticity(one) for one in np.eye(count)]
    if Delaunay(corners).find_simplex(cie.planckian(kelvins)) < 0:
        with pytest.raises(InputError, match="outside the gamut"):
            lit(color)
    else:
        shares = lit(color).color_shares
        assert shares.min() > 0
        assert distance(color, shares) < 1e-6


def test_a_white_just_outside_the_gamut_is_reached_within_a_tolerance():
    pair = RGB | {"peaks": [580, 450], "widths": 20}
    gap = min(distance(pair, [t, 1 - t]) for t in np.linspace(0.6, 0.95, 300))
    three = RGB | {"peaks": [580, 620, 450], "widths": 20}
    for color in (pair, three):
        for tolerance in (None, 0.98 * gap):
            with pytest.raises(InputError, match=f"outside the gamut .* {gap:.3f}"[:-1]):
                lit(color | {"tolerance": tolerance})
        shares = lit(color | {"tolerance": 1.1 * gap}).color_shares
        assert shares.min() > 0
        assert distance(color, shares) < 1.1 * gap


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"peaks": [0.63, 0.525, 0.46]}, "peaks must be in nanometres"),
        ({"peaks": []}, "list of wavelengths"),
        ({"peaks": [630, 525, 850]}, "colour 3 is invisible"),
        ({"peaks": [630], "widths": 20}, "outside the gamut"),
        ({"widths": [20, 35]}, r"widths must be one number or one per peak \(3\)"),
        ({"widths": 0}, "widths must be at least"),
        ({"widths": None}, "needs peaks and widths"),
        ({"spectra": [[400, 0], [500, 1], [600, 0]]}, "not both"),
        ({"filters": [[700, 590]]}, r"not \[700, 590\]"),
        ({"filters": [[0.4, 0.5]]}, "in nanometres"),
        ({"filters": [400, 500, 600]}, "list of pass bands"),
        ({"filters": [[900, 1000]]}, "pass none"),
        ({"temperature": 4}, "temperature must be at least 500"),
        ({"temperature": 600}, "600 K is outside the gamut"),
        ({"temperature": None}, "needs a temperature"),
        ({"tolerance": -1}, "tolerance must be at least 0"),
        ({"tolerance": 4}, "tolerance must be .* at most"),
        ({"temperatur": 4000}, "did you mean 'temperature'"),
    ],
)
def test_bad_colours_are_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        lit(RGB | changes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("leds.csv", "only a problem file can name a file"),
        ([0, 1, 0], "a column per colour"),
        ([[0.4, 0], [0.5, 1], [0.6, 0]], "first column of spectra must be in nanometres"),
        ([[400, 0], [500, 1], [500, 2], [600, 0]], "500 follows 500"),
        ([[400, -30], [500, 0], [600, -30]], "not decibels"),
        ([[400, 0, 0], [500, 1, 0], [600, 0, 0]], "column 3 of spectra has no light"),
        ([[400, 0, 410, 0], [500, 1, 510, 1], [600, 0, 610, 0]], "column 3 .* more wavelengths"),
    ],
)
def test_bad_tables_are_refused_by_name(table, message):
    with pytest.raises(InputError, match=message):
        lit({"spectra": table, "filters": [380, 780], "temperature": 4000})


def test_the_tables_are_imported_only_for_a_color_and_leave_no_trace():
    program = f"""
import sys, warnings, numpy as np, scipy.interpolate, jtod
base = dict(gains=[[1]], thermal_variance=1, total_power=3)
jtod.solve(jtod.Scenario(**base, crosstalk=0), "zf")
assert "colour" not in sys.modules
before = np.get_printoptions(), list(warnings.filters)
jtod.Scenario(**base, color={RGB})
assert "colour" in sys.modules
assert before == (np.get_printoptions(), warnings.filters)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_another_package_named_colour_is_told_from_colour_science(monkeypatch):
    from jtod.optics import cie

    monkeypatch.setitem(sys.modules, "colour", type(sys)("colour"))
    with pytest.raises(InputError, match="colour-science"):
        cie.observer.__wrapped__()
