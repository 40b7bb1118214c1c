import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import truth

import jtod
from jtod import InputError, InputWarning
from jtod.files.designs import SUFFIXES, document
from jtod.model.samples import sampling

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", ["case2", "robust", "dimming", "office", "one LED"])
def test_a_design_round_trips_exactly(name, suffix, tmp_path):
    s = truth.random_scenario(0, shape=(1, 1)) if name == "one LED" else jtod.load(name)
    options = {"constraints": {"büro": lambda x: x.offset[0] <= 5}} if name == "office" else {}
    design = jtod.solve(s, starts=1, **options)
    design.save(tmp_path / f"d{suffix}")
    loaded = jtod.load_design(tmp_path / f"d{suffix}")
    assert document(loaded) == document(design)
    assert (loaded.scenario, loaded.settings["starts"]) == (s, 1)
    assert loaded.versions["numpy"] == np.__version__
    assert os.listdir(tmp_path) == [f"d{suffix}"]


def shared_keys(now, written):
    """`now` without the keys that were added after `written` was."""
    if not isinstance(written, dict):
        return now
    return {key: shared_keys(now[key], value) for key, value in written.items()}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_1_open_whole(suffix):
    """These files were written by a release. Never write them again."""
    design = jtod.load_design(STORED / f"design-1{suffix}")
    written, now = json.loads((STORED / "design-1.json").read_text()), document(design)
    for key in ("mse", "stream_mse", "objective", "dimming", "worst_case_mse", "worst_stream_mse"):
        assert now[key] == pytest.approx(written.pop(key), rel=1e-9)
    assert written.pop("format_version") == 1
    assert written == shared_keys(now, written)
    assert design.scenario.room.reflections == 1


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_2_open_whole(suffix):
    """These too. They have rates, an objective and a variable of the user's, and a colour."""
    design = jtod.load_design(STORED / f"design-2{suffix}")
    written, now = json.loads((STORED / "design-2.json").read_text()), document(design)
    for key in ("mse", "stream_mse", "objective", "dimming", "sinr", "stream_rate", "rate"):
        assert now[key] == pytest.approx(written.pop(key), rel=1e-9)
    assert written.pop("format_version") == 2
    assert written == shared_keys(now, written)
    assert design.objective == pytest.approx(
        design.stream_rate.min() - design.variables["top"] / 10
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_3_open_whole(suffix):
    """These too. They have rate splitting, users with several detectors and a rate floor."""
    design = jtod.load_design(STORED / f"design-3{suffix}")
    written, now = json.loads((STORED / "design-3.json").read_text()), document(design)
    metrics = ("mse", "stream_mse", "objective", "dimming", "sinr", "stream_rate", "rate")
    for key in (*metrics, "user_rate", "common_shares", "decoding_mse", "decoding_sinr"):
        assert now[key] == pytest.approx(written.pop(key), rel=1e-9)
    assert written.pop("format_version") == 3
    assert written == shared_keys(now, written)
    assert design.user_rate.min() == pytest.approx(2, rel=1e-5)  # the floor


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_4_open_whole(suffix):
    """These too. They have TDMA, with shares of the time that a rate floor decided."""
    design = jtod.load_design(STORED / f"design-4{suffix}")
    written, now = json.loads((STORED / "design-4.json").read_text()), document(design)
    metrics = ("mse", "stream_mse", "objective", "dimming", "sinr", "stream_rate", "rate")
    for key in (*metrics, "user_rate", "time_shares", "decoding_mse", "decoding_sinr"):
        assert now[key] == pytest.approx(written.pop(key), rel=1e-9)
    assert written.pop("format_version") == 4
    assert written == shared_keys(now, written)
    assert design.user_rate.min() == pytest.approx(1, rel=1e-5)  # the floor


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_keys_of_the_users_round_trip(suffix, tmp_path):
    keys = {"detectors_per_user": [1, 2], "streams_per_user": [1, 2], "noise_streams": 1}
    keys["cancellation_residual"] = 0.01
    s = truth.random_scenario(0, "downlink", access="noma", decoding_order=[2, 1], **keys)
    design = jtod.Design(s, np.eye(3, 4) + 0.1, [5, 5, 5])
    design.save(tmp_path / f"d{suffix}")
    loaded = jtod.load_design(tmp_path / f"d{suffix}")
    assert (loaded.scenario, document(loaded)) == (s, document(design))
    assert document(loaded)["decodings"][0] == {"user": 0, "stream": 0, "heard": [0, 3]}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_stored_files_with_samples_open_whole(suffix):
    """Never write these again. They have a tail of tilts in a room with reflections."""
    design = jtod.load_design(STORED / f"design-3-samples{suffix}")
    written, now = json.loads((STORED / "design-3-samples.json").read_text()), document(design)
    assert design.scenario.sample_gains.tolist() == written.pop("sample_gains")
    metrics = ("mse", "stream_mse", "objective", "dimming", "sinr", "stream_rate", "rate")
    for key in (*metrics, "user_rate", "common_shares", "decoding_mse", "decoding_sinr"):
        assert now[key] == pytest.approx(written.pop(key), rel=1e-9)
    assert written.pop("format_version") == 3
    del written["warnings"]  # they quote fresh samples, which are drawn anew
    assert written == shared_keys(now, written)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 2, 1), (3, 3, 3)])
def test_an_array_of_samples_round_trips(shape, suffix, tmp_path):
    stack = np.random.default_rng(0).uniform(size=shape)
    s = jtod.Scenario(gains=stack[0], samples=stack, tail=0.5, thermal_variance=1, offset=3)
    design = jtod.Design(s, np.eye(shape[2]), [3] * shape[2])
    design.save(tmp_path / f"d{suffix}")
    assert document(jtod.load_design(tmp_path / f"d{suffix}")) == document(design)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_drawn_samples_outlive_a_change_of_the_generator(suffix, tmp_path, monkeypatch):
    s = jtod.load("tilts").replace(samples={"count": 9, "tilt_spread": 9, "gain_error": 0.1})
    design = jtod.Design(s, np.eye(4, 3), [5] * 4)
    design.save(tmp_path / f"d{suffix}")
    (tmp_path / "printed.json").write_text(json.dumps(document(design)))
    assert jtod.load_design(tmp_path / "printed.json").rate == design.rate
    monkeypatch.setattr(sampling, "_generators", lambda *_: np.random.default_rng(1).spawn(2))
    loaded = jtod.load_design(tmp_path / f"d{suffix}")
    assert document(loaded) == document(design)
    for copy in (pickle.loads(pickle.dumps(loaded.scenario)), loaded.scenario.replace(tail=0.5)):
        assert (copy.sample_gains == s.sample_gains).all()
    brighter = s.room.replace(detectors=s.room.detectors.replace(area=1e-3))
    assert loaded.scenario.replace(room=brighter).sample_gains.mean() > 5 * s.sample_gains.mean()
    with pytest.warns(InputWarning, match="only the recipe"):
        jtod.load_design(tmp_path / "printed.json")


def test_samples_that_could_not_be_read_again_are_not_written(tmp_path, monkeypatch):
    design = jtod.Design(jtod.load("tilts"), np.eye(4, 3), [5] * 4)
    monkeypatch.setattr(jtod.limits, "FILE_BYTES", 40_000)
    with pytest.raises(InputError, match=r"200 samples do not fit.*as \.npz"):
        design.save(tmp_path / "d.json")
    design.save(tmp_path / "d.npz")
    assert jtod.load_design(tmp_path / "d.npz").rate == design.rate
    assert os.listdir(tmp_path) == ["d.npz"]


def test_shares_that_a_formula_chose_are_kept(tmp_path):
    stored = jtod.load_design(STORED / "design-3.json")
    s = stored.scenario.replace(constraints=None)
    design = jtod.solve(
        s, constraints={"floor": lambda x: x.user_rate >= np.array([3, 1.8, 0])}, start=stored
    )
    design.save(tmp_path / "d.npz")
    assert (jtod.load_design(tmp_path / "d.npz").user_rate[:2] > [2.9999, 1.7999]).all()
    np.testing.assert_array_equal(np.load(tmp_path / "d.npz")["user_rate"], design.user_rate)


def test_other_programs_find_plain_matrices(case5, tmp_path):
    design = jtod.solve(case5)
    for name, read in (("d.mat", scipy.io.loadmat), ("d.npz", np.load)):
        design.save(tmp_path / name)
        np.testing.assert_array_equal(read(tmp_path / name)["precoder"], design.precoder)


def test_a_failed_write_leaves_the_old_file(case5, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    jtod.solve(case5).save(path := tmp_path / "d.json")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        jtod.solve(case5, "zf").save(path)
    assert jtod.load_design(path).method == "fast-path"
    assert os.listdir(tmp_path) == ["d.json"]


def test_figures_come_from_the_matrices_and_not_from_the_file(case5, tmp_path):
    design = jtod.solve(case5)
    (tmp_path / "d.json").write_text(json.dumps(document(design) | {"mse": 0}), "utf-16")
    assert jtod.load_design(tmp_path / "d.json").mse == design.mse


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d | {"format_version": 5}, "upgrade jtod"),
        (lambda d: d | {"decodings": d["decodings"][::-1]}, "decodings do not follow"),
        (lambda d: d | {"offset": [1]}, "offset must have shape"),
        (lambda d: {k: v for k, v in d.items() if k != "scenario"}, "lacks 'scenario'"),
        (lambda d: [d], "not a whole jtod design"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(case5, tmp_path, change, message):
    (tmp_path / "d.json").write_text(json.dumps(change(document(jtod.solve(case5)))))
    with pytest.raises(InputError, match=message):
        jtod.load_design(tmp_path / "d.json")
