"""A job that is sent to a worker sees the user's modules as they are at the call."""

import importlib
import os
import sys
from functools import partial

import pandas as pd
import pytest

import jtod
from jtod.studies.sweeps import pickling

SMALL = jtod.Scenario(gains=[[1, 0.5], [0.2, 0.4]], thermal_variance=0.05, total_power=10)
CONFIG = """
import dataclasses, threading
LIMIT, LOCK = 1, threading.Lock()
class Defaults:
    limit = 1
@dataclasses.dataclass(slots=True)
class Options:
    limit: float = 1
OPTIONS = Options()
def limit(): return LIMIT
"""
STUDY = """
import abc, contextlib, enum, functools, os, typing
import cvxpy as cp, numpy as np, jtod
from lab import config
from lab.config import OPTIONS, Defaults

LIMIT = 1
def own_global(d): return LIMIT
def other_module(d): return config.LIMIT
def helper(d): return config.limit()
def by_text(d): return getattr(config, "LIMIT")
def instance(d): return OPTIONS.limit
def default_argument(d, options=OPTIONS): return options.limit
def class_attribute(d): return Defaults.limit
def function_attribute(d): return getattr(own_global, "limit", 1)
def replaced(d): return 1
def calls_replaced(d): return replaced(d)
def late_import(d):
    import lab.config
    return lab.config.LIMIT
def relative_import(d):
    from .config import limit
    return limit()
def assigns(d):
    config.LIMIT += 5
    value = config.limit() - 5
    config.LIMIT -= 5
    return value
@functools.cache
def cached(d): return LIMIT if d is None else cached(None)
@contextlib.contextmanager
def managed(): yield LIMIT
def decorated(d):
    with managed() as value, config.LOCK: return value
times = np.vectorize(lambda a: a * LIMIT, otypes=[float])
def vectorized(d): return times(1)
class Kind(enum.Enum):
    ONE = 1
    def scaled(self): return self.value * LIMIT
class Pair(typing.NamedTuple):
    kind: Kind
def enumeration(d): return Pair(Kind(1)).kind.scaled()
T = typing.TypeVar("T")
class Base(Defaults, abc.ABC, typing.Generic[T]):
    @abc.abstractmethod
    def __call__(self, d): return self.limit
class Metric(Base):
    @functools.cached_property
    def value(self): return super().__call__(None)
    def __call__(self, d): return self.value
inherited = Metric()

def first_led(x): return x.offset[0] <= LIMIT
def penalty(x): return config.LIMIT * 1e-3 * cp.sum_squares(x.offset)
def factory(scenario, constraints, penalty):
    return {2: jtod.formulations.joint_step}[LIMIT](scenario, constraints, penalty)
def process(d): return os.getpid()
"""
METRICS = (
    *("own_global", "other_module", "helper", "by_text", "instance", "default_argument"),
    *("class_attribute", "function_attribute", "calls_replaced", "late_import", "relative_import"),
    *("assigns", "cached", "decorated", "vectorized", "enumeration", "inherited"),
)


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A package whose files set every limit to 1, after all are assigned 2."""
    (tmp_path / "lab").mkdir()
    for name, text in {"__init__": "", "config": CONFIG, "study": STUDY}.items():
        (tmp_path / "lab" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    study = importlib.import_module("lab.study")
    study.LIMIT = study.config.LIMIT = study.OPTIONS.limit = study.Defaults.limit = 2
    study.own_global.limit, study.replaced = 2, lambda d: 2
    study.times(1)  # this stores a ufunc, which cannot be pickled
    yield study
    for name in ("lab", "lab.config", "lab.study"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("name", METRICS)
def test_a_job_is_a_copy_that_leaves_the_originals_alone(study, name):
    metric = getattr(study, name)
    data = pickling.dumps(partial(metric, 0))
    study.LIMIT = study.config.LIMIT = study.OPTIONS.limit = study.Defaults.limit = 3
    study.own_global.limit, study.replaced = 3, lambda d: 3
    assert (pickling.call(data), metric(0)) == (2, 3)


@pytest.mark.filterwarnings("error:a setting cannot go to a worker")
def test_the_table_does_not_depend_on_the_workers(study, tmp_path):
    (tmp_path / "lab" / "study.py").write_text("raise SystemExit")  # it must not be run again
    schemes = {
        "formulas": {"constraints": {"c": study.first_led}, "penalty": study.penalty},
        "factory": {"method": study.factory, "max_iterations": 2},
    }
    metrics = {name: getattr(study, name) for name in (*METRICS, "process")}
    metrics["first"] = lambda d: d.offset[0]
    call = partial(jtod.sweep, SMALL, {}, schemes, metrics=metrics, starts=1, ser=False)
    two, one = call(workers=2), call(workers=1)
    assert os.getpid() not in set(two.pop("process"))
    pd.testing.assert_frame_equal(two, one.drop(columns="process"), check_exact=True)
    assert (two[list(METRICS)] == 2).all(axis=None)
    assert two["first"][0] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    "expression", ["T.query('led == @led').w.sum()", "eval('10 * led')", "next(twenties)"]
)
def test_what_cannot_be_copied_runs_in_this_process(expression):
    notebook = {"__name__": "__main__", "led": 2, "twenties": (20 for _ in range(9))}
    notebook["T"] = pd.DataFrame({"led": [1, 2], "w": [10, 20]})
    metrics = {"m": eval(f"lambda d: {expression}", notebook)}
    with pytest.warns(jtod.DesignWarning, match="all points run in this process"):
        assert jtod.sweep(SMALL, {}, "zf", metrics=metrics, workers=2).m[0] == 20
