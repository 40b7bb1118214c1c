import numpy as np
import pytest
import scipy.io

import jtod
from jtod import InputError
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
