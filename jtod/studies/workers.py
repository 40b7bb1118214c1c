"""Run independent jobs on this machine's cores or on a Dask cluster."""

from collections.abc import Callable, Generator, Sequence
from importlib.util import find_spec
from typing import Any

import joblib

from jtod.errors import InputError

_CONNECT_SECONDS = 15


def as_finished(
    jobs: Sequence[Callable[[], Any]], workers: int | None, scheduler: str | None
) -> Generator[Any, None, None]:
    """The jobs' results, each as soon as it is ready. Both back ends can carry lambdas."""
    if not jobs:
        return
    if scheduler is None:
        count = min(workers or joblib.cpu_count(), len(jobs))
        # One job per batch, so that no finished result waits in a worker for the others.
        pool = joblib.Parallel(count, return_as="generator_unordered", batch_size=1)
        yield from pool(joblib.delayed(job)() for job in jobs)
        return
    if not find_spec("distributed"):
        raise InputError("a scheduler needs Dask: install jtod's 'cluster' extra")
    from distributed import Client, as_completed

    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
    with client:
        futures = [client.submit(job, pure=False) for job in jobs]
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
