"""Every choice that depends on the hardware."""

import os
from typing import Any, NamedTuple

import jax

# XLA keeps to 256-bit vectors on a CPU unless told, and only an outermost `jit` can tell it.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


class Sizes(NamedTuple):
    """The blocks that suit a kernel. A CPU wants them in cache; an accelerator wants few."""

    cpu_block: int = 32
    blocks_in_task: int = 64  # on a CPU: some milliseconds of work
    accelerator_block: int = 65_536


class Layout(NamedTuple):
    """How an ensemble is cut up and shared out."""

    block: int  # members that are computed together, one in each vector lane
    task: int  # members that a worker takes at a time
    workers: tuple[Any, ...]  # the device of each worker thread
    on_cpu: bool


def layout(sizes: Sizes) -> Layout:
    """The layout on the default back end."""
    devices = local_devices()
    if not on_cpu():
        return Layout(sizes.accelerator_block, sizes.accelerator_block, tuple(devices), False)
    # XLA runs a loop over blocks on one core, so each core gets a thread. One more thread keeps
    # the cores busy while another waits for Python.
    workers = tuple(devices[i % len(devices)] for i in range(max(cores() + 1, len(devices))))
    return Layout(sizes.cpu_block, sizes.cpu_block * sizes.blocks_in_task, workers, True)


def on_cpu() -> bool:
    """Whether the default device is a CPU."""
    return local_devices()[0].platform == "cpu"


def local_devices() -> list[Any]:
    """This machine's devices of the default kind, with the default one first."""
    default = jax.default_device.value
    devices = jax.local_devices(backend=getattr(default, "platform", default))
    return sorted(devices, key=lambda device: device != default)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
