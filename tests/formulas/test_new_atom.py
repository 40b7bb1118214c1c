"""The recipe "support for a new CVXPY atom" of docs/architecture.md: one entry in the table."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.elementwise.elementwise import Elementwise

import jtod
from jtod.formulas import argument_sizes, atoms
from jtod.formulas.derivatives import Derivative

WEIGHTS = np.array([1.0, 2, 4])
BEST = np.array([0.5, 1, 1.5])


class cosh(Elementwise):
    """CVXPY has no cone for it, so it declares no curvature and a convex step takes its tangent."""

    def numeric(self, values):
        return np.cosh(values[0])

    def sign_from_args(self):
        return True, False

    def is_atom_convex(self):
        return False

    def is_atom_concave(self):
        return False

    def is_incr(self, idx):
        return False

    def is_decr(self, idx):
        return False

    def _grad(self, values):
        raise NotImplementedError


@pytest.fixture
def entry(monkeypatch):
    rules = atoms.smooth(
        lambda a: (np.cosh(a), np.sinh(a), np.cosh(a)), argument_size=argument_sizes.one
    )
    monkeypatch.setitem(atoms.RULES, cosh, rules)


def solve(method):
    """With Σ b fixed, the optimum has the same w sinh(b - c) for each LED. Here that is 1."""
    centre = BEST - np.arcsinh(1 / WEIGHTS)
    s = jtod.Scenario(gains=np.eye(3) + 0.1, thermal_variance=0.01, total_power=BEST.sum())

    def objective(x):
        signal = 100 * cp.sum_squares(x.precoder - 0.02)  # zero at the optimum
        return cp.Minimize(WEIGHTS @ cosh(x.offset - centre) + signal)

    return jtod.solve(s, *method, objective=objective, convexify=True, starts=1)


@pytest.mark.parametrize(("method", "name"), [((), "fast-path"), (("alternating",), "alternating")])
def test_both_optimisers_find_the_optimum(entry, method, name, monkeypatch):
    monkeypatch.delattr(Derivative, "_differences")  # the slopes must come from the entry
    design = solve(method)
    assert (design.method, design.status) == (name, "converged")
    assert design.objective == pytest.approx(np.hypot(WEIGHTS, 1).sum(), rel=1e-5)
    np.testing.assert_allclose(design.offset, BEST, atol=5e-3)


def test_without_the_entry_the_fast_path_declines():
    assert solve(()).method == "alternating"
