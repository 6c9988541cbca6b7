"""Lowering of one device's shard of an ensemble, by one of the back ends."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from ...core.internals import ShapedArray
from ...core.pytrees import PyTree
from ..host.ordering import locality_order
from ..kernel import Shared
from ..llvm.cpu import handler
from ..llvm.layout import Layout
from ..llvm.ptx import launch
from ..xla.blocks import balanced_block, in_blocks, solve_flat
from .task import Task

# On a CPU, Pallas's interpreter runs the TPU's kernel.
_PLATFORMS = {"llvm": ["cpu"], "ptx": ["cuda"], "pallas": ["tpu", "cpu"]}


def backend_for(task: Task, platform: str, exporting: bool) -> str:
    """Return the task's back end, or XLA when lowering for another platform or for export."""
    platforms = _PLATFORMS.get(task.backend, [])[: None if task.is_requested else 1]
    if task.backend == "xla" or (platform in platforms and not exporting):
        return task.backend
    if task.is_requested:
        place = "an exported program" if exporting else f"a program for the platform {platform!r}"
        raise ValueError(f"backend = {task.backend!r} cannot serve in {place}; use 'auto' or 'xla'")
    return "xla"


def solve_shard(
    task: Task, platform: str, pattern: ShapedArray, members: PyTree, shared: Shared
) -> list[jax.Array]:
    """Compute the live result leaves, for members that broadcast to the type `pattern`."""
    like = task.kept(jax.tree.leaves(task.results_like(members, shared)))
    size, members = pattern.size, jax.tree.map(partial(_flatten, pattern.shape), members)
    if task.backend == "xla":
        solved = _by_xla(task, "gpu" if platform == "cuda" else platform, size, members, shared)
    else:
        most = launch.MOST_JOBS // len(list(task.work.passes)) if task.backend == "ptx" else size
        block = balanced_block(size, most)
        solve = partial(_by_kernel, task, platform, block, like, shared)
        solved = in_blocks(solve, like, size, block, members)
    return [x.reshape(pattern.shape + x.shape[1:]) for x in solved]


def _flatten(shape: tuple[int, ...], x: jax.Array) -> jax.Array:
    """Flatten an input to one value per member, or to a single value if all share it."""
    return x.ravel() if x.size == 1 else jnp.broadcast_to(x, shape).ravel()


def _by_xla(
    task: Task, platform: str, size: int, members: PyTree, shared: Shared
) -> list[jax.Array]:
    varying = [x for x in jax.tree.leaves(members) if x.size > 1]
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, (size,)), members)
    solve = partial(solve_flat, task.work, platform, task.memory_budget, shared=shared)
    if not (platform == "cpu" and task.work.kernel.is_adaptive and varying):
        return task.kept(jax.tree.leaves(solve(flat)))
    order = locality_order(varying, size)
    solved = task.kept(jax.tree.leaves(solve(jax.tree.map(lambda x: x[order], flat))))
    return [x[jnp.argsort(order)] for x in solved]


def _by_kernel(
    task: Task,
    platform: str,
    size: int,
    like: Sequence[jax.ShapeDtypeStruct],
    shared: Shared,
    members: PyTree,
) -> list[jax.Array]:
    layout = replace(Layout.of(task.work, size, members, shared), dropped=task.dropped)
    inputs = [x.astype(layout.dtype) for x in jax.tree.leaves((members, shared))]
    solved: Sequence[jax.Array]
    if task.backend == "pallas":
        from ..pallas.launch import solve  # importing Pallas takes as long as a small run

        solved = solve(layout, inputs, interpret=platform == "cpu")
    else:
        solved = (launch if task.backend == "ptx" else handler).solve(layout, inputs)
    return [x.astype(wanted.dtype) for x, wanted in zip(solved, like, strict=True)]
