"""Aligned result buffers, which machine code fills and JAX adopts without copying."""

import ctypes
import math
import mmap
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate

import numpy as np
from numpy.typing import DTypeLike

_HUGE_PAGE = 2**21


def address_of(array: np.ndarray) -> int:
    """Return the address of an array's first element."""
    return array.__array_interface__["data"][0]


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Allocate an array that JAX on a CPU can adopt. A large one is aligned to a huge page."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    boundary = _HUGE_PAGE if size >= _HUGE_PAGE else 64
    raw = np.empty(-(-size // boundary) * boundary + boundary, np.uint8)
    return np.ndarray(shape, dtype, raw, -address_of(raw) % boundary)


def aligned_arrays(
    shapes: Sequence[tuple[int, ...]], dtype: np.dtype
) -> tuple[list[np.ndarray], list[int]]:
    """Allocate aligned arrays, and return them with their addresses. Tiny ones share a buffer."""
    sizes = [-(-math.prod(shape) * dtype.itemsize // 64) * 64 for shape in shapes]
    *starts, end = accumulate(sizes, initial=0)
    if end > 2**16:
        return (arrays := [aligned_empty(x, dtype) for x in shapes]), list(map(address_of, arrays))
    first = address_of(whole := aligned_empty((end,), np.uint8))
    arrays = [np.ndarray(x, dtype, whole, start) for x, start in zip(shapes, starts, strict=True)]
    return arrays, [first + start for start in starts]


def ask_for_huge_pages(address: int, size: int) -> None:
    """Advise the kernel to back a foreign buffer by huge pages, which fill twice as fast."""
    if size >= 2 * _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -address % mmap.PAGESIZE
        _madvise()(address + skipped, size - skipped, mmap.MADV_HUGEPAGE)


@cache
def _madvise() -> Callable[[int, int, int], int]:
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return madvise
