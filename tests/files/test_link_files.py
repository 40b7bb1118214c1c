"""A file for each link, with its impulse response."""

import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.io

import jtod
from jtod import InputError, read_channel

TAPS = 1e-6 * np.random.default_rng(0).random((2, 11, 6))
GAINS, TIMES = TAPS.sum(axis=2), np.arange(6)
FLAT = "tx{led}_rx{detector}.csv"


def export(folder, pattern, write=np.savetxt, leds=range(1, 12), detectors=(1, 2)):
    for row, detector in zip(TAPS, detectors, strict=False):
        for taps, led in zip(row, leds, strict=False):
            path = folder / pattern.format(led=led, detector=detector)
            path.parent.mkdir(parents=True, exist_ok=True)
            write(path, taps)
    return folder / pattern


@pytest.mark.parametrize(
    "write",
    [
        np.savetxt,
        lambda path, h: np.savetxt(path, [h], delimiter=","),
        lambda path, h: np.savetxt(path, [h.sum()]),
        lambda path, h: np.savetxt(path, np.c_[TIMES, h], ["%d", "%.17g"], ","),
        lambda path, h: np.savetxt(path, np.c_[h, 1e-9 * TIMES**2]),
        lambda path, h: np.savetxt(path, [1e-9 * TIMES, h]),
        lambda path, h: np.savetxt(path, np.c_[TIMES[::-1], h], header="delay gain"),
        lambda path, h: np.savetxt(path, np.r_[np.zeros(3000), h]),
        lambda path, h: pd.DataFrame({"Time (ns)": TIMES / 2, "h": h}).to_csv(path),
        lambda path, h: path.write_text(f"Rays,1000\nBounces,3\n\n{pd.Series(h).to_csv()}"),
        lambda path, h: pd.Series(h).to_csv(path, sep=";", decimal=","),
    ],
)
def test_taps_are_summed_and_times_are_not(tmp_path, write):
    np.testing.assert_allclose(read_channel(export(tmp_path, FLAT, write)), GAINS, rtol=1e-14)


@pytest.mark.parametrize(
    ("pattern", "leds"),
    [
        ("h{detector}{led:02}.txt", range(11)),
        ("led{led}/led{led}_pd{detector:03d}.txt", range(101, 112)),
        ("run [1]/{detector}/{led}.txt", range(5, 60, 5)),
    ],
)
def test_links_are_ordered_by_number(tmp_path, pattern, leds):
    np.testing.assert_allclose(read_channel(export(tmp_path, pattern, leds=leds)), GAINS)


def test_mat_files_in_folders_of_mixed_case_share_one_process(tmp_path, monkeypatch):
    def write(path, taps):
        scipy.io.savemat(path, {"a": TIMES.astype("u1"), "b": taps[:, None], "fs": 1e9})

    export(tmp_path, "s{led}/D{detector}/Run1.mat", write)
    (tmp_path / "s6").rename(tmp_path / "S6")
    (problem := tmp_path / "p.toml").write_text(
        r'channel.gains = "s{led}\D{detector}\Run1.mat"'
        "\nnoise.thermal_variance = 1\nlighting.total_power = 1"
    )
    run, calls = subprocess.run, []
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: calls.append(a) or run(*a, **k))
    np.testing.assert_allclose(jtod.load(problem).gains, GAINS)
    assert len(calls) == 1
    damaged = tmp_path / "s3" / "D2" / "Run1.mat"
    damaged.write_bytes(damaged.read_bytes()[:150])
    with pytest.raises(InputError, match=r"s3.D2.Run1\.mat: this is not a readable MATLAB file"):
        jtod.load(problem)


@pytest.mark.parametrize(
    ("gone", "message"),
    [
        ("tx10_rx2.csv", r"LED 10 to detector 2 is missing: found no tx10_rx2\.csv$"),
        ("tx3_*", "LED 3 to detector 1 is missing.*2 links"),
        ("tx1_*", "LED 1 to detector 1 is missing"),
        ("*", "no file matches"),
    ],
)
def test_a_missing_link_is_named(tmp_path, gone, message):
    pattern = export(tmp_path, FLAT)
    for path in tmp_path.glob(gone):
        path.unlink()
    with pytest.raises(InputError, match=message):
        read_channel(pattern)


def test_an_empty_folder_is_a_missing_led(tmp_path):
    pattern = export(tmp_path, "s{led}/{detector}.csv")
    (tmp_path / "s12").mkdir()
    with pytest.raises(InputError, match="LED 12 to detector 1"):
        read_channel(pattern)


def test_a_link_has_one_file_and_a_pattern_both_names(tmp_path):
    pattern = export(tmp_path, FLAT)
    (tmp_path / "tx01_rx1.csv").write_text("1")
    with pytest.raises(InputError, match="the same link"):
        read_channel(pattern)
    with pytest.raises(InputError, match=r"has \{led\} and \{detector\}"):
        read_channel(tmp_path / "tx{tx}_rx{rx}.csv")


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("t,los,all\n0,0.5,0.5\n1,0,0.25\n", "one of: 't', 'los', 'all'", {"variable": "all"}),
        ("12.5,0.75\n", "set variable", {"variable": "column 2"}),
        ("0\n0.25\n0.5\n", "set variable", {"variable": ""}),
        ("0,1\n0,0.5\n1,0\n2,0.25\n", "header = true", {"header": True}),
        ("time,power (mW)\n0,500\n1,250\n", "set scale", {"scale": 1e-3}),
        ("t (s),h (1/s)\n0,5e8\n1e-9,2.5e8\n", "the time step", {"scale": 1e-9}),
        ("time h (s^-1)\n0 5e8\n1 2.5e8\n", "the time step", {"scale": 1e-9}),
        (
            "f (MHz),|H(f)|\n0,0.75\n50,0.5\n90,0.1\n",
            "frequency response",
            {"lines": [2, 2], "variable": "|H(f)|"},
        ),
    ],
)
def test_a_doubtful_response_says_how_to_choose(tmp_path, text, message, options):
    pattern = export(tmp_path, FLAT, lambda path, _: path.write_text(text), leds=[1])
    with pytest.raises(InputError, match=message):
        read_channel(pattern)
    np.testing.assert_allclose(read_channel(pattern, **options), [[0.75], [0.75]])


def test_a_response_that_is_not_finite_is_refused(tmp_path):
    pattern = export(tmp_path, "{led}_{detector}.npy", np.save)
    np.save(tmp_path / "4_2.npy", [1, np.nan])
    with pytest.raises(InputError, match=r"4_2\.npy: the response must sum to a finite gain"):
        read_channel(pattern)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay_ns,path_loss\n1,60\n2,80\n", "decibels"),
        ("delay (ns),gain\n", "write 0"),
        ("time (ns)\n10.5\n11.5\n12.5\n", "only what look like times"),
    ],
)
def test_a_file_without_taps_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_channel(export(tmp_path, FLAT, lambda path, _: path.write_text(text), leds=[1]))


def test_a_large_response_over_seconds_is_a_warning(tmp_path):
    pattern = export(tmp_path, FLAT, lambda path, h: np.savetxt(path, np.c_[1e-9 * TIMES, 1e9 * h]))
    with pytest.warns(jtod.InputWarning, match="per second"):
        np.testing.assert_allclose(read_channel(pattern), 1e9 * GAINS)


def test_one_led_needs_no_number_and_a_fixed_folder_may_differ_in_case(tmp_path):
    export(tmp_path, "Spot-3/D{detector}.txt", leds=[1])
    np.testing.assert_allclose(read_channel(tmp_path / "spot-3/d{detector}.txt"), GAINS[:, :1])


@pytest.mark.parametrize("time", ["", "about 10", "LOS"])
def test_a_first_tap_without_a_time_is_not_dropped_in_silence(tmp_path, time):
    text = f"time,gain\n{time},0.5\n11,0.25\n12,0.125\n"
    with pytest.warns(jtod.InputWarning, match="line 2 .* may be a sample"):
        read_channel(export(tmp_path, FLAT, lambda path, _: path.write_text(text), leds=[1]))
