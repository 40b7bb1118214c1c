"""Each benchmark works at a tiny size, and the peers solve the problem that jtod solves."""

import numpy as np
import pytest

import jtod
from benchmarks import cases, duels, ordinary, paper, placements, race, resources, seeds, solvers
from benchmarks.model import Problem
from benchmarks.peers import PEERS, Lbfgsb, Program, Unsuitable
from jtod.files.problem import shipped

SMALL = [*cases.KINDS, "robust", "p2p", "floor", "uplink"]


def small(name):
    if name in cases.KINDS:
        stock = cases.office(4, 2, variance=1e-10, snr_gap=1.4)
        return cases.ordinary(stock, name)
    if name == "robust":
        return cases.office(4, 2, uncertainty=0.05)
    if name == "uplink":
        return jtod.load(name).replace(maximize="min_rate", thermal_variance=1)
    return cases.rgb_array(1).replace(color_ratio=[3, 2, 2], led_floor=0.5 * (name == "floor"))


@pytest.mark.parametrize("name", SMALL)
def test_the_gradients_match_finite_differences(name):
    program = Program(Problem(small(name)))
    z = np.random.default_rng(0).uniform(0.1, 0.5, program.size)

    def slopes(f):
        return np.transpose([(f(z + h) - f(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))])

    expected = slopes(lambda z: program.objective(z)[0])
    assert program.objective(z)[1] == pytest.approx(expected, rel=1e-4, abs=1e-8)
    problem = program.problem
    if problem.worst:
        assert program.margins_jacobian(z) == pytest.approx(slopes(program.margins), abs=1e-6)
    elif problem.stock:
        scaled = Lbfgsb(problem, 1, 0).scaled_objective
        assert scaled(z)[1] == pytest.approx(slopes(lambda z: scaled(z)[0]), rel=1e-4, abs=1e-8)
    if not problem.scenario.robust:
        ipopt = PEERS["IPOPT, L-BFGS"](problem, 1, 0).solver.get_function("nlp_grad_f")
        assert ipopt(z, [])[1].full()[:, 0] == pytest.approx(expected, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("name", SMALL)
def test_the_judge_and_each_peer_agree_with_jtod(name):
    problem, design = Problem(s := small(name)), jtod.solve(s)
    cost = -design.objective if problem.rate else design.objective
    assert problem.judge(*problem.point(design)) == pytest.approx(cost, rel=1e-6)
    found = {}
    for peer, make in PEERS.items():
        try:
            found[peer] = race.run_peer(make, problem, problem.starts(2), 1e-6, 100).cost
        except Unsuitable:
            continue
    assert len(found) >= 2
    assert ("WMMSE" in found) == problem.rate
    assert found == pytest.approx(dict.fromkeys(found, cost), rel=1e-3)


@pytest.mark.parametrize("kind", ["peak", "offset", "lux"])
@pytest.mark.parametrize("size", cases.ROOMS)
def test_the_rooms_constraints_bind_and_can_be_met(size, kind):
    stock = cases.office(*size)
    design, problem = jtod.solve(stock), Problem(cases.ordinary(stock, kind))
    assert problem.judge(*problem.point(design)) > 1.01 * design.mse
    assert np.isfinite(problem.judge(*problem.starts(1)[0]))


def test_the_judge_gives_nothing_for_a_broken_constraint():
    problem = Problem(jtod.load("case1"))
    P, b = problem.starts(1)[0]
    assert problem.judge(2 * P, b) == pytest.approx(problem.judge(P, b))
    assert problem.judge(P, 1.001 * b) == problem.judge(np.nan * P, b) == np.inf


def test_a_peer_stopped_for_one_that_is_then_beaten_runs_again(monkeypatch):
    needs = {"slow": (8, 1.0), "quick": (2, 2.0)}  # seconds, cost

    def run_peer(peer, problem, starts, tolerance, limit):
        seconds, cost = needs[peer]
        return race.Lap(min(seconds, limit), cost, seconds < limit, tolerance)

    monkeypatch.setattr(race, "run_peer", run_peer)
    monkeypatch.setattr(race, "PEERS", {name: name for name in ("quick", "slow")})
    laps, best = race.run_peers(None, [], 2.0, 10)
    assert (best, laps["quick"].counts(best), laps["slow"][:3]) == (1, False, (8, 1, True))


def test_race_flags_a_design_that_misses_the_value(monkeypatch, capsys):
    monkeypatch.setattr(race, "time_solve", lambda s, _: (0.5, jtod.solve(s, "zf")))
    table = race.main(["4x3-peak", "--starts", "2", "--repeats", "2"])
    assert table.fastest["4x3-peak"] in PEERS
    assert "misses the best value on: 4x3-peak." in capsys.readouterr().out


def test_race_takes_a_folder_and_charges_the_limit_where_no_peer_finishes(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(race, "time_solve", lambda s, _: (1e-7, jtod.solve(s)))
    for name in ("downlink", "dimming"):
        (tmp_path / f"my-{name}.toml").write_bytes(shipped()[name].read_bytes())
    table = race.main(["my-*", "--folder", str(tmp_path), "--limit", "1e-6", "--repeats", "1"])
    assert list(table.index) == ["my-downlink"]
    assert list(table.ratio) == pytest.approx([10])
    assert table.fastest.isna().all()
    assert "my-dimming: left out" in capsys.readouterr().out


def test_ordinary():
    table = ordinary.main(["4x2", "--placements", "1"])
    assert (tuple(table), list(table.stock)) == (cases.KINDS, [1])


def test_one_compiled_wmmse_serves_every_placement():
    noisy = [cases.office(4, 1, variance=1e-9, seed=i, maximize="sum_rate") for i in range(3)]
    _, (ours, theirs) = placements.compare(noisy, 1e-6, 100)
    assert theirs == pytest.approx(ours, rel=1e-3)
    assert np.ptp(ours) > 0.05


def test_placements():
    _, (ours, theirs) = placements.main(["--placements", "2", "--iterations", "2"])
    assert ((theirs > 0) & (theirs < 1.001 * ours)).all()


def test_seeds_reports_a_shortfall(monkeypatch):
    monkeypatch.setattr(seeds, "MANY_STARTS", 20)
    assert seeds.main(["--count", "1"]) == {name: {} for name in seeds.FAMILIES}
    solve = jtod.solve
    monkeypatch.setattr(
        jtod, "solve", lambda s, seed=0, starts=None: solve(s.replace(responsivity=1 + seed))
    )
    assert seeds.main(["--count", "1", "--families", "weighted-p2p"])["weighted-p2p"][1000] > 0.01


def test_duels():
    assert np.isfinite(list(duels.main(["--variance", "0.1"]).values())).all()


def test_resources():
    figures = resources.main(["--symbols", "1e3", "--leds", "1", "2", "--points", "2"])
    assert len(figures) == 10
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
