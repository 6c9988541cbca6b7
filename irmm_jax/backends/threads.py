"""Sharing the members of an ensemble among threads, and the arrays that they fill."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from threading import Event
from typing import Any

import numpy as np

from .progress import stage

Tasks = Iterator[tuple[int, int]]  # the first member of each, and the one after its last

_HUGE_PAGE = 2**21


def share(work: Callable[[Any, Tasks], None], workers: Sequence[Any], size: int, task: int) -> None:
    """Call `work(worker, tasks)` in a thread for each worker. Each task goes to one of them."""
    starts, stop = iter(range(0, size, task)), Event()

    def tasks() -> Tasks:
        for start in takewhile(lambda _: not stop.is_set(), starts):
            yield start, min(start + task, size)
            progress.done += min(task, size - start)

    workers = workers[: -(-size // task)]
    with stage("computing", size) as progress:
        if len(workers) <= 1:
            for worker in workers:
                work(worker, tasks())
            return
        with ThreadPoolExecutor(len(workers)) as pool:
            try:
                list(pool.map(lambda worker: work(worker, tasks()), workers))
            finally:
                stop.set()  # so that Ctrl-C does not wait for the whole ensemble


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX on a CPU adopts without copying. A large one starts on a huge page."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    boundary = _HUGE_PAGE if size >= _HUGE_PAGE else 64
    raw = np.empty(-(-size // boundary) * boundary + boundary, np.uint8)
    offset = -raw.ctypes.data % boundary
    return raw[offset : offset + size].view(dtype).reshape(shape)
