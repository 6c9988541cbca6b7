"""Which back end runs a computation."""

import logging
import math
from functools import cache
from typing import Any

from ...core.checks import common_shape, is_traced, require_choice
from ..host.devices import is_local, local_devices
from ..kernel import ArrayKernel, Results, Shared, Signature, Work
from ..llvm import machine
from ..llvm.cpu import run as llvm
from ..llvm.ptx.approval import is_approved, is_nvidia
from ..recording.program import program_for
from ..xla import run as xla
from .primitive import Task, solve_on_devices, solve_traced

BACKENDS = ("auto", "llvm", "ptx", "xla")
_SMALL_JOB = 4096  # members that a CPU has solved before an accelerator's program is compiled


def run(work: Work, backend: str, members: Any, shared: Shared) -> list[Results]:
    """The results, with the broadcast shape of `members` as their first axes.

    Concrete ones may be NumPy's arrays. The first names the back end that ran.
    """
    shape = common_shape(members=members)
    name = choose(work, backend, members, shared, math.prod(shape))
    task = Task(work, name, insisted=backend == name)
    if is_traced(members, shared):
        results = solve_traced(task, members, shared)
    elif name == "llvm" and is_local(members):
        results = llvm.run(work, shape, members, shared)
    elif (
        name == "xla"
        and local_devices()[0].platform == "cpu"
        and 0 not in shape
        and is_local(members)
    ):
        results = xla.run(work, shape, members, shared)
    else:
        results = solve_on_devices(task, shape, members, shared)
    return [results[0] | {"_backend": Signature(name)}, *results[1:]]


def choose(work: Work, backend: str, members: Any, shared: Shared, size: int) -> str:
    """The back end for so many members like these: the one that was asked for, or the quickest."""
    require_choice("backend", backend, BACKENDS)
    if backend == "auto":
        return _quickest(work, members, shared, size)
    obstacle = None if backend == "xla" else _obstacle(work, members, shared)
    if backend == "ptx" and not (is_traced(members, shared) or is_nvidia(local_devices()[0])):
        obstacle = f"the default device, {local_devices()[0]}, is not one of NVIDIA's GPUs"
    if obstacle:
        raise ValueError(f"backend = {backend!r} cannot serve, as {obstacle}; use 'auto' or 'xla'")
    return backend


def _quickest(work: Work, members: Any, shared: Shared, size: int) -> str:
    """Machine code wherever it can serve and, on a GPU, is known to work. Otherwise XLA."""
    if isinstance(work.kernel, ArrayKernel):
        return "xla"
    device = local_devices()[0]
    is_small = size <= _SMALL_JOB and not is_traced(members, shared) and is_local(members)
    name = "llvm" if device.platform == "cpu" or is_small else "ptx" if is_nvidia(device) else "xla"
    if name != "xla" and (obstacle := _obstacle(work, members, shared)):
        _announce(f"XLA computes this, which is slower, as {obstacle}.")
        return "xla"
    if name == "ptx" and not is_approved(device):
        _announce(
            f"XLA computes on this {device.device_kind}; `irmm check` may unlock a faster way."
        )
        return "xla"
    return name


def _obstacle(work: Work, members: Any, shared: Shared) -> str | None:
    """Why the work cannot be turned into machine code, if it cannot."""
    if isinstance(work.kernel, ArrayKernel):
        return "this calculation works on JAX's arrays"
    if work.kernel.may_call_jax and (reason := program_for(work, members, shared, True).needs_jax):
        return reason
    return machine.obstacle()


@cache
def _announce(message: str) -> None:
    """Say something once in a process."""
    logging.getLogger("irmm_jax").warning(message)
