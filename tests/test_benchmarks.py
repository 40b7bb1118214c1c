"""Each benchmark works at a tiny size, and the peers solve the problem that jtod solves."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtod
from benchmarks import (
    access,
    cases,
    duels,
    experiments,
    groups,
    ordinary,
    paper,
    placements,
    race,
    resources,
    seeds,
    solvers,
    tuning,
)
from benchmarks.model import Problem, supported
from benchmarks.peers import PEERS, Lbfgsb
from benchmarks.program import Program, Unsuitable
from benchmarks.starts import starts
from benchmarks.timing import time_solve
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


TINY_USERS = {
    "faces": {"faces": 2, "maximize": "sum_rate", "offset": 1},
    "uneven": {"faces": 2, "streams_per_user": [2, 1], "minimize": "max_mse", "offset": 6},
    "nulls": {"maximize": "sum_rate", "offset": 1, "constraints": {"zero_forcing": True}},
    "noma-fair": {"access": "noma", "decoding_order": [2, 1], "maximize": "min_rate", "offset": 1},
    "noma-floors": {"access": "noma", "maximize": "sum_rate", "offset": 1}
    | {"constraints": {"min_rate": 0.5}, "spread": 0.1},
    "splitting": {"access": "rate-splitting", "maximize": "min_rate", "total_power": 4}
    | {"led_peak": 1.8, "spread": 0.1},
}
TINY = [*TINY_USERS, *groups.EXPERIMENTS]


def tiny(name):
    if name in groups.SAMPLED:  # a tenth of 25 samples has a fractional one
        return groups.sampled_case(name, 0, leds=4, users=2, count=25)
    if name in groups.KINKS:
        return groups.kink(name, 4, 3, 0)
    if name in TINY_USERS:
        return groups.users_case(4, 2, 0, **TINY_USERS[name])
    return groups.experiment(name, 4, 2, 0) if name in TINY else groups.Case(small(name))


def with_two_samples(s):
    return s.replace(samples=[s.gains, 0.5 * np.fliplr(s.gains)])


@pytest.mark.parametrize(
    "name", [*SMALL, *TINY, *groups.SAMPLED, *groups.KINKS, "smooth tail", "common samples"]
)
def test_the_gradients_match_finite_differences(name):
    smooth_tail = name == "smooth tail"
    if name == "common samples":
        problem = Problem(with_two_samples(tiny("splitting").scenario))
    else:
        problem = tiny("tail" if smooth_tail else name).problem()
    program = Program(problem, smooth_tail=smooth_tail)
    z = np.random.default_rng(0).uniform(0.1, 0.5, program.size)

    def slopes(f):
        return np.transpose([(f(z + h) - f(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))])

    expected = slopes(lambda z: program.objective(z)[0])
    assert program.objective(z)[1] == pytest.approx(expected, rel=1e-4, abs=1e-8)
    if program.has_margins:
        assert program.margins_jacobian(z) == pytest.approx(slopes(program.margins), abs=1e-6)
    elif problem.stock and problem.plain:
        scaled = Lbfgsb(problem, 1, 0).scaled_objective
        assert scaled(z)[1] == pytest.approx(slopes(lambda z: scaled(z)[0]), rel=1e-4, abs=1e-8)
    if not problem.scenario.robust:
        ipopt = PEERS["IPOPT, L-BFGS"](problem, 1, 0, smooth_tail=smooth_tail)
        gradient = ipopt.solver.get_function("nlp_grad_f")(z, [])[1].full()[:, 0]
        assert gradient == pytest.approx(expected, rel=1e-4, abs=1e-8)
        if problem.tail < 1:  # the tail is in the last constraints
            jacobian = ipopt.solver.get_function("nlp_jac_g")(z, [])[1].full()
            ours = program.margins_jacobian(z)
            assert -jacobian[-len(ours) :] == pytest.approx(ours, abs=1e-6)


@pytest.mark.parametrize("name", SMALL)
def test_the_judge_and_each_peer_agree_with_jtod(name):
    problem, design = Problem(s := small(name)), jtod.solve(s)
    cost = -design.objective if problem.rate else design.objective
    assert problem.judge(*problem.point(design)) == pytest.approx(cost, rel=1e-6)
    found = {}
    for peer in groups.GROUPS["paper"].peers:
        try:
            found[peer] = race.run_peer(PEERS[peer], problem, starts(problem, 2), 1e-6, 100).cost
        except Unsuitable:
            continue
    assert len(found) >= 2
    assert ("WMMSE" in found) == problem.rate
    assert found == pytest.approx(dict.fromkeys(found, cost), rel=1e-3)


@pytest.mark.parametrize("name", TINY)
def test_the_judge_and_each_peer_agree_with_jtod_on_users_and_experiments(name):
    case = tiny(name)
    problem, design = case.problem(), jtod.solve(case.scenario, starts=2, **case.options or {})
    assert supported(case.scenario)
    cost = problem.judge(*problem.point(design))
    assert abs(cost) == pytest.approx(design.objective, rel=1e-6)
    for peer in groups.GROUPS["users" if name in TINY_USERS else "experiments"].peers:
        lap = race.run_peer(PEERS[peer], problem, starts(problem, 2), 1e-5, 20)
        assert lap.cost == pytest.approx(cost, rel=2e-3), peer


@pytest.mark.parametrize("name", groups.KINKS)
def test_the_judge_and_each_peer_agree_with_jtod_on_kinks(name):
    case = tiny(name)
    problem, design = case.problem(), jtod.solve(case.scenario, starts=2, **case.options)
    cost = problem.judge(*problem.point(design))
    assert abs(cost) == pytest.approx(design.objective, rel=1e-5)
    for peer in groups.GROUPS["kinks"].peers:
        if peer == "Uno" and name in ("min", "level", "max"):  # it takes no epigraph variable
            continue
        lap = race.run_peer(PEERS[peer], problem, starts(problem, 3), 1e-7, 20)
        assert lap.cost == pytest.approx(cost, rel=1e-3), peer


def test_the_optima_lie_on_the_kinks_and_the_judge_enforces_the_limits():
    def optimum(name):
        problem = tiny(name).problem()
        return problem, *PEERS["IPOPT"](problem, 1e-8, np.inf)(*starts(problem, 1)[0])

    fair, P, b = optimum("min")
    assert np.ptp(fair.rates(fair.errors(P, b)[0])[0]) < 1e-5
    secret, P, b = optimum("max")
    first, second = secret.merits(secret.errors(P, b)[0])[0][secret.overheard].sum(1)
    assert first == pytest.approx(second, rel=1e-4)
    assert np.abs(optimum("abs")[1]).min() < 1e-6
    free, P, b = optimum("slack")
    assert tiny("leak").problem().judge(P, b) == np.inf
    assert tiny("norm").problem().judge(P, b) > 0.9 * free.judge(P, b)


def test_a_timed_run_does_not_start_from_the_last_runs_variables(monkeypatch):
    case, seen = tiny("level"), []

    def solve(*_, **__):
        seen.append(case.variables[0].value)
        case.variables[0].value = 1

    monkeypatch.setattr(jtod, "solve", solve)
    time_solve(case.scenario, 2, case.variables)
    assert seen == [None, None]


@pytest.mark.parametrize("name", ["faces", "noma-floors", "uplink"])
def test_the_cost_over_samples_is_the_mean_of_their_costs(name):
    s = with_two_samples(tiny(name).scenario)
    P, b = starts(Problem(s), 1)[0]
    stacks = s.sample_gains, s.sample_gains[:1], s.sample_gains[1:]
    problems = [Problem(s.replace(samples=stack)) for stack in stacks]
    both, first, second = (p.cost(p.errors(P, b)[0], P) for p in problems)
    assert first != pytest.approx(second)
    assert both == pytest.approx((first + second) / 2)


def test_both_forms_of_the_tail_are_the_mean_of_each_users_lowest_rates():
    problem = tiny("tail").problem()
    s, (P, b) = problem.scenario, starts(problem, 1)[0]
    singles = [Problem(s.replace(samples=[gains], tail=1)) for gains in s.sample_gains]
    lowest = np.sort([p.rates(p.errors(P, b)[0])[0] for p in singles], axis=0)
    expected = np.min((lowest[0] + lowest[1] + 0.5 * lowest[2]) / 2.5)
    assert problem.judge(P, b) == pytest.approx(-expected)
    for smooth_tail in (False, True):
        program = Program(problem, smooth_tail=smooth_tail)
        z = program.pack(P, b)
        assert z[-1] / np.log(4) == pytest.approx(expected)
        assert program.margins(z).min() == pytest.approx(0, abs=1e-12)
    assert not supported(s.replace(access="noma"))


@pytest.mark.parametrize("name", groups.SAMPLED)
def test_the_judge_and_the_peers_agree_with_jtod_on_samples(name):
    problem, design = tiny(name).problem(), jtod.solve(tiny(name).scenario)
    assert supported(problem.scenario)
    cost = problem.judge(*problem.point(design))
    assert abs(cost) == pytest.approx(design.objective, rel=1e-6)
    peers = (
        ["SLSQP", "IPOPT, epigraph", "SLSQP, epigraph"] if name == "tail" else ["SLSQP", "IPOPT"]
    )
    for peer in peers:
        lap = race.run_peer(PEERS[peer], problem, starts(problem, 2), 1e-6, 20)
        assert lap.cost == pytest.approx(cost, rel=2e-3), peer


@pytest.mark.parametrize("peer", ["SLSQP", "IPOPT, epigraph"])
def test_a_start_that_begins_after_the_deadline_is_cut_short(peer, monkeypatch):
    problem = tiny("tail").problem()
    start, deadline = starts(problem, 12)[-1], time.process_time() + 1000
    descend = PEERS[peer](problem, 1e-6, deadline)
    finished = problem.judge(*descend(*start))
    monkeypatch.setattr(time, "process_time", lambda: deadline + 1)
    assert problem.judge(*descend(*start)) > 0.9 * finished


def test_the_experiments_limits_bind_and_the_judge_enforces_them():
    link = groups.experiment_link(4, 2, 0)[0]
    free = Problem(link)
    point = free.point(jtod.solve(link))
    assert tiny("floors").problem().judge(*point) == np.inf
    assert tiny("budget").problem().judge(*point) > 0.99 * free.judge(*point)
    nulls = tiny("nulls").problem()
    assert nulls.judge(np.full(nulls.shape, 0.5), nulls.even) == np.inf


@pytest.mark.parametrize("peer", groups.GROUPS["experiments"].peers)
def test_a_peer_descends_from_a_negative_secrecy_rate(peer):
    problem = tiny("secrecy").problem()
    start = np.full(problem.shape, 0.5), problem.even
    assert problem.judge(*start) > 0
    assert race.run_peer(PEERS[peer], problem, [start], 1e-5, 20).cost < 1e-3


def test_sets_of_placements_share_no_case():
    for group, count in {"users": 8, "experiments": 36, "kinks": 24, "samples": 8}.items():
        first, second = (groups.GROUPS[group].cases(placements) for placements in (0, 1))
        assert len(first) == len(second) == count
        assert not first.keys() & second.keys()
    for make in groups.users(1).values():
        assert supported(make().scenario)


def test_race_reuses_the_saved_peers_and_notices_other_data(tmp_path, monkeypatch, capsys):
    path, few = str(tmp_path / "peers.csv"), ["noma-fair*", "--starts", "2", "--repeats", "1"]
    first = race.main([*few, "--groups", "users", "--save", path]).iloc[0]
    assert first.reached
    assert "IPOPT, where it reaches the value" in capsys.readouterr().out

    monkeypatch.setattr(race, "run_peer", None)  # no peer may run
    again = race.main([*few, "--load", path, "--jtod-only"]).iloc[0]
    assert again.ratio * again.jtod == pytest.approx(first.ratio * first.jtod)
    saved = pd.read_csv(path)
    saved.assign(best=1.01 * saved.best).to_csv(path)
    assert not race.main([*few, "--load", path, "--jtod-only"]).reached.any()
    saved.assign(checksum=0).to_csv(path)
    with pytest.raises(SystemExit, match="other data"):
        race.main([*few, "--load", path, "--jtod-only"])
    with pytest.raises(SystemExit):
        race.main([*few, "--load", path, "--jtod-only", "--placements", "1"])
    assert "has no results for noma-fair-1" in capsys.readouterr().err


def test_experiments(capsys, monkeypatch):
    solve = jtod.solve

    def quick_solve(s, **options):
        return solve(s, **{"starts": min(s.stream_count, 2)} | options)

    monkeypatch.setattr(jtod, "solve", quick_solve)
    sizes = ["--rooms", "4x2", "--dimming", "1x1", "--robust", "4x2", "--rows", "2", "4"]
    table, _ = experiments.main([*sizes, "--repeats", "1"])
    assert len(table) == 12
    assert np.isfinite(table.to_numpy()).all()
    assert table.value["dimming"].item() == pytest.approx(experiments.DIMMING, rel=5e-3)
    printed = capsys.readouterr().out
    assert "budget / none" in printed
    assert "convex, 4 rows / 2 rows" in printed


def test_experiments_measures_another_checkout_and_stops_at_the_limit(tmp_path):
    (tmp_path / "jtod").symlink_to(Path(jtod.__path__[0]))
    (tmp_path / "problems").symlink_to(Path(__file__).parents[1] / "problems")
    few = ["--only", "robust", "formulas", "--robust", "4x1", "--limit", "1e-6", "--repeats", "1"]
    table, before = experiments.main([*few, "--against", str(tmp_path)])
    assert before.value["robust"].item() == pytest.approx(table.value["robust"].item())
    assert list(table.seconds["formulas"]) == [np.inf, np.inf]


@pytest.mark.parametrize("kind", ["peak", "offset", "lux"])
@pytest.mark.parametrize("size", cases.ROOMS)
def test_the_rooms_constraints_bind_and_can_be_met(size, kind):
    stock = cases.office(*size)
    design, problem = jtod.solve(stock), Problem(cases.ordinary(stock, kind))
    assert problem.judge(*problem.point(design)) > 1.01 * design.mse
    assert np.isfinite(problem.judge(*starts(problem, 1)[0]))


def test_the_judge_gives_nothing_for_a_broken_constraint():
    problem = Problem(jtod.load("case1"))
    P, b = starts(problem, 1)[0]
    assert problem.judge(2 * P, b) == pytest.approx(problem.judge(P, b))
    assert problem.judge(P, 1.001 * b) == problem.judge(np.nan * P, b) == np.inf


def test_a_peer_stopped_for_one_that_is_then_beaten_runs_again(monkeypatch):
    needs = {"slow": (8, 1.0), "quick": (2, 2.0)}  # seconds, cost

    def run_peer(peer, problem, starts, tolerance, limit):
        seconds, cost = needs[peer]
        return race.Lap(min(seconds, limit), cost, seconds < limit, tolerance)

    monkeypatch.setattr(race, "run_peer", run_peer)
    monkeypatch.setattr(race, "PEERS", {name: name for name in ("quick", "slow")})
    laps, best = race.run_peers(race.PEERS, None, [], 2.0, 10)
    assert (best, laps["quick"].counts(best), laps["slow"][:3]) == (1, False, (8, 1, True))


def test_race_flags_a_design_that_misses_the_value(monkeypatch, capsys):
    monkeypatch.setattr(race, "time_solve", lambda s, *_: (0.5, jtod.solve(s, "zf")))
    table = race.main(["4x3-peak", "--starts", "2", "--repeats", "2"])
    assert table.fastest["4x3-peak"] in PEERS
    assert "misses the best value on: 4x3-peak." in capsys.readouterr().out


def test_race_takes_a_folder_and_charges_the_limit_where_no_peer_finishes(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(race, "time_solve", lambda s, *_: (1e-7, jtod.solve(s)))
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
    assert seeds.main(["--count", "1", "--families", "weighted-p2p"])["weighted-p2p"][2000] > 0.01


def test_tuning_varies_a_number_in_one_process_only(capsys):
    options = ["--groups", "users", "--seeds", "1", "--set", "fast.MAX_ITERATIONS=1"]
    assert list(tuning.main(["three-faces*", *options])) == ["users"]
    least_change = capsys.readouterr().out.split("|")[-2].split(" to ")[0]
    assert float(least_change) > 0.1


def test_access(capsys):
    rates = access.main(["--leds", "4", "--users", "5", "--repeats", "1"])
    alone = access.best_alone(groups.experiment_link(4, 5, 0)[0])
    assert rates["noma", 5] == pytest.approx(alone, rel=1e-3)
    assert rates["rate-splitting", 5] > 0.999 * rates["linear", 5]
    assert "NOMA, 5 users / 4 users" in capsys.readouterr().out


def test_duels():
    assert np.isfinite(list(duels.main(["--variance", "0.1"]).values())).all()


def test_resources(monkeypatch):
    # Each new process would spend seconds on its imports.
    sweep = resources.sweep
    monkeypatch.setattr(resources, "sweep", lambda points, _: sweep(points, 1))
    monkeypatch.setattr(resources, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    sizes = ["--symbols", "1e3", "--leds", "1", "2", "--points", "1", "--samples", "2", "20"]
    figures = resources.main([*sizes, "--repeats", "1"])
    assert len(figures) == 26
    assert all(value > 0 for value in figures.values())
    assert figures["the mean of 20 samples, memory over 2"] > 1


def test_solvers(tmp_path):
    few = ["--leds", "1", "2", "--limit", "0.03", "--solvers", "SCS"]
    assert "failed" not in set(solvers.main(["--out", str(tmp_path), *few]).status)
    assert (tmp_path / "solvers.png").exists()


def test_paper(tmp_path, monkeypatch):
    solve = jtod.solve

    def quick_solve(s, method="auto", **options):
        if s.robust or "max_iterations" in options:
            options["max_iterations"] = 1
        return solve(s, method, **options)

    monkeypatch.setattr(jtod, "solve", quick_solve)
    monkeypatch.setattr(paper, "save", lambda _, path: path.touch())  # `test_solvers` renders one
    tables = paper.main(["--out", str(tmp_path), "--points", "1"])
    assert {path.stem for path in tmp_path.glob("*.png")} == set(paper.EXPERIMENTS)
    for name in ("case5", "downlink"):
        rates = tables[name].pivot(index=["varied", "value"], columns="method", values="ser")
        assert (rates.JTOD < rates.ZF).all()
