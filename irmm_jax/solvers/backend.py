"""Every choice that depends on the hardware."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

# XLA keeps to 256-bit vectors unless told, and its highest level makes these loops no faster.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 2}
if jax.__version_info__ < (0, 11):  # its older code generator compiles in half the time
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False

# So few blocks run quickly however they are compiled, so they are compiled the quickest way.
_FEW_BLOCKS = 8
_UNROLLED_BLOCK = 32
_TASK_BYTES = 2**23  # of results, which each thread on a CPU holds until it has copied them out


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
    one_kernel: bool = False  # whether to compile the loop over blocks as one CPU function

    def holding(self, block_bytes: int) -> "Layout":
        """The layout for blocks whose results are so large."""
        most = self.block * max(_TASK_BYTES // block_bytes, 1)
        return self._replace(task=min(self.task, most)) if on_cpu() else self


def layout(sizes: Sizes, members: int) -> Layout:
    """The layout of so many members on the default back end."""
    devices = local_devices()
    if not on_cpu():
        block = min(sizes.accelerator_block, max(-(-members // len(devices)), 1))
        # A lone accelerator takes everything at once, and keeps the results.
        return Layout(block, block if len(devices) > 1 else members, tuple(devices))
    # XLA runs a loop over blocks on one core, so each core gets a thread. One more thread keeps
    # the cores busy while another waits for Python.
    workers = tuple(devices[i % len(devices)] for i in range(max(cores() + 1, len(devices))))
    block, task = sizes.cpu_block, sizes.cpu_block * sizes.blocks_in_task
    if members <= _FEW_BLOCKS * block:
        return Layout(min(block, _UNROLLED_BLOCK // 2), min(task, _FEW_BLOCKS * block), workers)
    return Layout(block, task, workers, one_kernel=True)


def outermost_jit(**settings: Any) -> Callable[[Any], Any]:
    """`jit` with the compiler's options for this hardware, which a nested one cannot take."""

    def decorate(function: Any) -> Any:
        plain = jax.jit(function, **settings)
        tuned = jax.jit(function, compiler_options=_CPU_OPTIONS, **settings)
        return lambda *args: (tuned if on_cpu() else plain)(*args)

    return decorate


def unrolls(block: int) -> bool:
    """Whether to write out sparse sums: quicker to run on a CPU, but slower to compile."""
    return block >= _UNROLLED_BLOCK and on_cpu()


def on_cpu() -> bool:
    """Whether the default device is a CPU."""
    return platform() == "cpu"


def platform() -> str:
    """The kind of the default device."""
    return local_devices()[0].platform


def local_devices() -> list[Any]:
    """This machine's devices of the default kind, with the default one first."""
    default = jax.default_device.value
    devices = jax.local_devices(backend=getattr(default, "platform", default))
    return sorted(devices, key=lambda device: device != default)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
