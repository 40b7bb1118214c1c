"""Files that hold more than gains: each is read rightly, warned about or refused."""

import argparse
import io
import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xlsxwriter

from jtod import InputError, InputWarning, read_channel
from jtod.cli.channel import channel

pytestmark = pytest.mark.filterwarnings("error::jtod.InputWarning")

H = np.array([[6e-6, 2e-6], [1e-6, 5e-6]])
BARE, SMALL = "6e-6,2e-6\n1e-6,5e-6\n", "6.0,2.0\n1.0,5.0\n"


def octave(kind, numbers, size="# rows: 2\n# columns: 2"):
    return f"# Created by Octave 7.3.0\n# name: H\n# type: {kind}\n{size}\n{numbers}\n"


@pytest.mark.parametrize(
    "text",
    [
        "H = 1.0e-06 *\n  6.0  2.0\n  1.0  5.0\n",
        "H =\n\n 1.0e-06 *\n\n Column 1\n\n 6.0\n 1.0\n\n Column 2\n\n 2.0\n 5.0\n",
        "H = 10^-6*[6 2; 1 5];",
        "H = 2 * 10^(-6) .* [3 1; 0.5 2.5];",
        "H = [6 1; 2 5]' / 1e6  % in units of 1e-6",
        "clear; clc;\nNt = 2; s = 1e-6;\nH = s*[6 2\n1 5\n];\n[Nr, Nt] = size(H);\ndisp(H)",
        "1e-6 * [[6],[2];[1],[5]]",
        "1e-6 * [[6; 1], [2; 5]]",
        repr(H),
        "import numpy as np\nH = np.array([[6, 2], [1, 5]], dtype=float) * 10**-6",
        "rx,tx,gain\n2,2,5e-6\n1,1,6e-6\n1,2,2e-6\n2,1,1e-6\n",
        "LED,PD,H\nLED1,PD1,6e-6\nLED1,PD2,1e-6\nLED2,PD1,2e-6\nLED2,PD2,5e-6\n",
        ",LED1,LED2\n0,6e-6,2e-6\n2,1e-6,5e-6\n",
        '"V1" "V2"\n"1" 6e-6 2e-6\n"2" 1e-6 5e-6\n',
        "     [,1] [,2]\n[1,] 6e-6 2e-6\n[2,] 1e-6 5e-6\n",
        "PD,LED1,LED2\n#1,6e-6,2e-6\nRef,1e-6,5e-6\n",
        "6e-6,2e-6\n#1,2\n1e-6,5e-6\n",
        "LED1,Ref\n" + BARE,
        octave("matrix", " 6e-6 2e-6\n 1e-6 5e-6"),
        octave("sparse matrix", "1 1 6e-6\n2 1 1e-6\n1 2 2e-6\n2 2 5e-6"),
        octave("float matrix", " 2 2\n6e-6\n1e-6\n2e-6\n5e-6", "# ndims: 2"),
    ],
)
def test_what_is_recognised_is_read(text):
    np.testing.assert_allclose(read_channel(text), H, rtol=1e-14)


def test_an_octave_diagonal_is_no_column():
    gains = read_channel(octave("diagonal matrix", "0.5\n0.25"))
    np.testing.assert_array_equal(gains, np.diag([0.5, 0.25]))


PLACES = ["@\n{}", "# @\n{}", "{}\n@\n"]


@pytest.mark.parametrize(
    "caption",
    [
        *("Channel gains (×10^-6)", "Gains ×10⁻⁶", "LED1 (x1e-6),LED2 (x1e-6)", "scale: 0.001"),
        *("in units of 1e-6", "Gains (x1000)", "Office (x 1e-6)", "Path loss (dB)"),
        *("Gains (x 2.5e-6)", "Gains (0.001)", "10log(H)"),
        *("gain_dB", "Gain (%)", "µW/W", r"$\times 10^{-6}$", "Room 5 x 5 x 3 m, gains x 1e-6"),
    ],
)
def test_a_scale_in_any_caption_is_never_lost(caption):
    for place in PLACES[: 2 if "LED1" in caption else 3]:
        text = place.format(SMALL).replace("@", caption)
        with pytest.raises(InputError, match=r"line \d .* set scale"):
            read_channel(text)
        np.testing.assert_allclose(read_channel(text, scale=1e-6), H)


@pytest.mark.parametrize(
    "caption",
    [
        *("Room 5 x 5 x 3 m", "Scenario 2, run 3", "Gains at SNR 30 dB", "PD area 1e-4 m2"),
        *("noise variance = 1e-12", "LED power 20 mW, dimming 50%", "Normalised gains"),
        *("DC gain (W/W)", "LED positions = [1.25 1.25 3]", "Tx power (dBm): 20", "Room 10 x 10"),
        *("linear gains, not dB", "reflection factor 0.8", "Measured by Ann, Bob", "信道增益"),
        *("Lambertian exponent 2", "Micro LED array", "noise -98 dBm", "converted from dB"),
        *("averaged over 1e3 realizations", "area (m^2) 1e-4", "run 3/100", "from results.db"),
        *("Lab unit 12", "4-PPM", "Experiment E3", "amplifier 20dB", "scale model of a room"),
    ],
)
def test_other_captions_are_only_captions(caption):
    for place in PLACES:
        for delimiter in ",;\t ":
            for numbers, gains in ((BARE, H), (SMALL, 1e6 * H)):
                text = place.format(numbers.replace(",", delimiter)).replace("@", caption)
                np.testing.assert_allclose(read_channel(text), gains)


@pytest.mark.parametrize(
    ("text", "gains"),
    [
        (
            "ceiling,desk1,desk2\n8e-6,2e-6,3e-6\n7e-6,6e-6,2e-6\n",
            [[8e-6, 2e-6, 3e-6], [7e-6, 6e-6, 2e-6]],
        ),
        (",L1,L2\nMin,0.8,0.2\nWei,0.3,0.7\n", [[0.8, 0.2], [0.3, 0.7]]),
        ("12,0.5\n15,0.3\n", [[12, 0.5], [15, 0.3]]),
        ("LED1,LED2\n1,0.5\n2,0.3\n", [[1, 0.5], [2, 0.3]]),
        ("col1,col2,col3\nAnn,6e-6,2e-6\nBo,1e-6,5e-6\n", H),
        ("Path loss\n" + BARE, H),
        ("Rays,1000000\nLED1,LED2\n" + BARE, H),
    ],
)
def test_ordinary_gains_are_read_in_silence(text, gains):
    np.testing.assert_array_equal(read_channel(text), gains)


@pytest.mark.parametrize(
    ("text", "place", "as_written", "meant"),
    [
        ("0\n6e-6\n1e-6\n", "line 1", [[0], [6e-6], [1e-6]], H[:, :1]),
        ("seat,L1,L2\n3,0.6,0.2\n7,0.1,0.5\n", "column 1", [[3, 0.6, 0.2], [7, 0.1, 0.5]], 1e5 * H),
        ("PD1,6e-6,2e-6\nPD2,1e-6,5e-6\n" * 2, "line 3", np.vstack([H, H]), H),
        (f"{BARE}\n{BARE}", "line 4", np.vstack([H, H]), H),
        ('"6e-6","2e-6",""\n"1e-6","5e-6",""\n', "column 3 is empty", H, H),
        ("PD,LED1,LED2\nDesk,wall,wall\nDoor,1e-6,5e-6\n", "line 2", H[1:], H[1:]),
        ("desk 6e-6 2e-6\nnear window 1e-6 5e-6\n", "line 2", H[:1], H[:1]),
    ],
)
def test_a_suspicion_is_a_warning_with_an_option_that_works(text, place, as_written, meant):
    with pytest.warns(InputWarning, match=f"^{place}") as caught:
        np.testing.assert_array_equal(read_channel(text), as_written)
    advice = re.search(r"set (\w+ = (\[.*?\]|true))", str(caught[0].message))[1]
    np.testing.assert_allclose(read_channel(text, **tomllib.loads(advice)), meant)


@pytest.mark.parametrize(
    ("caption", "numbers", "gains"),
    [("Gains (x 1e-6)", BARE, H), ("Loss (dB)", BARE, H), ("normalised by 3.2e-5", SMALL, 1e6 * H)],
)
def test_a_scale_that_the_values_do_not_confirm_is_a_warning(caption, numbers, gains):
    with pytest.warns(InputWarning, match="set scale"):
        np.testing.assert_allclose(read_channel(f"{caption}\n{numbers}"), gains)
    np.testing.assert_allclose(read_channel(f"{caption}\n{numbers}", scale=1), gains)


@pytest.mark.parametrize(
    ("text", "place", "gains"),
    [
        ("x,y,LED1,LED2\n0.5,1.0,6e-6,2e-6\n3.5,2.5,1e-6,5e-6\n", r"column 1 \('x'\)", H),
        ("# x y a b\n0.5 0.1 6e-6 2e-6\n0.2 0.3 1e-6 5e-6\n", r"column 1 \('x'\)", H),
        ("0.5,1.0,6e-6,2e-6\n3.5,2.5,1e-6,5e-6\n", "column 1", H),
        ("3,6e-6,2e-6\n7,1e-6,5e-6\n", "column 1", H),
        ("PD,LED1,LED2,Total\nPD1,6e-6,2e-6,8e-6\nPD2,1e-6,5e-6,6e-6\n", "column 4", H),
        ("LED1,LED2,Summe\n6e-6,2e-6,8e-6\n1e-6,5e-6,6e-6\n", "column 3", H),
        ("PD1,6e-6,2e-6\nPD2,1e-6,5e-6\nAll,7e-6,7e-6\n", "line 3", H),
        ("1.0e+00,6e-6,2e-6\n2.0e+00,1e-6,5e-6\n", "column 1", H),
        ("450,550\n" + BARE, "line 1", H),
        ("2,2\n" + BARE, "line 1", H),
        ("PD,LED1,LED2\nPD1,6e-6,2e-6\nPD2,blocked,blocked\n", "line 3", H[:1]),
        (f"# slice 0\n{BARE}# slice 1\n{SMALL}", "line 5", H),
        (",PD1,PD2\nLED1,6e-6,1e-6\nLED2,2e-6,5e-6\n", "line 2", H),
    ],
)
def test_a_doubt_names_the_place_and_an_option_that_works(text, place, gains):
    with pytest.raises(InputError, match=f"^{place}") as refusal:
        read_channel(text)
    advice = re.search(r"set (\w+ = (\[.*?\]|true))", str(refusal.value))[1]
    np.testing.assert_array_equal(read_channel(text, **tomllib.loads(advice)), gains)


def test_lines_and_columns_overrule_every_doubt():
    both = read_channel(f"{BARE}\n{SMALL}", lines=[1, 5])
    np.testing.assert_allclose(both, np.vstack([H, 1e6 * H]))
    text = "x,SNR (dB),a,b,note\n1,30,6e-6,2e-6,ok\n2,20,1e-6,5e-6,dim\nsum,,7e-6,7e-6\n"
    np.testing.assert_array_equal(read_channel(text, lines=[2, 3], columns=[3, 4]), H)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("H = [6 2; 1 5];\nH = H * 1e-6;", "line 2: jtod runs no code"),
        ("H = [6 2; 1 5];\nif big, H(1, 1) = 9; end", "line 2: jtod runs no code"),
        ("H = [6 2; 1 5];\nG = H / 1e6;", "line 2: .* set variable"),
        ("H = array([[6, 2], [1, 5]])\nnp.fill_diagonal(H, 0)", "line 2: jtod runs no code"),
        ("H = [6 2; 1 5] * s;\n", "s is not a plain number"),
        ("H = 10.^([6 2\n1 5\n] / 10);", "line 1"),
        ("H_dB = [52 57; 60 53]", "decibels"),
        ("loss_dB = 1.0e+02 *\n0.52 0.57\n", "decibels"),
        ("% in dB\nH = 1e2 * [0.52 0.57]", "decibels"),
        ("[[1 2],[3;4];[5 6 7]]", "do not fit"),
        ("Columns 3 through 4\n1.5 2.5\n", "line 1 .* missing"),
        ("1.5 2.5\n1.0e-06 *\n3.5 4.5\n", "line 2 is among the rows"),
        ("tx,rx,gain\n1,1,6e-6\n1,2,1e-6\n2,2,5e-6\n", "LED 2 to detector 1 is missing"),
        ("tx,rx,gain\n1,1,6e-6\n1,1,1e-6\n", "line 3"),
        ("1,1,6e-6\n1,2,1e-6\n2,1,2e-6\n2,2,5e-6\n", "column 1"),
        ("LED1,LED2,LED3\n" + BARE, "column 3 .* is empty"),
        ("LED1,LED2\nwall,2e-6\nwall,1e-6\n", "column 1 has words"),
        ("6 % 2 %\n1 % 5 %\n", "line 1"),
        (octave("matrix", "1.5 2.5"), "do not fill"),
        (octave("range", "1 5 1"), "type 'range'"),
    ],
)
def test_the_rest_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_channel(text)


@pytest.mark.parametrize("options", [{"lines": 2}, {"columns": [2, 1]}, {"scale": 0}])
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        read_channel(BARE, **options)


def test_any_data_frame_is_read_rightly_or_flagged(rng):
    read = 0
    for _ in range(200):
        height, width = rng.integers(2, 6, 2)
        gains = 1e-5 * rng.random((height, width))
        index = [None, np.sort(rng.choice(50, height, False)), 1 + 4 * rng.random(height)]
        names = [None, [f"LED {i}" for i in range(width)], 400 + 50 * np.arange(width)]
        frame = pd.DataFrame(gains, index[rng.integers(3)], names[rng.integers(3)])
        flags = {key: bool(rng.integers(2)) for key in ("index", "header")}
        try:
            found = read_channel(frame.to_csv(sep=rng.choice(list(",;\t")), **flags))
        except (InputError, InputWarning):
            continue
        np.testing.assert_array_equal(found, gains)
        read += 1
    assert read > 50


def test_the_quick_way_agrees_with_the_careful_one(rng):
    def outcome(text):
        try:
            return read_channel(text).tolist()
        except (InputError, InputWarning) as error:
            return str(error)

    for _ in range(300):
        gains = rng.choice([0, 1, 2, 3, 0.5, 40, 1e-6], rng.integers(1, 5, 2))
        if rng.integers(2):
            gains[:, 0] = np.arange(len(gains))
        np.savetxt(file := io.StringIO(), gains, "%g", rng.choice(list(",\t ")))
        assert outcome(file.getvalue()) == outcome(file.getvalue() + "# end\n")


def test_a_stack_of_realisations_is_not_one_channel(tmp_path, rng):
    stack = rng.random((1, 4, 100))
    scipy.io.savemat(path := tmp_path / "h.mat", {"H": stack})
    with pytest.raises(InputError, match=r'variable = "H\(:,:,1\)"'):
        read_channel(path)
    np.testing.assert_array_equal(read_channel(path, variable="H(:,:,7)"), stack[:, :, 6])
    for shape in [(100, 1, 4), (100, 4, 1), (2, 2, 2)]:
        np.save(path := tmp_path / "h.npy", np.ones(shape))
        with pytest.raises(InputError, match="stack"):
            read_channel(path)
    with pytest.raises(InputError, match="no part"):
        read_channel(path, variable="(0,:,:)")
    np.save(path, H[None])
    np.testing.assert_array_equal(read_channel(path), H)
    for single in (H[..., None], stack):
        np.save(path, single)
        with pytest.warns(InputWarning, match="stack"):
            np.testing.assert_array_equal(read_channel(path), single.squeeze())


def test_a_numeric_cell_has_no_decimal_mark(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1.234, "0,5"])
    book.active.append([3.125, "0,25"])
    book.save(tmp_path / "h.xlsx")
    for decimal in (None, ","):
        gains = read_channel(tmp_path / "h.xlsx", decimal=decimal)
        np.testing.assert_array_equal(gains, [[1.234, 0.5], [3.125, 0.25]])


def test_a_formula_that_was_never_computed_is_not_zero(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "h.xlsx") as book:
        book.add_worksheet("plain").write_row(0, 0, [0.5, "=A1/10"])
        book.add_worksheet("array").write_row(0, 0, [0.5, "{=A1/10}"])
        (saved := book.add_worksheet("saved")).write_row(0, 0, [0.5, 0])
        saved.write_formula(0, 2, "=A1/10", None, 0.05)
    for sheet in ("plain", "array"):
        with pytest.raises(InputError, match="row 1, column 2 has a formula with no saved result"):
            read_channel(path, variable=sheet)
    np.testing.assert_array_equal(read_channel(path, variable="saved"), [[0.5, 0, 0.05]])


def test_the_command_says_what_it_took_as_what(tmp_path, capsys):
    (tmp_path / "h.csv").write_text("Office\n1e-6 *\nPD,L1,L2\nA,6,2,\nB,1,5,\n")
    (problem := tmp_path / "p.toml").write_text(
        'channel = {gains = "h.csv", scale = 2}\n'
        "noise.thermal_variance = 1\nlighting.total_power = 1"
    )
    channel(argparse.Namespace(problem=problem, set=[]))
    out, err = capsys.readouterr()
    np.testing.assert_allclose(np.loadtxt(io.StringIO(out), delimiter=","), 2 * H)
    assert err.replace("jtod: ", "").splitlines() == [
        "factor: line 2: 1e-6",
        "title: line 1: Office",
        "header: line 3: PD, L1, L2",
        "row labels: A, B",
        "numbers: lines 4 to 5, columns 2 to 3",
        "column 4 is empty and is left out; write 0s if it means no light",
        "factor: scale = 2",
    ]


def test_a_title_that_ends_in_notes_does_not_make_a_count_a_gain():
    with pytest.raises(InputError, match="line 2"):
        read_channel("Lab notes\n3 LEDs\n6e-6\n2e-6\n1e-6\n")
