"""A bar is drawn only on a terminal."""

import io
import sys

import pytest

import jtod
from jtod import progress

S = jtod.Scenario(gains=[[1, 0.3], [0.2, 0.8]], link="downlink", thermal_variance=1, total_power=2)
RUNS = {
    "solve": lambda **bar: jtod.solve(S, starts=1, **bar),
    "simulate": lambda **bar: jtod.simulate(jtod.solve(S, "zf"), 100, **bar),
    "sweep": lambda **bar: jtod.sweep(S, methods="zf", workers=1, **bar),
    "compare": lambda **bar: jtod.compare(S, ["zf"], ["CLARABEL"], **bar),
    "certify": lambda **bar: jtod.certify(jtod.solve(S, starts=1), gap=0.5, **bar),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize(("wanted", "terminal"), [(True, True), (True, False), (False, True)])
def test_a_bar_needs_the_option_and_a_terminal(monkeypatch, name, wanted, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    RUNS[name](progress=wanted)
    assert bool(stream.getvalue()) == (wanted and terminal)
