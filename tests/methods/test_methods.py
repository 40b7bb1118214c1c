import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import jtod
from jtod import InputError
from jtod.convex.step import BaseStep
from jtod.run import Run

CONVEX = ["alternating", "alternating-joint", "alternating-blocks", "gradient-projection"]


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("exponent", range(2, 9))
def test_accelerated_step_needs_few_solves_at_any_snr(case5, exponent, solver):
    s = case5.replace(thermal_variance=10.0**-exponent)
    d = jtod.solve(s, "alternating", solver=solver, starts=1)
    truth.check(d)
    assert d.convex_solves <= 30
    assert (d.solver, d.status) == (solver, "converged")
    assert d.mse == pytest.approx(jtod.solve(s).mse, rel=1e-5, abs=0)
    assert (np.diff(d.history) <= 0).all()
    assert d.history[-1] == pytest.approx(d.mse, abs=0)


@pytest.mark.parametrize("link", truth.LINKS)
@pytest.mark.parametrize("method", CONVEX)
def test_every_method_agrees_with_the_fast_path_at_low_snr(link, method):
    s = truth.random_scenario(4, link, (2, 2), thermal_variance=0.3)
    fast, d = jtod.solve(s), jtod.solve(s, method, starts=2)
    truth.check(d)
    assert (fast.method, fast.convex_solves, d.method) == ("fast-path", 0, method)
    assert d.mse == pytest.approx(fast.mse, rel=1e-4)
    assert (np.diff(d.history) <= 0).all()


@pytest.mark.parametrize("link", ["p2p", "downlink"])
def test_auto_agrees_with_an_independent_optimiser(link):
    s = truth.random_scenario(5, link, (2, 3))
    best = truth.local_minimum(s, lambda P, b: truth.stream_mse(s, P, b).sum())
    assert jtod.solve(s).mse == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "alternating", "gradient-projection", "zf", "svd"])
@pytest.mark.parametrize("units", [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6), (1e-6, 1e-6)])
def test_units_do_not_matter(case5, method, units):
    scaled = jtod.solve(truth.in_units(case5, *units), method, starts=1)
    truth.check(scaled)
    assert scaled.mse == pytest.approx(jtod.solve(case5, method, starts=1).mse, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", *CONVEX, "zf"])
@pytest.mark.parametrize("link", truth.LINKS)
@pytest.mark.parametrize(
    "changes",
    [
        {"gains": [[1, 0], [0.5, 0]]},
        {"gains": [[1, 0.5], [0, 0]]},
        {"gains": [[1]], "crosstalk": 0.05, "color_ratio": [1, 0, 1]},
        {"gains": [[1], [0.5]]},
        {"thermal_variance": 0},
        {"thermal_variance": 0, "gains": [[1, 1], [1, 1]]},
    ],
    ids=["blocked LED", "blind detector", "no green", "one LED", "no noise", "singular"],
)
def test_degenerate_links_give_a_finite_feasible_design(changes, link, method):
    s = truth.random_scenario(6, link, (2, 2), **changes)
    d = jtod.solve(s, method, starts=2, max_iterations=10)
    truth.check(d)
    assert method == "zf" or d.mse < 5 * s.stream_count - 3


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.sampled_from(truth.LINKS),
    st.tuples(st.integers(1, 4), st.integers(1, 4)),
    st.sampled_from([None, 0.1]),
    st.integers(-12, 1),
)
def test_auto_is_feasible_and_never_behind_zero_forcing(seed, link, shape, crosstalk, exponent):
    s = truth.random_scenario(seed, link, shape, crosstalk=crosstalk, thermal_variance=10**exponent)
    d = jtod.solve(s, starts=6)
    truth.check(d)
    assert d.mse <= jtod.solve(s, "zf").mse * (1 + 1e-6)


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_the_same_seed_gives_the_same_design(method):
    s = truth.random_scenario(7, "downlink", (4, 3))
    first, second = (jtod.solve(s, method, starts=5, seed=3) for _ in range(2))
    assert np.array_equal(first.precoder, second.precoder)
    assert np.array_equal(first.history, second.history)


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_a_given_start_is_where_the_run_begins(case5, method):
    zf = jtod.solve(case5, "zf")
    start = jtod.Design(case5, zf.precoder, zf.offset)
    d = jtod.solve(case5, method, start=(zf.precoder, zf.offset))
    assert d.history[0] == pytest.approx(start.mse)
    assert d.mse == pytest.approx(0.28828412)


def test_equivalent_starts_end_in_one_canonical_form(case5):
    best = jtod.solve(case5)
    shuffled = jtod.solve(case5, start=(-best.precoder[:, ::-1], best.offset))
    np.testing.assert_allclose(shuffled.precoder, best.precoder, atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "alternating-joint"])
@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iterations": 1}, "iteration_limit"), ({"time_limit": 1e-9}, "time_limit")],
)
def test_a_run_that_stops_short_says_so(case5, method, limit, status):
    with pytest.warns(jtod.DesignWarning, match="stopped short"):
        d = jtod.solve(case5, method, starts=1, **limit)
    truth.check(d)
    assert (d.status, d.prices) == (status, {})


def test_a_crawling_method_is_not_called_converged(case5):
    s = case5.replace(thermal_variance=1e-10)
    d = jtod.solve(s, "alternating-joint", start=jtod.solve(s, "zf"), max_iterations=50)
    assert d.mse > 1.5 * jtod.solve(s).mse
    assert d.status in ("stalled", "iteration_limit")


@pytest.mark.parametrize(
    ("name", "method"), [("case5", "auto"), ("case5", "alternating"), ("dimming", "auto")]
)
def test_ctrl_c_keeps_the_best_design_so_far(name, method, monkeypatch):
    ticks, whole = [], jtod.solve(jtod.load(name), method, starts=2)

    def tick(run, finished=0, real=Run.tick):
        ticks.append(finished)
        if len(ticks) == 3:
            raise KeyboardInterrupt
        real(run, finished)

    monkeypatch.setattr(Run, "tick", tick)
    d = jtod.solve(jtod.load(name), method, starts=2)
    truth.check(d)
    assert d.status == "interrupted"
    assert d.objective > whole.objective


def interrupt_once(monkeypatch, owner, name):
    def interrupted(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(owner, name, interrupted)


@pytest.mark.parametrize("name", ["office", "robust"])
def test_ctrl_c_while_a_start_is_being_made_ends_the_whole_run(name, monkeypatch):
    interrupt_once(monkeypatch, Run, "tick")
    d = jtod.solve(jtod.load(name))
    truth.check(d)
    assert (d.status, len(d.history)) == ("interrupted", 1)


def test_ctrl_c_during_the_last_check_keeps_the_design(case5, monkeypatch):
    interrupt_once(monkeypatch, BaseStep, "prices")
    try:
        d = jtod.solve(case5, "alternating", starts=1)
    except KeyboardInterrupt:
        pytest.fail("the design was lost")
    assert (d.status, d.prices, d.mse) == ("interrupted", {}, pytest.approx(0.28828412))


def test_the_working_set_agrees_with_the_full_step(monkeypatch):
    s = truth.random_scenario(8, shape=(5, 5), led_peak=9)
    budget = {"budget": lambda x: cp.pnorm(x.precoder, 3) <= 9}  # not for the fast path
    full = jtod.solve(s, "alternating", starts=3, constraints=budget)
    monkeypatch.setattr("jtod.search.tuning.LARGE_SIZE", 0)
    d = jtod.solve(s, constraints=budget)
    truth.check(d)
    assert (d.method, d.status) == ("working-set", "converged")
    assert d.mse == pytest.approx(full.mse, rel=1e-4)


def test_the_fast_path_does_not_load_cvxpy():
    code = "import jtod, sys; jtod.solve(jtod.load('case5')); print('cvxpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "alternate"}, "did you mean 'alternating'"),
        ({"solver": "NOPE"}, "solver 'NOPE'"),
        ({"starts": 0}, "starts must be at least 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"time_limit": 0}, "time_limit must be above 0"),
        ({"start": (np.eye(2), np.ones(2))}, "precoder must have shape"),
        ({"start": "zf"}, "start must be a Design"),
        ({"method": "zf", "constraints": {"color": None}}, "takes no constraints"),
        ({"method": "paper-sdp"}, "needs a downlink with uncertainty"),
    ],
)
def test_bad_options_are_refused_by_name(case5, options, message):
    with pytest.raises(InputError, match=message):
        jtod.solve(case5, **options)
