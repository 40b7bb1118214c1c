"""Certificates on the command line, in sweeps and in the benchmark."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jtod
from benchmarks import certificates
from jtod import InputError
from jtod.cli import main
from jtod.files.problem import shipped

LINK = jtod.load("downlink").replace(gains=[[1, 0.4], [0.3, 1]])
VARY = {"thermal_variance": [0.1, 1]}


def test_solve_prints_and_saves_the_better_design(tmp_path, capsys):
    out = tmp_path / "d.json"
    assert main(f"solve downlink --method zf --certify --gap 0.01 --json --out {out}".split()) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert result["bound"] <= 0.10413816 == pytest.approx(jtod.load_design(out).objective)
    assert 1e-3 < result["gap"] <= 0.01
    assert result["proof"] == "proved"
    assert "better design" in printed.err


def test_an_open_gap_is_a_warning(capsys):
    command = "solve downlink --set maximize=sum_rate --method zf --certify --time-limit 1e-9"
    assert main([*command.split(), "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["bound"] is None
    assert "stopped short (time_limit)" in printed.err
    assert main(command.split()) == 0
    assert "no design has sum_rate above inf" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve case5 --certify", "p2p"),
        ("solve robust --certify", "uncertainty"),
        ("solve downlink --gap 0.1", "--certify"),
        ("solve downlink --certify --gap 2", "gap"),
        ("sweep uplink --vary dimming=0.5,1 --certify", "uplink"),
    ],
)
def test_refusals_come_before_the_design(command, cause, capsys):
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert cause in printed.err
    assert not printed.out


def test_a_sweep_has_each_rows_own_gap_and_resumes(tmp_path, monkeypatch):
    own = {"constraints": {"first": lambda x: x.offset[0] <= 5}}
    schemes = {"auto": {}, "zf": {}, "held": own, "p2p": {"link": "p2p"}}
    options = {"out": tmp_path / "t.csv", "workers": 1, "certify": True}
    table = jtod.sweep(LINK, VARY, schemes, **options)
    rows = {name: group.reset_index() for name, group in table.groupby("method")}
    assert (rows["zf"].bound <= rows["auto"].objective).all()
    assert (rows["held"].bound > rows["auto"].objective).all()
    assert (rows["auto"].gap <= 1e-3).all()
    np.testing.assert_allclose(rows["zf"].gap, 1 - rows["zf"].bound / rows["zf"].objective)
    assert rows["p2p"].bound.isna().all()
    assert rows["p2p"].error.str.contains("is for a downlink").all()

    monkeypatch.setattr("jtod.studies.sweeps.runner.compute_row", None)  # every row is stored
    pd.testing.assert_frame_equal(jtod.sweep(LINK, VARY, schemes, **options), table)
    for other in (False, {"gap": 0.1}):
        with pytest.raises(InputError, match="certify"):
            jtod.sweep(LINK, VARY, schemes, **options | {"certify": other})
    with pytest.raises(InputError, match="time_limit"):
        jtod.sweep(LINK, VARY, certify={"time": 1})


def test_a_curve_is_drawn_with_its_limit(tmp_path):
    plt.switch_backend("agg")
    table = jtod.sweep(LINK, VARY, "zf", certify={"gap": 0.01}, workers=1)
    line = jtod.plots.sweep(table, y="mse", limit=True).lines[-1]
    assert line.get_label() == "proved limit"
    np.testing.assert_array_equal(line.get_ydata(), table.bound)
    with pytest.raises(InputError, match="objective"):
        jtod.plots.sweep(table, y="rate", limit=True)
    with pytest.raises(InputError, match="certify=True"):
        jtod.plots.sweep(table.drop(columns="bound"), y="mse", limit=True)
    plt.close("all")
    command = f"sweep downlink --vary dimming=1 --certify --workers 1 --out {tmp_path / 't.csv'}"
    assert main([*command.split(), "--plot", str(tmp_path / "t.png")]) == 0
    assert pd.read_csv(tmp_path / "t.csv").gap[0] <= 1e-3


def test_the_benchmark_runs(tmp_path):
    for name in ("downlink", "uplink"):
        (tmp_path / f"{name}.toml").write_bytes(shipped()[name].read_bytes())
    assert list(certificates.main(["--folder", str(tmp_path)]).index) == ["downlink"]
    assert (certificates.main(["paper-2-mse", "paper-2-rate"])["gap %"] <= 0.1).all()


@pytest.mark.parametrize("name", ["paper-2-mse", "paper-2-rate"])
def test_scip_finds_the_same_optimum(name):
    s = certificates.small()[name].replace(thermal_variance=1)
    poor = jtod.Design(s, 0.1 * np.eye(2), [7.5, 7.5])
    bound, _ = certificates.scip_proof(poor, 1e-3, 60)
    assert bound == pytest.approx(jtod.certify(poor).bound, rel=2e-3)
