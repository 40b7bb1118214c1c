"""Equal code, data and formulas have one fingerprint, and any change gives another."""

import dataclasses
import enum
import functools
import sys
import threading
import types
from collections import namedtuple

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from scipy.interpolate import CubicSpline

import jtod
from jtod.fingerprints.hashing import Fingerprinter
from jtod.formulas.variables import Variables
from jtod.studies.sweeps.formulas import Formulas

S = jtod.Scenario(gains=[[1, 0.5], [0.2, 0.4]], thermal_variance=0.05, total_power=10)
IMPORTS = {
    **{"cp": cp, "np": np, "pd": pd, "scipy": scipy, "jtod": jtod, "S": S, "enum": enum},
    **{"dataclasses": dataclasses, "functools": functools, "threading": threading},
    **{"CubicSpline": CubicSpline, "namedtuple": namedtuple},
}


def cell(source, k):
    """The `f` of a notebook's cell, in which @K stands for a number."""
    namespace = {"__name__": "__main__", **IMPORTS}
    exec(source.replace("@K", str(k)), namespace)
    return namespace["f"]


def of_formula(function, scenario=S):
    return Formulas({"penalty": function}, [scenario]).fingerprints(scenario, {})["penalty"]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda d: @K",
        "w = @K; f = lambda d: [w for _ in d]",
        "f = (lambda w: lambda d: w)(@K)",
        "f = lambda d, *, w=@K: w",
        "w = @K; g = lambda n: g(n - 1) if n else w; f = lambda d: g(d)",
        "f = functools.partial(np.clip, a_max=@K)",
        "g = functools.cache(lambda d: @K); f = lambda d: g(d)",
        "f = np.vectorize(lambda d: @K)",
        "f = functools.singledispatch(lambda d: @K).registry[object]",
        "f = lambda T: T.query('a == @K')",
        "f = {'a': @K}.get",
        "f = {'a', 'b', @K}",
        "f = []; f += [f, @K]",
        "class A:\n w = @K\nclass B(A):\n def __call__(self, d): return super().w\nf = B()",
        "class A:\n @property\n def w(self): return @K\n def m(self): pass\nf = A().m",
        "class A:\n def __getstate__(self): return {}\nf = A(); f.w = @K",
        "@dataclasses.dataclass(slots=True)\nclass A:\n w: float\nf = A(@K)",
        "f = dataclasses.make_dataclass('A', [], namespace={'w': @K})()",
        "f = namedtuple('A', 'w')(@K)",
        "class A(enum.Enum):\n w = @K\nf = A.w",
        "f = np.zeros(5000); f[2500] = @K * 1e-300",
        "f = np.ma.array([1, 2, 3], mask=np.arange(3) == @K)",
        "f = np.array([None, @K])",
        "f = pd.DataFrame({'a': [1e-6 + @K * 1e-20], 'b': ['text']})",
        "f = pd.DataFrame({@K: [1]})",
        "f = pd.Series([1], index=[@K])",
        "f = scipy.sparse.csr_array(np.eye(3, k=@K))",
        "f = CubicSpline([0, 1, 2], [0, @K, 0])",
        "f = scipy.interpolate.UnivariateSpline(range(5), @K * np.arange(5))",
        "np.random.seed(); f = scipy.stats.norm(scale=@K).sf",
        "f = np.random.default_rng(@K)",
        "f = jtod.solve(S.replace(total_power=@K), 'zf')",
        "f = jtod.constraints.peak(@K)",
        "f = cp.Parameter(value=@K)",
    ],
)
def test_code_and_data(source):
    first, again, other = (Fingerprinter()(cell(source, k)) for k in (1, 1, 2))
    assert first == again != other
    assert None not in (first, other)


@pytest.mark.parametrize(
    "source",
    [
        "x.stream_mse[@K - 1]",
        "[x.sinr, x.stream_rate][@K - 1] + 1",
        "[cp.sum, cp.max][@K - 1](x.swing)",
        "x.offset[np.array([@K - 1])]",
        "cp.sum(x.precoder, axis=@K - 1)",
        "cp.norm1(x.precoder, axis=0, keepdims=@K > 1)",
        "cp.reshape(x.precoder, 4, order=' CF'[@K])",
        "cp.sum_largest(x.precoder, @K)",
        "cp.pnorm(x.offset, 2 + @K)",
        "cp.huber(x.offset, @K)",
        "cp.geo_mean(x.offset, [1, @K])",
        "cp.power(x.offset, cp.Parameter(value=@K))",
        "cp.perspective(cp.Variable() ** (2 * @K), cp.Variable(nonneg=True))",
        "x.offset * (1 + @K * 1e-15)",
        "scipy.sparse.eye_array(2, k=@K - 1) @ x.offset",
        "cp.quad_form(x.offset, @K * np.diag(x.noise_variance.value))",
        "[x.offset <= 1, x.offset == 1][@K - 1]",
        "[cp.Minimize, cp.Maximize][@K - 1](x.offset[0])",
        "cp.SOC(x.offset, x.precoder, axis=@K - 1)",
        "x.offset <= cp.Parameter(value=@K)",
        "x.offset <= cp.Variable(value=@K)",
        "x.offset <= cp.Variable(nonneg=@K > 1)",
        "x.offset <= cp.Variable(bounds=[0, @K])",
        "[x.offset <= (t := cp.Variable()), x.swing <= [t, cp.Variable()][@K - 1]]",
        "functools.reduce(lambda e, _: -e, range(3000), @K * x.offset)",
    ],
)
def test_formulas(source):
    first, again, other = (of_formula(cell(f"f = lambda x: {source}", k)) for k in (1, 1, 2))
    assert first == again != other
    assert None not in (first, other)


@pytest.mark.parametrize(
    "source",
    [
        "f = threading.Lock()",
        "f = (n for n in [1])",
        "f = lambda d: globals()['w']",
        "f = lambda d: pd.eval('w')",
        "run = eval; f = lambda d: run('w')",
        "f = lambda T: T.eval('a * @w')",
        "text = 'a == @w'; f = lambda T: T.query(text)",
        "select = pd.DataFrame().query; f = lambda d: select('a == @w')",
        "import sys; f = lambda d: sys.modules['__main__'].w",
        "import sys; f = lambda d: sys._getframe().f_globals['w']",
        "import importlib; f = lambda d: importlib.import_module('study').w",
    ],
)
def test_what_hides_its_content_has_no_fingerprint(source):
    assert Fingerprinter()(cell(source, 1)) is None


def test_a_users_module_counts_with_what_is_read_from_it(monkeypatch):
    helpers = types.ModuleType("helpers")
    monkeypatch.setitem(sys.modules, "helpers", helpers)
    outer = cell("import helpers; f = lambda d: helpers.w", 1)
    inner = cell("def f(d):\n from helpers import w\n return w", 1)
    seen = []
    for helpers.w, helpers.unused in [(1, 1), (1, 2), (2, 2)]:
        seen.append([Fingerprinter()(outer), Fingerprinter()(inner)])
    assert seen[0][0] == seen[1][0] != seen[2][0]
    assert seen[1][1] != seen[2][1]


def test_a_formula_does_not_show_how_x_is_built(monkeypatch):
    def formula(x):
        return x.sinr + x.swing + 1

    before = of_formula(formula)
    for name in ("sinr", "swing"):
        monkeypatch.setattr(Variables, name, property(lambda x: 3 * x.offset + x.offset))
    assert of_formula(formula) == before


def test_solving_leaves_no_trace_in_a_formula():
    t = cp.Variable(2)
    shared = cp.quad_form(t, np.eye(2)) <= 4
    before = of_formula(lambda x: shared)
    cp.Problem(cp.Maximize(cp.sum(t)), [shared]).solve("CLARABEL")
    t.value = None
    assert of_formula(lambda x: shared) == before
