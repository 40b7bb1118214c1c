"""Ctrl-C during a solve by OSQP or SCS, which catch the signal themselves and can lose it."""

import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_WAS_INTERRUPTED: dict[str, Callable[[Any], bool]] = {
    "SCS": lambda raw: raw["info"]["status_val"] == -5,
    "OSQP": lambda raw: raw.info.status == "interrupted",
}


def interruptible(solver: str, call: Callable[[], Any]) -> Any:
    """`call()`, with any Ctrl-C meanwhile passed on to Python."""
    if solver not in _WAS_INTERRUPTED:
        return call()
    can_wait = hasattr(signal, "sigwait") and threading.current_thread() is threading.main_thread()
    raw = _watched(call) if can_wait else call()
    if _WAS_INTERRUPTED[solver](raw):
        signal.raise_signal(signal.SIGINT)
    return raw


def _watched(call: Callable[[], Any]) -> Any:
    """Solve in a thread while this one waits for the signal, which so never reaches the solver."""
    main, result, waiting = threading.get_ident(), Future[Any](), threading.Event()
    done, interrupted = signal.SIGURG, False

    def work() -> None:
        waiting.wait()
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)
        signal.pthread_kill(main, done)

    worker = threading.Thread(target=work, daemon=True)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, done})
    try:
        worker.start()
        waiting.set()
        while signal.sigwait({signal.SIGINT, done}) == signal.SIGINT:
            interrupted = True
        worker.join()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    if interrupted:
        signal.raise_signal(signal.SIGINT)
    return result.result()
