"""Kernels, and the loop that runs one over an ensemble in blocks that stay in cache."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..model.checks import common_shape
from .backend import Layout, Sizes
from .fusion import as_one_kernel, boundary

# Puts the results of a block among those of all, from a given member on.
Store = Callable[[Any, Any, jax.Array], Any]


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


def run_whole(kernel: Kernel, plan: Layout, members: Any, shared: Any) -> Any:
    """The results of a whole ensemble, from one program."""
    shape = common_shape(members=members)
    size = math.prod(shape)
    prepared = kernel.prepare(shared)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), members)
    if 0 < size <= plan.block:
        results = kernel(prepared, flat)
    else:
        results = _blank(block_results(kernel, plan.block, prepared, flat), size)
        if size:
            results = over_blocks(kernel, plan, prepared, flat, size, results, _store)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def over_blocks(
    kernel: Kernel, plan: Layout, prepared: Any, flat: Any, count: int, results: Any, store: Store
) -> Any:
    """Solve the first `count` of these members, one block after another, into `results`."""
    last = len(jax.tree.leaves(flat)[0]) - plan.block

    def solve_all(prepared: Any, flat: Any, count: Any, results: Any) -> Any:
        def solve_block(index: jax.Array, results: Any) -> Any:
            start = jnp.minimum(index * plan.block, last)  # the last overlaps its neighbour
            part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, plan.block), flat)
            return store(results, _solve(kernel, prepared, boundary(part)), start)

        return lax.fori_loop(0, -(-count // plan.block), solve_block, results)

    inputs = prepared, flat, count, results
    return as_one_kernel(solve_all, *inputs) if plan.one_kernel else solve_all(*inputs)


def block_results(kernel: Kernel, block: int, prepared: Any, flat: Any) -> Any:
    """The shapes and types of the results of one block."""
    members = jax.tree.map(lambda x: jax.ShapeDtypeStruct((block,), x.dtype), flat)
    return _solve.eval_shape(kernel, prepared, members)


@partial(jax.jit, static_argnums=0)
def _solve(kernel: Kernel, prepared: Any, members: Any) -> Any:
    """Traced once, for its shapes and for its use."""
    return kernel(prepared, members)


def _store(results: Any, solved: Any, start: jax.Array) -> Any:
    update = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return jax.tree.map(update, results, solved)


def _blank(like: Any, size: int) -> Any:
    """Room for the results of so many members. XLA would make equal arrays once and copy them."""
    leaves, tree = jax.tree.flatten(like)
    blanks = [jnp.full((size, *x.shape[1:]), n, x.dtype) for n, x in enumerate(leaves)]
    return jax.tree.unflatten(tree, blanks)
