"""Descents end early only where that loses nothing."""

import cvxpy as cp
import numpy as np
import pytest

import jtod
from benchmarks import formulas
from jtod.formulas import scoring
from jtod.formulas.terms import Terms
from jtod.methods import driver
from jtod.methods.screening import Screening
from jtod.model.task import Point, Task
from jtod.run import BestSoFar, Run

LINK = formulas.downlink("apart, 25").replace(maximize="sum_rate")


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (LINK.replace(constraints={"min_rate": [1, 2.2, 1]}), {}),
        formulas.energy_efficiency(formulas.downlink("close, 4")),  # three optima within 0.6 %
    ],
)
def test_screening_reaches_the_same_optimum_in_fewer_solves(scenario, options, monkeypatch):
    screened = jtod.solve(scenario, "alternating", convexify=True, **options)
    monkeypatch.setattr(driver, "Screening", lambda *_: None)
    full = jtod.solve(scenario, "alternating", convexify=True, **options)
    assert screened.objective == pytest.approx(full.objective, rel=1e-6)
    assert screened.convex_solves < 0.8 * full.convex_solves


@pytest.mark.parametrize(
    ("rule", "is_joined"),
    [
        (lambda x: cp.sum_squares(x.precoder) <= 9, True),
        (lambda x: x.precoder[1, 0] <= 9, False),
        (lambda x: x.precoder[1, 1] <= 9, True),
    ],
)
def test_a_mirrored_path_is_joined_only_if_no_formula_sees_the_sign(rule, is_joined):
    best = Point.of(jtod.solve(LINK))
    terms = Terms(Task(LINK, {"rule": rule}))
    screening = Screening(terms, BestSoFar(Run("CLARABEL", None, 0)))

    def scaled(factors):
        return scoring.evaluate(terms, best._replace(precoder=factors * best.precoder).design(LINK))

    optimum = screening.finish(scaled(1), has_converged=True)
    assert not screening.ends(scaled(np.array([0.5, 1, 1])))
    assert not screening.ends(scaled(1.05))  # it is better than that optimum already
    mirrored = scaled(np.array([-0.9, 0.9, 0.9]))
    assert screening.ends(mirrored) == is_joined
    assert screening.finish(mirrored, has_converged=True) is (optimum if is_joined else mirrored)


def test_the_driver_calls_a_formula_once():
    calls = []

    def penalty(x):
        calls.append(x)
        return cp.norm1(x.precoder)

    jtod.solve(LINK, "alternating", penalty=penalty, starts=1)
    assert len(calls) == 1
