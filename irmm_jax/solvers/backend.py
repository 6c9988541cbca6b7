"""Every choice that depends on the hardware."""

import os
from typing import Any, NamedTuple

import jax

# An accelerator wants few, large kernels, so its blocks are this many times a CPU's.
_ACCELERATOR_FACTOR = 2048

# XLA keeps to 256-bit vectors on a CPU unless told, and only an outermost `jit` can tell it.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


class Layout(NamedTuple):
    """How an ensemble is cut up and shared out."""

    block: int  # members that are computed together, one in each vector lane
    task: int  # members that a worker takes at a time
    workers: tuple[Any, ...]  # the device of each worker thread
    on_cpu: bool


def layout(cpu_block: int, blocks_in_task: int) -> Layout:
    """The layout on the default back end, for a kernel that fits a CPU's cache at `cpu_block`."""
    devices = local_devices()
    if not on_cpu():
        # A kernel that asks for blocks of one member has no use for more on any device.
        block = cpu_block * _ACCELERATOR_FACTOR if cpu_block > 1 else 1
        return Layout(block, max(block, blocks_in_task), tuple(devices), on_cpu=False)
    # XLA runs a loop over blocks on one core, so each core gets a thread. One more thread keeps
    # the cores busy while another waits for Python.
    workers = tuple(devices[i % len(devices)] for i in range(max(cores() + 1, len(devices))))
    return Layout(cpu_block, cpu_block * blocks_in_task, workers, on_cpu=True)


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
