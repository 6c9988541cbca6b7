"""Sharing the members of an ensemble among threads, and the arrays that they fill."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any

import numpy as np

from .limits import cores
from .progress import stage

Tasks = Iterator[tuple[int, int]]  # the first member of each, and the one after its last

_HUGE_PAGE = 2**21


def share(work: Callable[[Tasks], None], members: range, task: int) -> None:
    """Call `work(tasks)` on each core, this thread's among them. Each task goes to one of them."""
    starts = members[::task]
    count = min(cores(), len(starts))
    # Threads that wrote side by side would each clear the same fresh pages, so they start apart.
    left = [starts[len(starts) * k // count : len(starts) * (k + 1) // count] for k in range(count)]
    lock = Lock()

    def take(own: int) -> int | None:
        with lock:
            if not left[own]:
                other = max(range(count), key=lambda k: len(left[k]))
                half = len(left[other]) // 2
                left[other], left[own] = left[other][:half], left[other][half:]
            taken, left[own] = left[own][:1], left[own][1:]
        return taken[0] if taken else None

    def tasks(own: int) -> Tasks:
        while (start := take(own)) is not None:
            yield start, (stop := min(start + task, members.stop))
            progress.done += stop - start

    def serve(own: int) -> None:
        try:
            work(tasks(own))
        finally:  # so that neither an error nor Ctrl-C waits for the whole ensemble
            with lock:
                left[:] = [range(0)] * count

    if count:
        with stage("computing", len(members)) as progress, ThreadPoolExecutor(count) as pool:
            helpers = [pool.submit(serve, k) for k in range(1, count)]
            serve(0)
            for helper in helpers:
                helper.result()


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX on a CPU adopts without copying. A large one starts on a huge page."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    boundary = _HUGE_PAGE if size >= _HUGE_PAGE else 64
    raw = np.empty(-(-size // boundary) * boundary + boundary, np.uint8)
    offset = -raw.ctypes.data % boundary
    return raw[offset : offset + size].view(dtype).reshape(shape)
