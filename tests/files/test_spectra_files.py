import numpy as np
import pytest
from leds import RGB, gaussians

import jtod
from jtod import InputError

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
    ("text", "message"),
    [
        (None, "leds.csv: No such file"),
        ("nm,red\n", "found no table"),
        (BODY.replace("\n400,0,", "\n400,n/a,"), "line 11, column 2: 'n/a'"),
        (BODY.replace("\n400,0,", "\n400,,"), "line 11, column 2: the cell is empty"),
        (BODY + "782,0\n", "line 202, column 3: the cell is empty"),
        (BODY + "green\n" + BODY, "line 202, column 1: 'green'"),
        ("nm,R,G,B,A\n" + BODY.replace("\n", ",\n"), "line 2, column 5: the cell is empty"),
        (BODY + BODY, "380 follows 780"),
        ("nm,R (dB),G (dB),B (dB)\n" + BODY, "not decibels"),
        ("nm,R,G,Total\n" + BODY, "'Total' is no colour"),
        ("\n".join(line.partition(",")[2] for line in LINES), "must be in nanometres"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_doubtful_file_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
