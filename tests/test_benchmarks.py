"""Each benchmark works at a tiny size, and the peers solve the problem that jtod solves."""

import numpy as np
import pytest

import jtod
from benchmarks import cases, duels, paper, race, resources, solvers
from benchmarks.peers import PEERS
from benchmarks.timing import Trace, run_peer, shared_starts
from jtod.files.problem import shipped


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("name", ["case5", "downlink", "uplink"])
def test_each_peer_finds_jtods_optimum(name, peer):
    s = jtod.load(name).replace(thermal_variance=0.1)
    best = jtod.solve(s).mse
    trace = run_peer(PEERS[peer], s, shared_starts(s, 3), best, limit=100)
    assert trace.best == pytest.approx(best, rel=1e-3)


def test_time_counts_to_the_first_value_near_the_best():
    trace = Trace(np.array([1.0, 2, 3]), np.array([2, 1.0005, 1]))
    assert (trace.time_to(1), trace.time_to(0.99)) == (2, np.inf)


def test_race_takes_a_folder_and_charges_a_failure_the_limit(tmp_path):
    (tmp_path / "mine.toml").write_bytes(shipped()["robust"].read_bytes())
    table = race.main(["mine", "--folder", str(tmp_path), "--limit", "1e-6", "--repeats", "1"])
    assert list(table.index) == ["mine"]
    assert table.slsqp["mine"] == 1e-6
    assert "slsqp" in table.failed["mine"]
    assert cases.standard()["rgb-100"].channel.shape == (300, 300)


def test_duels():
    table = duels.main(["--variance", "0.1", "--leds", "2"])
    assert list(table.failed) == [""] * 4


def test_resources():
    figures = resources.main(["--symbols", "1e3", "--leds", "1", "2", "--points", "2"])
    assert all(value > 0 for value in figures.values())


def test_solvers(tmp_path):
    few = ["--leds", "1", "2", "--limit", "0.3", "--solvers", "SCS"]
    assert "failed" not in set(solvers.main(["--out", str(tmp_path), *few]).status)
    assert (tmp_path / "solvers.png").exists()


def test_paper(tmp_path):
    tables = paper.main(["--out", str(tmp_path), "--points", "2"])
    assert {path.stem for path in tmp_path.glob("*.png")} == set(paper.EXPERIMENTS)
    for name in ("case5", "downlink"):
        rates = tables[name].pivot(index=["varied", "value"], columns="method", values="ser")
        assert (rates.JTOD < rates.ZF).all()
