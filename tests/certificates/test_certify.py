"""`certify` against independent truth, under odd constraints, and when it is cut short."""

import dataclasses
import time
import tracemalloc
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import jtod
from benchmarks import soundness
from jtod import InputError, Scenario
from jtod.certificates.dual_bound import DualBounder
from jtod.certificates.incumbent import Incumbent
from jtod.formulations.relaxation import coverage

PAIR = Scenario(
    gains=[[2e-6, 0.9e-6], [1.1e-6, 1.7e-6]],
    link="downlink",
    thermal_variance=1e-13,
    shot_factor=3e4,
    total_power=6,
    snr_gap=1.423,
)
GOALS = {
    "sum_mse": lambda m, rate, w: m @ w,
    "max_mse": lambda m, rate, w: (m * w).max(-1),
    "geometric_mse": lambda m, rate, w: np.sqrt(m.prod(-1)),
    "sum_rate": lambda m, rate, w: rate @ w,
    "min_rate": lambda m, rate, w: (rate * w).min(-1),
    "geometric_rate": lambda m, rate, w: (rate**w).prod(-1) ** (1 / w.sum()),
}


def aimed(s, goal, **values):
    return s.replace(**{"maximize" if "rate" in goal else "minimize": goal}, **values)


def assert_brackets(proof, optimum, within=1.2e-3):
    """`optimum` is the value of some feasible design, at or near the best."""
    sign = -1 if proof.design.maximizes else 1
    assert proof.status == "proved"
    assert 0 <= sign * (optimum - proof.bound) <= within * optimum
    assert proof.gap == pytest.approx(abs(proof.bound / proof.design.objective - 1))
    assert max(proof.design.residuals.values()) < 1e-8


@pytest.fixture
def unaided(monkeypatch):
    """No local search, so that the tree has to find the optimum itself."""
    monkeypatch.setattr(Incumbent, "search_locally", lambda *_: None)


@pytest.mark.parametrize("goal", [*GOALS, "dimming"])
def test_one_user_has_a_closed_form(goal):
    s = PAIR.replace(gains=[[1e-6, 2e-6, 0.5e-6]])
    # All the light goes to the strongest LED, and all of it is modulated.
    level = 0.3 if goal == "dimming" else 1
    sinr = 5 * (2e-6 * 6 * level / 3) ** 2 / (1e-13 * (1 + 3e4 * 2e-6 * 6 * level))
    m, rate = np.array([5 / (1 + sinr)]), np.log2([1 + sinr / 1.423]) / 2
    s = aimed(s, goal, **({"mse_target": m[0]} if level < 1 else {}))
    optimum = level if level < 1 else (rate if s.maximize else m)[0]
    assert_brackets(jtod.certify(soundness.poor_design(s), gap=1e-5), optimum, 1.1e-5)


@pytest.mark.parametrize(
    "gains", [PAIR.gains, [[2e-6, 1e-6], [2e-6, 1e-6]]], ids=["apart", "twins"]
)
@pytest.mark.parametrize("goal", GOALS)
def test_two_users_agree_with_a_grid_search(goal, gains, unaided):
    weights = {} if goal == "geometric_mse" else {"weights": [1, 1.5]}
    s = aimed(PAIR.replace(gains=gains), goal, **weights)
    H, sign = s.channel, -1 if s.maximize else 1

    def values(split, first, second, depth):
        """Each LED's row of P has a direction; one of them may be less than fully modulated."""
        b = 6 * np.stack([split, 1 - split], -1)
        rows = np.stack([np.cos([first, second]), np.sin([first, second])], -1).swapaxes(0, 1)
        used = b * np.minimum(1, np.stack([1 + depth, 1 - depth], -1)) / 3
        power = 5 * (H @ (rows / np.abs(rows).sum(-1, keepdims=True) * used[..., None])) ** 2
        own = power.diagonal(0, 1, 2)
        sinr = own / (power.sum(-1) - own + 1e-13 * (1 + 3e4 * b @ H.T))
        return GOALS[goal](5 / (1 + sinr), np.log2(1 + sinr / 1.423) / 2, np.array([1, 1.5]))

    centre, half = np.array([0.5, 0, 0, 0]), np.array([0.5, np.pi, np.pi, 1])
    for count in (21, *[9] * 25):
        axes = np.linspace(centre - half, centre + half, count).T
        grid = np.reshape(np.meshgrid(axes[0].clip(0, 1), *axes[1:3], axes[3].clip(-1, 1)), (4, -1))
        found = values(*grid)
        centre, half = grid[:, (sign * found).argmin()], half * 0.7
    proof = jtod.certify(jtod.Design(s, 0.3 * np.eye(2), [3, 3]))
    assert_brackets(proof, sign * (sign * found).min(), 3e-3)


@pytest.mark.parametrize("seed", [2, 3, 5, 6, 7, 11, 22])
def test_random_rooms(seed):
    row = soundness.trial(seed, limit=60, starts=10, solves=150)
    assert row["true"]
    assert row["kept"]
    assert row["gap"] <= 1e-3


def test_the_check_of_random_rooms_catches_a_bound_that_is_a_little_too_high(monkeypatch):
    design, honest = jtod.solve(PAIR), DualBounder.minimize
    assert soundness.keeps(design, 200)
    monkeypatch.setattr(
        DualBounder, "minimize", lambda *a: (found := honest(*a))._replace(bound=found.bound + 1e-3)
    )
    assert not soundness.keeps(design, 200)


def own_variable(x):
    most = cp.Variable()
    return [x.swing <= most, most + x.offset[0] <= 4.5]


OWN = {
    "negative signal": lambda x: x.precoder[:, 0] <= 0,
    "columns tied": lambda x: x.precoder[0, 0] + x.precoder[1, 1] == 0,
    "near a given P": lambda x: cp.norm(x.precoder - np.diag([-0.6, 0.5]), "fro") <= 0.3,
    "variable": own_variable,
    "parameter": lambda x: cp.Parameter(nonneg=True, value=2.0) * x.stream_mse[0] <= 0.24,
    "semidefinite": lambda x: cp.sigma_max(x.precoder) <= 0.7,
    "exponential": lambda x: cp.sum(cp.exp(x.offset / 3 - 1) + x.swing) <= 6,
    "rates": lambda x: x.stream_rate @ np.array([3, 0.1]) >= 7.6,
    "sinr and light": lambda x: x.sinr[1] >= 14 * x.offset[1],
    "noise": lambda x: x.noise_variance[0] <= 1.24e-13,
}


@pytest.mark.parametrize("name", OWN)
def test_constraints_of_ones_own(name):
    own = {name: OWN[name]}
    best = jtod.solve(PAIR, constraints=own, starts=6)
    proof = jtod.certify(best, constraints=own)
    assert_brackets(proof, proof.design.objective)
    assert proof.design.objective <= best.objective
    assert proof.bound > jtod.solve(PAIR).objective or name == "negative signal"
    assert soundness.keeps(proof.design, 150, own)


@pytest.mark.parametrize(
    "own",
    [
        {"nonnegative": lambda x: cp.sigma_max(x.precoder) <= 5e4},
        {"nonnegative": None, "signal": jtod.constraints.electrical_power(40)},
        {"power": lambda x: cp.sum(x.offset) <= 600},
    ],
)
def test_other_limits_on_the_light(own):
    best = jtod.solve(PAIR, constraints=own, starts=2)
    proof = jtod.certify(best, constraints=own)
    assert_brackets(proof, proof.design.objective)
    assert soundness.keeps(proof.design, 100, own)


def test_a_node_may_give_the_design_with_the_users_variables(unaided, tmp_path):
    most = cp.Variable(name="most")
    own = {"own": lambda x: [x.swing <= most, most + x.offset[0] <= 4.5]}
    poor = jtod.Design(PAIR, 0.1 * np.eye(2), [3, 3], variables={"most": np.array(1.0)})
    proof = jtod.certify(poor, constraints=own)
    assert proof.design.swing.max() - 1e-8 <= most.value == proof.design.variables["most"]
    assert_brackets(proof, jtod.solve(PAIR, constraints=own, starts=2).objective)
    proof.design.save(tmp_path / "d.json")
    with pytest.raises(InputError, match="'own'"):
        jtod.certify(jtod.load_design(tmp_path / "d.json"))


@pytest.mark.parametrize("size", [1e-14, 1e-9, 1e9])
def test_a_variable_that_is_all_but_zero_in_the_design_hides_no_other(size, unaided):
    extra = cp.Variable(name="extra", value=size)
    own = {"own": lambda x: cp.abs(x.precoder[0, 0]) <= 0.1 + extra - cp.abs(extra) / 2}
    poor = jtod.Design(PAIR, 0.1 * np.eye(2), [3, 3], variables={"extra": np.array(size)})
    assert jtod.certify(poor, constraints=own, time_limit=2).bound <= jtod.solve(PAIR).objective


def test_shipped_constraints_leave_no_range_to_assumption():
    table = {"electrical_power": 1e4, "color_tolerance": 0.05, "min_rate": 0.1, "mse_ceiling": 4}
    table |= {"power_ceiling": True, "zero_forcing": True, "offset_bounds": {"lower": 0.1}}
    s = PAIR.replace(crosstalk=0.1, led_peak=9, led_floor=0.01, constraints=table)
    for goal in ("sum_mse", "min_rate"):
        node = jtod.formulations.node_problem(aimed(s, goal))
        bounder = DualBounder(node.problem, node.ranges)
        assert np.isfinite([bounder.low, bounder.high]).all()


def test_more_users_than_leds_are_bounded_by_the_rank(rng):
    s = PAIR.replace(gains=rng.uniform(0, 1e-4, (6, 4)))
    proof = jtod.certify(jtod.solve(s.replace(shot_factor=0)), gap=0.01)
    assert (proof.status, proof.convex_solves) == ("proved", 1)
    assert 9.9 < proof.bound < proof.design.mse


@pytest.mark.parametrize(("goal", "value"), [("max_mse", 5), ("min_rate", 0)])
def test_a_blocked_user_counts(goal, value):
    proof = jtod.certify(jtod.solve(aimed(PAIR.replace(gains=[[2e-6, 1e-6], [0, 0]]), goal)))
    assert proof.status == "proved"
    assert proof.bound == pytest.approx(value, rel=1e-3, abs=1e-11)


def test_no_user_is_served_by_the_solvers_rounding():
    s = aimed(PAIR, "geometric_rate", constraints={"stream_mask": [[1, 0], [1, 0]]})
    proof = jtod.certify(jtod.solve(s), time_limit=1)
    assert not proof.design.precoder[:, 1].any()


def test_a_user_whom_the_search_gives_up_is_still_counted():
    s = aimed(PAIR.replace(gains=[[2e-6, 1e-6], [1e-10, 3e-10]]), "geometric_rate")
    proof = jtod.certify(jtod.solve(s))
    assert proof.status == "proved"
    assert proof.bound >= proof.design.objective >= jtod.solve(s, "zf").objective


def test_a_design_that_breaks_a_constraint_is_no_incumbent():
    free = jtod.solve(PAIR)
    s = PAIR.replace(constraints={"min_rate": [least := free.stream_rate[0] + 0.2, 0]})
    with pytest.warns(jtod.DesignWarning, match="breaks 'min_rate'"):
        proof = jtod.certify(jtod.Design(s, free.precoder, free.offset))
    assert proof.design.stream_rate[0] >= least
    assert proof.bound > free.objective
    with pytest.raises(jtod.InfeasibleError):
        jtod.certify(jtod.Design(s.replace(led_floor=4), free.precoder, free.offset))


def test_the_best_design_is_returned_itself():
    design = jtod.solve(PAIR)
    proof = jtod.certify(design)
    assert proof.design is design
    assert f"no design has sum_mse below {proof.bound:.7g}" in str(proof)


@pytest.mark.parametrize("after", [0, 3, 7, 12, 30])
def test_ctrl_c_returns_a_true_bound(after, monkeypatch):
    design, honest, left = (
        jtod.solve(jtod.load("downlink")),
        DualBounder._solve,
        iter(range(after * 2)),
    )

    def solve(self, c):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return honest(self, c)

    monkeypatch.setattr(DualBounder, "_solve", solve)
    proof = jtod.certify(design)
    assert proof.status == "interrupted"
    assert proof.gap > 1e-3
    assert (0 < proof.bound < 0.10413816) if after > 3 else proof.bound == 0


def test_a_solver_that_lies_gives_a_weak_bound_and_never_a_false_one(rng, unaided, monkeypatch):
    poor, optimum = jtod.solve(PAIR, "zf"), jtod.solve(PAIR).objective
    honest, left = DualBounder._solve, iter(range(400))

    def solve(self, c):
        if next(left, None) is None:
            raise KeyboardInterrupt
        z = np.array(honest(self, c).z)
        noise = rng.choice([0, 1e-3, 1, 1e9]) * rng.standard_normal(len(z))
        return None if rng.random() < 0.2 else SimpleNamespace(x=rng.random(len(c)), z=z + noise)

    monkeypatch.setattr(DualBounder, "_solve", solve)
    proof = jtod.certify(poor)
    assert proof.design is poor
    assert 0 < proof.bound <= optimum


def test_a_long_run_shows_its_gap(capsys, monkeypatch):
    design, honest, pauses = jtod.solve(PAIR), DualBounder._solve, [1.1]
    monkeypatch.setattr(
        DualBounder, "_solve", lambda *a: time.sleep(pauses.pop() if pauses else 0) or honest(*a)
    )
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    jtod.certify(design)
    assert "certifying: gap" in capsys.readouterr().err


def test_the_time_limit():
    design = jtod.solve(PAIR.replace(gains=np.random.default_rng(0).uniform(0, 1e-5, (9, 9))))
    proof = jtod.certify(design, gap=1e-6, time_limit=0.5)
    assert proof.status == "time_limit"
    assert 0 <= proof.bound < proof.design.objective <= design.objective
    rates = jtod.certify(jtod.solve(aimed(PAIR, "sum_rate")), time_limit=1e-9)
    assert (rates.bound, rates.gap, rates.status) == (np.inf, np.inf, "time_limit")


def test_what_is_not_covered_is_refused_by_name():
    design = jtod.solve(PAIR)

    def refused(match, given=design, **options):
        with pytest.raises(InputError, match=match):
            jtod.certify(given, **options)

    def moved(**changes):
        return jtod.Design(PAIR.replace(**changes), np.diag(np.diag(design.precoder)), [3, 3])

    refused("jtod.Design", PAIR)
    refused("'p2p'", moved(link="p2p"))
    refused("'uplink'", moved(link="uplink"))
    refused("uncertainty", moved(uncertainty=0.1))
    refused("thermal_variance", moved(thermal_variance=0))
    refused("gap", gap=0)
    refused("time_limit", time_limit=-1)
    refused("penalty", dataclasses.replace(design, settings={"penalty": True}))
    refused("objective", dataclasses.replace(design, own_objective={"minimize": 1.0}))
    refused("'lamp'", jtod.solve(PAIR, constraints={"lamp": lambda x: x.offset[0] <= 2}))
    refused("'ring'.*not convex", constraints={"ring": lambda x: x.swing >= 0.1})
    refused("'cap'.*not convex", constraints={"cap": lambda x: x.sinr <= 1e3})
    refused("limit on the precoder", constraints={"nonnegative": None})
    refused("limit on the offsets", constraints={"power": lambda x: x.swing <= 5})
    even = {"even": lambda x: x.offset <= 1.1 * x.scenario.mean_offset}
    refused("'even'.*dimming level", moved(minimize="dimming", mse_target=4), constraints=even)


def test_dimming_under_a_constraint_that_reads_the_full_power():
    s = PAIR.replace(minimize="dimming", mse_target=3, total_power=600)
    own = {"first": lambda x: x.offset[0] <= 0.002 * x.scenario.total_power}
    design = jtod.solve(s, constraints=own)
    assert_brackets(jtod.certify(design, constraints=own), design.dimming)


INNER_NAMES = ["dimming", "dimming_level", "dimming_level_2", "mse_target"]


@pytest.mark.parametrize("name", INNER_NAMES)
def test_a_constraint_may_have_a_name_that_jtod_uses(name):
    s = PAIR.replace(minimize="dimming", mse_target=4, total_power=60)
    own = dict.fromkeys(INNER_NAMES, lambda x: x.offset >= 0.1)
    own[name] = lambda x: x.offset >= 9  # so the level is 2 * 9 / 60
    design = jtod.solve(s, constraints=own, starts=1)
    assert design.slacks[name] == pytest.approx([0, 0], abs=1e-4)
    proof = jtod.certify(design, constraints=own)
    assert proof.design.offset.min() >= 9 - 1e-6
    assert_brackets(proof, 0.3 + 1e-9)
    step = jtod.formulations.dimming_step(s, own)
    step.update(design)
    assert step.problem.solve("CLARABEL") == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, M: cp.sum(cp.huber(x.precoder, M)) <= 0.5,
        lambda x, M: cp.sum(cp.huber(M * x.precoder, M)) <= 0.05,
        lambda x, M: x.offset[0] <= cp.exp(M) + cp.huber(2, M),
        lambda x, M: M * x.stream_mse[0] <= 0.036,
    ],
)
def test_a_parameter_counts_as_its_value_and_keeps_it(rule):
    M = cp.Parameter(nonneg=True, value=0.3, name="ceiling")  # the node has one of this name
    own, plain = {"own": lambda x: rule(x, M)}, {"own": lambda x: rule(x, 0.3)}
    design = jtod.solve(PAIR, constraints=plain, starts=2)
    proof = jtod.certify(design, constraints=own)
    assert M.value == 0.3
    assert_brackets(proof, design.objective)
    assert proof.bound > jtod.solve(PAIR).objective


def test_the_memory_estimate_covers_compiling_and_counts_the_constraints(monkeypatch, rng):
    s, estimates, peaks = PAIR.replace(gains=rng.uniform(0, 1e-5, (12, 24))), [], []
    monkeypatch.setattr(jtod.limits, "check_memory", lambda _, size, __: estimates.append(size))
    monkeypatch.setattr(coverage, "_LIBRARY_BYTES", 0)
    cones = {"rows": lambda x: [cp.norm(x.precoder[i]) <= 1 for i in range(24)]}
    for own in (None, {"rate": jtod.constraints.min_rate(0.1)}, cones):
        node = jtod.formulations.node_problem(s, own)
        tracemalloc.start()
        DualBounder(node.problem, node.ranges)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert 0.85 * peaks[-1] < estimates[-1] < 1.5 * peaks[-1]
    assert peaks[-1] > 4 * peaks[0]


def test_a_link_too_large_for_memory_is_refused():
    with pytest.raises(InputError, match="a certificate would need"):
        jtod.formulations.node_problem(PAIR.replace(gains=np.ones((128, 256))))
