import numpy as np
import pandas as pd
import pytest
import scipy.io
from leds import RGB, gaussians

import jtod
from jtod import InputError, InputWarning, read_spectra
from jtod.cli import main

pytestmark = pytest.mark.filterwarnings("error::jtod.InputWarning")

NM = np.arange(380.0, 781, 2)
TABLE = np.column_stack([NM, gaussians(RGB, NM).round(5)])
LINES = [",".join(f"{x:g}" for x in row) for row in TABLE]
BODY = "\n".join(LINES) + "\n"
PROBLEM = """
[channel]
gains = [[1]]
[noise]
thermal_variance = 0.01
[lighting]
total_power = 30
[color]
filters = [[590, 700], [500, 590], [400, 500]]
temperature = 4000
"""


def text(rows, delimiter=",", form="{:.8g}"):
    return "".join(delimiter.join(map(form.format, row)) + "\n" for row in rows)


@pytest.fixture
def load(tmp_path):
    def load(text=None, keys='spectra = "data\\leds.csv"', encoding="utf-8"):
        (tmp_path / "data").mkdir(exist_ok=True)
        if text is not None:
            (tmp_path / "data" / "leds.csv").write_text(text, encoding)
        (tmp_path / "p.toml").write_text(PROBLEM + keys)
        return jtod.load(tmp_path / "p.toml")

    return load


FORMS = {
    "bare": BODY,
    "header": "wavelength (nm),red (µW/nm),green,blue\n" + BODY,
    "named by their peaks": "nm,630,525,460\n" + BODY,
    "with an empty corner": ",630,525,460\n" + BODY,
    "falling": "\n".join(reversed(LINES)),
    "semicolons": "nm;R;G;B\n" + BODY.replace(",", ";").replace(".", ","),
    "index": ",nm,r,g,b\n" + "".join(f"{i},{line}\n" for i, line in enumerate(LINES)),
    "a row per colour": "\n".join(",".join(map(str, row)) for row in TABLE.T),
    "a total": "nm,R,G,B,Total\n" + text(np.c_[TABLE, TABLE[:, 1:].sum(1)]),
    "energy": text(np.c_[NM, 1239.84 / NM, TABLE[:, 1:]]),
    "deviations": "nm,Dark red,G,B,B std\n" + text(np.c_[TABLE, TABLE[:, 3] / 9]),
    "pixels": "Pixel,Wavelength,R,G,B\n" + text(np.c_[500 + np.arange(len(NM)), TABLE]),
    "micrometres": "Wavelength (µm),R,G,B\n" + text(TABLE / [1000, 1, 1, 1]),
    "wavelengths for each": "nm,R,nm,G,nm,B\n" + text(TABLE[:, [0, 1, 0, 2, 0, 3]]),
    "pandas": pd.DataFrame(TABLE).to_csv(index=False),
    "spectrometer": "Date: 3 May\nIntegration time (ms):\t100\n201 pixels\n>>>Begin<<<\n"
    + BODY.replace(",", "\t")
    + ">>>End<<<\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_reads_the_same_in_every_form(load, form):
    s = load(FORMS[form], encoding="utf-16" if form == "header" else "utf-8")
    np.testing.assert_array_equal(s.color.spectra, TABLE)
    assert s.efficacy == pytest.approx([186.9, 507.5, 44.8], rel=5e-3)
    assert s.color_shares == pytest.approx([0.4948, 0.3548, 0.1504], rel=5e-3)


def test_each_colour_may_have_a_file_with_its_own_wavelengths(load, tmp_path):
    for name, low, high in (("r", 620, 640), ("g", 500, 560), ("b", 450, 470)):
        np.savetxt(tmp_path / f"{name}.txt", [[low, 1], [low + 3, 1], [high, 1]])
    s = load(keys='spectra = ["r.txt", "g.txt", "b.txt"]')
    np.testing.assert_allclose(s.color.crosstalk, np.eye(3), atol=1e-6)


def test_an_array_is_chosen_by_name(load, tmp_path):
    np.savez(tmp_path / "leds.npz", leds=TABLE, other=np.eye(3))
    s = load(keys='spectra = "leds.npz"\nvariable = "leds"')
    np.testing.assert_array_equal(s.color.spectra, TABLE)


def test_a_design_keeps_its_spectra(load, tmp_path):
    design = jtod.solve(load(BODY), "zf")
    design.save(tmp_path / "design.json")
    (tmp_path / "data" / "leds.csv").unlink()
    assert jtod.load_design(tmp_path / "design.json").scenario == design.scenario


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "leds.csv: No such file"),
        ("nm,red\n", "found no table"),
        (BODY.replace("\n400,0,", "\n400,n/a,"), "line 11, column 2: 'n/a'"),
        (BODY.replace("\n400,0,", "\n400,,"), "line 11, column 2: the cell is empty"),
        (BODY + "782,0\n", "line 202 has 2 values"),
        (BODY + "green\n" + BODY, "line 202, column 1: 'green'"),
        ("nm,R,G,B,A\n" + BODY.replace("\n", ",\n"), r"column 5 \(.A.\) is empty"),
        (BODY + BODY, "380 follows 780"),
        ("nm,R (dB),G (dB),B (dB)\n" + BODY, "not decibels"),
        ("Unit,dBm\nRes,1\nSweep,1\nnm,R,G,B\n" + BODY, "line 1 .* not decibels"),
        ("#YAxisUnit,dBm\n[Data]\n" + BODY, "not decibels"),
        ("nm,R,G,B\nnm,dBm,dBm,dBm\n" + BODY, "not decibels"),
        ("Units: dBm/nm\n" + BODY, "not decibels"),
        ("Frequency in THz\n" + BODY, "give nanometres"),
        ("#XAxisUnit,THz\n[Data]\n" + BODY, "give nanometres"),
        ("Frequency (THz) R G B\n" + BODY.replace(",", " "), "give nanometres"),
        ("nm,R,G,B\n" + BODY.replace("380", "NaN", 1), "line 2, column 1"),
        (text(TABLE - [0, 0.02, 0, 0]), "column 2 has a negative baseline"),
        ("\n".join(line.partition(",")[2] for line in LINES), "must be in nanometres"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_doubtful_file_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


GREEN = TABLE[:, [0, 2]]
DARK = 0.04 + 0.001 * np.sin(NM)
RAW = np.c_[NM, GREEN[:, 1] + DARK]
AVANTES = "Integration time [ms]: 4,5\nName: AB12\0\0\0\0\0\0\0\nWave ;Sample ;Dark ;Reference"
AVANTES_UNITS = "\n[nm] ;[counts] ;[counts] ;[counts]\n\n"


def sekonic(rows):
    return "".join(f"Spectral Data {nm:g}[nm],{power:.9f}\n" for nm, power in rows)


INSTRUMENTS = {
    "Avantes": f"{AVANTES};Scope Corrected for Dark{AVANTES_UNITS}"
    + text(np.c_[RAW, DARK, 3 * NM, GREEN[:, 1]], ";").replace(".", ","),
    "Konica Minolta": "Data No.,Date,Ev,x,y,"
    + text([NM], form="{:g}nm")
    + "1,2024/03/01,512.5,0.2,0.7,"
    + text([GREEN[:, 1]]),
    "Ocean Jaz": "Dark Spectrum Present: Yes\n>>>>>Begin Processed Spectral Data<<<<<\nW\tD\tS\tP\n"
    + text(np.c_[NM, DARK, RAW[:, 1], GREEN[:, 1]], "\t")
    + ">>>>>End<<<<<\n",
    "OceanView": "Data from g.txt Node\n\nIntegration Time (sec): 1.000000E-1\n"
    "Number of Pixels in Spectrum: 201\n>>>>>Begin Spectral Data<<<<<\n" + text(GREEN, "\t"),
    "Sekonic": f"Title,green\nTcp [K],5000\n\n{sekonic(GREEN[::5])}\n{sekonic(GREEN)}\n"
    + "".join(f"bin{i},0.1,0.2,0.3,-0.4\n" for i in range(1, 17)),
    "Thorlabs": "#Thorlabs FTS\n[SpectrumHeader]\n#XAxisUnit;m\n#YAxisUnit;intensity\n[Data]\n"
    + text(GREEN / [1e9, 1], ";", "{:.9e}")
    + "[EndOfFile]\n",
    "UPRtek": "Model Name\tM1\nMemo\nLUX\t512.5\n" + "".join(f"{w:g}nm\t{p:f}\n" for w, p in GREEN),
    "units apart": "".join(f"{nm:g} nm {power:f}\n" for nm, power in GREEN),
    "percent": "".join(f"{nm:g},{power:.3%}\n" for nm, power in GREEN / [1, 100]),
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_an_instruments_layout_is_read(tmp_path, name):
    (path := tmp_path / "g.txt").write_text(INSTRUMENTS[name])
    np.testing.assert_allclose(read_spectra(path), GREEN, atol=6e-4 if name == "percent" else 1e-9)


def test_a_dark_level_is_subtracted_only_when_told(tmp_path):
    (raw := tmp_path / "raw.txt").write_text(text(RAW))
    (dark := tmp_path / "dark.txt").write_text(text(np.c_[NM, DARK]))
    both = tmp_path / "both.txt"
    both.write_text(AVANTES + AVANTES_UNITS + text(np.c_[RAW, DARK, 3 * NM], ";"))
    for path in (raw, both):
        with pytest.warns(InputWarning, match="set dark"):
            np.testing.assert_allclose(read_spectra(path), RAW, atol=1e-7)
        np.testing.assert_allclose(read_spectra(path, dark=False), RAW, atol=1e-7)
    for path, told in ((raw, dark), (both, True), (both, "Dark"), (both, str(dark))):
        np.testing.assert_allclose(read_spectra(path, dark=told), GREEN, atol=1e-7)
    np.testing.assert_allclose(read_spectra(raw, dark=0.04), GREEN, atol=1.1e-3)
    for told in (True, "gone.txt"):
        with pytest.raises(InputError, match="is no file, and none of the columns"):
            read_spectra(raw, dark=told)
    dark.write_text(text(np.c_[NM, DARK][:50]))
    with pytest.raises(InputError, match="does not cover 380 to 780 nm"):
        read_spectra(raw, dark=dark)


def test_a_dark_level_is_told_from_noise_and_from_broad_light(tmp_path, rng):
    white = GREEN[:, 1] + 0.5 * np.exp(-(((NM - 570) / 70) ** 2))
    for power in (GREEN[:, 1], white, 1 / (1 + ((NM - 520) / 15) ** 2)):
        noisy = power + 0.003 * rng.standard_normal(len(NM))
        np.savetxt(path := tmp_path / "s.txt", np.c_[NM, noisy])
        np.testing.assert_array_equal(read_spectra(path)[:, 1], noisy)
        np.savetxt(path, np.c_[NM, noisy + 0.05])
        with pytest.warns(InputWarning, match="dark level"):
            read_spectra(path)


def test_options_choose_colours_in_every_layout(tmp_path):
    (down := tmp_path / "down.csv").write_text("nm,R,G,B\n" + BODY)
    (across := tmp_path / "across.csv").write_text(text(TABLE.T))
    scipy.io.savemat(apart := tmp_path / "apart.mat", {"lambda": NM, "spd": TABLE[:, 1:], "T": 25})
    np.testing.assert_array_equal(read_spectra(apart), TABLE)
    for path, options in [
        (down, {"columns": [3, 3]}),
        (down, {"variable": "G"}),
        (across, {"lines": [3, 3]}),
        (apart, {"variable": "spd column 2"}),
    ]:
        np.testing.assert_array_equal(read_spectra(path, **options), GREEN)
    np.testing.assert_array_equal(read_spectra(down, lines=[12, 200]), TABLE[10:199])


def test_tables_from_python_may_be_indexed_by_wavelength_and_are_checked(load):
    color = load(BODY).color
    frame = pd.DataFrame(TABLE[:, 1:], index=NM)
    np.testing.assert_array_equal(color.replace(spectra=frame).spectra, TABLE)
    with pytest.warns(InputWarning, match="dark level"):
        color.replace(spectra=frame + 0.01)


def test_problem_files_and_the_command_line_take_a_dark_file(load, tmp_path, capsys, monkeypatch):
    (tmp_path / "dark.csv").write_text(text(np.c_[NM, DARK]))
    raw = text(np.c_[NM, TABLE[:, 1:] + DARK[:, None]])
    found = load(raw, 'spectra = "data/leds.csv"\ndark = "dark.csv"').color.spectra
    np.testing.assert_allclose(found, TABLE, atol=1e-7)
    (tmp_path / "p.toml").write_text(
        PROBLEM + 'spectra = "data/leds.csv"\n[constraints]\nmin_rate = 1'
    )
    for name, column in zip("rgb", TABLE.T[1:], strict=True):
        np.savetxt(tmp_path / f"{name}.txt", np.c_[NM, column])
    monkeypatch.chdir(tmp_path)
    for setting, said, warned in [
        ("constraints.min_rate=none", "wavelengths: 201 from 380 to 780 nm", True),
        ("color.dark=dark.csv", "dark: subtracted dark.csv", False),
        ('color.spectra=["r.txt","g.txt","b.txt"]', "spectra: b.txt", False),
    ]:
        assert main(["channel", "p.toml", "--set", setting]) == 0
        errors = capsys.readouterr().err
        assert said in errors
        assert ("jtod: warning:" in errors) == warned
    assert main(["channel", "office", "--set", "semi_angle=30"]) == 2
    assert "room.leds.semi_angle" in capsys.readouterr().err


def test_a_first_sample_without_a_wavelength_is_not_dropped_in_silence(tmp_path):
    (path := tmp_path / "s.csv").write_text("nm,R\n,0.5\n500,1\n520,0.5\n540,0\n")
    with pytest.warns(InputWarning, match="line 2 is left out"):
        read_spectra(path)
