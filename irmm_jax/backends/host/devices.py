"""The devices on which a call runs, and the sharding of its members over them."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from ...core.internals import default_device, is_out_of_memory
from ...core.pytrees import PyTree
from .limits import free_memory

_MIN_MEMBERS_PER_DEVICE = 1024  # members
_NEGLIGIBLE_BYTES = 2**27  # bytes
_REMEDY = "take fewer members or times at once, or scan to a .zarr store in smaller chunks"


def local_devices() -> list[jax.Device]:
    """Return the device that `jax.default_device` names, or else all local default devices."""
    default = default_device()
    return jax.local_devices(backend=default) if isinstance(default, str | None) else [default]


def has_float64(platform: str) -> bool:
    """Return whether devices of this kind compute in float64."""
    return platform in ("cpu", "gpu")


@contextmanager
def in_float64() -> Iterator[None]:
    """Compute in float64; on the CPU if the default device cannot."""
    able = has_float64(local_devices()[0].platform)
    with jax.enable_x64(True), jax.default_device(default_device() if able else "cpu"):
        yield


def is_local(members: PyTree) -> bool:
    """Return whether this process can read every input, as it may not under `jax.distributed`."""
    return all(getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(members))


def placement(shape: tuple[int, ...], members: PyTree) -> jax.NamedSharding | None:
    """Return the sharding of the results for concrete members, or None for the default device.

    A sharded input determines it. Otherwise a large ensemble is divided among all local devices, as
    far as its axes are divisible by their number.
    """
    for x in jax.tree.leaves(members):
        if isinstance(getattr(x, "sharding", None), jax.NamedSharding) and any(x.sharding.spec):
            return x.sharding.update(spec=jax.P(*[None] * (len(shape) - x.ndim), *x.sharding.spec))
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    devices, counts = local_devices(), [1] * len(shape)
    for axis, length in enumerate(shape):
        most = min(len(devices), math.prod(shape) // _MIN_MEMBERS_PER_DEVICE) // math.prod(counts)
        counts[axis] = max((n for n in range(1, most + 1) if length % n == 0), default=1)
    if math.prod(counts) == 1:
        return None
    names = tuple(f"members_{axis}" for axis in range(len(shape)))
    mesh = jax.sharding.Mesh(np.reshape(devices[: math.prod(counts)], counts), names)
    return jax.NamedSharding(mesh, jax.P(*names))


def require_device_memory(device: "jax.Device | None", size: int) -> float:
    """Return the bytes left free on a device after `size` more, or raise `MemoryError`."""
    if device is None or device.platform == "cpu":
        if size < _NEGLIGIBLE_BYTES:
            return math.inf
        gc.collect(0)  # at which JAX lets go of earlier results that were dropped
        place, free = "memory", free_memory()
    elif "bytes_limit" in (stats := device.memory_stats() or {}):
        place, free = f"the memory of {device}", stats["bytes_limit"] - stats["bytes_in_use"]
    else:
        return math.inf
    if size > free:
        raise MemoryError(
            f"the results need {size / 1e9:.3g} GB of {place}, but {free / 1e9:.3g} GB is free; "
            + _REMEDY
        )
    return free - size


@contextmanager
def explaining_exhaustion() -> Iterator[None]:
    """Convert XLA's long out-of-memory report into a one-line `MemoryError`."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise MemoryError(f"the device ran out of memory; {_REMEDY}") from None
