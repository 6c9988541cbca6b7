"""Selection of the back end that runs a computation."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache

import jax
import numpy as np

from ...core.checks import Values, common_shape, is_traced, require_choice
from ...core.messages import warn_of_xla
from ...core.pytrees import PyTree
from ..host.devices import is_local, local_devices, placement
from ..kernel import ArrayKernel, Results, Shared, Signature, Work
from ..llvm import machine
from ..llvm.cpu import handler
from ..llvm.cpu import run as llvm
from ..llvm.layout import Layout
from ..llvm.ptx import card
from ..llvm.ptx.threads import sources
from ..tracing.program import program_for
from ..xla import run as xla
from .primitive import Task, solve_on_devices, solve_traced
from .trial import fault_of

BACKENDS = ("auto", "llvm", "ptx", "pallas", "xla")
_SMALL_JOB = 4096  # members that a CPU has solved before an accelerator's program is compiled

# Compiling a copy takes as long as it saves in about this many calls.
_CALLS_BEFORE_COMPILING = 50

_whole_size = ContextVar("whole_size", default=0)


@contextmanager
def as_part_of(size: int) -> Iterator[None]:
    """Choose the device of each call within the context as for a job of this many members."""
    token = _whole_size.set(size)
    try:
        yield
    finally:
        _whole_size.reset(token)


def run(work: Work, backend: str, members: PyTree, shared: Shared) -> list[Results]:
    """Compute the results, whose leading axes have the broadcast shape of `members`.

    Concrete results may be NumPy arrays. The first entry names the back end that ran.
    """
    shape = common_shape(members=members)
    name = choose(work, backend, members, shared, math.prod(shape))
    task = Task(work, name, is_requested=backend == name)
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


def on_devices(work: Work, backend: str, members: PyTree, shared: Shared) -> list[Results]:
    """Compute the results as JAX arrays, on the devices where the caller expects them."""
    results = run(work, backend, members, shared)
    if not isinstance(status := results[0]["status"], np.ndarray):
        return results
    if status.size == 1 and np.size(shared.times) < 1000:
        copier = _copier(work, np.shape(shared.times), status.shape)
        copier.calls += 1
        if copier.calls > _CALLS_BEFORE_COMPILING:
            with jax.disable_jit(False):
                return copier.copy(results)
    return jax.device_put(results, placement(status.shape, members), may_alias=True)


class _Copier:
    """A compiled copy of one member's results, for which `device_put` is the slowest step."""

    def __init__(self, *key: object) -> None:
        self.calls = 0
        self.copy = jax.jit(lambda results: results)


_copier = lru_cache(32)(_Copier)  # one for each shape, as its program keeps over a megabyte


def is_float(x: Values) -> bool:
    """Return whether an array holds reals, and so can have a tangent."""
    return x.dtype.kind == "f"


def choose(work: Work, backend: str, members: PyTree, shared: Shared, size: int) -> str:
    """Return the requested back end if it can run these members, or for "auto" the fastest."""
    require_choice("backend", backend, BACKENDS)
    if backend == "auto":
        return _fastest(work, members, shared, size)
    if obstacle := _obstacle(backend, work, members, shared, is_requested=True):
        raise ValueError(f"backend = {backend!r} cannot serve, as {obstacle}; use 'auto' or 'xla'")
    return backend


def _fastest(work: Work, members: PyTree, shared: Shared, size: int) -> str:
    """Choose a compiled kernel wherever one can serve, and otherwise XLA."""
    if isinstance(work.kernel, ArrayKernel):
        return "xla"
    device = local_devices()[0]
    size = max(size, _whole_size.get())
    is_small = size <= _SMALL_JOB and not is_traced(members, shared) and is_local(members)
    name = "llvm" if device.platform == "cpu" or is_small else kernel_backend(device)
    if obstacle := _obstacle(name, work, members, shared, is_requested=False):
        warn_of_xla(obstacle)
        return "xla"
    return name


def kernel_backend(device: jax.Device) -> str:
    """Return the back end that runs a whole calculation as one kernel there, or else "xla"."""
    return "pallas" if device.platform == "tpu" else "ptx" if card.is_nvidia(device) else "xla"


def _obstacle(
    backend: str, work: Work, members: PyTree, shared: Shared, is_requested: bool
) -> str | None:
    """Return why a back end cannot do the work, or None. A requested one skips the self-test."""
    if backend == "xla":
        return None
    if isinstance(work.kernel, ArrayKernel):
        return "this calculation works on JAX's arrays"
    if work.kernel.may_call_jax and (reason := program_for(work, members, shared, True).needs_jax):
        return reason
    if reason := machine.obstacle():
        return reason
    if backend == "llvm":
        return handler.obstacle() if is_traced(members, shared) or not is_local(members) else None
    device = local_devices()[0]
    if kernel_backend(device) != backend:
        # A traced call may be lowered for another platform, and is checked then.
        if is_traced(members, shared) or (backend, device.platform) == ("pallas", "cpu"):
            return None
        kind = "a TPU or a CPU" if backend == "pallas" else "one of NVIDIA's GPUs"
        return f"the default device, {device}, is not {kind}"
    if not is_requested and (fault := fault_of(device, backend)):
        return (
            f"a kernel did not pass its trial on this {device.device_kind} ({fault}); "
            "`irmm check` tries again, and gives a full report"
        )
    layout = Layout.of(work, 1, members, shared)
    if backend == "ptx":
        return next(filter(None, (card.obstacle(device, x.text) for x in sources(layout))), None)
    from ..pallas import launch  # importing Pallas takes as long as a small run

    return launch.obstacle(device, layout)
