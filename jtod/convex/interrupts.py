"""Ctrl-C during a solve by OSQP or SCS, which catch the signal themselves."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_WAS_INTERRUPTED: dict[str, Callable[[Any], bool]] = {
    "SCS": lambda raw: raw["info"]["status_val"] == -5,
    "OSQP": lambda raw: raw.info.status == "interrupted",
}


def interruptible(solver: str, call: Callable[[], Any]) -> Any:
    """`call()`, with a Ctrl-C meanwhile passed on to Python.

    These solvers report the signal in their status, but lose one that comes while they set up or
    finish. So it is held back until the solve ends. It can still reach them on Windows or through
    another thread, and then an unlucky Ctrl-C must be repeated.
    """
    if solver not in _WAS_INTERRUPTED:
        return call()
    with _sigint_blocked():
        raw = call()
    if _WAS_INTERRUPTED[solver](raw):
        signal.raise_signal(signal.SIGINT)
    return raw


@contextmanager
def _sigint_blocked() -> Iterator[None]:
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
