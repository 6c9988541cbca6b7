"""Running XLA's program: inside the caller's own, on an accelerator, or on a CPU's threads."""

import math
from typing import Any

import jax
import numpy as np

from ...core.checks import common_shape, namespace
from ..host.devices import explaining_exhaustion, is_local, local_devices, placement, require_room
from ..host.progress import stage
from ..host.threads import Tasks, aligned_empty, share
from ..kernel import Results, Shared, Work
from ..seam.primitive import Task, solve_all
from .blocks import member_bytes, solve_flat

# A few members get a smaller program, which is quicker to compile.
_SMALL_TASKS, _FEW_TASKS = (4, 128), 8

_solve_all = jax.jit(solve_all, static_argnums=0)
# Each core has a task already. XLA would share out even the gathering of a few rows once more.
_solve_flat = jax.jit(
    lambda work, *x: solve_flat(work, "cpu", Task.room, *x),
    static_argnums=0,
    compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
)


def run_traced(work: Work, members: Any, shared: Shared) -> list[Results]:
    """The results as part of the caller's program."""
    return _solve_all(Task(work), members, shared)


def run(work: Work, members: Any, shared: Shared) -> list[Results]:
    """The results for concrete inputs: NumPy's arrays on a CPU, and else the accelerators'."""
    shape = common_shape(members=members)
    if local_devices()[0].platform == "cpu" and math.prod(shape) and is_local(members):
        return _in_threads(work, shape, members, shared)
    return _on_devices(work, shape, members, shared)


def _on_devices(work: Work, shape: tuple[int, ...], members: Any, shared: Shared) -> list[Results]:
    devices, spec, each = local_devices()[:1], None, shape
    if sharding := placement(shape, members):
        members = jax.tree.map(
            lambda x: jax.device_put(namespace(x).broadcast_to(x, shape), sharding), members
        )
        devices, spec = sharding.addressable_devices, sharding.spec
        each = sharding.shard_shape(shape)
    size = math.prod(each) * member_bytes(work, members, shared)
    free = min(Task.room, *(require_room(device, size) for device in devices))
    # A power of two, so that a little less free memory does not mean another program.
    with explaining_exhaustion():
        return _solve_all(Task(work, 2 ** int(math.log2(free + 1)), spec), members, shared)


def _in_threads(work: Work, shape: tuple[int, ...], members: Any, shared: Shared) -> list[Results]:
    size = math.prod(shape)
    # XLA runs a block on one core. Tasks have one size, so one program serves any ensemble.
    block = work.kernel.block
    task = min(block, next((x for x in _SMALL_TASKS if size <= _FEW_TASKS * x), block))
    flat = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x), shape).reshape(-1), members)
    x64, device = jax.enable_x64.value, local_devices()[0]
    shared = jax.device_put(jax.tree.map(np.asarray, shared), device)

    def part(start: int) -> Any:
        chosen = np.minimum(np.arange(start, start + task), size - 1)
        return jax.tree.map(lambda x: x[chosen], flat)

    def serve(tasks: Tasks) -> None:
        with jax.enable_x64(x64), jax.set_mesh(None), jax.default_device(device):
            for start, _ in tasks:
                keep(_solve_flat(work, part(start), shared), start)

    def keep(found: list[Results], start: int) -> None:
        for whole, x in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[start : start + task] = np.asarray(x)[: size - start]

    with jax.set_mesh(None), jax.default_device(device), stage("compiling"):
        require_room(None, size * member_bytes(work, members, shared))  # here, to trace only once
        found = _solve_flat(work, part(0), shared)  # compiles, before the threads all would
    results = jax.tree.map(lambda x: aligned_empty((size, *x.shape[1:]), x.dtype), found)
    keep(found, 0)
    share(serve, range(task, size), task)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
