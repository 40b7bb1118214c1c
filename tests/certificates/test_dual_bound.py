"""A bound holds whatever the solver returns."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from jtod.certificates.dual_bound import DualBounder

CONES = {
    "linear": lambda x: [cp.sum(x) == 1, x[0] <= 2 * x[1]],
    "second-order": lambda x: [cp.norm(x - 0.2) <= 0.7],
    "semidefinite": lambda x: [cp.bmat([[1, x[0], x[1]], [x[0], 1, x[2]], [x[1], x[2], 0.5]]) >> 0],
    "exponential": lambda x: [cp.ExpCone(x[0], x[1] + 1, x[2] + 1)],
    "power": lambda x: [cp.PowCone3D(x[0] + 0.5, x[1] + 0.5, x[2], 0.3)],
    "general power": lambda x: [cp.PowConeND(x[:2] + 0.5, x[2], np.array([0.3, 0.7]))],
}


def posed(cone):
    x, shift = cp.Variable(3), cp.Parameter(name="shift")
    limits = [x >= -1, x <= 1, cp.sum(x) >= shift, *CONES[cone](x)]
    problem = cp.Problem(cp.Minimize(np.array([-2, 1, 1.5]) @ x + shift), limits)
    bounder = DualBounder(problem)
    bounder.set_parameters({"shift": -0.5})
    shift.value = -0.5
    return bounder, cp.Problem(problem.objective, limits).solve("SCS", eps=1e-10)


@pytest.mark.parametrize("cone", CONES)
def test_the_bound_is_tight_and_survives_a_wrong_answer(cone, rng, monkeypatch):
    bounder, least = posed(cone)
    honest = bounder.minimize()
    assert least - 1e-5 < honest.bound < least + 1e-8
    for size in np.repeat([1e-4, 1e-2, 1, 1e6, np.nan], 60):
        z = honest.z + size * rng.standard_normal(len(honest.z)) * (rng.random(len(honest.z)) < 0.4)
        monkeypatch.setattr(bounder, "_solve", lambda c, z=z: SimpleNamespace(x=0 * c, z=z))
        assert bounder.minimize().bound < least + 1e-8


def test_an_empty_set_needs_a_proof_too(monkeypatch):
    bounder, _ = posed("second-order")
    bounder.set_parameters({"shift": 2.5})
    assert bounder.minimize().bound == np.inf
    monkeypatch.setattr(bounder, "_solve", lambda c: None)
    assert bounder.minimize().bound == pytest.approx(
        2.5 - 1.8 - 0.5 - 0.75
    )  # from the ranges alone
