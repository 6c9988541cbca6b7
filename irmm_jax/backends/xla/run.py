"""An eager call through XLA on a CPU, with one block of members on each core."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import jax
import numpy as np

from ...core.internals import eval_context, is_x64, single_thread_options
from ...core.pytrees import PyTree
from ..host.arrays import aligned_empty
from ..host.devices import local_devices, require_device_memory
from ..host.ordering import locality_order
from ..host.progress import stage
from ..host.threads import Tasks, parallel_for
from ..kernel import Results, Shared, Work
from .blocks import MEMORY_BUDGET, solve_flat
from .passes import member_bytes, results_like


def run(work: Work, shape: tuple[int, ...], members: PyTree, shared: Shared) -> list[Results]:
    """Compute the results for concrete members that broadcast to `shape`, as NumPy arrays."""
    size, solve = math.prod(shape), _program(work)
    # Tasks have a power of 8 of members, so that a few programs serve ensembles of every size.
    kernel = work.kernel
    task = min(max(kernel.block, 8 if kernel.is_adaptive else 1), 8 ** (size.bit_length() // 3))
    flat = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x), shape).reshape(-1), members)
    order = np.arange(size)
    if kernel.is_adaptive:
        order = locality_order([x for x in jax.tree.leaves(flat) if x.strides[0]], size)
    x64, device = is_x64(), local_devices()[0]
    shared = jax.device_put(jax.tree.map(np.asarray, shared), device)

    def solve_from(start: int) -> list[Results]:
        chosen = order.take(np.arange(start, start + task), mode="clip")
        with (
            eval_context(),
            jax.enable_x64(x64),
            jax.set_mesh(None),
            jax.default_device(device),
            jax.disable_jit(False),
        ):
            return solve(jax.tree.map(lambda x: x[chosen], flat), shared)

    def keep(block_results: list[Results], start: int) -> None:
        for whole, x in zip(jax.tree.leaves(results), jax.tree.leaves(block_results), strict=True):
            whole[order[start : start + task]] = np.asarray(x)[: size - start]

    def serve(tasks: Tasks) -> None:
        for start, _ in tasks:
            keep(solve_from(start), start)

    with (
        eval_context(),
        jax.set_mesh(None),
        jax.default_device(device),
        stage("compiling"),
    ):
        require_device_memory(None, size * member_bytes(results_like(work, members, shared)))
        block_results = solve_from(0)  # compiles, before the threads all would
    results = jax.tree.map(lambda x: aligned_empty((size, *x.shape[1:]), x.dtype), block_results)
    keep(block_results, 0)
    parallel_for(serve, range(task, size), task)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


# XLA's programs take hundreds of the process's 65,000 memory mappings each, so the cache is small.
@lru_cache(48)
def _program(work: Work) -> Callable[..., list[Results]]:
    # Each core has a task already. XLA would parallelise even small operations again.
    return jax.jit(
        partial(solve_flat, work, "cpu", MEMORY_BUDGET), compiler_options=single_thread_options()
    )
