"""The clock, and the tables that every benchmark prints."""

import time
import warnings
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

import jtod


@contextmanager
def one_thread():
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def timed(work, *arguments):
    """The seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def time_solve(scenario, repeats, variables=(), **options):
    """The median processor seconds of `solve`, and its design. Only a quick one is repeated.

    The `variables` in the formulas are cleared, or each run would start from the last one's values.
    """
    seconds = []
    while not seconds or (len(seconds) < repeats and seconds[0] < 1):
        for variable in variables:
            variable.value = None
        began = time.process_time()
        design = jtod.solve(scenario, **options)
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), design


def figure(value, digits=2):
    """A number to that many significant digits, with no exponent."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def print_row(*cells):
    """A row of a Markdown table."""
    print("|", " | ".join(c if isinstance(c, str) else figure(c) for c in cells), "|", flush=True)


def print_header(first, *others):
    print_row(first, *others)
    print_row("---", *["---:"] * len(others))
