"""Which back end runs a computation."""

import logging
from functools import cache
from typing import Any

from ...core.checks import common_shape, is_traced, require_choice
from ..host.devices import is_local, local_devices
from ..kernel import ArrayKernel, Results, Shared, Signature, Work
from ..llvm import machine
from ..llvm.cpu import run as llvm
from ..recording.program import program_for
from ..xla import run as xla
from .primitive import Task, solve_on_devices, solve_traced

BACKENDS = ("auto", "llvm", "xla")


def run(work: Work, backend: str, members: Any, shared: Shared) -> list[Results]:
    """The results, with the broadcast shape of `members` as their first axes.

    Concrete ones may be NumPy's arrays. The first names the back end that ran.
    """
    name, shape = choose(work, backend, members, shared), common_shape(members=members)
    task = Task(work, name, insisted=backend == name)
    if is_traced(members, shared):
        results = solve_traced(task, members, shared)
    elif name == "llvm" and is_local(members):
        results = llvm.run(work, shape, members, shared)
    elif local_devices()[0].platform == "cpu" and 0 not in shape and is_local(members):
        results = xla.run(work, shape, members, shared)
    else:
        results = solve_on_devices(task, shape, members, shared)
    return [results[0] | {"_backend": Signature(name)}, *results[1:]]


def choose(work: Work, backend: str, members: Any, shared: Shared) -> str:
    """The back end that was asked for. By default, LLVM on a CPU wherever it can serve."""
    require_choice("backend", backend, BACKENDS)
    if backend == "xla" or (backend == "auto" and local_devices()[0].platform != "cpu"):
        return "xla"
    if not (obstacle := _obstacle(work, members, shared)):
        return "llvm"
    if backend != "auto":
        raise ValueError(f"backend = {backend!r} cannot serve, as {obstacle}; use 'auto' or 'xla'")
    if not isinstance(work.kernel, ArrayKernel):  # for which there is no other way
        _announce(f"XLA computes this, which is slower, as {obstacle}.")
    return "xla"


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
