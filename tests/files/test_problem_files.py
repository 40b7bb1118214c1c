import contextlib
import os
import re
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtod
from jtod import InputError
from jtod.files import windows_paths
from jtod.files.problem import shipped

REST = "\n[noise]\nthermal_variance = 0.01\n[lighting]\ntotal_power = 30\n"
GAINS = "[channel]\ngains = [[1, 0.5]]"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("problems")
    (folder / "new").mkdir()
    (folder / "new" / "table.csv").write_text("1\n0.5\n")

    def load(text, encoding="utf-8"):
        (folder / "p.toml").write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return jtod.load(folder / "p.toml")

    return load


@pytest.mark.parametrize(
    "channel",
    [
        GAINS,
        '[channel]\ngains = "[1 0.5]"',
        '[channel]\ngains = "new/table.csv"\ntranspose = true',
        '[channel]\ngains = "new\\table.csv"\ntranspose = true',
        "[channel]\ngains = 'new\\table.csv'\ntranspose = true",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_gains_inline_pasted_or_beside_the_file_as_windows_saves_it(load, channel, encoding):
    text = f"# Büro\n{channel}{REST}".replace("\n", "\r\n")
    expected = jtod.Scenario(gains=[[1, 0.5]], thermal_variance=0.01, total_power=30)
    assert load(text, encoding) == expected


def test_a_room_stands_in_for_the_gains(load):
    room = """
        [room]
        size = [5, 5, 3]
        leds = { positions = [[2.5, 2.5, 3]], semi_angle = 60 }
        detectors = { positions = [[2.5, 2.5, 1]], area = 1e-4 }
    """
    np.testing.assert_allclose(load(room + REST).channel, [[1e-4 / np.pi / 4]])
    with pytest.raises(InputError, match="gains or a room, not both"):
        load(GAINS + room + REST)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GAINS + "\ncrostalk = 0", "did you mean 'crosstalk'"),
        (GAINS + "\n[goals]", "did you mean 'goal'"),
        (GAINS + "\nstreams = 1", "streams belongs above the first section"),
        (GAINS + "\ndimming = 1", r"dimming belongs under \[lighting\]"),
        (GAINS + "\ntranspose = true", "transpose is for gains that are read"),
        ('[channel]\ngains = "gone.csv"', "gone.csv: No such file"),
        ("[channel]\ngains = [[1, inf]]", "gains must be finite"),
        ("[channel]\ngains = [[1 0.5]]", "not valid TOML.*line 2"),
    ],
)
def test_a_bad_file_is_refused_with_its_name(load, text, message):
    with pytest.raises(InputError, match=rf"p\.toml: .*{message}"):
        load(text + REST)


@settings(max_examples=300)
@given(st.binary())
def test_any_bytes_give_our_error(load, data):
    with pytest.raises(InputError):
        load(data)


@pytest.mark.parametrize("name", ["case5", "robust", "dimming", "office"])
def test_any_value_for_any_key_gives_a_scenario_or_our_error(load, name):
    lines = shipped()[name].read_text("utf-8").splitlines()
    values = ["true", "-1", "0", "1e308", "nan", '"x"', "[]", "[[]]", "[1, 'a']", "{}", "[[1], 2]"]
    for i, line in enumerate(lines):
        for value in [*values, "2020-01-01", "9" * 400] if " = " in line else []:
            with contextlib.suppress(InputError):
                changed = [*lines[:i], f"{line.split(' = ')[0]} = {value}", *lines[i + 1 :]]
                assert np.isfinite(load("\n".join(changed)).channel).all()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r"data\ua123\h.csv", "data/ua123/h.csv"),
        (r"data\ua123.csv", "data/ua123.csv"),
        (r"data\run[1]\table.csv", "data/run[1]/table.csv"),
        (r"data\Users\b\x41.csv", "data/Users/b/x41.csv"),
        (r"data\\B\u00fcro\\h.csv", "data/Büro/h.csv"),
        (r"data\B\u00fcro\h.csv", "data/Büro/h.csv"),
        (r"données\測定\ua123.csv", "données/測定/ua123.csv"),
    ],
)
@pytest.mark.parametrize("form", ['[channel] # it\'s "here\ngains = "@"', 'channel = {gains="@"}'])
def test_a_windows_path_is_read_as_meant(tmp_path, typed, meant, form):
    (tmp_path / meant).parent.mkdir(parents=True)
    (tmp_path / meant).write_text("1,0.5\n")
    (tmp_path / "p.toml").write_text(form.replace("@", typed) + REST, "utf-8")
    np.testing.assert_array_equal(jtod.load(tmp_path / "p.toml").gains, [[1, 0.5]])


@pytest.mark.parametrize("path", [r"\\server\share\h.csv", r"C:\data\ua123\h.csv", r"D:\n\t.csv"])
def test_a_path_keeps_its_backslashes_under_any_key(path, tmp_path):
    text = windows_paths.escaped(f'[color]\nspectra = "{path}"\nfilters = ["{path}"]', tmp_path)
    assert tomllib.loads(text)["color"] == {"spectra": path, "filters": [path]}


@pytest.mark.skipif(os.name == "nt", reason="the drive may exist")
@pytest.mark.parametrize(
    ("typed", "drive"),
    [
        (r"\\server\share\h.csv", r"\\server\share"),
        (r"\\\\server\\share\\h.csv", r"\\server\share"),
        (r"C:\data\ua123\h.csv", "C:"),
    ],
)
def test_a_windows_drive_is_named_on_other_systems(load, typed, drive):
    with pytest.raises(InputError, match=f"Windows drive or share {re.escape(drive)},"):
        load(f'[channel]\ngains = "{typed}"{REST}')


def test_escapes_in_a_pasted_matrix_are_kept(load):
    np.testing.assert_array_equal(load(rf'channel.gains = "[1\n0.5]"{REST}').gains, [[1], [0.5]])
