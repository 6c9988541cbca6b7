"""Execution of a scan's chunks, in this process or on the workers of a Dask cluster."""

import asyncio
import importlib
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from ..backends.host import cache
from ..files.stores.chunked import Store
from ..model.names import Named
from .job import Job

if TYPE_CHECKING:
    from distributed import Client, Future

ChunkResults = dict[str, np.ndarray]
Compute = Callable[[Any], ChunkResults]

_log = logging.getLogger("irmm_jax")


def prepare(job: Job, member: Named, chunk: int, client: "Client | None") -> str:
    """Check the workers of a scan, and return the name of the back end that they will use."""
    if client is None:
        return job.chosen_backend(member, chunk)
    with _explaining_losses():
        if not client.nthreads():
            _log.warning(f"Waiting for a worker to join the cluster at {client.scheduler.address}.")
            client.wait_for_workers(1)
        _require_versions(client)
        return _submit(client, job.chosen_backend, member, chunk).result()


def _require_versions(client: "Client") -> None:
    def version() -> str | None:
        """Return the worker's version.

        A local function is pickled by value, so it runs anywhere.
        """
        try:
            return importlib.import_module("irmm_jax").__version__
        except ImportError:
            return None

    for worker, worker_version in client.run(version).items():
        _require_version(f"the worker at {worker}", worker_version, __version__)


@contextmanager
def _explaining_losses() -> Iterator[None]:
    """Turn Dask's many errors for lost workers and a lost scheduler into one line each."""
    from distributed import KilledWorker, client
    from distributed.comm import CommClosedError

    closed = getattr(client, "ClosedClientError", CommClosedError)
    try:
        yield
    except KilledWorker as error:
        raise ConnectionError(
            "several workers died on one chunk; they may need more memory"
        ) from error
    except (CancelledError, asyncio.CancelledError, CommClosedError, closed) as error:
        raise ConnectionError("the connection to Dask's scheduler was lost") from error


def execute(
    compute: Compute, tasks: Iterator[tuple[int, Any]], store: Store | None, client: "Client | None"
) -> Iterator[tuple[int, ChunkResults | None]]:
    """Yield each chunk as it finishes, with its results unless they were written to the store.

    A task is the number of a chunk, and what `compute` needs in order to give its results.
    """
    if client is None:
        return (_work(compute, store, *task) for task in tasks)
    return _on_cluster(client, compute, store, tasks)


def _work(
    compute: Compute, store: Store | None, chunk: int, given: Any
) -> tuple[int, ChunkResults | None]:
    results = compute(given)
    if store is None:
        return chunk, results
    store.write(chunk, results)
    return chunk, None


def _on_cluster(
    client: "Client", compute: Compute, store: Store | None, tasks: Iterator[tuple]
) -> Iterator[tuple[int, ChunkResults | None]]:
    """Keep every worker busy, but hold only a few chunks' parameters at a time.

    Dask gives the chunk of a worker that dies to another.
    """
    from distributed import as_completed

    queue = as_completed(loop=client.loop)
    try:
        with _explaining_losses():
            while True:
                wanted = 2 * max(1, sum(client.nthreads().values())) - queue.count()
                for task in islice(tasks, max(wanted, 0)):
                    queue.add(_submit(client, _work, compute, store, *task))
                if queue.is_empty():
                    return
                yield next(queue).result()
    finally:
        with suppress(Exception):  # a scheduler that is gone has nothing left to cancel
            if client.status == "running":
                client.cancel(list(queue.futures))


def _submit(client: "Client", function: Callable[..., object], *args: object) -> "Future":
    caching = cache.folder() is not None
    return client.submit(_on_worker, __version__, caching, function, *args, pure=False)


def _on_worker(
    version: str, caching: bool, function: Callable[..., object], *args: object
) -> object:
    _require_version("a worker that joined later", __version__, version)
    cache.configure_process(caching)
    return function(*args)


def _require_version(worker: str, actual: str | None, wanted: str) -> None:
    if actual != wanted:
        has = f"irmm-jax {actual}" if actual else "no irmm-jax"
        raise ValueError(f"{worker} has {has}; install version {wanted} on every worker")


@contextmanager
def connected(address: str) -> Iterator["Client"]:
    """Yield a Dask client that is connected to the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "a scheduler needs Dask; install the package with its [dask] extra"
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address}") from error
    with client:
        yield client
