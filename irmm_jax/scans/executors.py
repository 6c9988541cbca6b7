"""Who computes the chunks: this process, or the workers of a Dask cluster."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from ..analysis.parameters import Named
from .chunks import Chunking
from .job import Job
from .spec import Spec
from .store import Store

Results = dict[str, np.ndarray]


def execute(
    job: Job, spec: Spec, chunking: Chunking, todo: Sequence[int], store: Store | None, client: Any
) -> Iterator[tuple[int, Results | None]]:
    """Each chunk as it is finished, with its results unless they went to the store."""
    tasks = ((chunk, spec.members(*chunking.span(chunk))) for chunk in todo)
    if client is None:
        return (_work(job, store, *task) for task in tasks)
    return _on_cluster(client, job, store, tasks)


def _work(job: Job, store: Store | None, chunk: int, parameters: Named) -> tuple[int, Any]:
    results = job(parameters)
    if store is None:
        return chunk, results
    store.write(chunk, results)
    return chunk, None


def _on_cluster(
    client: Any, job: Job, store: Store | None, tasks: Iterator[tuple]
) -> Iterator[Any]:
    """Keep every worker busy, but hold only a few chunks' parameters at a time.

    Dask gives the chunk of a worker that dies to another.
    """
    from distributed import as_completed

    queue = as_completed()
    try:
        while True:
            wanted = 2 * max(1, sum(client.nthreads().values())) - queue.count()
            for task in islice(tasks, max(wanted, 0)):
                queue.add(client.submit(_work, job, store, *task, pure=False))
            if queue.is_empty():
                return
            yield next(queue).result()
    finally:
        client.cancel(list(queue.futures))


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "a scheduler needs Dask; install the package with its [dask] extra"
        ) from None
    try:
        client = Client(address, timeout=10)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address}") from error
    with client:
        yield client
