import contextlib
import io
import pickle

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from jtod import InputError, read_channel

H = np.array([[1.5, 2.5e-7, 0], [0.25, 12, 3]])
CLEAN = "1.5,2.5e-7,0\n0.25,12,3\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("channels")

    def read(data, name="h.csv", **options):
        (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return read_channel(folder / name, **options)

    return read


def saved(save, *values, **named):
    save(file := io.BytesIO(), *values, **named)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        "  1.5   2.5E-07  0\n 0.25  12  3",
        "1,5;2,5E-07;0\n0,25;12;3\n",
        "1,5\t2,5E-07\t0\n0,25\t12\t3\n",
        '"1,5","2,5E-07","0"\n"0,25","12","3"\n',
        "sep=;\n1.5;2.5e-7;0\n0.25;12;3\n",
        "LED 1,LED 2,LED 3\n" + CLEAN,
        "Büro 2, gemessen 2024\n\n,L1,L2,L3\nPD 1,1.5,2.5e-7,0\n\nPD 2,0.25,12,3\n,,,\n",
        ",0,1,2\n0,1.5,2.5e-7,0\n1,0.25,12,3\n",
        "# gains\n1.5, 2.5e-7, 0,\n0.25, 12, 3,\n",
        "H = [1.5 2.5e-7 0; % first\n 0.25, 12, ...\n 3];",
        "[[1.5, 2.5e-7, 0], [0.25, 12, 3]]",
        "[1.5 0.25; 2.5e-7 12; 0 3]'",
        "H =\n\n   1.0e+01 *\n\n  0.15  2.5e-8  0\n  0.025  1.2  0.3\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text_as_people_save_it(read, text, encoding):
    for ending in ("\n", "\r\n", "\r"):
        np.testing.assert_allclose(read(text.replace("\n", ending).encode(encoding)), H, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message", "options", "value"),
    [
        ("1,2,3\n" + CLEAN, "header = true", {"header": True}, H),
        ("1,2,3\n" + CLEAN, "header = false", {"header": False}, np.vstack([[1, 2, 3], H])),
        ("1,1.5,2.5e-7,0\n2,0.25,12,3\n", "row_labels = true", {"row_labels": True}, H),
        ("1,250;2,500\n", "set decimal", {"decimal": ","}, [[1.25, 2.5]]),
        ("0,5\n0,25\n", "set decimal", {"decimal": ","}, [[0.5], [0.25]]),
    ],
)
def test_an_ambiguous_table_says_how_to_choose(read, text, message, options, value):
    with pytest.raises(InputError, match=message):
        read(text)
    np.testing.assert_array_equal(read(text, **options), value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,,0\n0.25,12,3\n", "line 1, column 2: the cell is empty"),
        (",2.5,0\n0.25,12,3\n", "line 1, column 1: the cell is empty"),
        ("a,b,c\n1.5,2,\n3,4,\n", r"column 3 \('c'\) is empty"),
        ("n,a,b\nx,,1.5\ny,,3\n", r"column 2 \('a'\) is empty"),
        ("PD 1,1.5,2\nPD 2,3,4\nPD 3,,\n", r"line 3 \('PD 3'\) is empty"),
        ("1.5,2.5,0\n0.25,12\n", "ragged: line 2"),
        ("1.5,2.5,0\n0.25,NaN,3\n", "line 2, column 2"),
        ("1.5,2.5,0\n0.25,1O,3\n", "'1O' is not a finite number"),
        ("1.5,-2.5\n", "at least 0"),
        ("a,1.5,2\nb,3,4.5\nTotal,4.5,6.5\n", r"line 3 \(.Total.\) may be .* a total"),
        ("H = [1 2] + __import__('os').getpid()", "cannot read"),
        ("", "no table of numbers"),
    ],
)
def test_a_damaged_table_is_never_misread(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_numpy_files(read):
    np.testing.assert_array_equal(read(saved(np.save, H.T), "h.npy", transpose=True), H)
    archive = saved(np.savez, a=H, b=np.eye(2, dtype=np.uint8), fs=1e6)
    with pytest.raises(InputError, match=r"one of: a \(2x3\), b \(2x2\)$"):
        read(archive, "h.npz")
    np.testing.assert_array_equal(read(archive, "h.npz", variable="b"), np.eye(2))
    with pytest.raises(InputError, match="is a vector"):
        read(saved(np.save, H[0]), "h.npy")


def test_nothing_is_unpickled(read, monkeypatch):
    objects = np.array([{"H": H}], dtype=object)
    files = [saved(np.save, objects), saved(np.savez, H=objects)]
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    for data in files:
        with pytest.raises(InputError, match="pickled objects"):
            read(data, "h.npy")


def test_matlab_files_with_structs_cells_and_integers(read):
    cell = np.array([np.eye(2), "text"], dtype=object)
    content = {"raw": {"H": H.T, "name": "lab"}, "counts": np.eye(3, dtype=np.int16), "c": cell}
    content |= {"cube": np.ones((2, 2, 2)), "thin": scipy.sparse.csc_array(H)}
    data = saved(scipy.io.savemat, content, do_compression=True)
    with pytest.raises(InputError, match=r"raw\.H \(3x2\), counts \(3x3\), c\{1\}"):
        read(data, "h.mat")
    np.testing.assert_array_equal(read(data, "h.mat", variable="raw.H", transpose=True), H)
    np.testing.assert_array_equal(read(data, "h.mat", variable="thin"), H)
    assert read(data, "h.mat", variable="counts").dtype == float
    with pytest.raises(InputError, match="must be a matrix"):
        read(data, "h.mat", variable="cube")


def test_matlab_7_3_stores_columns_first(read):
    with h5py.File(data := io.BytesIO(), "w", userblock_size=512) as file:
        file.create_dataset("lab/H", data=H.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("name", data=[[72], [105]]).attrs["MATLAB_class"] = np.bytes_("char")
    head = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
    np.testing.assert_array_equal(read(head + data.getvalue()[128:], "h.mat"), H)


def test_plain_hdf5_stores_rows_first_and_octaves_columns_first(read):
    with h5py.File(plain := io.BytesIO(), "w") as file:
        file["lab/H"] = H
    np.testing.assert_array_equal(read(plain.getvalue(), "h.h5"), H)
    with h5py.File(octave := io.BytesIO(), "w") as file:
        file["H/value"] = H.T
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = 1
    np.testing.assert_array_equal(read(octave.getvalue(), "h.h5"), H)


def test_lines_and_columns_apply_to_arrays(read):
    data = saved(np.save, H)
    np.testing.assert_array_equal(read(data, "h.npy", lines=[2, 2], columns=[2, 3]), H[1:, 1:])
    with pytest.raises(InputError, match="lacks the lines or columns"):
        read(data, "h.npy", columns=[2, 4])


def test_excel_files(read):
    table = [["Gains"], [], [None, "L1", "L2", "L3"], ["PD 1", *H[0]], ["PD 2", *H[1]]]
    np.testing.assert_array_equal(read(workbook(gains=table, notes=[["hi"]]), "h.xlsx"), H)
    two = workbook(day=table, night=[[0.5]])
    with pytest.raises(InputError, match="one of: day, night"):
        read(two, "h.xlsx")
    assert read(two, "h.xlsx", variable="night") == 0.5
    with pytest.raises(InputError, match="formula with no saved result"):
        read(workbook(gains=[[0.5, "=A1*2"]]), "h.xlsx")


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(0, 1e9)),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
)
def test_any_matrix_comes_back_exactly(read, matrix, style):
    lines = (style[0].join(f"{x:.17e}".replace(".", style[1]) for x in row) for row in matrix)
    np.testing.assert_array_equal(read("\n".join(lines), header=False, row_labels=False), matrix)


def gives_a_matrix_or_our_error(read, data, name):
    with contextlib.suppress(InputError):
        gains = read(data, name)
        assert gains.ndim == 2
        assert (np.isfinite(gains) & (gains >= 0)).all()


@settings(max_examples=1000)
@given(st.binary() | st.text("0129.,;\t\n \"'e-[]*=#%ab", max_size=30))
def test_any_bytes_give_a_matrix_or_our_error(read, data):
    gives_a_matrix_or_our_error(read, data, "h.csv")


@pytest.mark.parametrize(
    ("name", "whole", "count"),
    [
        ("h.npy", saved(np.save, H), 300),
        ("h.npz", saved(np.savez_compressed, H=H), 300),
        ("h.xlsx", workbook(gains=H.tolist()), 100),
        ("h.mat", saved(scipy.io.savemat, {"s": {"H": H}}), 12),
    ],
    ids=["npy", "npz", "xlsx", "mat"],
)
def test_a_damaged_file_gives_a_matrix_or_our_error(read, name, whole, count, rng):
    for _ in range(count):
        data = np.frombuffer(whole, np.uint8).copy()
        data[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
        gives_a_matrix_or_our_error(read, data[: rng.integers(3 * len(data))].tobytes(), name)
