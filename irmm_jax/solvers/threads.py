"""Sharing an ensemble among threads, in tasks of one size, so that one program serves any ensemble.

Every array that a program returns costs tens of microseconds, so a task returns few: results of
one shape and type are stacked. Each task writes over the last one's stacks, to spare clearing.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model.checks import common_shape
from .backend import Layout, outermost_jit
from .blocks import Kernel, block_results, over_blocks


def run_in_threads(kernel: Kernel, plan: Layout, members: Any, shared: Any) -> Any:
    """The kernel's results as NumPy arrays, for inputs that are not traced."""
    shape = common_shape(members=members)
    size = math.prod(shape)
    flat = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x), shape).reshape(-1), members)
    first, shared = jax.tree.map(lambda x: x[:1], flat), jax.tree.map(np.asarray, shared)
    with jax.default_device(plan.workers[0]):  # as in the workers, which can then reuse the trace
        prepared, (like, tree) = _prepare(kernel, plan.block, first, shared)
    plan = plan.holding(sum(x.size * x.dtype.itemsize for x in like))
    results = [_aligned_empty((size, *x.shape[1:]), x.dtype) for x in like]
    groups, starts = _alike(results), iter(range(0, size, plan.task))
    x64, stop = jax.enable_x64.value, Event()

    def work(device: Any) -> None:
        with jax.enable_x64(x64), jax.default_device(device):  # threads inherit neither
            stacks = [jnp.zeros((len(g), plan.task, *g[0].shape[1:]), g[0].dtype) for g in groups]
            while not stop.is_set() and (start := next(starts, None)) is not None:
                part = jax.tree.map(partial(_cut, start=start, length=plan.task), flat)
                count = min(plan.task, size - start)
                stacks = _task(kernel, plan, prepared, part, count, stacks)
                for group, stack in zip(groups, stacks, strict=True):
                    _copy_out(stack, [whole[start : start + count] for whole in group])

    workers = plan.workers[: -(-size // plan.task)]
    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            list(pool.map(work, workers))
        finally:
            stop.set()  # so that Ctrl-C does not wait for the whole ensemble
    return jax.tree.unflatten(tree, [x.reshape(shape + x.shape[1:]) for x in results])


@jax.tree_util.register_static
class _Shapes(tuple):
    """The shapes of a block's results and their tree. Being static, `jit` remembers them."""


@outermost_jit(static_argnums=(0, 1))
def _prepare(kernel: Kernel, block: int, flat: Any, shared: Any) -> tuple[Any, _Shapes]:
    prepared = kernel.prepare(shared)
    like, tree = jax.tree.flatten(block_results(kernel, block, prepared, flat))
    return prepared, _Shapes((tuple(like), tree))


@outermost_jit(static_argnums=(0, 1), donate_argnums=5)
def _task(kernel: Kernel, plan: Layout, prepared: Any, part: Any, count: int, stacks: Any) -> Any:
    return over_blocks(kernel, plan, prepared, part, count, stacks, _store_stacked)


def _store_stacked(stacks: list[jax.Array], solved: Any, start: jax.Array) -> list[jax.Array]:
    stacks = list(stacks)
    for k, group in enumerate(_alike(jax.tree.leaves(solved))):
        for row, x in enumerate(group):
            corner: tuple[Any, ...] = (row, start, *[0] * (x.ndim - 1))
            stacks[k] = lax.dynamic_update_slice(stacks[k], x[None], corner)
    return stacks


def _alike(arrays: list[Any]) -> list[list[Any]]:
    """The arrays in groups of one shape and type."""
    groups: dict[Any, list[Any]] = {}
    for x in arrays:
        groups.setdefault((x.shape, x.dtype), []).append(x)
    return list(groups.values())


def _cut(x: np.ndarray, start: int, length: int) -> np.ndarray:
    """The last task is filled up with its last member."""
    x = x[start : start + length]
    return x if len(x) == length else np.pad(x, (0, length - len(x)), "edge")


def _copy_out(stack: jax.Array, places: list[np.ndarray]) -> None:
    """No view of `stack` outlives this, or the next task could not write over it."""
    for place, x in zip(places, np.asarray(stack), strict=True):
        place[...] = x[: len(place)]


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX on a CPU adopts without copying."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)
