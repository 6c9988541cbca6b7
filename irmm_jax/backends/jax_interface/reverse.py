"""The gradient of an ensemble in one backward pass, for kernels that have one."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...core.checks import common_shape
from ...core.pytrees import PyTree
from ..kernel import Kernel, Results, Shared

_BLOCK = 64  # members whose tapes are held at once


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def pullback(
    kernel: Kernel,
    backend: str,
    moving: tuple[int, ...],
    order: int,
    inputs: tuple[PyTree, Shared],
    weights: Results,
) -> list[jax.Array]:
    """Return the gradient of Σ weights · results. `Kernel.pullback` explains the arguments."""
    members, shared = inputs
    leaves = jax.tree.leaves(inputs)
    member_leaves = len(jax.tree.leaves(members))
    shape = common_shape(members=members)
    size = math.prod(shape)
    if size == 0:
        return [jnp.zeros_like(leaves[n]) for n in moving]
    each = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), members), weights
    each = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :]), each)

    def of_member(member: PyTree, weights: Results) -> list[jax.Array]:
        return kernel.pullback(backend, (member, shared), moving, weights, order)

    def of_block(rows: jax.Array) -> list[jax.Array]:
        gradients = jax.vmap(of_member)(*jax.tree.map(lambda x: x.at[rows].get(mode="clip"), each))
        # The last block repeats the last member.
        gradients = [jnp.where(rows < size, x.T, 0.0).T for x in gradients]
        return [
            x if n < member_leaves else x.sum(0) for n, x in zip(moving, gradients, strict=True)
        ]

    if size == 1:  # without `vmap`, the loops need no masks
        gradients = of_member(*jax.tree.map(lambda x: x[0], each))
        return [x.reshape(leaves[n].shape) for n, x in zip(moving, gradients, strict=True)]
    block = min(size, _BLOCK)
    blocks = jax.lax.map(of_block, np.arange(-(-size // block) * block).reshape(-1, block))

    def of_leaf(n: int, x: jax.Array) -> jax.Array:
        if n >= member_leaves:
            return x.sum(0)
        spread = jax.linear_transpose(partial(jnp.broadcast_to, shape=shape), leaves[n])
        return spread(x.ravel()[:size].reshape(shape))[0]

    return list(map(of_leaf, moving, blocks))
