"""Run independent jobs on this machine's cores or on a Dask cluster."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import closing, contextmanager, suppress
from importlib.util import find_spec
from itertools import islice
from multiprocessing import Pipe
from typing import Any

import joblib
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.process_executor import TerminatedWorkerError
from tqdm import tqdm

from jtod.errors import DesignWarning, InputError
from jtod.studies.sweeps import pickling

Jobs = Iterable[tuple[int, Callable[[], Any]]]
Results = Generator[tuple[int, Any], None, None]

_CONNECT_SECONDS = 15  # time for a scheduler that is still starting
_QUEUED = 5000  # jobs that a scheduler holds at one time, which limits its memory


def can_use_workers(settings: Any, workers: int | None, scheduler: str | None) -> bool:
    """Whether to use other processes. It warns if `settings` cannot be copied to them exactly."""
    if scheduler is None and (workers or joblib.cpu_count()) == 1:
        return False
    if why := pickling.obstacle(settings):
        message = f"a setting cannot go to a worker ({why}), so all points run in this process"
        warnings.warn(message, DesignWarning, stacklevel=3)  # the line that calls `sweep`
    return not why


def as_finished(jobs: Jobs, workers: int | None, scheduler: str | None) -> Results:
    """Each job's number and result as soon as it is ready. The result is None if its worker died.

    Jobs are taken only as they are needed, and may hold lambdas.
    """
    if scheduler is not None:
        return _on_cluster(iter(jobs), scheduler)
    if (count := workers or joblib.cpu_count()) > 1:
        return _on_cores(iter(jobs), count)
    return ((number, job()) for number, job in jobs)


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """Make SIGTERM unwind the stack, as Ctrl-C does, unless the program handles it itself."""

    def stop(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the cleaning up short
        raise SystemExit(128 + number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    install = in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if install:
        signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        if install:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _packed(job: Callable[[], Any]) -> tuple[bytes, int]:
    """The job, pickled, and an id above those of the CVXPY leaves in it."""
    data = pickling.dumps(job)
    if "cvxpy" not in sys.modules:  # then there are no leaves, and it is slow to import
        return data, 0
    from jtod.formulas.internals import next_leaf_id

    return data, next_leaf_id()


def _run(data: bytes, first_free: int) -> Any:
    if first_free:  # CVXPY tells leaves apart by an id, which each process counts up from 1
        from jtod.formulas.internals import reserve_leaf_ids

        reserve_leaf_ids(first_free)
    return pickling.call(data)


def _on_cores(jobs: Iterator[tuple[int, Any]], count: int) -> Results:
    # A worker that dies breaks its whole pool, so each gets a pool of its own.
    running: dict[futures.Future[Any], tuple[int, Any]] = {}
    pools: list[Any] = []
    worker_end, parent_end = Pipe(duplex=False)

    def start(pool: Any = None) -> None:
        for number, job in islice(jobs, 1):
            packed, future = _packed(job), None
            while future is None:
                if pool is None:
                    pool = ProcessPoolExecutor(
                        1, initializer=_exit_with_parent, initargs=(worker_end,)
                    )
                    pools.append(pool)
                try:
                    future = pool.submit(_run, *packed)
                except TerminatedWorkerError:
                    pool = None
            running[future] = number, pool

    try:
        for _ in range(count):
            start()
        while running:
            # Without a timeout, Windows would hold Ctrl-C back until a job ends.
            for future in futures.wait(running, 1, futures.FIRST_COMPLETED).done:
                number, pool = running.pop(future)
                died = isinstance(future.exception(), TerminatedWorkerError)
                yield number, None if died else future.result()
                start(None if died else pool)
    finally:
        with worker_end, parent_end:
            for pool in pools:
                pool.shutdown(kill_workers=bool(running))


def _exit_with_parent(worker_end: Any) -> None:
    """Make a new worker exit with its parent, whose end of the pipe closes however it dies."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            worker_end.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C ends
    tqdm.set_lock(threading.RLock())  # a killed worker would leak the default, a semaphore
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(jobs: Iterator[tuple[int, Any]], scheduler: str) -> Results:
    if not (first := list(islice(jobs, _QUEUED))):
        return
    if not find_spec("distributed"):
        raise InputError("a scheduler needs Dask: install jtod's 'cluster' extra")
    from distributed import Client, KilledWorker, as_completed

    with _muted("distributed"):  # it logs tracebacks for what is reported here in a line
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
        finished, numbers = as_completed(loop=client.loop), {}

        def start(some: Jobs) -> None:
            for number, job in some:
                future = client.submit(_run, *_packed(job), pure=False)
                numbers[future.key] = number
                finished.add(future)

        with closing(client):
            try:
                start(first)
                for future in finished:
                    result = None
                    with suppress(KilledWorker):
                        result = future.result()
                    yield numbers.pop(future.key), result
                    start(islice(jobs, 1))
            except Exception as error:
                lost = isinstance(error, futures.CancelledError | OSError)
                if not lost and client.status == "running":
                    raise
                raise InputError(f"lost the Dask scheduler at {scheduler}") from error


@contextmanager
def _muted(package: str) -> Iterator[None]:
    names = [name for name in [*logging.root.manager.loggerDict] if name.split(".")[0] == package]
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
