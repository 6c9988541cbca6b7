"""Sharing the members of an ensemble among threads, and the arrays that they fill."""

import ctypes
import math
import mmap
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import accumulate
from threading import Event, Lock, Thread
from typing import Any

import numpy as np

from .limits import cores
from .progress import stage

Tasks = Iterator[tuple[int, int]]  # the first member of each, and the one after its last

_HUGE_PAGE = 2**21


def share(
    work: Callable[[Tasks], None],
    members: range,
    task: int,
    stop: Callable[[], None] = lambda: None,
) -> None:
    """Call `work(tasks)` on each core, this thread's among them. Each task goes to one of them.

    After an error or Ctrl-C no further task begins, and `stop` should end those that have begun.
    """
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
            yield start, (end := min(start + task, members.stop))
            progress.done += end - start

    def abandon() -> None:
        with lock:
            left[:] = [range(0)] * count
        stop()

    if count:
        with stage("computing", len(members)) as progress:
            own, *others = (partial(work, tasks(k)) for k in range(count))
            interruptibly(others, abandon, meanwhile=own)


def interruptibly(
    functions: Sequence[Callable[[], Any]],
    stop: Callable[[], None],
    meanwhile: Callable[[], Any] = lambda: None,
) -> None:
    """Run each function on a thread of its own, and wait in a way that Ctrl-C can break.

    The first error or interruption calls `stop`, and is raised once all the threads have ended.
    They are plain threads, since a pool refuses work once the main thread has returned.
    """
    errors: list[BaseException] = []
    ends: list[Event] = []

    def guarded(function: Callable[[], Any], end: Event | None = None) -> None:
        try:
            function()
        except BaseException as error:
            errors.append(error)
            stop()
        finally:
            if end:
                end.set()

    def begin() -> None:
        for function in functions:
            try:
                Thread(target=guarded, args=(function, end := Event())).start()
                ends.append(end)
            except RuntimeError:  # the system, or a Python that is ending, has no more threads
                function()
        meanwhile()

    guarded(begin)
    for end in ends:
        while not end.is_set():
            guarded(partial(end.wait, 0.1))  # Windows does not break a longer wait
    if errors:
        raise errors[0]


def address_of(array: np.ndarray) -> int:
    """Where an array's first entry lies."""
    return array.__array_interface__["data"][0]


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX on a CPU adopts without copying. A large one starts on a huge page."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    boundary = _HUGE_PAGE if size >= _HUGE_PAGE else 64
    raw = np.empty(-(-size // boundary) * boundary + boundary, np.uint8)
    return np.ndarray(shape, dtype, raw, -address_of(raw) % boundary)


def aligned_arrays(
    shapes: Sequence[tuple[int, ...]], dtype: np.dtype
) -> tuple[list[np.ndarray], list[int]]:
    """Several arrays as `aligned_empty` makes them, and their addresses. Tiny ones share memory."""
    sizes = [-(-math.prod(shape) * dtype.itemsize // 64) * 64 for shape in shapes]
    *starts, end = accumulate(sizes, initial=0)
    if end > 2**16:
        return (arrays := [aligned_empty(x, dtype) for x in shapes]), list(map(address_of, arrays))
    first = address_of(whole := aligned_empty((end,), np.uint8))
    arrays = [np.ndarray(x, dtype, whole, start) for x, start in zip(shapes, starts, strict=True)]
    return arrays, [first + start for start in starts]


def ask_for_huge_pages(address: int, size: int) -> None:
    """Do for another's memory what NumPy does for its own. Small pages fill half as fast."""
    if size >= 2 * _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -address % mmap.PAGESIZE
        _madvise()(address + skipped, size - skipped, mmap.MADV_HUGEPAGE)


@cache
def _madvise() -> Any:
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return madvise
