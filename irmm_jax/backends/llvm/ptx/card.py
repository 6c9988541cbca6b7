"""Queries to NVIDIA's driver that determine whether a GPU can run a kernel.

At a launch, the driver reserves a kernel's stack frame for every thread that the card could hold,
outside JAX's memory pool. A failure there would end in an error that names no cause, so the kernel
is loaded beforehand and its frame is compared with the memory that the pool leaves free.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from functools import cache, lru_cache
from pathlib import Path

import jax

_LOCAL_BYTES, _MULTIPROCESSORS, _THREADS_PER_MULTIPROCESSOR = 3, 16, 39  # as in cuda.h
_LARGEST_FRAME = 2**19  # bytes, on every card


def is_nvidia(device: jax.Device) -> bool:
    """Return whether a device of JAX's runs PTX."""
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


@lru_cache(256)
def obstacle(device: jax.Device, ptx: str) -> str | None:
    """Return why the card cannot run the kernel `entry` of this PTX module, or None if it can."""
    try:
        with _context_of(device) as card:
            free, frame = _free_outside_pool(device), _frame_bytes(ptx)
            threads = _attribute(card, _MULTIPROCESSORS)
            threads *= _attribute(card, _THREADS_PER_MULTIPROCESSOR)
    except OSError as error:
        return f"the driver of the {device.device_kind} cannot load the kernel ({error})"
    if frame > _LARGEST_FRAME:
        return f"each of the kernel's threads needs {frame:,} bytes, which no card gives it"
    if frame * threads > free:
        return (
            f"the kernel's stack frames need {frame * threads / 1e9:.2g} GB of the "
            f"{device.device_kind}, and JAX's memory pool leaves {max(free, 0) / 1e9:.2g} GB "
            "(a lower XLA_PYTHON_CLIENT_MEM_FRACTION leaves more)"
        )
    return None


@cache
def driver_version() -> str:
    """Return the version of NVIDIA's driver or, where the system does not tell, of its CUDA."""
    with suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text().partition("\n")[0]
    number = c_int()
    with suppress(OSError):
        _call("cuDriverGetVersion", byref(number))
    return str(number.value)


@cache
def _free_outside_pool(device: jax.Device) -> int:
    """Return the free bytes outside JAX's pool, measured once before any kernel has run."""
    free, total, pool = c_size_t(), c_size_t(), device.memory_stats() or {}
    _call("cuMemGetInfo_v2", byref(free), byref(total))
    return free.value - (pool.get("bytes_limit", 0) - pool.get("pool_bytes", 0))


def _frame_bytes(ptx: str) -> int:
    """Assemble the kernel and return its stack frame's size. The driver caches the result."""
    module, function, size = c_void_p(), c_void_p(), c_int()
    _call("cuModuleLoadData", byref(module), ptx.encode())
    try:
        _call("cuModuleGetFunction", byref(function), module, b"entry")
        _call("cuFuncGetAttribute", byref(size), _LOCAL_BYTES, function)
    finally:
        _call("cuModuleUnload", module)
    return size.value


def _attribute(card: c_int, number: int) -> int:
    _call("cuDeviceGetAttribute", byref(value := c_int()), number, card)
    return value.value


@contextmanager
def _context_of(device: jax.Device) -> Iterator[c_int]:
    """Make the card's primary context, which XLA uses too, current on this thread."""
    card, context, previous = c_int(), c_void_p(), c_void_p()
    _call("cuDeviceGet", byref(card), device.local_hardware_id)
    _call("cuCtxGetCurrent", byref(previous))
    _call("cuDevicePrimaryCtxRetain", byref(context), card)
    try:
        _call("cuCtxSetCurrent", context)
        yield card
    finally:
        _call("cuCtxSetCurrent", previous)
        _call("cuDevicePrimaryCtxRelease_v2", card)


def _call(function: str, *arguments: object) -> None:
    """Call the driver, and raise `OSError` with its description of any failure."""
    driver = _library()
    if not hasattr(driver, function):
        raise OSError(f"it has no {function}")
    if code := getattr(driver, function)(*arguments):
        driver.cuGetErrorString(code, byref(text := c_char_p()))
        raise OSError((text.value or b"").decode() or f"error {code}")


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")
