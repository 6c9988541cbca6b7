"""Which back end runs a computation."""

import math
from typing import Any

from ...core.checks import common_shape, is_traced, require_choice
from ..host.devices import is_local, local_devices
from ..kernel import ArrayKernel, Results, Shared, Signature, Work
from ..llvm import machine
from ..llvm import run as llvm
from ..recording.program import program_for
from ..xla import run as xla

BACKENDS = ("auto", "llvm", "xla")


def run(work: Work, backend: str, members: Any, shared: Shared) -> list[Results]:
    """The results, with the broadcast shape of `members` as their first axes.

    Concrete ones may be NumPy's arrays. The first names the back end that ran.
    """
    name = choose(work, backend, members, shared)
    if name == "llvm":
        results = llvm.run(work, members, shared)
    else:
        results = (xla.run_traced if is_traced(members, shared) else xla.run)(work, members, shared)
    return [results[0] | {"_backend": Signature(name)}, *results[1:]]


def choose(work: Work, backend: str, members: Any, shared: Shared) -> str:
    """The one that was asked for; by default LLVM on a CPU, wherever it can serve."""
    require_choice("backend", backend, BACKENDS)
    if backend == "xla" or (backend == "auto" and local_devices()[0].platform != "cpu"):
        return "xla"
    obstacle = _obstacle(work, members, shared)
    if obstacle and backend == "llvm":
        raise ValueError(f"backend = 'llvm' cannot serve, as {obstacle}; use 'auto' or 'xla'")
    return "xla" if obstacle else "llvm"


def _obstacle(work: Work, members: Any, shared: Shared) -> str | None:
    if is_traced(members, shared):
        return "the call is traced by jit or vmap"
    if not is_local(members):
        return "the members are spread over several hosts"
    if isinstance(kernel := work.kernel, ArrayKernel):
        return "this calculation works on JAX's arrays"
    work = work.for_cpu(math.prod(common_shape(members=members)))
    if kernel.may_call_jax and "foreign" in program_for(work, members, shared, True).operations:
        return "only JAX can run a function of time, or a solver that is more than its tableau"
    return machine.obstacle()
