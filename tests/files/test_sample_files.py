import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import jtod
from jtod import InputError, InputWarning
from jtod.cli import key_values

STACK = np.random.default_rng(0).uniform(size=(5, 2, 3))


def problem(folder, keys, gains=STACK[0], goal=""):
    gains = f'"{gains}"' if isinstance(gains, str) else gains.tolist()
    rest = f"[noise]\nthermal_variance = 1\n[lighting]\ntotal_power = 9\n[goal]\n{goal}"
    (folder / "p.toml").write_text(f"[channel]\ngains = {gains}\n{keys}\n{rest}")
    return str(folder / "p.toml")


def test_a_stack_is_read_beside_the_problem_file(tmp_path):
    np.save(tmp_path / "s.npy", STACK)
    np.savez(tmp_path / "one.npz", nominal=STACK[0], tilts=STACK)
    np.savez(tmp_path / "two.npz", tilts=STACK, other=2 * STACK)
    for keys in ('"s.npy"', '"one.npz"', '"two.npz"\nsamples_variable = "tilts"'):
        assert (jtod.load(problem(tmp_path, f"samples = {keys}")).samples == STACK).all()
    with pytest.raises(InputError, match=r"set samples_variable to one of: tilts \(5x2x3\), other"):
        jtod.load(problem(tmp_path, 'samples = "two.npz"'))


def test_the_sample_axis_of_a_matlab_file_is_not_guessed(tmp_path):
    cube = STACK[:2, :, :2]
    for stack in (STACK, cube):
        scipy.io.savemat(tmp_path / "s.mat", {"H": np.moveaxis(stack, 0, -1)})
        with pytest.raises(InputError, match='set samples_axis = "last"'):
            jtod.load(problem(tmp_path, 'samples = "s.mat"', stack[0]))
        path = problem(tmp_path, 'samples = "s.mat"\nsamples_axis = "last"', stack[0])
        assert (jtod.load(path).samples == stack).all()


def test_the_layout_and_unit_of_the_gains_are_not_assumed(tmp_path):
    np.save(tmp_path / "g.npy", STACK[0].T)
    np.save(tmp_path / "s.npy", STACK.swapaxes(1, 2))
    keys = 'samples = "s.npy"\ntranspose = true\nscale = 0.5'
    for option in ("samples_transpose = true", "samples_scale = 0.5"):
        with pytest.raises(InputError, match=f"set {option.split()[0]} too"):
            jtod.load(problem(tmp_path, keys, "g.npy"))
        keys += f"\n{option}"
    scenario = jtod.load(problem(tmp_path, keys, "g.npy"))
    assert (scenario.samples == STACK / 2).all()
    assert (scenario.samples[0] == scenario.gains).all()


@pytest.mark.parametrize(
    ("stack", "message"),
    [
        (STACK[0], "must have three axes"),
        (STACK[:, :, :2], r"shape \(samples, 2, 3\)"),
        (STACK[:0], r"shape \(samples, 2, 3\)"),
        (-STACK, "matrix 1, row 1, column 1"),
        (STACK * 1j, "real numbers"),
        (STACK.astype(object), "pickled"),
        (np.ones((100_001, 2, 3), bool), "100001 samples; the limit"),
    ],
)
def test_a_wrong_stack_is_refused(tmp_path, stack, message):
    np.save(tmp_path / "s.npy", stack)
    with pytest.raises(InputError, match=message):
        jtod.load(problem(tmp_path, 'samples = "s.npy"'))


def test_flags_set_and_vary_the_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("s.npy", STACK)
    np.save("last.npy", STACK.T)
    path = problem(tmp_path, 'samples = "s.npy"', goal="tail = 0.5")
    settings = ["gains=[[1, 1], [1, 1], [1, 1]]", "channel.samples=last.npy", "samples_axis=last"]
    changed = key_values.scenario(path, settings)
    assert (changed.samples == STACK.swapaxes(1, 2)).all()
    assert changed.tail == 0.5
    assert key_values.scenario(path, ["samples=none"]).samples is None
    assert key_values.scenario("tilts", ["samples.count=7"]).sample_gains.shape == (7, 3, 4)
    varied = key_values.vary(["samples=s.npy,none,{count=3, gain_error=0.1}"], path)["samples"]
    from_file, *others = varied.values()
    assert (from_file == STACK).all()
    assert others == [None, {"count": 3, "gain_error": 0.1}]
    with pytest.raises(InputError, match="samples_axis is for a file"):
        key_values.scenario("tilts", ["samples_axis=last"])


# Twelve samples, so that an alphabetical order of their numbers would show.
GAINS = np.array([[6.2, 2.0, 1.5], [1.1, 5.4, 0.3]]) * 1e-6
TWELVE = GAINS * np.random.default_rng(1).uniform(0.9, 1.1, (12, 2, 3))
LONG = pd.DataFrame(
    [(s + 1, i + 1, j + 1, gain) for (s, i, j), gain in np.ndenumerate(TWELVE)],
    columns=["sample", "rx", "tx", "gain"],
)


def cell_array():
    cells = np.empty(12, object)
    cells[:] = list(TWELVE)
    scipy.io.savemat("s.mat", {"H": cells, "nominal": GAINS})
    return '"s.mat"'


def struct_array():
    runs = np.array([(H, 0.5) for H in TWELVE], [("H", object), ("time", object)])
    scipy.io.savemat("s.mat", {"runs": runs})
    return '"s.mat"'


def struct_array_of_version_7_3():
    with h5py.File("s.mat", "w", userblock_size=512) as file:
        for field, values in {"H": TWELVE, "twice": 2 * TWELVE}.items():
            parts = [
                file.create_dataset(f"#refs#/{field}{k}", data=H.T) for k, H in enumerate(values)
            ]
            file.create_dataset(f"s/{field}", data=[[p.ref] for p in parts], dtype=h5py.ref_dtype)
    with open("s.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return '"s.mat"\nsamples_variable = "s.H"'


def unnamed_arrays():
    np.savez("s.npz", *TWELVE.swapaxes(1, 2))
    return '"s.npz"\nsamples_transpose = true'


def hdf5_groups():
    with h5py.File("s.h5", "w") as file:
        for k, H in enumerate(TWELVE):
            file[f"room2/draw_{k}/H"] = H
    return '"s.h5"'


def sheets():
    with pd.ExcelWriter("s.xlsx") as book:
        for k, H in enumerate(TWELVE, 1):
            pd.DataFrame(H, columns=["LED1", "LED2", "LED3"]).to_excel(book, sheet_name=f"Run {k}")
    return '"s.xlsx"\nsamples_row_labels = true'


def shuffled_long_table():
    LONG.sample(frac=1, random_state=0)[["tx", "gain", "rx", "sample"]].to_csv("s.csv")
    return '"s.csv"'


def long_table_with_names():
    named = LONG.assign(rx="PD" + LONG.rx.astype(str), tx="LED" + LONG.tx.astype(str), notes="ok")
    named.rename(columns={"sample": "trial"}).to_csv("s.csv", sep=";", decimal=",", index=False)
    return '"s.csv"'


def a_file_each():
    for k, H in enumerate(TWELVE):
        np.savetxt(f"H_{k}.csv", H * 1e6, delimiter=",", header="Gains (x 1e-6)")
    return '"H_{sample}.csv"\nsamples_scale = 1e-6'


def a_file_for_each_link():
    for (s, i, j), gain in np.ndenumerate(TWELVE):
        np.save(f"s{s}_tx{j}_rx{i}.npy", [0, gain / 2, gain / 2, 0])
    return '"s{sample}_tx{led}_rx{detector}.npy"'


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda keys: jtod.load(problem(tmp_path, f"samples = {keys}", GAINS)).samples


@pytest.mark.filterwarnings("error::jtod.InputWarning")
@pytest.mark.parametrize(
    "save",
    [
        *(cell_array, struct_array, struct_array_of_version_7_3, unnamed_arrays, hdf5_groups),
        *(sheets, shuffled_long_table, long_table_with_names, a_file_each, a_file_for_each_link),
    ],
)
def test_stacks_are_read_as_people_save_them(load, save):
    np.testing.assert_allclose(load(save()), TWELVE, rtol=1e-14)


def test_a_flag_takes_a_file_for_each_sample(load, tmp_path):
    a_file_each()
    settings = ["samples=H_{sample}.csv", "samples_scale=1e-6"]
    np.testing.assert_allclose(
        key_values.scenario(problem(tmp_path, "", GAINS), settings).samples, TWELVE
    )


def test_missing_and_unequal_samples_are_named(load, tmp_path):
    LONG.drop(8).to_csv("s.csv", index=False)
    with pytest.raises(InputError, match="sample 2 lacks the link from LED 3 to detector 1"):
        load('"s.csv"')
    np.savez("s.npz", GAINS, GAINS.T)
    with pytest.raises(InputError, match=r"arr_0 has \(2, 3\), and arr_1 has \(3, 2\)"):
        load('"s.npz"')
    keys = a_file_each()
    (tmp_path / "H_3.csv").unlink()
    with pytest.warns(InputWarning, match="sample 3 is missing"):
        assert len(load(keys)) == 11
    (tmp_path / "H_04.csv").write_text("1,2,3")
    with pytest.raises(InputError, match="are the same sample"):
        load(keys)


def test_messages_name_the_keys_for_samples_and_come_once(load):
    a_file_each()
    with pytest.raises(InputError, match="set samples_scale to the factor"):
        load('"H_{sample}.csv"')
    for k, H in enumerate(TWELVE):
        np.savetxt(f"H_{k}.csv", H, delimiter=",", header="Gains (x 1e-6)")
    with pytest.warns(InputWarning, match="set samples_scale to the factor") as caught:
        load('"H_{sample}.csv"')
    assert len(caught) == 1
