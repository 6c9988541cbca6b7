"""Running XLA's program: inside the caller's own, on an accelerator, or on a CPU's threads."""

import math
from typing import Any

import jax
import numpy as np

from ...model.checks import common_shape
from ..devices import local_devices
from ..kernel import Results, Shared, Work
from ..limits import cores
from ..threads import Tasks, aligned_empty, share
from .blocks import solve_flat
from .primitive import solve_all

# A few members get a smaller program, which is quicker to compile.
_SMALL_TASKS, _FEW_TASKS = (4, 128), 8

run_traced = jax.jit(solve_all, static_argnums=0)
_solve_flat = jax.jit(solve_flat, static_argnums=(0, 1))


def run(work: Work, members: Any, shared: Shared) -> list[Results]:
    """The results for concrete inputs: NumPy's arrays on a CPU, and else the accelerator's."""
    devices, shape = local_devices(), common_shape(members=members)
    if devices[0].platform != "cpu" or not (size := math.prod(shape)):
        return run_traced(work, members, shared)

    # XLA runs a block on one core. Tasks have one size, so one program serves any ensemble.
    block = work.kernel.block
    task = min(block, next((x for x in _SMALL_TASKS if size <= _FEW_TASKS * x), block))
    flat = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x), shape).reshape(-1), members)
    shared, x64 = jax.device_put(shared, devices[0]), jax.enable_x64.value

    def part(start: int) -> Any:
        chosen = np.minimum(np.arange(start, start + task), size - 1)
        return jax.tree.map(lambda x: x[chosen], flat)

    def serve(first: int, tasks: Tasks) -> None:
        with jax.enable_x64(x64):  # which threads do not inherit
            for start, _ in tasks:
                keep(_solve_flat(work, "cpu", part(first + start), shared), first + start)

    def keep(found: list[Results], start: int) -> None:
        for whole, x in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[start : start + task] = np.asarray(x)[: size - start]

    found = _solve_flat(work, "cpu", part(0), shared)  # compiles, before the threads all would
    results = jax.tree.map(lambda x: aligned_empty((size, *x.shape[1:]), x.dtype), found)
    keep(found, 0)
    share(serve, [task] * cores(), max(size - task, 0), task)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
