import struct

import h5py
import numpy as np
import pandas as pd
import pytest

import jtod
from jtod import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::jtod.InputWarning")
H = [[6e-6, 2e-6], [1e-6, 5e-6]]


@pytest.mark.parametrize("noun", ["rows", "columns"])
@pytest.mark.parametrize("form", ["unit{}", "Unit {} (red)"])
def test_labels_in_alphabetical_order_are_noticed(noun, form):
    gains = np.random.default_rng(0).uniform(1e-6, 9e-6, (12, 12))
    labels = [form.format(k) for k in range(1, 13)]
    table = pd.DataFrame(gains, labels, labels)
    np.testing.assert_allclose(jtod.read_channel(table.to_csv()), gains)
    table = table.sort_index(axis=int(noun == "columns"))
    with pytest.warns(InputWarning, match=f"the {noun} are in alphabetical order"):
        np.testing.assert_allclose(jtod.read_channel(table.to_csv()), table)
    with pytest.warns(InputWarning, match=f"the {noun} of the gains are in alphabetical order"):
        jtod.Scenario(gains=table, thermal_variance=1e-13, offset=5)


@pytest.mark.parametrize("header", ["LED2,LED1", "at 0.25,at 0.5", "at -10,at -5", "desk 2,door 1"])
def test_other_orders_are_taken_as_meant(header):
    assert jtod.read_channel(f"{header}\n6e-6,2e-6\n1e-6,5e-6").tolist() == H


@pytest.mark.parametrize(
    "text",
    [
        "LED1,LED2,name\n6e-6,2e-6,desk\n1e-6,5e-6,door",
        "name,LED1,LED2,notes\ndesk,6e-6,2e-6,checked\ndoor,1e-6,5e-6,checked",
        "name,LED1,LED2,seen by\ndesk,6e-6,2e-6,Ann\ndoor,1e-6,5e-6,",
        "LED1,LED2,who,notes\n6e-6,2e-6,Ann,2nd try\n1e-6,5e-6,Bo,n/a",
        "LED1,LED2,notes\n6e-6,2e-6,\n1e-6,5e-6,",
        "PD1,6e-6,2e-6\nPD2,1e-6,5e-6,moved",
        "Room,5,5,m\nPD1,6e-6,2e-6,ok\nPD2,1e-6,5e-6",
        "6e-6 2e-6 desk\n1e-6 5e-6 door",
    ],
)
def test_last_columns_of_words_are_left_out(text):
    assert jtod.read_channel(text).tolist() == H


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("LED1,LED2,LED3\n6e-6,2e-6,weak\n1e-6,5e-6,weak", "column 3"),
        ("6e-6,2e-6,blocked\n1e-6,5e-6,blocked", "column 3"),
        ("6e-6,2e-6,weak\n1e-6,5e-6,3e-6", "column 3"),
        ("2024 June run\n6e-6\n2e-6", "column 2"),
        ("6e-6,weak,2e-6\n1e-6,weak,5e-6", "column 2"),
        ("PD,a,b,notes\ndesk,NaN,2e-6,ok\ndoor,1e-6,5e-6,ok", "line 2, column 2"),
        ("desk,6e-6,,ok\ndoor,1e-6,5e-6,ok", "ragged|empty"),
        ("desk,door,notes\n6e-6,,ok\n1e-6,,ok", "column 2"),
        ("LED1,LED2,unit\n52,57,dB\n60,53,dB", "decibels"),
        ("Gains in dB\n52 57 desk\n60 53 door", "decibels"),
        ("6.1 2.2 µW\n1.3 5.4 µW", "scale or unit"),
        ("PD1,PD2,name\n6e-6,2e-6,LED1\n1e-6,5e-6,LED2", "transpose"),
    ],
)
def test_words_that_bear_on_the_gains_are_not_left_out(text, message):
    with pytest.raises(InputError, match=message):
        jtod.read_channel(text)


@pytest.mark.parametrize("row", ["desk,6e-6,2e-6,moved", "desk,0,0,covered"])
def test_a_row_with_a_note_is_not_taken_for_a_title_in_silence(row):
    with pytest.warns(InputWarning, match="line 1 .* may belong to the table"):
        jtod.read_channel(f"{row}\ndoor,1e-6,5e-6")


@pytest.mark.parametrize("rows", ["6e-6\n2e-6", "PD1 6e-6\nPD2 2e-6"])
@pytest.mark.parametrize("title", ["Room 5 5 3 m", "Our main office\nHeight 2.5 m"])
def test_a_title_with_a_unit_is_not_taken_for_a_row_with_a_note(title, rows):
    assert jtod.read_channel(f"{title}\n{rows}").tolist() == [[6e-6], [2e-6]]


def test_a_matlab_table_is_named(tmp_path):
    def tagged(kind, data):
        return struct.pack("<2I", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    def array(kind, *parts):
        return tagged(14, tagged(6, struct.pack("<2I", kind, 0)) + b"".join(parts))

    one = array(13, tagged(5, struct.pack("<2i", 1, 1)), tagged(1, b""), tagged(6, bytes(4)))
    table = array(17, tagged(1, b"T"), tagged(1, b"MCOS"), tagged(1, b"table"), one)
    (tmp_path / "7.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + table)
    with h5py.File(tmp_path / "7.3.mat", "w") as file:
        file["rate"], file["T"] = [[1e6]], [[1]]  # the scalar must not pass for the gains
        file["T"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    for name in ("7.mat", "7.3.mat"):
        with pytest.raises(InputError, match=r"'T' is a MATLAB table.*table2array"):
            jtod.read_channel(tmp_path / name)
