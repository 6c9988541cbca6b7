"""Queries to NVIDIA's driver that determine whether a GPU can run a kernel.

At a launch, the driver reserves a kernel's stack frame for every thread that the card could hold,
outside JAX's memory pool. A failure there would end in an error that names no cause, so the kernel
is loaded beforehand and its frame is compared with the memory that is still free.
"""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from functools import cache, lru_cache
from pathlib import Path

import jax

from ...host.threads import outside_transformations

# As in cuda.h.
_STACK_SIZE, _LOCAL_BYTES, _MULTIPROCESSORS, _THREADS_PER_MULTIPROCESSOR = 0, 3, 16, 39
_LARGEST_FRAME = 2**19  # bytes, on every card


def is_nvidia(device: jax.Device) -> bool:
    """Return whether a device of JAX's runs PTX."""
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


def obstacle(device: jax.Device, ptx: str) -> str | None:
    """Return why the card cannot now run the kernel `entry` of a PTX module, or None if it can."""
    try:
        frame = _frame_bytes(device, ptx)
        needed, free = _memory_for(device, frame)
    except OSError as error:
        return f"the driver of the {device.device_kind} cannot load the kernel ({error})"
    if frame > _LARGEST_FRAME:
        return f"each of the kernel's threads needs {frame:,} bytes, which no card gives it"
    if needed > free:
        return (
            f"the {device.device_kind} is out of memory: the kernel's stack frames need "
            f"{needed / 1e9:.2g} GB more, and {free / 1e9:.2g} GB is free outside the pools of "
            "JAX's processes (a lower XLA_PYTHON_CLIENT_MEM_FRACTION leaves more)"
        )
    return None


def environment_for(device: jax.Device) -> dict[str, str]:
    """Return the environment of a Python that sees only this card, and shares its memory."""
    number = device.local_hardware_id
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return os.environ | {
        "CUDA_VISIBLE_DEVICES": visible.split(",")[number] if visible else str(number),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # this process may have most of the memory
        "JAX_PLATFORMS": "cuda,cpu",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }


@cache
def driver_version() -> str:
    """Return the version of NVIDIA's driver or, where the system does not tell, of its CUDA."""
    with suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text().partition("\n")[0]
    number = c_int()
    with suppress(OSError):
        _call("cuDriverGetVersion", byref(number))
    return str(number.value)


def _memory_for(device: jax.Device, frame: int) -> tuple[int, float]:
    """Return the bytes that the driver has yet to reserve for such frames, and the free bytes."""
    _open_pool(device)
    reserved, free, total = c_size_t(), c_size_t(), c_size_t()
    with _context_of(device) as card:
        _call("cuCtxGetLimit", byref(reserved), _STACK_SIZE)  # which grows at a launch, and stays
        if frame <= reserved.value:
            return 0, math.inf
        _call("cuMemGetInfo_v2", byref(free), byref(total))
        threads = _attribute(card, _MULTIPROCESSORS) * _attribute(card, _THREADS_PER_MULTIPROCESSOR)
    return (frame - reserved.value) * threads, free.value


@cache
def _open_pool(device: jax.Device) -> None:
    """Make JAX take the memory that it preallocates, which it does for its first array."""
    outside_transformations(lambda: jax.device_put(0, device).block_until_ready())


@lru_cache(256)
def _frame_bytes(device: jax.Device, ptx: str) -> int:
    """Assemble the kernel and return its stack frame's size. The driver caches the result."""
    module, function, size = c_void_p(), c_void_p(), c_int()
    with _context_of(device):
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
