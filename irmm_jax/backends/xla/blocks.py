"""A whole ensemble as one XLA program, in blocks that suit the platform it is compiled for."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from ...core.pytrees import PyTree
from ..kernel import ArrayKernel, Results, Shared, Work
from .passes import member_bytes, results_like, solve_block

MEMORY_BUDGET = 2**32  # the most bytes that an accelerator's block may take
_ACCELERATOR_BLOCK = 2**16
_ACCELERATOR_FALLBACK_BLOCK = 2048
_CPU_FALLBACK_BLOCK = 256
_WORK_SPACE = 4  # the memory of a block, as a multiple of its results


def solve_flat(
    work: Work, platform: str, memory_budget: int, flat: PyTree, shared: Shared
) -> list[Results]:
    """Solve a flat ensemble, in cache-sized blocks on a CPU and large ones on an accelerator."""
    size = len(jax.tree.leaves(flat)[0])
    kernel = work.kernel
    if platform == "cpu":
        block = kernel.block
    else:
        most = kernel.accelerator_block if isinstance(kernel, ArrayKernel) else _ACCELERATOR_BLOCK
        each = _WORK_SPACE * member_bytes(results_like(work, flat, shared))
        block = balanced_block(size, max(1, min(most, memory_budget // each)))
    like = results_like(work, flat, shared), jax.ShapeDtypeStruct((1,), bool)
    solve = partial(solve_block, work, platform, shared=shared)
    results, flagged = in_blocks(solve, like, size, block, flat)
    if size and (fallback := work.fallback):
        return _with_fallback(fallback, platform, flat, shared, results, flagged)
    return results


def balanced_block(size: int, most: int) -> int:
    """Return the block size, up to `most`, with which the fewest members are solved twice."""
    return size if size <= most else -(-size // -(-size // most))


def in_blocks(
    solve: Callable[[PyTree], PyTree], like: PyTree, size: int, block: int, flat: PyTree
) -> PyTree:
    """Apply `solve` to `block` members at a time. `like` has the types of one member's results."""
    if 0 < size <= block:
        return solve(flat)

    def solve_one(index: jax.Array, results: PyTree) -> PyTree:
        start = jnp.minimum(index * block, size - block)  # the last overlaps its neighbour
        cut = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=block)
        part = jax.tree.map(lambda x: cut(x) if len(x) == size else x, flat)
        store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(store, results, solve(part))

    leaves, tree = jax.tree.flatten(like)
    # XLA would make equal arrays once, and then copy them.
    blank = jax.tree.unflatten(
        tree, [jnp.full((size, *x.shape[1:]), n, x.dtype) for n, x in enumerate(leaves)]
    )
    return lax.fori_loop(0, -(-size // block), solve_one, blank) if size else blank


def _with_fallback(
    fallback: Work,
    platform: str,
    flat: PyTree,
    shared: Shared,
    results: list[Results],
    flagged: jax.Array,
) -> list[Results]:
    """Solve the flagged members again, in blocks, so that the cost grows with their number."""
    size, count = flagged.size, flagged.sum(dtype=jnp.int32)
    block = min(_CPU_FALLBACK_BLOCK if platform == "cpu" else _ACCELERATOR_FALLBACK_BLOCK, size)
    capacity = block * -(-size // block)
    listed = lax.cond(
        count > 0,
        lambda: jnp.nonzero(flagged, size=capacity, fill_value=size)[0].astype(jnp.int32),
        lambda: jnp.zeros(capacity, jnp.int32),
    )

    def recompute(index: jax.Array, results: list[Results]) -> list[Results]:
        chosen = lax.dynamic_slice_in_dim(listed, index * block, block)
        part = jax.tree.map(lambda x: x.at[chosen].get(mode="clip"), flat)
        solved = solve_block(fallback, platform, part, shared)[0]
        return jax.tree.map(lambda x, new: x.at[chosen].set(new, mode="drop"), results, solved)

    return lax.fori_loop(0, -(-count // block), recompute, results)
