"""Each row of "Where a change goes" in docs/architecture.md, followed as it is written.

The recipe for an atom is followed in tests/formulas, that for a format of saved designs in
tests/files/test_saved_designs.py, and that for a page in tests/test_docs.py.
"""

import cvxpy as cp
import numpy as np
import pytest

import jtod
from jtod import constraints, formulations
from jtod.model.decoding import access
from jtod.model.decoding.layout import Decoding
from jtod.model.metrics.goals import GOALS, Goal
from jtod.search import routes

METHODS = ["auto", "alternating"]


def downlink(gains, **keys):
    defaults = {"pam_order": 2, "thermal_variance": 0.01, "offset": 1}
    return jtod.Scenario(gains=gains, link="downlink", **defaults | keys)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("samples", [None, [[[1, 0.5], [0.3, 0.4]]] * 2])
def test_a_sum_of_sinrs_serves_the_strongest_user_alone(method, samples, monkeypatch):
    monkeypatch.setitem(GOALS, "sum_sinr", Goal("sinr", "sum"))
    s = downlink([[1, 0.5], [0.3, 0.4]], maximize="sum_sinr", samples=samples)
    assert jtod.solve(s, method).objective == pytest.approx(1.5**2 / 0.01, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scheme", ["linear", "rate-splitting"])
@pytest.mark.parametrize("metric", ["sinr", "stream_rate", "user_rate"])
def test_a_new_goal_reaches_the_value_of_the_same_objective(method, scheme, metric, monkeypatch):
    monkeypatch.setitem(GOALS, "least", Goal(metric, "worst"))
    s = downlink([[1, 0.5, 0.1], [0.3, 0.4, 0.6]], access=scheme, maximize="least")
    expected = jtod.solve(s, objective=lambda x: cp.Maximize(cp.min(getattr(x, metric))), starts=3)
    design = jtod.solve(s, method, starts=3)
    assert design.objective == getattr(design, metric).min()
    assert design.objective == pytest.approx(expected.objective, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_new_constraint_has_a_key_and_takes_the_fast_path(method, monkeypatch):
    @constraints._shipped
    def total_swing(limit):
        return lambda x: cp.sum(x.swing) <= limit

    monkeypatch.setattr(constraints, "total_swing", total_swing, raising=False)
    monkeypatch.setattr(constraints, "__all__", [*constraints.__all__, "total_swing"])
    design = jtod.solve(downlink([[1, 0.5]], constraints={"total_swing": 1.5}), method)
    assert design.method == {"auto": "fast-path"}.get(method, method)
    np.testing.assert_allclose(design.precoder, [[1], [0.5]], atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_new_scheme_of_access_is_designed_and_scored(method, monkeypatch):
    def second_cancels_first(own, order):
        return [Decoding(0, 0, (0, 1)), Decoding(1, 0, (0, 1)), Decoding(1, 1, (1,))]

    monkeypatch.setitem(access.SCHEMES, "mine", second_cancels_first)
    s = downlink([[0.5], [1]], access="mine", maximize="min_rate")
    first, second = np.linspace(0, 1, 100_001), np.linspace(1, 0, 100_001)
    sinr = np.minimum((0.5 * first) ** 2 / ((0.5 * second) ** 2 + 0.01), second**2 / 0.01)
    expected = np.log2(1 + sinr.max()) / 2
    assert jtod.solve(s, method).objective == pytest.approx(expected, rel=1e-4)


def test_a_new_formulation_becomes_a_method(monkeypatch):
    def held_step(scenario, *formulas, **options):
        return formulations.joint_step(scenario, *formulas, **options)

    monkeypatch.setattr(formulations, "held_step", held_step, raising=False)
    monkeypatch.setitem(routes.STEPS, "held", ["held_step"])
    design = jtod.solve(downlink([[1, 0.5]], thermal_variance=1), "held", starts=1)
    assert (design.method, design.mse) == ("held", pytest.approx(1 / (1 + 1.5**2), rel=1e-5))
