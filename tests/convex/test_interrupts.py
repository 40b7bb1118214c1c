"""Ctrl-C reaches Python from a solver that catches it, with or without POSIX signals."""

import os
import signal
import threading
import time
from types import SimpleNamespace

import cvxpy as cp
import pytest

from jtod.convex.interrupts import interruptible


def result(solver, interrupted):
    if solver == "SCS":
        return {"info": {"status_val": -5 if interrupted else 1}}
    return SimpleNamespace(info=SimpleNamespace(status="interrupted" if interrupted else "solved"))


@pytest.mark.parametrize("posix", [True, False])
@pytest.mark.parametrize("solver", ["SCS", "OSQP"])
def test_a_solver_that_reports_ctrl_c_stops_the_run(solver, posix, monkeypatch):
    for name in ("sigwait", "pthread_kill", *([] if posix else ["pthread_sigmask"])):
        monkeypatch.delattr(signal, name, raising=False)
    assert interruptible(solver, lambda: result(solver, False)) == result(solver, False)
    with pytest.raises(KeyboardInterrupt):
        interruptible(solver, lambda: result(solver, True))


@pytest.mark.skipif(not hasattr(signal, "pthread_sigmask"), reason="needs POSIX signals")
def test_a_solver_cannot_swallow_ctrl_c():
    def call():
        handler = signal.signal(signal.SIGINT, lambda *_: None)
        signal.raise_signal(signal.SIGINT)
        signal.signal(signal.SIGINT, handler)
        return result("SCS", False)

    with pytest.raises(KeyboardInterrupt):
        interruptible("SCS", call)
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("solver", ["OSQP", "SCS"])
def test_ctrl_c_while_a_real_solver_iterates(solver, rng):
    A, z = rng.standard_normal((30, 20)), cp.Variable(20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - 1)), [cp.abs(z) <= 0.01])
    data, chain, _ = problem.get_problem_data(solver)
    options = {"eps_abs": 1e-30, "eps_rel": 1e-30, "max_iter" + "s" * (solver == "SCS"): 10**8}
    options["time_limit" + "_secs" * (solver == "SCS")] = 0.6

    def call():
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        raw = chain.solve_via_data(problem, data, solver_opts=options)
        time.sleep(0.4)
        return raw

    with pytest.raises(KeyboardInterrupt):
        interruptible(solver, call)
