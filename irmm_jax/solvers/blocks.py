"""Running a kernel over an ensemble: in blocks that stay in cache, on every core and device."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model.checks import common_shape, is_traced
from .backend import TASK_OPTIONS, Layout, Sizes, layout
from .fusion import as_one_kernel, boundary


class Kernel:
    """A hashable computation in which members do not interact."""

    @property
    def sizes(self) -> Sizes:
        """How many members to take at a time."""
        return Sizes()

    @property
    def tangents_share_values(self) -> bool:
        """False if the steps that give the values depend on which derivative is taken."""
        return True

    def prepare(self, shared: Any) -> Any:
        """Work on what all members share, done once for all blocks."""
        return shared

    def __call__(self, prepared: Any, members: Any) -> Any:
        """From a pytree of arrays of shape (block,) to one of arrays of shape (block, ...)."""
        raise NotImplementedError


class OneByOne(Kernel):
    """A kernel whose single members are work enough to fill the vector lanes."""

    sizes = Sizes(1, 8, 64)

    def __call__(self, prepared: Any, members: Any) -> Any:
        if len(jax.tree.leaves(members)[0]) > 1:
            return jax.vmap(partial(self.solve, prepared))(members)
        # Without `vmap`, loops end early and branches are really skipped.
        results = self.solve(prepared, jax.tree.map(lambda x: x[0], members))
        return jax.tree.map(lambda x: x[None], results)

    def solve(self, prepared: Any, member: Any) -> Any:
        """The results for one member."""
        raise NotImplementedError


def run(kernel: Kernel, members: Any, shared: Any) -> Any:
    """The kernel's results, with the broadcast shape of `members` as their first axes."""
    size = math.prod(common_shape(members=members))
    plan = layout(kernel.sizes, size)
    if is_traced(members, shared):
        return _run_traced(kernel, plan, members, shared)
    if size <= 1 or len(plan.workers) == 1:
        return _program(kernel, plan, members, shared)
    return _run_threaded(kernel, plan, members, shared)


def _blocked(
    kernel: Kernel, plan: Layout, members: Any, shared: Any, count: Any = None, spare: Any = None
) -> Any:
    """One block after another. A task solves only `count` members, and writes over `spare`."""
    shape = common_shape(members=members)
    size = math.prod(shape)
    block = min(plan.block, size) or 1

    solve = jax.jit(kernel.__call__)  # traced once for its shapes and for its use

    def solve_all(prepared: Any, flat: Any, count: Any, results: Any) -> Any:
        def solve_block(index: jax.Array, results: Any) -> Any:
            start = jnp.minimum(index * block, size - block)  # the last overlaps its neighbour
            part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), flat)
            return jax.tree.map(
                lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x, start, 0),
                results,
                solve(prepared, boundary(part)),
            )

        if size == block:
            return solve(prepared, flat)
        return lax.fori_loop(0, -(-count // block), solve_block, results) if size else results

    prepared = kernel.prepare(shared)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), members)
    if spare is None and size != block:  # outside the one kernel, all cores clear the memory
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct((block,), x.dtype), flat)
        spare = _blank(jax.eval_shape(solve, prepared, like), size)
    inputs = prepared, flat, size if count is None else count, spare
    results = as_one_kernel(solve_all, *inputs) if plan.one_kernel else solve_all(*inputs)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


_program = jax.jit(_blocked, static_argnums=(0, 1))
_task_program = jax.jit(
    _blocked, static_argnums=(0, 1), donate_argnums=5, compiler_options=TASK_OPTIONS
)


def _run_traced(kernel: Kernel, plan: Layout, members: Any, shared: Any) -> Any:
    """One program, in which an axis added by `vmap` joins the ensemble and is blocked with it."""
    rank = len(common_shape(members=members))

    @jax.custom_batching.custom_vmap
    def program(members: Any, shared: Any) -> Any:
        return _program(kernel, plan, members, shared)

    @program.def_vmap
    def _(size: int, batched: Any, members: Any, shared: Any) -> tuple[Any, Any]:
        def align(x: jax.Array, has_axis: bool) -> jax.Array:
            return jnp.expand_dims(x, range(1, rank + 2 - x.ndim)) if has_axis else x

        def one(i: jax.Array) -> Any:
            picked = jax.tree.map(lambda x, b: x[i] if b else x, [members, shared], list(batched))
            return _run_traced(kernel, plan, *picked)

        if any(jax.tree.leaves(batched[1])):
            results = lax.map(one, jnp.arange(size))
        else:
            results = run(kernel, jax.tree.map(align, members, batched[0]), shared)
        return results, jax.tree.map(lambda _: True, results)

    return program(members, shared)


def _run_threaded(kernel: Kernel, plan: Layout, members: Any, shared: Any) -> Any:
    """Tasks of one size, so that one program serves every ensemble, shared among threads."""
    shape = common_shape(members=members)
    size = math.prod(shape)
    flat = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x), shape).reshape(-1), members)
    shared = jax.tree.map(np.asarray, shared)
    x64, stop = jax.enable_x64.value, Event()

    def arguments(start: int) -> tuple[Any, ...]:
        count = min(plan.task, size - start)
        part = jax.tree.map(lambda x: x[start : start + count], flat)
        if count < plan.task:
            part = jax.tree.map(lambda x: np.pad(x, (0, plan.task - count), "edge"), part)
        return kernel, plan, part, shared, count

    tree: Any
    like, tree = jax.tree.flatten(_task_program.eval_shape(*arguments(0)))
    results = [_aligned_empty((size, *x.shape[1:]), x.dtype) for x in like]
    starts = iter(range(0, size, plan.task))

    def work(device: Any) -> None:
        with jax.enable_x64(x64), jax.default_device(device):  # threads inherit neither
            # On the tuned path each task writes over the last one's results, to spare clearing.
            spare = tree.unflatten(_blank_task(tuple(like), plan.task)) if plan.one_kernel else None
            while not stop.is_set() and (start := next(starts, None)) is not None:
                solved = _task_program(*arguments(start), spare)
                spare = solved if plan.one_kernel else None
                for whole, part in zip(results, jax.tree.leaves(solved), strict=True):
                    whole[start : start + plan.task] = np.asarray(part)[: size - start]

    workers = plan.workers[: -(-size // plan.task)]
    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            list(pool.map(work, workers))
        finally:
            stop.set()  # so that Ctrl-C does not wait for the whole ensemble
    shaped = [x.reshape(shape + x.shape[1:]) for x in results]
    return tree.unflatten(jax.device_put(shaped, may_alias=True))


def _blank(like: Any, size: int) -> Any:
    """Room for the results of so many members. XLA would make equal arrays once and copy them."""
    leaves, tree = jax.tree.flatten(like)
    blanks = [jnp.full((size, *x.shape[1:]), n, x.dtype) for n, x in enumerate(leaves)]
    return jax.tree.unflatten(tree, blanks)


_blank_task = jax.jit(_blank, static_argnums=(0, 1))


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX on a CPU adopts without copying."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)
